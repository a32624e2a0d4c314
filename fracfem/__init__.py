"""Finite elements for subdiffusive transport of crowded, sticky, signal-following particles.

The public names are listed in `__init__.pyi`. They load on first use, so that the command line
answers `--help` without starting MPI.
"""

from lazy_loader import attach_stub

_load, __dir__, __all__ = attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__ and not name.endswith(("Error", "Warning", "__")):
        from fracfem.runtime import prepare

        prepare()
    globals()[name] = _load(name)
    return globals()[name]

"""Finite elements for subdiffusive transport of crowded, sticky, signal-following particles.

The names in `__all__` are the public interface. They load on first use, so that the command line
answers `--help` without starting MPI.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fracfem.errors import AccuracyWarning, FracfemError, InputError, SolverError
from fracfem.version import __version__

if TYPE_CHECKING:
    from fracfem.fem.domain import Domain
    from fracfem.fem.shapes import disk
    from fracfem.files.cases import read_case
    from fracfem.files.meshes import read_mesh
    from fracfem.files.values import read_values
    from fracfem.jobs.fit import fit
    from fracfem.jobs.frap import frap
    from fracfem.jobs.run import run
    from fracfem.model.coefficient import coefficient
    from fracfem.model.laws.base import WaitingLaw
    from fracfem.model.laws.exponential import Exponential
    from fracfem.model.laws.gamma import Gamma
    from fracfem.model.laws.mittag_leffler import MittagLeffler
    from fracfem.model.laws.mixed_exponential import MixedExponential
    from fracfem.model.laws.pareto import Pareto
    from fracfem.model.laws.power import PowerLaw
    from fracfem.model.model import Boundary, Chemical, Model, PointRelease
    from fracfem.solve.case import Case
    from fracfem.solve.rest import stationary
    from fracfem.solve.state import State
    from fracfem.solve.transient import evolve
    from fracfem.study.assessment import Fit
    from fracfem.study.converge import Convergence, converge
    from fracfem.walk.outcome import Walk
    from fracfem.walk.walk import random_walk

__all__ = [
    "AccuracyWarning",
    "Boundary",
    "Case",
    "Chemical",
    "Convergence",
    "Domain",
    "Exponential",
    "Fit",
    "FracfemError",
    "Gamma",
    "InputError",
    "MittagLeffler",
    "MixedExponential",
    "Model",
    "Pareto",
    "PointRelease",
    "PowerLaw",
    "SolverError",
    "State",
    "WaitingLaw",
    "Walk",
    "__version__",
    "coefficient",
    "converge",
    "disk",
    "evolve",
    "fit",
    "frap",
    "random_walk",
    "read_case",
    "read_mesh",
    "read_values",
    "run",
    "stationary",
]

_HOMES = {
    "fem.domain": "Domain",
    "fem.shapes": "disk",
    "files.cases": "read_case",
    "files.meshes": "read_mesh",
    "files.values": "read_values",
    "jobs.run": "run",
    "model.coefficient": "coefficient",
    "model.laws.base": "WaitingLaw",
    "model.laws.exponential": "Exponential",
    "model.laws.gamma": "Gamma",
    "model.laws.mittag_leffler": "MittagLeffler",
    "model.laws.mixed_exponential": "MixedExponential",
    "model.laws.pareto": "Pareto",
    "model.laws.power": "PowerLaw",
    "model.model": "Boundary Chemical Model PointRelease",
    "solve.case": "Case",
    "solve.rest": "stationary",
    "solve.state": "State",
    "solve.transient": "evolve",
    "study.converge": "Convergence converge",
    "study.assessment": "Fit",
    "jobs.fit": "fit",
    "jobs.frap": "frap",
    "walk.outcome": "Walk",
    "walk.walk": "random_walk",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            from fracfem.runtime import prepare

            prepare()
            globals()[name] = getattr(importlib.import_module(f"fracfem.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'fracfem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)

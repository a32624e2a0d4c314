"""density.bp: the fields at the output times, for ParaView."""

from __future__ import annotations

import errno
import math
import os
import resource
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem, io

from fracfem.fem.sites import Sites
from fracfem.files.folder import Folder
from fracfem.model.dual import Array
from fracfem.parallel import on_root

NAME = "density.bp"


class FieldWriter:
    """Collective throughout."""

    def __init__(self, folder: Folder, sites: Sites, fields: int) -> None:
        self._folder, self._sites = folder, sites
        space = sites.blank.function_space
        self._functions = [fem.Function(space, name=name) for name in ("rho", "c")[:fields]]
        self._frame_bytes = 8 * fields * space.dofmap.index_map.size_global + 20_000
        self._mesh_bytes = 100 * space.dofmap.index_map.size_global + 100_000
        self._written = 0
        self._writer: Any = None

    def write(self, t: float, unknowns: Array) -> None:
        """Add a time."""
        for function, values in zip(self._functions, unknowns, strict=True):
            function.x.array[:] = values[self._sites.of_dof]
        size = self._frame_bytes + (0 if self._written else self._mesh_bytes)
        on_root(self._sites.comm, lambda: self._check_room(size))
        self._written += size
        with self._explained():
            if self._writer is None:
                path, reuse = self._folder.path / NAME, io.VTXMeshPolicy.reuse
                self._writer = io.VTXWriter(self._sites.comm, path, self._functions, "BP4", reuse)
            self._writer.write(t if math.isfinite(t) else 0.0)

    def close(self) -> None:
        """Finish the file."""
        writer, self._writer = self._writer, None
        if writer is not None:
            with self._explained():
                writer.close()

    def _check_room(self, size: int) -> None:
        # ADIOS2 fails on the writing rank alone, which would leave the others waiting.
        with self._folder.writing(NAME):
            limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
            for code, lacking in (
                (errno.ENOSPC, shutil.disk_usage(self._folder.path).free < size),
                (errno.EFBIG, 0 <= limit < self._written + size),
                (errno.EACCES, not os.access(self._folder.path, os.W_OK)),
            ):
                if lacking:
                    raise OSError(code, os.strerror(code))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        with self._folder.writing(NAME):
            try:
                yield
            except RuntimeError as fault:
                raise OSError(" ".join(str(fault).split())[-160:]) from None

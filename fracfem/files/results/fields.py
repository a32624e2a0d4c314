"""density.bp: the fields at the output times, for ParaView."""

from __future__ import annotations

import ctypes
import errno
import math
import os
import re
import resource
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io

from fracfem.arrays import Array
from fracfem.files.results.folder import Folder
from fracfem.mesh.domain import Domain
from fracfem.mesh.mesh_arrays import assembled, collect
from fracfem.mesh.site_numbering import SiteNumbering
from fracfem.parallel import on_root, together

NAME = "density.bp"
_TAKEN = frozenset(
    ["geometry", "connectivity", "types", "step", "vtkOriginalPointIds", "vtkGhostType"]
    + [f"NumberOf{each}" for each in ("Nodes", "Cells", "Entities")]
)
"""What the format calls its own arrays."""


class FieldWriter:
    """Rank 0 writes alone. Collective throughout.

    ADIOS2 fails on the rank that meets a full disk, and would leave all others waiting for it.
    """

    def __init__(self, folder: Folder, numbering: SiteNumbering, names: Sequence[str]) -> None:
        self._folder, self._numbering, self._sites = folder, numbering, numbering.sites
        self._names = [name + "_" * (name.rstrip("_") in _TAKEN) for name in names]
        size = numbering.sites.blank.function_space.dofmap.index_map.size_global
        self._frame_bytes, self._mesh_bytes = 8 * len(names) * size + 20_000, 100 * size + 100_000
        self._written = 0
        self._functions: list[fem.Function] = []
        self._of_dof: Array | None = None
        """For each value of those functions, its place in the order of the sites."""
        self._writer: io.VTXWriter | None = None

    def write(self, t: float, unknowns: Array) -> None:
        """Add a time."""
        if self._of_dof is None:
            self._gather_mesh()
        rows = [self._numbering.gather(each) for each in unknowns]
        on_root(self._sites.comm, lambda: self._write(t if math.isfinite(t) else 0.0, rows))

    def close(self) -> None:
        """Finish the file."""
        with together(self._sites.comm), self._explained():
            if self._writer is not None:
                self._writer.close()
        self._writer = None

    def _gather_mesh(self) -> None:
        sites, mesh = self._sites, self._sites.nodes.mesh
        arrays = collect(Domain(mesh)) if sites.comm.size > 1 else None
        cells, self._of_dof = self._numbering.cells(), np.empty(0, dtype=int)
        with together(sites.comm):
            if sites.comm.rank == 0:
                if arrays is not None:
                    mesh = assembled(MPI.COMM_SELF, arrays)
                    cells = cells[mesh.topology.original_cell_index]
                space = fem.functionspace(
                    mesh, ("Lagrange" if sites.media == 1 else "DG", sites.nodes.degree)
                )
                self._functions = [fem.Function(space, name=name) for name in self._names]
                self._of_dof = np.empty(space.dofmap.index_map.size_local, dtype=int)
                self._of_dof[space.dofmap.list] = cells

    def _write(self, t: float, rows: list[Array]) -> None:
        for function, values in zip(self._functions, rows, strict=True):
            function.x.array[:] = values[self._of_dof]
        size = self._frame_bytes + (0 if self._written else self._mesh_bytes)
        self._check_room(size)
        self._written += size
        with self._explained():
            if self._writer is None:
                path, reuse = self._folder.path / NAME, io.VTXMeshPolicy.reuse
                self._writer = io.VTXWriter(MPI.COMM_SELF, path, self._functions, "BP4", reuse)
            self._writer.write(t)

    def _check_room(self, size: int) -> None:
        # Once ADIOS2 has failed, the times that are already written may not be readable.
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
                # A writer that has failed would fail again as it is freed, and abort the process.
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._writer))
                self._writer = None
                code = re.search(r"errno = (\d+)", str(fault))
                reason = os.strerror(int(code[1])) if code else " ".join(str(fault).split())[-160:]
                raise OSError(reason) from None

"""From a case file to a `Case`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from fracfem.errors import InputError, blaming
from fracfem.files.cases import schema
from fracfem.files.cases.coefficients import CoefficientReader, Measurements
from fracfem.files.cases.document import BUNDLED, Document
from fracfem.files.cases.models import read_mixture, read_model, read_start, read_starts
from fracfem.mesh import shapes
from fracfem.mesh.domain import Domain
from fracfem.model.mixture import variable_for
from fracfem.parallel import on_root
from fracfem.solve.case import Case

FIRST_CELLS = {"interval": 32, "disk": 8}
"""Where `mesh.rtol` starts from, if nothing else is said."""


def read_case(
    file: str | PathLike[str],
    changes: Mapping[str, object] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Case:
    """Read a case file. `changes` does what `--set` does: {"mesh.cells": 400}. Collective."""
    with blaming(file):
        return CaseReader(comm).case(read_document(file, changes, comm))


def read_document(
    file: str | PathLike[str], changes: Mapping[str, object] | None, comm: MPI.Comm
) -> Document:
    """The tables of a case file, changed. Collective."""
    return on_root(comm, lambda: Document.read(Path(file)).changed(changes or {}))


class CaseReader:
    """Makes cases from documents. It keeps the mesh and the tables for the next. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._mesh: tuple[schema.MeshTable, Domain] | None = None
        self._measurements: Measurements = {}

    def case(self, document: Document) -> Case:
        """The case that a document describes."""
        tables = document.tables
        if tables.get("sweep"):
            name = next(iter(tables["sweep"]))
            raise InputError(
                f"only 'fracfem run' takes a [sweep]; choose one value, as with --set {name}=..."
            )
        species = [variable_for(name) for name in tables.get("species", {})]
        reader = CoefficientReader(document, species, self._measurements, self.comm)
        for name in ("mesh", "species" if "species" in tables else "waiting"):
            if name not in tables:
                raise InputError(
                    f"the table [{name}] is missing; 'fracfem example relaxation' shows one"
                )
        if ("time" in tables) == ("stationary" in tables):
            raise InputError("a case needs either [time] or [stationary], and not both")

        def checked[T: schema.Table](kind: type[T], name: str) -> T:
            return schema.validated(kind, name, tables.get(name, {}), reader.parameters)

        model = (read_mixture if "species" in tables else read_model)(tables, reader)
        settings = checked(schema.OutputTable, "output").model_dump()
        if "time" in tables:
            settings |= checked(schema.TimeTable, "time").model_dump()
        else:
            settings |= checked(schema.StationaryTable, "stationary").model_dump()
            if settings.pop("times") or "initial" in tables:
                message = (
                    "a case at rest needs no guess and has no times; [initial] and output.times "
                    "are ignored"
                )
                warnings.warn(message, stacklevel=2)
        if species:
            settings["initial"], settings["age"] = read_starts(tables, reader)
        elif "time" in tables:
            start = read_start("initial", tables.get("initial", {}), reader)
            settings["initial"], settings["age"] = start
        Case(model, None, **settings)  # refuses what it can before the mesh is made
        mesh = self._domain(checked(schema.MeshTable, "mesh"), document.folder)
        points = settings["probes"]
        if len(points) == mesh.mesh.geometry.dim > 1 and all(len(each) == 1 for each in points):
            settings["probes"] = [[each[0] for each in points]]
        return Case(model, mesh, **settings)

    def _domain(self, table: schema.MeshTable, folder: Path) -> Domain:
        if self._mesh is None or self._mesh[0] != table:
            self._mesh = table, _build_domain(table, folder, self.comm)
        return self._mesh[1]


def _build_domain(table: schema.MeshTable, folder: Path, comm: MPI.Comm) -> Domain:
    settings = table.model_dump(include={"degree", "rtol", "symmetry", "periodic"})
    given = table.model_dump(exclude_none=True, exclude={"cells", *settings})
    if len(given) != 1:
        raise InputError("[mesh] needs exactly one of interval, rectangle, box, disk and file")
    ((kind, shape),) = given.items()
    if kind == "file":
        from fracfem.files.meshes.reader import read_mesh

        if table.cells is not None:
            raise InputError(
                "mesh.cells has no use with mesh.file, which has its own cells; remove it"
            )
        if shape.startswith(BUNDLED):
            folder, shape = Path(__file__).parents[2] / "examples", Path(shape[len(BUNDLED) :]).name
        with blaming("mesh.file"):
            domain = read_mesh(folder / shape, comm)
        return replace(domain, **settings)
    dimension = {"rectangle": 2, "box": 3}.get(kind, 1)
    cells = table.cells or ([FIRST_CELLS.get(kind, 16)] if table.rtol is not None else [])
    if len(cells) not in (1, dimension):
        along = "the radius" if kind == "disk" else "each axis"
        raise InputError(
            f"mesh.cells must give the number of cells along {along}, as in cells = 100; or "
            "give mesh.rtol"
        )
    if kind == "disk":
        return replace(shapes.disk(shape, cells[0], comm, degree=table.degree), **settings)
    corners = [[each] for each in shape] if kind == "interval" else shape
    if [len(each) for each in corners] != [dimension] * 2 or not all(
        1e-60 < b - a < 1e60 and b - a > 1e-8 * math.hypot(a, b)
        for a, b in zip(*corners, strict=True)
    ):
        example = [0, 1] if dimension == 1 else [[0] * dimension, [1] * dimension]
        raise InputError(
            f"mesh.{kind} needs its lower and then its upper end, as in {kind} = {example}"
        )
    cells = cells * (dimension // len(cells))
    if table.cells is None:  # as near to squares as may be
        sides = [b - a for a, b in zip(*corners, strict=True)]
        mean = math.prod(sides) ** (1 / dimension)
        cells = [
            min(math.ceil(n * side / mean), 2000) for n, side in zip(cells, sides, strict=True)
        ]
    return replace(shapes.block(comm, corners[0], corners[1], cells), **settings)

"""From a case file to a `Case`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, fields
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracfem.errors import InputError, unknown
from fracfem.fem import shapes
from fracfem.fem.domain import Domain
from fracfem.files import schema
from fracfem.files.document import Document
from fracfem.model.coefficient import Coefficient, entries, rules_of
from fracfem.model.formula import Formula
from fracfem.model.laws.base import LAWS
from fracfem.model.model import Boundary, Chemical, Model, PointRelease
from fracfem.model.parser import parse
from fracfem.parallel import on_root
from fracfem.solve.case import Case

_SYMBOLS = {
    "density": "rho",
    "diffusivity": "D",
    "tempering": "alpha",
    "signal": "S",
    "initial": "c",
}


def read_case(
    file: str | PathLike[str],
    changes: Mapping[str, Any] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Case:
    """Read a case file. `changes` does what `--set` does: {"mesh.cells": 400}. Collective."""
    with blaming(file):
        return CaseReader(comm).case(read_document(file, changes, comm))


def read_document(
    file: str | PathLike[str], changes: Mapping[str, Any] | None, comm: MPI.Comm
) -> Document:
    """The tables of a case file, changed. Collective."""
    return on_root(comm, lambda: Document.read(Path(file)).changed(changes or {}))


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Name the file in what the block refuses."""
    try:
        yield
    except InputError as fault:
        if not str(fault).startswith(str(source)):
            fault.args = (f"{source}: {fault}",)
        raise


class CaseReader:
    """Makes cases from documents. It keeps the mesh and the tables for the next. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._mesh: tuple[schema.MeshTable, Domain] | None = None
        self._tables: dict[tuple[Path, str | None, str], Coefficient] = {}

    def case(self, document: Document) -> Case:
        """The case that a document describes."""
        tables = document.tables
        if tables.get("sweep"):
            name = next(iter(tables["sweep"]))
            raise InputError(
                f"only 'fracfem run' takes a [sweep]; choose one value, as with --set {name}=..."
            )
        self._folder, self._parameters = document.folder, document.parameters()
        for name in ("mesh", "waiting"):
            if name not in tables:
                raise InputError(
                    f"the table [{name}] is missing; 'fracfem example relaxation' shows one"
                )
        if ("time" in tables) == ("stationary" in tables):
            raise InputError("a case needs either [time] or [stationary], and not both")
        model = self._model(tables)
        settings = self._checked(schema.OutputTable, "output", tables).model_dump()
        if "time" in tables:
            settings |= self._checked(schema.TimeTable, "time", tables).model_dump()
            settings |= self._start(tables)
        else:
            settings |= self._checked(schema.StationaryTable, "stationary", tables).model_dump()
            if settings.pop("times") or "initial" in tables:
                message = (
                    "a case at rest needs no guess and has no times; [initial] and output.times "
                    "are ignored"
                )
                warnings.warn(message, stacklevel=2)
        Case(model, None, **settings)  # refuses what it can before the mesh is made
        mesh = self._domain(self._checked(schema.MeshTable, "mesh", tables))
        points = settings["probes"]
        if len(points) == mesh.mesh.geometry.dim > 1 and all(len(each) == 1 for each in points):
            settings["probes"] = [[each[0] for each in points]]
        return Case(model, mesh, **settings)

    def _checked[T: schema.Table](self, kind: type[T], name: str, tables: dict[str, Any]) -> T:
        return schema.validated(kind, name, tables.get(name, {}), self._parameters)

    def _model(self, tables: dict[str, Any]) -> Model:
        waiting = dict(tables["waiting"])
        with blaming("waiting.law"):
            law = schema.keyword(waiting.pop("law", "power"))
            if law not in LAWS:
                raise InputError(unknown("law", law, sorted(LAWS)))
        walls = {
            name: Boundary(**self._arguments(Boundary, f"boundary.{name}", table))
            for name, table in tables.get("boundary", {}).items()
        }
        chemical = None
        if "chemical" in tables:
            chemical = Chemical(**self._arguments(Chemical, "chemical", tables["chemical"]))
        return Model(
            LAWS[law](**self._arguments(LAWS[law], "waiting", waiting, "law")),
            chemical=chemical,
            boundary=walls,
            regions={
                name: self._value(f"regions.{name}", v)
                for name, v in tables.get("regions", {}).items()
            },
            **self._arguments(Model, "model", tables.get("model", {})),
        )

    def _arguments(self, kind: Any, name: str, table: Any, *others: str) -> dict[str, Any]:
        rules = rules_of(kind)
        given = schema.folded(name, table, [*rules, *others])
        for each in fields(kind):
            if each.name in rules and each.default is MISSING and each.name not in given:
                owner = f"the law '{kind.name}'" if others else f"[{name}]"
                raise InputError(f"{name}.{each.name} is missing; {owner} takes {', '.join(rules)}")
        return {
            key: [self._value(f"{name}.{key}", each) for each in entries(value)]
            if rules[key].many
            else self._value(f"{name}.{key}", value)
            for key, value in given.items()
        }

    def _value(self, key: str, value: Any, nested: bool = False) -> Coefficient:
        if isinstance(value, dict) and "file" in map(str.casefold, value):
            return self._measured(key, schema.folded(key, value, ["file", "column"]))
        if isinstance(value, dict) and not nested:
            return {name: self._value(f"{key}.{name}", each, True) for name, each in value.items()}
        try:
            if isinstance(value, str):
                return parse(value, self._parameters)
            return Formula.constant(schema.number(value, {}))
        except InputError as fault:
            raise InputError(f"{key}: {fault}") from None

    def _measured(self, key: str, source: dict[str, Any]) -> Coefficient:
        from fracfem.files.values import measured

        if not all(isinstance(each, str) for each in source.values()):
            raise InputError(f'{key}: write the names in quotes, as in {{ file = "values.csv" }}')
        name = key.split(".")[-1]
        path, column = self._folder / source["file"], source.get("column")
        if (path, column, name) not in self._tables:
            with blaming(key):
                likely = name, _SYMBOLS.get(name, name)
                self._tables[path, column, name] = on_root(
                    self.comm, lambda: measured(path, column, likely)
                )
        return self._tables[path, column, name]

    def _start(self, tables: dict[str, Any]) -> dict[str, Any]:
        start = self._checked(schema.InitialTable, "initial", tables)
        if (start.density is None) == (start.point is None):
            raise InputError("[initial] needs either density or point, and not both")
        if start.point is not None:
            release = PointRelease(start.point, 1.0 if start.mass is None else start.mass)
            return {"initial": release, "age": start.age}
        if start.mass is not None:
            raise InputError("initial.mass goes with initial.point; a density has its own mass")
        return {"initial": self._value("initial.density", start.density), "age": start.age}

    def _domain(self, table: schema.MeshTable) -> Domain:
        if self._mesh is None or self._mesh[0] != table:
            self._mesh = table, _build_domain(table, self._folder, self.comm)
        return self._mesh[1]


def _build_domain(table: schema.MeshTable, folder: Path, comm: MPI.Comm) -> Domain:
    given = table.model_dump(exclude_none=True, exclude={"cells"})
    if len(given) != 1:
        raise InputError("[mesh] needs exactly one of interval, rectangle, box, disk and file")
    ((kind, shape),) = given.items()
    if kind == "file":
        from fracfem.files.meshes import read_mesh

        if table.cells is not None:
            raise InputError(
                "mesh.cells has no use with mesh.file, which has its own cells; remove it"
            )
        with blaming("mesh.file"):
            return read_mesh(folder / shape, comm)
    dimension = {"rectangle": 2, "box": 3}.get(kind, 1)
    if table.cells is None or len(table.cells) not in (1, dimension):
        along = "the radius" if kind == "disk" else "each axis"
        raise InputError(
            f"mesh.cells must give the number of cells along {along}, as in cells = 100"
        )
    if kind == "disk":
        return shapes.disk(shape, table.cells[0], comm)
    corners = [[each] for each in shape] if kind == "interval" else shape
    if [len(each) for each in corners] != [dimension] * 2 or not all(
        1e-60 < b - a < 1e60 and b - a > 1e-8 * math.hypot(a, b)
        for a, b in zip(*corners, strict=True)
    ):
        example = [0, 1] if dimension == 1 else [[0] * dimension, [1] * dimension]
        raise InputError(
            f"mesh.{kind} needs its lower and then its upper end, as in {kind} = {example}"
        )
    return shapes.block(comm, corners[0], corners[1], table.cells * (dimension // len(table.cells)))

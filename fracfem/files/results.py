"""The result files of one run, written as it goes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import numpy as np

from fracfem.errors import InputError
from fracfem.fem.order import Order
from fracfem.fem.probes import Probes
from fracfem.fem.sites import Sites
from fracfem.files.fields import FieldWriter
from fracfem.files.folder import Folder
from fracfem.model.dual import Array
from fracfem.model.places import AXES
from fracfem.parallel import on_root, together, total
from fracfem.solve.case import Case
from fracfem.solve.schedule import moments
from fracfem.solve.state import State

NAMES = (
    "case.toml",
    "probes.csv",
    "series.csv",
    "profile.csv",
    "ages.csv",
    "density.bp",
    "density.png",
    "summary.json",
)


def headers(case: Case, dimension: int) -> dict[str, list[str]]:
    """The CSV files of a case, and their columns."""
    axes, fields = AXES[:dimension], ["rho", "c"][: 1 + bool(case.model.chemical)]
    averages = [f"avg_{name}" for name in case.averages]
    found = {
        "probes.csv": ["t", *axes, *fields],
        "series.csv": [
            "t",
            "mass",
            "min",
            "max",
            *(f"mean_{a}" for a in axes),
            "variance",
            *averages,
        ],
    }
    if len(case.ages):
        found["ages.csv"] = ["t", *axes, "age", "xi", "older"]
    if dimension == 1:
        found["profile.csv"] = ["t", "x", *fields]
    return found


@dataclass
class Record:
    """All that the files show, so that a resumed run can write them again."""

    series: list[list[float]] = field(default_factory=list)
    frames: list[State] = field(default_factory=list)
    """The states at the output times."""


class Results:
    """Construction checks what is asked for, and writes nothing. Collective throughout."""

    def __init__(self, folder: Folder, case: Case, sites: Sites) -> None:
        self.folder, self.sites, self._comm = folder, sites, sites.comm
        self.record, self.order = Record(), Order(sites)
        self.probes = Probes(sites, case.probes, "output.probes")
        self._ages, self._timed = moments("output.ages", case.ages), case.initial is not None
        if self._ages and not len(self.probes.points):
            raise InputError("output.ages are given at the probes; add output.probes")
        try:
            self._averaging = np.reshape(
                [sites.averaging(name) for name in case.averages], (len(case.averages), sites.size)
            )
        except InputError as fault:
            raise InputError(f"output.averages: {fault}") from None
        self.headers = headers(case, sites.places.x.shape[1])
        if "profile.csv" in self.headers:
            self.x, self.along = self._line()
        self._fields = FieldWriter(folder, self.order, 1 + bool(case.model.chemical))
        self._flushed, self._flush_time = 0, -math.inf

    def start(self) -> None:
        """Write the headers, and what is on record already."""
        for name, header in self.headers.items():
            self._append(name, [header])
        for state in self.record.frames:
            self._write_frame(state)

    def add(self, state: State, output: bool) -> None:
        """Take a step's state. Rows of the series are written by `flush`."""
        # An empty domain has no centre.
        shape = [*state.mean, state.variance] if state.mass else [0.0] * (len(state.mean) + 1)
        row = [state.t, state.mass, state.min, state.max, *shape]
        if len(self._averaging):
            row.extend(total(self._comm, self._averaging @ state._unknowns[0]))
        self.record.series.append([float(each) for each in row])
        if output:
            self.record.frames.append(state)
            self._write_frame(state)

    def withdraw(self, after: float) -> None:
        """Take back the rows of the series after this time."""
        self.record.series = [row for row in self.record.series if row[0] <= after]
        if self._flushed > len(self.record.series):
            on_root(self._comm, lambda: self.folder.write_text("series.csv", ""))
            self._append("series.csv", [self.headers["series.csv"]])
            self._flushed = 0
            self.flush()

    @property
    def due(self) -> bool:
        """Whether this rank would flush now."""
        return monotonic() - self._flush_time > 1

    def flush(self) -> None:
        """Bring series.csv up to date."""
        rows, self._flushed = self.record.series[self._flushed :], len(self.record.series)
        self._flush_time = monotonic()
        self._append("series.csv", rows)

    def close(self) -> None:
        """Finish the files."""
        self._fields.close()
        self.flush()

    def _write_frame(self, state: State) -> None:
        def rows(*columns: Array) -> list[list[float]]:
            return np.column_stack([np.full(len(columns[0]), state.t), *columns]).tolist()

        points = self.probes.points
        self._append("probes.csv", rows(points, *map(self.probes, state._unknowns)))
        if "profile.csv" in self.headers:
            values = [self.order.gather(each)[self.along] for each in state._unknowns]
            self._append("profile.csv", rows(self.x, *values))
        if self._ages:
            xi, older = state.ages(points)
            places, ages = (
                np.repeat(points, len(self._ages), axis=0),
                np.tile(self._ages, len(points)),
            )
            self._append("ages.csv", rows(places, ages, xi.ravel(), older.ravel()))
        self._fields.write(state.t, state._unknowns)

    def _append(self, name: str, rows: Sequence[Sequence[Any]]) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                self.folder.append_rows(name, (row if self._timed else row[1:] for row in rows))

    def _line(self) -> tuple[Array, Array]:
        """The sites from left to right, on rank 0. Between media, the left one comes first."""
        x, cells = self.order.coordinates()[:, 0], self.order.cells()
        side = np.zeros(len(x))
        np.add.at(side, cells, x[cells[:, ::-1]] - x[cells])
        along = np.lexsort((side, x))
        return x[along], along

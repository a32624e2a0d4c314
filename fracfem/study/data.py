"""Measurements, and the same quantities from a solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracfem.errors import InputError, unknown
from fracfem.fem.probes import Probes
from fracfem.fem.sites import Sites
from fracfem.model.dual import Array
from fracfem.model.places import AXES
from fracfem.parallel import total
from fracfem.solve.state import State

LOCAL = ("rho", "c", "xi", "older")
PASSED_OVER = ("min", "max", "mean_x", "mean_y", "mean_z")
"""Columns of series.csv that are not fitted."""
COLUMNS = ("t", *AXES, "age", *LOCAL, "mass", "variance", "sigma", "stderr", *PASSED_OVER)
_SPELLINGS = {"time": "t", "density": "rho", "stderr": "sigma"}


@dataclass(frozen=True)
class Data:
    """Checked columns of one length. `rows` names each row in a message."""

    source: str
    columns: dict[str, Array]
    rows: Sequence[str]

    @staticmethod
    def of(
        columns: Mapping[str, Any], source: str = "data", rows: Sequence[str] | None = None
    ) -> Data:
        """Columns by the names of the result files, in any letter case."""
        found: dict[str, Array] = {}
        for name, values in columns.items():
            key = "avg_" + name[4:] if name.casefold().startswith("avg_") else name.casefold()
            key = _SPELLINGS.get(key, key)
            if key not in COLUMNS and not key.startswith("avg_"):
                raise InputError(
                    f"{source}: {unknown('column', name, [*COLUMNS[:12], 'avg_NAME'])}"
                )
            if key in found:
                raise InputError(f"{source} has two columns '{key}'; keep one")
            if key not in PASSED_OVER and not (name == "stderr" and not np.any(values)):
                found[key] = np.asarray(values, dtype=float).ravel()
        if len({len(each) for each in found.values()}) > 1:
            raise InputError(f"{source}: the columns differ in length")
        length = len(next(iter(found.values()), []))
        data = Data(source, found, rows or [f"row {i + 1}" for i in range(length)])
        if not data.quantities:
            raise InputError(
                f"{source} has nothing to fit; add a column rho, mass, variance or avg_NAME"
            )
        for name, values in found.items():
            data._refuse(
                ~np.isfinite(values), f"{name} is not a finite number; correct or remove the row"
            )
        data._refuse(
            found.get("t", np.zeros(1)) < 0,
            "t is before the start; count time from the start of the case",
        )
        data._refuse(found.get("sigma", np.ones(1)) <= 0, "sigma must be positive")
        return data

    @property
    def quantities(self) -> list[str]:
        """The columns to fit."""
        return [name for name in self.columns if name not in ("t", *AXES, "age", "sigma")]

    @property
    def points(self) -> Array:
        """Where each row was measured."""
        return np.transpose([self.columns[axis] for axis in AXES if axis in self.columns])

    def only(self, rows: Array) -> Data:
        """Some of the rows."""
        names = [name for name, kept in zip(self.rows, rows, strict=True) if kept]
        return replace(
            self, columns={name: each[rows] for name, each in self.columns.items()}, rows=names
        )

    def _refuse(self, wrong: Array, reason: str) -> None:
        if wrong.any():
            raise InputError(f"{self.source}, {self.rows[int(np.argmax(wrong))]}: {reason}")


class Observer:
    """Reads off a state what the data hold. Collective throughout."""

    def __init__(self, data: Data, sites: Sites, timed: bool, chemical: bool) -> None:
        axes, names = list(AXES[: sites.places.x.shape[1]]), data.quantities
        local, aged = not set(names).isdisjoint(LOCAL), "xi" in names or "older" in names
        needed = {*["t"] * timed, *axes * local, *["age"] * aged}
        given = data.columns.keys() & {"t", *AXES, "age"}
        for name in sorted(needed ^ given) + ["c"] * ("c" in names and not chemical):
            verdict = "needs a" if name in needed else "has no use for the"
            raise InputError(f"{data.source}: this case {verdict} column '{name}'")
        if local and sites.media > 1:  # between media the density has two values
            shared = np.concatenate(sites.comm.allgather(sites.places.x[sites.nodes.size :]))
            between = set(map(tuple, shared))
            data = data.only(np.array([tuple(each) not in between for each in data.points]))
        self.data, self._comm = data, sites.comm
        self._which = np.zeros(len(data.rows), dtype=int)
        if local:
            points, self._which = np.unique(data.points, axis=0, return_inverse=True)
            self._probes = Probes(sites, points, data.source)
        self.ages, self._age = np.unique(data.columns.get("age", []), return_inverse=True)
        try:
            self._averaging = {
                name: sites.averaging(name[4:]) for name in names if name.startswith("avg_")
            }
        except InputError as fault:
            raise InputError(f"{data.source}: a column avg_NAME names an {fault}") from None

    def __call__(self, state: State) -> Array:
        """Each quantity for every row of the data, as if all were taken in this state."""
        return np.array(
            [
                np.broadcast_to(self._read(state, name), len(self._which))
                for name in self.data.quantities
            ]
        )

    def _read(self, state: State, name: str) -> Any:
        if name in ("rho", "c"):
            return self._probes(state._unknowns[int(name == "c")])[self._which]
        if name in ("xi", "older"):
            return state.ages(self._probes.points)[name == "older"][self._which, self._age]
        if name in self._averaging:
            return total(self._comm, self._averaging[name] @ state._unknowns[0])
        return np.nan_to_num(getattr(state, name))

"""From a microscope's raw export of a photobleaching experiment to its recovery curve."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracfem.arrays import Array
from fracfem.errors import InputError
from fracfem.files.tables.reader import Table, read_table

_ROLES = (
    ("spot", "bleach", "bleached", "frap"),
    ("cell", "whole cell", "whole", "reference", "ref"),
    ("background", "bg"),
)


@dataclass(frozen=True)
class Recovery:
    """The spot's brightness after the bleach, as a share of that before it."""

    t: Array
    brightness: Array
    cell_radius: float | None
    """In radii of the spot, from how much of the whole cell the bleach took."""
    method: str


def read_recovery(path: Path, interval: float | None, cells: bool) -> Recovery:
    """Read time, spot, whole cell and background; or one cell a column, with or without times."""
    table = read_table(path, ["t", "time", *(name for role in _ROLES for name in role)])
    columns = [i for i, each in enumerate(table.values.T) if np.isfinite(each).any()]
    clock = table.values[:, columns[0]]
    timed = len(columns) > 1 and bool(np.all(np.diff(clock[np.isfinite(clock)]) > 0))
    if interval is None and not timed:
        raise InputError(
            f"{path}: its first column is no rising time; give the time between frames with "
            "--interval"
        )
    if interval is None:
        t = table.complete(columns[0])
    elif 0 < interval < np.inf:  # a first column that rises then counts frames
        frames = table.complete(columns[0]) if timed else np.arange(len(clock), dtype=float)
        t = interval * frames / (np.diff(frames).min() if timed and len(frames) > 1 else 1)
    else:
        raise InputError(f"--interval must be a positive number, not {interval}")
    columns = columns[timed:]
    whole = np.isfinite(table.values[:, columns]).all(axis=1)  # frames are empty during the bleach
    if whole.sum() < 6:
        raise InputError(f"{path} has too few points: only {whole.sum()} complete frames")
    if cells or not timed or len(columns) not in (2, 3):
        return _of_cells(path, t[whole], table.values[whole][:, columns])
    return _double_normalised(path, t[whole], table.values[whole][:, _in_roles(table, columns)])


def _in_roles(table: Table, columns: list[int]) -> list[int]:
    named = [table.find(*role) for role in _ROLES[: len(columns)]]
    return columns if None in named else [each for each in named if each is not None]


def _bleach(path: Path, spot: Array) -> int:
    """The first frame after the bleach."""
    first = int(np.argmin(np.diff(spot))) + 1
    while first + 1 < len(spot) and spot[first] - spot[first + 1] > 0.15 * (spot[0] - spot.min()):
        first += 1  # the bleach took more than one frame
    before = np.median(spot[:first])
    if not (before > 0 and spot[first] < 0.9 * before and spot[first:].mean() < 1.2 * before):
        raise InputError(
            f"{path} shows no bleach; it needs frames from before it, and then a drop in the spot"
        )
    return first


def _before(spot: Array, first: int) -> Array:
    """The frames before the bleach began."""
    return np.flatnonzero(
        spot[:first] - spot[first] > 0.7 * (np.median(spot[:first]) - spot[first])
    )


def _of_cells(path: Path, t: Array, values: Array) -> Recovery:
    first = _bleach(path, values.mean(axis=1))
    before = values[_before(values.mean(axis=1), first)].mean(axis=0)
    if not (values[first] < before).all():
        raise InputError(
            f"{path}: cell {np.argmax(values[first] >= before) + 1} is not bleached with the "
            "others; remove its column"
        )
    method = (
        f"the mean of {values.shape[1]} cell(s), each as a share of its own frames before the "
        "bleach"
    )
    return Recovery(t[first:] - t[first], (values[first:] / before).mean(axis=1), None, method)


def _double_normalised(path: Path, t: Array, values: Array) -> Recovery:
    spot, cell = (values[:, :2] - (values[:, 2:] if values.shape[1] == 3 else 0.0)).T
    order = (
        "the columns must be time, spot, whole cell and background; for one cell a column add "
        "--cells"
    )
    if not (cell > 0).all():
        raise InputError(f"{path}: the whole cell is no brighter than the background; {order}")
    first = _bleach(path, spot)
    before = _before(spot, first)
    depth, loss = (1 - each[first] / each[before[-3:]].mean() for each in (spot, cell))
    if loss > 0.7 * depth:
        raise InputError(f"{path}: the whole cell is bleached as much as the spot; {order}")
    brightness = spot[first:] / cell[first:] * (cell[before].mean() / spot[before].mean())
    radius = float(np.sqrt(depth / loss)) if loss > 0.01 * depth else None
    return Recovery(t[first:] - t[first], brightness, radius, "double normalisation")

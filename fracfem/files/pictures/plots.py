"""Pictures of densities. They take plain arrays, and touch none of matplotlib's global state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fracfem.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"
"""From the palette of Okabe and Ito, which colour-blind readers can tell apart."""
DENSITY = "density ρ"
MOST_PANELS = 8
MOST_SPECIES = 12
_TRIANGLES = {3: [[0, 1, 2]], 4: [[0, 1, 2], [1, 3, 2]]}


@dataclass(frozen=True)
class Picture:
    """Densities on one mesh, by their labels."""

    x: Array
    cells: Array
    """In 1D these are not needed, and `x` is in order."""
    densities: Mapping[str, Array]


class Row(NamedTuple):
    """All that is shown of one species."""

    name: str
    """Empty if there are no others."""
    pictures: list[Picture]
    extremes: Array | None = None
    """Over time, with the columns t, min and max."""


def density_label(name: str) -> str:
    """What an axis calls the density of a species."""
    return f"density of {literal(name)}" if name else DENSITY


def new_figure(columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure whose panels are a journal's column wide."""
    from matplotlib.figure import Figure

    width, height = 4.2 * columns, 3.3 * rows
    figure = Figure(figsize=(width, height), dpi=150)
    margins = {
        "left": 0.8 / width,
        "right": 1 - 0.25 / width,
        "bottom": 0.55 / height,
        "top": 1 - 0.3 / height,
    }
    panels = figure.subplots(
        rows, columns, squeeze=False, gridspec_kw={**margins, "wspace": 0.3, "hspace": 0.35}
    )
    return figure, list(panels.flat)


def literal(text: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def shades(count: int) -> Array:
    """Colours for curves that have an order."""
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.88, count))


def some[T](items: Mapping[str, T], most: int) -> dict[str, T]:
    """Evenly chosen items, the first and the last among them."""
    names = list(items)
    return {
        names[i]: items[names[i]]
        for i in np.linspace(0, len(names) - 1, min(most, len(names))).round().astype(int)
    }


def densities(rows: Sequence[Row], long: bool = False) -> Figure:
    """Profiles in 1D, and else a panel each. With several species, each has its row."""
    rows, line = rows[:MOST_SPECIES], rows[0].pictures[0].x.shape[1] == 1
    most = 10 if line else MOST_PANELS if len(rows) == 1 else 3
    shown = [
        some(
            {label: (p, values) for p in row.pictures for label, values in p.densities.items()},
            most,
        )
        for row in rows
    ]
    count = (1 if line else len(shown[0])) + (rows[0].extremes is not None)
    columns = count if len(rows) > 1 and count > 1 else _columns(count * len(rows))
    figure, panels = new_figure(columns, math.ceil(count * len(rows) / columns))
    free = iter(panels)
    for row, own in zip(rows, shown, strict=True):
        name = density_label(row.name)
        if line:
            _profiles(next(free), own, name)
        for label, (picture, values) in () if line else own.items():
            field(next(free), picture.x, picture.cells, values, literal(label), name)
        if row.extremes is not None:
            _extremes(next(free), row.extremes, long, name)
    for panel in free:
        panel.remove()
    return figure


def _columns(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)


def _profiles(panel: Axes, shown: Mapping[str, tuple[Picture, Array]], name: str) -> None:
    for (label, (picture, values)), colour in zip(shown.items(), shades(len(shown)), strict=True):
        panel.plot(picture.x[:, 0], values, color=colour, label=literal(label))
    panel.set(xlabel="position x", ylabel=name, xmargin=0)
    panel.legend(frameon=False, fontsize="small")


def field(
    panel: Axes, x: Array, cells: Array, values: Array, title: str, label: str = DENSITY
) -> None:
    """A density in the plane. Of a solid it shows the cells at half height."""
    corners = cells.shape[1]
    image: Collection
    if corners == 2:
        image = panel.scatter(x[:, 0], x[:, 1], c=values, s=6)
    else:
        faces = _TRIANGLES.get(corners, _TRIANGLES[4])
        if x.shape[1] == 3 and corners > 3:
            middle = (x[:, 2].min() + x[:, 2].max()) / 2
            cells = cells[(x[cells, 2].min(axis=1) <= middle) & (x[cells, 2].max(axis=1) >= middle)]
            title += f", z ≈ {middle:.3g}"
            faces = list(map(list, itertools.combinations(range(4), 3))) if corners == 4 else faces
        triangles = cells[:, faces].reshape(-1, 3)
        image = panel.tripcolor(
            x[:, 0],
            x[:, 1],
            values,
            triangles=triangles if len(triangles) else [[0, 0, 0]],
            shading="gouraud",
        )
    extent = np.ptp(x, axis=0)
    panel.set(xlabel="x", ylabel="y", title=title, xmargin=0, ymargin=0)
    panel.set_aspect("equal" if 0.2 * extent[0] < extent[1] < 5 * extent[0] else "auto")
    panel.figure.colorbar(image, ax=panel, label=label, fraction=0.08, pad=0.03)
    box = panel.get_position(original=True)
    for each in (panel, panel.figure.axes[-1]):  # room for the label of the colour bar
        each.set_position(each.get_position(original=True).translated(-0.1 * box.width, 0))


def _extremes(panel: Axes, series: Array, long: bool, label: str) -> None:
    t, low, high = series[series[:, 0] > 0].T if long else series.T
    panel.plot(t, high, color=ORANGE, label="largest")
    panel.plot(t, low, color=BLUE, linestyle="--", label="smallest")
    panel.set(xlabel="time t", ylabel=label, xmargin=0, xscale="log" if long else "linear")
    panel.legend(frameon=False, fontsize="small")

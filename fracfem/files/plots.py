"""Pictures of densities. They take plain arrays, and touch none of matplotlib's global state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem.model.dual import Array

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"
"""From the palette of Okabe and Ito, which colour-blind readers can tell apart."""
DENSITY = "density ρ"
MOST_PANELS = 8
_TRIANGLES = {3: [[0, 1, 2]], 4: [[0, 1, 2], [1, 3, 2]]}


@dataclass(frozen=True)
class Picture:
    """Densities on one mesh, by their labels."""

    x: Array
    cells: Array
    """In 1D these are not needed, and `x` is in order."""
    densities: Mapping[str, Array]


def new_figure(columns: int = 1, rows: int = 1) -> tuple[Any, list[Any]]:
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


def densities(pictures: list[Picture], series: Array | None = None, long: bool = False) -> Any:
    """Profiles in 1D, and else a panel each. `series` adds the extremes over time: t, min, max."""
    shown = {label: (p, values) for p in pictures for label, values in p.densities.items()}
    line = pictures[0].x.shape[1] == 1
    shown = some(shown, 10 if line else MOST_PANELS)
    count = (1 if line else len(shown)) + (series is not None)
    columns = 2 if count == 4 else min(count, 3)
    figure, panels = new_figure(columns, math.ceil(count / columns))
    if line:
        for (label, (picture, values)), colour in zip(
            shown.items(), shades(len(shown)), strict=True
        ):
            panels[0].plot(picture.x[:, 0], values, color=colour, label=literal(label))
        panels[0].set(xlabel="position x", ylabel=DENSITY, xmargin=0)
        panels[0].legend(frameon=False, fontsize="small")
    else:
        for panel, (label, (picture, values)) in zip(panels, shown.items(), strict=False):
            field(panel, picture.x, picture.cells, values, literal(label))
    if series is not None:
        _extremes(panels[count - 1], series, long)
    for panel in panels[count:]:
        panel.remove()
    return figure


def field(panel: Any, x: Array, cells: Array, values: Array, title: str) -> None:
    """A density in the plane. Of a solid it shows the cells at half height."""
    corners = cells.shape[1]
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
            triangles if len(triangles) else [[0, 0, 0]],
            values,
            shading="gouraud",
        )
    extent = np.ptp(x, axis=0)
    panel.set(xlabel="x", ylabel="y", title=title, xmargin=0, ymargin=0)
    panel.set_aspect("equal" if 0.2 * extent[0] < extent[1] < 5 * extent[0] else "auto")
    panel.figure.colorbar(image, ax=panel, label=DENSITY, fraction=0.08, pad=0.03)
    box = panel.get_position(original=True)
    for each in (panel, panel.figure.axes[-1]):  # room for the label of the colour bar
        each.set_position(each.get_position(original=True).translated(-0.1 * box.width, 0))


def _extremes(panel: Any, series: Array, long: bool) -> None:
    t, low, high = series[series[:, 0] > 0].T if long else series.T
    panel.plot(t, high, color=ORANGE, label="largest")
    panel.plot(t, low, color=BLUE, linestyle="--", label="smallest")
    panel.set(xlabel="time t", ylabel=DENSITY, xmargin=0, xscale="log" if long else "linear")
    panel.legend(frameon=False, fontsize="small")

"""What the demos share: where pictures go, and how a demo ends."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

import fracfem

COMM = MPI.COMM_WORLD
rcParams.update({"legend.frameon": False, "legend.fontsize": "small", "axes.xmargin": 0})


def panels(count: int) -> Axes | np.ndarray:
    """A row of axes, each a journal's column wide."""
    return Figure(figsize=(4 * count, 3.2), layout="constrained").subplots(1, count)


def shades(count: int) -> np.ndarray:
    """Colours in order, which colour-blind readers can tell apart."""
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def show_square(axes: Axes, state: fracfem.State, title: str, top: float) -> QuadMesh:
    """Draw a density on the unit square. Collective, as `probe` is."""
    x, y = np.meshgrid(*[np.linspace(0, 1, 41)] * 2)
    density = state.probe(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    axes.set(xlabel="x", ylabel="y", title=title, aspect="equal")
    return axes.pcolormesh(x, y, density, shading="gouraud", vmin=0, vmax=top)


def finish(axes: Axes | np.ndarray, name: str, meaning: str, number: float) -> None:
    """Save the picture into the folder on the command line, and print the demo's number."""
    if COMM.rank == 0:
        picture = Path(sys.argv[1] if len(sys.argv) > 1 else "results", f"{name}.png")
        picture.parent.mkdir(parents=True, exist_ok=True)
        np.ravel(axes)[0].figure.savefig(picture, dpi=130)
        print(f"picture: {picture}\n{meaning}: {number:.8g}")

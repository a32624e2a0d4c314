"""Meshes, closed forms and launchers for the tests."""

import csv
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import mpmath
import numpy as np

from fracfem.mesh.shapes import block
from fracfem.solve.solving import prepared

ROOT = Path(__file__).parents[1]
COSINE = "1 + 0.8*cos(pi*x)"
CASE = """\
[parameters]
D = 0.1
[mesh]
interval = [0.0, 1.0]
cells = 20
[waiting]
mu = 0.5
diffusivity = "D"
[initial]
density = "0.5 + 0.4*cos(pi*x)"
[time]
end = 1.0
steps = 20
[output]
times = [0.5, 1.0]
probes = [[0.0], [0.3]]
"""


def line(cells, low=0.0, high=1.0):
    return block(MPI.COMM_WORLD, [low], [high], [cells])


def square(cells):
    return block(MPI.COMM_WORLD, [0, 0], [1, 1], [cells, cells])


def inverse(transform, t):
    """The inverse Laplace transform, in extended precision."""
    return float(mpmath.invertlaplace(transform, t, method="talbot"))


def mittag_leffler(mu, rate, t):
    """E_μ(−rate·t^μ)."""
    return inverse(lambda s: s ** (mu - 1) / (s**mu + rate), t)


def solved(case):
    """The states at the outputs, and the solver."""
    solver = prepared(case)
    return list(solver.states()), solver


def values(state):
    return state.density.x.array


def table(path):
    """A CSV file's columns."""
    with Path(path).open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    return {
        name: np.array([float(row[i] or "nan") for row in rows]) for i, name in enumerate(header)
    }


def command(ranks, *arguments):
    """Python with these arguments, under mpiexec if there are several ranks."""
    launcher = Path(sys.executable).with_name("mpiexec")
    start = (
        [str(launcher) if launcher.exists() else "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    )
    return [*start, sys.executable, *map(str, arguments)]


# Tests run side by side, so a waiting rank must give up its core.
ENVIRONMENT = os.environ | {
    "MPIEXEC_TIMEOUT": "240",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "0",
}


def launch(ranks, *arguments, cwd, environment=None, **options):
    return subprocess.run(
        command(ranks, *arguments),
        cwd=cwd,
        env=ENVIRONMENT | (environment or {}),
        capture_output=True,
        text=True,
        timeout=260,
        **options,
    )

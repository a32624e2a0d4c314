"""fracfem against `scripts`. Each takes its cheapest setting that reaches the error."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np
import scripts

import fracfem
from fracfem.arrays import Array
from fracfem.mesh.shapes import block

type Outcome = tuple[float, Array, str]
"""CPU seconds, the results, and what it took."""

LINEAR = fracfem.Model(fracfem.PowerLaw("0.5 + 0.3*x", 0.1))
CHEMICAL = fracfem.Chemical(diffusivity=1, reaction="rho - c", initial=scripts.ripples)
KELLER_SEGEL = fracfem.Model(
    fracfem.PowerLaw(1, 0.1),
    volume_filling="1 - rho",
    signal="c",
    sensitivity=20,
    chemical=CHEMICAL,
)


def ours(
    model: fracfem.Model, cells: int, length: float, start: object, times: Array, rtol: float
) -> Outcome:
    """The whole call on a new mesh, with its set-up and its estimates in time and space."""
    mesh = block(MPI.COMM_WORLD, [0, 0], [length, length], [cells, cells])
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # of the mesh, which the peers share
        states = list(fracfem.evolve(model, mesh, start, times, rtol=rtol))
    seconds, x = (
        time.process_time() - started,
        states[0].density.function_space.tabulate_dof_coordinates(),
    )
    order = np.lexsort(x.round(9).T[:2])
    return seconds, np.array([each.density.x.array[order] for each in states]), f"rtol {rtol:.0e}"


def cheapest(
    solve: Callable[..., Outcome], settings: Iterable[float], exact: Array, error: float
) -> Callable[[], Outcome]:
    """The solve at the first setting that does."""
    return next(
        job for job in (partial(solve, each) for each in settings) if gap(job()[1], exact) <= error
    )


def gap(found: Array, exact: Array) -> float:
    return np.abs(found - exact).max() / exact.max()


def race(
    mine: Callable[[], Outcome], peer: Callable[[], Outcome], exact: Array
) -> tuple[str, float]:
    """The details and the ratio. They take turns, since the machine's speed drifts."""
    turns = [(mine(), peer()) for _ in range(5)]
    best = [min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True)]
    details = "; ".join(
        f"{effort}, {s:.2f} s, error {gap(found, exact):.1e}" for s, found, effort in best
    )
    return details, best[0][0] / best[1][0]


def rows() -> Iterator[tuple[str, str, float, float]]:
    halves = 10 ** -np.arange(3, 8, 0.5)
    for name, times, efforts, target in (
        ("one output time, over Talbot's contour", np.ones(1), range(4, 12), 1.5),
        (
            "50 times over three decades, over one hyperbola",
            np.geomspace(0.01, 10, 50),
            range(10, 20),
            1.0,
        ),
    ):
        exact = scripts.contour(128, times, 2 * efforts[-1] - 10)[1]
        own = partial(ours, LINEAR, 128, 1.0, "1 + 0.8*cos(pi*x)*cos(pi*y)", times)
        mine = cheapest(own, halves[2:], exact, 1e-6)
        peer = cheapest(partial(scripts.contour, 128, times), efforts, exact, 1e-6)
        yield f"linear, 128 × 128 cells, {name}", *race(mine, peer, exact), target
    exact = scripts.keller_segel(1e-9)[1]
    mine = cheapest(
        partial(ours, KELLER_SEGEL, 48, 6.0, scripts.ripples, [50.0]), 10 * halves, exact, 1e-4
    )
    peer = cheapest(scripts.keller_segel, halves, exact, 1e-4)
    yield "Keller–Segel, 48 × 48 cells, over BDF", *race(mine, peer, exact), 1.5

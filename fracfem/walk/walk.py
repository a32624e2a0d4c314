"""A case as the microscopic model: particles on a lattice, or their mean field."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

from fracfem.errors import InputError
from fracfem.fem.domain import as_domain
from fracfem.fem.probes import as_points
from fracfem.fem.raw import host_memory
from fracfem.model.dual import Array
from fracfem.model.forecast import Forecast
from fracfem.model.physics import Physics
from fracfem.model.places import describe
from fracfem.parallel import together, total
from fracfem.solve.case import Case, schedule_of
from fracfem.solve.schedule import Schedule, count
from fracfem.solve.start import plain_terms
from fracfem.solve.stepper import Stepper
from fracfem.walk.chances import Chances
from fracfem.walk.lattice import Lattice
from fracfem.walk.particles import Loners, Throng
from fracfem.walk.setup import on_lattice

SWARM = 2**15
"""Particles that do not interact walk in swarms of this size, which fit the cache."""
REPLICAS = 8


class Walk:
    """The density on the lattice at the output times. It is the same on all ranks.

    Attributes:
        times: The output times.
        x: The sites, one a row.
        density: A row a time, a column a site.
        jumps: How many escapes all particles made.
    """

    def __init__(self, lattice: Lattice, physics: Physics, schedule: Schedule) -> None:
        self._lattice, self._physics = lattice, physics
        self.times, self.x, self.jumps = np.array(schedule.times), lattice.x, 0
        self._replicas = np.zeros((1, len(self.times) + 1, lattice.size))
        """The density in each replica, at the start and at each output time."""
        self._particles = 0
        self._figures: dict[str, Any] = {}

    @property
    def density(self) -> Array:
        return self._replicas[:, 1:].mean(axis=0)

    def probe(self, points: Any) -> tuple[Array, Array]:
        """The density at points and its standard error: a row a time, a column a point."""
        lattice = self._lattice
        points = as_points("points", points, len(lattice.shape))
        share = (points - lattice.low) / (lattice.spacing * lattice.shape)
        if (outside := (np.abs(share - 0.5) > 0.5 + 1e-9).any(axis=1)).any():
            raise InputError(
                f"the point {describe(points[np.argmax(outside)])} is outside the lattice"
            )
        sites, weights = lattice.weights(points)
        values, density = (self._replicas[:, 1:, sites] * weights).sum(axis=-1), self.density
        mean, copies = values.mean(axis=0), len(values)
        if not self._particles:
            return mean, np.zeros_like(mean)
        unit = density[0].sum() / self._particles
        # As for independent particles. An empty site is as uncertain as one with a particle.
        variance = unit * (np.maximum(density[:, sites], unit / copies) * weights**2).sum(axis=-1)
        if copies == 1:
            return mean, np.sqrt(np.maximum(variance - mean**2 / self._particles, 0.0))
        # A few replicas give a rough variance, so it is not let fall below that of all sites pooled.
        pooled = self._replicas[:, 1:].var(axis=0, ddof=1).sum(axis=1) / (
            unit * density.sum(axis=1)
        )
        return mean, np.sqrt(
            np.maximum(values.var(axis=0, ddof=1), pooled[:, None] * variance) / copies
        )


def random_walk(
    case: Case, particles: int | None = None, *, seed: int = 0, mean_field: bool = False
) -> Walk:
    """Run a case as the microscopic model, on an interval or a rectangle. Collective.

    Args:
        case: The case. The lattice's spacing is its `jump`, or the mesh's for the power law.
        particles: How many particles walk. If they interact, so many walk in each of 8 replicas.
        seed: The same seed gives the same walk, on any number of ranks.
        mean_field: Solve the lattice's master equation instead.
    """
    return walk_case(case, particles, seed, mean_field, lambda share: None)


def walk_case(
    case: Case,
    particles: int | None,
    seed: int,
    mean_field: bool,
    progress: Callable[[float], None],
) -> Walk:
    """`random_walk`, telling how far it has come."""
    if mean_field == (particles is not None):
        raise InputError("the walk needs either --particles N or --mean-field, and not both")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"--seed must be a whole number that is not negative, not {seed!r:.40}")
    comm = as_domain(case.mesh).mesh.comm
    lattice, physics, density = on_lattice(case)
    schedule, started = schedule_of(case), perf_counter()
    walk = Walk(lattice, physics, schedule)
    if particles is None:
        _mean_field(walk, density, schedule, progress)
    else:
        walk._particles = count(
            "--particles",
            particles,
            int(comm.bcast(host_memory()) / (14 if physics.linear else 60)),
        )
        scatter = _throngs if _interacting(physics) else _loners
        with together(comm):
            counts = scatter(walk, density, np.random.SeedSequence(seed), comm, progress)
        walk._replicas = total(comm, counts) * (density.sum() / walk._particles)
        walk.jumps = int(total(comm, walk.jumps))
    walk._figures["solve_seconds"] = perf_counter() - started
    return walk


def _interacting(physics: Physics) -> bool:
    """Chances that vary by site take the general path too."""
    return not physics.linear or None in (
        physics.crowding.filling.constant,
        physics.crowding.adhesion.constant,
    )


def _mean_field(
    walk: Walk, density: Array, schedule: Schedule, progress: Callable[[float], None]
) -> None:
    from fracfem.walk.mean_field import MeanField

    space = MeanField(walk._lattice, walk._physics, schedule.newton_tolerance)
    stepper = Stepper(space, density[None], schedule, [t for t in schedule.times if t])
    for row, t in enumerate((0.0, *schedule.times)):
        while stepper.now.t < t:
            stepper.advance()
            progress(stepper.now.t / schedule.end)
        walk._replicas[0, row] = stepper.now.unknowns[0]
    walk._figures = {
        "scheme": schedule.scheme,
        "steps": stepper.steps,
        "rejected_steps": stepper.rejected,
        "newton_iterations": space.iterations,
        "modes": stepper.memory.most,
    }


def _slabs(walk: Walk, density: Array) -> tuple[Chances, list[tuple[float, float]]]:
    physics, end = walk._physics, walk.times[-1]
    chances = Chances(
        walk._lattice, physics, Forecast(physics, plain_terms(physics, 0.0, density[None]), end)
    )
    stops = np.unique([0.0, *walk.times])
    return chances, [
        each for pair in zip(stops, stops[1:], strict=False) for each in chances.slabs(*pair)
    ]


def _rows(walk: Walk, t: float) -> Iterator[int]:
    return (row for row, each in enumerate((0.0, *walk.times)) if each == t)


def _loners(
    walk: Walk, density: Array, seeds: Any, comm: Any, progress: Callable[[float], None]
) -> Array:
    lattice, (chances, slabs) = walk._lattice, _slabs(walk, density)
    number = max(-(-walk._particles // SWARM), min(4, walk._particles))
    sizes = np.diff(np.linspace(0, walk._particles, number + 1).round().astype(int))
    swarms, neighbours = [], lattice.neighbours()
    for size, seed in list(zip(sizes, seeds.spawn(number), strict=True))[comm.rank :: comm.size]:
        rng = np.random.default_rng(seed)
        swarms.append(
            Loners(
                lattice,
                walk._physics,
                rng.multinomial(size, density / density.sum()),
                neighbours,
                rng,
            )
        )
    counts = np.zeros_like(walk._replicas)
    for done, (start, stop) in enumerate([(0.0, 0.0), *slabs]):
        slab = chances.tabulate(start, stop, 1.0)
        for index, swarm in enumerate(swarms):
            if stop:
                swarm.advance(slab)
                progress((done - 1 + (index + 1) / len(swarms)) / len(slabs))
            for row in _rows(walk, stop):
                counts[0, row] += swarm.counts(lattice.size)
    walk.jumps = sum(each.jumps for each in swarms)
    return counts


def _throngs(
    walk: Walk, density: Array, seeds: Any, comm: Any, progress: Callable[[float], None]
) -> Array:
    lattice, (chances, slabs) = walk._lattice, _slabs(walk, density)
    unit, capacity = density.sum() / walk._particles, float(walk._physics.crowding.capacity.max())
    counts = np.zeros((REPLICAS, *walk._replicas.shape[1:]))
    mine = list(enumerate(seeds.spawn(REPLICAS)))[comm.rank :: comm.size]
    for index, (replica, seed) in enumerate(mine):
        rng = np.random.default_rng(seed)
        # Evenly, not at random, or a full site would start over its capacity.
        placed = np.floor(np.cumsum(density) / unit + rng.uniform(1e-6, 1 - 1e-6)).astype(int)
        swarm = Throng(
            lattice, walk._physics, np.diff(placed, prepend=0), lattice.neighbours(), rng
        )
        for done, (start, stop) in enumerate([(0.0, 0.0), *slabs]):
            if stop:
                swarm.advance(chances, start, stop, unit, capacity)
                progress((index + done / len(slabs)) / len(mine))
            for row in _rows(walk, stop):
                counts[replica, row] = swarm.crowd.counts
        walk.jumps += swarm.jumps
    return counts

"""Shares the particles, or their replicas, among the ranks, and counts them at the outputs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fracfem.model.dual import Array
from fracfem.model.forecast import Forecast
from fracfem.solve.start import plain_terms
from fracfem.walk.chances import Chances
from fracfem.walk.outcome import Walk
from fracfem.walk.particles import Loners, Throng

SWARM = 2**15
"""Particles that do not interact walk in swarms of this size, which fit the cache."""
REPLICAS = 8


def count_particles(
    walk: Walk, density: Array, seed: int, comm: Any, progress: Callable[[float], None]
) -> Array:
    """This rank's counts, as [replica, time, site]. Not collective."""
    physics = walk._physics
    # Chances that vary from site to site take the general path too.
    even = None not in (physics.crowding.filling.constant, physics.crowding.adhesion.constant)
    scatter = _loners if physics.linear and even else _throngs
    return scatter(walk, density, np.random.SeedSequence(seed), comm, progress)


def _slabs(walk: Walk, density: Array) -> tuple[Chances, list[tuple[float, float]]]:
    physics, end = walk._physics, walk.times[-1]
    forecast = Forecast(physics, plain_terms(physics, 0.0, density[None]), end)
    chances = Chances(walk._lattice, physics, forecast)
    stops = np.unique([0.0, *walk.times])
    return chances, [each for pair in itertools.pairwise(stops) for each in chances.slabs(*pair)]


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
        placed = rng.multinomial(size, density / density.sum())
        swarms.append(Loners(lattice, walk._physics, placed, neighbours, rng))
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

"""The continuous-time random walk. It knows waiting times as random numbers, and no kernel."""

from __future__ import annotations

import numpy as np

from fracfem.model.coefficient import declared
from fracfem.model.dual import Array
from fracfem.model.physics import Physics
from fracfem.walk import events
from fracfem.walk.chances import LEVELS, Chances, Slab
from fracfem.walk.lattice import Lattice


class Swarm:
    """Some particles with a random generator of their own, all of age zero at the start."""

    def __init__(
        self,
        lattice: Lattice,
        physics: Physics,
        counts: Array,
        neighbours: Array,
        rng: np.random.Generator,
    ) -> None:
        self._law, self._rng = physics.law, rng
        self._uniform = all(np.ndim(value) == 0 for _, value, _ in declared(physics.law, "waiting"))
        site = np.repeat(np.arange(lattice.size, dtype=np.int32), counts)
        self.crowd = events.Crowd(
            site,
            self._waits(site),
            counts if isinstance(self, Throng) else counts[:0].copy(),
            neighbours,
            lattice.readiness,
        )
        self.jumps = 0

    def _waits(self, sites: Array) -> Array:
        return (self._law if self._uniform else self._law._only(sites)).draw(self._rng, len(sites))


class Loners(Swarm):
    """Particles that do not feel each other."""

    def advance(self, slab: Slab) -> None:
        """Walk to the end of a slab."""
        crowd, active = self.crowd, np.arange(len(self.crowd.site))
        clock = np.full(len(active), slab.start)
        while count := events.stride(self._rng, slab, crowd, active, clock):
            active, clock = active[:count], clock[:count]
            crowd.due[active] = clock + self._waits(crowd.site[active])
            self.jumps += count

    def counts(self, size: int) -> Array:
        """The particles at each site."""
        return np.bincount(self.crowd.site, minlength=size)


class Throng(Swarm):
    """Particles that do, each of which adds `unit` to the density at its site."""

    def advance(
        self, chances: Chances, start: float, stop: float, unit: float, capacity: float
    ) -> None:
        """Walk from `start` to `stop`, which are the ends of a slab."""
        crowd, size = self.crowd, len(self.crowd.counts)
        pools = 1 if self._uniform else size
        depth = int(np.clip(4 * len(crowd.site) // pools, 16, 2**16))
        waits, used = np.empty((pools, depth)), np.full(pools, depth)
        outcome, t = events.NEEDS_TABLES, start
        while outcome != events.DONE:
            if outcome == events.NEEDS_TABLES:
                top = min(1.5 * unit * (crowd.counts.max() + 8), capacity)
                most = len(crowd.site) if top == capacity else int(top / unit)
                slab = chances.tabulate(start, stop, top)
                times, whose = events.schedule(self._rng, slab, crowd, t)
            spent = np.arange(depth) < used[:, None]
            waits[spent], used[:] = self._waits(np.repeat(np.arange(pools), used)), 0
            step = unit * (LEVELS - 1) / top
            outcome, t, jumps = events.interact(
                self._rng, slab, crowd, times, whose, waits, used, step, most
            )
            self.jumps += jumps

"""What every solution of one run starts from."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fracfem.errors import InputError, unknown
from fracfem.memory.fidelity import needs_smoothing
from fracfem.memory.modes import Memory
from fracfem.model.dual import Array, value_of
from fracfem.model.stage import Space
from fracfem.parallel import largest, together, total
from fracfem.solve.schedule import Schedule
from fracfem.solve.start import fastest_time, plain_terms

STARTS = ("zero", "equilibrium")
EARLIEST = 1e-6
"""The law is checked from this share of the shortest time that the problem has."""


class Outset:
    """The start, checked and sized up. Construction is collective."""

    def __init__(
        self,
        space: Space,
        unknowns: Array,
        schedule: Schedule,
        age: str = "zero",
        ages: Sequence[float] = (),
    ) -> None:
        if age not in STARTS:
            raise InputError(f"initial.age: {unknown('start', str(age), STARTS)}")
        self.space, self.unknowns, self.schedule, self.ages = space, unknowns, schedule, ages
        self.old = age == "equilibrium"
        """Whether the particles were at rest before t = 0."""
        physics, comm = space.physics, space.physics.places.comm
        self.terms = plain_terms(physics, 0.0, unknowns)
        with together(comm):
            physics.foresee(schedule.end * np.linspace(0, 1, 34)[1:])
        space.inspect(self.terms)
        self.volume, self.mass = total(comm, [space.volumes.sum(), unknowns[0] @ space.volumes])
        self.fastest = fastest_time(physics, self.terms, schedule.end)
        """About when particles first cross the domain or react."""
        self._checked, self._smoothed = math.inf, False

    def memory(self, tolerance: float) -> Memory:
        """An empty memory, whose modes are known to fit the law. Collective."""
        physics, schedule = self.space.physics, self.schedule
        if tolerance < self._checked:
            rate = float(largest(physics.places.comm, np.max(value_of(self.terms.rate), initial=0)))
            early = min(self.fastest, *filter(None, schedule.times), 1 / (rate or 1e-300))
            times = EARLIEST * early, schedule.end
            self._smoothed = needs_smoothing(physics.law, physics.places, tolerance, times)
            self._checked = tolerance
        return Memory(physics.law, physics.places, tolerance, self._smoothed)

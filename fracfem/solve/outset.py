"""What every solution of one run starts from."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fracfem.arrays import Array
from fracfem.errors import InputError, unknown
from fracfem.memory.fidelity import needs_smoothing
from fracfem.memory.modes import Memory
from fracfem.model.formulas.dual import value_of
from fracfem.model.local.accounts import masses_of
from fracfem.model.local.forecast import Forecast
from fracfem.model.local.stage import Space
from fracfem.model.species import Composition
from fracfem.parallel import largest, together, total
from fracfem.solve.floors import Floors
from fracfem.solve.schedule import Schedule
from fracfem.solve.start import plain_terms
from fracfem.solve.time_scales import fastest_time

type Age = str | Mapping[str, str]
"""For a mixture it may go by species."""

STARTS = ("zero", "equilibrium")
EARLIEST = 1e-6
"""The law is checked from this share of the shortest time that the problem has."""


def ages_at_start(composition: Composition, age: Age) -> list[str]:
    """How each kind of particle starts."""
    named = composition.named and isinstance(age, Mapping)
    ages = composition.each("age", age, "zero") if named else [age] * len(composition.particles)
    for each in ages:
        if each not in STARTS:
            raise InputError(f"initial.age: {unknown('start', str(each), STARTS)}")
    return [str(each) for each in ages]


def is_aged(composition: Composition, age: Age) -> bool:
    """Whether any have waited before t = 0."""
    return any(each != "zero" for each in ages_at_start(composition, age))


class Outset:
    """The start, checked and sized up. Construction is collective."""

    def __init__(
        self,
        space: Space,
        unknowns: Array,
        schedule: Schedule,
        age: Age = "zero",
        ages: Sequence[float] = (),
    ) -> None:
        physics, comm = space.physics, space.physics.places.comm
        self.old = [each == "equilibrium" for each in ages_at_start(physics.composition, age)]
        """Which kinds of particle were at rest before t = 0."""
        self.space, self.unknowns, self.schedule, self.ages = space, unknowns, schedule, ages
        self.terms = plain_terms(physics, 0.0, unknowns)
        with together(comm):
            physics.foresee(schedule.end * np.linspace(0, 1, 34)[1:])
        space.inspect(self.terms)
        self.volume = float(total(comm, space.volumes.sum()))
        self.masses = total(comm, masses_of(unknowns, space.volumes))
        self.fastest = fastest_time(physics, self.terms, schedule.end)
        """About when particles first cross the domain or react."""
        self.forecast = Forecast(physics, self.terms, schedule.end)
        self.floors = Floors(physics, self.forecast.onsets)
        self._checked, self._smoothed = math.inf, dict[int, bool]()

    def memories(self, tolerance: float) -> dict[int, Memory]:
        """An empty memory for each species with a law, whose modes are known to fit. Collective."""
        places, laws, schedule = self.space.physics.places, self.space.physics.laws, self.schedule
        for f, law in laws.items() if tolerance < self._checked else ():
            rate = float(
                largest(places.comm, np.max(value_of(self.terms.species[f].rate), initial=0))
            )
            early = min(self.fastest, *filter(None, schedule.times), 1 / (rate or 1e-300))
            times = EARLIEST * early, schedule.end
            self._smoothed[f] = needs_smoothing(law, places, tolerance, times)
        self._checked = min(self._checked, tolerance)
        return {f: Memory(law, places, tolerance, self._smoothed[f]) for f, law in laws.items()}

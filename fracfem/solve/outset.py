"""What every solution of one run starts from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracfem.errors import InputError, unknown
from fracfem.model.dual import Array
from fracfem.model.stage import Space
from fracfem.parallel import together, total
from fracfem.solve.schedule import Schedule
from fracfem.solve.start import fastest_time, plain_terms

STARTS = ("zero", "equilibrium")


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

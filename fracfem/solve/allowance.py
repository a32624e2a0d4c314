"""How much error one step may make, so that the error at the outputs follows `rtol`.

The constants were set so that the error at the outputs is about one to five times `rtol`, on
relaxation, fronts, growth, decay, patterns and periodic drives. `test_adaptive` holds them to that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracfem.model.dual import Array
from fracfem.model.physics import Physics
from fracfem.parallel import largest
from fracfem.solve.schedule import Schedule

FAINT = {"l1": 1e-3, "sdirk4": 1e-9}
"""Once the density is below this share of its highest mean, errors are measured against that."""


@dataclass
class Course:
    """All that the choice of steps remembers."""

    origin: float = 0.0
    """When this epoch began."""
    span: float = 0.0
    """The time over which this epoch's first errors fade. Zero until its first step is chosen."""
    taken: int = 0
    """Steps in this epoch."""
    size: float = 0.0
    """The next step, if nothing cuts it short."""
    landmark: float = 0.0
    """The next time at which the memory itself must be right."""
    highest_mean: float = 0.0
    contrast: float = math.inf
    """The largest density less the smallest."""


class Measure(NamedTuple):
    """A step's error and change as shares of the solution, and the density's contrast after it."""

    error: float
    change: float
    contrast: float


class Allowance:
    """The rules for one run."""

    def __init__(self, schedule: Schedule, physics: Physics, aged: bool) -> None:
        self._rtol, self._scheme, self._physics = schedule.rtol, schedule.scheme, physics
        self._delicate = physics.driven or physics.amplifying
        """Whether an early error may last, or grow."""
        self._watch_memory = self._delicate or aged

    def opening(self, course: Course) -> float:
        """The first step of an epoch, which nothing judges."""
        return (1e-3 if self._delicate and not course.origin else 0.1) * self._rtol * course.span

    def longest(self, course: Course, age: float) -> float:
        """A limit on the step, since the memory can go wrong unseen while the density rests."""
        if not (self._watch_memory and course.taken):
            return math.inf
        allowed = self._rtol * math.sqrt((course.landmark - course.origin) / age)
        return age * ((5 * allowed) ** (2 / 3) if self._scheme == "l1" else (200 * allowed) ** 0.25)

    def measure(self, course: Course, unknowns: Array, error: Array, change: Array) -> Measure:
        """Size up a step. Collective."""
        rows = (*unknowns, *error, *change)
        ends = [(row.max(initial=-np.inf), -row.min(initial=np.inf)) for row in rows]
        values, *others = largest(self._physics.places.comm, ends).reshape(3, -1, 2)
        scales, contrast = np.maximum(values.max(axis=1), 1e-290), float(values[0].sum())
        scales[0] = max(scales[0], FAINT[self._scheme] * course.highest_mean)
        shares = [float(np.max(each.max(axis=1) / scales)) for each in others]
        if self._physics.amplifying and contrast > course.contrast:
            # A pattern that grows carries its relative error along.
            pattern = contrast + 1e-6 * scales[0]
            shares = [
                max(share, each[0].sum() / pattern)
                for share, each in zip(shares, others, strict=True)
            ]
        return Measure(shares[0], shares[1], contrast)

    def allowed(self, course: Course, change: float, dt: float, age: float) -> float:
        """The error that a step may make, when it ends so long after its epoch began."""
        physics, l1 = self._physics, self._scheme == "l1"
        early = min((1e3 if self._delicate else 3.0) * age / course.span, 1.0)
        allowed = self._rtol / early ** (0.25 if l1 and not physics.linear else 0.6)
        if not l1:  # the estimate is that of a method of lower order
            return 8 * allowed
        # L1's errors add up over each e-fold of time, or over each period of a drive.
        pace = change * age / dt
        if physics.amplifying or physics.death.constant != 0:
            per_fold = min(
                max(pace, 0.5), 2.0
            )  # no error is forgotten, and the slow start is cheap
        elif not self._delicate and course.landmark - course.origin > 1e3 * age:
            per_fold = 12.0  # long forgotten by the next output
        else:
            per_fold = min(max(0.3 / (pace + 1e-9), 1.2), 3.0)
        return max(per_fold * allowed * dt / age, (5 * self._rtol) ** 2 if physics.driven else 0.0)

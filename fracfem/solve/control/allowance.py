"""How much error one stride of the pilot may make.

These rules are a first guess at steps that keep the promise, and they make sure that nothing which
grows goes unresolved. `promise` has the last word.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracfem.model.dual import Array
from fracfem.model.physics import Physics
from fracfem.parallel import largest
from fracfem.solve.control.course import Course
from fracfem.solve.growth import growth_rates
from fracfem.solve.step import Attempt, Moment

FAINTEST, FAINTEST_FRUGAL = 1e-33, 1e-6
"""How far a decay is followed, as a share of the highest mean density."""
TIMING = 1e-10
"""No error counts that a shift in time by this share explains. A density may end at one stroke."""
NOISE = 1e-10
"""A change below this share of the density is not followed."""
AMPLIFIED = {"l1": 1.0, "sdirk4": 5.0}
"""The weight of an error that multiplies. That of l1 is already spread over the e-folds."""
RESOLVED = {"l1": 0.25, "sdirk4": 0.1}
"""The share of its own change by which a stride errs when it spans about one e-fold."""


class Measure(NamedTuple):
    """A stride's error and change as shares of the solution, and the contrast after it."""

    error: float
    change: float
    unresolved: float
    """The error as a share of the change."""
    contrast: float
    growing: float = 0.0
    """The error as a share of the local density, where that multiplies."""


@dataclass(frozen=True)
class Allowance:
    """The rules for one scheme at one tolerance."""

    physics: Physics
    scheme: str
    tolerance: float
    frugal: bool
    """Whether l1 has to take all steps. It cannot afford to follow faint densities closely."""
    end: float
    aged: bool
    """Whether the memory must be right between outputs too."""

    @property
    def _delicate(self) -> bool:
        """Whether an early error may last, or grow."""
        return self.physics.driven or self.physics.amplifying

    def opening(self, course: Course, order: float) -> float:
        """The first stride of an epoch, which nothing judges. The density moves as t^order in it.

        A nonlinear model keeps an error of about the square of that move.
        """
        share = 1e-3 if self._delicate and not course.origin else 0.1
        power = 1.0 if self.physics.linear else max(0.5 / order, 1.0)
        return share * self.tolerance**power * course.span

    def longest(self, course: Course, age: float) -> float:
        """A limit on the stride, since the memory can go wrong unseen while the density rests."""
        if not ((self._delicate or self.aged) and course.taken):
            return math.inf
        allowed = self.tolerance * math.sqrt((course.landmark - course.origin) / age)
        return age * ((5 * allowed) ** (2 / 3) if self.scheme == "l1" else (200 * allowed) ** 0.25)

    def measure(self, course: Course, now: Moment, dt: float, at: Attempt, error: Array) -> Measure:
        """Size up a stride that has this error. Collective."""
        physics, change = self.physics, at.unknowns - now.unknowns
        rows = (*at.unknowns, *error, *change)
        ends = [(row.max(initial=-np.inf), -row.min(initial=np.inf)) for row in rows]
        values, errors, changes = largest(physics.places.comm, ends).reshape(3, -1, 2)
        scales, contrast = np.maximum(values.max(axis=1), 1e-290), float(values[0].sum())
        falling = changes[0, 1] * TIMING / self.tolerance * (now.t - course.origin) / dt
        faintest = FAINTEST_FRUGAL if self.frugal else FAINTEST
        scales[0] = max(scales[0], faintest * course.highest_mean, falling)
        shares = (np.array([errors, changes]).max(axis=2) / scales).max(axis=1)
        if not physics.amplifying:
            return Measure(shares[0], shares[1], 0.0, contrast)
        spreads = np.array([errors[0].sum(), changes[0].sum()])
        pairs = shares, spreads / scales[0]  # the whole, and the pattern on it
        young = now.t - course.origin < 1e-2 * course.span  # nothing has had the time to grow
        unresolved = (
            0.0
            if young
            else max(error / change if change > NOISE else 0.0 for error, change in pairs)
        )
        if contrast > course.contrast:  # a pattern that grows carries its relative error along
            shares = np.maximum(shares, spreads / (contrast + 1e-6 * scales[0]))
        growing = self._where_growing(now, dt, at, error, scales)
        if not self.frugal:
            shares = np.maximum(shares, growing * [AMPLIFIED[self.scheme], 1.0])
        return Measure(shares[0], shares[1], unresolved, contrast, growing[0])

    def lenience(self, course: Course, age: float) -> float:
        """How much more an error may be so early in an epoch, since it will fade."""
        early = min((1e3 if self._delicate else 3.0) * age / course.span, 1.0)
        return early ** -(0.25 if self.scheme == "l1" and not self.physics.linear else 0.6)

    def allowed(self, course: Course, change: float, dt: float, age: float) -> float:
        """The error that a stride may make, when it ends so long after its epoch began."""
        physics, l1 = self.physics, self.scheme == "l1"
        allowed = self.tolerance * self.lenience(course, age)
        pace = change * age / dt  # e-folds of the density in one of time
        if not l1:  # the estimate is that of a method of lower order
            return 8 * allowed / (8.0 if physics.driven else min(max(pace, 1.0) ** 2, 16.0))
        # L1's errors add up over each e-fold of time, or over each period of a drive.
        if physics.amplifying or physics.death.constant != 0:
            per_fold = min(max(pace, 0.5), 2.0)  # none is forgotten, and the slow start is cheap
        elif not self._delicate and course.landmark - course.origin > 1e3 * age:
            per_fold = 12.0  # long forgotten by the next output
        else:
            per_fold = min(max(0.3 / (pace + 1e-9), 1.2), 3.0)
        least = (2 * self.tolerance) ** 2 if physics.driven or physics.switching else 0.0
        return max(per_fold * allowed * dt / math.sqrt(age * (age - dt)), least)

    def most_growth(self, found: Measure) -> float:
        """By how much the next stride may be longer, whatever the tolerance.

        A stride that is too long damps what should grow. Pilot and follower would then agree on an
        unstable rest, so a change must be resolved however small it is.
        """
        room = RESOLVED[self.scheme] / max(found.unresolved, 1e-30)
        return max(room if self.scheme == "l1" else room ** (1 / 3), 1.15)

    def _where_growing(
        self, now: Moment, dt: float, at: Attempt, error: Array, scales: Array
    ) -> Array:
        """Error and change as shares of the local density, where that multiplies."""
        rates = growth_rates(self.physics, at.terms)
        sites = np.flatnonzero(rates * (self.end - now.t) > 1)
        rates, old, new = rates[sites], now.unknowns[:, sites], at.unknowns[:, sites]
        low, high = np.minimum(np.abs(old), np.abs(new)), np.maximum(np.abs(old), np.abs(new))
        # What is filled or drained much faster than it multiplies has no say in what follows.
        folds = np.minimum(rates * dt, 1.0)
        counted = (folds == 1) | (high <= low * np.exp(4 * folds))
        harmless = scales[:, None] * np.exp(-rates * (self.end - now.t))
        weights = counted / np.maximum(high, np.maximum(harmless, 1e-280))
        shares = [
            np.max(np.abs(each) * weights, initial=0.0) for each in (error[:, sites], new - old)
        ]
        return largest(self.physics.places.comm, shares)

"""Steps chosen so that the error at the outputs follows `rtol`.

A run falls into epochs, which begin at t = 0 and wherever a coefficient jumps. Each opens with one
tiny L1 step. Errors made early in an epoch fade as it goes on, and are weighed accordingly. Every
measure is a ratio, so units play no part.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracfem.model.dual import Array
from fracfem.model.forecast import Forecast
from fracfem.model.physics import Physics, Terms
from fracfem.parallel import largest
from fracfem.solve.schedule import Schedule
from fracfem.solve.step import Attempt, Moment, Step

GROWTH = 10.0
FAINT = {"l1": 1e-3, "sdirk4": 1e-9}
"""Once the density is below this share of its highest mean, errors are measured against that."""


@dataclass
class Course:
    """All that the choice of steps remembers."""

    origin: float = 0.0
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


class Adaptive:
    """Proposes steps and judges them. Collective throughout."""

    def __init__(
        self,
        schedule: Schedule,
        physics: Physics,
        stops: Sequence[float],
        start: Terms,
        fastest: float,
    ) -> None:
        self._schedule, self._physics, self._stops = schedule, physics, stops
        self._comm, self._l1 = physics.places.comm, schedule.scheme == "l1"
        self._delicate = physics.driven or physics.amplifying
        self._watch_memory = self._delicate or not set(stops) <= set(schedule.times)
        self._fastest = fastest
        self._forecast = Forecast(physics, start, schedule.end)
        self.course = Course()
        self._jumps = self._rejected = False

    @property
    def judging(self) -> bool:
        """Whether the next step has enough behind it to be judged."""
        return self.course.taken >= (3 if self._l1 else 1)

    def propose(self, t: float) -> Step:
        """The step from t."""
        course, schedule = self.course, self._schedule
        target = self._stops[bisect.bisect_right(self._stops, t)]
        if t < self._forecast.onset:  # nothing is there yet
            target = min(target, self._forecast.onset)
            stop = min(target, t + schedule.max_step)
            self._jumps = True
            return Step(stop, stop, "l1")
        if t >= course.landmark:
            course.landmark = self._reach(t, target)[0]
        if not course.span:
            course.span = min(course.landmark - t, self._fastest)
            course.size = (1e-3 if self._delicate and not t else 0.1) * schedule.rtol * course.span
        size = max(min(course.size, self._longest(t)), self.floor(t))
        size = min(size, schedule.max_step)
        # Two even steps rather than a long one and a sliver.
        stop = target if size >= (target - t) * (1 - 1e-9) else t + min(size, (target - t) / 2)
        stop, self._jumps = self._reach(t, stop)
        label = target if target - stop <= 16 * math.ulp(target) else stop
        return Step(stop, label, schedule.scheme if course.taken else "l1")

    def floor(self, t: float) -> float:
        """The shortest step that the digits of t allow."""
        return max(1e-13 * t, 1e-250)

    def accepts(self, now: Moment, step: Step, attempt: Attempt, mean: float) -> bool:
        """Judge a step, and choose the size of the next one."""
        course, dt = self.course, step.stop - now.t
        if attempt.error is None:
            size = dt * (
                min(1.0, 100 * self._schedule.rtol) if self._l1 and course.taken == 0 else 1.0
            )
        else:
            ratio, contrast = self._ratio(
                attempt, attempt.unknowns - now.unknowns, dt, step.stop - course.origin, mean
            )
            # L1's estimate also reacts to a change of step, so its steps change gently.
            factor = max(ratio, 1e-30) ** (-1 / 4) * (
                1 + dt / (step.stop - course.origin) if self._l1 else 0.9
            )
            fresh = course.origin > 0 and now.t - course.origin < 1e3 * self.floor(now.t)
            if ratio > (2 if self._l1 else 1) and not fresh:
                self.shrink(dt, max(1 / ratio if self._l1 else factor, 0.1))
                return False
            size = dt * min(factor, 1.0 if self._rejected else GROWTH)
            if factor > 1 and dt < course.size:  # it was cut short, which says nothing against more
                size = max(size, min(course.size, dt * factor))
            course.contrast = contrast
        course.size, course.taken, self._rejected = size, course.taken + 1, False
        course.highest_mean = max(course.highest_mean, mean)
        if self._jumps:
            self.course = Course(origin=step.label, highest_mean=course.highest_mean)
        return True

    def shrink(self, dt: float, factor: float) -> None:
        """Retry with a smaller step."""
        self.course.size, self._rejected = dt * factor, True

    def _ratio(
        self, attempt: Attempt, change: Array, dt: float, age: float, mean: float
    ) -> tuple[float, float]:
        """The error as a share of what is allowed, and the density's range."""
        assert attempt.error is not None
        rtol, course = self._schedule.rtol, self.course
        rows = (*attempt.unknowns, *attempt.error, *change)
        found = [(row.max(initial=-np.inf), -row.min(initial=np.inf)) for row in rows]
        values, errors, moves = largest(self._comm, found).reshape(3, -1, 2)
        scales = values.max(axis=1)
        scales[0] = max(scales[0], FAINT[self._schedule.scheme] * max(course.highest_mean, mean))
        error = float(np.max(errors.max(axis=1) / np.maximum(scales, 1e-290)))
        contrast = float(values[0].sum())
        pace = float(np.max(moves.max(axis=1) / np.maximum(scales, 1e-290))) * age / dt
        if self._physics.amplifying and contrast > course.contrast:
            # A pattern that grows carries its relative error along.
            error = max(error, errors[0].sum() / (contrast + 1e-6 * scales[0]))
            pace = max(pace, moves[0].sum() / (contrast + 1e-6 * scales[0]) * age / dt)
        early = (1e3 if self._delicate else 3.0) * age / course.span
        allowed = rtol / min(early, 1.0) ** (0.25 if self._l1 and not self._physics.linear else 0.6)
        if not self._l1:  # the estimate is that of a method of lower order
            return error / (8 * allowed), contrast
        # L1's errors add up over each e-fold of time, or over each period of a forcing.
        if self._physics.amplifying or self._physics.death.constant != 0:
            # Growth and decay forget no error, so the cheap, slow start is held to more.
            allowed *= min(max(pace, 0.5), 2.0) * dt / age
        else:
            distant = not self._delicate and course.landmark - course.origin > 1e3 * age
            allowed *= (12 if distant else min(max(0.3 / (pace + 1e-9), 1.2), 3.0)) * dt / age
        return error / max(allowed, (5 * rtol) ** 2 if self._physics.driven else 0.0), contrast

    def _longest(self, t: float) -> float:
        """The memory can go wrong unseen while the density rests, and tell later."""
        course, rtol = self.course, self._schedule.rtol
        if not (self._watch_memory and course.taken):
            return math.inf
        age = t - course.origin
        allowed = rtol * math.sqrt((course.landmark - course.origin) / age)
        return age * ((5 * allowed) ** (2 / 3) if self._l1 else (200 * allowed) ** (1 / 4))

    def _reach(self, t: float, stop: float) -> tuple[float, bool]:
        reach, jumps = self._forecast.reach(t, stop)
        return (reach, jumps) if jumps else (max(reach, min(stop, t + self.floor(t))), False)

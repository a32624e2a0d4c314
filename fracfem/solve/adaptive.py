"""Adaptive steps. `allowance` says how much error each may make.

A run falls into epochs, which begin at t = 0 and wherever a coefficient jumps. Each opens with one
tiny L1 step. Errors made early in an epoch fade as it goes on, and are weighed accordingly. Every
measure is a ratio, so units play no part.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

from fracfem.model.forecast import Forecast
from fracfem.model.physics import Physics, Terms
from fracfem.solve.allowance import Allowance, Course
from fracfem.solve.schedule import Schedule
from fracfem.solve.step import Attempt, Moment, Step

GROWTH = 10.0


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
        self._schedule, self._stops = schedule, stops
        self._l1 = schedule.scheme == "l1"
        self._allowance = Allowance(schedule, physics, aged=not set(stops) <= set(schedule.times))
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
            course.size = self._allowance.opening(course)
        size = min(course.size, self._allowance.longest(course, t - course.origin))
        size = min(max(size, self.floor(t)), schedule.max_step)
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
        course, dt, age = self.course, step.stop - now.t, step.stop - self.course.origin
        size = dt * min(1.0, 100 * self._schedule.rtol) if self._l1 and not course.taken else dt
        if attempt.error is not None:
            change = attempt.unknowns - now.unknowns
            found = self._allowance.measure(course, attempt.unknowns, attempt.error, change)
            ratio = max(found.error / self._allowance.allowed(course, found.change, dt, age), 1e-30)
            # L1's estimate also reacts to a change of step, so its steps change gently.
            factor = ratio**-0.25 * (1 + dt / age if self._l1 else 0.9)
            # Just after a late jump, t has too few digits for the steps that would be needed.
            cramped = course.origin > 0 and now.t - course.origin < 1e3 * self.floor(now.t)
            if ratio > (2 if self._l1 else 1) and not cramped:
                self.shrink(dt, max(1 / ratio if self._l1 else factor, 0.1))
                return False
            size = dt * min(factor, 1.0 if self._rejected else GROWTH)
            if factor > 1 and dt < course.size:  # it was cut short, which says nothing against more
                size = max(size, min(course.size, dt * factor))
            course.contrast = found.contrast
        course.size, course.taken, self._rejected = size, course.taken + 1, False
        course.highest_mean = max(course.highest_mean, mean)
        if self._jumps:
            self.course = Course(origin=step.label, highest_mean=course.highest_mean)
        return True

    def shrink(self, dt: float, factor: float) -> None:
        """Retry with a smaller step."""
        self.course.size, self._rejected = dt * factor, True

    def _reach(self, t: float, stop: float) -> tuple[float, bool]:
        """It looks a hair beyond `stop`, for a jump right after it."""
        reach, jumps = self._forecast.reach(t, stop + 4 * math.ulp(stop))
        return min(reach if jumps else max(reach, t + self.floor(t)), stop), jumps

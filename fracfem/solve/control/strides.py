"""The pilot's strides: how long, by which scheme, and in which parts the follower takes them.

A run falls into epochs, which begin at t = 0 and wherever a coefficient jumps. Each opens with one
tiny L1 stride. Errors made early in an epoch fade as it goes on, and are weighed accordingly. Every
measure is a ratio, so units play no part.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence

from fracfem.model.forecast import Forecast
from fracfem.solve import l1
from fracfem.solve.control.allowance import Allowance, Measure
from fracfem.solve.control.course import Course
from fracfem.solve.outset import Outset
from fracfem.solve.start import lowest_order
from fracfem.solve.step import Attempt, Moment, Step

PARTS = {"l1": 4, "sdirk4": 2}
"""The follower's steps in a stride. They cut the error at least about fourfold."""
LOOSER = {"l1": 8.0, "sdirk4": 100.0}
"""The pilot's tolerance, in units of `rtol`."""
LOOSEST = {"l1": 0.2, "sdirk4": 0.5}
EXCESS = {"l1": 2.0, "sdirk4": 4.0}
"""A stride is thrown away only if it errs by so many times what is allowed."""
GROWTH = {"l1": 10.0, "sdirk4": 30.0}
COST = {"l1": 1.0, "sdirk4": 1.6}
"""The time that a stride takes, with its parts."""
ROUGH_GROWTH = 0.03
"""The relative error of a stride of l1 in what multiplies, beyond which the gap says nothing."""


class Strides:
    """Proposes strides and judges them. Collective throughout."""

    def __init__(self, outset: Outset, stops: Sequence[float], tightening: float) -> None:
        self._outset, self._schedule, self._stops = outset, outset.schedule, stops
        self._forecast = Forecast(outset.space.physics, outset.terms, outset.schedule.end)
        self._forced = outset.space.physics.driven or not outset.space.physics.linear
        self._order = max(lowest_order(outset.space.physics), 0.1)
        self.course = Course()
        self._jumps = self._rejected = False
        self._opened = math.nan
        self.tighten(tightening)

    def tighten(self, tightening: float) -> None:
        """From now on, allow this share of the usual error."""
        schedule, physics = self._schedule, self._outset.space.physics
        aged = not set(self._stops) <= set(schedule.times)
        self._tolerance = schedule.rtol * tightening
        self._allowances = {
            scheme: Allowance(
                physics,
                scheme,
                min(looser * schedule.rtol, LOOSEST[scheme]) * tightening,
                schedule.scheme == "l1",
                schedule.end,
                aged,
            )
            for scheme, looser in LOOSER.items()
        }

    @property
    def scheme(self) -> str:
        """The scheme of the next stride, once the epoch is open."""
        return self._schedule.scheme or self.course.scheme

    @property
    def judging(self) -> bool:
        """Whether the next stride has enough behind it to be judged."""
        return self.course.taken >= (2 if self._schedule.scheme == "l1" else 1)

    def settled(self, t: float) -> bool:
        """Whether the time is over in which large errors are allowed, since they fade."""
        return self.course.taken > 3 and t - self.course.origin > 1e-2 * self.course.span

    def propose(self, t: float) -> Step:
        """The stride from t."""
        course, allowance = self.course, self._allowances[self.scheme]
        scheme, target = self.scheme if course.taken else "l1", self._next_stop(t)
        if t < self._forecast.onset:  # nothing is there yet
            stop = min(target, self._forecast.onset, t + PARTS["l1"] * self._schedule.max_step)
            self._jumps = True
            return Step(stop, stop, "l1")
        if t >= course.landmark:
            course.landmark = self._reach(t, target)[0]
        if not course.span:
            course.span = min(course.landmark - t, self._outset.fastest)
            self._opened = t
            course.size = allowance.opening(course, self._order)
        size = max(min(course.size, allowance.longest(course, t - course.origin)), shortest(t))
        stop, self._jumps = self._reach(t, self._end_of(t, size, scheme))
        target = self._stops[bisect.bisect_left(self._stops, stop)]
        return Step(stop, target if target - stop <= 16 * math.ulp(target) else stop, scheme)

    def parts(self, t: float, stride: Step) -> list[Step]:
        """The follower's steps. They hit every stop on the way."""
        stops, length, count = self._stops, stride.stop - t, PARTS[stride.scheme]
        passed = stops[bisect.bisect_right(stops, t) : bisect.bisect_left(stops, stride.stop)]
        longest = min(1.2 * length / count, self._schedule.max_step * (1 + 1e-9))
        cuts = []
        for low, high in itertools.pairwise([t, *passed, stride.stop]):
            pieces = math.ceil((high - low) / longest)
            cuts += [low + (high - low) * i / pieces for i in range(1, pieces)]
        alone = not passed and length <= self._schedule.max_step
        if alone and t == self._opened:  # equal moves of the density, not equal times
            cuts = [t + length * (i / count) ** (1 / self._order) for i in range(1, count)]
        elif self.stiff(stride) and not self._is_stop(t):
            cuts.append(stride.stop - (stride.stop - max([t, *cuts])) / 4)
        elif self.stiff(stride) and alone:  # with many outputs, a third part would cost too much
            cuts = [t + 0.72 * length]
        inside = {cut for cut in cuts if t + shortest(t) / 8 < cut < stride.stop}
        return [*(Step(cut, cut, stride.scheme) for cut in sorted({*inside, *passed})), stride]

    def stiff(self, step: Step) -> bool:
        """Whether this step ends at a stop, and may have an error there that the gap misses.

        Where fast modes follow a slow change, sdirk4 errs at first order in its last step alone.
        Halving gains little against that, so such a step is made short, and judged by itself.
        """
        return self._forced and step.scheme == "sdirk4" and self._is_stop(step.label)

    def heed(self, t: float, excess: float) -> None:
        """Take care, if the error of the whole run is `excess` times what it should be."""
        course, physics = self.course, self._outset.space.physics
        age = t - course.origin
        lasts = physics.driven or physics.amplifying or self._next_stop(t) - t < 30 * age
        most = 4.0 if self._schedule.scheme == "l1" else 16.0
        course.care = min(max(excess, 1.0) ** 3, most) if lasts and age > course.span / 3 else 1.0

    def accepts(self, now: Moment, step: Step, attempt: Attempt) -> bool:
        """Judge a stride, and choose the size and the scheme of the next one."""
        course, dt, scheme = self.course, step.stop - now.t, self.scheme
        size = dt
        if attempt.switched:
            course.wary = step.stop + (step.stop - course.origin)
        if attempt.error is not None:
            found = self._allowances[scheme].measure(course, now, dt, attempt, attempt.error)
            ratio, factor = self._rate(scheme, found, dt, step.stop)
            # Just after a late jump, t has too few digits for the steps that would be needed.
            cramped = course.origin > 0 and now.t - course.origin < 1e3 * shortest(now.t)
            if ratio > EXCESS[scheme] and not cramped:
                self.shrink(now.t, dt * max(1 / ratio if scheme == "l1" else factor, 0.1))
                return False
            size = dt * min(factor, 1.0 if self._rejected else GROWTH[scheme])
            if factor > 1 and dt < course.size:  # it was cut short, which says nothing against more
                size = max(size, min(course.size, dt * factor))
            if self._schedule.scheme is None and scheme == "sdirk4":
                course.rival = self._l1_size(now, dt, attempt)
            course.contrast = found.contrast
        elif scheme == "l1" and not course.taken:
            size = dt * min(1.0, 25 * self._allowances["l1"].tolerance)
        elif scheme == "sdirk4":
            size = 5 * dt
        assert attempt.ledger is not None
        course.size, course.taken, self._rejected = size, course.taken + 1, False
        course.highest_mean = max(course.highest_mean, attempt.ledger[0] / self._outset.volume)
        course.stayed += 1
        if self._jumps:
            self.course = Course(origin=step.label, highest_mean=course.highest_mean)
        elif step.label < self._schedule.end:
            self._choose(step.label)
        return True

    def shrink(self, t: float, size: float) -> None:
        """Retry the stride from t, no longer than this."""
        self.course.size, self._rejected = size, True
        if self.scheme == "sdirk4":
            self._choose(t)

    def _rate(self, scheme: str, found: Measure, dt: float, stop: float) -> tuple[float, float]:
        """The error over what is allowed, and by what factor the stride should change."""
        allowance, age = self._allowances[scheme], stop - self.course.origin
        ratio = max(found.error / allowance.allowed(self.course, found.change, dt, age), 1e-30)
        if allowance.frugal:
            ratio = max(ratio, found.growing / ROUGH_GROWTH)
        if stop < self.course.wary and scheme == "sdirk4":
            # No estimate sees the error at a jump, which goes as the square of the change.
            allowed = 3 * self._tolerance * allowance.lenience(self.course, age)
            ratio = max(ratio, (found.change**2 / allowed) ** 2)
        # L1's estimate also reacts to a change of step, so its steps change gently.
        factor = (ratio * self.course.care) ** -0.25 * (1 + dt / age if scheme == "l1" else 0.9)
        return ratio, min(factor, allowance.most_growth(found))

    def _l1_size(self, now: Moment, dt: float, attempt: Attempt) -> float:
        """How long a stride of l1 could be, judged by one of sdirk4."""
        course, allowance, age = (
            self.course,
            self._allowances["l1"],
            now.t + dt - self.course.origin,
        )
        if course.taken < 3:
            return 0.0
        error = l1.error(now, attempt.unknowns - now.unknowns, dt)
        found = allowance.measure(course, now, dt, attempt, error)
        ratio, _ = self._rate("l1", found, dt, now.t + dt)
        factor = min(1 / (ratio * course.care), allowance.most_growth(found), GROWTH["l1"])
        return min(dt * factor, allowance.longest(course, age))

    def _choose(self, t: float) -> None:
        """Take the scheme that gets further for its cost."""
        course = self.course
        if self._schedule.scheme is not None or course.taken < 3:
            return

        def pace(scheme: str, size: float) -> float:
            size = min(size, self._allowances[scheme].longest(course, t - course.origin))
            reach = self._end_of(t, size, scheme) - t
            return math.log1p(reach / (t - course.origin)) / COST[scheme]

        if course.scheme == "sdirk4":
            cheaper = course.rival and pace("l1", course.rival) > 1.2 * pace("sdirk4", course.size)
            course.outdone = course.outdone + 1 if cheaper else 0
            if course.outdone >= 3:  # a single stride of l1 saves little, and errs by a lot
                course.patience = min(2 * course.patience, 64) if course.stayed < 6 else 1
                course.scheme, course.size, course.stayed = "l1", course.rival, 0
                course.outdone = 0
        elif course.stayed >= course.patience:
            # Only a trial tells how far sdirk4 would get.
            trial = 4 * course.size
            if pace("sdirk4", trial) > pace("l1", course.size):
                course.scheme, course.rival, course.size, course.stayed = (
                    "sdirk4",
                    course.size,
                    trial,
                    0,
                )

    def _is_stop(self, t: float) -> bool:
        index = bisect.bisect_left(self._stops, t)
        return index < len(self._stops) and self._stops[index] == t

    def _next_stop(self, t: float) -> float:
        return self._stops[bisect.bisect_right(self._stops, t)]

    def _end_of(self, t: float, size: float, scheme: str) -> float:
        """Where a stride of at most this size ends. From one stop it may pass a few close ones."""
        stops, parts, index = self._stops, PARTS[scheme], bisect.bisect_right(self._stops, t)
        ample = size / 2 if self._forced and scheme == "sdirk4" else size
        size = min(size, parts * self._schedule.max_step) * (1 + 1e-9)
        if size < stops[index] - t:  # two even strides rather than a long one and a sliver
            return t + min(size / (1 + 1e-9), (stops[index] - t) / 2)
        if self._is_stop(t):
            within = bisect.bisect_right(stops, t + min(size, ample, t - self.course.origin)) - 1
            index = max(index, min(within, index + parts - 1))
        return stops[index]

    def _reach(self, t: float, stop: float) -> tuple[float, bool]:
        """It looks a hair beyond `stop`, for a jump right after it."""
        reach, jumps = self._forecast.reach(t, stop + 4 * math.ulp(stop), 10 * self._tolerance)
        return min(reach if jumps else max(reach, t + shortest(t)), stop), jumps


def shortest(t: float) -> float:
    """The shortest stride that the digits of t allow."""
    return max(1e-13 * t, 1e-250)

"""The times that a run must hit, and how strides and their parts fit between them."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence

from fracfem.solve.schemes.step import Step

PARTS = {"l1": 4, "sdirk4": 2}
"""The follower's steps in a stride. They cut the error at least about fourfold."""
LOOSE = 3e-3
"""Above this `rtol`, the last step before an output is seldom too long."""


def shortest(t: float) -> float:
    """The shortest stride that the digits of t allow."""
    return max(1e-13 * t, 1e-250)


class Stops:
    """The follower hits every one, and the pilot at least every few."""

    def __init__(self, times: Sequence[float], max_step: float, forced: bool, rtol: float) -> None:
        self._times, self._max_step, self._loose = times, max_step, rtol > LOOSE
        self._forced = forced
        """Whether fast modes may have to follow a slow change."""

    def __contains__(self, t: float) -> bool:
        index = bisect.bisect_left(self._times, t)
        return index < len(self._times) and self._times[index] == t

    def after(self, t: float) -> float:
        """The next one."""
        return self._times[bisect.bisect_right(self._times, t)]

    def label(self, stop: float) -> float:
        """The time that a stride counts as reaching, if a jump has ended it a hair early."""
        target = self._times[bisect.bisect_left(self._times, stop)]
        return target if target - stop <= 16 * math.ulp(target) else stop

    def end_of(self, t: float, age: float, size: float, scheme: str) -> float:
        """Where a stride of at most this size ends. From one stop it may pass a few close ones."""
        times, parts, index = self._times, PARTS[scheme], bisect.bisect_right(self._times, t)
        ample = size / 2 if self._forced and scheme == "sdirk4" else size
        size = min(size, parts * self._max_step)
        if size * (1 + 1e-9) < times[index] - t:  # two even strides, not a long one and a sliver
            return t + min(size, (times[index] - t) / 2)
        if t in self:
            within = bisect.bisect_right(times, t + min(size, ample, age) * (1 + 1e-9)) - 1
            index = max(index, min(within, index + parts - 1))
        return times[index]

    def stiff(self, step: Step) -> bool:
        """Whether this step ends at a stop, and may have an error there that the gap misses.

        Where fast modes follow a slow change, sdirk4 errs at first order in its last step alone.
        Halving gains little against that, so such a step is made short, and judged by itself.
        """
        return self._forced and step.scheme == "sdirk4" and step.label in self

    def parts(self, t: float, stride: Step, grading: float = 1.0) -> list[Step]:
        """The follower's steps in the stride from t."""
        times, length, count = self._times, stride.stop - t, PARTS[stride.scheme]
        passed = times[bisect.bisect_right(times, t) : bisect.bisect_left(times, stride.stop)]
        longest = min(1.2 * length / count, self._max_step * (1 + 1e-9))
        cuts = []
        for low, high in itertools.pairwise([t, *passed, stride.stop]):
            pieces = math.ceil((high - low) / longest)
            cuts += [low + (high - low) * i / pieces for i in range(1, pieces)]
        alone = not passed and length <= self._max_step
        if alone and grading > 1:
            cuts = [t + length * (i / count) ** grading for i in range(1, count)]
        elif self.stiff(stride) and t not in self and not self._loose:
            cuts.append(stride.stop - (stride.stop - max([t, *cuts])) / 4)
        elif self.stiff(stride) and alone:  # a third part would cost more than it is worth
            cuts = [t + 0.72 * length]
        inside = {cut for cut in cuts if t + shortest(t) / 8 < cut < stride.stop}
        return [*(Step(cut, cut, stride.scheme) for cut in sorted({*inside, *passed})), stride]

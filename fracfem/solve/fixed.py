"""Steps that are laid down beforehand."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

import numpy as np

from fracfem.model.laws.power import Fractional
from fracfem.model.physics import Physics
from fracfem.parallel import smallest
from fracfem.solve.schedule import Schedule
from fracfem.solve.step import Step


class Graded:
    """tₙ = end·(n/steps)^grading, and the `stops` between them."""

    def __init__(self, schedule: Schedule, physics: Physics, stops: Sequence[float]) -> None:
        assert schedule.steps is not None
        self._end, self._steps, self._scheme = schedule.end, schedule.steps, schedule.scheme
        self._grading = schedule.grading or default_grading(physics, schedule.scheme)
        self._stops = stops

    def propose(self, t: float) -> Step:
        """The step from t."""
        ahead = max(t * (1 + 1e-10), 1e-150 * self._end)
        n = bisect.bisect_right(range(self._steps), ahead, key=self._node)
        node, stop = self._node(n), self._stops[bisect.bisect_right(self._stops, t)]
        stop = stop if stop < node * (1 + 1e-10) else node
        if t == 0 and self._scheme != "l1":  # the escape rate is singular at the start
            return Step(1e-7 * stop, 1e-7 * stop, "l1")
        return Step(stop, stop, self._scheme)

    def _node(self, n: int) -> float:
        return self._end * (n / self._steps) ** self._grading


class Replay:
    """The steps of another run."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps = steps

    def propose(self, t: float) -> Step:
        """The step from t."""
        return self._steps[bisect.bisect_right(self._steps, t, key=lambda step: step.label)]


def lowest_order(physics: Physics) -> float:
    """The power of t with which the density starts to move. Collective."""
    if not isinstance(physics.law, Fractional):
        return 1.0
    return float(smallest(physics.places.comm, np.min(physics.law.mu, initial=math.inf)))


def default_grading(physics: Physics, scheme: str) -> float:
    """A grading at which the scheme has its full order. Collective."""
    order = lowest_order(physics)
    if order == 1:
        listed = physics.law._modes()
        return 1.0 if listed is not None and not len(listed[0]) else 2.0
    return min((2 if scheme == "l1" else 4) / order, 12.0)

"""When Newton's method is done, and how well each of its linear systems is worth solving.

It goes by the size of the update, as a share of the largest density: residual norms mean nothing
across the scales of this equation.
"""

import math

import numpy as np

from fracfem.arrays import Array
from fracfem.jit import compiled

BALANCED = 2e-14
"""The share of the mass, and of all that came and went, that a stage may leave unaccounted for."""
NOISE = 1e-14
"""An update that is mere rounding."""
LEAST_BEND, WARY = 0.1, 4.0
"""An update of size δ leaves about bend·δ². One stage measures that bend, and those like it count
on it, with this margin."""
MOST_SERVED = 6


class StoppingRule:
    """The history of one solve, and what it suggests for the next. The same on all ranks."""

    def __init__(self, linear: bool) -> None:
        self._linear, self._first, self._bend, self._served = linear, 1e-2, math.inf, 0

    def expect(self, alike: bool) -> None:
        """Say whether the next stage is like the last, so that it will converge as that did."""
        self._served += 1
        if not alike or self._served > MOST_SERVED:
            self._bend = math.inf

    def begin(self, tolerance: float, cautious: bool) -> None:
        """Start on a new stage."""
        self.tolerance, self._patience = tolerance, 25 if cautious else 8
        self._size = self._defect = self._rate = math.inf
        self._error = self._first
        self._stalls = self._updates = 0
        self.small = False
        """Whether the iterate is within the tolerance."""

    def linear_tolerance(self) -> float:
        """By how much the residual of the next linear system should fall."""
        expected = max(self._error, self.tolerance)
        wanted = 0.02 * self.tolerance / expected
        return min(max(wanted, 1e-11 if self._linear else 0.01 * expected, 1e-11), 1e-2)

    def updated(self, size: float, left: float, trusted: bool) -> None:
        """Note an update whose linear solve `left` this share of its residual."""
        if self._size == math.inf:
            self._first = 2 * size if math.isfinite(size) else 1e-2
            rate = min(WARY * self._bend * size, 0.5) if trusted and size else 0.5
            rate = 0.0 if self._linear and trusted else rate
        else:
            rate = size / self._size if self._size else 0.0
            if self._updates == 1 and self._size:
                self._bend, self._served = max(rate / self._size, LEAST_BEND), 0
        self._updates += 1
        self._rate = rate
        rate = max(rate, min(10 * left, 0.5))
        self._stalls = self._stalls + 1 if rate > 0.9 else 0
        error = size * rate / (1 - rate) if rate < 0.9 else 10 * size
        self.small = error <= self.tolerance or size <= NOISE
        self._size, self._error = size, min(error, max(size * size, size * left))

    def disturbed(self) -> None:
        """Note that the last update has led to other equations, of which it says nothing."""
        self.small, self._stalls, self._size, self._defect = False, 0, math.inf, math.inf

    def balanced(self, defect: float) -> bool:
        """Whether this share of unaccounted mass is as small as it will get.

        Rounding alone may keep it large once nearly all has left. The run's own ledger judges that.
        """
        before, self._defect = self._defect, defect
        settled = self._linear or defect <= 100 * BALANCED or self._size <= NOISE
        return defect <= BALANCED or (settled and before / 4 < defect < math.inf)

    @property
    def barely_moved(self) -> bool:
        """Whether the last update was too short to change the Jacobian much."""
        fast = self._updates == 1 or self._rate < 0.02
        return fast and self._size < 1e-2 and self.tolerance > 1e-10

    @property
    def hopeless(self) -> bool:
        """Whether the updates have long stopped shrinking."""
        return self._stalls > self._patience or math.isnan(self._size)


@compiled
def extremes(now: Array, update: Array, lowest: Array, capacity: Array) -> Array:
    """For each field: the largest update, value, and update that the bounds allow."""
    found = np.zeros((3, len(now)))
    for field in range(len(now)):
        moved = size = free = lost = 0.0
        for i in range(now.shape[1]):
            old, new = now[field, i], now[field, i] + update[field, i]
            moved = max(moved, abs(update[field, i]))
            size = max(size, abs(old), abs(new))
            free = max(free, abs(min(max(new, lowest[field, 0]), capacity[field, i]) - old))
            lost += new - new  # NaN if anything is not finite, which max would hide
        found[0, field], found[1, field], found[2, field] = moved + lost, size, free
    return found

"""Ages along a run. Those of age τ at time t arrived at t − τ, so the run takes a census then."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fracfem.memory import ages
from fracfem.memory.modes import Memory
from fracfem.model.dual import Array


class Census:
    """Keeps, for each output time and age that is due, what has been counted. Not collective."""

    def __init__(self, times: Sequence[float], asked: Sequence[float], size: int) -> None:
        self.asked, self._size = asked, size
        self.pending: dict[tuple[float, float], Array] = {}
        """ξ and the density that is older, as far as tempering and death have spared them."""
        self._due: dict[float, list[tuple[float, float]]] = {}
        for t in times:
            for age in asked:
                when = max(t - age, 0.0)
                near = [
                    stop for stop in self._due.keys() | times if abs(stop - when) <= 1e-10 * when
                ]
                self._due.setdefault(near[0] if near else when, []).append((t, age))
        self.stops = sorted((self._due.keys() | times) - {0.0})
        """The output times, and those at which to count."""

    def count(
        self, t: float, memory: Memory, density: Array, growth: Array | float, old: bool = False
    ) -> None:
        """Count what is due at t. `old` says that the particles were at rest before t = 0."""
        for output, age in self._due.get(t, []):
            if t == 0 and not old:
                counted = np.array([np.zeros(self._size), density * (age == 0)])
            else:
                local = memory.law, density, memory.escape, memory.rate
                counted = ages.structure(*local, age, growth, memory if t else None)
                counted *= np.exp(-memory.rate * max(age - output, 0.0))
            self.pending[output, age] = counted

    def decay(self, exponent: Array | float) -> None:
        """Let a step's tempering and death thin out all that has been counted."""
        if self.pending:
            spared = np.exp(-np.maximum(exponent, 0.0))
            self.pending = {key: counted * spared for key, counted in self.pending.items()}

    def collect(self, t: float) -> dict[float, Array]:
        """Hand over the counts for an output time."""
        return {age: self.pending.pop((t, age)) for age in self.asked if (t, age) in self.pending}

    def missed(self, t: float) -> list[tuple[float, float]]:
        """The output times and ages that should have been counted by t, and were not."""
        passed = [pair for when, pairs in self._due.items() if when <= t for pair in pairs]
        return [pair for pair in passed if pair[0] > t and pair not in self.pending]

"""The coefficients as tables over time, site and density, for compiled code to look up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fracfem.errors import SolverError
from fracfem.model.dual import Array
from fracfem.model.forecast import Forecast
from fracfem.model.physics import Physics
from fracfem.walk.lattice import Bias, Lattice, check_chances

LEVELS = 65
CROOKED = 2e-4
"""By how much of its size a coefficient may differ from a straight line within a slab."""
MOST_SLABS = 10**6


class Slab(NamedTuple):
    """A stretch of time. Tables are indexed [end of the slab, site, level of density].

    An axis of length one stands for no dependence. Values are linear between entries.
    """

    start: float
    stop: float
    tempering: Array
    ceiling: Array
    """The most tempering at each site."""
    filling: Array
    adhesion: Array
    bias: Array
    """With the axis as a first index."""


class Chances:
    """Cuts a run into slabs. `top` is the highest density that the tables cover."""

    def __init__(self, lattice: Lattice, physics: Physics, forecast: Forecast) -> None:
        self._physics, self._forecast, self._size = physics, forecast, lattice.size
        self._bias = Bias(lattice, physics)

    def slabs(self, start: float, stop: float) -> Iterator[tuple[float, float]]:
        """The ends of slabs that cover a stretch of time."""
        length, peaks = stop - start, np.zeros(2)
        for _ in range(MOST_SLABS):
            end = max(
                self._forecast.reach(start, min(stop, start + length))[0], start * (1 + 1e-13)
            )
            end = min(end, stop)
            if self._physics.driven and end - start > 1e-12 * stop:
                found = [self._at(t, np.array([0.0, 1.0])) for t in self._inside(start, end, 5)]
                tables = [np.array([each[i] for each in found]) for i in (0, 3)]
                peaks = np.maximum(peaks, [np.abs(each).max() for each in tables])
                bends = np.array(
                    [np.abs(np.linspace(each[0], each[-1], 5) - each).max() for each in tables]
                )
                if (bends > CROOKED * peaks).any():
                    length = (end - start) / 2
                    continue
            end = stop if stop - end <= 1e-13 * stop else end
            yield start, end
            if end == stop:
                return
            start, length = end, max(2 * (end - start), length)
        raise SolverError(f"the coefficients change too fast for the walk near t = {start:.6g}")

    def tabulate(self, start: float, stop: float, top: float) -> Slab:
        """The tables for one slab."""
        times = self._inside(start, stop, 2) if self._physics.driven else [start]
        found = [self._at(t, np.linspace(0, top, LEVELS)) for t in times]
        tempering, filling, adhesion, bias = (
            np.array([each[i] for each in found]) for i in range(4)
        )
        ceiling = np.broadcast_to(tempering.max(axis=(0, 2)), self._size).copy()
        return Slab(start, stop, tempering, ceiling, filling, adhesion, bias.swapaxes(0, 1).copy())

    def _inside(self, start: float, stop: float, count: int) -> Array:
        """A jump at either end belongs to the neighbour."""
        return start + (stop - start) * np.linspace(1e-7, 1 - 1e-7, count)

    def _at(self, t: float, levels: Array) -> list[Array]:
        """Tempering, filling, adhesion and bias, each as [site, level]."""
        physics, crowding = self._physics, self._physics.crowding

        def table(key: str, evaluate: Callable[..., Any]) -> Array:
            chosen = levels if physics.uses(key, "rho") else levels[:1]
            knowns = [physics.known(t, np.full(self._size, rho), None) for rho in chosen]
            values = np.stack([np.atleast_1d(evaluate(each)) for each in knowns], axis=-1)
            return values.astype(float)

        q, a = (table(each.key, each).clip(0) for each in (crowding.filling, crowding.adhesion))
        check_chances(physics, q, a)
        return [
            table("model.tempering", physics.tempering.checked),
            q,
            a,
            table("model.sensitivity", self._bias),
        ]

"""What the coefficients will do in time, as all ranks see it alike."""

from __future__ import annotations

import numpy as np

from fracfem.model.dual import Array, value_of
from fracfem.model.model import coefficients
from fracfem.model.physics import Physics, Terms
from fracfem.model.pulses import Lookout
from fracfem.parallel import largest, on_root

_STATE = ("rho", "S", "c")


class Forecast:
    """A `Lookout` on rank 0, with a sample of the sites. Collective throughout."""

    def __init__(self, physics: Physics, start: Terms, end: float) -> None:
        self._physics, self._comm, places = physics, physics.places.comm, physics.places
        self.onset = 0.0
        """The time until which an empty domain stays empty."""
        if physics.driven:
            state = [
                np.broadcast_to(value_of(start.known.get(each, 0.0)), len(places))
                for each in _STATE
            ]
            parts = self._comm.gather(np.array([*places.x.T, *state]))
            empty = not largest(self._comm, np.max(state[0], initial=0.0))
            self.onset = on_root(
                self._comm, lambda: self._post(np.concatenate(parts or [], axis=1), empty, end)
            )

    def reach(self, start: float, stop: float, tolerance: float = 1.0) -> tuple[float, bool]:
        """How far towards `stop` all is smooth, and whether something jumps right after that.

        Kinks and small jumps are passed over up to the `tolerance`, a share of the coefficient.
        """
        if not self._physics.driven:
            return stop, False
        return on_root(self._comm, lambda: self._lookout.reach(start, stop, tolerance))

    def _post(self, columns: Array, empty: bool, end: float) -> float:
        physics = self._physics
        sample = dict(zip([*physics.places.coordinates, *_STATE], _sample(columns), strict=True))
        listed = [(key, value) for key, value, _ in coefficients(physics.model)]
        self._lookout = Lookout(listed, sample, end)
        feeds = [each for each in listed if each[0].endswith((".source", ".influx", ".density"))]
        steady = {key for key, _ in feeds if not physics.uses(key, "t")}
        if physics.source.constant == 0:
            steady.remove("model.source")
        return (
            Lookout(feeds, sample, end).onset()
            if empty and not steady and physics.fields == 1
            else 0.0
        )


def _sample(columns: Array) -> Array:
    """Some of the sites, the same on any number of ranks, with some variety in ρ and c."""
    order = np.lexsort(columns[: -len(_STATE)][::-1])
    spread = np.sort(np.r_[0.0, np.arange(1, 63) * 0.6180339887498949 % 1, 1.0])
    sample = columns[:, order[np.rint(spread * (len(order) - 1)).astype(int)]]
    for row in (-3, -1):
        sample[row, ::2] = 0.5 * np.abs(columns[row]).max() or 0.5
    return sample

"""Where a small density multiplies, so that its relative error matters however faint it is."""

from __future__ import annotations

import numpy as np

from fracfem.model.dual import Array, filled, slope_of, value_of
from fracfem.model.physics import Physics, Terms
from fracfem.parallel import largest

FAINT = 1e-4
"""Below this share of the largest density, an iterative solver leaves few digits."""


def growth_rates(physics: Physics, terms: Terms) -> Array:
    """The rate at which births and deaths alone make a small disturbance grow, or zero."""

    def net(field: int) -> Array:
        return slope_of(terms.arrivals, field) - slope_of(terms.deaths, field)

    rate = net(0)
    if physics.fields == 2:  # the larger eigenvalue of the two fields' reactions
        made, own = slope_of(terms.reaction, 0), slope_of(terms.reaction, 1)
        with np.errstate(all="ignore"):
            root = np.sqrt(np.maximum(((rate - own) / 2) ** 2 + net(1) * made, 0.0))
        rate = (rate + own) / 2 + root
    return filled(np.fmax(rate, 0.0), len(physics.places))


def grows_from_faint(physics: Physics, terms: Terms, left: float) -> bool:
    """Whether a faint density could grow a hundredfold in the time that is `left`. Collective."""
    if not physics.amplifying:
        return False
    density = np.abs(value_of(terms.rho))
    growing = density[growth_rates(physics, terms) > np.log(100) / max(left, 1e-300)]
    ends = [density.max(initial=0.0), -growing.min(initial=np.inf)]
    peak, faintest = largest(physics.places.comm, ends) * [1, -1]
    return bool(faintest < FAINT * peak)

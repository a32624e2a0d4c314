"""The unknowns at t = 0, and the time over which they first change."""

from __future__ import annotations

from typing import Any

import numpy as np

from fracfem.fem.probes import Probes, as_points
from fracfem.fem.sites import Sites
from fracfem.model.coefficient import Rule, rules_of
from fracfem.model.dual import Array, slope_of, value_of
from fracfem.model.field import values_at
from fracfem.model.laws.power import Fractional
from fracfem.model.model import PointRelease
from fracfem.model.physics import Physics, Terms
from fracfem.parallel import largest, smallest, together

DENSITY = Rule(at_least=0)


def initial_unknowns(sites: Sites, physics: Physics, initial: Any) -> Array:
    """The density and the chemical at the start. Collective."""
    released = _released(sites, initial) if isinstance(initial, PointRelease) else None
    key = "initial.density" if released is None else "initial.point"
    with together(sites.comm):
        density = values_at(key, initial, DENSITY, sites.places) if released is None else released
        physics.verify_density(key, density)
        return with_chemical(physics, np.minimum(density, physics.crowding.capacity))


def with_chemical(physics: Physics, density: Array) -> Array:
    """The unknowns for this density and the chemical's own start."""
    rows = [density]
    if chemical := physics.model.chemical:
        rule = rules_of(chemical)["initial"]
        rows.append(values_at("chemical.initial", chemical.initial, rule, physics.places))
    return np.array(rows, dtype=float)


def _released(sites: Sites, release: PointRelease) -> Array:
    """The mass, shared among the corners of its cell so that its centre is at the point."""
    point = as_points("initial.point", [release.point], sites.places.x.shape[1])
    probe = Probes(sites, point, "initial.point")
    shares = np.bincount(probe.sites.ravel(), probe.weights.ravel(), sites.size).astype(float)
    return release.mass * sites.summed(shares) / sites.summed(sites.volumes)


def plain_terms(physics: Physics, t: float, unknowns: Array) -> Terms:
    """The terms that need no memory. Collective."""
    with together(physics.places.comm), np.errstate(all="ignore"):
        chemical = unknowns[1] if physics.fields == 2 else None
        return physics.terms(t, unknowns[0], chemical, lambda rate: (0.0, 1.0))


def lowest_order(physics: Physics) -> float:
    """The power of t with which the density starts to move. Collective."""
    if not isinstance(physics.law, Fractional):
        return 1.0
    return float(smallest(physics.places.comm, np.min(physics.law.mu, initial=np.inf)))


def extent(physics: Physics) -> float:
    """The longest side of the bounding box. Collective."""
    x = physics.places.x
    ends = largest(physics.places.comm, [np.max(e, axis=0, initial=-np.inf) for e in (x, -x)])
    return float(ends.sum(axis=0).max())


def reaction_time(physics: Physics, terms: Terms) -> float:
    """The shortest time in which births, deaths or the chemical's decay tell. Collective."""
    slopes = slope_of(terms.deaths), slope_of(terms.arrivals), slope_of(terms.reaction, 1)
    rate = largest(physics.places.comm, max(np.max(np.abs(each), initial=0.0) for each in slopes))
    return 1 / float(rate) if rate else np.inf


def fastest_time(physics: Physics, terms: Terms, limit: float) -> float:
    """About when particles first cross the domain or react, up to `limit`. Collective."""
    comm, law, length = physics.places.comm, physics.law, extent(physics)
    limit, rate = min(limit, reaction_time(physics, terms)), value_of(terms.rate)

    def crossed(t: float) -> bool:
        with np.errstate(all="ignore"):
            escapes = 1 / law.kernel(1 / t + rate) + (rate if law._finite_jump else 0.0)
        return bool(largest(comm, np.max(law._spread * escapes, initial=0.0)) * t * 10 > length**2)

    if not crossed(limit):
        return limit
    low, high = np.log(limit) - 230, np.log(limit)
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (low, middle) if crossed(np.exp(middle)) else (middle, high)
    return float(np.exp(low))

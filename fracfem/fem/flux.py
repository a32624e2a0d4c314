"""The flux along the edges, and its derivatives.

With w = u a³ exp(−ψ)/q, where ∇ψ is the drift χ∇S + F, the flux is −(q² exp(ψ)/a²) ∇w. That
mobility is averaged along each edge, as by Xu and Zikatanov. From site i to site j then flows

    G [ B(−P) push[i] room[j] − B(P) push[j] room[i] ],      B(P) = P / (exp(P) − 1),

with the edge's conductance G and the drift P = ∫ (χ∇S + F)·dx along it. Nothing is divided by q or
overflows. It is zero exactly where w is constant; nothing leaves an empty site and nothing enters a
full one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracfem.arrays import Array, Values
from fracfem.jit import compiled
from fracfem.mesh.sites import Sites
from fracfem.model.coefficients.field import Known, values_at
from fracfem.model.formulas.dual import Dual, Quantity, filled, part, slope_of, value_of
from fracfem.model.local.terms import SiteSpecies


@dataclass(slots=True)
class Conductances:
    """G·B(−P) and G·B(P) for each edge."""

    forward: Array
    backward: Array
    drift: Values = 0.0


class Edges:
    """How one species passes the edges, under its signal and its force. Nothing is collective."""

    def __init__(self, sites: Sites, species: SiteSpecies, bare: Array) -> None:
        self._sites, self._species = sites, species
        self.bare = bare
        """The conductances without any drift."""
        if spreading := species.species.spreading:
            d = values_at(*spreading, sites.places)
            self.bare = self.bare * (d[sites.tails] + d[sites.heads]) / 2
        self._last: tuple[Quantity, Conductances] | None = None

    def conductances(self, known: Known) -> Conductances:
        """The edges' conductances, computed anew only if they may have changed."""
        t = known["t"] if self._species.drift_moves else 0.0
        if not self._species.drift:
            return Conductances(self.bare, self.bare)
        if self._last is None or self._last[0] != t or self._species.follows:
            drift = drift_along_edges(self._sites, self._species, known)
            forward, backward = bernoulli(drift)
            self._last = t, Conductances(self.bare * forward, self.bare * backward, drift)
        return self._last[1]

    def sums(self) -> Array:
        """The conductance of all edges at each site, on this rank."""
        sites, weights = self._sites, np.abs(self.bare)
        return np.bincount(sites.tails, weights, sites.size) + np.bincount(
            sites.heads, weights, sites.size
        )

    def slopes(self, known: Known, edges: Conductances, push: Array, room: Array) -> list[Array]:
        """The derivatives of the flux through the drift, by the unknowns at tails and at heads."""
        species, i, j, drift = self._species, self._sites.tails, self._sites.heads, edges.drift
        size = np.maximum(np.abs(drift), 1e-4)
        # B'(P) = −1/2 + odd(P), and B(−P) = B(P) + P.
        odd = 0.5 / np.tanh(size / 2) - size * np.exp(-size) / np.expm1(-size) ** 2
        odd = np.where(size > 1e-4, np.sign(drift) * odd, drift / 6)
        by_drift = self.bare * ((0.5 + odd) * push[i] * room[j] + (0.5 - odd) * push[j] * room[i])
        pulls = _pulls(self._sites, species, known)
        return [
            by_drift
            * sum(
                _slope_at(pull, end) * _rise(i, j, height) / 2
                + sign * _mean(i, j, pull) * _slope_at(height, end)
                for pull, height in pulls
            )
            for end, sign in ((i, -1), (j, 1))
        ]


def bernoulli(drift: Array) -> tuple[Array, Array]:
    """B(−P) and B(P)."""
    size = np.maximum(np.abs(drift), 1e-300)
    along = size / -np.expm1(-size)
    against, ahead = along * np.exp(-size), drift > 0
    return np.where(ahead, along, against), np.where(ahead, against, along)


def drift_along_edges(sites: Sites, species: SiteSpecies, known: Known) -> Array:
    """P for each edge."""
    return drift_between(sites, species, known, sites.tails, sites.heads)


def drift_between(
    sites: Sites, species: SiteSpecies, known: Known, tails: Array, heads: Array
) -> Array:
    """P for any pairs of neighbours."""
    drift = np.zeros(tails.shape)
    for pull, height in _pulls(sites, species, known):
        drift += _mean(tails, heads, pull) * _rise(tails, heads, height)
    return drift


def _pulls(sites: Sites, species: SiteSpecies, known: Known) -> list[tuple[Quantity, Quantity]]:
    """The drift is the sum of each first times the gradient of each second."""
    climbing = [(species.sensitivity(known), known["S"])] if species.climbs else []
    return [*climbing, *zip(species.forces(known), sites.places.x.T, strict=False)]


def _mean(tails: Array, heads: Array, quantity: Quantity) -> Values:
    values = value_of(quantity)
    return (part(values, tails) + part(values, heads)) / 2


def _rise(tails: Array, heads: Array, quantity: Quantity) -> Values:
    values = value_of(quantity)
    return part(values, heads) - part(values, tails)


def _slope_at(quantity: Quantity, sites: Array) -> Values:
    return quantity[sites].slope if isinstance(quantity, Dual) else np.zeros((1, 1))


def outflow(sites: Sites, edges: Conductances, push: Quantity, room: Quantity) -> Array:
    """The net flux out of each site."""
    out = np.zeros(sites.size)
    push, room = (filled(value_of(each), sites.size) for each in (push, room))
    _outflow(sites.tails, sites.heads, edges.forward, edges.backward, push, room, out)
    return out


def derivatives(
    sites: Sites, edges: Conductances, push: Quantity, room: Quantity, field: int, out: Array
) -> None:
    """Each edge's flux, differentiated by one unknown at its tail (`out[0]`) and at its head."""
    arrays = [value_of(push), value_of(room), slope_of(push, field), slope_of(room, field)]
    p, r, dp, dr = (filled(each, sites.size) for each in arrays)
    _derivatives(sites.tails, sites.heads, edges.forward, edges.backward, p, r, dp, dr, *out)


@compiled
def _outflow(
    tails: Array,
    heads: Array,
    forward: Array,
    backward: Array,
    push: Array,
    room: Array,
    out: Array,
) -> None:
    for edge in range(len(tails)):
        i, j = tails[edge], heads[edge]
        flux = forward[edge] * push[i] * room[j] - backward[edge] * push[j] * room[i]
        out[i] += flux
        out[j] -= flux


@compiled
def _derivatives(
    tails: Array,
    heads: Array,
    forward: Array,
    backward: Array,
    push: Array,
    room: Array,
    dpush: Array,
    droom: Array,
    by_tail: Array,
    by_head: Array,
) -> None:
    for edge in range(len(tails)):
        i, j = tails[edge], heads[edge]
        by_tail[edge] = forward[edge] * dpush[i] * room[j] - backward[edge] * push[j] * droom[i]
        by_head[edge] = forward[edge] * push[i] * droom[j] - backward[edge] * dpush[j] * room[i]


@compiled
def into_entries(
    tails: Array, heads: Array, columns: Array, tau: float, pairs: Array, diagonal: Array
) -> None:
    """Turn `derivatives` into the matrix entries (head, tail) and (tail, head), in place.

    Each is scaled by its column, and its opposite is added to the diagonal above or below it.
    """
    for edge in range(len(tails)):
        i, j = tails[edge], heads[edge]
        by_tail, by_head = tau * columns[i] * pairs[0, edge], tau * columns[j] * pairs[1, edge]
        diagonal[i] += by_tail
        diagonal[j] -= by_head
        pairs[0, edge], pairs[1, edge] = -by_tail, by_head

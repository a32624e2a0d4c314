"""The flux along the edges, and its derivatives.

From site i to site j it is

    G [ B(−P) push[i] room[j] − B(P) push[j] room[i] ],      B(P) = P / (exp(P) − 1),

with the edge's conductance G and the drift P = ∫ (χ∇S + F)·dx along it. This is the mobility times
the difference of w (see `forms`), multiplied out so that nothing is divided by q or overflows. It
is zero exactly where w is constant; nothing leaves an empty site and nothing enters a full one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracfem.errors import InputError
from fracfem.fem.sites import Sites
from fracfem.jit import compiled
from fracfem.model.coefficient import entries, rules_of
from fracfem.model.dual import Array, Dual, Quantity, filled, part, slope_of, value_of
from fracfem.model.field import Field, Known
from fracfem.model.physics import Physics


@dataclass(slots=True)
class Conductances:
    """G·B(−P) and G·B(P) for each edge."""

    forward: Array
    backward: Array
    drift: Quantity = 0.0


class Drift:
    """The pull of the signal and the force. Nothing here is collective."""

    def __init__(self, sites: Sites, physics: Physics) -> None:
        self._sites, self._physics = sites, physics
        force, dimension = physics.model.force, sites.places.x.shape[1]
        if force is not None and len(entries(force)) != dimension:
            raise InputError(f"model.force needs {dimension} component(s), one for each axis")
        rule = rules_of(physics.model)["force"]
        self._force = [
            Field("model.force", each, rule, sites.places)
            for each in ([] if force is None else entries(force))
        ]
        self._climbs = not (physics.signal.uniform and "c" not in physics.signal.variables)
        keys = ["model.force"] + (["model.signal", "model.sensitivity"] if self._climbs else [])
        self.follows_state = any(physics.uses(key, "rho", "c") for key in keys)
        self.moves = any(physics.uses(key, "t") for key in keys)
        self.none = not self._climbs and not self._force
        self.is_gradient = not self._force and (
            not self._climbs or physics.sensitivity.constant is not None
        )
        self._last: tuple[float, Conductances] | None = None

    def conductances(self, known: Known) -> Conductances:
        """The edges' conductances, computed anew only if they may have changed."""
        sites, t = self._sites, known["t"] if self.moves else 0.0
        if self.none:
            return Conductances(sites.conductances, sites.conductances)
        if self._last is None or self._last[0] != t or self.follows_state:
            drift = self._along_edges(known)
            size = np.maximum(np.abs(drift), 1e-300)
            along = sites.conductances * (size / -np.expm1(-size))
            against, ahead = along * np.exp(-size), drift > 0
            forward, backward = np.where(ahead, along, against), np.where(ahead, against, along)
            self._last = t, Conductances(forward, backward, drift)
        return self._last[1]

    def _along_edges(self, known: Known) -> Array:
        i, j, x = self._sites.tails, self._sites.heads, self._sites.places.x
        drift = np.zeros(len(i))
        if self._climbs:
            signal, chi = value_of(known["S"]), value_of(self._physics.sensitivity(known))
            drift += (part(chi, i) + part(chi, j)) / 2 * (signal[j] - signal[i])
        for axis, component in enumerate(self._force):
            force = component.checked(known)
            drift += (part(force, i) + part(force, j)) / 2 * (x[j, axis] - x[i, axis])
        return drift

    def slopes(
        self, known: Known, edges: Conductances, push: Array, room: Array
    ) -> tuple[Array, Array]:
        """The derivatives of the flux through the drift, by the unknowns at tails and at heads."""
        i, j = self._sites.tails, self._sites.heads
        signal, chi = known["S"], self._physics.sensitivity(known)
        drift = edges.drift
        size = np.maximum(np.abs(drift), 1e-4)
        # B'(P) = −1/2 + odd(P), and B(−P) = B(P) + P.
        odd = 0.5 / np.tanh(size / 2) - size * np.exp(-size) / np.expm1(-size) ** 2
        odd = np.where(size > 1e-4, np.sign(drift) * odd, drift / 6)
        by_drift = self._sites.conductances * (
            (0.5 + odd) * push[i] * room[j] + (0.5 - odd) * push[j] * room[i]
        )
        rise = value_of(signal)[j] - value_of(signal)[i]
        mean = (part(value_of(chi), i) + part(value_of(chi), j)) / 2
        return tuple(
            by_drift * (_slope_at(chi, end) * rise / 2 + sign * mean * _slope_at(signal, end))
            for end, sign in ((i, -1), (j, 1))
        )


def _slope_at(quantity: Quantity, sites: Array) -> Quantity:
    return quantity[sites].slope if isinstance(quantity, Dual) else 0.0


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

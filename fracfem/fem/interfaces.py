"""Nodes between media, where w is continuous and the density is not."""

from collections.abc import Callable

import numpy as np

from fracfem.fem.sites import Sites
from fracfem.model import dual
from fracfem.model.dual import Array, Quantity, filled, part, slope_of, value_of
from fracfem.model.physics import Physics, Terms


class Interfaces:
    """Each node has one unknown, the density at its leading site. Its other sites follow."""

    def __init__(self, sites: Sites, physics: Physics, held_sites: Array) -> None:
        self._sites, self._physics, self._held = sites, physics, held_sites
        self._assign(np.arange(sites.nodes.size))

    def _assign(self, leaders: Array) -> None:
        node = self._sites.node
        leaders[node[self._held]] = self._held
        self.leaders = leaders
        self._followers = np.flatnonzero(leaders[node] != np.arange(len(node)))
        self._their_leaders = leaders[node[self._followers]]

    def elect(self, terms: Terms) -> None:
        """Let the site lead whose density says most about w: never a full one. Collective."""
        sites = self._sites
        push, room = value_of(terms.push), value_of(terms.room)
        stiffness = np.abs(slope_of(terms.push) * room) + np.abs(push * slope_of(terms.room))
        telling = np.abs(push * room) / np.maximum(stiffness, 1e-300)
        order = np.lexsort((-telling, sites.node))
        best = order[np.searchsorted(sites.node[order], np.arange(sites.nodes.size))]
        medium = sites.nodes.spread(sites.medium[best].astype(float))  # the owner decides
        chosen = np.flatnonzero(sites.medium == medium[sites.node])
        best[sites.node[chosen]] = chosen
        self._assign(best)

    def follow(self, density: Array, evaluate: Callable[[Array], Terms]) -> tuple[Terms, Array]:
        """Set the followers in `density`, by Newton's method at each. Not collective.

        Returns the terms there, and each site's density differentiated by its node's unknowns.
        """
        physics, followers = self._physics, self._followers
        chain = np.zeros((physics.fields, len(density)))
        chain[0] = 1.0
        capacity = part(filled(physics.crowding.capacity, len(density)), followers)
        for _ in range(60):
            terms = evaluate(density)
            if not followers.size:
                break
            (push, room), (lead_push, lead_room) = (
                self._sides(terms, each, other)
                for each, other in (
                    (followers, self._their_leaders),
                    (self._their_leaders, followers),
                )
            )
            own = push * value_of(lead_room) - room * value_of(lead_push)
            lead = lead_room * value_of(push) - lead_push * value_of(room)
            stiffness, old = slope_of(own), density[followers]
            chain[0, followers] = -slope_of(lead) / stiffness
            if physics.fields == 2:
                chain[1, followers] = -(slope_of(own, 1) + slope_of(lead, 1)) / stiffness
            new = old - value_of(own) / stiffness
            noise = np.abs(old) + np.abs(chain[0, followers] * density[self._their_leaders])
            if (np.abs(new - old) <= 4e-15 * noise).all():
                break
            overshoots = (new > capacity) & (old < capacity * (1 - 1e-9))
            density[followers] = np.where(overshoots, old + 0.9 * (capacity - old), new)
        return terms, chain

    def _sides(self, terms: Terms, sites: Array, others: Array) -> tuple[Quantity, Quantity]:
        """Push and room, such that w = push/room up to a factor that both sides share."""
        signal, chi = terms.known["S"], value_of(self._physics.sensitivity(terms.known))
        mean = (part(chi, sites) + part(chi, others)) / 2
        middle = (part(value_of(signal), sites) + part(value_of(signal), others)) / 2
        push = terms.push[sites] * dual.exp((middle - part(signal, sites)) * mean)
        return push, part(terms.room, sites)

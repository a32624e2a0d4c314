"""Keeps Newton's method from leaping to and fro across a jump in a coefficient."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from fracfem.fem.system import System
from fracfem.model.dual import Array
from fracfem.parallel import anywhere


class Sliding:
    """Ends an update on the ramp that it would cross. See `model.switches`."""

    def __init__(self, system: System) -> None:
        self._system, self._ramps = system, system.balance.physics.ramps
        self.begin()

    def begin(self) -> None:
        """Start on a new stage."""
        self._last: Array | float = 0.0
        self.shifted = False
        """Whether the last update took an unknown onto a ramp or off it, on any rank."""

    def amend(self, update: Array) -> Array:
        """Shorten the update of each node, in place. Collective.

        Returns the value on which each of their unknowns is to land, or NaN.
        """
        system, ramps, sites = self._system, self._ramps, self._system.balance.sites
        old, moves = system.unknowns, update[:, sites.node]
        if system.at.chain is not None:
            moves[0] = (system.at.chain * moves).sum(axis=0)
        turned = (moves * self._last < -0.3 * self._last**2) & ~ramps.holds(old)
        if turned.any():
            with suppress(Exception):  # the residual meets it too, and tells all ranks
                ramps.locate(system.balance.probes(system.stage.t), old, old + moves, turned)
        landing = ramps.crossed(old, old + moves)
        lands = ~np.isnan(landing)
        shares = np.ones_like(update)
        fields, places = np.nonzero(lands)
        np.minimum.at(shares, (fields, sites.node[places]), (landing - old)[lands] / moves[lands])
        update *= shares
        self._last = moves * shares[:, sites.node]
        changed = lands | (ramps.holds(old) != ramps.holds(old + moves))
        self.shifted = anywhere(sites.comm, changed)
        return system.at_nodes(landing)

"""The balance of mass in each separate piece of the mesh, which no linear solver keeps by itself.

In a long step the storage drowns in the rounding of the transport, and the Jacobian J is singular
to working precision. Then one node a piece is pinned: (J + d eeᵀ) δ = −F + λe is solved for both
right-hand sides, and λ follows from the sum of all equations, which holds no flux.
"""

import numpy as np

from fracfem.fem.sites import Sites
from fracfem.jit import compiled
from fracfem.model.dual import Array
from fracfem.parallel import largest, total


class Pieces:
    """Sums over pieces, and the corrections that they call for. Collective but for `sums`."""

    def __init__(self, sites: Sites, held_nodes: Array) -> None:
        self._sites, self._comm, self._owned = sites, sites.comm, sites.nodes.owned
        self.of_node = sites.pieces
        self.count = int(largest(self._comm, self.of_node.max(initial=0))) + 1
        self.of_site = self.of_node[sites.node]
        self._free = np.ones(sites.nodes.size, dtype=bool)
        self._free[held_nodes] = False
        self.closed = total(self._comm, self.sums(1.0 - self._free)) == 0
        """Which pieces have no wall at which the density is held."""

    def sums(self, values: Array) -> Array:
        """This rank's sums over each piece, of values at the nodes or sites on the last axis."""
        if self.count == 1:
            return values.sum(axis=-1, keepdims=True)
        rows = values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1])
        sums = [np.bincount(self.of_site[: len(row)], row, self.count) for row in rows]
        return np.reshape(sums, (*values.shape[:-1], self.count))

    def at_nodes(self, values: Array) -> Array:
        """One value a piece, ready to multiply an array over nodes."""
        return values if self.count == 1 else values[self.of_node]

    def busiest(self, traffic: Array) -> Array:
        """Those nodes of this rank that have the most traffic in their piece."""
        traffic, piece = np.nan_to_num(traffic[: self._owned]), self.of_node[: self._owned]
        best, score = np.zeros(self.count, dtype=int), np.full(self.count, -np.inf)
        for each in np.unique(piece) if self.count > 1 else range(min(self._owned, 1)):
            best[each] = np.argmax(np.where(piece == each, traffic, -np.inf))
            score[each] = traffic[best[each]]
        if self._comm.size == 1:
            return best
        return best[np.argmax(self._comm.allgather(score), axis=0) == self._comm.rank]

    def bordered(self, update: Array, directions: list[Array], local: Array, slope: Array) -> Array:
        """The update, plus the multiples of each field's direction that balance every piece."""
        changes = [np.einsum("fgn,gn->fn", slope, each) for each in (*directions, update)]
        sums = np.array([self.sums(each) for each in changes])
        sums[-1] += self.sums(local)
        sums = total(self._comm, sums).T  # piece, equation, direction
        sums[~self.closed, 0] = np.eye(1, len(changes))
        with np.errstate(all="ignore"):
            try:
                shares = np.linalg.solve(sums[..., :-1], -sums[..., -1:])[..., 0].T
            except np.linalg.LinAlgError:
                return update * np.nan
        return update + sum(self.at_nodes(s) * d for s, d in zip(shares, directions, strict=True))

    def balance(self, update: Array, local: Array, slope: Array) -> float:
        """Share out what an inexact solve leaves unbalanced, in proportion to the update.

        Returns the share by which that changes the update.
        """
        sums = np.zeros((2, self.count))
        _unbalanced(self.of_site, update, local[0], slope[0], sums)
        return _share_out(self.of_site, self.closed, total(self._comm, sums), update[0])

    def confined(self, density: Array, capacity: Array) -> Array:
        """The density within its bounds. What that adds is taken from where there is most play."""
        inside, volumes = density.clip(0, capacity), self._sites.volumes
        play = inside * (1 - inside / capacity) * self._free[self._sites.node]
        added, room = total(self._comm, self.sums(np.array([inside - density, play]) * volumes))
        share = np.divide(added, room, out=0 * room, where=np.abs(added) < room)
        return (inside - share[self.of_site] * play).clip(0, capacity)


@compiled
def _unbalanced(piece: Array, update: Array, local: Array, slope: Array, sums: Array) -> None:
    """Add each piece's missing mass, and how much more of it a larger update would bring."""
    current, missing, room = 0, 0.0, 0.0
    for i in range(len(local)):
        if piece[i] != current:
            sums[0, current], sums[1, current] = missing, room
            current, missing, room = piece[i], sums[0, piece[i]], sums[1, piece[i]]
        missing += local[i]
        if i < update.shape[1]:
            room += slope[0, i] * abs(update[0, i])
            for field in range(len(update)):
                missing += slope[field, i] * update[field, i]
    sums[0, current], sums[1, current] = missing, room


@compiled
def _share_out(piece: Array, closed: Array, sums: Array, update: Array) -> float:
    shares, most = np.zeros(len(closed)), 0.0
    for each in range(len(closed)):
        # More than a little means that the update is mere rounding, or that growth cancels storage.
        if closed[each] and abs(sums[0, each]) < abs(sums[1, each]):
            shares[each] = sums[0, each] / sums[1, each]
            most = max(most, abs(shares[each]))
    for i in range(len(update)):
        update[i] -= shares[piece[i]] * abs(update[i])
    return most

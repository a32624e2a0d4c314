"""The balance of mass, and of the chemical, at every node: residual and exact Jacobian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracfem.fem import flux
from fracfem.fem.flux import Conductances, Drift
from fracfem.fem.interfaces import Interfaces
from fracfem.fem.sites import Sites
from fracfem.fem.walls import Walls
from fracfem.model.coefficient import rules_of
from fracfem.model.dual import Array, Dual, Quantity, filled, part, value_of
from fracfem.model.field import values_at
from fracfem.model.physics import Physics, Terms
from fracfem.model.stage import Stage
from fracfem.model.switches import Probe
from fracfem.parallel import together


@dataclass(slots=True)
class Evaluation:
    """The balance at one iterate. Arrays hold this rank's part, with a row a field."""

    terms: Terms
    edges: Conductances
    chain: Array | None
    """With several media, each site's density differentiated by its node's unknowns."""
    local: Array
    """At each site, all but the flux along edges. Its sum is the mass that is unaccounted for."""
    local_slope: Array
    """`local[f]` differentiated by the unknown g at the site, as [f, g, site]."""
    residual: Array
    """At each node."""
    exchange: Array
    """The mass gained, and all that came and went."""


class Balance:
    """The discrete equations. Only construction is collective."""

    def __init__(self, sites: Sites, physics: Physics) -> None:
        self.sites, self.physics, self.fields = sites, physics, physics.fields
        self.walls = Walls(sites, physics)
        self.interfaces = (
            Interfaces(sites, physics, self.walls.held_sites) if sites.media > 1 else None
        )
        with together(sites.comm):
            self.drift = Drift(sites, physics)
            if chemical := physics.model.chemical:
                rule = rules_of(chemical)["diffusivity"]
                d = values_at("chemical.diffusivity", chemical.diffusivity, rule, sites.places)
                spreading = sites.conductances * (d[sites.tails] + d[sites.heads]) / 2
                self._spreading = Conductances(spreading, spreading)
        self.reacts = physics.death.constant != 0 or physics.source.constant != 0
        self.open = self.reacts or bool(physics.model.boundary)
        self._held_conductances = self.edge_sums(0)[self.walls.held_sites]
        self._tails, self._heads = sites.tails, sites.heads
        if self.interfaces:
            self._tails, self._heads = sites.node[sites.tails], sites.node[sites.heads]

    def terms(self, stage: Stage, unknowns: Array) -> tuple[Terms, Array | None]:
        """The local terms. Between media, this sets the following sites in `unknowns`."""
        chemical = unknowns[1] if self.fields == 2 else None

        def evaluate(density: Array) -> Terms:
            return self.physics.terms(stage.t, density, chemical, stage.respond, stage.crossings)

        if self.interfaces:
            return self.interfaces.follow(unknowns[0], evaluate)
        return evaluate(unknowns[0]), None

    def evaluate(
        self, stage: Stage, unknowns: Array, terms: Terms, chain: Array | None
    ) -> Evaluation:
        """The balance, given the `terms` at these unknowns."""
        sites, tau = self.sites, stage.tau
        local = (unknowns - stage.base) * sites.volumes
        slope = np.zeros((self.fields, self.fields, sites.size))
        for field in range(self.fields):
            slope[field, field] = sites.volumes
        exchange = np.zeros(2)

        def lose(field: int, where: slice | Array, loss: Quantity) -> None:
            amount = tau * value_of(loss)
            local[field, where] += amount
            if isinstance(loss, Dual):
                slope[field][:, where] += tau * loss.slope
            if field == 0:
                exchange[:] += -amount.sum(), np.abs(amount).sum()

        if self.reacts:
            lose(0, slice(None), terms.deaths * sites.volumes)
            lose(0, slice(None), terms.arrivals * -sites.volumes)
        for where, loss in self.walls.losses(terms):
            lose(0, where, loss)
        edges = self.drift.conductances(terms.known)
        flows = [flux.outflow(sites, edges, terms.push, terms.room)]
        if self.fields == 2:
            lose(1, slice(None), terms.reaction * -sites.volumes)
            flows.append(flux.outflow(sites, self._spreading, unknowns[1], 1.0))
        residual = np.array([sites.at_nodes(local[f] + tau * flow) for f, flow in enumerate(flows)])
        if self.walls.holding:
            # A held wall lets in whatever its nodes lack. That is the difference of two flows,
            # which may be huge; a share of them stands for its rounding.
            held, nodes = self.walls.held_sites, self.walls.held_nodes
            one_way = np.abs(part(value_of(terms.push), held) * part(value_of(terms.room), held))
            entered, residual[0, nodes] = residual[0, nodes], 0.0
            rounding = 1e-3 * tau * one_way @ self._held_conductances
            exchange += entered.sum(), np.abs(entered).sum() + rounding
        return Evaluation(terms, edges, chain, local, slope, residual, exchange)

    def probes(self, t: float) -> list[Probe]:
        """The coefficients that might jump with the unknowns."""
        physics, walls = self.physics, [wall for wall in self.walls.passing if wall.value.may_jump]
        inside = [physics.probe(field, t) for field in physics.jumping]
        return inside + [physics.probe(wall.value, t, wall.sites) for wall in walls]

    def by_node_unknowns(self, at: Evaluation) -> Array:
        """`local` summed at each node and differentiated by its unknowns, as [f, g, node]."""
        if at.chain is None:
            return at.local_slope
        return np.array(
            [
                [self.sites.at_nodes(each) for each in _chained(row, at.chain)]
                for row in at.local_slope
            ]
        )

    def pattern(self) -> tuple[Array, Array]:
        """The row and column of each value of `jacobian`, as node · fields + field."""
        nodes = np.arange(self.sites.nodes.size, dtype=np.int32)
        rows, columns = [], []
        for f, g, coupled in self._blocks():
            pairs = [(nodes, nodes), (self._heads, self._tails), (self._tails, self._heads)]
            for row, column in pairs if coupled else pairs[:1]:
                rows.append(row * self.fields + f)
                columns.append(column * self.fields + g)
        return np.concatenate(rows), np.concatenate(columns)

    def _blocks(self) -> list[tuple[int, int, bool]]:
        """Equation, unknown, and whether neighbours are coupled."""
        return [(0, 0, True), (0, 1, True), (1, 0, False), (1, 1, True)][: self.fields**2]

    def jacobian(
        self, at: Evaluation, tau: float, columns: Array, rows: Array, out: Array
    ) -> list[Array]:
        """Fill `out` with the scaled Jacobian, and return views of the diagonal for each field."""
        sites, count, edges = self.sites, self.sites.nodes.size, len(self._tails)
        local, known = self.by_node_unknowns(at), at.terms.known
        push, room = at.terms.push, at.terms.room
        through_drift = None
        if self.drift.follows_state:
            values = (filled(value_of(each), sites.size) for each in (push, room))
            through_drift = self.drift.slopes(known, at.edges, *values)
        if at.chain is not None:
            push, room = (
                Dual(each.value, _chained(each.slope, at.chain)) if isinstance(each, Dual) else each
                for each in (push, room)
            )
            if through_drift is not None:
                through_drift = (
                    _chained(through_drift[0], at.chain[:, sites.tails]),
                    _chained(through_drift[1], at.chain[:, sites.heads]),
                )
        diagonals, start = [], 0
        for f, g, coupled in self._blocks():
            diagonal, start = out[start : start + count], start + count
            np.multiply(local[f, g], rows[f] * columns[g], out=diagonal)
            if f == g:
                diagonals.append(diagonal)
            if not coupled:
                continue
            pairs, start = out[start : start + 2 * edges].reshape(2, edges), start + 2 * edges
            if f == 0:
                flux.derivatives(sites, at.edges, push, room, g, pairs)
                for pair, extra in zip(pairs, through_drift or (), strict=False):
                    pair += extra[g]
            else:
                pairs[0], pairs[1] = self._spreading.forward, -self._spreading.forward
            flux.into_entries(self._tails, self._heads, columns[g], tau * rows[f], pairs, diagonal)
        return diagonals

    def edge_sums(self, field: int) -> Array:
        """The conductance of all edges at each site, on this rank."""
        sites = self.sites
        weights = np.abs(self._spreading.forward if field else sites.conductances)
        return np.add(
            *(np.bincount(end, weights, sites.size) for end in (sites.tails, sites.heads))
        )

    def touching(self, nodes: Array) -> Array:
        """Which values of `jacobian` lie in the density's row or column at these nodes."""
        marked = np.zeros(self.sites.nodes.size * self.fields, dtype=bool)
        marked[nodes * self.fields] = True
        rows, columns = self.pattern()
        return np.flatnonzero(marked[rows] | marked[columns])


def _chained(slope: Array, chain: Array) -> Array:
    """Derivatives by a site's own unknowns, as derivatives by those of its node."""
    total = slope[0] * chain
    total[1:] += slope[1:]
    return total

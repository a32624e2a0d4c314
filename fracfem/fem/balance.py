"""The balance of every species at every node: residual and exact Jacobian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fracfem.algebra.equations import Iterate, Structure
from fracfem.arrays import Array
from fracfem.fem import flux
from fracfem.fem.flux import Conductances, Edges
from fracfem.fem.interfaces import Chain, Interfaces
from fracfem.fem.pointwise import Pointwise, exchange, pointwise
from fracfem.fem.walls import Walls
from fracfem.mesh.sites import Sites
from fracfem.model.formulas.dual import Dual, Quantity, filled, part, slope_of, value_of
from fracfem.model.local.accounts import worst_share
from fracfem.model.local.coupling import circles, closure
from fracfem.model.local.physics import Physics, Terms
from fracfem.model.local.stage import Stage
from fracfem.parallel import together, total


@dataclass(slots=True)
class Evaluation(Iterate):
    """The balance at one iterate."""

    terms: Terms
    conductances: dict[int, Conductances]
    """For each species that moves."""
    chain: Chain | None
    exchange: Array
    """What came and went on this rank, as `Accounts` takes it."""


class Balance:
    """The `Equations` of the edge scheme. Only construction and `defect` are collective."""

    def __init__(self, sites: Sites, physics: Physics) -> None:
        self.sites, self.physics, species = sites, physics, physics.species
        self.walls = [Walls(sites, each) for each in species]
        held = [each.held_sites for each in self.walls]
        self.interfaces = Interfaces(sites, physics, held) if sites.media > 1 else None
        with together(sites.comm):
            self.edges = {s.index: Edges(sites, s) for s in species if s.species.mobile}
        sums = {f: edges.sums() for f, edges in self.edges.items()}
        self._held_conductances = {f: each[held[f]] for f, each in sums.items()}
        self._tails, self._heads = sites.tails, sites.heads
        if self.interfaces:
            self._tails, self._heads = sites.node[sites.tails], sites.node[sites.heads]
        self._sure = not (physics.accounts.open.any() or physics.reactions or self.interfaces)
        """Whether each update leaves the totals exact."""
        local, flowing = self._reach()
        self._blocks = [(f, g, flowing[f, g]) for f, g in np.argwhere(local | flowing).tolist()]
        """Equation, unknown, and whether neighbours are coupled."""
        changes = physics.composition.changes
        self.structure = Structure(
            sites,
            physics.linear,
            physics.driven,
            physics.mobile,
            _sequence(local, flowing, physics.mobile),
            changes,
            np.vstack([local, (changes.T != 0) @ local]),
            physics.lowest,
            np.broadcast_to(physics.capacity, (len(species), sites.size)).copy(),
            [each.held_nodes for each in self.walls],
            np.array([sums[f].sum() if f in sums else 0.0 for f in range(len(species))]),
            np.array([each.reads(*each.drift) <= {each.index} for each in species]),
            any(each.reads(each.source) - {each.index} for each in species),
        )

    def _reach(self) -> tuple[Array, Array]:
        """What each equation depends on, at its own node and at the neighbours."""
        coupling, mobile = self.physics.coupling, self.physics.mobile[:, None]
        led = coupling.flux & (self.interfaces is not None)
        through = closure(np.where(mobile, led, coupling.local) | np.eye(len(mobile), dtype=bool))
        return (
            coupling.local @ through,
            coupling.flux @ through if self.interfaces else coupling.flux,
        )

    def evaluate(self, stage: Stage, unknowns: Array, fresh: bool) -> Evaluation:
        """The balance there. It sets the unknowns that are held, or follow between media."""
        sites, physics, tau = self.sites, self.physics, stage.tau
        for row, walls in zip(unknowns, self.walls, strict=True):
            if fresh and walls.holding:
                row[walls.held_sites] = walls.held_density(stage.t)

        def local() -> tuple[Terms, Pointwise]:
            terms = physics.terms(stage.t, unknowns, stage.responses, stage.crossings)
            return terms, pointwise(physics, stage, unknowns, terms)

        if self.interfaces:
            terms, found, chain = self.interfaces.follow(unknowns, stage.base, local)
        else:
            (terms, found), chain = local(), None
        passed = exchange(physics, tau, terms, sites.volumes)
        # Without reactions, the parts are the equations.
        pairs = [found[:2]] if found.rows is found.parts else [found[:2], found[2:]]
        for values, slopes in pairs:
            values *= sites.volumes
            slopes *= sites.volumes
        for f, walls in enumerate(self.walls):
            for where, loss in walls.losses(terms.species[f]):
                amount = tau * filled(loss, len(where))
                passed[:, f] += -amount.sum(), np.abs(amount).sum()
                for values, slopes in pairs:
                    values[f, where] += amount
                    slopes[f][:, where] += tau * loss.slope if isinstance(loss, Dual) else 0.0
        residual, conductances = found.rows.copy(), {}
        for f, edges in self.edges.items():
            own = terms.species[f]
            conductances[f] = edges.conductances(own.known)
            residual[f] += tau * flux.outflow(sites, conductances[f], own.push, own.room)
        if chain:
            residual = sites.at_nodes(residual)
            pairs = [
                (sites.at_nodes(values), sites.at_nodes(chain.by_nodes(slopes, sites.size)))
                for values, slopes in pairs
            ]
        self._hold(residual, passed, tau, terms)
        return Evaluation(residual, *pairs[0], pairs[-1][1], terms, conductances, chain, passed)

    def _hold(self, residual: Array, passed: Array, tau: float, terms: Terms) -> None:
        """A held wall lets in whatever its nodes lack.

        That is the difference of two flows, which may be huge; a share of them stands for its
        rounding.
        """
        for f, (walls, own) in enumerate(zip(self.walls, terms.species, strict=True)):
            if walls.holding:
                held, nodes = walls.held_sites, walls.held_nodes
                one_way = np.abs(part(value_of(own.push), held) * part(value_of(own.room), held))
                entered, residual[f, nodes] = residual[f, nodes], 0.0
                rounding = 1e-3 * tau * one_way @ self._held_conductances[f]
                passed[:, f] += entered.sum(), np.abs(entered).sum() + rounding

    def pattern(self) -> tuple[Array, Array]:
        """The row and column of each value of `jacobian`, as node · fields + field."""
        nodes, fields = np.arange(self.sites.nodes.size, dtype=np.int32), len(self.walls)
        rows, columns = [], []
        for f, g, coupled in self._blocks:
            pairs = [(nodes, nodes), (self._heads, self._tails), (self._tails, self._heads)]
            for row, column in pairs if coupled else pairs[:1]:
                rows.append(row * fields + f)
                columns.append(column * fields + g)
        return np.concatenate(rows), np.concatenate(columns)

    def jacobian(
        self, at: Evaluation, taus: Array, columns: Array, rows: Array, out: Array
    ) -> list[Array]:
        """Fill `out` with the scaled Jacobian, and return views of the diagonal for each field."""
        sites, count, edges = self.sites, self.sites.nodes.size, len(self._tails)
        flows = {f: self._flow(at, f) for f in self.edges}
        diagonals, start = [], 0
        for f, g, coupled in self._blocks:
            diagonal, start = out[start : start + count], start + count
            np.multiply(at.local_slopes[f, g], rows[f] * columns[g], out=diagonal)
            if f == g:
                diagonals.append(diagonal)
            if coupled:
                pairs, start = out[start : start + 2 * edges].reshape(2, edges), start + 2 * edges
                push, room, through_drift = flows[f]
                flux.derivatives(sites, at.conductances[f], push, room, g, pairs)
                for pair, extra in zip(pairs, through_drift, strict=False):
                    pair += extra[g if len(extra) > 1 else 0]
                scale = taus[f] * rows[f]
                flux.into_entries(self._tails, self._heads, columns[g], scale, pairs, diagonal)
        return diagonals

    def _flow(self, at: Evaluation, f: int) -> tuple[Quantity, Quantity, list[Array]]:
        """Push, room and the slopes through the drift, by the unknowns of the nodes."""
        sites, own, chain = self.sites, at.terms.species[f], at.chain
        push, room, through_drift = own.push, own.room, []
        if self.edges[f].follows:
            values = filled(push, sites.size), filled(room, sites.size)
            through_drift = self.edges[f].slopes(own.known, at.conductances[f], *values)
        if chain:
            push, room = (
                Dual(each.value, chain.by_nodes(each.slope, sites.size))
                if isinstance(each, Dual)
                else each
                for each in (push, room)
            )
            ends = zip(through_drift, (sites.tails, sites.heads), strict=False)
            through_drift = [chain.by_nodes(slopes, sites.size, end) for slopes, end in ends]
        return push, room, through_drift

    def at_nodes(self, values: Array) -> Array:
        """Values at the sites, taken at those that lead their node."""
        return np.take_along_axis(values, self.interfaces.leaders, 1) if self.interfaces else values

    def placed(self, values: Array, unknowns: Array) -> Array:
        """The unknowns, with these values at the nodes."""
        if not self.interfaces:
            return values
        unknowns = unknowns.copy()
        np.put_along_axis(unknowns, self.interfaces.leaders, values, 1)
        return unknowns

    def responsiveness(self, at: Evaluation) -> Array:
        """How fast the flux grows with the density, at each node."""
        found = np.ones((len(self.walls), self.sites.size))
        for f in self.edges:
            push, room = at.terms.species[f].push, at.terms.species[f].room
            growth = np.abs(slope_of(push, f)) * np.maximum(np.abs(value_of(room)), 1e-3)
            if isinstance(room, Dual):
                growth = growth + np.abs(value_of(push) * room.slope[f])
            np.maximum(growth, 1e-200, out=found[f])
        return self.at_nodes(found)

    def traffic(self, at: Evaluation) -> Array:
        """How much flows either way, at each node."""
        ways = [value_of(each.push) * value_of(each.room) for each in at.terms.species]
        return self.at_nodes(np.abs([filled(each, self.sites.size) for each in ways]))

    def defect(self, stage: Stage, unknowns: Array, at: Evaluation) -> float:
        """The worst share of a total that is unaccounted for."""
        if self._sure:
            return 0.0
        accounts, volumes = self.physics.accounts, self.sites.volumes
        gained, gross = unknowns - stage.base, np.abs(unknowns) + np.abs(stage.base)
        sums = accounts.held(gained @ volumes, gross @ volumes) + accounts.passed(at.exchange) * [
            [-1],
            [1],
        ]
        sums[0] += np.inf if at.chain and not at.chain.settled else 0.0
        return worst_share(*total(self.sites.comm, sums))


def _sequence(local: Array, flowing: Array, mobile: Array) -> list[int]:
    """What others flow by comes first. What does not move is solved for, and so comes last."""
    moving = mobile[:, None] & mobile
    groups = circles((local | flowing) & moving)
    order = [f for group in groups for f in sorted(group.tolist(), key=lambda f: flowing[f].sum())]
    return sorted(order, key=lambda f: not mobile[f])

"""The balance as PETSc sees it: scaled unknowns, a residual vector and a sparse matrix.

The unknown x gives the density as guess + x/(τκ), where κ says how fast the flux grows with it.
The matrix is then close to a symmetric diffusion operator even where the escape rate spans forty
decades, so that multigrid works, and old factors stay useful from step to step.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from fracfem.fem.balance import Balance, Evaluation
from fracfem.fem.pieces import Pieces
from fracfem.model.dual import Array, filled, slope_of, value_of
from fracfem.model.physics import Terms
from fracfem.model.stage import Stage
from fracfem.parallel import lasting, total

SINGULAR = 1e8
"""The ratio of transport to storage beyond which a node is pinned; see `pieces`."""


class System:
    """One stage at a time. Every method is collective."""

    def __init__(self, balance: Balance) -> None:
        self.balance, self._nodes, self._fields = balance, balance.sites.nodes, balance.fields
        nodes, fields, held = self._nodes, self._fields, balance.walls.held_nodes
        self.pieces = Pieces(balance.sites, held)
        sizes = nodes.owned * fields, nodes.index_map.size_global * fields
        self.matrix = PETSc.Mat().create(lasting(nodes.comm))
        self.matrix.setSizes((sizes, sizes))
        self.matrix.setType("aij")
        numbers = (nodes.numbers()[:, None] * fields + np.arange(fields)).ravel()
        rows, columns = (numbers.astype(PETSc.IntType)[each] for each in balance.pattern())
        self._values = np.empty(len(rows))
        self.matrix.setPreallocationCOO(rows, columns)
        self._held = balance.touching(held) if held.size else held
        self._owned_held = held[held < nodes.owned]
        sums = [[balance.edge_sums(f).sum(), nodes.owned] for f in range(fields)]
        conductance, count = total(nodes.comm, sums).T
        self._conductance = np.where(conductance > 0, conductance / count, 1.0)
        self._units, self._alone = np.ones(fields), nodes.comm.size == 1
        self.pins: list[Array] = []
        """For each field, the pinned nodes of this rank. Empty if none is pinned on any."""
        self.stiffness = 1.0
        self.fault: Exception | None = None
        """What a coefficient raised on this rank."""

    def begin(self, stage: Stage, guess: Array) -> None:
        """Pose a stage, with x = 0 at the guess."""
        self.stage, self.unknowns, self.fault = stage, guess.copy(), None
        self._guess = guess
        self._columns: Array | None = None
        self._rows = 1 / (self._conductance * self._units)

    def rescale(self, sizes: Array) -> bool:
        """Weigh density and chemical alike from the next stage on. True if that changes things."""
        units = np.where(sizes > 0, 2.0 ** (8 * np.round(np.log2(sizes + 1e-300) / 8)), self._units)
        changed, self._units = not np.array_equal(units, self._units), units
        return changed

    def residual(self, x: Any, out: Any) -> None:
        """Evaluate the balance. A failure on one rank makes it NaN, so that all ranks stop."""
        balance, first = self.balance, self._columns is None
        if not first:
            moved = self._guess[:, : self._nodes.owned] + self._scaled(x)
            self._place(self._spread(moved))
        try:
            if first and balance.walls.holding:
                held = balance.walls.held_density(self.stage.t)
                self.unknowns[0, balance.walls.held_sites] = held
            terms, chain = balance.terms(self.stage, self.unknowns)
            self.at: Evaluation = balance.evaluate(self.stage, self.unknowns, terms, chain)
            if first:
                self._guess, self._columns = (
                    self.at_nodes(self.unknowns).copy(),
                    self._scales(terms),
                )
            residual = self.at.residual
        except Exception as fault:
            self.fault = fault
            residual = np.full((self._fields, self._nodes.size), np.nan)
        values = out.array_w.reshape(self._nodes.owned, self._fields)
        for field, each in enumerate(residual):
            np.multiply(self._nodes.collect(each), self._rows[field], out=values[:, field])

    def assemble(self, survey: bool, lengthen: float = 1.0) -> None:
        """Fill the matrix. With `survey`, also find its stiffness and choose the pins anew."""
        balance, at, columns = self.balance, self.at, self._columns
        assert columns is not None
        diagonals = balance.jacobian(
            at, lengthen * self.stage.tau, columns, self._rows, self._values
        )
        if survey:
            local = balance.by_node_unknowns(at)
            storage = [local[f, f] * columns[f] * self._rows[f] for f in range(self._fields)]
            sums = self.pieces.sums(np.abs([diagonals, storage]))
            whole, stored = total(self._nodes.comm, sums)
            self.stiffness = float(whole[0].sum() / stored[0].sum())
            singular = whole > SINGULAR * stored
            singular[0] &= self.pieces.closed
            self.pins = self._choose_pins(at.terms) if singular.any() else []
        for diagonal, pins in zip(diagonals, self.pins, strict=False):
            diagonal[pins] += np.maximum(np.abs(diagonal[pins]), 1.0)
        self._values[self._held] = 0.0
        diagonals[0][self._owned_held] = 1.0
        self.matrix.setValuesCOO(self._values)

    def change(self, x: Any) -> Array:
        """What a vector means for the unknowns, at every node."""
        return self._spread(self._scaled(x))

    def store(self, change: Array, x: Any) -> None:
        """The inverse of `change`."""
        assert self._columns is not None
        owned = self._nodes.owned
        x.array_w.reshape(owned, self._fields).T[:] = change[:, :owned] / self._columns[:, :owned]

    def land(self, values: Array, x: Any, step: Any) -> None:
        """Amend Newton's step, so that it ends exactly on those of these values that are no NaN."""
        owned = self._nodes.owned
        lands = ~np.isnan(values[:, :owned])
        self._guess[:, :owned][lands] = values[:, :owned][lands]
        step.array_w[lands.T.ravel()] = x.array_r[lands.T.ravel()]

    def at_nodes(self, values: Array) -> Array:
        """Values at the sites, taken at those that lead their node."""
        interfaces = self.balance.interfaces
        return values[..., interfaces.leaders] if interfaces else values

    def _spread(self, owned: Array) -> Array:
        if self._alone:
            return np.ascontiguousarray(owned)
        return np.array([self._nodes.spread(each) for each in owned])

    def _place(self, values: Array) -> None:
        if self.balance.interfaces:
            self.unknowns = self.unknowns.copy()
            self.unknowns[:, self.balance.interfaces.leaders] = values
            self.unknowns[1:] = values[1:, self.balance.sites.node]
        else:
            self.unknowns = values

    def _scaled(self, x: Any) -> Array:
        assert self._columns is not None
        owned = self._nodes.owned
        return x.array_r.reshape(owned, self._fields).T * self._columns[:, :owned]

    def _scales(self, terms: Terms) -> Array:
        push, room, size = terms.push, terms.room, self.balance.sites.size
        growth = np.abs(slope_of(push)) * np.maximum(np.abs(value_of(room)), 1e-3)
        if not self.balance.physics.linear:
            growth = growth + np.abs(value_of(push) * slope_of(room))
        columns = np.ones((self._fields, self._nodes.size)) * self._units[:, None] / self.stage.tau
        columns[0] /= self.at_nodes(filled(np.maximum(growth, 1e-200), size))
        return columns

    def _choose_pins(self, terms: Terms) -> list[Array]:
        # A pin in a deserted or a packed corner would leave the rest as good as singular.
        traffic = filled(
            np.abs(value_of(terms.push) * value_of(terms.room)), self.balance.sites.size
        )
        pins = self.pieces.busiest(self.at_nodes(traffic))
        return [pins[self.pieces.closed[self.pieces.of_node[pins]]], pins][: self._fields]

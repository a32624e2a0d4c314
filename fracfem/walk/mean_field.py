"""The lattice's master equation, as a `Space` for the time schemes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fracfem.model.dual import Array, Quantity, filled, slope_of, value_of
from fracfem.model.physics import Physics, Terms
from fracfem.model.stage import NoConvergence, Solution, Stage
from fracfem.walk.lattice import Bias, Lattice, check_chances

type Linearised = tuple[Array, Any]
"""Values at the sites, and the sparse matrix of their derivatives by the density."""


class MeanField:
    """∂ρ/∂t = arrivals − escapes, with the chances of a jump taken at the mean density."""

    bounded = False

    def __init__(self, lattice: Lattice, physics: Physics) -> None:
        self.physics, self.volumes = physics, np.full(lattice.size, lattice.volume)
        self._lattice, self._bias = lattice, Bias(lattice, physics)
        self.iterations = 0
        self._factors: Any = None
        sites, identity = np.arange(lattice.size), sparse.eye_array(lattice.size, format="csr")

        def pick(chosen: Array) -> Any:
            return identity[np.where(chosen < 0, sites, chosen)]

        self._ways = []
        """For each axis and direction: moving there, and looking ahead and behind."""
        for pair in lattice.neighbours():
            walls = [sparse.diags_array(1.0 * (each < 0)) for each in pair.T]
            look = [pick(pair[:, s]) + walls[s] @ (identity - pick(pair[:, 1 - s])) for s in (0, 1)]
            self._ways.append(
                [((pick(pair[:, s]) - identity).T.tocsr(), look[s], look[1 - s]) for s in (0, 1)]
            )

    def solve(self, stage: Stage, guess: Array) -> Solution:
        """Meet the stage by Newton's method, or raise `NoConvergence`."""
        physics, density, update, before = self.physics, guess[0], guess[0], np.inf
        for iteration in range(40):
            with np.errstate(all="ignore"):
                terms = physics.terms(stage.t, density, None, stage.respond)
            size = np.abs(update).max() / np.abs(density).max()
            if iteration and (size <= stage.tolerance or physics.linear):
                return Solution(density[None], terms, np.zeros(2))
            if not np.isfinite(size):
                break
            renew = not iteration or size > 0.1 * before
            growth, slope = self._growth(terms, renew)
            residual = density - stage.base[0] - stage.tau * growth
            # The balance of mass stands in for the first equation, or long steps would be singular.
            residual[0] = np.sum(density - stage.base[0])
            if renew:
                matrix = (sparse.eye_array(len(density)) - stage.tau * slope).tocsr()
                scale = np.abs(matrix.diagonal()).max()
                rows = sparse.vstack(
                    [sparse.csr_array(np.full((1, len(density)), 1e-6)), matrix[1:] / scale]
                )
                self._factors = splu(rows.tocsc(), diag_pivot_thresh=1e-8)
            residual[0], residual[1:] = 1e-6 * residual[0], residual[1:] / scale
            update, before = self._factors.solve(residual), size if iteration else np.inf
            density, self.iterations = density - update, self.iterations + 1
        raise NoConvergence("Newton's method did not converge", np.abs(update))

    def confine(self, density: Array) -> Array:
        """The lattice keeps its own bounds."""
        return density

    def inspect(self, terms: Terms) -> None:
        """Refuse coefficients that have left their range."""
        self.physics.verify(terms.known)
        self._bias(terms.known)
        check_chances(
            self.physics,
            *map(value_of, self.physics.crowding.factors(terms.rho, terms.known)),
        )

    def _growth(self, terms: Terms, sloped: bool) -> Linearised:
        size = self._lattice.size

        def lift(quantity: Quantity) -> Linearised:
            slope = np.broadcast_to(slope_of(quantity), size)
            return filled(value_of(quantity), size), sparse.diags_array(
                slope, format="csr"
            ) if sloped and slope.any() else None

        def apply(matrix: Any, each: Linearised) -> Linearised:
            return matrix @ each[0], None if each[1] is None else matrix @ each[1]

        def product(*factors: Linearised) -> Linearised:
            values = [each[0] for each in factors]
            others = [np.prod(values[:i] + values[i + 1 :], axis=0) for i in range(len(values))]
            slopes = [
                each[1] * rest[:, None]
                for each, rest in zip(factors, others, strict=True)
                if each[1] is not None
            ]
            return values[0] * others[0], sum(slopes[1:], slopes[0]).tocsr() if slopes else None

        def plus(*parts: Linearised) -> Linearised:
            slopes = [each[1] for each in parts if each[1] is not None]
            return np.sum([each[0] for each in parts], axis=0), sum(
                slopes[1:], slopes[0]
            ) if slopes else None

        q, a = map(lift, self.physics.crowding.factors(terms.rho, terms.known))
        flying, moves = lift(terms.u / self.physics.law._spread), []
        for ways, bias, ready in zip(
            self._ways, self._bias(terms.known), self._lattice.readiness, strict=True
        ):
            for (move, ahead, behind), sign in zip(ways, (-1, 1), strict=True):
                chance = lift((bias * sign + 0.5) * ready)
                moves.append(
                    apply(move, product(flying, chance, apply(ahead, q), apply(behind, a)))
                )
            flying = plus(flying, *moves[-2:])
        return plus(*moves)

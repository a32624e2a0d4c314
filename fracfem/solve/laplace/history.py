"""From the transforms of a window to the solution, its flows and its exchange in time."""

from __future__ import annotations

import numpy as np

from fracfem.arrays import Array
from fracfem.model.local.transformed import GIVEN
from fracfem.solve.laplace.problem import Problem, Spectra, inverted
from fracfem.solve.schemes.step import Passing


class History:
    """What the transforms of a window give at each of its times. Not collective."""

    def __init__(self, problem: Problem, spectra: Spectra) -> None:
        self._matrices, self._spectra, rates = problem.matrices, spectra, problem.rates
        s, volumes, count = spectra.contour.nodes, problem.volumes, len(spectra.densities)

        def amount(term: dict[int, Array]) -> Array:
            parts = [
                np.sum(factor[:, 0] * volumes) / s
                if g == GIVEN
                else (factor[:, 0] * volumes) @ spectra.densities[g]
                for g, factor in term.items()
            ]
            return sum(parts, 0 * s)

        flows = [(f, amount(each)) for f, each in enumerate(rates.births)]
        flows += [(f, -amount(each)) for f, each in enumerate(rates.deaths)]
        flows += [(count + r, amount(each)) for r, each in enumerate(rates.turnovers)]
        for f, u in spectra.escapes.items():
            flows += [(f, -(rates.losses[f][:, 0] * volumes) @ u)]
            flows += [
                (f, np.outer(g.influx, 1 / s) - g.leak[:, None] * u[g.sites])
                for g in problem.matrices[f].gates
            ]
            flows += [(f, -spectra.leaving[f])]
        self._flows = [(column, np.atleast_2d(each) / s) for column, each in flows if each.any()]
        """The transforms of all that has come and gone, and where each counts."""
        self._columns = count + len(rates.turnovers)

    def at(self, weights: Array) -> tuple[Array, Passing, Array]:
        """The unknowns, what flows, and this rank's exchange since t = 0, at one time."""
        spectra, weights = self._spectra, weights[None]
        unknowns = np.concatenate([inverted(each, weights) for each in spectra.densities])
        escapes, leaving = np.zeros_like(unknowns), []
        for f, own in self._matrices.items():
            escapes[f] = inverted(spectra.escapes[f], weights)
            unknowns[f, own.held_sites] = own.held_density
            leaving += [each.leak * escapes[f, each.sites] - each.influx for each in own.gates]
        leaving += [
            inverted(spectra.leaving[f], weights)[0]
            for f, own in self._matrices.items()
            if own.holds
        ]
        exchange = np.zeros((2, self._columns))
        for column, each in self._flows:
            amounts = inverted(each, weights)
            exchange[:, column] += amounts.sum(), np.abs(amounts).sum()
        return unknowns, Passing([*escapes], leaving), exchange

"""Quadrature in NumPy, for what is known only by its values at points."""

from __future__ import annotations

import basix
import numpy as np

from fracfem.arrays import Array, Selection
from fracfem.mesh.reference import geometry_element
from fracfem.mesh.sites import Sites
from fracfem.model.coefficients.places import Places


class CellRule:
    """The same reference points in some of this rank's cells. Nothing here is collective."""

    def __init__(
        self, sites: Sites, points: Array, weights: Array, cells: Selection = slice(None)
    ) -> None:
        nodes, geometry = sites.nodes, sites.nodes.mesh.geometry
        self._sites = sites.of_cell[cells]
        shapes = geometry_element(nodes.shape, geometry.cmaps[0].degree).tabulate(1, points)
        corners = geometry.x[geometry.dofmaps[0][: nodes.owned_cells][cells], : geometry.dim]
        jacobians = np.einsum("rqk,nkd->nqrd", shapes[1:], corners - corners[:, :1], optimize=True)
        self.weights = weights * np.sqrt(np.abs(np.linalg.det(jacobians @ jacobians.mT)))
        """As [cell, point]."""
        self.basis: Array = nodes.space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        """As [point, node]."""
        home = np.repeat(self._sites[:, 0], len(points))
        regions = {name: inside[home] for name, inside in sites.places.regions.items()}
        self.places = Places(sites.comm, (shapes[0] @ corners).reshape(-1, geometry.dim), regions)

    @staticmethod
    def exact_for_squares(sites: Sites) -> CellRule:
        """In all cells, for polynomials of one degree more than the elements have."""
        cell = basix.CellType[sites.nodes.shape]
        return CellRule(sites, *basix.make_quadrature(cell, 2 * sites.nodes.degree + 2))

    def at_points(self, values: Array) -> Array:
        """Values at the sites, as [cell, point]."""
        return values[self._sites] @ self.basis.T

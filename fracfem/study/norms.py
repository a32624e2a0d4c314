"""Distances in L² between densities on the same mesh, on nested meshes, or to a formula."""

from __future__ import annotations

from dataclasses import dataclass

import basix
import numpy as np

from fracfem.fem.refine import basis, children
from fracfem.model.coefficient import Coefficient, Rule
from fracfem.model.dual import Array
from fracfem.model.field import values_at
from fracfem.model.places import Places
from fracfem.parallel import together, total
from fracfem.solve.state import State


@dataclass(frozen=True)
class _Cells:
    """A density cell by cell, with a quadrature rule."""

    shape: str
    corners: Array
    volumes: Array

    @staticmethod
    def of(state: State) -> _Cells:
        sites = state._sites
        element = sites.nodes.space.element.basix_element
        slopes = element.tabulate(1, element.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
        jacobians = slopes @ sites.places.x[sites.of_cell]
        volumes = np.sqrt(np.abs(np.linalg.det(jacobians @ jacobians.swapaxes(1, 2))))
        return _Cells(element.cell_type.name, state._unknowns[0][sites.of_cell], volumes)

    def rule(self) -> tuple[Array, Array]:
        """The corners' weights at each point, and the points' weights."""
        points, weights = basix.make_quadrature(basix.CellType[self.shape], 4)
        return basis(self.shape, 1, points), weights / weights.sum()

    def squared(self, at_points: Array) -> float:
        return float(self.volumes @ at_points**2 @ self.rule()[1])


def between(coarse: State, fine: State) -> float:
    """‖coarse − fine‖/‖fine‖, where the mesh of `fine` is the same or `refined`. Collective."""
    comm, one, other = fine._sites.comm, _Cells.of(coarse), _Cells.of(fine)
    corners, mesh = one.corners, fine._sites.nodes.mesh
    if mesh is not coarse._sites.nodes.mesh:
        parts = np.array([basis(one.shape, 1, child) for child in children(one.shape)])
        parent, child = np.divmod(
            mesh.topology.original_cell_index[: len(other.corners)], len(parts)
        )
        corners = np.einsum(
            "nij,nj->ni", parts[child], np.concatenate(comm.allgather(corners))[parent]
        )
    at_points = other.rule()[0].T
    sums = [other.squared(each @ at_points) for each in (corners - other.corners, other.corners)]
    return _ratio(total(comm, sums))


def from_exact(state: State, exact: Coefficient, nodal: bool) -> float:
    """‖state − exact‖/‖exact‖. With `nodal`, the error of interpolation is left out. Collective."""
    sites, cells = state._sites, _Cells.of(state)
    at_points, t = cells.rule()[0], np.float64(state.t)
    with together(sites.comm):
        if nodal:
            wanted = (
                values_at("exact", exact, Rule("t"), sites.places, t=t)[sites.of_cell] @ at_points.T
            )
        else:
            x = np.einsum("qk,nkd->nqd", at_points, sites.places.x[sites.of_cell])
            home = np.repeat(sites.of_cell[:, 0], len(at_points))
            regions = {name: inside[home] for name, inside in sites.places.regions.items()}
            places = Places(sites.comm, x.reshape(-1, x.shape[2]), regions)
            wanted = values_at("exact", exact, Rule("t"), places, t=t).reshape(x.shape[:2])
    return _ratio(
        total(
            sites.comm,
            [cells.squared(each) for each in (cells.corners @ at_points.T - wanted, wanted)],
        )
    )


def _ratio(squares: Array) -> float:
    return float(np.sqrt(squares[0] / (squares[1] or 1.0)))

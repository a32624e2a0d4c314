"""Distances in L² between densities on the same mesh, on nested meshes, or to a formula."""

from __future__ import annotations

from dataclasses import dataclass

import basix
import numpy as np

from fracfem.arrays import Array
from fracfem.mesh.refine import basis, children
from fracfem.model.coefficients.field import values_at
from fracfem.model.coefficients.places import Places
from fracfem.model.coefficients.rules import Coefficient, Rule
from fracfem.parallel import together, total
from fracfem.solve.frame import Frame


@dataclass(frozen=True)
class _Cells:
    """A density cell by cell, with a quadrature rule."""

    shape: str
    corners: Array
    volumes: Array

    @staticmethod
    def of(frame: Frame, index: int) -> _Cells:
        sites = frame.sites
        element = sites.nodes.space.element.basix_element
        slopes = element.tabulate(1, element.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
        jacobians = slopes @ sites.places.x[sites.of_cell]
        volumes = np.sqrt(np.abs(np.linalg.det(jacobians @ jacobians.swapaxes(1, 2))))
        return _Cells(element.cell_type.name, frame.unknowns[index][sites.of_cell], volumes)

    def rule(self) -> tuple[Array, Array]:
        """The corners' weights at each point, and the points' weights."""
        points, weights = basix.make_quadrature(basix.CellType[self.shape], 4)
        return basis(self.shape, 1, points), weights / weights.sum()

    def squared(self, at_points: Array) -> float:
        return float(self.volumes @ at_points**2 @ self.rule()[1])


def between(coarse: Frame, fine: Frame) -> float:
    """‖coarse − fine‖/‖fine‖ in the worst species, on the same or a `refined` mesh. Collective."""
    return max(_between(coarse, fine, index) for index in range(len(fine.composition.particles)))


def _between(coarse: Frame, fine: Frame, index: int) -> float:
    comm, one, other = fine.sites.comm, _Cells.of(coarse, index), _Cells.of(fine, index)
    corners, mesh = one.corners, fine.sites.nodes.mesh
    if mesh is not coarse.sites.nodes.mesh:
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


def from_exact(frame: Frame, index: int, exact: Coefficient, nodal: bool) -> float:
    """‖frame − exact‖/‖exact‖. With `nodal`, the error of interpolation is left out. Collective."""
    sites, cells = frame.sites, _Cells.of(frame, index)
    at_points, t = cells.rule()[0], np.float64(frame.t)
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

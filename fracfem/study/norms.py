"""Distances in L² between densities on the same mesh, on nested meshes, or to a formula."""

from __future__ import annotations

import numpy as np

from fracfem.arrays import Array
from fracfem.mesh.cell_rule import CellRule
from fracfem.mesh.reference import basis
from fracfem.mesh.refine import children
from fracfem.model.coefficients.field import values_at
from fracfem.model.coefficients.rules import Coefficient, Rule
from fracfem.parallel import together, total
from fracfem.solve.frame import Frame


def between(coarse: Frame, fine: Frame) -> float:
    """‖coarse − fine‖/‖fine‖ in the worst species, on the same or a `refined` mesh. Collective."""
    return max(_between(coarse, fine, index) for index in range(len(fine.composition.particles)))


def _between(coarse: Frame, fine: Frame, index: int) -> float:
    nodes, rule = fine.sites.nodes, CellRule.exact_for_squares(fine.sites)
    one, other = (each.unknowns[index][each.sites.of_cell] for each in (coarse, fine))
    if nodes.mesh is not coarse.sites.nodes.mesh:
        element = nodes.space.element.basix_element
        inside = basis(nodes.shape, 1, element.points) @ children(nodes.shape)
        parts = np.array([element.tabulate(0, points)[0, :, :, 0] for points in inside])
        parent, child = np.divmod(nodes.cell_names[: len(other)], len(parts))
        parents, one = np.concatenate(nodes.comm.allgather(one))[parent], np.empty_like(other)
        for number, matrix in enumerate(parts):
            one[child == number] = parents[child == number] @ matrix.T
    sums = [np.sum(rule.weights * (each @ rule.basis.T) ** 2) for each in (one - other, other)]
    return _ratio(total(nodes.comm, sums))


def from_exact(frame: Frame, index: int, exact: Coefficient, nodal: bool) -> float:
    """‖frame − exact‖/‖exact‖. With `nodal`, the error of interpolation is left out. Collective."""
    sites, rule, t = frame.sites, CellRule.exact_for_squares(frame.sites), np.float64(frame.t)
    with together(sites.comm):
        values = values_at("exact", exact, Rule("t"), sites.places if nodal else rule.places, t=t)
    wanted = rule.at_points(values) if nodal else values.reshape(rule.weights.shape)
    gaps = rule.at_points(frame.unknowns[index]) - wanted
    return _ratio(total(sites.comm, [np.sum(rule.weights * each**2) for each in (gaps, wanted)]))


def _ratio(squares: Array) -> float:
    return float(np.sqrt(squares[0] / (squares[1] or 1.0)))

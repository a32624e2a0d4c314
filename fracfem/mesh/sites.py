"""Sites: where the density lives. A site is a node within one medium."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fracfem.arrays import Array
from fracfem.errors import InputError, unknown
from fracfem.mesh import media
from fracfem.mesh.domain import Domain, wall_facets
from fracfem.mesh.integrals import Integrals
from fracfem.mesh.mesh_arrays import check_fits
from fracfem.mesh.nodes import Nodes
from fracfem.mesh.pieces import Pieces
from fracfem.mesh.reference import facet_nodes, neighbours
from fracfem.mesh.shapes import Disk, within_circle
from fracfem.model.coefficients.places import Places
from fracfem.model.coefficients.rules import Coefficient, is_mesh_function
from fracfem.parallel import anywhere, largest, total


class WallSites(NamedTuple):
    """A boundary on this rank."""

    facets: Array
    sites: Array
    areas: Array
    """The share of it that each site of the mesh stands for."""


class Sites:
    """The sites of this rank's nodes, with their volumes and the edges between them.

    Site i is the first site of node i; the further sites of nodes between media follow. Volumes
    and conductances count this rank's cells only, so a sum over ranks counts nothing twice.
    Construction and all methods are collective.
    """

    def __init__(
        self,
        domain: Domain,
        conditions: Mapping[str, Coefficient],
        coefficients: Iterable[Coefficient],
    ) -> None:
        self.domain, self.comm = domain, domain.mesh.comm
        topology = domain.mesh.topology
        if domain.degree > 1:
            check_fits(self.comm, topology.index_map(0).size_global, topology.dim, domain.degree)
        self.nodes = nodes = Nodes(domain.mesh, domain.degree)
        if isinstance(domain, Disk) and domain.degree > 1:
            radii = np.linalg.norm(nodes.x[nodes.corners], axis=2)
            nodes.x = within_circle(nodes.x, float(largest(self.comm, radii.max(initial=0.0))))
        coefficients = list(coefficients)
        self._integrals = Integrals(nodes.space)
        self.region_cells = media.region_cells(domain, nodes, conditions)
        self._cell_medium, self.media, members = media.divide(
            nodes, self.region_cells, coefficients
        )

        present = np.array([nodes.summed(self._touched(m)) > 0 for m in range(self.media)])
        first = np.argmax(present, axis=0)
        present[first, np.arange(nodes.size)] = False
        further, twins = np.nonzero(present)
        self.node: Array = np.concatenate([np.arange(nodes.size), twins]).astype(np.int32)
        self.medium: Array = np.concatenate([first, further]).astype(np.int32)
        self.size = len(self.node)

        # Regions that no coefficient uses have no sites of their own; they are only named here.
        regions = {
            name: members[name][self.medium] if name in members else np.zeros(self.size, bool)
            for name in self.region_cells
        }
        x = nodes.x if self.media == 1 else nodes.x[self.node]
        samples = {id(f): self._sampled(f) for f in coefficients if is_mesh_function(f)}
        self.places = Places(self.comm, x, regions, lambda function: samples[id(function)])
        self.volumes = self._by_medium(self._integrals.storage)
        self.tails, self.heads, self.conductances, self.obtuse = self._edges()
        """Where a wrong-way edge may cost the density its bounds, or None."""

    def __len__(self) -> int:
        return self.size

    @property
    def lumped(self) -> bool:
        """Whether the mass matrix is diagonal."""
        return self.nodes.degree == 1 or self.nodes.shape not in ("triangle", "tetrahedron")

    @property
    def neighbours(self) -> Array:
        """The pairs of sites that are next to each other in a cell. Not collective."""
        return self.of_cell[:, neighbours(self.nodes.shape, self.nodes.degree)].reshape(-1, 2)

    def _touched(self, medium: int) -> Array:
        touched = np.zeros(self.nodes.size)
        touched[self.nodes.of_cell[self._cell_medium == medium]] = 1.0
        return touched

    def _site_at(self, medium: int) -> Array:
        """For each node, its site in this medium."""
        sites = np.flatnonzero(self.medium == medium).astype(np.int32)
        site_at = np.full(self.nodes.size, -1, dtype=np.int32)
        site_at[self.node[sites]] = sites
        return site_at

    def _by_medium(self, integral: Callable[[Array], Array], cells: Array | bool = True) -> Array:
        values = np.zeros(self.size)
        for medium in range(self.media):
            here = self.medium == medium
            values[here] = integral((self._cell_medium == medium) & cells)[self.node[here]]
        return values

    def _edges(self) -> tuple[Array, Array, Array, str | None]:
        if self.nodes.degree > 1:  # they only say which sites are neighbours
            pairs = self.neighbours
            return pairs[:, 0], pairs[:, 1], np.empty(0), None
        parts, wrong_way = [], np.zeros(self.nodes.size)
        for medium in range(self.media):
            matrix = self._integrals.transport(self._cell_medium == medium)
            if anywhere(self.comm, ~np.isfinite(matrix.data)):
                raise InputError("the mesh has a cell with no volume; repair it or mesh again")
            rows = np.repeat(np.arange(self.nodes.size, dtype=np.int32), np.diff(matrix.indptr))
            diagonal = np.zeros(self.nodes.size)
            diagonal[rows[rows == matrix.indices]] = matrix.data[rows == matrix.indices]
            # A right angle gives zero, up to rounding.
            edge = (rows < matrix.indices) & (np.abs(matrix.data) > 1e-12 * diagonal[rows])
            site_at = self._site_at(medium)
            parts.append((site_at[rows[edge]], site_at[matrix.indices[edge]], -matrix.data[edge]))
            matrix.scatter_reverse()
            bad = (matrix.data > 1e-8 * diagonal[rows]) & (rows != matrix.indices)
            bad &= (rows < self.nodes.owned) & (diagonal[rows] > 0)
            np.maximum.at(wrong_way, rows[bad], matrix.data[bad] / diagonal[rows[bad]])
        tails, heads, conductances = (np.concatenate(each) for each in zip(*parts, strict=True))
        count = int(total(self.comm, np.count_nonzero(wrong_way)))
        obtuse = None
        if count:
            obtuse = (
                f"the mesh has obtuse cells at {count} nodes, worst near "
                f"{self.places.worst(wrong_way[self.node])}"
            )
        return tails, heads, conductances, obtuse

    @cached_property
    def of_cell(self) -> Array:
        """The sites of each cell that this rank owns."""
        cells = self.nodes.of_cell[: self.nodes.owned_cells]
        if self.media == 1:
            return cells
        sites = np.empty_like(cells)
        for medium in range(self.media):
            here = self._cell_medium[: len(cells)] == medium
            sites[here] = self._site_at(medium)[cells[here]]
        return sites

    @cached_property
    def blank(self) -> fem.Function:
        """A DOLFINx function that can hold a density. `of_dof` gives the site for each value."""
        if self.media == 1:
            self.of_dof: Array | slice = slice(None)
            return fem.Function(self.nodes.space)
        function = fem.Function(fem.functionspace(self.nodes.mesh, ("DG", self.nodes.degree)))
        dofs = function.function_space.dofmap.list
        function.x.array[dofs] = self._cell_medium[:, None]
        function.x.scatter_forward()
        self.of_dof = np.zeros(dofs.size, dtype=np.int32)
        for medium in range(self.media):
            here = function.x.array[dofs[:, 0]] == medium
            self.of_dof[dofs[here]] = self._site_at(medium)[self.nodes.of_cell[here]]
        return function

    @cached_property
    def pieces(self) -> Pieces:
        """The mesh's separate pieces."""
        return Pieces(self.domain, self.nodes, self.node)

    def at_nodes(self, values: Array) -> Array:
        """The sum over each node's sites, on the last axis. Not collective."""
        if self.size == (count := self.nodes.size):
            return values
        sums = values[..., :count].copy()
        np.add.at(sums.T, self.node[count:], values[..., count:].T)
        return sums

    def nearby(self, cellwise: Array) -> Array:
        """For each cell, the largest value in it and its neighbours, in any medium."""
        corners, highest = self.nodes.corners[: len(cellwise)], np.full(self.nodes.size, -np.inf)
        np.maximum.at(highest, corners, cellwise[:, None])
        return self.nodes.highest(highest)[corners].max(axis=1)

    def averaging(self, region: str) -> Array:
        """Weights whose product with a density, summed over ranks, is its mean in a region."""
        if region not in self.region_cells:
            raise InputError(unknown("region", region, self.region_cells))
        volumes = self._by_medium(self._integrals.storage, self.region_cells[region])
        return volumes / total(self.comm, volumes.sum())

    def wall(self, name: str) -> WallSites:
        """A named boundary."""
        facets, topology = wall_facets(self.domain, name), self.nodes.mesh.topology
        top, touched = topology.dim, np.zeros(self.size)
        sides = topology.connectivity(top, top - 1).array.reshape(
            len(self.nodes.of_cell), -1 if self.size else 1
        )
        cells, which = np.nonzero(np.isin(sides[: len(self.of_cell)], facets))
        nodes = facet_nodes(self.nodes.shape, self.nodes.degree)[which]
        touched[self.of_cell[cells[:, None], nodes]] = 1.0
        areas = self._by_medium(lambda cells: self._integrals.wall(cells, facets))
        return WallSites(facets, np.flatnonzero(self.summed(touched)), areas)

    def density_of(self, moments: Array) -> Array:
        """The density whose integrals against the basis functions are these, summed over ranks."""
        if self.lumped:
            return self.summed(moments) / self.summed(self.volumes)
        found = np.empty(self.size)
        for medium in range(self.media):
            here, at_nodes = self.medium == medium, np.zeros(self.nodes.size)
            at_nodes[self.node[here]] = moments[here]
            overlap = self._integrals.overlap(self._cell_medium == medium)
            found[here] = self.nodes.solved(overlap, at_nodes)[self.node[here]]
        return found

    def summed(self, parts: Array) -> Array:
        """The sum of all ranks' parts, at every site."""
        if self.comm.size == 1:
            return parts.astype(float)
        sums = np.empty(self.size)
        for medium in range(self.media):
            here = self.medium == medium
            at_nodes = np.zeros(self.nodes.size)
            at_nodes[self.node[here]] = parts[here]
            sums[here] = self.nodes.summed(at_nodes)[self.node[here]]
        return sums

    def _sampled(self, function: fem.Function) -> Array:
        """A DOLFINx function at the sites: the mean of its values there in the cells around."""
        function.x.scatter_forward()
        broken = fem.Function(fem.functionspace(self.nodes.mesh, ("DG", self.nodes.degree)))
        broken.interpolate(function)
        corners = broken.function_space.dofmap.list[: self.nodes.owned_cells]
        sites, values = self.of_cell.ravel(), broken.x.array[corners].ravel()
        count = self.summed(np.bincount(sites, minlength=self.size).astype(float))
        mean = self.summed(np.bincount(sites, values, self.size)) / count
        # Rounding must not carry it past its own extremes, which may be limits such as μ = 1.
        own = function.x.array
        ends = largest(self.comm, [np.max(each, initial=-np.inf) for each in (-own, own)])
        inside = mean.clip(-ends[0], ends[1])
        return np.where(np.abs(mean - inside) < 1e-13 * np.abs(ends).max(), inside, mean)

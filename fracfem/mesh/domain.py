"""A mesh with names for its parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes

from fracfem.arrays import Array
from fracfem.errors import InputError, unknown
from fracfem.parallel import anywhere, largest

SIDES = {
    "left": (0, -1),
    "right": (0, 1),
    "bottom": (1, -1),
    "top": (1, 1),
    "back": (2, -1),
    "front": (2, 1),
}


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh whose parts have names. A bare mesh will do wherever a domain is asked for.

    Besides these `boundaries` there are the flat sides `left`, `right`, `bottom`, `top`, `back`
    and `front` of the bounding box, and `rim`, which is all of the wall.

    Args:
        mesh: The mesh.
        regions: For each name, this rank's cells, as from `MeshTags.find`.
        boundaries: For each name, this rank's facets.
        degree: That of the finite elements, from 1 to 4. Only 1 is sure to keep the bounds.
        rtol: Refine locally until the error in space is at most 10·rtol of the largest density.
            The results are then on a new mesh. In 1D and 2D.
    """

    mesh: meshes.Mesh
    _: KW_ONLY
    regions: Mapping[str, Array] = field(default_factory=dict)
    boundaries: Mapping[str, Array] = field(default_factory=dict)
    degree: int = 1
    rtol: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, meshes.Mesh):
            raise InputError(f"expected a DOLFINx mesh, not {type(self.mesh).__name__}")
        check_degree(self.degree)
        if self.rtol is not None:
            if not (isinstance(self.rtol, float | np.floating) and 1e-10 <= self.rtol <= 0.1):
                raise InputError(f"mesh.rtol must lie between 1e-10 and 0.1, not {self.rtol!r:.40}")
            if self.mesh.topology.dim > 2:
                raise InputError(
                    "mesh.rtol refines lines and surfaces, not solids; remove it, and use more "
                    "cells or a higher mesh.degree"
                )
        object.__setattr__(self, "boundaries", {str(k): v for k, v in self.boundaries.items()})
        if self.mesh.geometry.x.dtype != np.float64:
            raise InputError("the mesh must be in double precision; create it with dtype=float64")


def check_degree(degree: int) -> None:
    """Refuse elements that do not exist here."""
    if isinstance(degree, bool) or not isinstance(degree, int | np.integer) or not 1 <= degree <= 4:
        raise InputError(f"mesh.degree must be 1, 2, 3 or 4, not {degree!r:.40}")


class Curved(Domain):
    """A domain whose wall may stand for a curve, so that probes on it lie a little outside."""


class Connected(Domain):
    """A domain that is known to be in one piece."""


type AnyMesh = Domain | meshes.Mesh


def as_domain(mesh: AnyMesh) -> Domain:
    """The domain, or a mesh as one."""
    return mesh if isinstance(mesh, Domain) else Domain(mesh)


def wall_facets(domain: Domain, name: str) -> Array:
    """This rank's facets of a named boundary. Collective."""
    mesh = domain.mesh
    dimension = mesh.topology.dim
    outer = _outer_facets(mesh.topology)
    spellings = {each.casefold(): each for each in (*SIDES, "rim", *domain.boundaries)}
    name = name if name in domain.boundaries else spellings.get(name.casefold(), name)
    if name in domain.boundaries:
        facets = np.asarray(domain.boundaries[name])
        facets = facets[facets < mesh.topology.index_map(dimension - 1).size_local]
        if anywhere(mesh.comm, ~np.isin(facets, outer)):
            raise InputError(f"boundary.{name} lies inside the mesh; only walls can be opened")
        if not anywhere(mesh.comm, facets.size):
            raise InputError(f"boundary.{name} holds no facet of the mesh")
        return np.unique(facets)
    walls = {"rim": outer}
    corners = mesh.geometry.x[meshes.entities_to_geometry(mesh, dimension - 1, outer)]
    for side, (axis, sign) in SIDES.items():
        if axis < mesh.geometry.dim:
            height = sign * corners[:, :, axis]
            top, depth = largest(mesh.comm, [np.max(h, initial=-np.inf) for h in (height, -height)])
            facets = outer[np.all(height >= top - 1e-9 * (top + depth), axis=1)]
            if anywhere(mesh.comm, facets.size):
                walls[side] = facets
    if name not in walls:
        raise InputError(unknown("boundary", name, [*domain.boundaries, *walls]))
    return walls[name]


def _outer_facets(topology: meshes.Topology) -> Array:
    """This rank's facets that have one cell. Collective.

    DOLFINx's own list also holds those where branches meet, if the branches are on several ranks.
    """
    top = topology.dim
    topology.create_connectivity(top - 1, top)
    topology.create_connectivity(top, top - 1)
    of_cells, facets = topology.connectivity(top, top - 1), topology.index_map(top - 1)
    own = of_cells.array[: of_cells.offsets[topology.index_map(top).size_local]]
    cells = la.vector(facets)
    cells.array[:] = np.bincount(own, minlength=len(cells.array))
    cells.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cells.array[: facets.size_local] == 1).astype(np.int32)

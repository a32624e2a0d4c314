"""A mesh with names for its parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes

from fracfem.arrays import Array
from fracfem.errors import InputError, unknown
from fracfem.mesh.symmetry import POWERS
from fracfem.model.coefficients.places import AXES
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
        symmetry: With "cylinder" or "sphere", x is a radius, and all volumes are the true ones.
            A 2D mesh with "cylinder" is (r, z).
        periodic: True, or the axes along which opposite sides are joined, as in ["x"].
    """

    mesh: meshes.Mesh
    _: KW_ONLY
    regions: Mapping[str, Array] = field(default_factory=dict)
    boundaries: Mapping[str, Array] = field(default_factory=dict)
    degree: int = 1
    rtol: float | None = None
    symmetry: str | None = None
    periodic: bool | Sequence[str | int] = False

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
        _check_symmetry(self.symmetry, self.mesh.geometry.dim, periodic_axes(self))


def periodic_axes(domain: Domain) -> tuple[str, ...]:
    """Their names, in order."""
    axes, given = AXES[: domain.mesh.geometry.dim], domain.periodic
    if isinstance(given, bool):
        return axes if given else ()
    names = {**{each: each for each in axes}, **{str(i): each for i, each in enumerate(axes)}}
    listed = [str(each).lower() for each in (given if np.iterable(given) else [given])]
    if not names.keys() >= set(listed):
        raise InputError(
            f"mesh.periodic must be true, or a list of axes among {', '.join(axes)}, "
            f"not {given!r:.40}"
        )
    return tuple(sorted({names[each] for each in listed}))


def remeshed(domain: Domain, other: Domain) -> Domain:
    """Another mesh of the same place, with the settings of the first but its tolerance."""
    return replace(other, degree=domain.degree, symmetry=domain.symmetry, periodic=domain.periodic)


def _check_symmetry(symmetry: str | None, dimension: int, periodic: Sequence[str]) -> None:
    if symmetry is None:
        return
    if not isinstance(symmetry, str) or symmetry not in POWERS:
        raise InputError(f"mesh.symmetry: {unknown('symmetry', str(symmetry), POWERS)}")
    if dimension + POWERS[symmetry] > 3:
        fitting = "an interval of radii" + ", or a mesh in (r, z)" * (symmetry == "cylinder")
        raise InputError(f'mesh.symmetry = "{symmetry}" needs {fitting}, not {dimension}D')
    if "x" in periodic:
        raise InputError(
            'with mesh.symmetry x is a radius, which cannot be periodic; write periodic = ["y"], '
            "or remove one of them"
        )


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


def check_geometry(domain: Domain) -> None:
    """Refuse a mesh that does not suit its symmetry or its periodic sides. Collective."""
    mesh, periodic = domain.mesh, periodic_axes(domain)
    if domain.symmetry:
        radii = mesh.geometry.x[:, 0]
        depth, top = largest(mesh.comm, [each.max(initial=-np.inf) for each in (-radii, radii)])
        if depth > 1e-12 * abs(top):
            raise InputError(
                f"with mesh.symmetry x is a radius, which cannot be negative, and the mesh reaches "
                f"x = {-depth:.6g}; start it at x = 0 or beyond"
            )
    walls = _sides(domain) if periodic else {}
    for side, (axis, _) in SIDES.items():
        if AXES[axis] in periodic and side not in walls:
            raise InputError(
                f"mesh.periodic joins flat sides, and the mesh has none at its {side}; remove "
                f'"{AXES[axis]}" from it'
            )


def wall_facets(domain: Domain, name: str, table: str = "boundary.") -> Array:
    """This rank's facets of a named boundary, which messages put after `table`. Collective."""
    mesh, walls = domain.mesh, _sides(domain)
    spellings = {each.casefold(): each for each in (*SIDES, "rim", *domain.boundaries)}
    name = name if name in domain.boundaries else spellings.get(name.casefold(), name)
    if name in domain.boundaries:
        facets = np.unique(domain.boundaries[name])
        facets = facets[facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
        if anywhere(mesh.comm, ~np.isin(facets, walls["rim"])):
            raise InputError(f"{table}{name} lies inside the mesh; only walls can be opened")
        if not anywhere(mesh.comm, facets.size):
            raise InputError(f"{table}{name} holds no facet of the mesh")
    elif name in walls:
        facets = walls[name]
    else:
        raise InputError(unknown("boundary", name, [*domain.boundaries, *walls]))
    for side, reason in _false_walls(domain, walls).items():
        kept = np.setdiff1d(facets, walls[side])
        whole = name == "rim" or (side == "left" and domain.symmetry)
        if not anywhere(mesh.comm, kept.size) or (
            not whole and anywhere(mesh.comm, kept.size < facets.size)
        ):
            raise InputError(f"{table}{name} is no wall, since {reason}; remove one of the two")
        facets = kept
    return facets


def wall_names(domain: Domain) -> list[str]:
    """All that name some of its wall. Collective."""
    return [*domain.boundaries, *_sides(domain)]


def _sides(domain: Domain) -> dict[str, Array]:
    """The facets of `rim`, and of those flat sides that there are. Collective."""
    mesh = domain.mesh
    walls = {"rim": (outer := _outer_facets(mesh.topology))}
    corners = mesh.geometry.x[meshes.entities_to_geometry(mesh, mesh.topology.dim - 1, outer)]
    for side, (axis, sign) in SIDES.items():
        if axis < mesh.geometry.dim:
            height = sign * corners[:, :, axis]
            top, depth = largest(mesh.comm, [np.max(h, initial=-np.inf) for h in (height, -height)])
            facets = outer[np.all(height >= top - 1e-9 * max(top + depth, 0.0), axis=1)]
            if anywhere(mesh.comm, facets.size):
                walls[side] = facets
    return walls


def _false_walls(domain: Domain, walls: Mapping[str, Array]) -> dict[str, str]:
    """The sides that nothing can leave through, each with the reason. Collective."""
    mesh, periodic = domain.mesh, periodic_axes(domain)
    found = {
        side: f"mesh.periodic joins the sides along {AXES[axis]}"
        for side, (axis, _) in SIDES.items()
        if AXES[axis] in periodic
    }
    if domain.symmetry and "left" in walls:
        radii = mesh.geometry.x[:, 0]
        depth, top = largest(mesh.comm, [each.max(initial=-np.inf) for each in (-radii, radii)])
        if -depth <= 1e-12 * top:
            found["left"] = "with mesh.symmetry x = 0 is the centre"
    return found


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

"""Uniform refinement of any mesh, with its groups and its curved cells.

DOLFINx's own refinement flattens curved cells and renumbers the nodes. Here the old nodes keep
their names, so that two levels can be compared without a search.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import basix
import numpy as np

from fracfem.arrays import Array
from fracfem.mesh.domain import Domain
from fracfem.mesh.mesh_arrays import (
    MeshArrays,
    check_fits,
    collect,
    distribute,
    point_keys,
)
from fracfem.mesh.reference import basis, geometry_element
from fracfem.mesh.shapes import Disk, round_off
from fracfem.parallel import together

_FACET = {
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}
_SIMPLEX_CHILDREN = {  # each corner of a child is the midpoint of two corners of the parent
    "triangle": ["00 01 02", "01 11 12", "02 12 22", "01 12 02"],
    "tetrahedron": [
        "00 01 02 03",
        "01 11 12 13",
        "02 12 22 23",
        "03 13 23 33",
        "01 02 03 13",
        "01 02 12 13",
        "02 03 13 23",
        "02 12 13 23",
    ],
}


def refined(domain: Domain) -> Domain:
    """The domain with every edge halved. Collective."""
    mesh = domain.mesh
    check_fits(
        mesh.comm, mesh.geometry.index_map().size_global * 2.0**mesh.topology.dim, mesh.topology.dim
    )
    arrays = collect(domain)
    with together(mesh.comm):
        fine = arrays and _split(arrays)
        if fine and isinstance(domain, Disk):
            round_off(fine)
    return replace(distribute(mesh.comm, fine, type(domain)), degree=domain.degree)


def children(shape: str) -> Array:
    """The corners of each child in the reference cell."""
    corners = basix.geometry(basix.CellType[shape])
    if shape in _SIMPLEX_CHILDREN:
        pairs = [
            [[int(i) for i in pair] for pair in child.split()] for child in _SIMPLEX_CHILDREN[shape]
        ]
        return corners[np.array(pairs)].mean(axis=2)
    return np.array(
        [(corners + shift) / 2 for shift in itertools.product((0, 1), repeat=corners.shape[1])]
    )


def _split(arrays: MeshArrays) -> MeshArrays:
    own = geometry_element(arrays.shape, arrays.degree).basix_element.points
    parts = children(arrays.shape)
    points = np.concatenate([basis(arrays.shape, 1, own) @ child for child in parts])
    old = point_keys(arrays.shape, arrays.cells, own).ravel()
    new = point_keys(arrays.shape, arrays.cells, points).ravel()
    keys, first, which = np.unique(
        np.concatenate([old, new]), return_index=True, return_inverse=True
    )
    added = first >= len(old)
    names = np.empty(len(keys), dtype=np.int64)
    names[~added] = arrays.cells.ravel()[first[~added]]
    names[added] = len(arrays.x) + np.arange(added.sum())
    cell, point = np.divmod(first[added] - len(old), len(points))
    x = np.einsum(
        "nk,nkd->nd",
        basis(arrays.shape, arrays.degree, points)[point],
        arrays.x[arrays.cells[cell]],
    )
    count = len(parts)
    regions = {
        name: (each[:, None] * count + np.arange(count)).ravel()
        for name, each in arrays.regions.items()
    }
    boundaries = dict(arrays.boundaries)
    if facet := _FACET.get(arrays.shape):
        for name, corners in arrays.boundaries.items():
            found = np.searchsorted(
                keys, point_keys(facet, corners, np.concatenate(children(facet)))
            )
            boundaries[name] = names[found].reshape(-1, corners.shape[1])
    cells = names[which[len(old) :]].reshape(-1, arrays.cells.shape[1])
    return MeshArrays(
        arrays.shape, arrays.degree, np.concatenate([arrays.x, x]), cells, regions, boundaries
    )

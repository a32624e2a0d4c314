"""The meshes that need no file."""

from __future__ import annotations

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshes

from fracfem.arrays import Array
from fracfem.errors import InputError
from fracfem.mesh.domain import Connected, Curved, Domain
from fracfem.mesh.mesh_arrays import MeshArrays, check_fits, distribute


class Disk(Curved, Connected):
    """A disk about the origin."""


def block(
    comm: MPI.Comm, low: Sequence[float], high: Sequence[float], cells: Sequence[int]
) -> Domain:
    """An interval, a rectangle or a box, of equal cells. Collective."""
    check_fits(comm, math.prod(float(n) + 1 for n in cells), len(cells))
    if len(cells) == 1:
        return Connected(
            meshes.create_interval(
                comm, cells[0], [low[0], high[0]], ghost_mode=meshes.GhostMode.none
            )
        )
    create, shape = {
        2: (meshes.create_rectangle, meshes.CellType.quadrilateral),
        3: (meshes.create_box, meshes.CellType.hexahedron),
    }[len(cells)]
    return Connected(
        create(comm, np.array([low, high], float), cells, shape, ghost_mode=meshes.GhostMode.none)
    )


def disk(radius: float, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """A disk about the origin, with `cells` rings of triangles. Its wall is `rim`. Collective."""
    if not (0 < radius < math.inf and cells >= 1):
        raise InputError("mesh.disk needs a positive radius, and at least one cell along it")
    check_fits(comm, 3.0 * cells * (cells + 1) + 1, 2)
    return distribute(comm, _rings(radius, int(cells)) if comm.rank == 0 else None, Disk)


def _rings(radius: float, rings: int) -> MeshArrays:
    """Ring k has 6k nodes: a hexagon of equilateral triangles, blown up to a circle."""

    def node(ring: int, place: Array) -> Array:
        return 3 * ring * (ring - 1) + 1 + place % (6 * ring) if ring else 0 * place

    points, cells = [np.zeros((1, 2))], []
    for ring in range(1, rings + 1):
        place = np.arange(6 * ring)
        angle = place * (np.pi / 3 / ring)
        points.append(radius * ring / rings * np.column_stack([np.cos(angle), np.sin(angle)]))
        inner = place - place // ring
        cells.append(
            np.column_stack([node(ring, place), node(ring, place + 1), node(ring - 1, inner)])
        )
        between = np.column_stack(
            [node(ring - 1, inner), node(ring - 1, inner - 1), node(ring, place)]
        )
        cells.append(between[place % ring > 0])
    return MeshArrays("triangle", 1, np.concatenate(points), np.concatenate(cells))

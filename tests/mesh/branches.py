"""Prints numbers from meshes that branch, and from a submesh. `test_ranks` runs it."""

import json
import sys

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_submesh, create_unit_square, locate_entities

import fracfem
from fracfem import Boundary, Case, Model, PowerLaw, evolve
from fracfem.mesh.mesh_arrays import MeshArrays, distribute

world, found = MPI.COMM_WORLD, {}
ARMS, LENGTH = np.array([[-1.0, 0], [0.6, 0.8], [0.6, -0.8]]), 12


def star():
    """Three lines that meet at node 0."""
    x = np.vstack([[0, 0], *(np.outer(np.arange(1, LENGTH + 1) / LENGTH, arm) for arm in ARMS)])
    heads = np.arange(1, len(x))
    return x, np.column_stack([np.where(heads % LENGTH == 1, 0, heads - 1), heads])


def sheets():
    """Three sheets that meet at the z axis."""
    (x, lines), size = star(), 3 * LENGTH + 1
    points = np.vstack([np.column_stack([x, np.full(size, z / 3)]) for z in range(4)])
    return points, np.vstack([np.hstack([lines, lines + size]) + z * size for z in range(3)])


for shape, (x, cells) in {"interval": star(), "quadrilateral": sheets()}.items():
    domain = distribute(world, MeshArrays(shape, 1, x, cells) if world.rank == 0 else None)
    ends = np.pad(ARMS, ((0, 0), (0, x.shape[1] - 2)))
    (closed,) = evolve(Model(PowerLaw(1, 1)), domain, "max(-2*x, 0)", [1e3], steps=8)
    assert np.allclose(closed.probe(ends), 1 / 3), closed.probe(ends)
    leaky = Model(PowerLaw(0.8, 1), boundary={"rim": Boundary(leak=1)})
    (state,) = evolve(leaky, domain, "max(-2*x, 0)", [1], steps=4)
    found[shape] = [state.mass, *state.probe(0.5 * ends)]

square = create_unit_square(world, 8, 8)
half = create_submesh(square, 2, locate_entities(square, 2, lambda x: x[0] > 0.49))[0]
model = Model(PowerLaw(0.6, {"gel": 1, "elsewhere": 0.2}), regions={"gel": "y < 0.5"})
case = Case(model, half, "x + y", [0.1], steps=3, probes=[[0.75, 0.3], [0.5, 0.5]])
(state,) = fracfem.run(case, sys.argv[1])
found["submesh"] = [state.mass, *state.probe(case.probes)]
assert abs(state.mass - 0.625) < 1e-12

if world.rank == 0:
    print(json.dumps(found))

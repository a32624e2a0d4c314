"""Seconds for adaptive runs of smooth problems, by whichever fracfem is on the path."""

import json
import time

from fracfem.runtime import prepare

prepare()

from mpi4py import MPI  # noqa: E402

from dolfinx.mesh import create_unit_interval, create_unit_square  # noqa: E402

import fracfem  # noqa: E402

LAW = fracfem.PowerLaw("0.5 + 0.3*x", 0.1)
CHEMICAL = fracfem.Chemical(diffusivity=0.1, reaction="rho - c", initial=0.5)
LINE = create_unit_interval(MPI.COMM_WORLD, 400)
SQUARE = create_unit_square(MPI.COMM_WORLD, 48, 48)
PROBLEMS = {
    "linear, 2D": (fracfem.Model(LAW), SQUARE),
    "crowded, 2D": (fracfem.Model(LAW, volume_filling="1 - rho", signal="x*y"), SQUARE),
    "driven": (fracfem.Model(LAW, force=["2*sin(3*t)"]), LINE),
    "logistic": (fracfem.Model(LAW, source="rho", death="rho"), LINE),
    "chemotactic": (fracfem.Model(LAW, signal="c", chemical=CHEMICAL), LINE),
}


def seconds(model: fracfem.Model, mesh: object, rtol: float) -> float:
    started = time.process_time()
    list(fracfem.evolve(model, mesh, "0.5 + 0.4*cos(pi*x)", [1, 5], rtol=rtol))
    return time.process_time() - started


if __name__ == "__main__":
    found = {
        rtol: [min(seconds(*problem, rtol) for _ in range(3)) for problem in PROBLEMS.values()]
        for rtol in (1e-2, 1e-3, 1e-4, 1e-6)
    }
    print(json.dumps(found))

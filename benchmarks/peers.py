"""What people use today, each with graded steps and a sparse direct solver."""

import time
from dataclasses import dataclass
from typing import Any

import problems

import numpy as np
import scripts
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import gamma

MU, N = problems.MU, problems.CELLS + 1
X, Y = scripts.grid(problems.CELLS)
START = 1 + 0.8 * np.cos(np.pi * X) * np.cos(np.pi * Y)
OPERATOR = problems.DIFFUSIVITY * scripts.laplacian(problems.CELLS)
IDENTITY = sparse.eye_array(N * N, format="csc")


def _implicit(weight: float, known: Any) -> Any:
    """y − weight·DΔy = known."""
    return splu(IDENTITY - weight * OPERATOR, **scripts.SYMMETRIC).solve(known)


def textbook_l1(steps: int) -> tuple[float, float, int]:
    """Seconds, time error and steps of L1 with the full history."""
    started = time.perf_counter()
    t = np.linspace(0, 1, steps + 1) ** ((2 - MU) / MU)
    density, changes = START, np.empty((steps, N * N))
    for n in range(1, steps + 1):
        dt, gap = np.diff(t[: n + 1]), t[n] - t[:n]
        with np.errstate(divide="ignore"):
            weights = (
                -(gap ** (1 - MU)) * np.expm1((1 - MU) * np.log1p(-dt / gap)) / dt / gamma(2 - MU)
            )
        new = _implicit(1 / weights[-1], density - weights[:-1] @ changes[: n - 1] / weights[-1])
        changes[n - 1], density = new - density, new
    return time.perf_counter() - started, problems.relaxation_error(X, Y, density), steps


@dataclass(frozen=True)
class _SparseTrapezoidal(Trapezoidal):
    def solve(self, t: float, y0: Any, c: Any, r: Any) -> Any:
        return _implicit(float(c[0]), r)


def pycaputo(steps: int) -> tuple[float, float, int]:
    """Seconds, time error and steps of pycaputo's trapezoidal rule."""
    method = _SparseTrapezoidal(
        ds=(CaputoDerivative(MU),) * len(START),
        control=make_graded_controller(0.0, 1.0, nsteps=steps, r=2.0),
        source=lambda t, y: OPERATOR @ y,
        source_jac=None,
        y0=(START,),
    )
    started = time.perf_counter()
    for event in evolve(method, dtinit=steps**-2.0):
        if isinstance(event, StepCompleted):
            last = event
    seconds = time.perf_counter() - started
    if abs(last.t - 1) > 1e-10:
        raise AssertionError(f"pycaputo ended at t = {last.t}")
    return seconds, problems.relaxation_error(X, Y, last.y), steps


def markov(cells: int, steps: int) -> tuple[float, Any]:
    """Seconds and result of backward Euler on `problems.crowded` with μ = 1, in plain DOLFINx."""
    mesh = problems.square(cells).mesh
    space, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    rho, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    rho.interpolate(lambda x: 0.5 + 0.4 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
    flux = problems.DIFFUSIVITY * (ufl.grad(rho) - 2 * rho * (1 - rho) * ufl.grad(x[0] * x[1]))
    form = ((rho - old) * steps * v + ufl.inner(flux, ufl.grad(v))) * ufl.dx(degree=2)
    options = {
        "snes_linesearch_type": "none",
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    problem = NonlinearProblem(form, rho, petsc_options_prefix="markov_", petsc_options=options)
    started = time.perf_counter()
    for _ in range(steps):
        old.x.array[:] = rho.x.array
        problem.solve()
    return time.perf_counter() - started, rho.x.array

"""What an expert would write with SciPy, on the same operators as fracfem's."""

import math
import time

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

from fracfem.arrays import Array
from fracfem.memory.contour import hyperbola

SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
"""The ordering that is fastest for these matrices."""


def grid(cells: int, length: float = 1.0) -> list[Array]:
    """x and y of the nodes, with x running fastest."""
    return [each.ravel() for each in np.meshgrid(*[np.linspace(0, length, cells + 1)] * 2)]


def laplacian(cells: int, length: float = 1.0) -> sparse.csc_array:
    """On the square, with closed walls and a lumped mass."""
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells + 1,) * 2).tolil()
    line[0, 1] = line[-1, -2] = 2.0
    return (sparse.kronsum(line, line) * (cells / length) ** 2).tocsc()


def talbot(t: float, count: int) -> tuple[Array, Array]:
    """Weideman's contour, with so many nodes in the upper half plane."""
    theta = (np.arange(count) + 0.5) * np.pi / count
    cot = 1 / np.tan(0.6407 * theta)
    z = 2 * count * (-0.6122 + 0.5017 * theta * cot + 0.2645j * theta)
    return z / t, -2j / t * (0.5017 * (cot - 0.6407 * theta * (1 + cot**2)) + 0.2645j)


def contour(cells: int, times: Array, effort: int) -> tuple[float, Array, str]:
    """CPU seconds, results and nodes for μ = 0.5 + 0.3x: Talbot's for one time, or a hyperbola."""
    (x, y), operator = grid(cells), laplacian(cells)
    start, started = 1 + 0.8 * np.cos(np.pi * x) * np.cos(np.pi * y), time.process_time()
    nodes, weights = (
        talbot(times[0], effort) if len(times) == 1 else hyperbola(*times[[0, -1]], effort)
    )
    transforms = []
    for s in nodes:
        gain = s ** (0.3 * x - 0.5) / 0.1
        factors = splu((sparse.diags_array(s * gain) - operator).tocsc(), **SYMMETRIC)
        transforms.append(gain * factors.solve(start + 0j))
    found = (np.exp(np.outer(times, nodes)) * weights @ np.array(transforms)).real
    return time.process_time() - started, found, f"{len(nodes)} solves"


def ripples(x: Array, y: Array) -> Array:
    """The start of both ρ and c."""
    k = math.pi / 6
    return 0.25 + 0.01 * (np.cos(2 * k * x) * np.cos(k * y) + np.cos(k * x) * np.cos(2 * k * y + 1))


def keller_segel(rtol: float, cells: int = 48) -> tuple[float, Array, str]:
    """CPU seconds, ρ at t = 50 and steps of BDF, with the flux of Scharfetter and Gummel."""
    operator, side, scale = laplacian(cells, 6.0).tocsr(), cells + 1, 0.1 * (cells / 6.0) ** 2

    def outflow(rho: Array, c: Array) -> Array:
        drift = 20 * np.diff(c, axis=0) + 1e-30
        against = drift / np.expm1(drift)
        flux = (against + drift) * rho[:-1] * (1 - rho[1:]) - against * rho[1:] * (1 - rho[:-1])
        return np.concatenate([2 * flux[:1], np.diff(flux, axis=0), -2 * flux[-1:]])

    def rate(_: float, both: Array) -> Array:
        rho, c = both.reshape(2, side, side)
        moved = -scale * (outflow(rho, c) + outflow(rho.T, c.T).T)
        return np.concatenate([moved.ravel(), operator @ c.ravel() + (rho - c).ravel()])

    pattern = sparse.block_array([[operator, operator], [sparse.eye_array(side**2), operator]])
    start, started = np.tile(ripples(*grid(cells, 6.0)), 2), time.process_time()
    found = solve_ivp(rate, (0, 50), start, "BDF", rtol=rtol, atol=rtol / 100, jac_sparsity=pattern)
    return time.process_time() - started, found.y[: side**2, -1], f"{len(found.t) - 1} steps"

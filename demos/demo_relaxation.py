"""A cosine relaxes like the Mittag-Leffler function E_μ(−Dπ² t^μ)."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_unit_interval
from scipy.integrate import quad

import fracfem


def mittag_leffler(mu: float, z: float) -> float:
    """E_μ(−z), from its spectrum."""
    angle = np.pi * mu
    weight = np.sinc(mu) * z
    return (
        weight
        * quad(
            lambda s: np.exp(-(s ** (1 / mu))) / (s * s + 2 * s * z * np.cos(angle) + z * z),
            0,
            np.inf,
        )[0]
    )


mesh, times, diffusivity = create_unit_interval(COMM, 200), np.geomspace(1e-2, 1e3, 16), 0.1
axes, worst = panels(1), 0.0

for mu, colour in zip((0.3, 0.6, 0.9), shades(3), strict=True):
    model = fracfem.Model(fracfem.PowerLaw(mu, diffusivity))
    states = fracfem.evolve(model, mesh, "1 + cos(pi*x)", times, rtol=1e-5)
    found = np.array([state.probe([0.0])[0] - 1 for state in states])
    exact = [mittag_leffler(mu, diffusivity * np.pi**2 * t**mu) for t in times]
    worst = max(worst, np.abs(found - exact).max())
    axes.loglog(times, exact, color=colour, label=f"μ = {mu}")
    axes.loglog(times, found, "o", color=colour, markersize=4)

axes.set(xlabel="time t", ylabel="amplitude", title="lines: exact; dots: fracfem")
axes.legend()
finish(axes, "relaxation", "largest error", worst)

"""The waiting laws side by side: how far particles spread from where they start."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_interval

import fracfem

laws = {
    "exponential": fracfem.Exponential(tau0=1.0, jump=0.05),
    "gamma": fracfem.Gamma(tau0=0.5, jump=0.05),
    "mixed exponential": fracfem.MixedExponential(weights=[0.9, 0.1], rates=[10, 0.1], jump=0.05),
    "Pareto, μ = 0.5": fracfem.Pareto(mu=0.5, tau0=1.0, jump=0.05),
    "Mittag-Leffler, μ = 0.5": fracfem.MittagLeffler(mu=0.5, tau0=1.0, jump=0.05),
}
mesh, times, axes = create_interval(COMM, 200, [-4.0, 4.0]), np.geomspace(1e-2, 100, 25), panels(1)

for (name, law), colour, style in zip(
    laws.items(), shades(5), ("-", "--", "-.", ":", "-"), strict=True
):
    states = fracfem.evolve(fracfem.Model(law), mesh, "exp(-(x/0.4)^2)", times, rtol=1e-6)
    spread = [state.variance - 0.4**2 / 2 for state in states]
    axes.loglog(times, spread, style, color=colour, label=name)
axes.set(xlabel="time t", ylabel="mean squared displacement")
axes.legend()

# For Mittag-Leffler waits it is jump²·(t/τ₀)^μ/Γ(1 + μ).
finish(axes, "waiting_laws", "jumps by t = 100, Mittag-Leffler", spread[-1] / 0.05**2)

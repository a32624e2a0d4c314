"""A bleached spot recovers. Binding ends long waits, so the recovery ends like plain diffusion."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_unit_interval

import fracfem

free, bound = fracfem.Model(fracfem.PowerLaw(0.6, 0.05)), fracfem.Model(fracfem.PowerLaw(1, 0))
mesh, times = create_unit_interval(COMM, 100), np.geomspace(0.01, 30, 25)
axes = panels(1)

for on, colour in zip((0, 0.3, 3), shades(3), strict=True):
    mixture = fracfem.Mixture(
        {"free": free, "bound": bound}, {"free -> bound": on, "bound -> free": 2}
    )
    start = {"free": "1 - 0.8*cos(pi*x)", "bound": f"{on / 2}*(1 - 0.8*cos(pi*x))"}
    states = fracfem.evolve(mixture, mesh, start, times, rtol=1e-6)
    missing = [1 - state["free"].probe([0])[0] for state in states]
    axes.loglog(times, missing, color=colour, label=f"binding rate {on}")
axes.set(xlabel="time t", ylabel="still missing at the centre")
axes.legend()

# The root of s + on·s/(s + off) + Dπ²(s + on)^(1−μ).
rate = np.log(missing[-2] / missing[-1]) / (times[-1] - times[-2])
finish(axes, "binding", "rate of the late recovery", rate)

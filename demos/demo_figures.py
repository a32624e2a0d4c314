"""Figures 1 and 2 of Straka and Fedotov: aggregation at rest, without and with volume filling."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_unit_interval

import fracfem

mesh, x = create_unit_interval(COMM, 1000), np.linspace(0, 1, 201)
law = fracfem.MittagLeffler(mu="0.7 + 0.2*x", tau0=1.0, jump=1.0)
axes = panels(2)

for panel, filling, title in zip(
    axes, (1.0, "1 - 0.2*rho"), ("q = 1", "q = 1 − 0.2ρ"), strict=True
):
    for power, colour in zip((10, 20, 30, 40, 45), shades(5), strict=True):
        model = fracfem.Model(law, tempering=10.0**-power, signal="2*x", volume_filling=filling)
        rest = fracfem.stationary(model, mesh, mass=1.0)
        panel.plot(x, rest.probe(x), color=colour, label=f"α = $10^{{-{power}}}$")
    panel.set(xlabel="position x", ylabel="density ρ", title=title)
    panel.legend()

finish(axes, "figures", "largest density with volume filling", rest.max)

"""Anomalous aggregation forms from t = 1 to 1e48, and lands on the profiles at rest."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_unit_interval

import fracfem

mesh, x = create_unit_interval(COMM, 300), np.linspace(0, 1, 151)
law, powers = fracfem.MittagLeffler(mu="0.7 + 0.2*x", tau0=1.0, jump=1.0), (0, 8, 16, 24, 32, 48)
axes, gap = panels(2), 0.0

for panel, filling, title in zip(
    axes, (1.0, "1 - 0.2*rho"), ("free", "with volume filling"), strict=True
):
    model = fracfem.Model(law, tempering=1e-45, signal="2*x", volume_filling=filling)
    states = fracfem.evolve(model, mesh, initial=1.0, times=[10.0**each for each in powers])
    for state, power, colour in zip(states, powers, shades(len(powers)), strict=True):
        panel.plot(x, state.probe(x), color=colour, label=f"t = $10^{{{power}}}$")
    rest = fracfem.stationary(model, mesh, mass=1.0)
    gap = max(gap, np.abs(state.probe(x) - rest.probe(x)).max() / rest.max)
    panel.plot(x, rest.probe(x), "k:", label="at rest")
    panel.set(xlabel="position x", ylabel="density ρ", title=title)
axes[0].legend()

finish(axes, "aggregation", "gap to the profiles at rest", gap)

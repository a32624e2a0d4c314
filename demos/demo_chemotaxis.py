"""Crowded particles gather at a signal in 2D. Try it with `mpiexec -n 2 python`."""

from common import COMM, finish, panels, show_square

import numpy as np
from dolfinx.mesh import create_unit_square

import fracfem

model = fracfem.Model(
    fracfem.PowerLaw(mu=0.7, diffusivity=0.1),
    signal=lambda x, y: 2 * np.exp(-((x - 0.7) ** 2 + (y - 0.5) ** 2) / 0.08),
    volume_filling=lambda rho: 1 - rho,
    tempering=1.0,
)
mesh, axes = create_unit_square(COMM, 40, 40), panels(3)

states = fracfem.evolve(model, mesh, initial=0.25, times=[0.05, 0.5, 50], rtol=1e-4)
for panel, state in zip(axes, states, strict=True):
    image = show_square(panel, state, f"t = {state.t:g}", top=1.0)
panel.figure.colorbar(image, ax=panel, label="density ρ")

# At rest log(ρ/q) − 2S is the same everywhere, so this is twice the rise of the signal.
peak, corner = state.probe([[0.7, 0.5], [0.0, 0.0]])
finish(axes, "chemotaxis", "rise of log(ρ/q)", np.log(peak / (1 - peak) * (1 - corner) / corner))

"""A morphogen enters at a wall and decays. Its gradient has the length √(D θ^−μ)."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_interval

import fracfem

model = fracfem.Model(
    fracfem.PowerLaw(mu=0.6, diffusivity=0.02),
    death=0.5,
    boundary={"left": fracfem.Boundary(influx=1.0)},
)
mesh, x, axes = create_interval(COMM, 800, [0.0, 2.0]), np.linspace(0, 1, 101), panels(1)

states = fracfem.evolve(model, mesh, initial=0.0, times=[0.03, 0.3, 3, 30], rtol=1e-4)
for state, colour in zip(states, shades(4), strict=True):
    axes.semilogy(x, state.probe(x), color=colour, label=f"t = {state.t:g}")
rest = fracfem.stationary(model, mesh)
axes.semilogy(x, rest.probe(x), "k:", label="at rest")
axes.set(xlabel="position x", ylabel="density ρ", ylim=(1e-2, 20))
axes.legend()

near, far = state.probe([0.1, 0.3])
finish(axes, "morphogen", "length of the gradient", 0.2 / np.log(near / far))

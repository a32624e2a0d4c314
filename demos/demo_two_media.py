"""A gel beside a fluid. The density jumps between them, and the deeper traps win in the end."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_unit_interval

import fracfem

model = fracfem.Model(
    fracfem.PowerLaw(mu={"gel": 0.4, "fluid": 0.8}, diffusivity={"gel": 0.1, "fluid": 0.3}),
    regions={"gel": "x < 0.5", "fluid": "x > 0.5"},
)
mesh, x, times = create_unit_interval(COMM, 200), np.linspace(0, 1, 400), np.logspace(-2, 6, 17)
states = list(fracfem.evolve(model, mesh, initial=1.0, times=times, rtol=1e-5))
left, right = axes = panels(2)

for state, colour in zip(states[:13:4], shades(4), strict=True):
    left.plot(x, state.probe(x), color=colour, label=f"t = {state.t:g}")
left.set(xlabel="position x (gel, then fluid)", ylabel="density ρ")
left.legend()
fluid = [state.average("fluid") for state in states]
right.loglog(times, fluid, "o-", color=shades(1)[0], markersize=4)
right.set(xlabel="time t", ylabel="mean density in the fluid")

# The fluid empties like t^(0.4 − 0.8).
finish(axes, "two_media", "exponent of the decay", np.log(fluid[-1] / fluid[-3]) / np.log(10))

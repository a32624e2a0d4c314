"""A and B meet and make C. The front moves into the species with the deeper traps."""

from common import COMM, finish, panels, shades

import numpy as np
from dolfinx.mesh import create_interval

import fracfem

laws = {"A": (0.6, 0.02), "B": (0.8, 0.02), "C": (1, 0)}
mixture = fracfem.Mixture(
    {name: fracfem.Model(fracfem.PowerLaw(*law)) for name, law in laws.items()}, {"A + B -> C": 20}
)
start = {"A": "(1 - tanh(x/0.05))/2", "B": "(1 + tanh(x/0.05))/2"}
mesh, x = create_interval(COMM, 200, [-1, 1]), np.linspace(-1, 1, 401)
left, right = axes = panels(2)

for state, colour in zip(
    fracfem.evolve(mixture, mesh, start, [0.3, 3, 30]), shades(3), strict=True
):
    left.plot(x, state["A"].probe(x), color=colour, label=f"t = {state.t:g}")
    left.plot(x, state["B"].probe(x), "--", color=colour)
    right.plot(x, state["C"].probe(x), color=colour)
left.set(xlabel="position x", ylabel="density of A (solid) and B (dashed)")
right.set(xlabel="position x", ylabel="density of C")
left.legend()

finish(axes, "reaction_front", "mass of A and C together", state["A"].mass + state["C"].mass)

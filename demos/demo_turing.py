"""A trapped activator U and a fast substrate V grow spots, by Schnakenberg's kinetics."""

from common import COMM, finish, panels, show_square

from dolfinx.mesh import CellType, create_unit_square

import fracfem

mixture = fracfem.Mixture(
    {
        "U": fracfem.Model(fracfem.PowerLaw(0.8, 0.003)),
        "V": fracfem.Model(fracfem.PowerLaw(1, 0.12)),
    },
    {"-> U": 0.1, "-> V": 0.9, "U ->": 1, "2 U + V -> 3 U": 1},
)
start = {"U": "1 + 0.1*cos(3*pi*x)*cos(2*pi*y) + 0.05*cos(4*pi*x)", "V": 0.9}
mesh, axes = create_unit_square(COMM, 64, 64, CellType.quadrilateral), panels(3)

states = [state["U"] for state in fracfem.evolve(mixture, mesh, start, [2, 8, 25])]
for panel, state in zip(axes, states, strict=True):
    image = show_square(panel, state, f"t = {state.t:g}", top=states[-1].max)
panel.figure.colorbar(image, ax=axes, label="density of U")

# At rest U decays as fast as both species are fed.
finish(axes, "turing", "mass of U", states[-1].mass)

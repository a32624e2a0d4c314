"""At rest the mass sits in a small dip of the order μ. The mesh finds the spike by itself."""

from common import COMM, finish, panels

import numpy as np
from dolfinx.mesh import create_unit_square

import fracfem

law = fracfem.PowerLaw("0.9 - 0.3*exp(-((x - 0.413)^2 + (y - 0.577)^2)/0.03^2)", diffusivity=1)
mesh = fracfem.Domain(create_unit_square(COMM, 10, 10), rtol=1e-3)
rest = fracfem.stationary(fracfem.Model(law, tempering=1e-8), mesh, mass=1)

space = rest.density.function_space
cells = space.dofmap.list
corners = np.concatenate(COMM.allgather(space.tabulate_dof_coordinates()[cells]))
values = np.concatenate(COMM.allgather(rest.density.x.array[cells]))
x, y, triangles = *corners.reshape(-1, 3).T[:2], np.arange(values.size).reshape(-1, 3)
for panel, view in zip(
    axes := panels(2), ((0, 1, 0, 1), (0.353, 0.473, 0.517, 0.637)), strict=True
):
    image = panel.tripcolor(x, y, triangles, values.ravel(), shading="gouraud", norm="log")
    panel.triplot(x, y, triangles, color="white", linewidth=0.2)
    panel.set(xlabel="x", ylabel="y", xlim=view[:2], ylim=view[2:], aspect="equal")
panel.figure.colorbar(image, ax=axes, label="density ρ")

finish(axes, "spike", "height of the spike", rest.max)

"""Particles follow a signal of their own making. They collapse, unless crowding stops them."""

import warnings

from common import COMM, finish, panels, show_square

from dolfinx.mesh import CellType, create_unit_square

import fracfem

mesh = create_unit_square(COMM, 32, 32, CellType.quadrilateral)
start = "0.2 + 0.2*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.03)"
chemical = fracfem.Chemical(diffusivity=0.02, reaction="2*rho - c")
*squares, course = axes = panels(3)
warnings.simplefilter(
    "ignore", fracfem.AccuracyWarning
)  # it says that the collapse outruns the mesh

for panel, filling, title, end, style in zip(
    squares, (1.0, "1 - rho"), ("free", "crowded"), (2.2, 6.0), ("--", "-"), strict=True
):
    law = fracfem.PowerLaw(mu=0.8, diffusivity=0.05)
    model = fracfem.Model(
        law, signal="5*c", tempering=1.0, volume_filling=filling, chemical=chemical
    )
    states = list(fracfem.evolve(model, mesh, start, [end], rtol=5e-4, every_step=True))
    image = show_square(panel, states[-1], f"{title}, t = {end:g}", top=states[-1].max)
    panel.figure.colorbar(image, ax=panel, label="density ρ")
    course.semilogy(
        [each.t for each in states], [each.max for each in states], "k" + style, label=title
    )
course.set(xlabel="time t", ylabel="largest density")
course.legend()

finish(axes, "keller_segel", "largest density with crowding", states[-1].max)

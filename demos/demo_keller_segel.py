"""Particles follow a signal of their own making. They collapse, unless crowding stops them."""

from common import COMM, finish, panels, show_square

from dolfinx.mesh import create_unit_square

import fracfem

mesh = fracfem.Domain(create_unit_square(COMM, 10, 10), rtol=3e-3)
start = "0.2 + 0.2*exp(-(x^2 + y^2)/0.12)"
chemical = fracfem.Chemical(diffusivity=0.08, reaction="2*rho - c")
*squares, course = axes = panels(3)

for panel, filling, title, end, style in zip(
    squares, (1.0, "1 - rho"), ("free", "crowded"), (1.75, 6.0), ("--", "-"), strict=True
):
    law = fracfem.PowerLaw(mu=0.8, diffusivity=0.2)
    model = fracfem.Model(
        law, signal="5*c", tempering=1.0, volume_filling=filling, chemical=chemical
    )
    states = list(fracfem.evolve(model, mesh, start, [end], every_step=True))
    image = show_square(panel, states[-1], f"{title}, t = {end:g}", top=states[-1].max)
    panel.figure.colorbar(image, ax=panel, label="density ρ")
    course.semilogy(
        [each.t for each in states], [each.max for each in states], "k" + style, label=title
    )
course.set(xlabel="time t", ylabel="largest density")
course.legend()

finish(axes, "keller_segel", "largest density with crowding", states[-1].max)

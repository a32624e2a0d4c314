import numpy as np
import pytest

from fracfem import Boundary, Chemical, Model, PowerLaw
from fracfem.fem.space import MeshSpace, sites_for
from fracfem.model.stage import Stage
from support import square


@pytest.mark.parametrize(
    "mu", [0.5, {"gel": 0.4, "elsewhere": 0.7}], ids=["one medium", "two media"]
)
@pytest.mark.parametrize("lowest", [0.2, -0.1], ids=["within bounds", "below zero"])
def test_the_jacobian_is_the_derivative_of_the_residual(mu, lowest):
    model = Model(
        PowerLaw(mu, 1.0),
        tempering="rho*S^2",
        volume_filling="1 - rho^2",
        adhesion="1 - 0.3*rho",
        signal="x*c + y",
        sensitivity="2/(1 + rho*c)",
        force=["y", 1],
        death="rho*c",
        source="sin(rho)",
        chemical=Chemical(diffusivity="1 + x", reaction="rho^2 - c^2"),
        boundary={"top": Boundary(leak="1 + rho"), "right": Boundary(influx="c")},
        regions={"gel": "x < 0.5"},
    )
    sites, rng = sites_for(model, square(4)), np.random.default_rng(0)
    system = MeshSpace(model, sites).newton.system
    start = rng.uniform(lowest, 0.5, (2, sites.nodes.size))[:, sites.node]
    system.begin(
        Stage(
            0.0, 0.1, 0.9 * start, lambda rate: (0.1 / (1 + rate), 2 / (1 + rate) + sites.medium)
        ),
        start,
    )
    x, product = system.matrix.createVecs()
    system.residual(x, product)
    system.assemble(survey=True)
    x.array[:] = direction = rng.normal(size=x.getSize())
    system.matrix.mult(x, product)
    sides = []
    for step in (1e-7, -1e-7):
        x.array[:] = step * direction
        sides.append(x.duplicate())
        system.residual(x, sides[-1])
    assert system.fault is None
    assert product.array == pytest.approx((sides[0].array - sides[1].array) / 2e-7, abs=1e-6)

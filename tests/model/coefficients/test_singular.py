"""Sources that are infinite at t = 0."""

import math
from dataclasses import replace

import numpy as np
import pytest

import fracfem
from fracfem import Boundary, Case, InputError, Mixture, Model, PowerLaw, evolve
from support import line


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("steps", [{"steps": 3}, {"rtol": 1e-5}, {"rtol": 1e-2}])
def test_the_mass_is_the_integral(power, steps):
    rate, law = f"{power}*t^{power - 1}", PowerLaw(0.6, 1)
    for model in (
        Model(law, source=f"2*x*{rate}"),
        Model(law, boundary={"left": Boundary(influx=rate)}),
    ):
        (state,) = evolve(model, line(10), 0, [3], **steps)
        assert state.mass == pytest.approx(3**power, rel=10 * steps.get("rtol", 1e-8))


def test_fractal_kinetics_and_a_source_that_follows_the_density():
    mixture = Mixture({"A": Model(PowerLaw(0.7, 1))}, {"A ->": "0.5/sqrt(t)"})
    (state,) = evolve(mixture, line(4), {"A": "2*x"}, [4], rtol=1e-5)
    assert state["A"].mass == pytest.approx(math.exp(-2), rel=1e-4)
    model = Model(PowerLaw(0.7, 1), source=lambda t, rho: 0.5 * rho / np.sqrt(t))
    assert next(evolve(model, line(4), "2*x", [4], rtol=1e-5)).mass == pytest.approx(
        math.exp(2), rel=1e-4
    )


def test_a_later_pulse_is_still_seen():
    model = Model(PowerLaw(0.5, 1), source="0.5/sqrt(t) + 1e4*(0.7 < t < 0.7001)")
    assert next(evolve(model, line(4), 0, [1], rtol=1e-5)).mass == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("mu", [0.4, 0.7])
def test_l1_has_its_order_on_the_usual_benchmark(mu):
    source = (
        f"({mu}*t^{mu - 1} + 3*t^2 + gamma({1 + mu})/gamma({2 * mu})*t^{2 * mu - 1}"
        f" + 6/gamma({3 + mu})*t^{2 + mu})*sin(x)"
    )
    model = Model(PowerLaw(mu, 1), source=source, boundary={"rim": Boundary(density=0)})
    case = Case(model, replace(line(8, 0, np.pi), degree=4), 0, [1], steps=200)
    study = fracfem.converge(case, "time", 2, exact=f"(t^{mu} + t^3)*sin(x)")
    assert study.orders[-1] == pytest.approx(2 - mu, abs=0.1)


def test_what_has_no_integral_is_refused():
    with pytest.raises(InputError, match="no finite integral"):
        evolve(Model(PowerLaw(0.5, 1), source="1/t"), line(4), 0, [1])

import math
from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
from scipy.special import gamma

import fracfem
from fracfem import Model, PointRelease, PowerLaw, evolve, stationary
from support import COSINE, inverse, line, values

JUMP = 0.1


def pareto(mu):
    return lambda s: 0.05 * mpmath.exp(0.05 * s) * mpmath.expint(mu, 0.05 * s)


def truncated(mu, cutoff):
    def density(s):
        return pareto(mu + 1)(s + 1 / cutoff)

    return lambda s: (1 - density(s) / density(0)) / s


# Each law with the Laplace transform of its survival function.
LAWS = {
    "exponential": (fracfem.Exponential(0.05, JUMP), lambda s: 1 / (s + 20)),
    "gamma": (fracfem.Gamma(0.05, JUMP), lambda s: (s + 40) / (s + 20) ** 2),
    "mixed": (
        fracfem.MixedExponential([0.5, 0.3, 0.2], [100, 10, 1], JUMP),
        lambda s: 0.5 / (s + 100) + 0.3 / (s + 10) + 0.2 / (s + 1),
    ),
    "mittag-leffler": (
        fracfem.MittagLeffler(0.6, 0.01, JUMP),
        lambda s: 1 / (s + 0.01**-0.6 * s**0.4),
    ),
    **{f"pareto {mu}": (fracfem.Pareto(mu, 0.05, JUMP), pareto(mu)) for mu in (0.4, 1, 2, 3.5)},
    **{
        f"truncated {mu}": (fracfem.TruncatedPower(mu, 0.05, cutoff, JUMP), truncated(mu, cutoff))
        for mu, cutoff in ((0.3, 1), (1, 1e9), (2.5, 0.01))
    },
}


@pytest.mark.parametrize("name", LAWS)
def test_relaxation_matches_the_montroll_weiss_formula(name):
    (law, survival), alpha = LAWS[name], 0.3
    decay = JUMP**2 / 2 * (2 * 40 * np.sin(np.pi / 80)) ** 2
    for state in evolve(Model(law, tempering=alpha), line(40), COSINE, [0.1, 5], rtol=1e-6):
        exact = inverse(lambda s: 0.8 / (s + decay * (1 / survival(s + alpha) - s)), state.t)
        assert state.probe([0])[0] - 1 == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        PowerLaw("0.4 + 0.6*x", 0.1),
        fracfem.Exponential("0.05*(1 + x)", JUMP),
        fracfem.Gamma("0.05*(1 + x)", JUMP),
        fracfem.MixedExponential(["0.5*x", "1 - 0.5*x"], [1, "30 + 10*x"], JUMP),
        fracfem.MittagLeffler("0.8 - 0.3*S", 0.01, JUMP),
        fracfem.Pareto("0.5 + 2*x", "0.05*(1 + x)", JUMP),
        fracfem.TruncatedPower("0.5 + x", 0.05, "1 + x", JUMP),
        fracfem.MobileImmobile("0.4 + 0.6*x", 0.1, "2*x"),
    ],
    ids=lambda law: law.name,
)
def test_each_law_lands_on_its_own_rest(law):
    model, mesh = (
        Model(law, tempering="0.1 + 0.1*rho", signal="x", volume_filling="1 - rho/4"),
        line(20),
    )
    (late,) = evolve(model, mesh, COSINE, [1e5], rtol=1e-4)
    rest = stationary(model, mesh, mass=late.mass)
    assert rest.max > 1.2 * rest.min
    assert values(late) == pytest.approx(values(rest), rel=1e-4)


@pytest.mark.parametrize("mu", [0.3, 0.8])
def test_mean_squared_displacement(mu):
    for state in evolve(
        Model(PowerLaw(mu, 0.01)),
        line(200, -4, 4),
        PointRelease(0.0, 3.0),
        [0.01, 1, 10],
        rtol=1e-5,
    ):
        assert state.variance == pytest.approx(0.02 * state.t**mu / gamma(1 + mu), rel=1e-4)
        assert state.mass == pytest.approx(3)


def test_tempering_makes_the_displacement_cross_over_to_linear_growth():
    states = evolve(
        Model(PowerLaw(0.5, 0.001), tempering=1),
        line(200, -5, 5),
        PointRelease(0),
        [1e-4, 1e-3, 1, 50, 100],
        rtol=1e-5,
    )
    t, spread = np.transpose([(state.t, state.variance) for state in states])
    assert spread == pytest.approx(
        [inverse(lambda s: 0.002 * mpmath.sqrt(s + 1) / s**2, each) for each in t], rel=2e-4
    )
    assert (np.diff(np.log(spread)) / np.diff(np.log(t)))[[0, -1]] == pytest.approx(
        [0.5, 1], abs=0.01
    )


@pytest.mark.parametrize("name", ["exponential", "gamma", "mixed", "mittag-leffler", "pareto 0.4"])
class TestAges:
    ages, alpha = (0.02, 0.3), 0.5

    def psi(self, name, age):
        return inverse(LAWS[name][1], age) * np.exp(-self.alpha * age)

    def test_at_rest_and_from_an_old_start(self, name):
        law, survival = LAWS[name]
        model, mean = Model(law, tempering=self.alpha), float(survival(mpmath.mpf(self.alpha)))
        xi = [2 * self.psi(name, age) / mean for age in self.ages]
        older = [
            inverse(lambda s: (mean - survival(s + self.alpha)) / s / mean, age)
            for age in self.ages
        ]
        old = evolve(model, line(4), 2.0, [0.1], rtol=1e-6, age="equilibrium", ages=self.ages)
        for state in (stationary(model, line(4), 2.0, ages=self.ages), *old):
            assert np.ravel(state.ages([0.3])) == pytest.approx([*xi, *older], rel=1e-4, abs=1e-7)

    def test_in_time_by_renewal_theory(self, name):
        law, survival = LAWS[name]
        (state,) = evolve(
            Model(law, tempering=self.alpha), line(4), 2.0, [1], rtol=1e-6, ages=(*self.ages, 1.5)
        )
        arrivals = [
            inverse(lambda s: 2 / (s * survival(s + self.alpha)) - 2, 1 - age) for age in self.ages
        ]
        xi = [each * self.psi(name, age) for each, age in zip(arrivals, self.ages, strict=True)]
        assert state.ages([0.3])[0][0] == pytest.approx([*xi, 0], rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("name", ["gamma", "mixed", "mittag-leffler", "pareto 0.4"])
def test_a_finite_age_is_a_run_that_began_earlier(name):
    """An even density stays as it is, so its ages and escapes tell how long it has been there."""
    model, settings = Model(LAWS[name][0], tempering=0.5), {"rtol": 1e-6, "ages": [0.05, 0.2, 0.6]}
    (aged,) = evolve(model, line(2), 2.0, [0.1], age=0.3, **settings)
    (fresh,) = evolve(model, line(2), 2.0, [0.4], **settings)
    assert np.ravel(aged.ages([0.3])) == pytest.approx(
        np.ravel(fresh.ages([0.3])), rel=1e-3, abs=1e-6
    )
    assert aged.escape_rate.x.array == pytest.approx(fresh.escape_rate.x.array, rel=1e-4)


@pytest.mark.parametrize("age", [1e-9, 1e12])
def test_an_age_far_from_the_length_of_the_run(age):
    model = Model(PowerLaw(0.5, 0.1), tempering=0.2)
    (found,), (limit,) = (
        evolve(model, line(10), "x < 0.5", [1], rtol=1e-5, age=each)
        for each in (age, "zero" if age < 1 else "equilibrium")
    )
    assert values(found) == pytest.approx(values(limit), abs=1e-4)


def test_the_share_that_is_older_follows_the_arcsine_law():
    ages = np.array([0, 0.1, 0.5, 0.9, 2])
    (state,) = evolve(Model(PowerLaw(0.5, 1)), line(4), 1.0, [1], rtol=1e-6, ages=ages)
    assert state.ages([0.5])[1][0] == pytest.approx(
        1 - 2 / np.pi * np.arcsin(np.sqrt(ages.clip(0, 1))), abs=1e-4
    )


def test_a_law_of_the_user_needs_only_its_kernel():
    @dataclass(frozen=True)
    class TwoOrders(fracfem.WaitingLaw):
        jump: float = fracfem.coefficient(above=0)

        def kernel(self, lam):
            return 0.1 * lam**-0.3 + 0.1 * lam**-0.7

    decay = JUMP**2 / 2 * (2 * 40 * np.sin(np.pi / 80)) ** 2
    (state,) = evolve(Model(TwoOrders(JUMP)), line(40), COSINE, [3], rtol=1e-6)
    assert state.probe([0])[0] - 1 == pytest.approx(
        inverse(lambda s: 0.8 / (s + decay / (0.1 * s**-0.3 + 0.1 * s**-0.7)), 3), abs=1e-5
    )


def own_law(kernel, **fields):
    @dataclass(frozen=True)
    class Own(fracfem.WaitingLaw):
        jump: float = fracfem.coefficient(above=0)
        scale: float = fracfem.coefficient(above=0, default=1.0)

        def kernel(self, lam):
            return self.scale * kernel(lam)

    return Own(JUMP, **fields)


ROUGH_SPECTRA = {
    "branch point": lambda s: 0.02 + 0.02 * ((s + 0.3) ** 0.2 - 0.3**0.2) / s,
    "singular edge": lambda s: 0.1 / (s + 2) ** 0.7,
    "poles": lambda s: 0.01 + 0.3 / (s + 1) + 2 / (s + 40),
    "pole and cut": lambda s: 0.05 * s**-0.4 + 0.2 / (s + 0.7),
    "constant": lambda s: 0.05,
}


@pytest.mark.parametrize(("rtol", "scale"), [(1e-3, 1), (1e-7, 1), (1e-5, "1 + 0*x")])
@pytest.mark.parametrize("name", ROUGH_SPECTRA)
def test_a_law_of_the_user_may_have_poles_and_branch_points(name, rtol, scale):
    kernel, decay = ROUGH_SPECTRA[name], JUMP**2 / 2 * (2 * 20 * np.sin(np.pi / 40)) ** 2
    model = Model(own_law(kernel, scale=scale))
    for state in evolve(model, line(20), COSINE, [0.3, 5], rtol=rtol):
        exact = inverse(lambda s: 0.8 / (s + decay / kernel(s)), state.t)
        assert state.probe([0])[0] - 1 == pytest.approx(exact, abs=10 * rtol)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (lambda s: 3 + 3 * s + s**2, "off by"),
        (lambda s: 1 + 1 / (s**2 + 0.1 * s + 1), "off by"),
        (lambda s: 1 / np.sqrt(np.abs(s)), "off by"),
        (lambda s: np.nan * s, "not finite"),
        (lambda s: 1 / math.sqrt(s), "fails with"),
        (lambda s: 1 / np.cbrt(s), "fails with TypeError"),
        (lambda s: 1 if s > 1 else s**-0.5, "fails with ValueError"),
        (lambda s: np.array([1.0, 2.0]), "fails with ValueError"),
    ],
)
def test_a_law_that_no_modes_fit_is_refused_with_the_reason(kernel, words):
    with pytest.raises(fracfem.InputError, match=f"law 'Own'.*{words}"):
        evolve(Model(own_law(kernel)), line(20), COSINE, [5])

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import fracfem
from fracfem import Boundary, Case, InputError, MittagLeffler, Model, PowerLaw, random_walk
from support import CASE, COSINE, inverse, line, solved, square, table

X = np.linspace(0.05, 0.95, 7)
VARIABLE = Model(PowerLaw("0.4 + 0.5*x", 0.05))


def deviations(case, particles, points=X):
    """Walk minus finite elements, in standard errors; and the walk's values and errors."""
    found, errors = random_walk(case, particles, seed=1).probe(points)
    fine = replace(case, mesh=line(100) if np.ndim(points) == 1 else square(24), rtol=1e-4)
    return (found - [state.probe(points) for state in solved(fine)[0]]) / errors, found, errors


@pytest.mark.parametrize(
    ("model", "initial", "particles"),
    [
        (VARIABLE, 1.0, 100_000),
        (Model(PowerLaw(0.6, 0.05), signal="x*sin(3*t)"), 1.0, 100_000),
        (
            Model(PowerLaw(0.5, 0.02), tempering="4*x*(t > 0.5)", force=["2*cos(t)"]),
            COSINE,
            100_000,
        ),
        (
            Model(
                MittagLeffler(0.7, 0.005, 0.04),
                volume_filling="1 - rho",
                adhesion="1 - 0.5*rho",
                signal="x",
            ),
            "0.5 + 0.4*cos(pi*x)",
            5_000,
        ),
        (Model(MittagLeffler(0.5, 0.001, 0.04), tempering="3*rho^2"), COSINE, 5_000),
        (Model(fracfem.Pareto("0.5 + x", 0.01, 0.04)), COSINE, 100_000),
        (Model(fracfem.Gamma(0.01, 0.04), signal="x", volume_filling=0.5), COSINE, 100_000),
    ],
    ids=[
        "variable order",
        "moving signal",
        "tempering",
        "crowding",
        "density tempering",
        "pareto",
        "gamma",
    ],
)
def test_particles_agree_with_finite_elements(model, initial, particles):
    off, found, errors = deviations(Case(model, line(25), initial, [0.7, 2]), particles)
    assert np.abs(off).max() < 4
    assert np.sqrt(np.mean(off**2)) > 0.3  # the error bars are not inflated
    assert np.ptp(found) > 10 * errors.max()  # and there is something to get wrong


def test_particles_agree_in_two_dimensions():
    case = Case(
        Model(PowerLaw("0.5 + 0.3*x*y", 0.05), signal="y", force=[-1, 0]), square(12), 1.0, [1]
    )
    assert np.abs(deviations(case, 200_000, np.column_stack([X, X[::-1]]))[0]).max() < 4


def test_the_caputo_form_fails_the_same_test():
    # With a Caputo derivative on the left, a uniform density is a solution for any μ(x).
    _, found, errors = deviations(Case(VARIABLE, line(25), 1.0, [0.7, 2]), 100_000)
    assert np.abs((found - 1.0) / errors).max() > 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "survival"),
    [
        (fracfem.Exponential(2, 1), lambda t: np.exp(-t / 2)),
        (fracfem.Gamma(2, 1), lambda t: (1 + t / 2) * np.exp(-t / 2)),
        (
            fracfem.MixedExponential([0.7, 0.3], [5, 0.1], 1),
            lambda t: 0.7 * np.exp(-5 * t) + 0.3 * np.exp(-0.1 * t),
        ),
        (fracfem.Pareto(0.6, 2, 1), lambda t: (1 + t / 2) ** -0.6),
        (fracfem.Pareto(3, 2, 1), lambda t: (1 + t / 2) ** -3.0),
        (MittagLeffler(0.5, 2, 1), lambda t: special.erfcx(np.sqrt(t / 2))),
        (MittagLeffler(1, 2, 1), lambda t: np.exp(-t / 2)),
        (
            MittagLeffler(0.8, 1, 1),
            lambda t: np.interp(
                np.log(t),
                np.linspace(-12, 14, 200),
                [
                    inverse(lambda s: s**-0.2 / (s**0.8 + 1), e)
                    for e in np.exp(np.linspace(-12, 14, 200))
                ],
            ),
        ),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_waiting_times_pass_kolmogorov_smirnov(law, survival):
    waits = law.draw(np.random.default_rng(5), 50_000)
    assert stats.kstest(waits, lambda t: 1 - survival(t)).pvalue > 0.01
    assert stats.kstest(1.1 * waits, lambda t: 1 - survival(t)).pvalue < 1e-4


@pytest.mark.parametrize("mu", [1.0, "0.5 + 0.3*x"], ids=["markov", "memory"])
def test_the_mean_field_converges_at_order_two(mu):
    model = Model(
        PowerLaw(mu, 0.1),
        volume_filling="1 - rho",
        adhesion="1 - 0.5*rho",
        signal="sin(2*x)",
        tempering=0.3,
    )
    case, errors = Case(model, line(1280), "0.5 + 0.3*cos(pi*x)", [0.5], steps=10), []
    (reference,), _ = solved(case)
    for cells in (40, 80, 160):
        walk = random_walk(replace(case, mesh=line(cells)), mean_field=True)
        errors.append(np.sqrt(np.mean((walk.density[0] - reference.probe(walk.x)) ** 2)))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.1)
    assert errors[-1] < 1e-4


def test_crowded_particles_agree_with_their_mean_field_in_two_dimensions():
    model = Model(
        fracfem.Exponential(0.05, 0.125),
        volume_filling="1 - rho",
        adhesion="1 - 0.5*rho",
        signal="x*y",
    )
    case = Case(model, square(4), "0.2 + 0.7*(x < 0.5)", [1], rtol=1e-4)
    mean = random_walk(case, mean_field=True)
    found, errors = random_walk(case, 20_000).probe(mean.x)
    assert np.abs((found - mean.density) / errors).max() < 4


@pytest.mark.parametrize(
    ("law", "terms", "age"),
    [
        (fracfem.MobileImmobile(0.5, 0.05, 1), {"force": [3], "loss": "20*x"}, 0),
        (fracfem.TruncatedPower(0.6, 0.002, 0.3, 0.025), {"anisotropy": [[2]], "force": [3]}, 0),
        (PowerLaw(0.5, 0.05), {"signal": "sin(2*pi*x)/2", "tempering": 0.3}, 2),
    ],
    ids=["loss", "anisotropy", "age"],
)
def test_on_a_ring_particles_mean_field_and_elements_agree(law, terms, age):
    ring = replace(line(30), periodic=True)
    case = Case(Model(law, **terms), ring, "1 + 0.8*sin(2*pi*x)", [0.5], age=age)
    mean = random_walk(case, mean_field=True)
    found, errors = random_walk(case, 60_000).probe(mean.x)
    assert np.abs((found - mean.density) / errors).max() < 4
    (state,), _ = solved(replace(case, mesh=replace(ring, degree=2)))
    assert mean.density[0] == pytest.approx(state.probe(mean.x), abs=0.015)


def test_the_mean_field_runs_where_the_equation_is_ill_posed(cli, tmp_path):
    (tmp_path / "case.toml").write_text(
        CASE + '[model]\nvolume_filling = "1 - rho"\nadhesion = "1 - 0.9*rho"\n'
    )
    assert "fracfem walk --mean-field" in cli("run", "case.toml")[2]
    code, _, said = cli("walk", "case.toml", "--mean-field", "--out", "out")
    assert (code, "solved alone" in said) == (0, True)
    series = table(tmp_path / "out/series.csv")
    assert series["mass"] == pytest.approx(0.5)
    assert 0.8 < series["max"][-1] <= 1


def test_a_seed_fixes_the_walk():
    one, same, other = (
        random_walk(Case(VARIABLE, line(8), 1.0, [1]), 500, seed=seed).density for seed in (1, 1, 2)
    )
    assert (one == same).all()
    assert (one != other).any()


@pytest.mark.parametrize(
    ("extra", "settings", "words"),
    [
        ({"death": 1}, {}, "model.death"),
        ({"source": "x"}, {}, "model.source"),
        ({"source": fracfem.PointSource(0.5)}, {}, "model.source"),
        ({"anisotropy": [["1 + x"]]}, {}, "model.anisotropy"),
        ({"loss": 1e4}, {}, "model.loss is too high"),
        ({}, {"fluxes": ["left"]}, "output.fluxes"),
        ({}, {"mesh": replace(line(10), symmetry="sphere")}, "mesh.symmetry"),
        ({"boundary": {"left": Boundary(leak=1)}}, {}, "boundary.left"),
        ({"chemical": fracfem.Chemical(diffusivity=1)}, {}, "chemical"),
        ({"tempering": 1}, {"age": "equilibrium"}, "initial.age"),
        ({}, {"ages": [0.1]}, "output.ages"),
        ({}, {"initial": None, "times": None}, "stationary"),
        ({}, {"mesh": fracfem.disk(1, 3)}, "disk"),
        ({"signal": "30*x*t"}, {}, "too steep"),
        ({"adhesion": "1 + rho"}, {}, "model.adhesion is a probability"),
        ({"waiting": fracfem.Exponential(1, "0.1 + 0.1*x")}, {}, "waiting.jump"),
    ],
)
@pytest.mark.parametrize(
    "how", [{"particles": 100}, {"mean_field": True}], ids=["particles", "mean field"]
)
def test_what_the_walk_does_not_cover_is_refused_by_name(extra, settings, words, how):
    case = replace(
        Case(replace(Model(PowerLaw(0.5, 0.1)), **extra), line(10), 1.0, [1], steps=None),
        **settings,
    )
    with pytest.raises(InputError, match=words):
        random_walk(case, **how)

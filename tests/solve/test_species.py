"""Several species in time, against Laplace inversion, SciPy's integrators and their invariants."""

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fracfem
from fracfem import Boundary, Case, InputError, Mixture, Model, PowerLaw, evolve, stationary
from fracfem.mesh.shapes import block
from support import inverse, line, solved, square, values

FIXED = Model(PowerLaw(1, 0))


def receptors(on, off, **terms):
    ligand = Model(PowerLaw("0.5 + 0.3*x", 0.1), **terms)
    return Mixture({"L": ligand, "R": FIXED, "C": FIXED}, {"L + R -> C": on, "C -> L + R": off})


def mode_amplitudes(laws, rates, start, eigenvalue, t):
    """A mode of a linear network. What takes a species away shifts its memory."""

    def transform(s, index):
        matrix = s * mpmath.eye(len(laws)) - mpmath.matrix(rates)
        for i, (mu, diffusivity) in enumerate(laws):
            matrix[i, i] += eigenvalue * diffusivity * (s - rates[i][i]) ** (1 - mu)
        return mpmath.lu_solve(matrix, mpmath.matrix(start))[index]

    return np.array([inverse(lambda s, i=i: transform(s, i), t) for i in range(len(laws))])


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "cells"), [(1, 30), (2, 10), (2, 66), (3, 4), (3, 9)])
def test_a_network_with_memory_meets_its_laplace_transform(dimension, cells):
    laws = {"A": (0.4, 0.2), "B": (0.9, 0.05), "C": (1, 0)}
    mixture = Mixture(
        {name: Model(PowerLaw(*law)) for name, law in laws.items()},
        {"A -> 2 B": 0.7, "B -> C": 1.5, "C -> A": 0.3, "C -> C + B": 0.1, "B ->": 0.4},
    )
    rates = [[-0.7, 0, 0.3], [1.4, -1.9, 0.1], [0, 1.5, -0.3]]
    mesh = block(MPI.COMM_WORLD, [0] * dimension, [1] * dimension, [cells] * dimension)
    start = {"A": "1 + cos(pi*x)", "C": "0.5 - 0.2*cos(pi*x)"}
    (state,) = evolve(mixture, mesh, start, [2], rtol=1e-5)
    eigenvalue = (2 * cells * np.sin(np.pi / 2 / cells)) ** 2
    exact = sum(
        mode_amplitudes(list(laws.values()), rates, first, each, 2)
        for first, each in (([1, 0, 0.5], 0), ([1, 0, -0.2], eigenvalue))
    )
    found = [state[name].probe([[0.0] * dimension])[0] for name in laws]
    assert found == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_without_memory_it_is_reaction_and_diffusion():
    mixture = Mixture(
        {"U": Model(PowerLaw(1, 0.01)), "V": Model(PowerLaw(1, 0.2), death="0.1*U")},
        {"-> U": 0.2, "-> V": "1 + sin(t)*x", "U ->": 1, "2 U + V -> 3 U": "1/(1 + 0.1*V)"},
    )
    x = np.linspace(0, 1, 21)

    def change(t, y):
        u, v = y.reshape(2, -1)
        du, dv = (np.diff(np.pad(each, 1, "reflect"), 2) * 400 for each in (u, v))
        made = u * u * v / (1 + 0.1 * v)
        return np.r_[0.01 * du + 0.2 - u + made, 0.2 * dv + 1 + np.sin(t) * x - made - 0.1 * u * v]

    exact = solve_ivp(change, (0, 12), np.r_[1 + 0.3 * x, 0 * x + 1], "Radau", rtol=1e-10).y[:, -1]
    (state,) = evolve(mixture, line(20), {"U": "1 + 0.3*x", "V": 1}, [12], rtol=1e-5)
    for name, wanted in zip("UV", exact.reshape(2, -1), strict=True):
        assert state[name].probe(x) == pytest.approx(wanted, abs=1e-4 * wanted.max())


def test_one_species_is_a_model_and_a_reaction_is_its_death():
    law, start = fracfem.Pareto("0.5 + x", 0.05, 0.1), "0.5 + 0.4*cos(pi*x)"
    alone = Model(law, volume_filling="1 - rho", death="2*rho + x", source=0.1)
    mixture = Mixture(
        {"A": Model(law, volume_filling="1 - A")}, {"2 A ->": 1, "A ->": "x", "-> A": 0.1}
    )
    (one,) = evolve(alone, line(20), start, [2], steps=20, ages=[0.3])
    (other,) = evolve(mixture, line(20), {"A": start}, [2], steps=20, ages=[0.3])
    assert values(other["A"]) == pytest.approx(values(one), rel=1e-9)
    assert np.array(other["A"].ages([0.3])) == pytest.approx(np.array(one.ages([0.3])), rel=1e-8)


@pytest.mark.parametrize("rate", [1, 1e6, 1e14])
@pytest.mark.parametrize(
    "steps",
    [
        {"end": 1e30, "steps": 1},
        {"end": 1e6, "steps": 4, "scheme": "sdirk4"},
        {"end": 1e-3, "steps": 3},
        {"end": 1e12},
    ],
)
def test_densities_stay_positive_and_totals_hold_at_any_step(rate, steps):
    mixture = receptors(30 * rate, 0.1 * rate, signal="3*x")
    start = {"L": "4*(x < 0.31)", "R": "2*(x > 0.52)"}
    first, *later = evolve(mixture, line(30), start, every_step=True, **steps)
    for state in later:
        assert min(each.min for each in state.values()) >= 0
        for name in "LR":
            assert state[name].mass + state["C"].mass == pytest.approx(first[name].mass, rel=1e-11)


@pytest.mark.parametrize("on", [1e6, {"gel": 1e6, "elsewhere": 2}])
@pytest.mark.parametrize("mu", [0.6, {"gel": 0.4, "elsewhere": "0.8 + x"}])
def test_huge_steps_pass_through_a_titration(on, mu):
    ligand = Model(fracfem.Pareto(mu, 0.01, 0.1), volume_filling="1 - (L + C)/4", signal="R")
    mixture = Mixture(
        {"L": ligand, "R": FIXED, "C": FIXED},
        {"L + R -> C": on, "C -> L + R": 1},
        regions={"gel": "x < 0.5"},
    )
    *_, state = evolve(mixture, square(6), {"L": "x", "R": 0.5}, [1, 1e15], steps=4)
    assert state["L"].mass + state["C"].mass == pytest.approx(0.5, rel=1e-11)
    assert min(each.min for each in state.values()) >= 0


def test_fast_binding_is_in_equilibrium_at_every_place():
    (state,) = evolve(receptors(2e9, 1e9), square(6), {"L": "2*x*y", "R": 1}, [0.5], rtol=1e-4)
    ligand, free, bound = (values(state[name]) for name in "LRC")
    assert bound == pytest.approx(2 * ligand * free, abs=1e-6)


def test_species_that_share_a_room_never_overfill_it():
    def pulled(signal, mu):
        return Model(PowerLaw(mu, 0.1), signal=signal, volume_filling="1 - A - B", tempering=0.1)

    mixture = Mixture({"A": pulled("20*x", 0.6), "B": pulled("8*x", 0.9)})
    start = {"A": "0.9*(x < 0.5)", "B": 0.1}
    for steps in ({}, {"steps": 3}):
        first, *later = evolve(mixture, line(40), start, [1e4], every_step=True, **steps)
        for state in later:
            assert (values(state["A"]) + values(state["B"])).max() <= 1 + 1e-12
            assert min(state["A"].min, state["B"].min) >= 0
            assert state["A"].mass == pytest.approx(first["A"].mass, rel=1e-11)


def test_species_in_other_units_are_each_as_accurate():
    def scaled(unit):
        mixture = Mixture(
            {"A": Model(PowerLaw(0.6, 0.1)), "B": Model(PowerLaw(0.8, 0.02), signal="A")},
            {"A -> A + B": unit, "2 B ->": 1 / unit},
        )
        (state,) = evolve(mixture, square(40), {"A": "1 + cos(pi*x)*y"}, [2], rtol=1e-4)
        return values(state["B"]) / unit

    usual = scaled(1.0)
    assert scaled(1e-15) == pytest.approx(usual, abs=1e-3 * usual.max())


def test_a_species_that_is_never_made_stays_empty():
    mixture = Mixture(
        {"A": Model(PowerLaw(0.6, 0.1)), "B": Model(PowerLaw(0.7, 1))}, {"A + B -> 2 B": 50}
    )
    (state,) = evolve(mixture, line(10), {"A": "1 + x"}, [100])
    assert state["B"].max == 0
    assert state["A"].mass == pytest.approx(1.5, rel=1e-12)


def test_a_late_pulse_of_a_rate_is_not_missed():
    mixture = Mixture(
        {"A": FIXED, "B": Model(PowerLaw(0.5, 1))}, {"A -> B": "1e3*(70 < t < 70.001)"}
    )
    (state,) = evolve(mixture, line(4), {"A": 1}, [100], rtol=1e-5)
    assert state["B"].mass == pytest.approx(1 - np.exp(-1), rel=1e-4)


def test_a_rate_that_switches_off_holds_its_product_at_the_threshold():
    mixture = Mixture({"A": Model(PowerLaw(0.7, 0.1)), "B": FIXED}, {"A -> B": "2*(B < 0.3)"})
    (state,) = evolve(mixture, line(10), {"A": "1 + x"}, [5])
    assert values(state["B"]) == pytest.approx(0.3, abs=1e-3)
    assert state["A"].mass + state["B"].mass == pytest.approx(1.5, rel=1e-11)


@pytest.mark.slow
def test_media_and_walls_lead_to_the_same_rest_as_the_solve_at_rest():
    mixture = Mixture(
        {
            "L": Model(
                PowerLaw({"gel": 0.5, "elsewhere": 0.9}, 0.1),
                tempering=0.2,
                boundary={"left": Boundary(density=1)},
            ),
            "R": FIXED,
            "C": FIXED,
            "P": Model(PowerLaw(1, 0.3), boundary={"right": Boundary(leak="1 + L")}),
        },
        {"L + R -> C": {"gel": 5, "elsewhere": 1}, "C -> R + P": 0.5},
        regions={"gel": "x > 0.5"},
    )
    start = {"R": {"gel": 2, "elsewhere": 0.1}}
    (late,), run = solved(Case(mixture, line(20), start, [1e4], rtol=1e-5))
    rest = stationary(mixture, line(20), initial=start)
    assert run.mass_error < 1e-11
    for name in mixture.species:
        assert values(late[name]) == pytest.approx(values(rest[name]), abs=1e-4 * rest[name].max)


def test_those_that_a_reaction_makes_are_young():
    """Nothing escapes from a fixed site, so the ages there are those of births and deaths."""
    mixture = Mixture({"A": Model(PowerLaw(0.6, 0.1)), "B": FIXED}, {"A -> A + B": 2, "B ->": 0.5})
    (state,) = evolve(mixture, line(4), {"A": 1}, [3], rtol=1e-6, ages=[1])
    xi, older = state["B"].ages([0.5])
    assert xi == pytest.approx(2 * np.exp(-0.5), rel=1e-5)
    assert older == pytest.approx((np.exp(-0.5) - np.exp(-1.5)) / (1 - np.exp(-1.5)), rel=1e-5)


def test_rest_keeps_the_totals_of_the_start():
    """Without a drift the ligand is even, and the isotherm says how much of it is bound."""
    mixture = Mixture(
        {"L": Model(PowerLaw(1, 0.1)), "R": FIXED, "C": FIXED}, {"L + R -> C": 4, "C -> L + R": 1}
    )
    rest = stationary(mixture, square(5), initial={"L": "3*x", "R": "2*y"})
    free = np.roots([4, 1 + 4 - 6, -1.5]).max()
    assert values(rest["L"]) == pytest.approx(free, rel=1e-9)
    assert rest["C"].probe([[0.3, 0.8]]) == pytest.approx(1.6 * 4 * free / (1 + 4 * free), rel=1e-9)


def test_binding_for_good_has_a_known_rest_only_if_it_is_linear():
    species, start = {"A": Model(PowerLaw(0.5, 0.1)), "B": FIXED}, {"A": "1 + cos(pi*x)"}
    rest = stationary(Mixture(species, {"A -> B": 4}), line(200), initial=start)
    assert rest["B"].max == pytest.approx(1 + 4 / (4 + 0.2 * np.pi**2), rel=1e-5)
    with pytest.raises(InputError, match="solve in time"):
        stationary(Mixture(species, {"A -> B": "1 + A"}), line(10), initial=start)


@pytest.mark.parametrize(
    ("species", "reactions", "words"),
    [
        ({"A": FIXED}, {"A -> b": 1}, "unknown species 'b'"),
        ({"A": FIXED}, {"A": 1}, "needs one arrow"),
        ({"A": FIXED}, {"A <-> 2 A": 1}, "each direction"),
        ({"A": FIXED}, {"A + -> ": 1}, "cannot read"),
        ({"A": FIXED}, {"A -> A": 1}, "changes nothing"),
        ({"A": FIXED}, {"A ->": -1}, "must not be negative"),
        ({"A": FIXED}, {"A ->": "k"}, "unknown name 'k'"),
        ({"x": FIXED}, {}, "formulas use this name"),
        ({"=A1": FIXED}, {}, "is no name"),
        ({"../A": FIXED}, {}, "is no name"),
        ({"A": Model(PowerLaw(1, 1), death="B")}, {}, "species.A.death: unknown name 'B'"),
        ({"A": Model(PowerLaw(1, 0), boundary={"left": Boundary(leak=1)})}, {}, "does not move"),
    ],
)
def test_a_wrong_mixture_is_refused_by_name(species, reactions, words):
    with pytest.raises(InputError, match=words):
        Mixture(species, reactions)


def test_a_rate_that_turns_negative_and_a_start_for_nobody_are_refused():
    with pytest.raises(InputError, match=r'"A ->" must not be negative.*t = '):
        list(evolve(Mixture({"A": FIXED}, {"A ->": "1 - t"}), line(4), {"A": 1}, [2]))
    with pytest.raises(InputError, match="unknown species 'a'"):
        evolve(Mixture({"A": FIXED}), line(4), {"a": 1}, [2])

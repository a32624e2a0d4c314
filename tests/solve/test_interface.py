from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import fracfem
from fracfem import Boundary, InputError, Model, PowerLaw, evolve
from fracfem.mesh.shapes import block
from support import COSINE, line, square, values


def test_all_forms_of_a_coefficient_agree():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    order = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    order.interpolate(lambda x: 0.5 + 0.3 * x[0])
    forms = [
        ("0.5 + 0.3*x", "1 - rho/3"),
        (lambda x: 0.5 + 0.3 * x, lambda rho: 1 - rho / 3),
        (order, "1 - rho/3"),
    ]
    found = [
        values(
            next(evolve(Model(PowerLaw(mu, 0.1), volume_filling=q), domain, COSINE, [1], steps=5))
        )
        for mu, q in forms
    ]
    assert np.ptp(found, axis=0).max() < 1e-11


def test_a_cellwise_function_makes_media():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    order = fem.Function(fem.functionspace(domain, ("DG", 0)))
    order.interpolate(lambda x: np.where(x[0] < 0.5, 0.4, 0.8))
    models = (
        Model(PowerLaw(order, 1)),
        Model(PowerLaw({"a": 0.4, "elsewhere": 0.8}, 1), regions={"a": "x < 0.5"}),
    )
    one, other = (
        next(evolve(model, domain, 1.0, [10], steps=5)).probe([0.49, 0.51]) for model in models
    )
    assert one == pytest.approx(other, rel=1e-10)
    assert one[0] > 1.2 * one[1]


def test_states_that_are_kept_stay_valid():
    states = evolve(Model(PowerLaw(0.5, 0.1)), line(10), COSINE, [0, 0.1, 1])
    first, early = next(states), next(states)
    seen = early.probe([0]), values(early).copy()
    last = next(states)
    assert (first.t, first.probe([0])[0]) == (0, 1.8)
    assert early.probe([0]) == seen[0] > last.probe([0])
    assert (values(early) == seen[1]).all()
    assert isinstance(last.density, fem.Function)


def test_a_mesh_that_has_moved_is_measured_anew():
    domain, model = line(10), Model(PowerLaw(1, 1))
    before = fracfem.stationary(model, domain, 1.0)
    domain.mesh.geometry.x[:] *= 2
    assert fracfem.stationary(model, domain, 1.0).max == pytest.approx(before.max / 2)


def test_nothing_cares_about_the_dimension():
    model = Model(
        PowerLaw("0.5 + 0.3*x", 0.1),
        volume_filling="1 - rho/3",
        boundary={"right": Boundary(leak=1)},
        signal="x",
    )
    meshes = line(8), square(8), block(MPI.COMM_WORLD, [0, 0, 0], [1, 2, 3], [8, 2, 3])
    found = [
        next(evolve(model, each, COSINE, [1], steps=5)).probe([[0.3, 0.4, 0.5][: i + 1]])
        for i, each in enumerate(meshes)
    ]
    assert np.ptp(found) < 1e-10


def test_multigrid_agrees_with_a_direct_solver_on_short_and_endless_steps():
    model = Model(PowerLaw("0.5 + 0.3*x", 0.1), volume_filling="1 - rho/3", signal="x")
    for end in (0.1, 1e30):
        flat, wide = (
            next(evolve(model, each, COSINE, [end], steps=3)) for each in (line(150), square(150))
        )
        assert wide.probe([[0.3, 0.7]]) == pytest.approx(flat.probe([0.3]), rel=1e-9)
        assert wide.mass == pytest.approx(1, abs=1e-12)


def test_a_flow_that_defeats_multigrid_is_solved_all_the_same():
    model = Model(
        PowerLaw(1, 1), force=["3e4*(0.5 - y)*x*(1 - x)", "3e4*(x - 0.5)*y*(1 - y)"], death=1e-3
    )
    (state,) = evolve(model, square(145), "x", [100], steps=1)
    assert state.mass == pytest.approx(0.5 / 1.1, rel=1e-10)
    assert state.min >= 0


def test_an_error_in_the_user_s_function_reaches_the_user():
    with pytest.raises(ZeroDivisionError):
        list(
            evolve(
                Model(PowerLaw(0.5, 1), tempering=lambda rho, t: rho + (1 // 0 if t > 0.5 else 0)),
                line(4),
                1.0,
                [1],
                steps=4,
            )
        )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: Model(PowerLaw("0.5 + x", 1)),
            r"waiting.mu must lie in \(0, 1\], but is 1\.\d+ at x =",
        ),
        (lambda: Model(PowerLaw(0.5, "log(x)")), "waiting.diffusivity must be"),
        (
            lambda: Model(PowerLaw(0.5, 1), tempering="0.5 - t"),
            "model.tempering must not be negative",
        ),
        (lambda: Model(PowerLaw(0.5, 1), signal="y"), "the mesh is 1D"),
        (lambda: Model(PowerLaw(0.5, 1), signal=lambda r: r), "takes 'r'"),
        (lambda: Model(PowerLaw(0.5, 1), force=[1, 2]), "1 component"),
        (lambda: Model(PowerLaw(0.5, 1), volume_filling="1 - 2*rho"), "above the capacity 0.5"),
        (lambda: Model(PowerLaw("0.5 + 0.1*S", 1), signal="t"), "does not change in time"),
        (lambda: Model(fracfem.MixedExponential([0.5, 0.4], [1, 2], 1)), "add up to 0.9"),
        (
            lambda: Model(PowerLaw(0.5, 1), boundary={"lft": Boundary(leak=1)}),
            "did you mean 'left'.*right",
        ),
        (
            lambda: Model(PowerLaw({"gle": 0.5}, 1), regions={"gel": "x < 0.5"}),
            "unknown region 'gle'.*gel",
        ),
        (
            lambda: Model(PowerLaw({"gel": 0.5}, 1), regions={"gel": "x < 0.5"}),
            "cells with no value",
        ),
    ],
)
def test_bad_models_are_refused_before_any_step(make, words):
    with pytest.raises(InputError, match=words):
        evolve(make(), line(10), 1.0, [1])

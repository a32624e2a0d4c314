import numpy as np
import pytest

from fracfem import (
    AccuracyWarning,
    Boundary,
    Case,
    Chemical,
    Exponential,
    Model,
    PowerLaw,
    SolverError,
    evolve,
    stationary,
)
from support import line, solved, square


@pytest.mark.parametrize("initial", ["x < 0.5", "0.7*(x > 0.9)", "1 - (abs(x - 0.5) < 0.1)"])
@pytest.mark.parametrize("filling", ["1 - rho", "(1 - rho)^2", "1 - rho^3"])
@pytest.mark.parametrize(("end", "steps"), [(1e-12, 3), (1.0, 1), (1.0, 12), (1e30, 2)])
def test_any_step_keeps_mass_and_bounds(initial, filling, end, steps):
    model = Model(
        PowerLaw("0.4 + 0.4*x", 1.0), volume_filling=filling, adhesion="1 - 0.3*rho", signal="3*x"
    )
    states = list(evolve(model, line(60), initial, [end], steps=steps, every_step=True))
    assert all(0 <= state.min <= state.max <= 1 for state in states)
    assert [state.mass for state in states] == pytest.approx(
        [states[0].mass] * len(states), rel=1e-12
    )


@pytest.mark.parametrize(
    "settings", [{"steps": 6, "scheme": "sdirk4"}, {"rtol": 1e-2, "scheme": "sdirk4"}]
)
def test_sdirk4_keeps_them_too(settings):
    model = Model(PowerLaw(0.9, 0.1), volume_filling="1 - rho", signal="10*x")
    states = list(evolve(model, square(12), "x + y < 0.8", [10], every_step=True, **settings))
    assert all(0 <= state.min <= state.max <= 1 for state in states)
    assert states[-1].mass == pytest.approx(states[0].mass, rel=1e-12)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_an_empty_or_a_full_domain_stays_so(level):
    (state,) = evolve(
        Model(PowerLaw(0.5, 1), volume_filling="1 - rho", signal="x"), line(10), level, [1e20]
    )
    assert (state.min, state.max) == pytest.approx((level, level), abs=1e-14)


def test_strong_drift_on_a_coarse_mesh_stays_positive():
    model = Model(PowerLaw(0.7, 0.1), force=["500*(0.5 - y)", "500*(x - 0.5) + 900"])
    states = list(evolve(model, square(6), "x > 0.5", [1], steps=10, every_step=True))
    assert min(state.min for state in states) >= 0
    assert states[-1].mean[1] > 0.95


@pytest.mark.parametrize("settings", [{"steps": 30}, {"rtol": 1e-5}])
def test_the_balance_closes_with_everything_open(settings):
    model = Model(
        PowerLaw("0.5 + 0.3*x", 0.2),
        volume_filling="1 - rho/4",
        force=["y", "cos(t)"],
        source="0.3*x*(1 + sin(t))",
        death="0.2*rho",
        boundary={
            "left": Boundary(density="1 + 0.5*sin(t)"),
            "top": Boundary(influx="0.1*t"),
            "right": Boundary(leak="2 + t"),
        },
    )
    states, run = solved(Case(model, square(8), 0.2, [2], **settings))
    assert run.mass_error < 1e-10
    assert states[-1].probe([0.0, 0.5]) == pytest.approx(1 + 0.5 * np.sin(2))


def test_what_comes_in_is_what_the_walls_and_sources_give():
    model = Model(
        PowerLaw(0.5, 0.2),
        source="2*t",
        force=["y", "x"],
        boundary={"top": Boundary(influx="3*t^2*x")},
    )
    (state,) = evolve(model, square(6), 1.0, [1], rtol=1e-7)
    assert state.mass == pytest.approx(1 + 1 + 0.5, rel=1e-6)


@pytest.mark.parametrize("wall", [Boundary(leak=1), Boundary(density=0)], ids=["leak", "held"])
def test_an_open_domain_empties_as_a_power_over_any_horizon(wall):
    model = Model(PowerLaw(0.5, 1), boundary={"left": wall})
    states, run = solved(Case(model, line(100), 1.0, [1e10, 1e40], rtol=1e-5))
    mean_exit = 1 / 3 + (wall.leak or 0)
    assert states[0].mass == pytest.approx(mean_exit / np.sqrt(np.pi * 1e10), rel=1e-3)
    assert states[1].mass < 1e-13
    assert run.mass_error < 1e-10


def test_removal_written_as_a_source_is_warned_of():
    with pytest.warns(AccuracyWarning, match="model.source is negative.*model.death"):
        next(evolve(Model(PowerLaw(0.5, 1), source="rho*(1 - rho)"), line(5), 1.5, [0.1], steps=2))


def test_a_source_that_overfills_is_explained():
    with pytest.raises(SolverError, match="no room"):
        list(
            evolve(
                Model(PowerLaw(0.5, 1), volume_filling="1 - rho", source=1),
                line(5),
                0.5,
                [1],
                rtol=1e-4,
            )
        )


class TestIllPosedAdhesion:
    model = Model(
        Exponential(0.05, 0.1), volume_filling="1 - rho", adhesion="1 - 0.9*rho", signal="2*x"
    )
    low, high = np.sort(np.roots([3 * 0.9, -4 * 0.9, 1]))

    def test_it_stops_when_the_density_enters_the_range(self):
        with pytest.raises(
            SolverError,
            match=rf"ill-posed for densities from {self.low:.4g} to {self.high:.4g}.*"
            r" at t = .* near x = (1|0\.9)",
        ):
            list(evolve(self.model, line(40), 0.2, [10]))

    def test_it_stops_at_rest(self):
        with pytest.raises(SolverError, match="ill-posed"):
            stationary(self.model, line(40), 0.4)

    def test_it_runs_below_the_range(self):
        assert next(evolve(self.model, line(40), 0.02, [10], rtol=1e-4)).max < self.low


def test_keller_segel_collapse_warns_that_the_mesh_is_outrun():
    model = Model(
        PowerLaw(1, 0.1), signal="5*c", chemical=Chemical(diffusivity=0.1, reaction="2*rho - c")
    )
    with pytest.warns(
        AccuracyWarning,
        match=r"no longer resolves the aggregate near x = 0\.\d*, y = 0\.\d* at t =",
    ):
        list(evolve(model, square(12), "5*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.05)", [2], rtol=5e-4))

import numpy as np
import pytest

import fracfem
from support import ROOT, solved, table

KNOWN = sorted((ROOT / "tests" / "known").glob("*.toml"))
SLOW = {
    "density-tempering",
    "fading-response",
    "fast-front",
    "finite-jump",
    "gel-in-disk",
    "high-degree-nonlinear",
    "moving-signal",
    "signed",
}


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=pytest.mark.slow if path.stem in SLOW else ())
        for path in KNOWN
    ],
)
def test_case_meets_its_independent_answer(path):
    states, solver = solved(fracfem.read_case(path))
    wanted = table(path.with_suffix(".csv"))
    points = np.transpose([wanted[axis] for axis in "xy" if axis in wanted])
    times = wanted.get("t", np.full(len(points), np.inf))
    for name in wanted.keys() - {"t", "x", "y", "tolerance"}:
        found = np.full(len(points), np.nan)
        for state in states:
            own = state if name == "rho" else state[name]
            found[times == state.t] = own.probe(points[times == state.t])
        assert (np.abs(found - wanted[name]) <= wanted["tolerance"]).all()
    assert solver.mass_error < 1e-11
    if (series := path.with_suffix(".series.csv")).exists():
        wanted, at = table(series), {state.t: state for state in states}
        (name,) = wanted.keys() - {"t", "tolerance"}
        found = [at[t].mass if name == "mass" else at[t].outflow(name[5:]) for t in wanted["t"]]
        assert (np.abs(found - wanted[name]) <= wanted["tolerance"]).all()


def test_figure_2_in_time_takes_few_steps_and_keeps_its_bounds():
    case = fracfem.read_case(ROOT / "tests" / "known" / "figure2-in-time.toml")
    states = list(fracfem.evolve(case.model, case.mesh, 1.0, [1e48], every_step=True))
    assert len(states) <= 600
    assert max(abs(state.mass - 1) for state in states) < 1e-11
    assert max(state.max for state in states) <= 5

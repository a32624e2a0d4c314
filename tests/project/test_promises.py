"""What is listed here has been released. It may grow, and nothing in it may change or go."""

import dataclasses
import inspect
import tomllib

import pytest

import fracfem
from support import ROOT, line

TIME = "end rtol max_step max_steps steps grading scheme age"
# Arguments in their order, with a star before those that go by name only.
CALLS = {
    "evolve": f"model mesh initial times * {TIME} ages fluxes every_step",
    "stationary": "model mesh mass * initial ages",
    "Case": f"model mesh initial times * {TIME} mass probes averages ages fluxes format",
    "Model": (
        "waiting * tempering volume_filling adhesion signal sensitivity force death source "
        "loss anisotropy signed chemical boundary regions"
    ),
    "Mixture": "species reactions * regions",
    "Boundary": "* density influx leak outflow",
    "Chemical": "* diffusivity reaction initial",
    "PointRelease": "point mass",
    "PointSource": "point rate",
    "MobileImmobile": "mu diffusivity trapping",
    "TruncatedPower": "mu tau0 cutoff jump",
    "PowerLaw": "mu diffusivity",
    "MittagLeffler": "mu tau0 jump",
    "Pareto": "mu tau0 jump",
    "Exponential": "tau0 jump",
    "Gamma": "tau0 jump",
    "MixedExponential": "weights rates jump",
    "coefficient": "variables * default above at_least at_most many",
    "Domain": "mesh * regions boundaries degree rtol symmetry periodic",
    "disk": "radius cells comm * degree rtol",
    "read_case": "file changes comm",
    "read_mesh": "file comm * degree rtol symmetry periodic",
    "read_values": "file column",
    "run": "case out * overwrite resume",
    "converge": "case within levels * exact",
    "random_walk": "case particles * seed mean_field",
    "fit": "case data vary comm",
    "frap": "file * interval cells radius cell_radius tempering columns profile delay",
}
MEMBERS = {
    "State": "t mass min max mean variance density chemical probe average ages "
    "escape_rate flux outflow plot",
    "Walk": "times x density jumps probe",
    "Convergence": "cells steps errors orders expected other_error remarks",
    "Fit": "values stderr correlation rms chi_squared converged remarks data predicted solves",
    "WaitingLaw": "kernel draw",
}
OTHERS = {
    "MixtureState",
    "MixtureWalk",
    "FracfemError",
    "InputError",
    "SolverError",
    "AccuracyWarning",
    "__version__",
}
FLAGS = {
    "run": "--out --set --overwrite --resume --checkpoint-every",
    "converge": "--in --levels --exact --out --set --overwrite",
    "walk": "--particles --seed --mean-field --out --set --overwrite",
    "fit": "--vary --out --set --overwrite",
    "frap": "--interval --cells --radius --cell-radius --tempering --out --overwrite "
    "--columns --profile --delay",
}


def test_the_public_names():
    assert set(fracfem.__all__) == CALLS.keys() | MEMBERS.keys() | OTHERS
    manual = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in set(fracfem.__all__) - {"__version__"}:
        assert getattr(fracfem, name).__doc__
        assert f"`{name}`" in manual


@pytest.mark.parametrize("name", CALLS)
def test_the_public_arguments(name):
    ordered, _, named = (each.split() for each in CALLS[name].partition("*"))
    parameters = inspect.signature(getattr(fracfem, name)).parameters
    assert [key for key, each in parameters.items() if each.kind != each.KEYWORD_ONLY][
        : len(ordered)
    ] == ordered
    assert set(named) <= parameters.keys()


def test_the_public_members():
    case = fracfem.Case(fracfem.Model(fracfem.PowerLaw(1, 1)), line(4), 1.0, [1])
    examples = {
        "State": next(fracfem.evolve(case.model, case.mesh, 1.0, [1])),
        "Walk": fracfem.random_walk(case, 4),
    }
    for name, members in MEMBERS.items():
        owner = examples.get(name, getattr(fracfem, name))
        found = (
            [each.name for each in dataclasses.fields(owner)]
            if dataclasses.is_dataclass(owner)
            else dir(owner)
        )
        assert {each for each in found if not each.startswith("_")} == set(members.split())


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(cli, command):
    assert set(FLAGS[command].split()) <= set(cli(command, "--help")[1].split())


def test_requirements_are_the_dependencies_without_dolfinx():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = (ROOT / "requirements.txt").read_text().splitlines()[1:]
    assert listed == [each for each in declared if "dolfinx" not in each]

import json

import numpy as np
import pytest

from support import CASE, table


@pytest.fixture(autouse=True)
def case(tmp_path):
    (tmp_path / "case.toml").write_text(
        CASE + 'averages = ["left"]\nages = [0.2]\n[regions]\nleft = "x < 0.5"'
    )


def test_converge_writes_its_table_and_its_plot_under_mpi(mpi_cli, tmp_path):
    _, said, _ = mpi_cli("converge", "case.toml", "--in", "space", "--levels", 3, "--out", "out")
    found = table(tmp_path / "out" / "convergence.csv")
    assert list(found) == ["level", "cells", "steps", "error", "order"]
    assert found["cells"].tolist() == [20, 40, 80]
    assert found["order"][-1] == pytest.approx(2, abs=0.1)
    assert said.count("dominates") == 1
    assert (tmp_path / "out" / "convergence.png").exists()


def test_converge_takes_an_exact_formula(cli):
    exact = "0.5 + 0.4*cos(pi*x)*exp(-D*pi^2*t)"
    cli(
        "converge",
        "case.toml",
        "--in",
        "time",
        "--exact",
        exact,
        "--set",
        "waiting.mu=1",
        "--set",
        "mesh.cells=200",
        "--out",
        "out",
    )
    assert table("out/convergence.csv")["order"][1:] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "how", [("--particles", 20000, "--seed", 4), ("--mean-field",)], ids=["particles", "mean field"]
)
def test_walk_writes_the_same_files_with_standard_errors(cli, tmp_path, how):
    cli("run", "case.toml", "--out", "run", "--set", "output.ages=", "--set", "time.steps=200")
    assert cli("walk", "run/case.toml", *how, "--out", "walk")[0] == 0
    walk, run = table("walk/probes.csv"), table("run/probes.csv")
    assert list(walk) == [*run, "stderr"]
    assert (np.abs(walk["rho"] - run["rho"]) < 4 * walk["stderr"] + 2e-3).all()
    assert (walk["stderr"] > 0).all() == (len(how) > 1)
    for name, column in table("run/series.csv").items():
        assert table("walk/series.csv")[name][-1] == pytest.approx(column[-1], rel=0.1)
    assert {each.name for each in (tmp_path / "run").iterdir()} ^ {
        each.name for each in (tmp_path / "walk").iterdir()
    } == {"walk.png", "checkpoint.npz"}
    summaries = [
        json.loads((tmp_path / each / "summary.json").read_text()) for each in ("run", "walk")
    ]
    assert summaries[0].keys() <= summaries[1].keys()


def test_walk_needs_one_of_its_two_modes(cli):
    assert (
        cli("walk", "case.toml")[0]
        == cli("walk", "case.toml", "--particles", 5, "--mean-field")[0]
        == 2
    )


@pytest.mark.parametrize("name", ["probes", "profile", "series", "ages"])
def test_a_result_file_is_data_as_it_is(cli, tmp_path, name):
    cli("run", "case.toml", "--out", "run")
    assert (
        cli("fit", "case.toml", f"run/{name}.csv", "--vary", "D", "--set", "D=0.5", "--out", "fit")[
            0
        ]
        == 0
    )
    fit = json.loads((tmp_path / "fit" / "fit.json").read_text())
    assert fit["parameters"]["D"]["value"] == pytest.approx(0.1, rel=1e-2)
    assert fit["rms"] < 1e-3
    assert cli("run", "fit/case.toml", "--out", "again")[0] == 0
    assert table("again/probes.csv")["rho"] == pytest.approx(
        table("run/probes.csv")["rho"], rel=1e-3
    )


@pytest.mark.slow
def test_a_fit_runs_under_mpi(cli, mpi_cli, tmp_path):
    cli("run", "case.toml", "--out", "run", "--set", "D=0.3")
    _, said, message = mpi_cli("fit", "case.toml", "run/profile.csv", "--vary", "D")
    assert said.count("D = 0.") == 1, message
    assert json.loads((tmp_path / "case-fit-results" / "fit.json").read_text())["parameters"]["D"][
        "value"
    ] == pytest.approx(0.3, rel=1e-2)


@pytest.mark.parametrize(
    ("data", "vary", "words"),
    [
        ("t,mass\n1,1\n2,1", "E", "unknown parameter 'E'"),
        ("t,mass\n1,1\n2,1", "idle", "never uses the parameter idle"),
        ("t,mass\n1,1", "D", "too few points"),
        ("t,mass\n1,1\ninf,1\n3,1", "D", "line 3: t is not a finite"),
        ("t,weight\n1,1\n2,1", "D", "unknown column 'weight'"),
        ("1,1\n2,1", "D", "no header"),
    ],
)
def test_a_bad_fit_is_refused_by_name(cli, tmp_path, data, vary, words):
    (tmp_path / "case.toml").write_text(CASE.replace("D = 0.1", "D = 0.1\nidle = 1"))
    (tmp_path / "data.csv").write_text(data)
    code, _, message = cli("fit", "case.toml", "data.csv", "--vary", vary, "--out", "out")
    assert (code, words in message, (tmp_path / "out").exists()) == (2, True, False)

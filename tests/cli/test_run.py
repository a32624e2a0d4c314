import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from fracfem.cli.example import bundled
from support import CASE, ENVIRONMENT, command, launch, table

RUN = ("run", "case.toml", "--out", "out")
RESTING = CASE[: CASE.index("[initial]")] + "[stationary]\nmass = 1\n[output]\nprobes = [0.0]\n"
BAD = {
    "did you mean 'diffusivity'": CASE.replace("diffusivity", "difusivity"),
    "waiting.mu must lie in (0, 1]": CASE.replace("mu = 0.5", 'mu = "0.5 + 0.6*(x > 0.97)"'),
    "model.tempering must not be negative": CASE + "[model]\ntempering = -1",
    "initial.density must not be negative": CASE.replace("0.5 + 0.4", "0.4"),
    "above the capacity": CASE + '[model]\nvolume_filling = "1 - 2*rho"',
    "does not fit": RESTING + '[model]\ntempering = 1\nvolume_filling = "1 - 2*rho"',
    "brackets do not match": CASE.replace("x)", "x"),
    "must be a finite number": CASE + '[model]\nsignal = "1/x"',
    "unknown function 'exec'": CASE.replace("cos", "exec"),
    "outside the mesh": CASE.replace("0.3]", "1.3]"),
    "no tempering": RESTING,
    "unknown region 'gel'": CASE + 'averages = ["gel"]',
    "D=-1: waiting.diffusivity": CASE + "[sweep]\nD = [1, -1]",
    "no formula uses": CASE + "[sweep]\nE = [1, 2]",
    "1 to 1000": CASE + f"[sweep]\nD = {list(range(1, 1002))}",
}


@pytest.fixture(autouse=True)
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@pytest.mark.draws
def test_the_result_files(cli, case, tmp_path):
    case.write_text(
        CASE + 'averages = ["=left, half"]\nages = [0.1]\n[regions]\n"=left, half" = "x < 0.5"'
    )
    code, said, progress = cli(*RUN)
    assert (code, "out" in said, "100%" in progress) == (0, True, True)
    probes, series, profile, ages = (
        table(f"out/{name}.csv") for name in ("probes", "series", "profile", "ages")
    )
    assert list(probes) == list(profile) == ["t", "x", "rho"]
    assert list(series) == ["t", "mass", "min", "max", "mean_x", "variance", "avg_=left, half"]
    assert list(ages) == ["t", "x", "age", "xi", "older"]
    assert probes["t"].tolist() == [0.5, 0.5, 1, 1]
    assert profile["x"][:21] == pytest.approx(np.linspace(0, 1, 21))
    assert probes["rho"][2] == profile["rho"][21] == series["max"][-1]
    assert series["avg_=left, half"][0] == pytest.approx(0.5 + 0.8 / np.pi, rel=1e-3)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["steps"] + 1 == len(series["t"])
    assert (summary["format"], summary["scheme"], summary["unknowns"], summary["ranks"]) == (
        1,
        "l1",
        21,
        1,
    )
    assert summary["mass_error"] < 1e-13 < summary["solve_seconds"] < summary["wall_seconds"]
    assert (tmp_path / "out" / "density.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out" / "density.bp").is_dir()


def test_the_written_case_runs_again_with_its_changes_and_its_tables(cli, tmp_path):
    (tmp_path / "mu.csv").write_text("x,mu\n0,0.4\n1,0.6")
    assert (
        cli(
            *RUN,
            "--set",
            "D=0.3",
            "--set",
            "waiting.mu={file = 'mu.csv'}",
            "--set",
            "model.signal=2*x",
        )[0]
        == 0
    )
    assert (
        cli("run", "out/case.toml", "--out", "again")[0]
        == cli("run", "case.toml", "--out", "plain")[0]
        == 0
    )
    first, again, plain = (
        table(f"{name}/probes.csv")["rho"].tolist() for name in ("out", "again", "plain")
    )
    assert first == again != plain


def test_results_are_replaced_only_on_request_and_only_ours(cli, tmp_path):
    cli(*RUN)
    (tmp_path / "out" / "notes.csv").write_text("mine")
    code, _, message = cli(*RUN)
    assert (code, "--overwrite" in message) == (2, True)
    assert cli(*RUN, "--overwrite", "--set", "waiting.mu=2")[0] == 2
    assert (tmp_path / "out" / "profile.csv").exists()
    assert (
        cli(
            *RUN,
            "--overwrite",
            "--set",
            "mesh.interval=",
            "--set",
            "mesh.box=[[0,0,0],[1,1,1]]",
            "--set",
            "mesh.cells=3",
            "--set",
            "output.probes=",
        )[0]
        == 0
    )
    assert not (tmp_path / "out" / "profile.csv").exists()
    assert (tmp_path / "out" / "notes.csv").read_text() == "mine"
    assert cli("run", "case.toml", "--out", ".", "--overwrite")[0] == 2
    assert (tmp_path / "case.toml").read_text() == CASE


def test_a_sweep_runs_each_value_in_a_folder_of_its_own(cli, case, tmp_path):
    case.write_text(RESTING + '[model]\ntempering = 1\nsignal = "s*x"\n[sweep]\ns = [0.5, 1]')
    assert cli(*RUN)[0] == cli(*RUN, "--resume")[0] == 0
    for s in (0.5, 1):
        assert table(f"out/s={s}/probes.csv") == {
            "x": 0,
            "rho": pytest.approx(2 * s / np.expm1(2 * s), rel=1e-3),
        }
    assert table("out/sweep.csv")["s"].tolist() == [0.5, 1]
    assert (tmp_path / "out" / "density.png").exists()
    assert cli(*RUN, "--overwrite", "--set", "s=2")[0] == 0
    assert not (tmp_path / "out" / "s=1").exists()


@pytest.mark.parametrize("words", BAD)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(cli, case, tmp_path, words):
    case.write_text(BAD[words])
    code, _, message = cli(*RUN)
    assert code == 2
    assert message.startswith("error: case.toml: ")
    assert words in message
    assert message.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "words", ["waiting.mu must lie in (0, 1]", "outside the mesh", "brackets do not match"]
)
def test_several_ranks_give_the_message_once(mpi_cli, case, tmp_path, words):
    case.write_text(BAD[words])
    code, _, message = mpi_cli(*RUN)
    assert (code, message.count(words), message.count("\n")) == (2, 1, 1)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_newton_failure_exits_1_and_keeps_the_results_so_far(case, tmp_path, ranks):
    case.write_text(
        CASE.replace("0.5 + 0.4*cos(pi*x)", "0.5")
        + '[model]\nsignal = "9*x*(t > 0.6)"\nvolume_filling = "1 - rho^2"'
    )
    done = launch(
        ranks, "-m", "fracfem", *RUN, cwd=tmp_path, environment={"PETSC_OPTIONS": "-snes_max_it 1"}
    )
    assert done.returncode == 1
    assert done.stderr.count("error: the run stops at t = 0.52") == 1
    assert table(tmp_path / "out" / "probes.csv")["t"].tolist() == [0.5, 0.5]
    assert "Newton" in json.loads((tmp_path / "out" / "summary.json").read_text())["status"]


@pytest.mark.slow
def test_petsc_options_win(cli, tmp_path):
    cli("run", "case.toml", "--out", "plain")
    options = {"PETSC_OPTIONS": "-ksp_type bcgs -pc_type jacobi -ksp_view"}
    done = launch(1, "-m", "fracfem", *RUN, cwd=tmp_path, environment=options)
    assert "type: bcgs" in done.stdout
    assert "type: jacobi" in done.stdout
    assert table("out/probes.csv")["rho"] == pytest.approx(
        table("plain/probes.csv")["rho"], rel=1e-9
    )
    done = launch(
        1,
        "-m",
        "fracfem",
        *RUN,
        "--overwrite",
        cwd=tmp_path,
        environment={"PETSC_OPTIONS": "-pc_type nonsense"},
    )
    assert (done.returncode, "PETSC_OPTIONS" in done.stderr) == (2, True)


def test_a_terminal_gets_a_bar(tmp_path):
    screen, terminal = pty.openpty()
    subprocess.run(
        command(1, "-m", "fracfem", *RUN),
        cwd=tmp_path,
        env=ENVIRONMENT | {"TERM": "xterm"},
        stderr=terminal,
        check=True,
    )
    assert "━" in os.read(screen, 100_000).decode(errors="ignore")


def test_usage_errors_exit_2_and_debug_adds_the_traceback(cli):
    assert cli("run")[0] == cli("rnu", "case.toml")[0] == cli(*RUN, "--set", "nothing")[0] == 2
    assert "Traceback" not in cli("run", "none.toml")[2]
    assert "Traceback" in cli("run", "none.toml", "--debug")[2]


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from fracfem.cli.main import main; main(['--help']); assert not {'numpy', "
        "'mpi4py'} & set(sys.modules)"
    )
    assert (
        b"converge"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )


@pytest.mark.parametrize(
    ("prelude", "environment", "words"),
    [
        ("sys.modules['dolfinx'] = None", {}, "pip install dolfinx-solver-real"),
        ("from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.9.0'", {}, "not 0.9.0"),
        (
            "from mpi4py import MPI; from petsc4py import PETSc; import dolfinx; "
            "PETSc.ScalarType = complex",
            {},
            "real double precision",
        ),
        ("pass", {"CC": "no-such-compiler", "XDG_CACHE_HOME": "cache"}, "needs a C compiler"),
    ],
    ids=["missing", "old", "complex", "compiler"],
)
def test_a_wrong_installation_is_told_what_to_do(tmp_path, prelude, environment, words):
    script = f"import sys; {prelude}; from fracfem.cli.main import main; sys.exit(main())"
    done = launch(1, "-c", script, *RUN, cwd=tmp_path, environment=environment)
    assert (done.returncode, words in done.stderr, "Traceback" in done.stderr) == (2, True, False)


@pytest.mark.slow
@pytest.mark.draws
@pytest.mark.parametrize("name", bundled())
def test_every_example_runs(cli, case, tmp_path, name):
    assert name in cli("example")[1]
    if ".geo" in bundled()[name]:
        pytest.importorskip("gmsh")
    case.write_text(cli("example", name)[1])
    assert cli(*RUN)[0] == 0
    summaries = [json.loads(path.read_text()) for path in tmp_path.glob("out/**/summary.json")]
    assert max(each["mass_error"] for each in summaries) < 1e-11
    assert not any(each["warnings"] for each in summaries)

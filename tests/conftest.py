import compileall
import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import fracfem
from fracfem.runtime import prepare

prepare()
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=300,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(20_000)


def pytest_configure(config):
    """Many tests start fracfem anew, often on several ranks."""
    if not (worker := getattr(config, "workerinput", None)):
        # Or each of them would compile the source, where Python is told to write no bytecode.
        compileall.compile_dir(Path(fracfem.__file__).parent, quiet=2)
    elif hasattr(os, "sched_setaffinity"):
        # Ranks that wait for each other would slow down the other workers.
        cores = sorted(os.sched_getaffinity(0))
        own = cores[int(worker["workerid"].removeprefix("gw")) :: worker["workercount"]]
        os.sched_setaffinity(0, own or cores)


@pytest.fixture(autouse=True)
def unpainted(request, monkeypatch):
    """Pictures take longer than most runs here, so a test that needs them says so."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("fracfem.jobs.one_case.paint", lambda *_: b"\x89PNG")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command line in a fresh folder; gives the exit code, stdout and stderr."""
    from fracfem.cli.main import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = main([str(each) for each in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def three_ranks():
    from crew import Crew

    crew = Crew(3)
    yield crew
    crew.dismiss()


@pytest.fixture
def mpi_cli(three_ranks, cli):
    """Like `cli`, and in its folder, on three ranks."""
    return three_ranks

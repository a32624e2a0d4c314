import json
from pathlib import Path

import pytest

from support import launch

pytestmark = pytest.mark.slow


def test_one_and_three_ranks_agree(tmp_path):
    found = []
    for ranks in (1, 3):
        done = launch(ranks, Path(__file__).with_name("ranks.py"), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        found.append(json.loads(done.stdout))
    assert found[0]["ranks that raised"] == [1]
    for name, numbers in found[0].items():
        for other in found[1:]:
            assert other[name] == pytest.approx(numbers, rel=1e-9, abs=1e-12), name


def test_meshes_that_branch_and_submeshes_do_not_depend_on_the_ranks(tmp_path):
    found = []
    for ranks in (1, 4):
        done = launch(ranks, Path(__file__).with_name("branches.py"), ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        found.append(json.loads(done.stdout))
    for name, numbers in found[0].items():
        for other in found[1:]:
            assert other[name] == pytest.approx(numbers, rel=1e-9), name


MANY = """
import resource
from contextlib import suppress
from mpi4py import MPI
from dolfinx.mesh import create_unit_interval
import fracfem

def spare():
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 100_000:
            taken.append(MPI.COMM_SELF.Dup())
    for each in taken:
        each.Free()
    return len(taken)

def solve(count):
    for _ in range(count):
        list(fracfem.evolve(model, create_unit_interval(MPI.COMM_WORLD, 8), 1.0, [1], steps=1))
        kept.append(fracfem.stationary(at_rest, lasting, 1.0))
    return spare(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

model = fracfem.Model(fracfem.PowerLaw(0.5, 1), signal="x")
at_rest = fracfem.Model(fracfem.PowerLaw(1, 1))
lasting, kept = create_unit_interval(MPI.COMM_WORLD, 2), []
before, after = solve(15), solve(80)
assert after[0] > before[0] - 40, (before, after)
assert after[1] < 1.02 * before[1], (before, after)
"""


def test_fresh_meshes_and_kept_states_leak_neither_communicators_nor_memory(tmp_path):
    done = launch(2, "-c", MANY, cwd=tmp_path)
    assert done.returncode == 0, done.stderr

import json
from pathlib import Path

import pytest

from support import launch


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
import resource, sys
from mpi4py import MPI
from dolfinx.mesh import create_unit_interval
import fracfem
model, peaks = fracfem.Model(fracfem.PowerLaw(0.5, 1), signal="x"), []
for _ in range(int(sys.argv[1])):
    list(fracfem.evolve(model, create_unit_interval(MPI.COMM_WORLD, 8), 1.0, [1], steps=1))
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
assert peaks[-1] < 1.05 * peaks[len(peaks) // 3], peaks[::20]
"""


def test_solves_on_fresh_meshes_leak_neither_communicators_nor_memory(tmp_path):
    done = launch(2, "-c", MANY, 300, cwd=tmp_path)
    assert done.returncode == 0, done.stderr

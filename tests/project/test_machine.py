import shutil

import pytest

from fracfem.machine import host_memory
from support import ROOT, launch

MOUNT = "30 20 0:26 {top} /sys/fs/cgroup{place} rw shared:4 - {kind} cgroup rw\n"


@pytest.mark.parametrize(
    ("group", "mount", "files"),
    [
        (
            "5:cpu:/other\n4:memory:/slurm/job_7/step_0",
            {"top": "/", "place": "/memory", "kind": "cgroup"},
            {
                "memory/slurm/job_7/memory.limit_in_bytes": 4000,
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
        (
            "4:memory:/docker/abc",
            {"top": "/docker/abc", "place": "/memory", "kind": "cgroup"},
            {"memory/memory.limit_in_bytes": 4000},
        ),
        (
            "0::/job/step",
            {"top": "/", "place": "", "kind": "cgroup2"},
            {"job/memory.max": 4000, "job/step/memory.max": "max"},
        ),
    ],
    ids=["slurm, v1", "container, v1", "v2"],
)
def test_the_tightest_control_group_limits_the_memory(tmp_path, group, mount, files):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts |= {"proc/self/cgroup": group, "proc/self/mountinfo": MOUNT.format(**mount).strip()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert host_memory(tmp_path) == 4000
    assert host_memory(tmp_path / "nowhere") > 1e8


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # Files stand where the caches' folders would be made, which stops root too.
    shutil.copytree(ROOT / "fracfem", tmp_path / "fracfem", ignore=shutil.ignore_patterns("__pyc*"))
    for module in tmp_path.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    script = (
        "import fracfem, os; assert fracfem.__file__.startswith(os.getcwd());"
        "model = fracfem.Model(fracfem.PowerLaw(1, 1), source=1);"
        "print(next(fracfem.evolve(model, fracfem.disk(1, 1), 0.0, [2], steps=1)).max)"
    )
    nowhere = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    done = launch(1, "-c", script, cwd=tmp_path, environment=nowhere)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(2)

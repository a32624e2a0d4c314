import json
from pathlib import Path

import pytest

from support import launch


def test_one_two_and_three_ranks_agree(tmp_path):
    found = []
    for ranks in (1, 2, 3):
        done = launch(ranks, Path(__file__).with_name("ranks.py"), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        found.append(json.loads(done.stdout))
    assert found[0]["ranks that raised"] == [1]
    for name, numbers in found[0].items():
        for other in found[1:]:
            assert other[name] == pytest.approx(numbers, rel=1e-9, abs=1e-12), name

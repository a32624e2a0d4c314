import math

import pytest
from scipy.optimize import brentq

from support import ROOT, launch

pytestmark = pytest.mark.slow

NUMBERS = {
    "aggregation": pytest.approx(0, abs=1e-4),
    "binding": pytest.approx(
        -brentq(lambda s: s + 3 * s / (s + 2) + 0.05 * math.pi**2 * (s + 3) ** 0.4, -1, 0), rel=2e-3
    ),
    "chemotaxis": pytest.approx(4 * (1 - math.exp(-0.74 / 0.08)), rel=1e-4),
    "figures": pytest.approx(4.82363803, abs=1e-4),  # from the first integral
    "keller_segel": pytest.approx(0.995, abs=0.005),  # packed, and not beyond capacity
    "morphogen": pytest.approx(math.sqrt(0.02 * 0.5**-0.6), rel=1e-4),
    "reaction_front": pytest.approx(1, rel=1e-7),
    "relaxation": pytest.approx(0, abs=2e-5),
    "spike": pytest.approx(216.137, rel=1e-2),  # from the first integral
    "turing": pytest.approx(0.1 + 0.9, rel=1e-2),
    "two_media": pytest.approx(0.4 - 0.8, abs=1e-3),
    "waiting_laws": pytest.approx(10 / math.gamma(1.5), rel=1e-4),
}
ON_TWO_RANKS = ("binding", "chemotaxis", "figures", "spike", "two_media")


@pytest.mark.parametrize(
    "demo", sorted((ROOT / "demos").glob("demo_*.py")), ids=lambda path: path.stem
)
def test_a_demo_draws_its_picture_and_ends_in_its_number(tmp_path, demo):
    name = demo.stem.removeprefix("demo_")
    done = launch(2 if name in ON_TWO_RANKS else 1, demo, "pictures", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    assert "warnings" not in demo.read_text("utf-8")
    assert float(done.stdout.split()[-1]) == NUMBERS[name]
    assert (tmp_path / "pictures" / f"{name}.png").stat().st_size > 10_000

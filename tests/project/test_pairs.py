import pytest
from feature_pairs import gap_of


@pytest.mark.parametrize(
    "pair",
    [
        ("pareto", "binding"),
        ("mobile-immobile", "dimers"),
        ("degree", "periodic"),
        ("held", "refined"),
        ("media", "anisotropy"),
        ("equilibrium", "cylinder"),
    ],
    ids=" and ".join,
)
def test_a_pair_of_features_resumes_as_another_scheme_runs(pair, tmp_path):
    assert gap_of(pair, tmp_path) < 1

import numpy as np
import pytest
from scipy.special import j0, jn_zeros

import fracfem
from fracfem import Case, InputError, Model, PowerLaw, converge
from support import COSINE, line, mittag_leffler

MODEL = Model(PowerLaw(0.5, 0.1))
EXACT = f"1 + 0.8*{mittag_leffler(0.5, 0.1 * np.pi**2, 1)}*cos(pi*x)"


@pytest.mark.parametrize(
    ("within", "cells", "settings"), [("space", 10, {"rtol": 1e-7}), ("time", 1000, {"steps": 10})]
)
def test_the_estimated_error_is_the_true_one(within, cells, settings):
    case = Case(MODEL, line(cells), COSINE, [1], **settings)
    estimated, measured = converge(case, within), converge(case, within, exact=EXACT)
    assert estimated.errors == pytest.approx(measured.errors, rel=0.2)  # as the manual says
    assert estimated.remarks == measured.remarks == ()


def test_a_disk_converges_to_the_bessel_mode():
    k = jn_zeros(1, 1)[0]

    def mode(amplitude):
        return lambda x, y: 1 + amplitude * j0(k * np.hypot(x, y))

    study = converge(
        Case(MODEL, fracfem.disk(1, 5), mode(1), [1], rtol=1e-6),
        "space",
        3,
        exact=mode(mittag_leffler(0.5, 0.1 * k**2, 1)),
    )
    assert study.orders[-1] == pytest.approx(2, abs=0.1)
    assert study.errors[-1] < 1e-3


@pytest.mark.slow
def test_media_and_adaptive_steps_are_refined_too():
    model = Model(PowerLaw({"a": 0.4, "elsewhere": 0.8}, 0.1), regions={"a": "x < 0.5"})
    case = Case(model, line(20), 1.0, [1], rtol=1e-4)
    assert converge(case, "space").orders[-1] == pytest.approx(2, abs=0.1)
    assert converge(case, "time", 3).orders[-1] == pytest.approx(4, abs=0.3)


def test_it_says_when_the_order_is_wrong_or_the_other_error_dominates():
    ungraded = converge(Case(MODEL, line(400), COSINE, [1], steps=20, grading=1), "time")
    assert "is expected" in ungraded.remarks[0]
    assert (
        "error in time" in converge(Case(MODEL, line(40), COSINE, [1], steps=5), "space").remarks[0]
    )
    assert (
        "error in space" in converge(Case(MODEL, line(4), COSINE, [1], steps=50), "time").remarks[0]
    )
    assert "rounding" in converge(Case(MODEL, line(4), 1.0, [1], steps=5), "space").remarks[0]


@pytest.mark.parametrize(
    ("within", "levels", "words"),
    [("time", 4, "at rest"), ("space", 2, "at least 3"), ("space", 16, "GB of memory")],
)
def test_impossible_studies_are_refused(within, levels, words):
    with pytest.raises(InputError, match=words):
        converge(Case(MODEL, fracfem.disk(1, 5), mass=1), within, levels)

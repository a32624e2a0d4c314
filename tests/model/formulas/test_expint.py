import mpmath
import pytest

from fracfem.model.formulas.expint import scaled_expint


@pytest.mark.parametrize("order", [0.1, 0.999999, 1, 2, 2.0004, 3.5, 30])
@pytest.mark.parametrize("z", [1e-12, 0.7, 50.0, 1e9, -1e-5 + 0j, -3 + 0j, -40 + 0j, -5 + 20j])
def test_the_exponential_integral_matches_mpmath(order, z):
    with mpmath.workdps(50):
        exact = complex(mpmath.exp(z) * mpmath.expint(order, z))
    assert scaled_expint(order, z) == pytest.approx(exact, rel=1e-10)

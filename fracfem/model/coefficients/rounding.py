"""Values that leave their range by rounding alone, as sin(x) does a hair beyond π."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from fracfem.arrays import Array
from fracfem.model.coefficients.rules import LAST_DIGITS, Rule

HAIR = 1e-13
"""How far an argument may be off, as a share of its size. Mesh files hold about so many digits."""


def forgiven(values: Array, rule: Rule, sides: Iterable[tuple[Array, Array]], roots: bool) -> Array:
    """The values, set on the end of their range wherever rounding explains that they are past it.

    Args:
        values: What a coefficient gave.
        rule: Its range.
        sides: For each argument, what it gives a hair below and a hair above.
        roots: Whether NaN takes the value beside it where that is close to zero, as in √sin(x).
    """
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    slack, beside = LAST_DIGITS * size, np.array(np.nan)
    for below, above in sides:
        # The lesser change, so that a jump excuses nothing.
        slack = slack + np.nan_to_num(np.fmin(np.abs(below - values), np.abs(above - values)))
        beside = np.fmin(beside, np.fmin(below, above))
    inside = values.clip(rule.at_least, rule.at_most)
    mended = np.where(np.abs(inside - values) <= slack, inside, values)
    vanishing = roots & np.isnan(values) & (np.abs(beside) <= HAIR**0.2 * size)
    return np.where(vanishing, beside.clip(rule.at_least, rule.at_most), mended)

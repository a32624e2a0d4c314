"""What a fit has found: its error bars, and plain words about them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fracfem.arrays import Array
from fracfem.study.data import Data
from fracfem.study.search import Search

SINGULAR = 1e-4
"""Below this share of the largest singular value, a direction has no effect on the data."""
_UNCONVERGED = (
    "the fit did not converge; these are its last values. Start nearer, or vary fewer parameters"
)


@dataclass(frozen=True)
class Fit:
    """The best parameters for some data.

    Attributes:
        values: The parameters by name.
        stderr: Their standard errors; infinite where the data say nothing.
        correlation: Their correlations, in the order of `values`.
        rms: The root mean square of the residuals, in the units of the data.
        chi_squared: The sum of the squared residuals, each divided by its `sigma` if given.
        converged: Whether the search came to an end. If not, these are its last values.
        remarks: What a reader of these numbers should know.
        data: The columns that were used.
        predicted: For each fitted column, what the best case gives.
        solves: How many times the case was solved.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlation: Array
    rms: float
    chi_squared: float
    converged: bool
    remarks: tuple[str, ...]
    data: dict[str, Array]
    predicted: dict[str, Array]
    solves: int


def assess(search: Search, variables: Array, jacobian: Array, converged: bool) -> Fit:
    """The fit at these variables, where the residuals have this Jacobian."""
    data, names, values = search.forward.data, search.names, search.parameters(variables)
    predicted, residuals = search.predict(variables), search.residuals(variables)
    # A column that cannot miss, such as a conserved mass, says nothing about the noise.
    telling = (
        np.abs(np.column_stack([residuals, jacobian])).reshape(len(predicted), -1).max(axis=1)
        > 1e-7
    )
    freedom = max(int(telling.sum()) * len(data.rows) - len(names), 1)
    chi_squared, weighted = float(residuals @ residuals), "sigma" in data.columns
    scale = float(np.linalg.norm(np.ravel(search.measured / search.sigma)))
    covariance, lost, idle = covariance_of(jacobian, 1e-7 * scale)
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.maximum(np.outer(spread, spread), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    spread = np.where(
        lost, np.inf, spread * (1.0 if weighted else math.sqrt(chi_squared / freedom))
    )
    stderr = {
        n: float(s * r.slope(values[n]))
        for n, s, r in zip(names, spread, search.ranges, strict=True)
    }

    remarks = [] if converged else [_UNCONVERGED]
    for name, each, variable in zip(names, search.ranges, variables, strict=True):
        for word, bound in (("lower", each.low), ("upper", each.high)):
            if abs(variable - each.variable(bound)) < 1e-4:
                remarks.append(
                    f"{name} sits on its {word} bound, {bound:.6g}, so its standard error is "
                    "only a guide"
                )
    remarks += [
        f"the data do not depend on {name}, and say nothing about it"
        for name, flag in zip(names, idle, strict=True)
        if flag
    ]
    for i, j in itertools.combinations(np.flatnonzero(~idle), 2):
        tied = abs(correlation[i, j]) > 0.99 and max(spread[i], spread[j]) > 0.3
        if tied or (lost[i] and lost[j]):
            remarks.append(
                f"the data cannot tell {names[i]} and {names[j]} apart (correlation "
                f"{correlation[i, j]:+.4f}); fix one of them, or measure something else"
            )
    remarks += _about_noise(
        data,
        residuals.reshape(predicted.shape)[telling],
        chi_squared / freedom if weighted else None,
        scale,
    )
    rms = float(np.sqrt(np.mean((predicted - search.measured) ** 2)))
    total = chi_squared if weighted else rms**2 * predicted.size
    fitted = dict(zip(data.quantities, predicted, strict=True))
    return Fit(
        values,
        stderr,
        correlation,
        rms,
        total,
        converged,
        tuple(remarks),
        data.columns,
        fitted,
        search.forward.solves,
    )


def covariance_of(jacobian: Array, noise: float) -> tuple[Array, Array, Array]:
    """(JᵀJ)⁻¹; which parameters it leaves undetermined; and which have no effect at all."""
    sizes = np.linalg.norm(jacobian, axis=0)
    idle = sizes <= noise
    sizes = np.where(idle, 1.0, sizes)
    _, singular, directions = np.linalg.svd(jacobian / sizes * ~idle, full_matrices=False)
    flat = singular < SINGULAR
    covariance = (directions.T / np.maximum(singular, SINGULAR / 100) ** 2) @ directions
    return (
        covariance / np.outer(sizes, sizes),
        idle | (np.abs(directions[flat]) > 0.01).any(axis=0),
        idle,
    )


def _about_noise(data: Data, residuals: Array, reduced: float | None, scale: float) -> list[str]:
    remarks = []
    if reduced is not None and reduced > 1.2 + 4 * math.sqrt(2 / max(residuals.size, 1)):
        remarks.append(
            f"the residuals are {math.sqrt(reduced):.2g} times as large as sigma says, so the "
            "model does not fit, or sigma and the standard errors are too small"
        )
    if len(data.rows) >= 20 and np.linalg.norm(residuals) > 1e-3 * scale:
        alike = np.sum(residuals[:, 1:] * residuals[:, :-1]) / np.sum(residuals**2)
        if alike > max(0.3, 3.5 / math.sqrt(residuals.size)):
            remarks.append(
                f"neighbouring residuals are alike (correlation {alike:.2f}), so the model misses "
                "something, and the standard errors are too small"
            )
    return remarks

"""Least squares for the parameters of a case, with error bars and plain words about them."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem.errors import AccuracyWarning, FracfemError, InputError
from fracfem.model.dual import Array
from fracfem.solve.case import Case
from fracfem.study.data import Data
from fracfem.study.forward import Forward
from fracfem.study.ranges import Range, find_range

DIFFERENCE = 1e-6
SINGULAR = 1e-4
"""Below this share of the largest singular value, a direction has no effect on the data."""
MOST_TRIALS = 40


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


def least_squares_fit(
    make: Callable[..., Case],
    start: Mapping[str, float],
    data: Data,
    progress: Callable[[int, float], None],
) -> Fit:
    """Fit the keyword arguments of `make`. `progress` gets the solves and the rms. Collective."""
    from scipy.optimize import least_squares

    if not start:
        raise InputError("--vary names no parameter")
    search = _Search(Forward(make, start, data), start, progress)
    variables, converged = np.ones(len(start)), False
    search.residuals(variables, adapt=True)
    bounds = np.transpose(
        [(each.variable(each.low), each.variable(each.high)) for each in search.ranges]
    )
    for _ in range(3):
        with (
            warnings.catch_warnings(action="ignore", category=AccuracyWarning),
            np.errstate(all="ignore"),
        ):
            result = least_squares(
                search.residuals, variables, search.jacobian, bounds, "dogbox",
                ftol=1e-6, xtol=1e-6, gtol=1e-12, max_nfev=MOST_TRIALS,
            )  # fmt: skip
        variables, frozen, converged = result.x, search.predict(result.x), result.status > 0
        # Steps that were chosen for the start may not do for the optimum.
        search.residuals(variables, adapt=True)
        drift = np.abs(search.predict(variables) - frozen).max(axis=1) / np.maximum(
            np.abs(frozen).max(axis=1), 1e-300
        )
        if not (converged and search.forward.rtol) or drift.max() <= 2 * search.forward.rtol:
            break
    return _assess(search, variables, result.jac, converged)


class _Search:
    """The residuals as a function of scaled variables."""

    def __init__(
        self, forward: Forward, start: Mapping[str, float], progress: Callable[[int, float], None]
    ) -> None:
        self.forward, self.names, self._progress, data = (
            forward,
            list(start),
            progress,
            forward.data,
        )
        self.measured = np.array([data.columns[name] for name in data.quantities])
        if len(data.rows) <= len(start):
            raise InputError(
                f"{data.source} has too few points: {len(data.rows)} for {len(start)} parameter(s); "
                "give more data, or vary fewer parameters"
            )
        sizes = np.abs(self.measured).max(axis=1, keepdims=True)
        self.sigma = data.columns.get("sigma", np.where(sizes > 0, sizes, 1.0))
        self.ranges: list[Range] = [
            find_range(name, value, lambda other, name=name: forward.check({**start, name: other}))  # type: ignore[misc]
            for name, value in start.items()
        ]
        self._known: dict[bytes, Array] = {}

    def parameters(self, variables: Array) -> dict[str, float]:
        return {
            name: each.value(float(v))
            for name, each, v in zip(self.names, self.ranges, variables, strict=True)
        }

    def predict(self, variables: Array, adapt: bool = False) -> Array:
        if adapt:
            self._known = {
                variables.tobytes(): self.forward(self.parameters(variables), adapt=True)
            }
        elif variables.tobytes() not in self._known:
            try:
                found = self.forward(self.parameters(variables))
            except FracfemError as fault:
                if "fit cannot follow" in str(fault):
                    raise
                found = np.full_like(self.measured, np.nan)  # the search then takes a shorter step
            self._known[variables.tobytes()] = found
        return self._known[variables.tobytes()]

    def residuals(self, variables: Array, adapt: bool = False) -> Array:
        misfit = self.predict(variables, adapt) - self.measured
        self._progress(self.forward.solves, float(np.sqrt(np.mean(misfit**2))))
        return (misfit / self.sigma).ravel()

    def jacobian(self, variables: Array) -> Array:
        here, columns = self.residuals(variables), []
        for index, each in enumerate(self.ranges):
            sign = 1 if variables[index] + DIFFERENCE < each.variable(each.high) else -1
            for step in (sign * DIFFERENCE, -sign * DIFFERENCE):
                column = (
                    self.residuals(variables + step * np.eye(len(variables))[index]) - here
                ) / step
                if np.isfinite(column).all():
                    break
            columns.append(np.nan_to_num(column))
        return np.transpose(columns)


def _assess(search: _Search, variables: Array, jacobian: Array, converged: bool) -> Fit:
    data, names, values = search.forward.data, search.names, search.parameters(variables)
    predicted, residuals = search.predict(variables), search.residuals(variables)
    # A column that cannot miss, such as a conserved mass, says nothing about the noise.
    telling = (
        np.abs(np.column_stack([residuals, jacobian])).reshape(len(predicted), -1).max(axis=1)
        > 1e-7
    )
    freedom = max(int(telling.sum()) * len(data.rows) - len(names), 1)
    chi_squared, weighted = float(residuals @ residuals), "sigma" in data.columns
    scale = np.linalg.norm(np.ravel(search.measured / search.sigma))
    covariance, lost, idle = _covariance(jacobian, 1e-7 * scale)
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

    remarks = (
        []
        if converged
        else [
            "the fit did not converge; these are its last values. Start nearer, or vary fewer parameters"
        ]
    )
    for name, each, variable in zip(names, search.ranges, variables, strict=True):
        for word, bound in (("lower", each.low), ("upper", each.high)):
            if abs(variable - each.variable(bound)) < 1e-4:
                remarks.append(
                    f"{name} sits on its {word} bound, {bound:.6g}, so its standard error is only a guide"
                )
    remarks += [
        f"the data do not depend on {name}, and say nothing about it"
        for name, flag in zip(names, idle, strict=True)
        if flag
    ]
    for i, j in itertools.combinations(np.flatnonzero(~idle), 2):
        if (abs(correlation[i, j]) > 0.99 and max(spread[i], spread[j]) > 0.3) or (
            lost[i] and lost[j]
        ):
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


def _covariance(jacobian: Array, noise: Any) -> tuple[Array, Array, Array]:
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


def _about_noise(data: Data, residuals: Array, reduced: float | None, scale: Any) -> list[str]:
    remarks = []
    if reduced is not None and reduced > 1.2 + 4 * math.sqrt(2 / max(residuals.size, 1)):
        remarks.append(
            f"the residuals are {math.sqrt(reduced):.2g} times as large as sigma says, so the model "
            "does not fit, or sigma and the standard errors are too small"
        )
    if len(data.rows) >= 20 and np.linalg.norm(residuals) > 1e-3 * scale:
        alike = np.sum(residuals[:, 1:] * residuals[:, :-1]) / np.sum(residuals**2)
        if alike > max(0.3, 3.5 / math.sqrt(residuals.size)):
            remarks.append(
                f"neighbouring residuals are alike (correlation {alike:.2f}), so the model misses "
                "something, and the standard errors are too small"
            )
    return remarks

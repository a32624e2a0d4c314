"""Formulas as trees of whitelisted operations, and their values."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fracfem.arrays import Values
from fracfem.model.formulas import dual
from fracfem.model.formulas.dual import Quantity, smooth, value_of

VARIABLES = ("x", "y", "z", "t", "rho", "S", "c")


def _test(relation: np.ufunc) -> Callable[..., Quantity]:
    """A comparison or a logical operation, giving 1 or 0. It must not hide a NaN."""

    def tested(*arguments: Quantity) -> Quantity:
        values = [value_of(argument) for argument in arguments]
        lost = np.isnan(values[0]) | np.isnan(values[-1])
        return np.where(lost, np.nan, relation(*values))

    return tested


def _where(condition: Quantity, yes: Quantity, no: Quantity) -> Quantity:
    return dual.where(condition, yes, no) + np.where(np.isnan(value_of(condition)), np.nan, 0.0)


COMPARISONS = {
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
}
FUNCTIONS: dict[str, Callable[..., Quantity]] = {
    "sin": smooth(np.sin, lambda x, y: np.cos(x)),
    "cos": smooth(np.cos, lambda x, y: -np.sin(x)),
    "tan": smooth(np.tan, lambda x, y: 1 + y * y),
    "exp": dual.exp,
    "log": dual.log,
    "sqrt": smooth(np.sqrt, lambda x, y: 0.5 / y),
    "tanh": smooth(np.tanh, lambda x, y: 1 - y * y),
    "abs": smooth(np.abs, lambda x, y: np.where(x < 0, -1.0, 1.0)),
    "min": lambda a, b: _where(COMPARISONS["<="](a, b), a, b),
    "max": lambda a, b: _where(COMPARISONS[">="](a, b), a, b),
    "where": _where,
}
OPERATIONS: dict[str, Callable[..., Quantity]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": dual.power,
    "negative": operator.neg,
    "and": _test(np.logical_and),
    "or": _test(np.logical_or),
    "not": _test(np.logical_not),
    **COMPARISONS,
    **FUNCTIONS,
}


@dataclass(frozen=True, eq=False)
class Formula:
    """A constant, a variable, or an operation on other formulas."""

    name: str
    arguments: tuple[Formula, ...] = ()
    variables: frozenset[str] = frozenset()
    value: Values = np.nan
    """Set for a constant: a NumPy number, or an array over sites."""

    @staticmethod
    def constant(value: Values) -> Formula:
        """A formula with this value."""
        return Formula("constant", value=np.asarray(value, dtype=float)[()])

    @staticmethod
    def variable(name: str) -> Formula:
        """The formula that is just this variable."""
        return Formula(name, variables=frozenset([name]))

    @staticmethod
    def apply(name: str, *arguments: Formula) -> Formula:
        """An operation on formulas, worked out now if they are all constant."""
        variables = frozenset[str]().union(*(argument.variables for argument in arguments))
        formula = Formula(name, arguments, variables)
        if variables:
            return formula
        with np.errstate(all="ignore"):
            return Formula.constant(value_of(formula({})))

    def __call__(self, known: Mapping[str, Quantity]) -> Quantity:
        if self.arguments:
            return OPERATIONS[self.name](*[argument(known) for argument in self.arguments])
        return known[self.name] if self.variables else self.value

    def given(self, known: Mapping[str, Values]) -> Formula:
        """The formula with these variables put in, and all that they settle worked out."""
        if self.variables.isdisjoint(known):
            return self
        if not self.arguments:
            return Formula.constant(known[self.name])
        return Formula.apply(self.name, *[argument.given(known) for argument in self.arguments])

    @property
    def switches(self) -> bool:
        """Whether its outermost operation can make it jump."""
        return self.name in (*COMPARISONS, "and", "or", "not", "where")

    def parts(self) -> Iterator[Formula]:
        """All formulas within this one, innermost first, and then itself."""
        for argument in self.arguments:
            yield from argument.parts()
        yield self

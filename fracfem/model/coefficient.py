"""Coefficients: the forms in which users give them, and the rules that they must keep."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from fracfem.errors import InputError
from fracfem.model.dual import Array
from fracfem.model.formula import VARIABLES, Formula
from fracfem.model.measured import Measured
from fracfem.model.parser import parse
from fracfem.model.places import AXES

type Coefficient = Any
"""A number, a formula, a NumPy function, a DOLFINx function, measured values, or a mapping from
region names to any of these."""

ELSEWHERE = "elsewhere"
"""In a mapping by region, the key for all cells that no other key covers."""
LAST_DIGITS = 4e-15
"""What a few operations may lose, as a share of their result."""


@dataclass(frozen=True)
class Rule:
    """What a coefficient may depend on besides the position, and which values it may take."""

    variables: str = ""
    above: float = -math.inf
    at_least: float = -math.inf
    at_most: float = math.inf
    many: bool = False
    """Whether it is a list of such coefficients."""

    def broken(self, values: Array) -> Array:
        """Where the values are out of range, or no finite numbers."""
        inside = (values > self.above) & (values >= self.at_least) & (values <= self.at_most)
        return ~(inside & np.isfinite(values))

    def complaint(self, key: str, value: float, place: str = "") -> InputError:
        """The error for a value that breaks the rule."""
        if not math.isfinite(value):
            demand = "be a finite number"
        elif self.at_most < math.inf:
            start = f"({self.above:g}" if self.above > -math.inf else f"[{self.at_least:g}"
            demand = f"lie in {start}, {self.at_most:g}]"
        else:
            demand = "be positive" if self.above == 0 else "not be negative"
        return InputError(f"{key} must {demand}, but is {value:.9g}{place and ' at '}{place}")


def coefficient(
    variables: str = "",
    *,
    default: Any = ...,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
    many: bool = False,
) -> Any:
    """Declare a field of a dataclass, such as a waiting law, as a coefficient.

    It may depend on the position and on `variables`, which for a law is "" or "S". Its values must
    keep the limits that are given. With `many` it is a list of such coefficients.
    """
    metadata = {"rule": Rule(variables, above, at_least, at_most, many)}
    return field(metadata=metadata) if default is ... else field(default=default, metadata=metadata)


def rules_of(owner: Any) -> dict[str, Rule]:
    """The coefficients that a dataclass declares."""
    return {each.name: each.metadata["rule"] for each in fields(owner) if "rule" in each.metadata}


def declared(owner: Any, table: str) -> Iterator[tuple[str, Coefficient, Rule]]:
    """The key, value and rule of each coefficient that is set, and of each entry of a list."""
    for name, rule in rules_of(owner).items():
        key, value = f"{table}.{name}", getattr(owner, name)
        if value is not None:
            for entry in entries(value) if rule.many else [value]:
                yield key, entry, rule


def entries(value: Any) -> list[Coefficient]:
    """A list of coefficients, which may have been given as a bare one."""
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def is_mesh_function(value: Any) -> bool:
    """Whether this is a DOLFINx function."""
    return hasattr(value, "function_space")


def understood(key: str, value: Coefficient) -> Coefficient:
    """Numbers and text as a `Formula`; other forms as they are."""
    if isinstance(value, str):
        try:
            return parse(value)
        except InputError as fault:
            raise InputError(f"{key}: {fault}") from None
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Formula.constant(value)
    if isinstance(value, Mapping) or callable(value):
        return value
    raise InputError(
        f"{key} must be a number, a formula, a function or a table by region, not {value!r:.40}"
    )


def leaves(key: str, value: Coefficient) -> list[Coefficient]:
    """The coefficient itself, or what it is in each region."""
    if isinstance(value, Mapping):
        return [leaf for name, each in value.items() for leaf in leaves(f"{key}.{name}", each)]
    return [understood(key, value)]


def nested(values: Iterable[Coefficient]) -> Iterator[Coefficient]:
    """The coefficients, and all that their tables by region hold."""
    for value in values:
        yield value
        if isinstance(value, Mapping):
            yield from nested(value.values())


def variables_of(key: str, value: Coefficient) -> frozenset[str]:
    """The variables that a coefficient depends on."""
    names: set[str] = set()
    for leaf in leaves(key, value):
        if isinstance(leaf, Formula | Measured):
            names.update(leaf.variables)
        elif not is_mesh_function(leaf):
            names.update(_arguments(key, leaf))
    return frozenset(names)


def _arguments(key: str, function: Any) -> Iterator[str]:
    choice = f"name its arguments among {', '.join(VARIABLES)}, as in lambda x, t: ..."
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise InputError(f"{key}: wrap the function to {choice}") from None
    for name, parameter in parameters.items():
        by_name = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if by_name and name in VARIABLES:
            yield name
        elif parameter.default is parameter.empty:
            raise InputError(f"{key}: the function takes '{name}'; {choice}")


def check_declared(owner: Any, table: str) -> None:
    """Refuse what is wrong with a dataclass's coefficients on any mesh."""
    for key, value, rule in declared(owner, table):
        check(key, value, rule)


def check(key: str, value: Coefficient, rule: Rule) -> None:
    """Refuse what is wrong with a coefficient on any mesh."""
    allowed = [*AXES, *rule.variables.split()]
    if extra := sorted(variables_of(key, value).difference(allowed)):
        raise InputError(f"{key} cannot depend on {extra[0]}; it may use {', '.join(allowed)}")
    for leaf in leaves(key, value):
        constant = isinstance(leaf, Formula) and not leaf.variables
        if constant and rule.broken(leaf.value * np.array([1, 1 - LAST_DIGITS])).all():
            raise rule.complaint(key, leaf.value)

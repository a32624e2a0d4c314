"""A coefficient at given places, ready to be evaluated often."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracfem.arrays import Array, Values
from fracfem.errors import InputError, unknown
from fracfem.model.coefficients.measured import Measured
from fracfem.model.coefficients.places import AXES, Places, describe
from fracfem.model.coefficients.rounding import HAIR, forgiven
from fracfem.model.coefficients.rules import (
    ELSEWHERE,
    Coefficient,
    Leaf,
    Rule,
    check,
    is_mesh_function,
    leaves,
    of_state,
    understood,
    variables_of,
)
from fracfem.model.coefficients.singular import integrated
from fracfem.model.formulas.dual import Dual, Quantity, filled, part, value_of
from fracfem.model.formulas.formula import NOISE, Formula

type Variables = Mapping[str, Quantity]
"""The values of `t`, `S` and the densities, as far as they are needed."""


class Known(dict[str, Quantity]):
    """Variables, and what they are on either side of a jump where some places are on one."""

    sides: Sides | None = None
    since: float | None = None
    """Where the step began, if they stand for all of it."""

    def only(self, points: Array, names: Iterable[str]) -> Known:
        """Some of the variables, at some of the places."""
        found = Known({name: part(self[name], points) for name in names})
        found.since = self.since
        if self.sides:
            below, above = ({k: part(each[k], points) for k in found} for each in self.sides[:2])
            found.sides = Sides(below, above, part(self.sides.share, points))
        return found

    def changed(self, variables: Variables) -> Known:
        """A copy with other values of these variables."""
        found = Known({**self, **variables})
        found.sides, found.since = self.sides, self.since
        return found


class Sides(NamedTuple):
    """The variables on either side of a jump."""

    below: Variables
    above: Variables
    share: Quantity
    """The weight of `above`; zero at the places that are not on a jump."""


class Field:
    """Call it with what is known to get a number, an array over the places, or a dual.

    Nothing here is collective, except that DOLFINx functions are sampled on construction. One that
    is `integrable` may be infinite at t = 0.
    """

    def __init__(
        self, key: str, value: Coefficient, rule: Rule, places: Places, integrable: bool = False
    ) -> None:
        check(key, value, rule)
        self.key, self.rule, self.places = key, rule, places
        named = variables_of(key, value)
        dimension = places.x.shape[1]
        if missing := sorted(named.intersection(AXES[dimension:])):
            raise InputError(f"{key} uses {missing[0]}, but the mesh is {dimension}D")
        self.variables = named.difference(AXES, [NOISE])
        """What it depends on besides the position."""
        self.uniform = named == self.variables and not (
            isinstance(value, Mapping) or is_mesh_function(value)
        )
        self.given = understood(key, value)
        self._evaluate = _evaluator(key, self.given, places)
        self._integrable = integrable and "t" in self.variables
        self._evaluate = self._as_given = self._timed(self._evaluate)
        self.may_jump = may_jump(key, value)
        self._fixed: Values | None = None
        if not self.variables:
            self._fixed = self.checked({})
        self.constant = float(self._fixed) if self.uniform and self._fixed is not None else None
        """The value, if it is the same everywhere and always."""

    def __call__(self, known: Variables) -> Quantity:
        if self._fixed is not None:
            return self._fixed
        if self.may_jump and isinstance(known, Known) and (sides := known.sides):
            below = self(sides.below)
            return (self(sides.above) - below) * sides.share + below
        with np.errstate(all="ignore"):
            result = self._evaluate(known)
        if isinstance(result, Dual) and not np.isfinite(result.slope).all():
            # As for sqrt(rho) at 0. Newton then takes a shorter step; the answer is the same.
            result.slope = np.nan_to_num(result.slope, posinf=0.0, neginf=0.0)
        return result

    def represent(self, evaluate: Callable[[Variables], Quantity]) -> None:
        """From now on, give these values. The rule is still checked on the true ones."""
        self._evaluate = self._timed(evaluate)
        self._fixed = None if self.variables else value_of(evaluate({}))

    def _timed(self, evaluate: Callable[[Variables], Quantity]) -> Callable[[Variables], Quantity]:
        if not self._integrable:
            return evaluate
        return integrated(self.key, evaluate, self.variables, len(self.places))

    def checked(self, known: Variables) -> Values:
        """The plain value on one side of any jump, refused if it clearly breaks the rule."""
        if self._fixed is not None:
            return self._fixed
        with np.errstate(all="ignore"):
            values = value_of(self._as_given({**known}))
        if not self.rule.broken(values).any():
            return values
        with np.errstate(all="ignore"):
            sides = self._sides(known)
            values = forgiven(np.asarray(values), self.rule, sides, not self.variables)[()]
        broken = self.rule.broken(values)
        if broken.any():
            point = int(np.argmax(broken))
            place = [describe(self.places.x[point])] if broken.ndim else []
            for name in sorted(self.variables):
                place.append(f"{name} = {value_of(part(known[name], point)):.6g}")
            raise self.rule.complaint(self.key, float(part(values, point)), ", ".join(place))
        return values

    def _sides(self, known: Variables) -> Iterator[tuple[Array, Array]]:
        """For each argument in turn, the values a hair below it and a hair above."""
        plain, x = {name: value_of(known[name]) for name in self.variables}, self.places.x

        def at(points: Array, arguments: Variables) -> Array:
            try:
                evaluate = _evaluator(self.key, self.given, replace(self.places, x=points))
                return np.asarray(evaluate(arguments))
            except InputError:  # beyond the end of a table
                return np.array(np.nan)

        for shift in HAIR * np.abs(x).max(initial=0.0) * np.eye(x.shape[1]):
            yield at(x - shift, plain), at(x + shift, plain)
        for name, value in plain.items():
            below, above = ({**plain, name: value * (1 + way * HAIR)} for way in (-1, 1))
            yield at(x, below), at(x, above)


def may_jump(key: str, value: Coefficient) -> bool:
    """Whether a coefficient might jump as the densities change."""
    return any(
        any(each.switches and of_state(each.variables) for each in leaf.parts())
        if isinstance(leaf, Formula)
        else of_state(variables_of(key, leaf))
        for leaf in leaves(key, value)
    )


def _evaluator(
    key: str, value: Leaf | Mapping[str, Coefficient], places: Places
) -> Callable[[Variables], Quantity]:
    if isinstance(value, Formula):
        marks = {NOISE: places.marks} if NOISE in value.variables else {}
        return value.given(places.coordinates | marks)
    if isinstance(value, Mapping):
        return _by_region(key, value, places)
    if is_mesh_function(value):
        if places.sample is None:
            raise InputError(f"{key} cannot be a DOLFINx function here; give a formula")
        values = places.sample(value)
        return lambda known: values
    coordinates, names = places.coordinates, variables_of(key, value)

    def plain(arguments: Mapping[str, Values]) -> Values:
        if isinstance(value, Measured):
            try:
                return value(arguments)
            except InputError as fault:
                raise InputError(f"{key}: {fault}") from None
        assert callable(value)
        return _call(key, value, arguments)

    return lambda known: _differenced(
        plain, {name: coordinates[name] if name in AXES else known[name] for name in names}
    )


def _call(key: str, function: Callable[..., ArrayLike], arguments: Mapping[str, Values]) -> Values:
    # Copies, since the function may write to its arguments.
    given = {name: np.array(each)[()] for name, each in arguments.items()}
    result = np.asarray(function(**given))
    shape = np.broadcast_shapes(*(np.shape(each) for each in given.values()))
    if result.dtype.kind not in "biuf" or result.shape not in (shape, ()):
        raise InputError(
            f"{key}: the function must return one real number, or one for each point it is "
            f"given, not {result.dtype} of shape {result.shape}"
        )
    return np.broadcast_to(result, shape).astype(float)[()]


def _differenced(
    function: Callable[[Mapping[str, Values]], Values], arguments: Variables
) -> Quantity:
    """Apply a function that knows no duals; its derivatives come from differences."""
    values = {name: value_of(each) for name, each in arguments.items()}
    result = function(values)
    slopes = []
    for name, argument in arguments.items():
        if isinstance(argument, Dual):
            size = np.abs(argument.value)
            step = 1e-7 * (size + 1e-3 * (size.max(initial=0.0) or 1e-100))
            # Towards zero where there is room: the function may not exist beyond capacity.
            moved = argument.value + np.where(argument.value > step, -step, step)
            change = (function({**values, name: moved}) - result) / (moved - argument.value)
            slopes.append(argument.slope * change)
    return Dual(np.asarray(result), sum(slopes[1:], slopes[0])) if slopes else result


def _by_region(
    key: str, table: Mapping[str, Coefficient], places: Places
) -> Callable[[Variables], Quantity]:
    pieces = [
        (points, _evaluator(key, understood(key, value), places.only(points)))
        for points, value in _share_out(key, table, places)
    ]

    def evaluate(known: Variables) -> Quantity:
        values, slopes = np.empty(len(places)), None
        for points, piece in pieces:
            result = piece({name: part(each, points) for name, each in known.items()})
            values[points] = value_of(result)
            if isinstance(result, Dual):
                slopes = np.zeros((len(result.slope), len(places))) if slopes is None else slopes
                slopes[:, points] = result.slope
        return values if slopes is None else Dual(values, slopes)

    return evaluate


def _share_out(
    key: str, table: Mapping[str, Coefficient], places: Places
) -> list[tuple[Array, Coefficient]]:
    """The points for each value of a table by region. Each point must get exactly one."""
    names = [name for name in table if name != ELSEWHERE]
    owner = np.full(len(places), -1)
    for index, name in enumerate(names):
        if str(name) not in places.regions:
            raise InputError(f"{key}: {unknown('region', str(name), places.regions)}")
        inside = places.regions[str(name)]
        for other in np.unique(owner[inside]):
            if other >= 0 and not _same(table[names[other]], table[name]):
                raise InputError(
                    f"{key} has two values where the regions '{names[other]}' and '{name}' "
                    f"overlap; give one of them, and the other value as '{ELSEWHERE}'"
                )
        owner[inside] = index
    if ELSEWHERE not in table and (owner < 0).any():
        point = int(np.argmin(owner))
        homes = [f"'{name}'" for name, inside in places.regions.items() if inside[point]]
        raise InputError(
            f"{key} leaves cells with no value, near {describe(places.x[point])}; "
            f"give one for {' or '.join([*homes[:1], repr(ELSEWHERE)])}"
        )
    indices = {name: index for index, name in enumerate(names)} | {ELSEWHERE: -1}
    return [(np.flatnonzero(owner == indices[name]), value) for name, value in table.items()]


def _same(one: Coefficient, other: Coefficient) -> bool:
    if isinstance(one, Formula) and isinstance(other, Formula) and not one.variables:
        return bool(one.value == other.value)
    return one is other or (isinstance(one, str | int | float) and one == other)


def values_at(key: str, value: Coefficient, rule: Rule, places: Places, **known: float) -> Array:
    """A coefficient that is needed only once, as a full array."""
    return filled(Field(key, value, rule, places).checked(known), len(places))

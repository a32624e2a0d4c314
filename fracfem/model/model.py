"""The description of a problem, apart from its mesh and its start."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from fracfem.errors import InputError
from fracfem.model.coefficients.rules import (
    ELSEWHERE,
    Coefficient,
    Rule,
    Term,
    check,
    coefficient,
    declared,
    variables_of,
)
from fracfem.model.formulas.formula import NOISE
from fracfem.model.laws.base import WaitingLaw
from fracfem.model.laws.power import is_immobile

STATE = "t rho S c species"


@dataclass(frozen=True, eq=False, kw_only=True)
class Boundary:
    """An open wall. Give one of the three.

    Args:
        density: The density is held at this value.
        influx: Particles that enter, per unit of wall and of time.
        leak: The outflow is `leak` times u.
    """

    density: Coefficient | None = coefficient("t", at_least=0, default=None)
    influx: Coefficient | None = coefficient(STATE, at_least=0, default=None)
    leak: Coefficient | None = coefficient(STATE, at_least=0, default=None)


@dataclass(frozen=True, eq=False, kw_only=True)
class Chemical:
    """A field c with ∂c/∂t = ∇·(diffusivity ∇c) + reaction and closed walls."""

    diffusivity: Coefficient = coefficient(at_least=0)
    reaction: Coefficient = coefficient("t rho c", default=0.0)
    initial: Coefficient = coefficient(NOISE, default=0.0)


@dataclass(frozen=True, eq=False)
class Model:
    """∂ρ/∂t = ∇·[a q (∇u + u ∇log(a³/q) − u (χ∇S + F))] − θρ + f, with u from the waiting law.

    Args:
        waiting: The waiting law.
        tempering: α, the rate at which the surroundings free a trapped particle.
        volume_filling: q, the chance to find room.
        adhesion: a, the chance to get unstuck.
        signal: S, which particles climb where the sensitivity is positive.
        sensitivity: χ.
        force: F, one coefficient an axis.
        death: θ, the rate of removal at any age.
        source: f, arrivals at age zero.
        signed: ρ is any real quantity, as in a made-up solution: no bound is kept or checked.
        chemical: A field c that the particles make or use up.
        boundary: Open walls by name. All others are closed.
        regions: Conditions on the midpoints of cells, by name.

    As a species of a `Mixture`, its terms may use the other species by name. So names that it does
    not know are refused only when it is solved alone.
    """

    waiting: WaitingLaw
    _: KW_ONLY
    tempering: Coefficient = coefficient(STATE, at_least=0, default=0.0)
    volume_filling: Coefficient = coefficient("rho species", at_least=0, default=1.0)
    adhesion: Coefficient = coefficient("rho species", above=0, default=1.0)
    signal: Coefficient = coefficient("t c species", default=0.0)
    sensitivity: Coefficient = coefficient(STATE, default=2.0)
    force: Sequence[Coefficient] | None = coefficient("t species", many=True, default=None)
    death: Coefficient = coefficient(STATE, at_least=0, default=0.0)
    source: Coefficient = coefficient(STATE, at_least=0, default=0.0)
    signed: bool = False
    chemical: Chemical | None = None
    boundary: Mapping[str, Boundary] = field(default_factory=dict)
    regions: Mapping[str, Coefficient] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_parts(self)
        moving_signal = variables_of("model.signal", self.signal) & {"t", "c"}
        for term in coefficients(self):
            if term.key != "waiting.diffusivity" or not is_immobile(self.waiting):
                check(*(of_any_sign(term) if self.signed else term))
            if "c" in term.variables and self.chemical is None:
                raise InputError(f"{term.key} uses c, but there is no chemical; add [chemical]")
            if term.key.startswith("waiting") and "S" in term.variables and moving_signal:
                raise unsteady_law(term.key)
        check_regions(self.regions)


def of_any_sign(term: Term) -> Term:
    """The term as a signed model has it."""
    amount = term.key.rpartition(".")[2] in ("source", "density", "influx")
    return term._replace(rule=replace(term.rule, at_least=-math.inf)) if amount else term


def unsteady_law(key: str) -> InputError:
    """The error for a law that would change in time, through the signal."""
    return InputError(
        f"{key} may use S only where the signal does not change in time; "
        "to let a moving signal free particles, use it in tempering"
    )


def check_regions(regions: Mapping[str, Coefficient]) -> None:
    """Refuse conditions that are wrong on any mesh."""
    for name, condition in regions.items():
        if name == ELSEWHERE:
            raise InputError(f"regions.{name}: this name means 'all other cells'; pick another")
        check(f"regions.{name}", condition, Rule())


def _check_parts(model: Model) -> None:
    if not isinstance(model.waiting, WaitingLaw):
        raise InputError("waiting must be a waiting law, such as PowerLaw(mu=0.5, diffusivity=1)")
    if not isinstance(model.signed, bool):
        raise InputError(f"model.signed must be true or false, not {model.signed!r:.40}")
    if not isinstance(model.chemical, Chemical | None):
        raise InputError("chemical must be a Chemical(diffusivity=..., reaction=...)")
    for name, wall in model.boundary.items():
        if not isinstance(wall, Boundary) or len(list(declared(wall, ""))) != 1:
            raise InputError(
                f"boundary.{name} must be a Boundary with exactly one of density, influx and leak"
            )


def coefficients(model: Model) -> Iterator[Term]:
    """Every coefficient of the model, with its key in a case file and its rule."""
    yield from declared(model.waiting, "waiting")
    yield from declared(model, "model")
    if model.chemical is not None:
        yield from declared(model.chemical, "chemical")
    for name, wall in model.boundary.items():
        yield from declared(wall, f"boundary.{name}")


@dataclass(frozen=True, eq=False)
class PointRelease:
    """An initial density with all its `mass` at one `point`."""

    point: Sequence[float] | float
    mass: float = 1.0

    def __post_init__(self) -> None:
        check("initial.mass", self.mass, Rule(above=0))

"""What passes between a trajectory, a scheme, and whatever chooses the steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fracfem.model.dual import Array
from fracfem.model.physics import Terms
from fracfem.model.switches import Crossings


class Step(NamedTuple):
    """A step to take."""

    stop: float
    """The last time at which coefficients are read."""
    label: float
    """The time reached. Where something jumps at an output time, `stop` is a hair earlier."""
    scheme: str


class Route(NamedTuple):
    """The steps of a run, for another to take."""

    steps: Sequence[Step]
    tolerance: float | None = None
    """The accuracy for which they were chosen. Without it they count as fixed steps."""


class Effort(NamedTuple):
    """How a scheme is to go about a step."""

    tolerance: float
    """The error of a stage, as a share of the largest density."""
    judged: bool
    """Whether to estimate the step's error."""
    insist: bool
    """Whether nobody will retry the step, so that it is worth trying harder."""
    faint: bool
    """Whether faint densities must keep their digits."""
    crossings: Crossings | None


class Reached(NamedTuple):
    """The solution after a step."""

    t: float
    unknowns: Array
    ages: dict[float, Array]


@dataclass(slots=True)
class Moment:
    """Where a run stands."""

    t: float
    unknowns: Array
    change: Array
    """What the last step added, or zero if that says nothing of the next."""
    step: float
    """The size of the last step."""


@dataclass(slots=True)
class Attempt:
    """A step that has been computed. The memory moves only on `commit`."""

    unknowns: Array
    terms: Terms
    exchange: Array
    """On this rank: the mass gained, and all that came and went."""
    error: Array | None
    """An estimate of the step's own error, if one was asked for."""
    growth: Array
    """∂ρ/∂t at the end."""
    decay: Array | float
    """∫ (α + θ) dt over the step."""
    commit: Callable[[], None]
    ledger: Array | None = None
    """The trajectory's balance of mass after the step."""
    switched: bool = False
    """Whether sdirk4 met a jump with the unknowns, which costs it its order."""

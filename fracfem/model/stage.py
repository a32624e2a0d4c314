"""The implicit equation that every scheme poses, and its answer."""

from dataclasses import dataclass
from typing import Any, Protocol

from fracfem.model.dual import Array
from fracfem.model.physics import Physics, Response, Terms
from fracfem.model.switches import Crossings


@dataclass(slots=True)
class Stage:
    """unknowns − base = tau · (their rate of change at t), with the memory's `respond`.

    Unknowns have a row for the density and one for the chemical, if any, and a column a site.
    """

    t: float
    tau: float
    base: Array
    respond: Response
    ahead: int = 0
    """How many more stages follow with the same `tau` and the same memory."""
    tolerance: float = 1e-11
    """The error that the solution may have, as a share of the largest density."""
    faint: bool = False
    """Whether densities far below the largest must keep their digits, since they will grow."""
    crossings: Crossings | None = None


@dataclass(slots=True)
class Solution:
    """The unknowns that meet a stage, and what goes with them."""

    unknowns: Array
    terms: Terms
    exchange: Any
    """On this rank: the mass gained in the stage, and all that came and went."""


class NoConvergence(Exception):
    """Newton's method failed on a stage, on all ranks alike. A smaller step may succeed."""

    def __init__(self, reason: str, trouble: Array) -> None:
        super().__init__(reason)
        self.trouble = trouble
        """For each site, how much it is to blame."""


class Singular(NoConvergence):
    """A stage so long that rounding hides what crosses some barrier. More steps do not help."""


class OutOfBounds(NoConvergence):
    """A step that ends too far below zero, or above capacity."""

    def __init__(self, trouble: Array, overfull: bool) -> None:
        super().__init__(
            f"the density {'exceeds the capacity' if overfull else 'turns negative'}", trouble
        )
        self.overfull = overfull


class Unbalanced(NoConvergence):
    """A step that loses or gains mass which nothing accounts for."""


class Space(Protocol):
    """Space, as the time schemes see it. Every method is collective."""

    physics: Physics
    volumes: Array
    """What each site stands for on this rank."""
    bounded: bool
    """Whether an L1 step keeps the density between zero and capacity."""

    def solve(self, stage: Stage, guess: Array) -> Solution:
        """Meet the stage, or raise `NoConvergence`."""

    def confine(self, density: Array) -> Array:
        """The density within its bounds, and with the same mass."""

    def inspect(self, terms: Terms) -> None:
        """Raise if the model has left its range here, and warn if the mesh no longer copes."""

"""The implicit equation that every scheme poses, and its answer."""

from dataclasses import dataclass
from typing import Any, Protocol

from fracfem.model.dual import Array
from fracfem.model.physics import Physics, Response, Terms


@dataclass(slots=True)
class Stage:
    """unknowns − base = tau · (their rate of change at t), with the memory's `respond`.

    Unknowns have a row for the density and one for the chemical, if any, and a column a site.
    """

    t: float
    tau: float
    base: Array
    respond: Response
    at_rest: bool = False
    """Ask instead for no change at all. `base` then only gives the mass of each closed piece."""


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


class StageSolver(Protocol):
    """Space, as the time schemes see it."""

    physics: Physics
    iterations: int

    def solve(self, stage: Stage, guess: Array) -> Solution:
        """Meet the stage, or raise `NoConvergence`. Collective."""

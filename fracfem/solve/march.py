"""What all ways through time have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from fracfem.arrays import Array
from fracfem.solve.ledger import Ledger
from fracfem.solve.outset import Outset
from fracfem.solve.schemes.step import Reached
from fracfem.solve.trajectory import Trajectory


class Stride(NamedTuple):
    """What one advance brings. Output times are reached once, and for good."""

    reached: list[Reached]
    doubtful: bool = False
    """Whether the error is too large here, so that these steps may yet be withdrawn."""
    withdraws: bool = False
    """Whether all steps since the last output time are withdrawn, to be taken again."""


class March(ABC):
    """Moves a run on. Collective throughout."""

    def __init__(self, outset: Outset) -> None:
        self.outset, self.schedule = outset, outset.schedule
        self.tolerance = outset.schedule.rtol
        """What the transform aims at."""
        self.dense = True
        """Whether anybody wants the times between the outputs."""

    @abstractmethod
    def advance(self) -> Stride:
        """Take a step, or a few."""

    @abstractmethod
    def reached(self) -> Reached:
        """Where it stands. The ages of an output time are handed over only once."""

    @property
    @abstractmethod
    def t(self) -> float:
        """The time reached."""

    @property
    @abstractmethod
    def unknowns(self) -> Array:
        """At that time."""

    @property
    @abstractmethod
    def ledger(self) -> Ledger:
        """The balance of mass."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """The steps that led here."""

    @property
    @abstractmethod
    def scheme(self) -> str:
        """The one that took most steps, unless one was asked for."""

    @property
    def covered(self) -> float:
        """The time up to which steps have been handed out, and not withdrawn."""
        return self.t

    @property
    def rejected(self) -> int:
        """The steps that were tried or taken, and thrown away."""
        return 0

    @property
    def modes(self) -> int:
        """The most that any memory has had live at once."""
        return 0

    @property
    def time_error(self) -> float | None:
        """The largest estimate at an output so far, if the error is estimated."""
        return None

    @property
    def warnings(self) -> list[str]:
        """What it has warned of."""
        return []

    @property
    def resumable(self) -> bool:
        """Whether a run could go on from here. After a failure it may not."""
        return True


class SteppedMarch(March):
    """One that takes real steps, and so carries a memory along."""

    trajectory: Trajectory
    """The solution that is handed out."""

    def reached(self) -> Reached:
        return self.trajectory.reached()

    @property
    def t(self) -> float:
        return self.trajectory.now.t

    @property
    def unknowns(self) -> Array:
        return self.trajectory.now.unknowns

    @property
    def ledger(self) -> Ledger:
        return self.trajectory.ledger

    @property
    def steps(self) -> int:
        return self.trajectory.steps

    @property
    def scheme(self) -> str:
        taken = self.trajectory.taken
        return self.schedule.scheme or ("l1" if taken["l1"] > taken["sdirk4"] else "sdirk4")

    @property
    def modes(self) -> int:
        return self.trajectory.modes

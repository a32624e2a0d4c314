"""What fixed and adaptive runs have in common."""

from __future__ import annotations

from typing import NamedTuple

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


class March:
    """Moves a run on. Collective throughout."""

    trajectory: Trajectory
    """The solution that is handed out."""

    def __init__(self, outset: Outset) -> None:
        self.outset, self.schedule = outset, outset.schedule

    def advance(self) -> Stride:
        """Take a step, or a few."""
        raise NotImplementedError

    @property
    def t(self) -> float:
        """The time reached."""
        return self.trajectory.now.t

    @property
    def covered(self) -> float:
        """The time up to which steps have been handed out, and not withdrawn."""
        return self.t

    @property
    def steps(self) -> int:
        """The steps that led here."""
        return self.trajectory.steps

    @property
    def rejected(self) -> int:
        """The steps that were tried or taken, and thrown away."""
        raise NotImplementedError

    @property
    def scheme(self) -> str:
        """The scheme that was asked for, or else the one that took most steps."""
        taken = self.trajectory.taken
        return self.schedule.scheme or ("l1" if taken["l1"] > taken["sdirk4"] else "sdirk4")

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

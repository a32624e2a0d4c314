"""The choice of scheme, where the user has left it open.

sdirk4 wins wherever accuracy sets the steps. l1 wins where something else keeps them short, such
as many outputs or `max_step`, since its steps are cheaper.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from fracfem.solve.control.pacing import Pacing

COST = {"l1": 1.0, "sdirk4": 1.6}
"""The time that a stride takes, with its parts."""


def choose(pacing: Pacing, age: float, reach: Callable[[str, float], float]) -> None:
    """Take the scheme that gets further for its cost.

    Args:
        pacing: It is changed if the scheme is.
        age: The time since the epoch began.
        reach: How long a stride of a scheme would be, if its error allowed this size.
    """

    def pace(scheme: str, size: float) -> float:
        return math.log1p(reach(scheme, size) / age) / COST[scheme]

    if pacing.scheme == "sdirk4":
        cheaper = pacing.rival and pace("l1", pacing.rival) > 1.2 * pace("sdirk4", pacing.size)
        pacing.outdone = pacing.outdone + 1 if cheaper else 0
        if pacing.outdone >= 3:  # a single stride of l1 saves little, and errs by a lot
            pacing.patience = min(2 * pacing.patience, 64) if pacing.stayed < 6 else 1
            pacing.scheme, pacing.size = "l1", pacing.rival
            pacing.stayed = pacing.outdone = 0
    elif pacing.stayed >= pacing.patience:
        trial = 4 * pacing.size  # only a trial tells how far sdirk4 would get
        if pace("sdirk4", trial) > pace("l1", pacing.size):
            pacing.scheme, pacing.rival, pacing.size = "sdirk4", pacing.size, trial
            pacing.stayed = 0

"""The choice of scheme, where the user has left it open.

sdirk4 wins wherever accuracy sets the steps. l1 wins where something else keeps them short, such
as many outputs or `max_step`, since its steps are cheaper.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from fracfem.solve.control.course import Course

COST = {"l1": 1.0, "sdirk4": 1.6}
"""The time that a stride takes, with its parts."""


def choose(course: Course, age: float, reach: Callable[[str, float], float]) -> None:
    """Take the scheme that gets further for its cost.

    Args:
        course: It is changed if the scheme is.
        age: The time since the epoch began.
        reach: How long a stride of a scheme would be, if its error allowed this size.
    """

    def pace(scheme: str, size: float) -> float:
        return math.log1p(reach(scheme, size) / age) / COST[scheme]

    if course.scheme == "sdirk4":
        cheaper = course.rival and pace("l1", course.rival) > 1.2 * pace("sdirk4", course.size)
        course.outdone = course.outdone + 1 if cheaper else 0
        if course.outdone >= 3:  # a single stride of l1 saves little, and errs by a lot
            course.patience = min(2 * course.patience, 64) if course.stayed < 6 else 1
            course.scheme, course.size = "l1", course.rival
            course.stayed = course.outdone = 0
    elif course.stayed >= course.patience:
        trial = 4 * course.size  # only a trial tells how far sdirk4 would get
        if pace("sdirk4", trial) > pace("l1", course.size):
            course.scheme, course.rival, course.size = "sdirk4", course.size, trial
            course.stayed = 0

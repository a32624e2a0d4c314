"""A whole problem: what a case file holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fracfem.errors import InputError
from fracfem.fem.sites import Sites
from fracfem.fem.space import sites_for
from fracfem.model.coefficient import Coefficient
from fracfem.model.model import Model, PointRelease
from fracfem.solve.rest import Rest
from fracfem.solve.schedule import Schedule, plan
from fracfem.solve.step import Route
from fracfem.solve.transient import Run

TIME_KEYS = ("end", "rtol", "max_step", "max_steps", "steps", "grading", "scheme")


@dataclass(frozen=True, eq=False)
class Case:
    """A model, a mesh, a start and the outputs, for `run`, `converge`, `walk` and `fit`.

    With an `initial` density it is solved in time, and without one at rest. The other arguments
    are those of `evolve` and `stationary`; `probes` lists points and `averages` names regions.
    """

    model: Model
    mesh: Any
    initial: Coefficient | PointRelease | None = None
    times: Sequence[float] | None = None
    _: KW_ONLY
    end: float | None = None
    rtol: float | None = None
    max_step: float | None = None
    max_steps: int | None = None
    steps: int | None = None
    grading: float | None = None
    scheme: str | None = None
    age: str = "zero"
    mass: float | None = None
    probes: Sequence[Any] = ()
    averages: Sequence[str] = ()
    ages: Sequence[float] = ()

    def __post_init__(self) -> None:
        if self.initial is not None:
            schedule_of(self)
            if self.mass is not None:
                raise InputError(
                    "a run in time takes its mass from the initial density; remove mass"
                )
        elif given := [key for key in ("times", *TIME_KEYS) if getattr(self, key) is not None]:
            raise InputError(
                f"a case at rest has no {given[0]}; remove it, or give an initial density"
            )


def schedule_of(case: Case) -> Schedule:
    """What a case in time asks of its steps."""
    return plan(case.times, **{key: getattr(case, key) for key in TIME_KEYS})


def sites_of(case: Case) -> Sites:
    """The sites that a case needs. Collective."""
    return sites_for(case.model, case.mesh, case.initial)


def solver_for(case: Case, sites: Sites | None = None, route: Route | None = None) -> Run | Rest:
    """The solve, checked and ready to start. Collective."""
    sites = sites_of(case) if sites is None else sites
    if case.initial is None:
        return Rest(case.model, sites, case.mass, case.ages)
    return Run(case.model, sites, case.initial, schedule_of(case), case.age, case.ages, route)

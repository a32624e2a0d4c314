"""The solve in time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from time import perf_counter
from typing import Any

from fracfem.fem.sites import Sites
from fracfem.fem.space import MeshSpace, sites_for
from fracfem.model.coefficient import Coefficient
from fracfem.model.model import Model, PointRelease
from fracfem.solve.census import Census
from fracfem.solve.schedule import Schedule, moments, plan
from fracfem.solve.start import initial_unknowns
from fracfem.solve.state import State
from fracfem.solve.step import Step
from fracfem.solve.stepper import Stepper

LONG = 300


def evolve(
    model: Model,
    mesh: Any,
    initial: Coefficient | PointRelease,
    times: Iterable[float] | None = None,
    *,
    end: float | None = None,
    rtol: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    steps: int | None = None,
    grading: float | None = None,
    scheme: str | None = None,
    age: str = "zero",
    ages: Iterable[float] = (),
    every_step: bool = False,
) -> Iterator[State]:
    """Solve in time, and yield the state at each output time. Collective.

    Args:
        model: What is solved.
        mesh: A DOLFINx mesh or a `Domain`.
        initial: The density at t = 0, or a `PointRelease`.
        times: The output times, which are hit exactly. By default a handful up to `end`.
        end: The last output time. By default the last of `times`.
        rtol: The time error at each output is at most 10·rtol of the largest density (1e-3).
        max_step: A limit for adaptive steps.
        max_steps: How many adaptive steps may be tried (200,000).
        steps: Take this many fixed steps instead, ending at end·(n/steps)^grading.
        grading: By default chosen from μ.
        scheme: "l1" or "sdirk4". By default "l1" for fixed steps and for rtol ≥ 1e-3.
        age: "zero", or "equilibrium" for particles that have long been at rest.
        ages: The ages for `State.ages`.
        every_step: Yield the start and every step too, not only the output times.

    Raises:
        InputError: The problem cannot be solved as posed.
        SolverError: The run cannot go on. The states that it has yielded are good.
    """
    schedule = plan(
        times,
        end=end,
        rtol=rtol,
        max_step=max_step,
        max_steps=max_steps,
        steps=steps,
        grading=grading,
        scheme=scheme,
    )
    run = Run(model, sites_for(model, mesh, initial), initial, schedule, age, ages)
    return run.states(every_step)


class Run:
    """One solve in time. Collective throughout."""

    def __init__(
        self,
        model: Model,
        sites: Sites,
        initial: Coefficient | PointRelease,
        schedule: Schedule,
        age: str = "zero",
        ages: Iterable[float] = (),
        replay: Sequence[Step] | None = None,
    ) -> None:
        self.sites, self.schedule = sites, schedule
        self.census = Census(schedule.times, moments("output.ages", ages), sites.size)
        # Steps are replayed in order to take differences, which Newton's error would blur.
        tolerance = (
            schedule.newton_tolerance if replay is None else min(schedule.newton_tolerance, 1e-11)
        )
        self.space = MeshSpace(model, sites, tolerance)
        try:
            unknowns = initial_unknowns(sites, self.space.physics, initial)
            self.stepper = Stepper(self.space, unknowns, schedule, self.census.stops, age, replay)
        except Exception:
            self.space.close()
            raise
        self.census.count(0.0, self.stepper.memory, unknowns[0], 0.0, old=age != "zero")
        self.seconds = 0.0
        """The time spent in steps."""

    def states(self, every_step: bool = False) -> Iterator[State]:
        """Run to the end, and free the solver."""
        stepper, outputs = self.stepper, set(self.schedule.times)
        with closing(self.space):
            if stepper.now.t == 0 and (every_step or 0 in outputs):
                yield self.state()
            while stepper.now.t < self.schedule.end:
                started = perf_counter()
                attempt = stepper.advance()
                self.census.decay(attempt.decay)
                self.census.count(
                    stepper.now.t, stepper.memory, attempt.unknowns[0], attempt.growth
                )
                self.seconds += perf_counter() - started
                if every_step or stepper.now.t in outputs:
                    yield self.state()

    @property
    def mass_error(self) -> float:
        """The worst gap in the balance of mass, as a share of the start and all exchange."""
        return float(self.stepper.ledger[2])

    @property
    def long(self) -> bool:
        """Whether the run spans so many decades that it is best seen in log time."""
        return self.schedule.end > LONG * self._early

    @property
    def share(self) -> float:
        """How far the run has come, from 0 to 1."""
        t, end = self.stepper.now.t, self.schedule.end
        if self.schedule.steps is not None:
            return 1.0 if t == end else min(self.stepper.steps / self.schedule.steps, 0.99)
        return math.log1p(t / self._early) / math.log1p(end / self._early) if self.long else t / end

    @cached_property
    def _early(self) -> float:
        return min(self.stepper.fastest, *(t for t in self.schedule.times if t))

    def state(self) -> State:
        """Where the run stands."""
        now = self.stepper.now
        return State(self.sites, now.t, now.unknowns, self.census.collect(now.t))

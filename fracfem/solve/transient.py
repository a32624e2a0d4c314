"""The solve in time."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from functools import cached_property
from time import perf_counter

from fracfem.fem.space import MeshSpace, sites_for
from fracfem.mesh.domain import AnyMesh
from fracfem.mesh.sites import Sites
from fracfem.model.mixture import Mixture, composition_of
from fracfem.model.model import Model
from fracfem.model.species import Composition
from fracfem.solve.control.adaptive import AdaptiveMarch
from fracfem.solve.fixed import FixedMarch
from fracfem.solve.frame import Frame
from fracfem.solve.march import March, Stride
from fracfem.solve.outset import Age, Outset
from fracfem.solve.schedule import Schedule, moments, plan
from fracfem.solve.schemes.step import Reached, Route
from fracfem.solve.start import Initial, given_densities, initial_unknowns
from fracfem.solve.state import MixtureState, State, presented

LONG = 300
HELD = 2e7
"""How many values of doubtful steps may be held back."""


def evolve(
    model: Model | Mixture,
    mesh: AnyMesh,
    initial: Initial,
    times: Iterable[float] | None = None,
    *,
    end: float | None = None,
    rtol: float | None = None,
    max_step: float | None = None,
    max_steps: int | None = None,
    steps: int | None = None,
    grading: float | None = None,
    scheme: str | None = None,
    age: Age = "zero",
    ages: Iterable[float] = (),
    every_step: bool = False,
) -> Iterator[State | MixtureState]:
    """Solve in time, and yield the state at each output time. Collective.

    Args:
        model: What is solved.
        mesh: A DOLFINx mesh or a `Domain`.
        initial: The density at t = 0, or a `PointRelease`. For a `Mixture`, one for each species by
            name; any that is left out starts empty.
        times: The output times, which are hit exactly. By default a handful up to `end`.
        end: The last output time. By default the last of `times`.
        rtol: The time error at each output is at most 10·rtol of the largest density (1e-3).
            Where that cannot be kept, an `AccuracyWarning` says how large the error is.
        max_step: A limit for adaptive steps.
        max_steps: How many adaptive steps may be tried (200,000).
        steps: Take this many fixed steps instead, ending at end·(n/steps)^grading.
        grading: By default chosen from μ.
        scheme: "l1" or "sdirk4". By default fixed steps take "l1", and adaptive ones the faster.
        age: "zero", or "equilibrium" for particles that have long been at rest. For a
            `Mixture` it may go by name.
        ages: The ages for `State.ages`.
        every_step: Yield the start and every step too, not only the output times. The promise
            of `rtol` holds at the output times alone.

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
    composition = composition_of(model)
    sites = sites_for(composition, mesh, given_densities(composition, initial).values())
    return Run(composition, sites, initial, schedule, age, ages).states(every_step)


def march_from(outset: Outset, route: Route | None = None) -> March:
    """Adaptive steps, unless they are laid down. Collective."""
    adaptive = route is None and outset.schedule.steps is None
    return AdaptiveMarch(outset) if adaptive else FixedMarch(outset, route)


class Run:
    """One solve in time. Collective throughout."""

    def __init__(
        self,
        composition: Composition,
        sites: Sites,
        initial: Initial,
        schedule: Schedule,
        age: Age = "zero",
        ages: Iterable[float] = (),
        route: Route | None = None,
    ) -> None:
        self.sites, self.schedule, self.ages = sites, schedule, moments("output.ages", ages)
        self.space = MeshSpace(composition, sites, ramp=schedule.rtol / 10)
        try:
            unknowns = initial_unknowns(sites, self.space.physics, initial)
            self.march = march_from(Outset(self.space, unknowns, schedule, age, self.ages), route)
        except Exception:
            self.space.close()
            raise
        self.resumed = False
        self.seconds = 0.0
        """The time spent in steps."""

    def strides(self) -> Generator[Stride]:
        """Run to the end, and free the solver. The first stride of a new run is its start."""
        outputs = set(self.schedule.times)
        with closing(self.space):
            if not self.resumed:
                yield Stride([self.march.trajectory.reached()])
            while self.march.t < self.schedule.end:
                started = perf_counter()
                stride = self.march.advance()
                self.seconds += perf_counter() - started
                for t, unknowns, _ in stride.reached:
                    if t in outputs:
                        self.space.inspector.check_bounds(t, unknowns, self.schedule.rtol)
                yield stride

    def states(self, every_step: bool = False) -> Iterator[State | MixtureState]:
        """The `frames`, as users see them."""
        with closing(self.frames(every_step)) as frames:
            yield from map(presented, frames)

    def frames(self, every_step: bool = False) -> Generator[Frame]:
        """The solution at the output times, or after every step. Time never runs backwards."""
        outputs, held, last = set(self.schedule.times), list[Reached](), -math.inf
        with closing(self.strides()) as strides:
            for stride in strides:
                if stride.withdraws:
                    held.clear()
                held += [r for r in stride.reached if r.t > last and (every_step or r.t in outputs)]
                if stride.doubtful and len(held) * self.sites.nodes.index_map.size_global < HELD:
                    continue
                while held:
                    last = held[0].t
                    yield self.frame(held.pop(0))

    def frame(self, reached: Reached) -> Frame:
        """A step's solution, with its sites and its species."""
        return Frame(self.sites, self.space.physics.composition, *reached)

    @property
    def mass_error(self) -> float:
        """The worst gap in the balance of mass, as a share of the start and all exchange."""
        return self.march.trajectory.ledger.worst

    @property
    def time_error(self) -> float | None:
        """The largest estimate at an output, as a share of the density. None for fixed steps."""
        return self.march.time_error

    @property
    def warnings(self) -> list[str]:
        """What the run has warned of."""
        return [*self.space.inspector.warnings.values(), *self.march.warnings]

    @property
    def long(self) -> bool:
        """Whether the run spans so many decades that it is best seen in log time."""
        return self.schedule.end > LONG * self._early

    @property
    def share(self) -> float:
        """How far the run has come, from 0 to 1."""
        t, end = self.march.t, self.schedule.end
        if self.schedule.steps is not None:
            return 1.0 if t == end else min(self.march.steps / self.schedule.steps, 0.99)
        return math.log1p(t / self._early) / math.log1p(end / self._early) if self.long else t / end

    @cached_property
    def _early(self) -> float:
        return min(self.march.outset.fastest, *(t for t in self.schedule.times if t))

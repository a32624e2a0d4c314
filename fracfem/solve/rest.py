"""The solve at rest.

Rest is one implicit step so long that the storage only fixes the mass of closed pieces, so the
same form and the same Newton iteration serve. Shorter steps lead up to it where that is too far.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from time import perf_counter
from typing import Any

import numpy as np

from fracfem.errors import InputError, SolverError
from fracfem.fem.sites import Sites
from fracfem.fem.space import MeshSpace, sites_for
from fracfem.memory.ages import structure
from fracfem.memory.modes import differenced
from fracfem.model.dual import Array, Dual, Quantity, filled, value_of
from fracfem.model.model import Model, coefficients
from fracfem.model.places import describe
from fracfem.model.stage import NoConvergence, Singular, Solution, Stage
from fracfem.parallel import largest, smallest, together, total
from fracfem.solve.level import level_profile
from fracfem.solve.schedule import moments, positive
from fracfem.solve.start import extent, plain_terms, reaction_time, with_chemical
from fracfem.solve.state import State

SETTLED = 1e-9
"""The change in the last step at which the density counts as resting."""
FOREVER = 1e40
"""The last step, in units of the slowest time to cross the domain."""


def stationary(
    model: Model, mesh: Any, mass: float | None = None, *, ages: Iterable[float] = ()
) -> State:
    """Solve for the density at rest. It needs no guess. Collective.

    Args:
        model: What is solved. No coefficient may depend on time.
        mesh: A DOLFINx mesh or a `Domain`.
        mass: The integral of the density. Give it if, and only if, nothing comes or goes.
            Separate pieces of a mesh share it by their size.
        ages: The ages for `State.ages`.

    Raises:
        InputError: There is no rest, or the problem cannot be solved as posed.
        SolverError: No rest was found.
    """
    return Rest(model, sites_for(model, mesh), mass, ages).solve()


class Rest:
    """One solve at rest. Collective throughout."""

    def __init__(
        self, model: Model, sites: Sites, mass: float | None, ages: Iterable[float] = ()
    ) -> None:
        self.sites, self._ages, self._comm = sites, moments("output.ages", ages), sites.comm
        self.space = MeshSpace(model, sites)
        self._physics = self.space.physics
        self.seconds = self.mass_error = self.time_error = 0.0
        try:
            self._refuse_restless(mass)
            density = self._open_guess() if mass is None else self._uniform(mass)
            with together(self._comm):
                self._start = with_chemical(self._physics, density)
            self._quick, self._slow = self._times()
        except Exception:
            self.space.close()
            raise

    def solve(self) -> State:
        """Find the rest, and free the solver."""
        started, space = perf_counter(), self.space
        with closing(space):
            found = self._search()
            space.inspect(found.terms)
        density, terms = found.unknowns[0], found.terms
        if space.bounded:
            density = found.unknowns[0] = space.confine(density)
        masses = [density @ space.volumes, self._start[0] @ space.volumes]
        mass, given, gained, gross = total(self._comm, [*masses, *found.exchange])
        self.mass_error = (
            abs(gained) / (gross or 1.0) if space.balance.open else abs(mass / given - 1)
        )
        local = self._physics.law, density, value_of(terms.escape), value_of(terms.rate)
        ages = {age: structure(*local, age) * np.exp(-local[-1] * age) for age in self._ages}
        self.seconds = perf_counter() - started
        return State(self.sites, math.inf, found.unknowns, ages)

    def states(self, every_step: bool = False) -> Iterator[State]:
        """The rest, in the manner of a run in time."""
        yield self.solve()

    @property
    def warnings(self) -> list[str]:
        """What the solve has warned of."""
        return list(self.space.warnings.values())

    def _respond(self, rate: Quantity) -> tuple[Any, Any]:
        """At rest nothing is held over: ρ = K̂(α + θ)·v."""
        kernel = self._physics.law.kernel
        if isinstance(rate, Dual):
            return 0.0, differenced(lambda each: (kernel(each),), rate, 1e-290)[0]
        return 0.0, kernel(rate)

    def _search(self) -> Solution:
        physics, space, unknowns = self._physics, self.space, self._start
        last = FOREVER * self._slow
        if physics.fields == 1 and not space.balance.open and space.balance.drift.is_gradient:
            density, exact = level_profile(space, self._respond, unknowns[0])
            unknowns = density[None]
            with together(self._comm), np.errstate(all="ignore"):
                level = Solution(
                    unknowns, physics.terms(0.0, density, None, self._respond), np.zeros(2)
                )
            space.inspect(level.terms)
            try:
                found = space.solve(Stage(0.0, last, self._start, self._respond), unknowns)
                # Behind a high barrier Newton's system has fewer digits than the level has.
                return (
                    level if exact and self._change(found.unknowns, unknowns)[0] > 1e-9 else found
                )
            except NoConvergence:
                if exact:
                    return level
            unknowns = self._start
        return self._approach(unknowns, 1e-2 * self._quick if physics.amplifying else last, last)

    def _approach(self, unknowns: Array, tau: float, last: float) -> Solution:
        """Ever longer implicit steps, until the longest changes nothing."""
        failure = NoConvergence("the density keeps changing", unknowns[0])
        highest, endless = 0.0, 0
        for _ in range(600):
            try:
                found = self.space.solve(Stage(0.0, tau, unknowns, self._respond), unknowns)
                change, top = self._change(found.unknowns, unknowns)
                beyond = np.maximum(
                    -found.unknowns[0], found.unknowns[0] - self._physics.crowding.capacity
                )
                if self.space.bounded and largest(self._comm, beyond.max(initial=0.0)) > 1e-9 * top:
                    raise NoConvergence(
                        "the density leaves the range from zero to capacity", beyond
                    )
            except NoConvergence as fault:
                failure, tau = fault, min(tau / 10, self._slow if tau < last else self._quick)
                if tau < 1e-30 * self._quick or isinstance(fault, Singular):
                    break
                continue
            self.space.inspect(found.terms)
            unknowns, highest = found.unknowns, max(highest, top)
            if tau == last and change < SETTLED:
                return found
            if self.space.bounded:
                unknowns[0] = unknowns[0].clip(0) * (top > 1e-30 * highest)  # or all have died
            if (endless := endless + (tau == last)) > 12:
                break
            tau = min(tau * (1e3 if change < 1e-4 else 4 if change < 0.3 else 1.3), last)
        place = self.sites.places.worst(np.nan_to_num(failure.trouble, nan=np.inf))
        raise SolverError(
            f"no rest was found: {failure}, near {place}. There may be none, as when more "
            "particles arrive than can leave; run the case in time to see what happens"
        )

    def _change(self, new: Array, old: Array) -> tuple[float, float]:
        rows = np.abs([new - old, new, old]).max(axis=-1, initial=0.0)
        moved, *sizes = largest(self._comm, rows)
        size = np.maximum(np.maximum(*sizes), 1e-300)
        return float(np.max(moved / size)), float(size[0])

    def _refuse_restless(self, mass: float | None) -> None:
        physics, balance = self._physics, self.space.balance
        for key, _, _ in coefficients(physics.model):
            if physics.uses(key, "t"):
                raise InputError(
                    f"{key} depends on t, so there is no rest; remove t, or solve in time"
                )
        if not balance.open and mass is None:
            raise InputError("stationary.mass is needed where nothing comes or goes; give it")
        if balance.open and mass is not None:
            raise InputError(
                "stationary.mass cannot be given where walls are open or particles are born or "
                "die, since these set the mass; remove it"
            )
        drains = balance.walls.holding or any(wall.kind == "leak" for wall in balance.walls.passing)
        feeds = ["model.source", *(wall.value.key for wall in balance.walls.passing)]
        limited = any(physics.uses(key, "rho", "c") for key in feeds)
        if balance.open and not (drains or limited or physics.death.constant != 0):
            raise InputError(
                "particles arrive and none leave, so there is no rest; add model.death or a "
                "boundary with a leak or a density, or solve in time"
            )

    def _uniform(self, mass: float) -> Array:
        """An even density, or an even share of the capacity."""
        volumes = self.sites.volumes
        capacity = np.broadcast_to(self._physics.crowding.capacity, len(volumes))
        shape = (
            capacity
            if largest(self._comm, capacity.max(initial=0.0)) < np.inf
            else np.ones(len(volumes))
        )
        room = float(total(self._comm, shape @ volumes))
        if shape is capacity and positive("stationary.mass", mass) >= room * (1 - 1e-12):
            raise InputError(
                f"stationary.mass = {mass:g} does not fit: model.volume_filling gives the domain "
                f"a capacity of {room:.6g}; lower the mass or raise the capacity"
            )
        return shape * (positive("stationary.mass", mass) / room)

    def _open_guess(self) -> Array:
        """Empty, unless the density feeds on itself."""
        half = np.broadcast_to(self._physics.crowding.capacity / 2, self.sites.size)
        return np.where(np.isfinite(half), half, 1.0) * self._physics.amplifying

    def _times(self) -> tuple[float, float]:
        """The shortest and the longest time in which particles cross the domain."""
        physics, terms = self._physics, plain_terms(self._physics, 0.0, self._start)
        with together(self._comm), np.errstate(all="ignore"):
            physics.verify(terms.known)
            rate = value_of(terms.rate)
            wait = filled(physics.law.kernel(rate), self.sites.size)
            if not np.isfinite(wait).all():
                place = describe(self.sites.places.x[np.argmin(np.isfinite(wait))])
                raise InputError(
                    f"with heavy-tailed waiting and no tempering (near {place}) there is no rest: "
                    "the mass collapses onto the smallest mu for ever. Give model.tempering "
                    "above 0, "
                    "however small, or solve in time"
                )
            speed = physics.law._spread * (1 / wait + (rate if physics.law._finite_jump else 0.0))
        slow = extent(physics) ** 2 / float(smallest(self._comm, np.min(speed, initial=np.inf)))
        fast = extent(physics) ** 2 / float(largest(self._comm, np.max(speed, initial=0.0)))
        return min(fast, reaction_time(physics, terms)), slow

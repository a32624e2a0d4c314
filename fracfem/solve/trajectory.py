"""One solution on its way through time: the density, its memory and its balance of mass."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from fracfem.errors import InputError
from fracfem.model.dual import Array, filled, value_of
from fracfem.model.stage import OutOfBounds, Unbalanced
from fracfem.model.switches import Crossings
from fracfem.parallel import anywhere, largest, total
from fracfem.solve import l1, sdirk4
from fracfem.solve.census import Census
from fracfem.solve.crossings import foreseen
from fracfem.solve.growth import grows_from_faint
from fracfem.solve.outset import Outset
from fracfem.solve.precision import Precision
from fracfem.solve.step import Attempt, Effort, Moment, Reached, Step

ATTEMPTS = {"l1": l1.attempt, "sdirk4": sdirk4.attempt}
LOST_MASS = 1e-6
REACH = 2.0
"""So many steps ahead a jump counts as near. Trends err, and the stages reach beyond the end."""


class Trajectory:
    """Takes the steps that it is told to, from t = 0. Collective throughout."""

    def __init__(self, outset: Outset, precision: Precision, ages: Sequence[float] = ()) -> None:
        self.space, self.precision, self._outset = outset.space, precision, outset
        physics, unknowns = outset.space.physics, outset.unknowns
        self._comm = physics.places.comm
        self.now = Moment(0.0, unknowns, np.zeros_like(unknowns), math.inf)
        self.taken = Counter[str]()
        """The steps so far, by scheme."""
        self.ledger = np.array([outset.mass, outset.mass, 0.0])
        """The mass that should be there, all that was there or came and went, and the worst gap."""
        self.memory = outset.memory(precision.memory)
        self.memory.rate = value_of(outset.terms.rate)
        self.seniority = self._start_at_rest() if outset.old else 0.0
        """How far back the memory reaches at t = 0."""
        self.census = Census(outset.schedule.times, ages, unknowns.shape[1])
        self.census.count(0.0, self.memory, unknowns[0], 0.0, outset.old)
        self._faint = grows_from_faint(physics, outset.terms, outset.schedule.end)

    @property
    def steps(self) -> int:
        """How many steps it has taken."""
        return self.taken.total()

    def attempt(self, step: Step, judged: bool = False, insist: bool = False) -> Attempt:
        """A step that keeps the bounds and the mass, or `NoConvergence`. Nothing moves yet."""
        now, dt = self.now, step.stop - self.now.t
        self.memory.focus(
            step.stop + self.seniority, min(dt, now.step) / (1 if step.scheme == "l1" else 4)
        )
        guess, take = self._guess(dt), partial(ATTEMPTS[step.scheme], self.space, self.memory, now)
        effort = Effort(self.precision.newton(step.scheme), False, insist, self._faint, None)
        crossings = self._crossings(step, now.unknowns + REACH * (guess - now.unknowns))
        if self.space.physics.jumping and step.scheme != "l1":
            if anywhere(self._comm, crossings is not None and crossings.passing is not None):
                # The trend cannot tell when a jump is met. A step that ignores the jump can.
                scout = effort._replace(crossings=crossings and crossings.ignored())
                guess = take(step.stop, guess, scout).unknowns
            crossings = crossings and self._crossings(step, guess)
        attempt = take(step.stop, guess, effort._replace(judged=judged, crossings=crossings))
        if judged and self.space.physics.jumping:
            ahead = now.unknowns + REACH * (attempt.unknowns - now.unknowns)
            met = crossings or self._crossings(step, ahead)
            attempt.switched = anywhere(self._comm, met is not None)
        if self.space.bounded:
            self._confine(attempt)
        volumes = self.space.volumes
        mass, *exchange = total(self._comm, [attempt.unknowns[0] @ volumes, *attempt.exchange])
        expected, gross = self.ledger[:2] + exchange
        gap = max(self.ledger[2], abs(mass - expected) / (gross or 1.0))
        if gap > LOST_MASS:
            raise Unbalanced("mass is not conserved", attempt.unknowns[0])
        attempt.ledger = np.array([expected, gross, gap])
        return attempt

    def accept(self, step: Step, attempt: Attempt) -> None:
        """Move on by the last attempt."""
        assert attempt.ledger is not None
        self.ledger = attempt.ledger
        attempt.commit()
        self.memory.escape = value_of(attempt.terms.escape)
        self.memory.rate = value_of(attempt.terms.rate)
        change = attempt.unknowns - self.now.unknowns
        self.now = Moment(step.label, attempt.unknowns, change, step.stop - self.now.t)
        self.taken[step.scheme] += 1
        self.census.decay(attempt.decay)
        self.census.count(step.label, self.memory, attempt.unknowns[0], attempt.growth)
        left = self._outset.schedule.end - step.label
        self._faint = self._faint or grows_from_faint(self.space.physics, attempt.terms, left)

    def reached(self) -> Reached:
        """Where it stands. The ages of an output time are handed over only once."""
        return Reached(self.now.t, self.now.unknowns, self.census.collect(self.now.t))

    def _guess(self, dt: float) -> Array:
        """The trend goes on in log time, so that a tenfold step does not overshoot."""
        now, space = self.now, self.space
        before = now.t - now.step
        ahead = math.log1p(dt / now.t) / math.log1p(now.step / before) if before > 0 else 0.0
        guess = now.unknowns + min(ahead, 3.0) * now.change
        lowest = np.minimum(now.unknowns[0], 0.0) if space.bounded else None
        guess[0] = guess[0].clip(lowest, space.physics.crowding.capacity)
        return guess

    def _crossings(self, step: Step, end: Array) -> Crossings | None:
        physics, now = self.space.physics, self.now
        if not physics.jumping or step.scheme == "l1":
            return None
        return foreseen(physics, (now.t + step.stop) / 2, step.stop - now.t, now.unknowns, end)

    def _confine(self, attempt: Attempt) -> None:
        density = attempt.unknowns[0]
        below, above = -density, density - self.space.physics.crowding.capacity
        rows = below, above, density, self.now.unknowns[0]
        under, over, *tops = largest(self._comm, [row.max(initial=0.0) for row in rows])
        if max(under, over) > self.precision.slack * max(tops):
            raise OutOfBounds(np.maximum(below, above), overfull=over > under)
        if max(under, over) > 0:
            attempt.unknowns = np.array([self.space.confine(density), *attempt.unknowns[1:]])

    def _start_at_rest(self) -> float:
        memory, size, end = self.memory, self.memory.size, self._outset.schedule.end
        with np.errstate(all="ignore"):
            endless = ~np.isfinite(filled(memory.law.kernel(memory.rate), size))
        if anywhere(self._comm, endless):
            raise InputError(
                'initial.age = "equilibrium": heavy-tailed waiting has no equilibrium without '
                'tempering; give model.tempering above 0 everywhere, or start at age "zero"'
            )
        with np.errstate(divide="ignore"):
            oldest = largest(self._comm, np.max(1 / filled(memory.rate, size), initial=0.0))
        seniority = min(float(oldest), 1e3 * end)
        memory.start_at_rest(self.now.unknowns[0], memory.rate, seniority, min(seniority, end))
        return seniority

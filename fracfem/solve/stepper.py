"""Takes steps: the one owner of a run's changing state."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

import numpy as np

from fracfem.errors import InputError, SolverError, unknown
from fracfem.memory.modes import Memory
from fracfem.model.dual import Array, filled, value_of
from fracfem.model.stage import NoConvergence, Singular, Space
from fracfem.parallel import anywhere, largest, together, total
from fracfem.solve import l1, sdirk4
from fracfem.solve.adaptive import Adaptive
from fracfem.solve.fixed import Graded, Replay
from fracfem.solve.schedule import Schedule
from fracfem.solve.start import fastest_time, plain_terms
from fracfem.solve.step import Attempt, Moment, Step

ATTEMPTS = {"l1": l1.attempt, "sdirk4": sdirk4.attempt}
STARTS = ("zero", "equilibrium")


class Stepper:
    """Moves the unknowns and the memory on, hitting each of `stops`. Collective throughout."""

    def __init__(
        self,
        space: Space,
        unknowns: Array,
        schedule: Schedule,
        stops: Sequence[float],
        age: str = "zero",
        replay: Sequence[Step] | None = None,
    ) -> None:
        if age not in STARTS:
            raise InputError(f"initial.age: {unknown('start', str(age), STARTS)}")
        self.space, self.schedule, physics = space, schedule, space.physics
        self._comm = physics.places.comm
        self.now = Moment(0.0, unknowns, np.zeros_like(unknowns), math.inf)
        self.steps = self.rejected = 0
        self.history: list[Step] | None = None
        """Set it to a list to have the steps noted."""
        start = plain_terms(physics, 0.0, unknowns)
        with together(self._comm):
            physics.foresee(schedule.end * np.linspace(0, 1, 34)[1:])
        space.inspect(start)
        self.volume, mass = total(self._comm, [space.volumes.sum(), unknowns[0] @ space.volumes])
        self.ledger = np.array([mass, mass, 0.0])
        """The mass that should be there, all that was there or came and went, and the worst gap."""
        self.memory = Memory(physics.law, physics.places, schedule.memory_tolerance)
        self.memory.rate = value_of(start.rate)
        self.seniority = self._start_at_rest() if age == "equilibrium" else 0.0
        """How far back the memory reaches at t = 0."""
        self.fastest = fastest_time(physics, start, schedule.end)
        self.planner: Adaptive | Graded | Replay
        if replay is not None:
            self.planner = Replay(replay)
        elif schedule.steps is not None:
            self.planner = Graded(schedule, physics, stops)
        else:
            self.planner = Adaptive(schedule, physics, stops, start, self.fastest)

    def advance(self) -> Attempt:
        """Take one step, retrying as need be."""
        if isinstance(self.planner, Adaptive):
            return self._adapt(self.planner)
        step = self.planner.propose(self.now.t)
        if step.scheme != self.schedule.scheme and isinstance(self.planner, Graded):
            self._force(step)
            self.steps -= 1  # the opening of sdirk4 is part of its first step
            step = self.planner.propose(self.now.t)
        return self._force(step)

    def _force(self, step: Step) -> Attempt:
        slack = 10 * self.schedule.rtol if isinstance(self.planner, Replay) else 1e-7
        try:
            attempt, sums = self._attempt(step, judged=False, slack=slack)
        except Singular as fault:
            raise self._failure(step, fault, _BARRIER) from None
        except NoConvergence as fault:
            if step.scheme != "l1":  # which always has a solution within the bounds
                self.rejected += 1
                return self._force(step._replace(scheme="l1"))
            raise self._failure(
                step, fault, "take more time.steps, or give time.rtol instead"
            ) from None
        return self._accept(step, attempt, sums)

    def _adapt(self, planner: Adaptive) -> Attempt:
        t, schedule = self.now.t, self.schedule
        for _ in range(200):
            step = planner.propose(t)
            self._check_count(step)
            try:
                attempt, sums = self._attempt(step, planner.judging, schedule.rtol)
                if planner.accepts(self.now, step, attempt, sums[0] / self.volume):
                    return self._accept(step, attempt, sums)
                assert attempt.error is not None
                fault = NoConvergence("the error stays too large", np.abs(attempt.error[0]))
            except Singular as caught:
                raise self._failure(step, caught, _BARRIER) from None
            except NoConvergence as caught:
                fault = caught
                planner.shrink(step.stop - t, 0.2)
            self.rejected += 1
            if step.stop - t <= 1.01 * planner.floor(t):
                break
        top = float(largest(self._comm, self.now.unknowns[0].max(initial=0.0)))
        advice = (
            f"the step has collapsed to {step.stop - t:.2g} with the density at up to {top:.4g}: "
            "the solution may blow up here, or a coefficient may be singular or jump with rho"
        )
        raise self._failure(step, fault, advice)

    def _check_count(self, step: Step) -> None:
        schedule, t = self.schedule, self.now.t
        left = schedule.max_steps - self.steps - self.rejected
        output = schedule.times[bisect.bisect_right(schedule.times, t)]
        if left <= 0:
            advice = "something changes fast for a long time; raise it, or time.rtol"
        elif self.steps and (output - t) / schedule.max_step > left:
            advice = f"time.max_step = {schedule.max_step:g} is too short; raise either"
        else:
            return
        reason = f"t = {output:g} is not reached within time.max_steps = {schedule.max_steps}"
        raise self._failure(step, NoConvergence(reason, np.abs(self.now.change[0])), advice)

    def _attempt(self, step: Step, judged: bool, slack: float) -> tuple[Attempt, Array]:
        """A step within the bounds, with its mass and exchange summed over ranks."""
        space, now, dt = self.space, self.now, step.stop - self.now.t
        capacity = space.physics.crowding.capacity
        self.memory.focus(
            step.stop + self.seniority, min(dt, now.step) / (1 if step.scheme == "l1" else 4)
        )
        # The trend goes on in log time, so that a tenfold step does not overshoot.
        before = now.t - now.step
        ahead = math.log1p(dt / now.t) / math.log1p(now.step / before) if before > 0 else 0.0
        guess = now.unknowns + min(ahead, 3.0) * now.change
        guess[0] = guess[0].clip(
            np.minimum(now.unknowns[0], 0.0) if space.bounded else None, capacity
        )
        attempt = ATTEMPTS[step.scheme](space, self.memory, now, step.stop, guess, judged)
        if space.bounded:
            density = attempt.unknowns[0]
            beyond = np.maximum(-density, density - capacity)
            rows = beyond, density, now.unknowns[0]
            worst, *tops = largest(self._comm, [row.max(initial=0.0) for row in rows])
            if worst > slack * max(tops):
                raise NoConvergence("the density leaves the range from zero to capacity", beyond)
            if worst > 0:
                attempt.unknowns = np.array([space.confine(density), *attempt.unknowns[1:]])
        return attempt, total(self._comm, [attempt.unknowns[0] @ space.volumes, *attempt.exchange])

    def _accept(self, step: Step, attempt: Attempt, sums: Array) -> Attempt:
        self.space.inspect(attempt.terms)
        expected, gross = self.ledger[:2] + sums[1:]
        gap = max(self.ledger[2], abs(sums[0] - expected) / (gross or 1.0))
        if gap > 1e-6:
            fault = NoConvergence("mass is not conserved", attempt.unknowns[0])
            raise self._failure(
                step, fault, _OVERFULL if self.space.physics.crowding.active else _SOLVER
            )
        self.ledger = np.array([expected, gross, gap])
        attempt.commit()
        self.memory.escape = value_of(attempt.terms.escape)
        self.memory.rate = value_of(attempt.terms.rate)
        change = attempt.unknowns - self.now.unknowns
        self.now = Moment(step.label, attempt.unknowns, change, step.stop - self.now.t)
        self.steps += 1
        if self.history is not None:
            self.history.append(step)
        return attempt

    def _failure(self, step: Step, fault: NoConvergence, advice: str) -> SolverError:
        physics = self.space.physics
        known = plain_terms(physics, step.stop, self.now.unknowns).known
        with together(self._comm):  # a coefficient out of range is the better explanation
            physics.verify(known)
        full = self.now.unknowns[0] > 0.999 * physics.crowding.capacity
        limited = np.isfinite(physics.crowding.capacity)
        fed = physics.source.constant != 0 or bool(physics.model.boundary)
        if anywhere(self._comm, value_of(physics.source(known)) < 0):
            advice = "model.source is negative; write removal as a rate, in model.death"
        elif fed and anywhere(self._comm, full | ("capacity" in str(fault)) & limited):
            advice = _OVERFULL
        place = physics.places.worst(np.nan_to_num(fault.trouble, nan=np.inf))
        return SolverError(
            f"the run stops at t = {self.now.t:.6g}, near {place}: {fault}; {advice}"
        )

    def _start_at_rest(self) -> float:
        memory, size = self.memory, self.memory.size
        with np.errstate(all="ignore"):
            endless = ~np.isfinite(filled(memory.law.kernel(memory.rate), size))
        if anywhere(self._comm, endless):
            raise InputError(
                'initial.age = "equilibrium": heavy-tailed waiting has no equilibrium without '
                'tempering; give model.tempering above 0 everywhere, or start at age "zero"'
            )
        with np.errstate(divide="ignore"):
            oldest = largest(self._comm, np.max(1 / filled(memory.rate, size), initial=0.0))
        seniority = min(float(oldest), 1e3 * self.schedule.end)
        step = min(seniority, self.schedule.end)
        memory.start_at_rest(self.now.unknowns[0], memory.rate, seniority, step)
        return seniority


_OVERFULL = (
    "particles are added where there is no room; let the source or the influx vanish at capacity, "
    "for instance by the factor of model.volume_filling"
)
_BARRIER = "end the run earlier, weaken the drift, or solve at rest"
_SOLVER = "the linear systems are too ill-conditioned; check PETSC_OPTIONS, or weaken the drift"

"""The L1 scheme: the escape rate is constant over a step, and the modes follow it exactly.

It keeps the density within its bounds at any step size. Its order is 2 − μ on graded steps, and 1
where coefficients move.
"""

from dataclasses import replace

from fracfem.memory.constant import ConstantStep
from fracfem.memory.modes import Memory
from fracfem.model.dual import Array, value_of
from fracfem.model.stage import NoConvergence, Singular, Solution, Space, Stage
from fracfem.solve.step import Attempt, Effort, Moment


def attempt(
    space: Space, memory: Memory, now: Moment, stop: float, guess: Array, effort: Effort
) -> Attempt:
    """One step to `stop`."""
    dt = stop - now.t
    modes = ConstantStep(memory, dt)
    stage = Stage(stop, dt, now.unknowns, modes.response(), 0, effort.tolerance, effort.faint)
    found = persist(space, stage, guess) if effort.insist else space.solve(stage, guess)
    rate, change = value_of(found.terms.rate), found.unknowns - now.unknowns
    inputs = value_of(found.terms.escape) if memory.law._positive else found.unknowns[0]
    return Attempt(
        found.unknowns,
        found.terms,
        found.exchange,
        error(now, change, dt) if effort.judged else None,
        change[0] / dt,
        rate * dt,
        lambda: modes.commit(inputs, rate),
    )


def error(now: Moment, change: Array, dt: float) -> Array:
    """Half the step squared, times the second derivative."""
    return (change - now.change * (dt / now.step)) * (dt / (dt + now.step))


def persist(space: Space, stage: Stage, guess: Array) -> Solution:
    """Solve a stage; if that fails, turn its transport on little by little."""
    try:
        return space.solve(stage, guess)
    except Singular:
        raise
    except NoConvergence as fault:
        failure = fault
    reached, share, guess = 0.0, 1e-2, stage.base
    for _ in range(200):
        try:
            found = space.solve(replace(stage, tau=share * stage.tau), guess)
        except NoConvergence:
            if share < max(1.1 * reached, 1e-70):
                break
            share = (share * reached) ** 0.5 if reached else share * min(share, 1e-2)
            continue
        if share == 1:
            return found
        stride = min((share / reached) ** 1.5, 1e3) if reached else 4.0
        reached, share, guess = share, min(share * stride, 1.0), found.unknowns
    raise failure

"""The five-stage, L-stable method of order four by Hairer and Wanner, on density and modes alike.

A sixth stage gives their embedded solution of order three. It is implicit, so that the estimate of
the error stays small for stiff components, which the method itself damps.
"""

import numpy as np

from fracfem.memory.modes import Memory
from fracfem.memory.staged import StagedStep
from fracfem.model.dual import Array, value_of
from fracfem.model.stage import Space, Stage
from fracfem.solve.step import Attempt, Effort, Moment

GAMMA = 1 / 4
TABLEAU = np.array(
    [
        [GAMMA, 0, 0, 0, 0, 0],
        [1 / 2, GAMMA, 0, 0, 0, 0],
        [17 / 50, -1 / 25, GAMMA, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, GAMMA, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, GAMMA, 0],
        [59 / 48, -17 / 96, 225 / 32, -85 / 12, -GAMMA, GAMMA],
    ]
)
NODES = (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1.0, 1.0)
LAST = 4
"""The stage that is the solution."""


def attempt(
    space: Space, memory: Memory, now: Moment, stop: float, guess: Array, effort: Effort
) -> Attempt:
    """One step to `stop`."""
    dt, start, count = stop - now.t, now.unknowns, LAST + 1 + effort.judged
    tau, tableau = GAMMA * dt, TABLEAU[:count, :count] / GAMMA
    times = [stop if node == 1 else now.t + node * dt for node in NODES[:count]]
    modes = StagedStep(memory, tau, tableau, space.physics.uniform_rates(times))
    moves = np.empty((count, *start.shape))
    gained, decay, trend = 0.0, 0.0, guess - start
    for i, t in enumerate(times):
        base = start + (tableau[i, :i] @ moves.reshape(count, -1)[:i]).reshape(start.shape)
        respond, ahead = modes.next_response(), count - 1 - i
        stage = Stage(
            t, tau, base, respond, ahead, effort.tolerance, effort.faint, effort.crossings
        )
        found = space.solve(stage, start + NODES[i] * trend)
        rate = value_of(found.terms.rate)
        modes.record(
            value_of(found.terms.escape) if memory.law._positive else found.unknowns[0], rate
        )
        moves[i], trend = found.unknowns - base, (found.unknowns - start) / NODES[i]
        if i <= LAST:
            result = found
            gained += tableau[LAST, i] * found.exchange[0]
            decay = decay + TABLEAU[LAST, i] * dt * rate
    return Attempt(
        result.unknowns,
        result.terms,
        np.array([gained, result.exchange[1] / GAMMA]),
        result.unknowns - found.unknowns if effort.judged else None,
        moves[LAST, 0] / tau,
        decay,
        lambda: modes.commit(LAST),
    )

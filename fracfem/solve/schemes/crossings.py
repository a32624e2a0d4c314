"""Sites that will meet a jump in a reaction during a step of sdirk4.

Its stages would each see one side of the jump, and weigh that by up to seven times the step. So it
is decided beforehand. A site that will pass, as at the edge of an ignition front, sees the mean
of both sides in every stage. One that will be stopped, as by a cap, is held there in every stage.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from fracfem.arrays import Array
from fracfem.model.local.physics import Physics, Switch
from fracfem.model.local.switches import TICKS, Blend, Crossings, jump_between


def foreseen(physics: Physics, t: float, dt: float, old: Array, new: Array) -> Crossings | None:
    """The jumps on the way from `old` at t to `new`, if there are any. Not collective."""
    ticks, held, met = np.full(old.shape[1], -1), np.zeros(old.shape, dtype=bool), False
    moves, ramps = new - old, physics.ramps

    def along(tick: Array) -> Array:
        return old + moves * (tick / TICKS)

    def search(switch: Switch) -> tuple[Array, Array, Array]:
        def probe(tick: Array) -> Array:
            # A jump in time alone lies at an end of the step, and is left out.
            return physics.probe(switch, t + dt * (tick + 1) / (TICKS + 2))(along(tick))

        start = np.zeros(len(ticks), dtype=int)
        return jump_between(probe, start, start + TICKS)

    for switch in physics.switches:
        with suppress(Exception), np.errstate(all="ignore"):  # the step itself will report it
            tick, jump, found = search(switch)
            met |= bool(found.any())
            if not (found.any() and (leverage := physics.leverage(switch, old))):
                continue
            for own in leverage:
                found &= ~(ramps.across(physics.probe(switch, t), old, own) > np.abs(jump) / 2)
            pushes = np.zeros_like(old)
            for own, lever in leverage.items():
                pushes[own] = dt * jump * lever
            stops = found & (pushes * moves < 0)
            ramps.locate([physics.probe(switch, t + dt)], old, new, stops)
            stops &= ramps.between(new + pushes * (1 - tick / TICKS), new)
            for end in (t, t + dt):  # two fixed sides are of no use if the jump moves in time
                probe = physics.probe(switch, end)
                found &= (probe(along(tick + 1)) - probe(along(tick))) / jump > 0.1
            ticks = np.where(found & ~stops.any(axis=0), tick, ticks)
            held |= stops
    if not met:
        return None
    passing = (ticks >= 0) & ~held.any(axis=0)
    blend = Blend(passing, along(ticks), along(ticks + 1), 1 - (ticks + 0.5) / TICKS)
    return Crossings(blend if passing.any() else None, held)

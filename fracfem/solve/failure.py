"""Why a run cannot go on, in the terms of its model."""

from __future__ import annotations

import numpy as np

from fracfem.errors import SolverError
from fracfem.model.dual import value_of
from fracfem.model.physics import Physics
from fracfem.model.stage import NoConvergence, OutOfBounds, Singular, Unbalanced
from fracfem.parallel import anywhere, largest, together
from fracfem.solve.start import plain_terms
from fracfem.solve.step import Moment

_OVERFULL = (
    "particles are added where there is no room; let the source or the influx vanish at capacity, "
    "for instance by the factor of model.volume_filling"
)
_BARRIER = "end the run earlier, weaken the drift, or solve at rest"


def stopped(physics: Physics, now: Moment, fault: NoConvergence, advice: str) -> SolverError:
    """The error for a run that stops here. Collective."""
    place = physics.places.worst(np.nan_to_num(fault.trouble, nan=np.inf))
    return SolverError(f"the run stops at t = {now.t:.6g}, near {place}: {fault}; {advice}")


def failed(
    physics: Physics, now: Moment, stop: float, fault: NoConvergence, advice: str
) -> SolverError:
    """The error for a step that fails, with this `advice` unless more is known. Collective."""
    comm, capacity = physics.places.comm, physics.crowding.capacity
    known = plain_terms(physics, stop, now.unknowns).known
    with together(comm):  # a coefficient out of range is the better explanation
        physics.verify(known)
    fed = physics.source.constant != 0 or bool(physics.model.boundary)
    overfull = isinstance(fault, OutOfBounds) and fault.overfull
    if isinstance(fault, Singular):
        advice = _BARRIER
    elif anywhere(comm, value_of(physics.source(known)) < 0):
        advice = "model.source is negative; write removal as a rate, in model.death"
    elif fed and (overfull or anywhere(comm, now.unknowns[0] > 0.999 * capacity)):
        advice = _OVERFULL
    elif isinstance(fault, Unbalanced):
        advice = _unbalanced(physics)
    return stopped(physics, now, fault, advice)


def collapsed(physics: Physics, now: Moment, stop: float, fault: NoConvergence) -> SolverError:
    """The error for a step that fails however short it is. Collective."""
    ends = [each.max(initial=0.0) for each in (now.unknowns[0], now.change[0])]
    top, rise = largest(physics.places.comm, ends)
    if physics.amplifying and rise > 1e-4 * top:
        cause = "the solution seems to blow up here; end the run earlier, or limit the growth"
    elif following := physics.following("rho", "c"):
        cause = f"{' or '.join(following)} may be singular at this density; round it off"
    else:
        cause = "a coefficient may be singular at this time, or vary by too many decades in space"
    advice = (
        f"the step has collapsed to {stop - now.t:.2g} with the density at up to {top:.4g}: {cause}"
    )
    return failed(physics, now, stop, fault, advice)


def _unbalanced(physics: Physics) -> str:
    """Name only what this model has."""
    cures = [f"make {key} less steep in rho" for key in physics.following("rho")]
    if physics.signal.constant is None or physics.model.force is not None:
        cures.append("weaken the drift")
    cures.append("unset PETSC_OPTIONS if they choose a solver")
    return f"the equations of a step cannot be solved to enough digits; {', or '.join(cures)}"

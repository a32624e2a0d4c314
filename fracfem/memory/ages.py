"""The structured density, from the modes: no history of arrivals is needed.

Those older than τ at time t are the ones present at t − τ that have not escaped since. Left to
themselves they obey ρ' = −v with the same memory, which one Laplace inversion solves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracfem.memory.modes import Memory
from fracfem.model.dual import Array
from fracfem.model.laws.base import WaitingLaw


def invert(transform: Callable[[Any], Any], t: float) -> Array:
    """f(t) from its Laplace transform, by the midpoint rule on Weideman's Talbot contour."""
    points = 26
    theta = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    cot = 1 / np.tan(0.6407 * theta)
    z = points * (-0.6122 + 0.5017 * theta * cot + 0.2645j * theta)
    dz = 0.5017 * (cot - 0.6407 * theta * (1 + cot**2)) + 0.2645j
    terms = [np.exp(each) * slope * transform(each / t) for each, slope in zip(z, dz, strict=True)]
    return 2 / t * np.imag(sum(terms))


def _lingering(law: WaitingLaw, lam: Any, kernel: Any) -> Any:
    """ψ̂(λ). In the limit of short jumps the time is spent in one long wait, and it is 1."""
    return 1 / (1 + lam * kernel) if law._finite_jump else 1.0


def survival(law: WaitingLaw, age: float) -> Any:
    """Ψ(τ); for the power law, its limit per unit of u."""
    if age == 0:
        return 1.0 if law._finite_jump else np.inf

    def transform(lam: Any) -> Any:
        kernel = law.kernel(lam)
        return kernel * _lingering(law, lam, kernel)

    return np.maximum(invert(transform, age), 0.0)


def arrivals(law: WaitingLaw, escape: Array, turnover: Array) -> Array:
    """The flux j into age zero, given `turnover` = ∂ρ/∂t + (α + θ)ρ."""
    return escape + turnover if law._finite_jump else escape


def survivors(
    law: WaitingLaw,
    density: Array,
    escape: Array,
    rate: Any,
    age: float,
    departures: list[tuple[Any, Any]],
) -> Array:
    """How much of the density would not escape within `age`, were there no tempering or death.

    The memory is at rest under `rate`, but for `departures`: each mode's rate and excess density.
    """
    if age == 0:
        return density
    resting = law.kernel(rate)

    def transform(lam: Any) -> Any:
        kernel = law.kernel(lam)
        held = escape * (resting - kernel) / (lam - rate)
        held = held + sum(excess / (own + lam) for own, excess in departures)
        return (held + kernel * density) * _lingering(law, lam, kernel) if law._finite_jump else held

    return np.maximum(invert(transform, age), 0.0)


def departures(memory: Memory, sites: Array, rate: Any) -> list[tuple[Any, Any]]:
    """How the modes at some sites differ from their rest under `rate`, for `survivors`."""
    memory.settle()
    escape = np.broadcast_to(memory.escape, memory.size)[sites]
    found = []
    for row in memory.rows if memory.law._positive else []:  # else v is all the memory there is
        own, weight = (each[sites] if np.ndim(each) else each for each in memory.mode(row))
        found.append((own, weight * (memory.state[row, sites] - escape / (own + rate))))
    return found

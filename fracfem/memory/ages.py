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


def invert(transform: Callable[[Any], Any], t: float) -> Any:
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


def structure(
    law: WaitingLaw,
    density: Array,
    escape: Array,
    rate: Any,
    age: float,
    growth: Any = 0.0,
    memory: Memory | None = None,
) -> Array:
    """ξ at `age` and the density that is older, `age` from now, but for tempering and death.

    `rate` is α + θ and `growth` is ∂ρ/∂t. Without a `memory` the particles are at rest.
    """
    arrivals = escape + growth + rate * density if law._finite_jump else escape
    xi = np.multiply(survival(law, age), arrivals, out=np.zeros(len(density)), where=arrivals != 0)
    if age == 0:
        return np.array([xi, density])
    # The modes are counted by how they differ from a rest, which covers the fast ones that are
    # not kept. Any rate will do for it that is above those of the slow lump.
    modes = []
    if memory is not None and law._positive:  # else v is all the memory there is
        memory.settle()
        rate = rate + 1 / (memory.horizon or age)
        for row in memory.rows:
            own, weight = memory.mode(row)
            modes.append((own, weight * (memory.state[row] - escape / (own + rate))))
    resting = law.kernel(rate)

    def survivors(lam: Any) -> Any:
        kernel = law.kernel(lam)
        held = escape * (resting - kernel) / (lam - rate)
        held = held + sum(excess / (own + lam) for own, excess in modes)
        return (
            (held + kernel * density) * _lingering(law, lam, kernel) if law._finite_jump else held
        )

    return np.array([xi, np.maximum(invert(survivors, age), 0.0)])

"""The structured density, from the modes: no history of arrivals is needed.

Those older than τ at time t are the ones present at t − τ that have not escaped since. Left to
themselves they obey ρ' = −v with the same memory, which one Laplace inversion solves.
"""

from collections.abc import Callable

import numpy as np

from fracfem.arrays import Array, Values
from fracfem.memory.modes import Memory
from fracfem.model.laws.base import Complex
from fracfem.model.laws.site_law import SiteLaw


def invert(transform: Callable[[complex], Complex], t: float) -> Values:
    """f(t) from its Laplace transform, by the midpoint rule on Weideman's Talbot contour."""
    points = 26
    theta = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    cot = 1 / np.tan(0.6407 * theta)
    z = points * (-0.6122 + 0.5017 * theta * cot + 0.2645j * theta)
    dz = 0.5017 * (cot - 0.6407 * theta * (1 + cot**2)) + 0.2645j
    terms = [np.exp(each) * slope * transform(each / t) for each, slope in zip(z, dz, strict=True)]
    return 2 / t * np.imag(sum(terms))


def _lingering(law: SiteLaw, lam: complex, kernel: Values) -> Complex:
    """ψ̂(λ). In the limit of short jumps the time is spent in one long wait, and it is 1."""
    return 1 / (1 + lam * kernel) if law.finite_jump else 1.0


def survival(law: SiteLaw, age: float) -> Values:
    """Ψ(τ); for the power law, its limit per unit of u."""
    if age == 0:
        return 1.0 if law.finite_jump else np.inf

    def transform(lam: complex) -> Complex:
        kernel = law.kernel(lam)
        return kernel * _lingering(law, lam, kernel)

    return np.maximum(invert(transform, age), 0.0)


def structure(
    law: SiteLaw | None,
    density: Array,
    escape: Values,
    rate: Values,
    age: float,
    growth: Values = 0.0,
    memory: Memory | None = None,
) -> Array:
    """ξ at `age` and the density that is older, `age` from now, but for tempering and death.

    `rate` is α + θ and `growth` is ∂ρ/∂t. Without a `memory` the particles are at rest. Without a
    `law` none ever escapes.
    """
    if law is None:
        return np.array([np.maximum(growth + rate * density, 0.0), density])
    arrivals = escape + growth + rate * density if law.finite_jump else escape
    xi = np.multiply(survival(law, age), arrivals, out=np.zeros(len(density)), where=arrivals != 0)
    if age == 0:
        return np.array([xi, density])
    # The modes are counted by how they differ from a rest, which covers the fast ones that are
    # not kept. Any rate will do for it that is above those of the slow lump.
    modes = []
    if memory is not None and law.positive:  # else v is all the memory there is
        memory.settle()
        rate = rate + 1 / (memory.horizon or age)
        for row in memory.rows:
            own, weight = memory.mode(row)
            modes.append((own, weight * (memory.state[row] - escape / (own + rate))))
    resting = law.kernel(rate)

    def survivors(lam: complex) -> Complex:
        kernel = law.kernel(lam)
        held = escape * (resting - kernel) / (lam - rate)
        held = held + sum(excess / (own + lam) for own, excess in modes)
        return (held + kernel * density) * _lingering(law, lam, kernel) if law.finite_jump else held

    return np.array([xi, np.maximum(invert(survivors, age), 0.0)])

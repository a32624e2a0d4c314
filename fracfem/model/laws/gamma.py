"""Gamma waiting times of shape two."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fracfem.arrays import Array
from fracfem.model.coefficients.rules import coefficient
from fracfem.model.laws.base import Complex, Parameter, WaitingLaw


@dataclass(frozen=True, eq=False)
class Gamma(WaitingLaw):
    """Density ψ(t) = t exp(−t/τ₀)/τ₀². It gives a telegraph equation, which may go negative."""

    name = "gamma"
    _positive: ClassVar[bool] = False

    tau0: Parameter = coefficient("S", above=0)
    jump: Parameter = coefficient("S", above=0)

    def kernel(self, lam: Complex) -> Complex:
        return self.tau0 * (2 + self.tau0 * lam)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.tau0 * rng.standard_gamma(2.0, size)

    def _modes(self) -> tuple[Array, Array]:
        return np.atleast_2d(2 / self.tau0), np.atleast_2d(self.tau0**-2.0)

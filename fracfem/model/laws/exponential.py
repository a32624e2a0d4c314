"""Exponential waiting times: transport without memory."""

from dataclasses import dataclass

import numpy as np

from fracfem.arrays import Array
from fracfem.model.coefficients.rules import coefficient
from fracfem.model.laws.base import Complex, Parameter, WaitingLaw


@dataclass(frozen=True, eq=False)
class Exponential(WaitingLaw):
    """Survival Ψ(t) = exp(−t/τ₀): Markov transport with diffusivity jump²/(2τ₀)."""

    name = "exponential"

    tau0: Parameter = coefficient("S", above=0)
    jump: Parameter = coefficient("S", above=0)

    def kernel(self, lam: Complex) -> Complex:
        return self.tau0 + 0 * lam

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.tau0 * rng.standard_exponential(size)

    def _modes(self) -> tuple[Array, Array]:
        return np.empty((0, 1)), np.empty((0, 1))

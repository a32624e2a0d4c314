"""Pareto waiting times."""

from dataclasses import dataclass

import numpy as np

from fracfem.arrays import Array, Values
from fracfem.model.coefficients.rules import coefficient
from fracfem.model.laws.base import Complex, Parameter, WaitingLaw


@dataclass(frozen=True, eq=False)
class Pareto(WaitingLaw):
    """Survival Ψ(t) = (1 + t/τ₀)^−μ for any μ > 0. The mean is finite only for μ > 1."""

    name = "pareto"

    mu: Parameter = coefficient("S", above=0)
    tau0: Parameter = coefficient("S", above=0)
    jump: Parameter = coefficient("S", above=0)

    def kernel(self, lam: Complex) -> Complex:
        from fracfem.model.formulas.expint import scaled_expint

        z = self.tau0 * lam
        survival, density = scaled_expint(self.mu, z), self.mu * scaled_expint(self.mu + 1, z)
        return self.tau0 * survival / density

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        with np.errstate(over="ignore"):
            return self.tau0 * np.expm1(rng.standard_exponential(size) / self.mu)

    # The spectrum is a power of the rate below 1/τ₀, and ends in a bump near μ/τ₀ that is about
    # √μ/τ₀ wide. So the ladder is geometric at first, and evenly spaced across the bump.

    @property
    def _width(self) -> Values:
        return np.sqrt(1 + self.mu) / self.tau0

    def _rung(self, position: float) -> tuple[Values, Values]:
        soft = np.logaddexp(0.0, position)
        return self._width * soft, self._width * -np.expm1(-soft)

    def _position(self, rate: float) -> Values:
        last = (self.mu + 8 * np.sqrt(self.mu) + 22) / self.tau0
        soft = np.minimum(rate, last) / self._width
        return soft + np.log(-np.expm1(-soft))

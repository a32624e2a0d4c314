"""Mittag-Leffler waiting times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem.model.coefficient import Coefficient, coefficient
from fracfem.model.dual import Array
from fracfem.model.laws.power import Fractional


@dataclass(frozen=True, eq=False)
class MittagLeffler(Fractional):
    """Survival Ψ(t) = E_μ(−(t/τ₀)^μ), with jumps of length `jump`."""

    name = "mittag-leffler"

    mu: Coefficient = coefficient("S", above=0, at_most=1)
    tau0: Coefficient = coefficient("S", above=0)
    jump: Coefficient = coefficient("S", above=0)

    @property
    def _factor(self) -> Any:
        return self.tau0**self.mu

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        # An exponential time whose scale has Lamperti's distribution.
        angle, share = np.pi * self.mu, 1 - rng.random(size)
        scale = np.sin(angle * (1 - share)) / np.sin(angle * share)
        with np.errstate(over="ignore"):
            scale = np.where(self.mu == 1, 1.0, scale ** (1 / self.mu))
            return self.tau0 * rng.standard_exponential(size) * scale

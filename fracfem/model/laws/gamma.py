"""Gamma waiting times of shape two."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fracfem.model.coefficient import Coefficient, coefficient
from fracfem.model.dual import Array
from fracfem.model.laws.base import WaitingLaw


@dataclass(frozen=True, eq=False)
class Gamma(WaitingLaw):
    """Density ψ(t) = t exp(−t/τ₀)/τ₀². It gives a telegraph equation, which may go negative."""

    name = "gamma"
    _positive: ClassVar[bool] = False

    tau0: Coefficient = coefficient("S", above=0)
    jump: Coefficient = coefficient("S", above=0)

    def kernel(self, lam: Any) -> Any:
        return self.tau0 * (2 + self.tau0 * lam)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.tau0 * rng.standard_gamma(2.0, size)

    def _modes(self) -> tuple[Array, Array]:
        return np.atleast_2d(2 / self.tau0), np.atleast_2d(self.tau0**-2.0)

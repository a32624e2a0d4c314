"""Fractional transport: heavy-tailed waiting in the limit of short jumps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fracfem.model.coefficient import Coefficient, coefficient
from fracfem.model.dual import Array
from fracfem.model.laws.base import WaitingLaw


class Fractional(WaitingLaw):
    """A law whose kernel is a pure power, K̂(λ) = K̂(1) λ^(μ−1)."""

    mu: Coefficient

    @property
    def _factor(self) -> Any:
        raise NotImplementedError

    def kernel(self, lam: Any) -> Any:
        return self._factor * np.power(lam, self.mu - 1)

    def _modes(self) -> tuple[Array, Array] | None:
        markov = np.ndim(self.mu) == 0 and self.mu == 1
        return (np.empty((0, 1)), np.empty((0, 1))) if markov else None

    def _spectrum(self, rate: Any) -> Any:
        return self._amplitude * np.exp((self.mu - 1) * np.log(rate))

    @cached_property
    def _amplitude(self) -> Any:
        return self._factor * np.sin(np.pi * (1 - self.mu)) / np.pi


@dataclass(frozen=True, eq=False)
class PowerLaw(Fractional):
    """u = D Φ 𝒟^(1−μ)(ρ/Φ), with order `mu` in (0, 1] and generalised `diffusivity` D."""

    name = "power"
    _finite_jump: ClassVar[bool] = False

    mu: Coefficient = coefficient("S", above=0, at_most=1)
    diffusivity: Coefficient = coefficient("S", above=0)

    @property
    def _factor(self) -> Any:
        return 1 / self.diffusivity

    @property
    def _spread(self) -> Any:
        return 1.0

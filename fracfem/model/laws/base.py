"""What the solver and the walk need to know of a waiting law."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np

from fracfem.errors import FracfemError, InputError
from fracfem.model.coefficient import Coefficient, Rule, check_declared, entries, rules_of
from fracfem.model.dual import Array, part
from fracfem.model.places import Places

LAWS: dict[str, type[WaitingLaw]] = {}
"""Every law that has a name, as case files spell it."""


class WaitingLaw(ABC):
    """How long a particle stays in its trap.

    A law is a frozen dataclass whose fields are made by `coefficient`, `jump` among them. It needs
    only `kernel`; `draw` adds the random walk. Its methods are called on a copy whose fields hold
    numbers, or arrays with one entry a site.
    """

    name: ClassVar[str]
    jump: Coefficient

    _finite_jump: ClassVar[bool] = True
    _positive: ClassVar[bool] = True
    """Whether the kernel is a sum of decaying modes, which keeps the density positive. If not,
    `_modes` lists those of its reciprocal."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LAWS[cls.name] = cls

    def __post_init__(self) -> None:
        check_declared(self, "waiting")

    @abstractmethod
    def kernel(self, lam: Any) -> Any:
        """K̂(λ) = Ψ̂(λ)/ψ̂(λ), for real λ ≥ 0 and for complex λ in the upper half plane.

        K turns the escape rate into the density. K̂(0) is the mean waiting time, infinite for a
        heavy tail. The solver takes its modes from the values just above the negative axis.
        """

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Random waiting times. Fields that are arrays have `size` entries."""
        raise InputError(f"the walk does not cover the law '{label(self)}', which has no draw()")

    @property
    def _spread(self) -> Any:
        """h²/2, which turns an escape rate into the u of the equation."""
        return self.jump**2 / 2

    def _modes(self) -> tuple[Array, Array] | None:
        """Rates and weights, a row a mode, if they are finitely many."""
        return None

    def _rung(self, position: float) -> tuple[Any, Any]:
        """The rate at a position on the ladder of modes, and its derivative."""
        return np.exp(position), np.exp(position)

    def _position(self, rate: float) -> Any:
        """The inverse of `_rung`, cut off where the spectrum ends."""
        return np.log(rate)

    def _spectrum(self, rate: Any) -> Any:
        """The density w of the modes: K̂(λ) = c₀ + ∫ w(s)/(s + λ) ds."""
        return -np.imag(self.kernel(-rate + 0j)) / np.pi

    def _verify(self, places: Places) -> None:  # noqa: B027
        """Refuse values that are wrong only in combination."""

    def _with(self, evaluate: Callable[[str, Coefficient, Rule], Any]) -> Self:
        """A copy with each parameter replaced by what `evaluate` makes of it."""
        law = copy.copy(self)
        vars(law).pop("_amplitude", None)  # cached for the old values
        for name, rule in rules_of(self).items():
            key, value = f"waiting.{name}", getattr(self, name)
            if rule.many:
                value = [evaluate(key, entry, rule) for entry in entries(value)]
            else:
                value = evaluate(key, value, rule)
            object.__setattr__(law, name, value)
        return law

    def _only(self, sites: Any) -> Self:
        """The law at some of its sites."""
        return self._with(lambda key, value, rule: part(value, sites))


def label(law: WaitingLaw) -> str:
    """What messages call a law."""
    return getattr(law, "name", type(law).__name__)


def has_plain_ladder(law: WaitingLaw) -> bool:
    """Whether a law's modes are endless, and have rates that are spaced geometrically."""
    return type(law)._rung is WaitingLaw._rung and law._modes() is None


@contextmanager
def reporting(law: WaitingLaw) -> Iterator[None]:
    """Turn whatever a kernel raises in the block into an error that names its law."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            yield
    except FracfemError:
        raise
    except Exception as fault:
        raise InputError(
            f"the kernel of the waiting law '{label(law)}' fails with {type(fault).__name__}: "
            f"{fault}. Write it with NumPy, so that lam and the law's fields may be arrays, and "
            "lam complex"
        ) from fault

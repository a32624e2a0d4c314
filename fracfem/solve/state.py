"""The solution at one time."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import cpp, fem, la

from fracfem.errors import InputError
from fracfem.fem.probes import Probes
from fracfem.fem.sites import Sites
from fracfem.model.dual import Array
from fracfem.parallel import largest, total


class State:
    """The solution at one time. It stays valid when the run goes on.

    Its attributes are the same on all ranks, and any rank may read them alone. Its methods are
    collective: call them on all ranks, with the same arguments.

    Attributes:
        t: The time; infinite at rest.
        mass: The integral of the density.
        min: The smallest density.
        max: The largest density.
        mean: The centre of mass, one entry an axis.
        variance: The mean squared distance from the centre of mass.
    """

    def __init__(
        self, sites: Sites, t: float, unknowns: Array, ages: dict[float, Array] | None = None
    ) -> None:
        self._sites, self._unknowns, self._ages = sites, unknowns, ages or {}
        density, x = unknowns[0], sites.places.x
        masses = density * sites.volumes
        sums = total(sites.comm, [masses.sum(), *(masses @ x)])
        ends = largest(sites.comm, [-density.min(initial=np.inf), density.max(initial=-np.inf)])
        self.t, self.mass, self.min, self.max = (
            t,
            float(sums[0]),
            0.0 - float(ends[0]),
            float(ends[1]),
        )
        self.mean: Array = sums[1:] / (self.mass or np.nan)
        offset = x - self.mean
        spread = total(sites.comm, np.einsum("n,nd,nd->", masses, offset, offset))
        self.variance = float(spread) / (self.mass or np.nan)
        sites.blank  # noqa: B018  (made now, while all ranks are here)

    def __repr__(self) -> str:
        return f"State(t={self.t:g}, mass={self.mass:g}, min={self.min:g}, max={self.max:g})"

    @cached_property
    def density(self) -> Any:
        """ρ as a DOLFINx function: P1, and discontinuous if the model has several media."""
        return self._function("rho", self._unknowns[0])

    @cached_property
    def chemical(self) -> Any:
        """c as a DOLFINx function, or None if the model has no chemical."""
        return self._function("c", self._unknowns[1]) if len(self._unknowns) > 1 else None

    def probe(self, points: Any) -> Array:
        """The density at points, one a row."""
        return Probes(self._sites, points)(self._unknowns[0])

    def average(self, region: str) -> float:
        """The mean density in a region."""
        return float(total(self._sites.comm, self._sites.averaging(region) @ self._unknowns[0]))

    def ages(self, points: Any) -> tuple[Array, Array]:
        """ξ, and the share of ρ that has waited longer: a row a point, a column an age.

        The ages are those that the solve was asked for, in rising order.
        """
        if not self._ages:
            raise InputError("no ages were asked for; pass ages=[...] to evolve or stationary")
        probes = Probes(self._sites, points)
        xi, older = np.transpose(
            [[probes(row) for row in each] for each in self._ages.values()], (1, 2, 0)
        )
        density = probes(self._unknowns[0])[:, None]
        return xi, np.divide(older, density, out=np.zeros_like(older), where=density > 0).clip(0, 1)

    def _function(self, name: str, values: Array) -> Any:
        blank = self._sites.blank
        # A copy of a vector needs no other rank; a new one would.
        vector = la.Vector(cpp.la.Vector_float64(blank.x._cpp_object))
        vector.array[:] = values[self._sites.of_dof]
        return fem.Function(blank.function_space, vector, name=name)

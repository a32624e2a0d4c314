"""The whole solution at one time, as it passes from a solver to whatever reads it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from fracfem.arrays import Array
from fracfem.mesh.sites import Sites
from fracfem.model.species import Composition


@dataclass(frozen=True, eq=False)
class Frame:
    """Arrays hold this rank's sites."""

    sites: Sites
    composition: Composition
    t: float
    unknowns: Array
    """A row a species."""
    ages: Mapping[float, Array]
    """For each age, ξ and the density that is older, as [kind of particle, which, site]."""

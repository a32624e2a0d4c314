"""The lattice of the microscopic model, and the chances of a jump on it.

An escaped particle jumps right with the chance q(ρ(x+h)) a(ρ(x−h)) (1/2 + bias), left with the
mirror image, and otherwise stays. The bias is χ (S(x+h) − S(x−h))/8 + F h/4. In 2D it then makes
the same attempt along y. Sites are the centres of cells, so a wall lies half a spacing outside the
last one; what is needed beyond it is extrapolated.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fracfem.arrays import Array, Values
from fracfem.errors import InputError
from fracfem.model.coefficients.field import Known
from fracfem.model.coefficients.places import describe
from fracfem.model.formulas.dual import filled, value_of
from fracfem.model.local.physics import Physics
from fracfem.model.local.terms import SiteSpecies
from fracfem.solve.schedule import Schedule


@dataclass(frozen=True)
class Lattice:
    """Sites are numbered with the last axis fastest."""

    low: Array
    spacing: Array
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def volume(self) -> float:
        """What one site stands for."""
        return float(self.spacing.prod())

    @property
    def x(self) -> Array:
        """The sites, one a row."""
        return (
            self.low + (np.indices(self.shape).reshape(len(self.shape), -1).T + 0.5) * self.spacing
        )

    def readiness(self, species: SiteSpecies) -> Array:
        """The chance of an attempt along each axis: below 1 if its spacing exceeds the jump."""
        return (2 * species.law.spread if species.law else 0.0) / self.spacing**2

    @cached_property
    def neighbours(self) -> Array:
        """For each axis and site, the site behind and the one ahead; −1 for a wall."""
        index = np.pad(np.arange(self.size).reshape(self.shape), 1, constant_values=-1)
        inner = (slice(1, -1),) * len(self.shape)
        return np.array(
            [
                np.transpose([np.roll(index, by, axis)[inner].ravel() for by in (1, -1)])
                for axis in range(len(self.shape))
            ]
        ).copy()

    def weights(self, points: Array, extrapolate: bool = True) -> tuple[Array, Array]:
        """The sites around each point, and their weights in a linear interpolation."""
        position = (points - self.low) / self.spacing - 0.5
        first = np.floor(position).clip(0, np.array(self.shape) - 2).astype(int)
        share = position - first if extrapolate else (position - first).clip(0, 1)
        corners = np.array(list(itertools.product((0, 1), repeat=len(self.shape))))
        sites = np.ravel_multi_index(tuple(np.moveaxis(first[:, None] + corners, 2, 0)), self.shape)
        return sites, np.where(corners, share[:, None], 1 - share[:, None]).prod(axis=2)


@dataclass(frozen=True)
class LatticeCase:
    """A case on its lattice, whole on every rank of `comm`."""

    comm: MPI.Comm
    lattice: Lattice
    physics: Physics
    start: Array
    schedule: Schedule


def biases(lattice: Lattice, species: SiteSpecies, known: Known) -> list[Values]:
    """The pull of signal and force along each axis, refused if too steep for a probability."""
    chi = value_of(species.sensitivity(known))
    signal, found = filled(known["S"], lattice.size).reshape(lattice.shape), []
    for axis, h in enumerate(lattice.spacing):
        force = species.force[axis].checked(known) if species.force else 0.0
        found.append(chi * (np.gradient(signal, axis=axis).ravel() / 4) + force * h / 4)
        if not (size := np.abs(found[-1])).max() <= 0.5:
            table = species.signal.key.removesuffix(".signal")
            raise InputError(
                f"{table}.signal or {table}.force is too steep for the lattice near "
                f"{describe(lattice.x[np.argmax(size)])} at t = {known['t']:.6g}: a jump would "
                f"have the probability {0.5 - size.max():.3g}. The spacing must be below "
                f"{h * 0.5 / size.max():.3g}; shorten {species.species.law_table}.jump, or for "
                "the power law add cells"
            )
    return found


def check_chances(species: SiteSpecies, q: Values, a: Values) -> None:
    """Refuse factors that are no probabilities."""
    for field, values in ((species.crowding.filling, q), (species.crowding.adhesion, a)):
        if not np.max(values) <= 1 + 1e-12:
            raise InputError(
                f"{field.key} is a probability in the walk, but reaches {np.max(values):.4g}; "
                "scale it to at most 1, and move the factor into the waiting law"
            )

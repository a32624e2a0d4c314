"""What a walk gives: densities on the lattice, and their standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from fracfem.errors import InputError
from fracfem.fem.probes import as_points
from fracfem.model.dual import Array
from fracfem.model.physics import Physics
from fracfem.model.places import describe
from fracfem.solve.schedule import Schedule
from fracfem.walk.lattice import Lattice


class Walk:
    """The density on the lattice at the output times. It is the same on all ranks.

    Attributes:
        times: The output times.
        x: The sites, one a row.
        density: A row a time, a column a site.
        jumps: How many escapes all particles made.
    """

    def __init__(self, lattice: Lattice, physics: Physics, schedule: Schedule) -> None:
        self._lattice, self._physics = lattice, physics
        self.times, self.x, self.jumps = np.array(schedule.times), lattice.x, 0
        self._replicas = np.zeros((1, len(self.times) + 1, lattice.size))
        """The density in each replica, at the start and at each output time."""
        self._particles = 0
        self._figures: dict[str, Any] = {}

    @property
    def density(self) -> Array:
        return self._replicas[:, 1:].mean(axis=0)

    def probe(self, points: Any) -> tuple[Array, Array]:
        """The density at points and its standard error: a row a time, a column a point."""
        lattice = self._lattice
        points = as_points("points", points, len(lattice.shape))
        share = (points - lattice.low) / (lattice.spacing * lattice.shape)
        if (outside := (np.abs(share - 0.5) > 0.5 + 1e-9).any(axis=1)).any():
            raise InputError(
                f"the point {describe(points[np.argmax(outside)])} is outside the lattice"
            )
        sites, weights = lattice.weights(points)
        values, density = (self._replicas[:, 1:, sites] * weights).sum(axis=-1), self.density
        mean, copies = values.mean(axis=0), len(values)
        if not self._particles:
            return mean, np.zeros_like(mean)
        unit = density[0].sum() / self._particles
        # As for independent particles. An empty site is as uncertain as one with a particle.
        variance = unit * (np.maximum(density[:, sites], unit / copies) * weights**2).sum(axis=-1)
        if copies == 1:
            return mean, np.sqrt(np.maximum(variance - mean**2 / self._particles, 0.0))
        # A few replicas give a rough variance, so that of all sites pooled is its floor.
        pooled = self._replicas[:, 1:].var(axis=0, ddof=1).sum(axis=1) / (
            unit * density.sum(axis=1)
        )
        return mean, np.sqrt(
            np.maximum(values.var(axis=0, ddof=1), pooled[:, None] * variance) / copies
        )

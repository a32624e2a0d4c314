"""Open walls."""

from dataclasses import dataclass

import numpy as np

from fracfem.errors import InputError
from fracfem.fem.sites import Sites
from fracfem.model.coefficient import declared
from fracfem.model.dual import Array, Quantity, part
from fracfem.model.field import SIDES, Field
from fracfem.model.physics import Physics, Terms
from fracfem.parallel import anywhere, together


@dataclass(frozen=True)
class Wall:
    """One boundary: its sites, the area that each stands for on this rank, and its condition."""

    kind: str
    sites: Array
    areas: Array
    value: Field

    def known(self, known: dict[str, Quantity]) -> dict[str, Quantity]:
        """The variables that the condition uses, at the wall."""
        found = {name: part(known[name], self.sites) for name in self.value.variables}
        if SIDES in known and self.value.may_jump:
            found[SIDES] = known[SIDES].only(self.sites)
        return found


class Walls:
    """All the boundaries that a model opens. Only construction is collective."""

    def __init__(self, sites: Sites, physics: Physics) -> None:
        self._sites, self._physics = sites, physics
        walls, taken = [], dict[str, Array]()
        for name, boundary in physics.model.boundary.items():
            facets, areas = sites.wall(str(name))
            for other, theirs in taken.items():
                if anywhere(sites.comm, np.isin(facets, theirs)):
                    raise InputError(
                        f"boundary.{other} and boundary.{name} overlap; "
                        "give each part of the wall one condition"
                    )
            taken[name] = facets
            on = np.flatnonzero(sites.summed(areas) > 0)
            ((key, value, rule),) = declared(boundary, f"boundary.{name}")
            with together(sites.comm):
                field = Field(key, value, rule, sites.places.only(on))
            walls.append(Wall(key.rsplit(".", 1)[1], on, areas[on], field))
        self.holding = [wall for wall in walls if wall.kind == "density"]
        self.passing = [wall for wall in walls if wall.kind != "density"]
        self._count = np.zeros(sites.size)
        for wall in self.holding:
            self._count[wall.sites] += 1
        # Where media meet at a wall, w is continuous, so only one of them can be held.
        held = np.flatnonzero(self._count)
        self.held_nodes, first = np.unique(sites.node[held], return_index=True)
        self.held_sites = held[first]

    def held_density(self, t: float) -> Array:
        """The density at `held_sites`. Where two walls meet it is the mean of theirs."""
        sums = np.zeros(self._sites.size)
        for wall in self.holding:
            values = np.broadcast_to(wall.value.checked({"t": np.float64(t)}), len(wall.sites))
            self._physics.verify_density(wall.value.key, values, wall.sites)
            sums[wall.sites] += values
        return sums[self.held_sites] / self._count[self.held_sites]

    def losses(self, terms: Terms) -> list[tuple[Array, Quantity]]:
        """For each wall that is not held, its sites and what leaves through it at each."""
        found = []
        for wall in self.passing:
            value = wall.value(wall.known(terms.known))
            flux = -value if wall.kind == "influx" else value * terms.u[wall.sites]
            found.append((wall.sites, flux * wall.areas))
        return found

    def verify(self, known: dict[str, Quantity]) -> None:
        """Refuse conditions that have left their range."""
        for wall in self.passing:
            wall.value.checked(wall.known(known))

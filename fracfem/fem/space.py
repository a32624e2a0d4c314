"""A model on a mesh: what the solvers hold of finite elements."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fracfem.errors import AccuracyWarning, SolverError
from fracfem.fem.balance import Balance
from fracfem.fem.domain import as_domain
from fracfem.fem.newton import Newton
from fracfem.fem.sites import Sites
from fracfem.model.coefficient import is_mesh_function, nested
from fracfem.model.dual import Array, filled, slope_of, value_of
from fracfem.model.field import SIDES, unblended
from fracfem.model.model import Model, coefficients
from fracfem.model.physics import Physics, Terms
from fracfem.model.stage import Solution, Stage
from fracfem.model.switches import WIDEST
from fracfem.parallel import anywhere, largest, together

_IN_USE = WeakValueDictionary[Any, Sites]()
UNRESOLVED = 2.0
"""The drift along an edge at which the density changes sevenfold from node to node."""


def sites_for(model: Model, mesh: Any, initial: Any = None) -> Sites:
    """The sites that a model and its start need. Collective."""
    values = [value for _, value, _ in coefficients(model)]
    domain, values = as_domain(mesh), list(nested([*values, initial]))
    if any(map(is_mesh_function, values)) or not all(
        isinstance(each, str) for each in model.regions.values()
    ):
        return Sites(domain, model.regions, values)
    # States keep their sites, and each holds several of MPI's few communicators. So they share.
    named = frozenset(str(name) for each in values if isinstance(each, Mapping) for name in each)
    key = (
        id(mesh),
        tuple(model.regions.items()),
        named,
        zlib.crc32(domain.mesh.geometry.x.tobytes()),
    )
    sites = _IN_USE.get(key)
    if anywhere(domain.mesh.comm, sites is None) or sites is None:
        sites = _IN_USE[key] = Sites(domain, model.regions, values)
    return sites


class MeshSpace:
    """The `Space` of a finite-element solve. Collective throughout."""

    def __init__(self, model: Model, sites: Sites, ramp: float = WIDEST) -> None:
        self.sites, self.volumes = sites, sites.volumes
        with together(sites.comm):
            self.physics = Physics(model, sites.places, ramp)
        self.balance = Balance(sites, self.physics)
        self.newton = Newton(self.balance)
        self.bounded = self.physics.law._positive and sites.obtuse is None
        self.warnings: dict[str, str] = {}
        """What it has warned of, once for each kind."""
        self._most_arrivals = 0.0

    def solve(self, stage: Stage, guess: Array) -> Solution:
        """Meet the stage, or raise `NoConvergence`."""
        return self.newton.solve(stage, guess)

    def confine(self, density: Array) -> Array:
        """The density within its bounds, and with the same mass."""
        return self.newton.system.pieces.confined(density, self.physics.crowding.capacity)

    def inspect(self, terms: Terms) -> None:
        """Raise if the model has left its range here, and warn if the mesh no longer copes."""
        physics, comm = self.physics, self.sites.comm
        if physics.linear and not physics.driven and self.bounded:
            return
        density = value_of(terms.rho)
        with together(comm):
            physics.verify(terms.known)
            self.balance.walls.verify(terms.known)
            scores = [self._unsound(terms), self._steep(terms), self._astray(density), density]
        unsound, steep, astray, top = largest(
            comm, [each.max(initial=0.0) if np.ndim(each) else each for each in scores]
        )
        when = f" at t = {terms.known['t']:.6g}" if terms.known["t"] else ""
        if unsound:
            raise SolverError(self._ill_posed(density, filled(scores[0], len(density)), when))
        if steep > UNRESOLVED and "steep" not in self.warnings:
            cure = "the solution may be blowing up. Refine the mesh, or add model.volume_filling"
            self._warn(
                "steep",
                "the mesh no longer resolves the aggregate near "
                f"{self.sites.places.worst(scores[1])}{when}, where the density is up to "
                f"{top:.4g}; {'refine the mesh' if physics.crowding.filling.variables else cure}",
            )
        if physics.uses("model.source", "rho") and "removal" not in self.warnings:
            plain = (
                physics.source(unblended(terms.known)) if SIDES in terms.known else terms.arrivals
            )
            self._check_source(value_of(plain), when)
        if astray > 1e-9 * top and "astray" not in self.warnings:
            self._warn(
                "astray",
                f"the density leaves its bounds by {astray:.3g} near "
                f"{self.sites.places.worst(scores[2])}{when}, since {self.sites.obtuse}; "
                "mesh again without obtuse angles, or more finely",
            )

    def close(self) -> None:
        """Free the solver. This alone is not collective."""
        self.newton.close()

    def _warn(self, kind: str, message: str) -> None:
        self.warnings[kind] = message
        warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _check_source(self, arrivals: Array, when: str) -> None:
        taken = np.maximum(-arrivals, 0.0)
        ends = [taken.max(initial=0.0), arrivals.max(initial=0.0), self._most_arrivals]
        most_taken, *given = largest(self.sites.comm, ends)
        self._most_arrivals = max(given)
        if most_taken > 1e-3 * self._most_arrivals:
            self._warn(
                "removal",
                f"model.source is negative near {self.sites.places.worst(taken)}{when}, which "
                "takes "
                "away particles of age zero only; to remove them at any age use model.death",
            )

    def _unsound(self, terms: Terms) -> Any:
        """Where more particles would mean less pressure to leave."""
        density, sites = value_of(terms.rho), self.sites
        score: Any = 0.0
        if self.physics.uses("model.tempering", "rho"):
            score = 1.0 * (slope_of(terms.u) < 0)
        start, end = self.physics.crowding.ill_posed_range(density.max(initial=0.0))
        if np.isfinite(start).any():
            # The density is continuous, so it also takes all values between those of two nodes.
            highest = density.copy()
            for here, there in ((sites.tails, sites.heads), (sites.heads, sites.tails)):
                np.maximum.at(highest, here, density[there])
            score = np.where((highest > start) & (density < end), 2.0 + (density > start), score)
        return score

    def _steep(self, terms: Terms) -> Any:
        physics, sites = self.physics, self.sites
        if not (physics.fields == 2 and self.balance.drift.follows_state):
            return 0.0
        density = value_of(terms.rho)
        drift = np.abs(self.balance.drift.conductances(terms.known).drift)
        ends = density[sites.tails], density[sites.heads]
        score = np.zeros(sites.size)
        peak = np.maximum(*ends) > 0.1 * density.max(initial=0.0)
        np.maximum.at(score, np.where(ends[0] > ends[1], sites.tails, sites.heads), drift * peak)
        return score

    def _astray(self, density: Array) -> Any:
        if self.sites.obtuse is None or not self.physics.law._positive:
            return 0.0
        return np.maximum(-density, density - self.physics.crowding.capacity)

    def _ill_posed(self, density: Array, score: Array, when: str) -> str:
        place, found = self.sites.places.worst(score), (0.0, "")
        if score.any():
            site = int(np.argmax(score))
            ends = self.physics.crowding.ill_posed_range(0)
            start, end = (filled(each, len(score))[site] for each in ends)
            words = f"at the density {density[site]:.4g}, where model.tempering falls fast with it"
            if score[site] > 1:
                extent = f"from {start:.4g} to {end:.4g}" if end < np.inf else f"above {start:.4g}"
                words = f"for densities {extent}, where adhesion outweighs diffusion"
            found = score[site], words
        return (
            f"the model is ill-posed {max(self.sites.comm.allgather(found))[1]}, and the density "
            f"is in that range{when} near {place}. Any result would depend on the mesh; weaken "
            "the attraction (with q = 1 - rho and a = 1 - m*rho, keep m below 3/4) or lower the "
            "density"
        )

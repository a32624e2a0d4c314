"""The model at its sites: every term of the equation that needs no neighbour."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fracfem.errors import InputError
from fracfem.jit import exactly
from fracfem.model.coefficient import rules_of, variables_of
from fracfem.model.crowding import Crowding
from fracfem.model.dual import Array, Dual, Quantity, part, unknown_number, value_of, where
from fracfem.model.field import SIDES, Field, Known, Sides, may_jump
from fracfem.model.laws.base import reporting
from fracfem.model.model import Model, coefficients
from fracfem.model.places import Places, describe
from fracfem.model.switches import WIDEST, Crossings, Probe, Ramps

type Response = Callable[[Any], tuple[Any, Any]]
"""Given the rate α + θ, what the memory says: ρ = held + gain · escape."""


@dataclass(slots=True)
class Terms:
    """The local terms for one density. Particles flow from i to j as push[i] · room[j]."""

    known: dict[str, Quantity]
    rho: Quantity
    escape: Quantity
    """The rate at which waiting times end, per unit volume."""
    rate: Quantity
    """α + θ, which decays the memory."""
    gain: Any
    u: Quantity
    push: Quantity
    """u a²"""
    room: Quantity
    """q / a"""
    arrivals: Quantity
    deaths: Quantity
    reaction: Quantity


class Physics:
    """The coefficients of a model, evaluated as far as they can be. Nothing here is collective."""

    def __init__(self, model: Model, places: Places, ramp: float = WIDEST) -> None:
        self.model, self.places = model, places

        def field(owner: Any, table: str, name: str) -> Field:
            return Field(f"{table}.{name}", getattr(owner, name), rules_of(owner)[name], places)

        self.tempering = field(model, "model", "tempering")
        self.signal = field(model, "model", "signal")
        self.sensitivity = field(model, "model", "sensitivity")
        self.death = field(model, "model", "death")
        self.source = field(model, "model", "source")
        if "rho" in self.source.variables:  # logistic growth is negative past its limit
            self.source.rule = replace(self.source.rule, at_least=-np.inf)
        self.crowding = Crowding(
            field(model, "model", "volume_filling"), field(model, "model", "adhesion")
        )
        self.reaction = model.chemical and field(model.chemical, "chemical", "reaction")
        self.fields = 1 if model.chemical is None else 2
        self.law = model.waiting._with(
            lambda key, value, rule: (
                Field(key, value, rule, places).checked({"S": self.signal({})})
                if "S" in variables_of(key, value)
                else Field(key, value, rule, places)({})
            )
        )
        self.law._verify(places)
        with reporting(self.law):
            for lam in (1.0, np.ones(len(places))):
                np.broadcast_to(self.law.kernel(lam), len(places))
        self._spread = self.law._spread
        self._changing = [
            each
            for each in (self.signal, self.tempering, self.death, self.source, self.sensitivity)
            + ((self.reaction,) if self.reaction else ())
            if each.variables
        ]
        crowding = self.crowding.filling, self.crowding.adhesion
        self.jumping = [each for each in (*self._changing, *crowding) if each.may_jump]
        self.ramps = Ramps((self.fields, len(places)), ramp)

        self._uses: dict[str, set[str]] = {}
        for key, value, _ in coefficients(model):
            names = variables_of(key, value)
            self._uses.setdefault(key, set()).update(names)
            if "S" in names:
                self._uses[key].update(self.signal.variables)
        self.switching = any(may_jump(key, value) for key, value, _ in coefficients(model))
        """Whether any coefficient might jump with the unknowns, at a wall too."""
        self.driven = any("t" in names for names in self._uses.values())
        self.linear = self.fields == 1 and not any("rho" in names for names in self._uses.values())
        self.amplifying = self.fields == 2 or any(
            "rho" in names and key != "model.volume_filling" for key, names in self._uses.items()
        )
        """Whether a small error might grow: whether the density acts on itself, beyond crowding."""

    def uses(self, key: str, *names: str) -> bool:
        """Whether a coefficient depends on any of these variables, if only through the signal."""
        return not self._uses.get(key, set()).isdisjoint(names)

    def following(self, *names: str) -> list[str]:
        """The keys of the coefficients that depend on any of these variables."""
        return [key for key in self._uses if self.uses(key, *names)]

    def known(self, t: float | Array, rho: Quantity, c: Quantity = None) -> dict[str, Quantity]:
        """The variables for the coefficients, with the density kept where they are defined."""
        values = value_of(rho)
        if not self.linear and _beyond(values, self.crowding.capacity):
            inside = values.clip(0, self.crowding.capacity)
            rho = Dual(inside, rho.slope * (inside == values)) if isinstance(rho, Dual) else inside
        known = {"t": np.float64(t), "rho": rho}
        if c is not None:
            known["c"] = c
        known["S"] = self.signal(known)
        return known

    def probe(self, field: Field, t: float | Array, sites: Array | None = None) -> Probe:
        """A coefficient as a function of the unknowns. One of a wall is zero off its `sites`."""

        def probe(unknowns: Array) -> Array:
            known, values = self.known(t, *unknowns), np.zeros(len(self.places))
            if sites is None:
                return values + field(known)
            values[sites] = field({name: part(each, sites) for name, each in known.items()})
            return values

        return probe

    def rate(self, known: Known) -> Quantity:
        """α + θ."""
        return self.tempering(known) + self.death(known)

    def uniform_rates(self, times: list[float]) -> Array | None:
        """α + θ at these times, if it depends on nothing else."""
        parts = self.tempering, self.death
        if not all(each.uniform and each.variables <= {"t"} for each in parts):
            return None
        return np.array([self.rate({"t": np.float64(t)}) for t in times], dtype=float)

    def terms(
        self,
        t: float,
        density: Array,
        chemical: Array | None,
        respond: Response,
        crossings: Crossings | None = None,
    ) -> Terms:
        """The terms at this density, with their derivatives by it and by the chemical."""
        rho = unknown_number(0, self.fields, density)
        unknowns = [rho] if chemical is None else [rho, unknown_number(1, 2, chemical)]
        known = self.known(t, *unknowns)
        if blend := self.ramps.blend(unknowns, crossings):
            below, above = (
                self.known(t, *map(partial(where, blend.chosen), side, unknowns))
                for side in (blend.below, blend.above)
            )
            known[SIDES] = Sides(below, above, blend.share * blend.chosen)
            known["S"] = self.signal(known)
        tempering, death = self.tempering(known), self.death(known)
        rate = tempering + death
        held, gain = respond(rate)
        escape = (rho - held) / gain
        u: Quantity = escape
        if self.law._finite_jump:
            freed = escape if self.tempering.constant == 0 else escape + tempering * rho
            u = freed * self._spread
        q, a = self.crowding.factors(rho, known)
        push, room = (u, q) if self.crowding.adhesion.constant == 1 else (u * (a * a), q / a)
        deaths = 0.0 if self.death.constant == 0 else death * rho
        reaction = self.reaction(known) if self.reaction else 0.0
        arrivals = self.source(known)
        return Terms(
            known, rho, escape, rate, value_of(gain), u, push, room, arrivals, deaths, reaction
        )

    def verify(self, known: Known) -> None:
        """Refuse coefficients that have left their range."""
        for each in self._changing:
            each.checked(known)

    def foresee(self, times: Array) -> None:
        """Refuse now what will leave its range later, as far as the density has no say in it."""
        for t in times if self.driven else []:
            known = {"t": t} | (
                {} if "c" in self.signal.variables else {"S": self.signal({"t": t})}
            )
            for each in self._changing:
                if self.uses(each.key, "t") and each.variables <= known.keys():
                    each.checked(known)

    def verify_density(self, key: str, density: Array, sites: Any = slice(None)) -> None:
        """Refuse a given density at which there is no room."""
        capacity = np.broadcast_to(self.crowding.capacity, len(self.places))[sites]
        if (over := density > capacity * (1 + 1e-12)).any():
            site = int(np.argmax(over))
            raise InputError(
                f"{key} gives the density {density[site]:.6g} at "
                f"{describe(self.places.x[sites][site])}, above the capacity {capacity[site]:.6g} "
                "at which model.volume_filling is zero; lower it or raise the capacity"
            )


@exactly
def _beyond(density: Array, capacity: Array) -> bool:
    """Whether the density is anywhere out of its bounds. NumPy needs three calls for this."""
    found = False
    for i in range(len(density)):
        found |= density[i] < 0 or density[i] > capacity[min(i, len(capacity) - 1)]
    return found

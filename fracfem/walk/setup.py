"""From a case to its lattice, with all that the walk does not cover refused by name."""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fracfem.errors import InputError
from fracfem.fem.domain import as_domain
from fracfem.fem.probes import as_points
from fracfem.model.coefficient import Rule, understood
from fracfem.model.dual import Array, filled
from fracfem.model.field import values_at
from fracfem.model.formula import Formula
from fracfem.model.laws.mittag_leffler import MittagLeffler
from fracfem.model.laws.power import PowerLaw
from fracfem.model.model import PointRelease
from fracfem.model.physics import Physics
from fracfem.model.places import Places
from fracfem.solve.case import Case
from fracfem.solve.start import DENSITY
from fracfem.walk.lattice import Lattice

MOST_SITES = 10**7


def on_lattice(case: Case) -> tuple[Lattice, Physics, Array]:
    """The lattice, the model on it and the initial density, whole on every rank. Collective."""
    _refuse_uncovered(case)
    lattice = _lattice(case)
    places = Places(MPI.COMM_SELF, lattice.x)
    regions = {
        name: values_at(f"regions.{name}", each, Rule(), places) != 0
        for name, each in case.model.regions.items()
    }
    if empty := [name for name, inside in regions.items() if not inside.any()]:
        raise InputError(f"regions.{empty[0]} holds no site of the lattice; shorten waiting.jump")
    places = replace(places, regions=regions)
    physics = Physics(case.model, places)
    if isinstance(physics.law, PowerLaw):
        mu, tau0 = (
            physics.law.mu,
            (lattice.jump**2 / (2 * physics.law.diffusivity)) ** (1 / physics.law.mu),
        )
        if not 1e-250 < np.min(tau0) <= np.max(tau0) < 1e250:
            raise InputError(
                "waiting.mu is too small for a walk on this mesh; use fewer cells, or other units"
            )
        law = MittagLeffler(_fixed(mu), _fixed(tau0), lattice.jump)
        physics = Physics(replace(case.model, waiting=law), places)
    if isinstance(case.initial, PointRelease):
        point = as_points("initial.point", [case.initial.point], len(lattice.shape))
        sites, weights = lattice.weights(point, extrapolate=False)
        density = np.bincount(sites[0], weights[0], lattice.size) * (
            case.initial.mass / lattice.volume
        )
    else:
        density = values_at("initial.density", case.initial, DENSITY, places)
    physics.verify_density("[initial]", density)
    if not density.any():
        raise InputError("initial.density is zero at every site of the lattice, so nobody walks")
    return lattice, physics, filled(density, lattice.size)


def _fixed(values: Array) -> object:
    return (lambda x: values) if np.ndim(values) else float(values)


def _refuse_uncovered(case: Case) -> None:
    def present(key: str, value: object) -> bool:
        value = understood(key, value)
        return not (isinstance(value, Formula) and not value.variables and value.value == 0)

    model = case.model
    uncovered = {
        "[stationary]": case.initial is None,
        "[chemical]": model.chemical is not None,
        "model.death": present("model.death", model.death),
        "model.source": present("model.source", model.source),
        **{f"boundary.{name}": True for name in model.boundary},
        f'initial.age = "{case.age}"': case.age != "zero",
        "output.ages": len(case.ages) > 0,
    }
    if found := [key for key, there in uncovered.items() if there]:
        raise InputError(
            f"the walk does not cover {', '.join(found)}; remove that, or use 'fracfem run'"
        )


def _lattice(case: Case) -> Lattice:
    domain = as_domain(case.mesh)
    mesh = domain.mesh
    x = np.concatenate(mesh.comm.allgather(mesh.geometry.x[:, : mesh.geometry.dim]))
    low, sides = x.min(axis=0), np.ptp(x, axis=0)
    lines = [np.unique(column) for column in np.round((x - low) / sides, 9).T]
    grid = np.prod([float(len(each)) for each in lines]) == mesh.geometry.index_map().size_global
    if (
        len(lines) > 2
        or not grid
        or domain.regions
        or max(np.ptp(np.diff(each)) for each in lines) > 1e-8
    ):
        raise InputError(
            "the walk covers only mesh.interval and mesh.rectangle, not a box, a disk or a mesh "
            "file"
        )
    if isinstance(case.model.waiting, PowerLaw):
        counts = np.array([len(each) - 1 for each in lines])
        jump = float((sides / counts).min())
    else:
        given = understood("waiting.jump", case.model.waiting.jump)
        if not isinstance(given, Formula) or given.variables:
            raise InputError("the walk does not cover a waiting.jump that varies; give one number")
        jump = float(given.value)
        counts = np.floor(sides / jump * (1 + 1e-9))
    if counts.min() < 3 or counts.prod() > MOST_SITES:
        raise InputError(
            f"the lattice would have {' × '.join(f'{n:g}' for n in counts)} sites, and needs "
            "from 3 "
            f"an axis to {MOST_SITES:.0e} in all; change waiting.jump, or for the power law "
            "mesh.cells"
        )
    return Lattice(low, sides / counts, tuple(int(n) for n in counts), jump)

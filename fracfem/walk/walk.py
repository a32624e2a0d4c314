"""A case as the microscopic model: particles on a lattice, or their mean field."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter

import numpy as np

from fracfem.errors import InputError
from fracfem.fem.domain import as_domain
from fracfem.machine import host_memory
from fracfem.model.dual import Array
from fracfem.parallel import together, total
from fracfem.solve.case import Case, schedule_of
from fracfem.solve.outset import Outset
from fracfem.solve.schedule import Schedule, count
from fracfem.solve.transient import march_from
from fracfem.walk.ensemble import count_particles
from fracfem.walk.outcome import Walk
from fracfem.walk.setup import on_lattice


def random_walk(
    case: Case, particles: int | None = None, *, seed: int = 0, mean_field: bool = False
) -> Walk:
    """Run a case as the microscopic model, on an interval or a rectangle. Collective.

    Args:
        case: The case. The lattice's spacing is its `jump`, or the mesh's for the power law.
        particles: How many particles walk. If they interact, so many walk in each of 8 replicas.
        seed: The same seed gives the same walk, on any number of ranks.
        mean_field: Solve the lattice's master equation instead.
    """
    return walk_case(case, particles, seed, mean_field, lambda share: None)


def walk_case(
    case: Case,
    particles: float | None,
    seed: int,
    mean_field: bool,
    progress: Callable[[float], None],
) -> Walk:
    """`random_walk`, telling how far it has come."""
    if mean_field == (particles is not None):
        raise InputError("the walk needs either --particles N or --mean-field, and not both")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"--seed must be a whole number that is not negative, not {seed!r:.40}")
    comm = as_domain(case.mesh).mesh.comm
    lattice, physics, density = on_lattice(case)
    schedule, started = schedule_of(case), perf_counter()
    walk = Walk(lattice, physics, schedule)
    if particles is None:
        _mean_field(walk, density, schedule, progress)
    else:
        walk._particles = count(
            "--particles",
            particles,
            int(comm.bcast(host_memory()) / (14 if physics.linear else 60)),
        )
        with together(comm):
            counts = count_particles(walk, density, seed, comm, progress)
        walk._replicas = total(comm, counts) * (density.sum() / walk._particles)
        walk.jumps = int(total(comm, walk.jumps))
    walk._figures["solve_seconds"] = perf_counter() - started
    return walk


def _mean_field(
    walk: Walk, density: Array, schedule: Schedule, progress: Callable[[float], None]
) -> None:
    from fracfem.walk.mean_field import MeanField

    space = MeanField(walk._lattice, walk._physics)
    march, found = march_from(Outset(space, density[None], schedule)), {0.0: density}
    outputs = set(schedule.times)
    while march.t < schedule.end:
        found |= {each.t: each.unknowns[0] for each in march.advance().reached if each.t in outputs}
        progress(march.t / schedule.end)
    walk._replicas[0] = [found[t] for t in (0.0, *schedule.times)]
    walk._figures = {
        "scheme": march.scheme,
        "steps": march.steps,
        "rejected_steps": march.rejected,
        "newton_iterations": space.iterations,
        "modes": march.trajectory.memory.most,
        "time_error": march.time_error,
        "warnings": march.warnings,
    }

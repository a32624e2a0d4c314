"""A march as a checkpoint holds it: plain numbers, and named rows with one value a site."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from fracfem.memory.modes import LUMP, Memory
from fracfem.model.dual import Array
from fracfem.solve.control.adaptive import AdaptiveMarch
from fracfem.solve.control.course import Course
from fracfem.solve.control.promise import Standing
from fracfem.solve.fixed import FixedMarch
from fracfem.solve.march import March
from fracfem.solve.step import Moment
from fracfem.solve.trajectory import Trajectory

type Header = dict[str, Any]
"""What JSON holds."""
type Reader = Callable[[str, int], Iterator[Array]]
"""Gives so many rows of a named group. Collective."""


def numbers(march: March) -> Header:
    """All but the rows."""
    header = _numbers(march.trajectory) | {"rejected": march.rejected}
    if isinstance(march, AdaptiveMarch):
        header |= {
            "pilot": _numbers(march.pair.pilot),
            "course": asdict(march.pair.strides.course),
            "standing": asdict(march.promise.standing),
        }
    return header


def groups(march: March) -> dict[str, Iterable[Array | float]]:
    """The rows, by the name of their group."""
    found = _groups(march.trajectory)
    if isinstance(march, AdaptiveMarch):
        found |= {f"pilot-{name}": rows for name, rows in _groups(march.pair.pilot).items()}
    return found


def restore(march: March, header: Header, read: Reader) -> None:
    """Put a new march where the stored one stood. Collective."""
    if header["format"] == 1:
        header = _from_format_1(header, march.trajectory.memory.tolerance)
    if isinstance(march, AdaptiveMarch):
        march.promise.standing = Standing(**header["standing"])
        march.begin()
        march.pair.strides.course = Course(**header["course"])
        march.pair.rejected = header["rejected"] - march.promise.standing.wasted
        prefix = "pilot-" if "pilot" in header else ""
        _restore(
            march.pair.pilot, header.get("pilot", header), lambda name, n: read(prefix + name, n)
        )
    elif isinstance(march, FixedMarch):
        march.retaken = header["rejected"]
    _restore(march.trajectory, header, read)


def _from_format_1(header: Header, tolerance: float) -> Header:
    """It has no pilot, which therefore sets out from the solution itself."""
    steps, rejected, _, most = header["counts"]
    return header | {
        "taken": {header["physics"]["time.scheme"]: steps},
        "rejected": rejected,
        "most": most,
        "tolerance": tolerance,
        "smoothed": False,
        "standing": {"delivered": max(header["frames"], default=0.0)},
    }


def _numbers(trajectory: Trajectory) -> Header:
    now, memory = trajectory.now, trajectory.memory
    return {
        "t": now.t,
        "step": now.step,
        "taken": dict(trajectory.taken),
        "ledger": trajectory.ledger.tolist(),
        "seniority": trajectory.seniority,
        "tolerance": memory.tolerance,
        "smoothed": memory.smoothed,
        "span": memory.span,
        "anchor": memory.anchor,
        "horizon": memory.horizon,
        "most": memory.most,
    }


def _groups(trajectory: Trajectory) -> dict[str, Iterable[Array | float]]:
    now, memory = trajectory.now, trajectory.memory
    memory.settle()
    return {
        "unknowns": now.unknowns,
        "change": now.change,
        "modes": [memory.state[row] for row in memory.rows],
        "memory": [memory.escape, memory.rate, 0.0 if memory.finite else memory.mode(LUMP)[1]],
    }


def _restore(trajectory: Trajectory, header: Header, read: Reader) -> None:
    physics = trajectory.space.physics
    memory = trajectory.memory = Memory(
        physics.law, physics.places, header["tolerance"], header["smoothed"]
    )
    escape, rate, lump = read("memory", 3)
    if header["span"]:
        memory.anchor = header["anchor"]
        first, stop = header["span"]
        memory.slide(first, stop, header["horizon"])
        varied = np.ndim(memory.mode(LUMP)[1])
        memory.weights[LUMP] = lump if varied else memory.comm.allreduce(lump.max(initial=0.0), max)
    for row, values in zip(memory.rows, read("modes", len(memory.rows)), strict=True):
        memory.state[row] = values
    memory.escape, memory.rate, memory.most = escape, rate, header["most"]
    unknowns, change = (np.array([*read(name, physics.fields)]) for name in ("unknowns", "change"))
    trajectory.now = Moment(header["t"], unknowns, change, header["step"])
    trajectory.taken = Counter(header["taken"])
    trajectory.ledger, trajectory.seniority = np.array(header["ledger"]), header["seniority"]

"""Checkpoints: the density, its memory and the results so far, for any number of ranks.

A checkpoint is a NumPy `.npz` archive. `header.json` holds its format and all plain numbers. Each
other member is `series`, or one value a site in the order of `fem.order`.
"""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from fracfem.errors import InputError
from fracfem.files.fingerprint import differences
from fracfem.files.results import Results
from fracfem.memory.modes import LUMP
from fracfem.model.dual import Array
from fracfem.parallel import on_root, together
from fracfem.solve.adaptive import Adaptive
from fracfem.solve.allowance import Course
from fracfem.solve.state import State
from fracfem.solve.step import Moment
from fracfem.solve.transient import Run
from fracfem.version import __version__

NAME = "checkpoint.npz"
FORMAT = 1


def save(run: Run, results: Results, physics: dict[str, str]) -> None:
    """Replace the checkpoint, all at once or not at all. Collective."""
    comm, stepper, memory = run.sites.comm, run.stepper, run.stepper.memory
    memory.settle()
    header = {
        "format": FORMAT,
        "version": __version__,
        "physics": physics,
        "t": stepper.now.t,
        "step": stepper.now.step,
        "counts": [stepper.steps, stepper.rejected, run.space.newton.iterations, memory.most],
        "seconds": run.seconds,
        "ledger": stepper.ledger.tolist(),
        "seniority": stepper.seniority,
        "span": memory.span,
        "anchor": memory.anchor,
        "horizon": memory.horizon,
        "course": asdict(stepper.planner.course) if isinstance(stepper.planner, Adaptive) else None,
        "frames": [state.t for state in results.record.frames],
        "pending": list(run.census.pending),
    }
    rows = (results.order.gather(values) for _, values in _members(run, results))
    with together(comm):
        try:
            if comm.rank == 0:
                with results.folder.replacing(NAME) as file, zipfile.ZipFile(file, "w") as archive:
                    archive.writestr("header.json", json.dumps(header))
                    _put(archive, "series", np.array(results.record.series))
                    for (name, _), values in zip(_members(run, results), rows, strict=True):
                        _put(archive, name, values)
        finally:
            # All ranks take part in every gather, even when the disk has failed.
            for _ in rows:
                pass


def _members(run: Run, results: Results) -> Iterator[tuple[str, Any]]:
    now, memory = run.stepper.now, run.stepper.memory
    groups: dict[str, Any] = {
        "unknowns": now.unknowns,
        "change": now.change,
        "modes": [memory.state[row] for row in memory.rows],
        "memory": [memory.escape, memory.rate, 0.0 if memory.finite else memory.mode(LUMP)[1]],
    }
    groups |= {f"pending{i}": each for i, each in enumerate(run.census.pending.values())}
    for i, state in enumerate(results.record.frames):
        groups[f"frame{i}"] = state._unknowns
        groups |= {f"frame{i}-age{j}": each for j, each in enumerate(state._ages.values())}
    for group, rows in groups.items():
        for i, values in enumerate(rows):
            yield f"{group}-{i}", values


def _put(archive: zipfile.ZipFile, name: str, values: Array) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array(member, values, allow_pickle=False)


def restore(run: Run, results: Results, physics: dict[str, str]) -> None:
    """Put a new run where its checkpoint stands. Nothing is written. Collective."""
    comm, path = run.sites.comm, results.folder.path / NAME
    with ExitStack() as stack:
        with together(comm), _reading(path):
            archive = stack.enter_context(zipfile.ZipFile(path)) if comm.rank == 0 else None

        def fetch(name: str) -> Any:
            assert archive is not None
            with _reading(path), archive.open(name) as member:
                return json.load(member) if name.endswith(".json") else np.load(member)

        def rows(group: str, count: int) -> Iterator[Array]:
            for i in range(count):
                yield on_root(comm, lambda: fetch(f"{group}-{i}.npy"))[results.order.position]  # noqa: B023

        header = on_root(comm, lambda: fetch("header.json"))
        _check(header, physics, run, path)
        _restore_memory(run, header, rows)
        stepper, fields = run.stepper, run.space.physics.fields

        def block(group: str, count: int) -> Array:
            return np.array(list(rows(group, count)))

        stepper.now = Moment(
            header["t"], block("unknowns", fields), block("change", fields), header["step"]
        )
        stepper.steps, stepper.rejected, run.space.newton.iterations, stepper.memory.most = header[
            "counts"
        ]
        stepper.ledger, stepper.seniority = np.array(header["ledger"]), header["seniority"]
        if isinstance(stepper.planner, Adaptive):
            stepper.planner.course = Course(**header["course"])
        run.seconds = header["seconds"]
        pending = {
            (t, age): block(f"pending{i}", 2) for i, (t, age) in enumerate(header["pending"])
        }
        run.census.pending = {
            key: each for key, each in pending.items() if key[0] in run.schedule.times
        }
        for i, t in enumerate(header["frames"]):
            ages = {age: block(f"frame{i}-age{j}", 2) for j, age in enumerate(run.census.asked)}
            results.record.frames.append(State(run.sites, t, block(f"frame{i}", fields), ages))
        results.record.series = on_root(comm, lambda: fetch("series.npy")).tolist()
    for t, age in run.census.missed(header["t"]):
        raise InputError(
            f"the age {age:g} at t = {t:g} must be counted at t = {max(t - age, 0):g}, which the "
            f"checkpoint at t = {header['t']:g} has passed; choose later output times, or start "
            "anew"
        )


def _restore_memory(
    run: Run, header: dict[str, Any], rows: Callable[[str, int], Iterator[Array]]
) -> None:
    memory = run.stepper.memory
    escape, rate, lump = rows("memory", 3)
    if header["span"]:
        memory.span, memory.anchor = None, header["anchor"]
        first, stop = header["span"]
        memory.slide(first, stop, header["horizon"])
        memory.weights[LUMP] = (
            lump
            if np.ndim(memory.mode(LUMP)[1])
            else memory.comm.allreduce(lump.max(initial=0.0), max)
        )
    for row, values in zip(memory.rows, rows("modes", len(memory.rows)), strict=True):
        memory.state[row] = values
    memory.escape, memory.rate = escape, rate


def _check(header: dict[str, Any], physics: dict[str, str], run: Run, path: Any) -> None:
    if header["format"] > FORMAT:
        raise InputError(
            f"{path} was written by fracfem {header['version']}, which is newer; upgrade fracfem"
        )
    if changed := differences(header["physics"], physics):
        raise InputError(
            f"cannot resume, since the case has changed: {'; '.join(changed[:4])}. Undo that, or "
            "start anew in another folder"
        )
    if run.schedule.end < header["t"]:
        raise InputError(
            f"time.end = {run.schedule.end:g} is before the checkpoint at t = {header['t']:g}; "
            "raise it, or start anew in another folder"
        )


@contextmanager
def _reading(path: Any) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        ValueError,
        EOFError,
        RuntimeError,
    ) as fault:
        raise InputError(
            f"{path} is damaged ({fault}); restore a copy, or start anew with --overwrite"
        ) from None

"""The walk of a case file, into a folder, beside its finite-element solution."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np

from fracfem.files import charts, plots
from fracfem.files.cases import CaseReader, blaming, read_document
from fracfem.files.fields import FieldWriter
from fracfem.files.folder import Folder
from fracfem.files.results import NAMES, Results
from fracfem.jobs.report import Report
from fracfem.model.dual import Array
from fracfem.parallel import on_root
from fracfem.solve.case import Case, sites_of, solver_for
from fracfem.solve.state import State
from fracfem.walk.outcome import Walk
from fracfem.walk.setup import on_lattice
from fracfem.walk.walk import walk_case

FILES = (*NAMES, "walk.png")


def walk_file(
    file: Path,
    changes: Mapping[str, Any],
    particles: float | None,
    seed: int,
    mean_field: bool,
    out: Path,
    overwrite: bool,
    report: Report,
) -> tuple[Walk, list[State]]:
    """What `fracfem walk` does. Returns the walk, and the finite elements' states. Collective."""
    comm, folder, started = MPI.COMM_WORLD, Folder(out), perf_counter()
    on_root(comm, lambda: folder.check(FILES, overwrite))
    with blaming(file):
        document = read_document(file, changes, comm)
        case = CaseReader(comm).case(document)
        on_lattice(case)
        sites = sites_of(case)
        results = Results(folder, case, sites)
        states = list(solver_for(case, sites).states())
        walk = walk_case(
            case, particles, seed, mean_field, lambda share: report.progress("", share, "walking")
        )
    figure = _overlay(walk, states, "mean field" if mean_field else "particles")

    def write() -> None:
        folder.write_text("case.toml", document.text(out))
        masses = _write_tables(folder, walk, case, results)
        folder.write_figure("walk.png", *figure)
        folder.write_figure(
            "density.png",
            *(figure if walk.x.shape[1] == 1 else (plots.densities, [_picture(walk)])),
        )
        counts = dict.fromkeys(("steps", "rejected_steps", "newton_iterations", "modes"), 0)
        summary = {
            "status": "done",
            "scheme": "particles",
            **counts,
            "time_error": None,
            "warnings": [],
            **walk._figures,
            "unknowns": len(walk.x),
        }
        summary |= {
            "ranks": comm.size,
            "mass_error": float(np.ptp(masses) / masses[0]),
            "jumps": walk.jumps,
        }
        summary |= {"particles": walk._particles, "replicas": len(walk._replicas), "seed": seed}
        folder.write_json("summary.json", summary | {"wall_seconds": perf_counter() - started})

    with folder:
        on_root(comm, lambda: folder.claim(FILES, overwrite))
        with closing(FieldWriter(folder, results.order, 1)) as fields:
            for t, values in zip(walk.times, walk.probe(sites.places.x)[0], strict=True):
                fields.write(t, values[None])
        on_root(comm, write)
    return walk, states


def _write_tables(folder: Folder, walk: Walk, case: Case, results: Results) -> Array:
    """Returns the masses."""
    for name, points in (("probes.csv", results.probes.points), ("profile.csv", walk.x)):
        if name in results.headers:
            values, errors = walk.probe(points)
            columns = (
                np.repeat(walk.times, len(points)),
                np.tile(points, (len(walk.times), 1)),
                values.ravel(),
                errors.ravel(),
            )
            rows = np.column_stack(columns).tolist()
            extra = ["stderr"] * (name == "probes.csv")
            folder.append_rows(
                name, [results.headers[name] + extra, *(row if extra else row[:-1] for row in rows)]
            )
    series = {}
    for t, density in zip((0.0, *walk.times), walk._replicas.mean(axis=0), strict=True):
        shares = density / density.sum()
        mean = shares @ walk.x
        averages = [density[walk._physics.places.regions[name]].mean() for name in case.averages]
        spread = shares @ ((walk.x - mean) ** 2).sum(axis=1)
        series[t] = [
            t,
            density.sum() * walk._lattice.volume,
            density.min(),
            density.max(),
            *mean,
            spread,
            *averages,
        ]
    table = np.array(list(series.values()))
    folder.append_rows("series.csv", [results.headers["series.csv"], *table.tolist()])
    return table[:, 1]


def _overlay(walk: Walk, states: list[State], name: str) -> Any:
    """The picture's function and arguments. In 2D it follows the middle row. Collective."""
    shape, lattice = walk._lattice.shape, walk._lattice
    row = walk.x.reshape(shape[0], -1, len(shape))[:, shape[-1] // 2 if len(shape) == 2 else 0]
    line = np.repeat(row[:1], 301, axis=0)
    line[:, 0] = lattice.low[0] + np.linspace(0, lattice.spacing[0] * shape[0], len(line))
    row = row[:: max(len(row) // 40, 1)]
    labels = {f"t = {t:.6g}": index for index, t in enumerate(walk.times)}
    lines = {
        label: (line[:, 0], states[index].probe(line))
        for label, index in plots.some(labels, 5).items()
    }
    values, errors = walk.probe(row)
    marks = {label: (row[:, 0], values[index], errors[index]) for label, index in labels.items()}
    return charts.overlay, lines, marks, name, f", y = {row[0, 1]:.3g}" if len(shape) == 2 else ""


def _picture(walk: Walk) -> plots.Picture:
    index = np.arange(len(walk.x)).reshape(walk._lattice.shape)
    cells = np.column_stack(
        [each.ravel() for each in (index[:-1, :-1], index[1:, :-1], index[:-1, 1:], index[1:, 1:])]
    )
    return plots.Picture(
        walk.x,
        cells,
        {f"t = {t:.6g}": each for t, each in zip(walk.times, walk.density, strict=True)},
    )

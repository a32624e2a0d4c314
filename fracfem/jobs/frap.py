"""Photobleaching: from a raw export to μ and D, beside the fit with μ = 1."""

from __future__ import annotations

import math
from importlib import resources
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.errors import InputError
from fracfem.files.cases.document import Document
from fracfem.files.cases.reader import CaseReader
from fracfem.files.pictures import charts
from fracfem.files.pictures.painter import paint
from fracfem.files.results.folder import Folder
from fracfem.files.tables.recovery import Recovery, read_recovery
from fracfem.jobs import fit
from fracfem.jobs.report import Report
from fracfem.parallel import on_root
from fracfem.solve.schedule import positive
from fracfem.study.assessment import Fit
from fracfem.study.data import Data

FILES = (*fit.FILES, "recovery.csv")
IN_SPOT = 300
CELL = 5.0
"""The cell's radius, in radii of the spot, if nothing tells it."""


def frap(
    file: str | PathLike[str],
    *,
    interval: float | None = None,
    cells: bool = False,
    radius: float = 1.0,
    cell_radius: float | None = None,
    tempering: float | None = None,
) -> tuple[Fit, Fit]:
    """Fit a raw photobleaching export, as `fracfem frap` does. Collective.

    Returns the fit with μ free, and the one with μ = 1.
    """
    recovery = on_root(MPI.COMM_WORLD, lambda: read_recovery(Path(file), interval, cells))
    return _fit_both(_document(recovery, radius, cell_radius, tempering), recovery, Report())


def frap_file(
    file: Path,
    interval: float | None,
    cells: bool,
    radius: float,
    cell_radius: float | None,
    tempering: float | None,
    out: Path,
    overwrite: bool,
    report: Report,
) -> tuple[Fit, Fit]:
    """What `fracfem frap` does. Collective."""
    comm, folder = MPI.COMM_WORLD, Folder(out)
    on_root(comm, lambda: folder.check(FILES, overwrite))
    recovery = on_root(comm, lambda: read_recovery(file, interval, cells))
    document = _document(recovery, radius, cell_radius, tempering)
    sizes = document.parameters()
    report.note(
        f"{len(recovery.t)} frames after the bleach, by {recovery.method}; a spot of radius "
        f"{sizes['radius']:g} in a cell of radius {sizes['cell']:.3g}"
    )
    free, markov = _fit_both(document, recovery, report)

    def write() -> None:
        folder.claim(FILES, overwrite)
        folder.append_rows(
            "recovery.csv",
            [["t", "avg_spot"], *np.transpose([recovery.t, recovery.brightness]).tolist()],
        )
        folder.write_text("case.toml", document.changed(free.values).text(out))
        folder.write_json(
            "fit.json",
            fit.as_json(free) | {"markov": fit.as_json(markov), "verdict": verdict(free, markov)},
        )
        curves = {f"μ = {free.values['mu']:.2f}": free, "μ = 1": markov}
        folder.write_bytes("fit.png", paint(charts.fits, curves, "brightness of the spot"))

    with folder:
        on_root(comm, write)
    return free, markov


def verdict(free: Fit, markov: Fit) -> str:
    """Whether the data call for μ below 1, by the Bayesian information criterion."""
    points, extra = len(free.data["t"]), len(free.values) - len(markov.values)
    gain = 2 * points * math.log(markov.rms / max(free.rms, 1e-300)) - extra * math.log(points)
    if gain > 6:
        return (
            f"μ below 1 fits better than μ = 1 (ΔBIC = {gain:.0f}). An immobile fraction or "
            "binding "
            "would also slow the recovery, so rule those out before you call it subdiffusion."
        )
    return f"These data do not call for subdiffusion: μ = 1 does as well (ΔBIC = {gain:.0f})."


def _document(
    recovery: Recovery, radius: float, cell_radius: float | None, tempering: float | None
) -> Document:
    """The bundled case, in the shape of this experiment and with a start near its data."""
    radius, t, curve = positive("--radius", radius), recovery.t, recovery.brightness
    ratio = min(recovery.cell_radius or CELL, 10.0) if cell_radius is None else cell_radius / radius
    if not 1.1 <= ratio <= 30:
        raise InputError("--cell-radius must be between 1.1 and 30 times --radius")
    cells = round(IN_SPOT * ratio)  # the spot's edge lies on a node
    half = max(t[np.argmax(curve >= (curve[0] + curve[-len(t) // 5 :].mean()) / 2)], t[1])
    changes = {
        "radius": radius,
        "cell": radius * cells / IN_SPOT,
        "depth": float(np.clip(1 - curve[0], 0.05, 0.95)),
        "D": float(0.2 * radius**2 / half),
        "mesh.cells": cells,
        "time.end": float(t[-1]),
        "initial.age": "zero" if tempering is None else "equilibrium",
        "alpha": 0.0 if tempering is None else positive("--tempering", tempering),
    }
    text = resources.files("fracfem").joinpath("examples/frap-radial.toml").read_text("utf-8")
    return Document.parse(text, Path()).changed(changes)


def _fit_both(document: Document, recovery: Recovery, report: Report) -> tuple[Fit, Fit]:
    reader, data = (
        CaseReader(MPI.COMM_WORLD),
        Data.of({"t": recovery.t, "avg_spot": recovery.brightness}),
    )
    markov = fit.fit_document(
        reader, document.changed({"mu": 1.0}), data, ["D", "depth"], report, "μ = 1"
    )
    # The same spread at the middle of the recovery, whatever the unit of time.
    mu, middle = (
        0.8,
        document.parameters()["alpha"] + markov.values["D"] / document.parameters()["radius"] ** 2,
    )
    start = {**markov.values, "mu": mu, "D": markov.values["D"] * middle ** (mu - 1)}
    return fit.fit_document(
        reader, document.changed(start), data, ["mu", "D", "depth"], report, "μ free"
    ), markov

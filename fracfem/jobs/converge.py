"""A refinement study of a case file, into a folder."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracfem.files import charts
from fracfem.files.cases import CaseReader, blaming, read_document
from fracfem.files.folder import Folder
from fracfem.jobs.report import Report
from fracfem.model.parser import parse
from fracfem.parallel import on_root
from fracfem.study.converge import Convergence, study

FILES = ("case.toml", "convergence.csv", "convergence.png")


def converge_file(
    file: Path,
    changes: Mapping[str, Any],
    within: str,
    levels: int,
    exact: str | None,
    out: Path,
    overwrite: bool,
    report: Report,
) -> Convergence:
    """What `fracfem converge` does. Collective."""
    comm, folder = MPI.COMM_WORLD, Folder(out)
    on_root(comm, lambda: folder.check(FILES, overwrite))
    with blaming(file):
        document = read_document(file, changes, comm)
        case = CaseReader(comm).case(document)
        with blaming("--exact"):
            formula = None if exact is None else parse(exact, document.parameters())
        found = study(
            case,
            within,
            levels,
            formula,
            lambda share: report.progress("", share, f"refining in {within}"),
        )

    def write() -> None:
        folder.claim(FILES, overwrite)
        folder.write_text("case.toml", document.text(out))
        orders = ["" if math.isnan(each) else each for each in found.orders]
        rows = zip(range(levels), found.cells, found.steps, found.errors, orders, strict=True)
        folder.append_rows(
            "convergence.csv", [["level", "cells", "steps", "error", "order"], *rows]
        )
        folder.write_figure("convergence.png", charts.convergence, found, within)

    with folder:
        on_root(comm, write)
    return found

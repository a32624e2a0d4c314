"""A refinement study of a case file, into a folder."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

from fracfem.errors import InputError, blaming
from fracfem.files.cases.document import Document
from fracfem.files.cases.reader import CaseReader, read_document
from fracfem.files.pictures import charts
from fracfem.files.pictures.painter import paint
from fracfem.files.results.folder import Folder
from fracfem.jobs.report import Report
from fracfem.model.coefficients.rules import Coefficient
from fracfem.model.formulas.parser import parse
from fracfem.parallel import on_root
from fracfem.study.converge import Convergence, study

FILES = ("case.toml", "convergence.csv", "convergence.png")


def converge_file(
    file: Path,
    changes: Mapping[str, object],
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
            formula = None if exact is None else _answer(exact, document)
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
        folder.write_bytes("convergence.png", paint(charts.convergence, found, within))

    with folder:
        on_root(comm, write)
    return found


def _answer(text: str, document: Document) -> Coefficient:
    """A formula; or with species, `A = formula; B = formula`."""
    if "species" not in document.tables:
        return parse(text, document.parameters())
    pairs = [each.split("=", 1) for each in text.split(";") if each.strip()]
    if any(len(each) < 2 for each in pairs):
        raise InputError("with species, write NAME = formula, and put ; between several")
    return {name.strip(): parse(formula, document.parameters()) for name, formula in pairs}

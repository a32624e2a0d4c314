import json

import numpy as np
import pytest
from scipy.special import ive

import fracfem
from fracfem import InputError
from fracfem.files.tables.recovery import read_recovery
from support import solved, table

T = np.arange(40) * 0.25


def soumpasis(t, diffusivity=0.4):
    """The recovery of a fully bleached unit spot by plain diffusion in the plane."""
    z = 1 / (2 * diffusivity * np.maximum(t, 1e-7))
    return ive(0, z) + ive(1, z)


def export(path, curve):
    """Five frames before the bleach and two empty ones, with fading and a background."""
    fading = 100 * np.exp(-0.01 * np.arange(47))
    cell, spot = fading * np.r_[[1] * 7, [0.992] * 40], 1.3 * fading * np.r_[[1] * 7, 0.992 * curve]
    rows = [
        f"{0.25 * i},," + "," if i in (5, 6) else f"{0.25 * i},{spot[i] + 7},{cell[i] + 7},7"
        for i in range(47)
    ]
    path.write_text("\r\n".join(["Channel 1", "Axis [s],ROI1 [],ROI2 [],ROI3 []", *rows]))
    return path


def test_double_normalisation_takes_out_fading_and_background(tmp_path):
    curve = 0.2 + 0.8 * soumpasis(T)
    recovery = read_recovery(export(tmp_path / "raw.csv", curve), None, False)
    assert recovery.t == pytest.approx(T)
    assert recovery.brightness == pytest.approx(curve)


def test_cells_in_columns_are_each_normalised(tmp_path):
    curve = np.r_[1, 0.1 + 0.8 * soumpasis(T)]
    np.savetxt(tmp_path / "cells.txt", np.outer(curve, [300, 5000, 70]), delimiter="\t")
    recovery = read_recovery(tmp_path / "cells.txt", 5, False)
    assert recovery.t == pytest.approx(20 * T)
    assert recovery.brightness == pytest.approx(curve[1:])
    with pytest.raises(InputError, match="--interval"):
        read_recovery(tmp_path / "cells.txt", None, False)


def test_an_export_without_a_bleach_is_refused(tmp_path):
    with pytest.raises(InputError, match="no bleach"):
        read_recovery(export(tmp_path / "raw.csv", 1 + 0 * T), None, False)


def test_plain_diffusion_does_not_call_for_subdiffusion(cli, tmp_path):
    curve = (0.2 + 0.8 * soumpasis(T)) / 0.992 + np.random.default_rng(2).normal(0, 0.003, len(T))
    code, said, _ = cli(
        "frap",
        export(tmp_path / "raw.csv", curve),
        "--radius",
        2,
        "--cell-radius",
        20,
        "--out",
        "out",
    )
    fit = json.loads((tmp_path / "out" / "fit.json").read_text())
    assert (code, "do not call for subdiffusion" in said) == (0, True)
    assert fit["markov"]["parameters"]["D"]["value"] == pytest.approx(0.4 * 2**2, rel=0.03)
    assert fit["parameters"]["mu"]["value"] > 0.97
    assert table(tmp_path / "out" / "recovery.csv")["avg_spot"] == pytest.approx(curve)


@pytest.mark.parametrize("tempering", [None, 0.1])
def test_the_radial_fit_recovers_the_bundled_disk(cli, tmp_path, tempering):
    (tmp_path / "disk.toml").write_text(cli("example", "frap")[1])
    changes = {"output.times": T.tolist(), "time.end": T[-1], "mesh.cells": 48}
    case = fracfem.read_case(
        "disk.toml", changes | ({} if tempering else {"alpha": 0, "initial.age": "zero"})
    )
    curve = np.array([state.average("spot") for state in solved(case)[0]])
    free, markov = fracfem.frap(
        export(tmp_path / "raw.csv", curve), cell_radius=4, tempering=tempering
    )
    assert list(free.values.values()) == pytest.approx([0.7, 0.5, 0.8], rel=0.03)
    assert markov.rms > 3 * free.rms

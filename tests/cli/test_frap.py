import csv
import json

import numpy as np
import pytest
from recoveries import record, saved

import fracfem
from support import solved, table


def test_one_file_gives_a_verdict_and_a_case_that_repeats_its_fit(cli, tmp_path):
    saved(tmp_path / "raw.csv", record("immobile share", tau=4, immobile=0.3))
    code, said, _ = cli("frap", "raw.csv", "--radius", 2, "--out", "out")
    assert code == 0
    for words in ("spot=spot,cell=cell", "sharp edge", "do not call for subdiffusion"):
        assert words in said
    fit = json.loads((tmp_path / "out/fit.json").read_text())
    assert (fit["subdiffusion"], fit["best"]) == (False, "immobile share")
    assert fit["mobile_fraction"] == pytest.approx(0.7, abs=3 * fit["mobile_fraction_stderr"])
    assert fit["models"]["immobile share"]["parameters"]["D"]["value"] == pytest.approx(1, rel=0.1)
    assert (list(fit["parameters"]), list(fit["markov"]["parameters"])) == (
        ["mu", "D", "depth"],
        ["D", "depth"],
    )
    curve = table(tmp_path / "out/recovery.csv")
    case = fracfem.read_case("out/case.toml", {"output.times": curve["t"][::20].tolist()})
    again = [state.average("spot") for state in solved(case)[0]][:10]
    free = fracfem.frap("raw.csv", radius=2)[0]
    level = fit["models"]["subdiffusion"]["parameters"]["level"]["value"]
    assert level * np.array(again) == pytest.approx(free.predicted["avg_spot"][::20], abs=2e-3)


@pytest.mark.parametrize("tempering", [None, 0.1])
def test_the_fit_recovers_the_bundled_disk(cli, tmp_path, tempering):
    (tmp_path / "disk.toml").write_text(cli("example", "frap")[1])
    t = np.arange(40) * 0.25
    changes = {"output.times": t.tolist(), "time.end": t[-1], "mesh.cells": 48}
    changes |= {} if tempering else {"alpha": 0, "initial.age": "zero"}
    curve = [state.average("spot") for state in solved(fracfem.read_case("disk.toml", changes))[0]]
    columns = {"t": np.r_[-2, -1, t], "spot": np.r_[1, 1, 0.95 * np.array(curve)]}
    file = saved(tmp_path / "raw.csv", columns | {"cell": np.r_[1, 1, [0.95] * 40]})
    free, markov = fracfem.frap(file, cell_radius=4, tempering=tempering)
    assert list(free.values.values()) == pytest.approx([0.7, 0.5, 0.8], rel=0.03)
    assert markov.rms > 3 * free.rms


def test_a_bad_file_does_not_stop_the_other_cells(cli, tmp_path):
    (tmp_path / "=day").mkdir()
    for seed, tau in enumerate((2, 4)):
        saved(tmp_path / f"=day/{2 * seed}.csv", record("diffusion", seed, noise=0.004, tau=tau))
    (tmp_path / "=day/1.csv").write_text("no data")
    code, said, _ = cli("frap", "=day", "--out", "out")
    assert (code, "0 of 2 cells show subdiffusion" in said) == (2, True)
    first, bad, last = csv.DictReader((tmp_path / "out/recoveries.csv").read_text().splitlines())
    assert [float(each["D"]) for each in (first, last)] == pytest.approx([0.5, 0.25], rel=0.03)
    assert (bad["file"], "no rows" in bad["error"]) == ("'=day/1.csv", True)
    spread = json.loads((tmp_path / "out/summary.json").read_text())["D (diffusion)"]
    assert spread == pytest.approx({"mean": 0.375, "sd": 0.25 / 2**0.5, "cells": 2}, rel=0.05)
    assert (tmp_path / "out" / last["folder"] / "fit.png").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--profile round", "sharp, gaussian"),
        ("--delay -1", "--delay must be"),
        ("--cell-radius 1", "between 1.1 and 30"),
        ("--columns spot=9", "unknown column"),
        ("--columns cell=3", "must name the spot"),
        ("--columns spot=2,cell=2", "two roles"),
    ],
)
def test_bad_options_are_refused(cli, tmp_path, flags, words):
    code, _, complaint = cli(
        "frap", saved(tmp_path / "raw.csv", record("diffusion", tau=1)), *flags.split()
    )
    assert (code, words in complaint) == (2, True)

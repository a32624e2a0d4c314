import numpy as np
import openpyxl
import pytest
from recoveries import record, saved
from scipy.special import ive

from fracfem import InputError
from fracfem.files.tables.recovery import read_recovery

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


COLUMNS = record("diffusion", frames=40, noise=0.005, tau=3)
TIME, SPOT, CELL, DARK = COLUMNS.values()
FRAME = np.arange(1, len(TIME) + 1)
LAYOUTS = {
    "any order": {"BG": DARK, "Whole cell": CELL, "FRAP ROI": SPOT, "Time [s]": TIME},
    "frames and text": {
        "frame": FRAME,
        "note": ["ok"] * len(TIME),
        **COLUMNS,
        "celsius": 0 * TIME + 37,
    },
    "no names": {"a": TIME, "ROI1": DARK, "ROI2": SPOT, "ROI3": CELL},
    "imagej": {
        " ": FRAME,
        "time": TIME,
        "Area1": 0 * TIME + 9,
        "Mean1": CELL,
        "Mean2": DARK,
        "Mean3": SPOT,
        "Max3": 2 * SPOT,
    },
    "imagej with names": {
        "t": TIME,
        "Area(spot)": 0 * TIME + 9,
        "Mean(spot)": SPOT,
        "Mean(bg)": DARK,
        "Mean(non-bleached)": CELL,
    },
    "backwards": {name: each[::-1] for name, each in COLUMNS.items()},
}


def assert_is_the_record(found, left_out=()):
    ratio = np.delete((SPOT - DARK) / (CELL - DARK), left_out)
    before = 10 - sum(each < 10 for each in left_out)
    assert found.t == pytest.approx(np.delete(TIME, left_out)[before:] - 2)
    assert found.brightness == pytest.approx(ratio[before:] / ratio[:before].mean())
    assert len(found.remarks) == bool(left_out)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_columns_are_found_in_any_layout(tmp_path, layout):
    assert_is_the_record(read_recovery(saved(tmp_path / "a.csv", LAYOUTS[layout]), None, False))


def test_a_workbook_reads_like_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes on the cell"])
    sheet = book.create_sheet("raw")
    for row in [["FRAP of 3 May"], [], COLUMNS, *np.transpose([*COLUMNS.values()]).tolist()]:
        sheet.append([None, *row])
    book.save(tmp_path / "a.xlsx")
    assert_is_the_record(read_recovery(tmp_path / "a.xlsx", None, False))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="sheets 'raw', 'raw Copy'"):
        read_recovery(tmp_path / "a.xlsx", None, False)


def test_a_background_is_subtracted_and_frames_become_times(tmp_path):
    file = saved(tmp_path / "a.csv", {"slice": FRAME, "background": DARK, "spot": SPOT})
    found, bright = read_recovery(file, 0.2, False), SPOT - DARK
    assert found.brightness == pytest.approx(bright[10:] / bright[:10].mean())
    assert found.t == pytest.approx(TIME[:40])
    assert "counts in frames" in read_recovery(file, None, False).remarks[0]


@pytest.mark.parametrize(
    ("columns", "typed"),
    [
        ({"t": TIME, "ROI1": SPOT, "ROI2": DARK}, "spot=ROI1,background=ROI2"),
        ({"t": TIME, "A": SPOT, "B": CELL, "C": DARK, "D": CELL + 9}, "spot=A,cell=D,background=C"),
        ({"t": TIME, "time": 9 * TIME, "spot": SPOT}, "time=t"),
    ],
)
def test_what_is_ambiguous_shows_the_columns_to_type(tmp_path, columns, typed):
    file = saved(tmp_path / "a.csv", columns)
    with pytest.raises(InputError, match=f"--columns {typed}"):
        read_recovery(file, None, False)
    assert typed in read_recovery(file, None, False, typed).method


@pytest.mark.parametrize("rows", [[0], [4], [9], [11], [30, 31], [49]])
@pytest.mark.parametrize("factor", [0.01, 5])
@pytest.mark.parametrize("struck", [["spot"], ["spot", "cell"]])
def test_a_dark_or_flashed_frame_is_left_out(tmp_path, rows, factor, struck):
    factors = np.where(np.isin(FRAME - 1, rows), factor, 1)
    columns = COLUMNS | {name: DARK + factors * (COLUMNS[name] - DARK) for name in struck}
    found = read_recovery(saved(tmp_path / "a.csv", columns), None, False)
    assert_is_the_record(found, rows)
    assert str(rows[0] + 2) in found.remarks[0]


def test_a_bleach_may_take_two_frames(tmp_path):
    columns = COLUMNS | {"spot": np.where(FRAME == 10, 700, SPOT)}
    assert_is_the_record(read_recovery(saved(tmp_path / "a.csv", columns), None, False), [9])

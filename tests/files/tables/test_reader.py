import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fracfem
from fracfem import InputError, Model, PowerLaw
from fracfem.files.tables.reader import parse_table
from support import line, square

CLEAN = "x,mu\n0,0.5\n0.5,0.625\n1,0.75\n"
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("x,mu", "Messung für Müller\nx [µm],µ").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": b"  x [um]   mu [-]\n  0     0.5\n  0.5   0.625\n  1     0.75",
    "semicolons": b"x;mu\n0;0,5\n0,5;0,625\n1;0,75\n",
    "spaces and decimal commas": b"x mu\n0,0 0,5\n0,5 0,625\n1,0 0,75\n",
    "quotes": b'"x","mu"\n"0","0,5"\n"0,5","0,625"\n"1","0,75"\n',
    "title": b"Run 3, gel 2\nsep=,\n" + CLEAN.encode(),
    "title with a date": b"2024-03-01\n" + CLEAN.encode(),
    "comments": b"# measured\n% twice\nx,mu\n0,0.5 # wall\n# skipped\n0.5,0.625\n1,0.75\n",
    "numpy header": b"# x mu\n0.0e+00 5.0e-01\n5.0e-01 6.25e-01\n1.0e+00 7.5e-01\n",
    "empty rows": b"\nx,mu\n\n0,0.5\n,\n0.5,0.625\n1,0.75\n,,\n\n",
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "letter case": CLEAN.upper().encode(),
    "units": CLEAN.replace("x,mu", "x (mm), mu / 1").encode(),
    "a row of units": CLEAN.replace("x,mu", "x,mu\nmm,none").encode(),
    "unsorted and repeated": b"mu,x\n0.75,1\n0.5,0\n0.625,0.5\n0.5,0\n",
    "no header": CLEAN[5:].encode(),
    "other names": CLEAN.replace("x,mu", "position,order").encode(),
    "pandas": b",x,mu\n0,0,0.5\n1,0.5,0.625\n2,1,0.75\n",
    "labels": b"sample,x,mu\na,0,0.5\nb,0.5,0.625\nc,1,0.75\n",
    "spaces between thousands": "x;mu\n0;0,5\n1\xa0000;250,5\n".encode(),
    "a few remarks": b"x,note,mu,why\n0,,0.5\n0.5,odd,0.625,dust\n1,,0.75\n",
    "pasted minus": "x,mu\n−1,0.25\n1,7.5e−1\n".encode(),
}


@pytest.fixture
def read(tmp_path):
    def values(data, column=None):
        (tmp_path / "mu.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        return fracfem.read_values(tmp_path / "mu.csv", column)

    return values


def at_start(initial, mesh):
    return next(fracfem.evolve(Model(PowerLaw(0.5, 1)), mesh, initial, [0, 1]))


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, name):
    assert read(SAVED[name])({"x": np.array([0, 0.2, 1])}) == pytest.approx([0.5, 0.55, 0.75])


@pytest.mark.parametrize("scattered", [False, True])
def test_grids_and_scattered_points_are_interpolated(read, scattered):
    rng = np.random.default_rng(0)
    points = [(x, y) for x in (0, 0.3, 1) for y in (0, 1)] + rng.random(
        (20 * scattered, 2)
    ).tolist()
    text = "y,x,rho\n" + "".join(f"{y},{x},{1 + x + 2 * y}\n" for x, y in rng.permutation(points))
    assert at_start(read(text), square(5)).probe([[0.2, 0.8], [1, 1]]) == pytest.approx([2.8, 4])


def test_a_table_may_follow_time(read):
    model = Model(PowerLaw(0.5, 1), source=read("time [s],f\n0,0\n5,0\n5.001,1000\n5.002,0\n9,0\n"))
    assert next(fracfem.evolve(model, line(4), 1.0, [9], rtol=1e-5)).mass == pytest.approx(
        2, rel=1e-4
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,mu\n0,0,5\n0,5,0,6\n1,0,7\n", "line [123].*semicolons"),
        ("x;mu\n0;0.5\n0,5;0.6\n1;0.7\n", "line 3.*ambiguous"),
        ("x;mu\n0;1.000,5\n1;2\n", "line 2.*ambiguous"),
        ("x,mu\n0,0.5\n0.5,O.6\n1,0.7\n2,0.7\n", "line 3.*not a number"),
        ("x,mu\n0,abc\n0.5,0.6\n1,0.7\n", "line 2.*not a number"),
        ("x,mu\n0,0.5\n#DIV/0!,0.9\n1,0.7\n2,0.7\n", "line 3.*not a number"),
        ("x,mu\n0,0.5\n0.5,\n1,0.7\n", "line 3.*no finite number"),
        ("x,mu\n0,0.5\n0.5,nan\n1,0.7\n", "line 3.*no finite number"),
        ("x,mu\n0,0.5\n1,0.7\n0,0.6\n", "lines 2 and 4.*two values"),
        ("x,a,b\n0,1,2\n1,1,2\n", "could be 'a', 'b'"),
        ("x,mu\n0,0.5\n0.9,0.7\n", r"ends at x = 0.9 \(line 3\)"),
        ("x,y,mu\n0,0,1\n1,0,1\n0,1,1\n", "do not surround"),
        ("x,mu\n", "no rows"),
        (b"PK\x03\x04\x00\x00\x00\x01\xff\x00", "not a text file|no rows"),
    ],
)
def test_what_is_ambiguous_or_short_names_its_line(read, text, words):
    with pytest.raises(InputError, match=words):
        at_start(read(text), square(4))


PIECES = [*'0123,.;\t "#-e\n\n\n', "x", "mu", "nan", "0.5", "1,5", "[m]", "1e999", "\r", "t"]


@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_gives_a_table_or_a_clear_error(text):
    try:
        table = parse_table(text, "fuzz.csv", ["x", "mu"])
    except InputError as fault:
        assert str(fault).startswith("fuzz.csv")
    else:
        assert table.values.shape == (len(table.lines), len(table.names or table.values[0]))


@given(
    st.one_of(
        st.binary(max_size=40),
        st.lists(st.sampled_from(PIECES), max_size=30).map(lambda p: "".join(p).encode()),
    )
)
def test_any_file_gives_values_or_a_clear_error(read, data):
    try:
        assert np.isfinite(read(data).values).all()
    except InputError as fault:
        assert "mu.csv" in str(fault)

import pytest

import fracfem
from fracfem import InputError
from support import CASE, solved


@pytest.fixture
def answer(tmp_path):
    def run(data, changes=None):
        (tmp_path / "case.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
        case = fracfem.read_case(tmp_path / "case.toml", changes)
        return solved(case)[0][-1].probe(case.probes).tolist()

    return run


TYPED = {
    "byte-order mark": CASE.encode("utf-8-sig"),
    "utf-16": CASE.encode("utf-16"),
    "code page": ("# für Müller, 5 µm\n" + CASE).encode("cp1252"),
    "crlf": CASE.replace("\n", "\r\n"),
    "letter case": CASE.replace("[waiting]\nmu", '[Waiting]\nLAW = "Power"\nMu').replace(
        "cells", "Cells"
    ),
    "numbers in quotes": CASE.replace("= 20", '= "20"')
    .replace("= 0.5", '= "0.5"')
    .replace("end = 1.0", 'end = "1"'),
    "whole numbers": CASE.replace("1.0", "1").replace("= 20", "= 20.0"),
    "pasted": CASE.replace('"0.5 + 0.4*cos(pi*x)"', "“0.5 − (−0.4)×cos(π·x) + 0×x²”").replace(
        "mu =", "μ ="
    ),
    "pasted minus": CASE.replace("[0.0, 1.0]", "[−0.0, 1.0]") + '[model]\nadhesion = "1 + 0*ρ"\n',
    "bare probes": CASE.replace("[[0.0], [0.3]]", "[0, 0.3]"),
    "parameters of parameters": CASE.replace("D = 0.1", 'D = "1/n"\nn = 10').replace(
        "cells = 20", 'cells = "2*n"'
    ),
    "format": "format = 1\n" + CASE,
}


@pytest.mark.parametrize("name", TYPED)
def test_a_case_as_people_type_it_gives_the_same_answer(answer, name):
    assert answer(TYPED[name]) == pytest.approx(answer(CASE), rel=1e-12)


def test_tables_of_values_serve_any_coefficient(answer, tmp_path):
    (tmp_path / "mu.csv").write_text("x;D;mu\n0;0,1;0,4\n1;0,2;0,8\n")
    tables = {
        "waiting.mu": {"file": "mu.csv"},
        "waiting.diffusivity": {"file": "mu.csv", "column": "D"},
    }
    assert answer(CASE, tables) == pytest.approx(
        answer(CASE, {"waiting.mu": "0.4 + 0.4*x", "waiting.diffusivity": "0.1 + 0.1*x"})
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mu = 0.5", "mu = .5", r"line 7.*mu = 0\.5"),
        ("mu = 0.5", "mu = 1.", r"line 7.*mu = 1\.0"),
        ("mu = 0.5", "mu = 0,5", r"line 7.*mu = 0\.5"),
        ("mu = 0.5", "mu = 0.5 + 0.2*x", r'line 7.*mu = "0\.5 \+ 0\.2\*x"'),
        ("mu = 0.5", 'mu = "0.5', "line 7.*quote"),
        ("mu = 0.5", "mu = 0.5\nmu = 0.6", "line 8.*twice"),
        ("mu = 0.5", "mu = 0.5\nMU = 0.6", "twice"),
        ("[[0.0], [0.3]]", "[[0.0], [0.3]", "line 16.*bracket"),
        ("mu = 0.5", "mu = true", "waiting.mu"),
        ("mu = 0.5", "mu = nan", "waiting.mu.*finite"),
        ("mu = 0.5", "mu = [0.5]", "waiting.mu"),
        ("mu = 0.5", "", "waiting.mu is missing"),
        ("mu = 0.5", 'law = "parto"', "did you mean 'pareto'"),
        ("mu = 0.5", 'mu = { file = "none.csv" }', "waiting.mu.*none.csv does not exist"),
        ("[waiting]", "[wating]", "did you mean 'waiting'"),
        ("[parameters]", "format = 2\n[parameters]", "upgrade fracfem"),
        ("D = 0.1", 'D = "E"\nE = "D"', "circle"),
        ("D = 0.1", "D = 0.1\nrho = 1", "parameters.rho"),
        ("D = 0.1", "D = 0.1\n[sweep]\nD = [1, 2]", "only 'fracfem run'"),
        ("cells = 20", "cells = 0", "mesh.cells"),
        ("cells = 20", "cells = 1e13", r"needs about .* GB"),
        ("[0.0, 1.0]", "[1.0, 0.0]", "mesh.interval"),
        ("interval", "disk = 1\ninterval", "exactly one"),
        ("end = 1.0", "", "time.end"),
        ("[time]", "[stationary]\n[time]", "not both"),
        ("[output]", "#" * 1_100_000 + "\n[output]", "limit is 1,000,000"),
        ("mu = 0.5", "mu = " + "[" * 5000, "nest"),
    ],
    ids=lambda each: each[:24],
)
def test_a_slip_is_named_with_its_fix(answer, old, new, words):
    with pytest.raises(InputError, match=f"case.toml.*{words}"):
        answer(CASE.replace(old, new))

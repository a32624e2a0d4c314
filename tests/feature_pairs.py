"""Features in pairs. Each pair works, or is refused by name.

`python tests/feature_pairs.py [FIRST STRIDE]` tries them all. To work is to keep the mass, and to
give the same after a resume as unbroken and under another scheme.
"""

import itertools
import json
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import fracfem

BASE = """\
[mesh]
interval = [0, 1]
cells = 8
[regions]
gel = "x < 0.5"
[time]
end = 1
rtol = 1e-4
[output]
times = [0.2, 1]
"""
START = "0.3 + 0.2*cos(2*pi*x)"
SPECIES = {"mu": 0.6, "diffusivity": 0.1, "initial": START}
FINITE = {"diffusivity": None, "jump": 0.1}
FEATURES = {
    "pareto": FINITE | {"law": "pareto", "tau0": 0.01},
    "gamma": FINITE | {"law": "gamma", "tau0": 0.05, "mu": None},
    "mixed": FINITE
    | {"law": "mixed-exponential", "weights": [0.3, 0.7], "rates": [1, 40], "mu": None},
    "truncated": FINITE | {"law": "truncated-power", "tau0": 0.01, "cutoff": 0.5},
    "mobile-immobile": {"law": "mobile-immobile", "trapping": 0.5},
    "media": {"tempering": {"gel": 2, "elsewhere": 0.1}, "signal": {"gel": 0.2, "elsewhere": 0}},
    "crowding": {"volume_filling": "1 - rho/3"},
    "drive": {"sensitivity": 1, "signal": "sin(3*t)*cos(2*pi*x)"},
    "held": {"boundary.right.density": 0.1, "output.fluxes": ["right"]},
    "bath": {"boundary.left": {"influx": 0.1, "leak": 2}},
    "outflow": {"boundary.right.outflow": True, "force": "push", "output.fluxes": ["rim"]},
    "loss": {"loss": 2, "death": 0.3},
    "point source": {"source": "point"},
    "anisotropy": {"anisotropy": "matrix"},
    "aged": {"initial": {"density": START, "age": 2}},
    "equilibrium": {"initial": {"density": START, "age": "equilibrium"}, "tempering": 0.5},
    "ages": {"output.ages": [0.1], "output.probes": "point"},
    "binding": {"species.B.diffusivity": 0, "reactions.A -> B": 2, "reactions.B -> A": 1},
    "dimers": {"species.B.mu": 0.8, "species.B.diffusivity": 0.05, "reactions.2 A -> B": 1},
    "plane": {"mesh.interval": None, "mesh.rectangle": [[0, 0], [1, 1]], "mesh.cells": 4},
    "degree": {"mesh.degree": 3},
    "refined": {"mesh.rtol": 3e-3},
    "periodic": {"mesh.periodic": ["x"]},
    "cylinder": {"mesh.symmetry": "cylinder"},
    "vtu": {"output.format": "vtu"},
}
TABLES = ("mesh", "output", "species", "reactions")


def combinable(one, other):
    """Two features that set the same key, other than alike, are alternatives."""
    a, b = FEATURES[one], FEATURES[other]
    return not any(a[key] != b[key] for key in a.keys() & b.keys()) and {one, other} != {
        "held",
        "outflow",
    }


PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if combinable(*pair)]


def case_of(pair, folder):
    axes, settings = 1 + ("plane" in pair), SPECIES | FEATURES[pair[0]] | FEATURES[pair[1]]
    shaped = {
        "force": [1.0, 0.0][:axes],
        "source": {"point": [0.3] * axes, "rate": 0.1},
        "anisotropy": [[2, 0.3], [0.3, 1]] if axes == 2 else [[2]],
        "output.probes": [[0.3] * axes],
    }
    changes = {
        key if key.split(".")[0] in TABLES else f"species.A.{key}": shaped.get(key, value)
        for key, value in settings.items()
    }
    (folder / "case.toml").write_text(BASE)
    return fracfem.read_case(folder / "case.toml", changes)


def gap_of(pair, folder):
    """Between a resumed run and an unbroken one of sdirk4. It may raise `InputError`."""
    case = case_of(pair, folder)
    points = np.outer([0.1, 0.4, 0.9], [1, 0.7][: 1 + ("plane" in pair)])
    with warnings.catch_warnings(action="ignore", category=fracfem.AccuracyWarning):
        fracfem.run(replace(case, times=[0.2], end=0.2), folder / "parts")
        resumed = fracfem.run(case, folder / "parts", resume=True)[-1]
        whole = fracfem.run(replace(case, scheme="sdirk4"), folder / "whole")[-1]
    assert json.loads((folder / "parts/summary.json").read_text())["mass_error"] < 1e-9
    gaps = [
        np.abs(resumed[k].probe(points) - whole[k].probe(points)).max() / whole[k].max
        for k in whole
    ]
    return max(gaps) / (3e-2 if "refined" in pair else 1e-3)


if __name__ == "__main__":
    first, stride = map(int, sys.argv[1:] or (0, 1))
    for pair in PAIRS[first::stride]:
        with tempfile.TemporaryDirectory() as name:
            try:
                print(*pair, f"{gap_of(pair, Path(name)):.2f}", sep=", ", flush=True)
            except fracfem.InputError as fault:
                print(*pair, f"refused: {fault}", sep=", ", flush=True)

#!/bin/sh
# Runs a case on two ranks with the fracfem on the PATH, and checks it against the closed form.
set -eu
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"

fracfem example relaxation > case.toml
timeout 300 mpiexec -n 2 fracfem run case.toml --out results
test -s results/density.png
python3 - <<'CHECK'
import csv, json, math

row = next(r for r in csv.DictReader(open("results/probes.csv")) if r["t"] == "1.0")
z = 0.1 * math.pi**2
exact = 1 + 0.8 * math.exp(z * z) * math.erfc(z)
assert abs(float(row["rho"]) - exact) < 1e-4, row
assert json.load(open("results/summary.json"))["ranks"] == 2
print("smoke test passed")
CHECK

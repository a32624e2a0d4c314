# Each target makes the environment that it needs, in .venv.

PYTHON ?= $(shell for name in python3.12 python3.13 python3.14 python3 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$name && break; done)
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-slow lint docs gallery bench

demo: .venv/.gmsh
	"$(BIN)/python" demos/demo_figures.py results
	"$(BIN)/python" demos/demo_aggregation.py results
	@echo "The pictures are results/figures.png and results/aggregation.png"

test: .venv/.dev
	"$(BIN)/python" -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.dev
	"$(BIN)/python" -m pytest -q -n 2 --dist worksteal -m slow

lint: .venv/.dev
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	"$(BIN)/python" -m mypy
	"$(BIN)/lint-imports"
	"$(BIN)/hadolint" docker/Dockerfile

docs: .venv/.dev
	"$(BIN)/python" -m mkdocs build --strict

gallery: .venv/.gmsh
	for demo in demos/demo_*.py; do "$(BIN)/python" $$demo docs/pictures || exit 1; done

bench: .venv/.bench
	"$(BIN)/python" benchmarks/run.py $(ONLY)

.venv/pyvenv.cfg:
	@test -n "$(PYTHON)" || { echo "fracfem needs Python 3.12 or newer; install it, or run make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.gmsh .venv/.dev .venv/.bench: .venv/.%: pyproject.toml | .venv/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --editable ".[gmsh,$*]"
	@touch $@

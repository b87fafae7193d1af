PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet
# The released names and numbers, the solvers against independent ones, the core against mosaik, and the verdict.
TELLING := tests/release tests/controllers/solvers/test_solvers.py tests/grid_models/ac/pandapower/test_plant.py \
	tests/cosim/loop/test_core.py tests/cosim/loop/test_link.py tests/cosim/topics/test_cause.py tests/test_packaging.py

.PHONY: demo install quick test test-all kernels lint wheel-check bench

demo: install
	$(BIN)/cosim run pv_outage

install: .venv/installed

.venv/installed: setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[sweep,opendss,simbench,gym,sunspec,parquet,bench,dev]"
	touch $@

quick: lint
	$(PYTEST) $(TELLING)

test: install
	$(MAKE) --no-print-directory --jobs 2 lint kernels
	$(PYTEST) -m "not slow"

test-all: test wheel-check
	$(PYTEST) -m slow

# Collecting the tests compiles the kernels, which each worker would otherwise do for itself. A test run shows any error.
kernels: install
	-$(BIN)/python -m pytest --collect-only > /dev/null

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check --quiet
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

wheel-check: install
	PYTHON=$(PYTHON) bash .ci/check-wheel

bench: install
	$(BIN)/python -m benchmarks $(ONLY)

# Every target sets up what it needs in .venv, and test-minimum in .venv-minimum.
PYTHON ?= python3
BIN := .venv/bin
MINIMUM := .venv-minimum

WORKED := demo textbook sabau_martins five_by_five bases tradeoff platoon_links platoon_limits canal column_patterns column_pid beam_orders latency margins \
	robust_column uncertain_spring measured_stage

# The tests that run at the oldest versions that pyproject.toml allows.
QUICK := tests/files tests/plot tests/sweeps tests/test_problem.py tests/synthesis/test_program.py

.PHONY: demo test test-minimum lint results bench stress clean

demo: .venv/.runtime
	$(BIN)/python problems/demo.py

test: .venv/.dev
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal

test-minimum: $(MINIMUM)/.installed
	$(MINIMUM)/bin/python -m pytest -q --disable-warnings -k "not dask and not pandas" $(QUICK)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

results: .venv/.runtime
	set -e; for name in $(WORKED); do $(BIN)/python problems/$$name.py; done

bench: .venv/.runtime
	$(BIN)/python -m problems.benchmarks.benchmark
	$(BIN)/python -m problems.benchmarks.tuning
	$(BIN)/python -m problems.benchmarks.forms
	$(BIN)/python -m problems.benchmarks.robust
	$(BIN)/python -m problems.benchmarks.true_plants
	$(BIN)/python -m problems.benchmarks.delays

stress: .venv/.runtime
	$(BIN)/python -m problems.benchmarks.stress
	$(BIN)/python -m problems.benchmarks.break_bounds
	$(BIN)/python -m problems.benchmarks.feasible
	$(BIN)/python -m problems.benchmarks.worst_cases
	$(BIN)/python -m problems.benchmarks.verdicts

clean:
	rm -rf .venv $(MINIMUM) build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.runtime

$(MINIMUM)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(MINIMUM)
	$(MINIMUM)/bin/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*(line.replace('>=', '==') for line in project['dependencies']), sep='\n')" > $(MINIMUM)/requirements.txt
	$(MINIMUM)/bin/python -m pip install --quiet --prefer-binary --requirement $(MINIMUM)/requirements.txt pytest psutil slycot
	touch $@

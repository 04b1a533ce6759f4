# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

WORKED := demo textbook sabau_martins five_by_five bases tradeoff platoon_links platoon_limits canal column_patterns column_pid beam_orders latency

.PHONY: demo test lint results bench stress clean

demo: .venv/.runtime
	$(BIN)/python problems/demo.py

test: .venv/.dev
	$(BIN)/python -m pytest -q

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

results: .venv/.runtime
	set -e; for name in $(WORKED); do $(BIN)/python problems/$$name.py; done

bench: .venv/.runtime
	$(BIN)/python -m problems.benchmarks.benchmark
	$(BIN)/python -m problems.benchmarks.tuning
	$(BIN)/python -m problems.benchmarks.delays

stress: .venv/.runtime
	$(BIN)/python -m problems.benchmarks.stress
	$(BIN)/python -m problems.benchmarks.break_bounds

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.runtime

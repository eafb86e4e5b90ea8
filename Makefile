PYTHON ?= python3
BIN := .venv/bin

.PHONY: table2 test lint benchmarks

table2: .venv/installed
	$(BIN)/robustdesign analyze studies/boiler_imc.toml

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed-dev
	for name in upper_bound lmi_solver simulation tuning synthesis fitting; do $(BIN)/python benchmarks/$$name.py || exit; done
	$(BIN)/python benchmarks/soundness

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/installed

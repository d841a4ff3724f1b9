PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint reports bench fuzz install-check

demo: .venv/.product
	$(BIN)/thiele value specs/endowment.contract
	$(BIN)/thiele report specs/endowment.contract -o build/endowment.html

test: lint
	$(BIN)/pytest --quiet --numprocesses auto

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs outside the checkout, from a wheel and from a git URL, and runs the product there.
install-check: .venv/.dev
	$(BIN)/pytest --quiet -m install

fuzz: .venv/.dev
	FUZZ_ROUNDS=5000 $(BIN)/pytest --quiet --numprocesses auto tests/test_fuzz.py

reports: .venv/.product
	for report in reports/*.html; do $(BIN)/thiele report specs/$$(basename $$report .html).contract -o $$report || exit; done

bench: .venv/.dev
	$(INSTALL) --editable ".[bench]"
	for script in benchmarks/bench_*.py; do $(BIN)/python $$script || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	touch $@ .venv/.product

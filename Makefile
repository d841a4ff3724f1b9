PYTHON ?= $(shell command -v python3.11 || command -v python3)
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt

# Modules are compiled as they are first used. Many tests run the command, which starts far sooner from bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs reports bench fuzz install-check browser-test chromium extension

demo: .venv/.product
	$(BIN)/thiele value specs/endowment.contract
	$(BIN)/thiele report specs/endowment.contract -o build/endowment.html

test: lint docs
	$(BIN)/thiele check specs
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --dist worksteal $(CASES)

test-all:
	$(MAKE) test CASES=--every-case

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual as a site in build/site. A broken link fails it.
docs: .venv/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Installs outside the checkout, from a wheel and from a git URL, and runs the product there.
install-check: .venv/.dev
	$(BIN)/pytest --quiet -m install tests/test_install.py

# Opens the reports in Chromium, which it installs from Debian's packages if it is missing.
browser-test: .venv/.dev chromium
	$(BIN)/pytest --quiet -m browser tests/report/test_browser.py

chromium:
	command -v chromium || { $(SUDO) apt-get update -qq && $(SUDO) apt-get install -y -qq chromium; }

# Needs Node.js 20 or later.
extension:
	mkdir -p build
	cd editors/vscode && npm install --silent --no-audit --no-fund
	cd editors/vscode && npx vsce package --skip-license --allow-missing-repository --out ../../build/thiele.vsix

fuzz: .venv/.dev
	FUZZ_ROUNDS=5000 $(BIN)/pytest --quiet --numprocesses auto --every-case tests/test_fuzz.py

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

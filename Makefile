PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_ARGS ?=
# The tests start hundreds of processes, and without bytecode each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

# Each prints its own table. They take about seven minutes in all, and need an otherwise idle machine.
PERFORMANCE := data_path many_viewers soak

.PHONY: demo test test-quick test-newest lint docs bench dashboards clean

demo: $(VENV)/.installed
	$(BIN)/steadycast demo $(ARGS)

test: lint
	$(BIN)/pytest -n auto $(PYTEST_ARGS)

test-quick: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto -q -m 'not slow' $(PYTEST_ARGS)

# The quick tests on another Python, in an environment of its own.
NEWEST ?= python3.15
test-newest:
	$(MAKE) test-quick PYTHON=$(NEWEST) VENV=$(VENV)/$(notdir $(NEWEST))

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.installed-dev
	set -e; for name in $(PERFORMANCE); do echo "== $$name"; $(BIN)/python -m benchmarks.$$name; done

dashboards: $(VENV)/.installed-dev
	$(BIN)/python -m grafana.generate

clean:
	rm -rf $(VENV) build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Steadycast needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	@touch $@ $(VENV)/.installed

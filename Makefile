# Every target sets up what it needs in .venv. Choose the interpreter with: make PYTHON=python3.13
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$name && break; done)
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable

.PHONY: bench demo lint setup test

demo: $(VENV)/.installed
	$(BIN)/typoclass demo

setup: $(VENV)/.installed-dev

# Leave out the longest tests with: make test ARGS='-m "not slow"'
test: setup
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pass options with: make bench ARGS='--only pass --data stores'
bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

$(BIN)/pip:
	$(or $(PYTHON),$(error typoclass needs Python 3.11 or later; name one with PYTHON=...)) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@touch $(VENV)/.installed $@

$(VENV)/.installed-bench: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[bench]'
	@touch $(VENV)/.installed $@

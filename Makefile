# Every target sets up what it needs in .venv. Choose the interpreter with: make PYTHON=python3.13
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$name && break; done)
VENV := .venv
BIN := $(VENV)/bin
# Bytecode is written for what is imported, which is far less than what is installed.
unexport PYTHONDONTWRITEBYTECODE
# To install several times as fast, if you have uv: make setup UV=uv
ifdef UV
PIP := $(UV) pip install --quiet --python $(BIN)/python
else
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
endif
INSTALL := $(PIP) --editable

.PHONY: bench demo docs lint pictures setup test

demo: $(VENV)/.installed
	$(BIN)/typoclass demo

setup: $(VENV)/.installed-dev

# Leave out the longest tests with: make test ARGS='-m "not slow"'
test: setup
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/python -m mkdocs build --strict

pictures: setup
	TYPOCLASS_PICTURES=docs/images $(BIN)/python -m pytest tests/test_manual.py -k examples
	$(BIN)/python examples/picture.py docs/images/penguins.png

# Pass options with: make bench ARGS='--only pass --data stores'
bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

$(BIN)/pip:
ifdef UV
	$(UV) venv --quiet --allow-existing --seed --python $(PYTHON) $(VENV)
else
	$(or $(PYTHON),$(error typoclass needs Python 3.11 or later; name one with PYTHON=...)) -m venv $(VENV)
endif

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

# s3fs pins botocore, and moto's boto3 must match it. Left alone, pip finds that release by trying
# every newer one, which takes minutes.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(PIP) --upgrade pip s3fs
	$(INSTALL) '.[dev,docs]' "boto3<=$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	@touch $(VENV)/.installed $(VENV)/.installed-docs $@

$(VENV)/.installed-bench: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[bench]'
	@touch $(VENV)/.installed $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[docs]'
	@touch $(VENV)/.installed $@

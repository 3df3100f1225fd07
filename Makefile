# Each target sets up the environment that it needs. Choose another with `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile

.PHONY: run test test-quick lint benchmark notebooks dev

run: $(VENV)/installed
	$(BIN)/jjm fit jack_mackerel/1.18 --out run

test: dev
	$(PYTEST)

test-quick: dev
	$(PYTEST) -m "not slow"

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# make benchmark ARGS="fit --jjms path/to/jjms"
benchmark: dev
	$(BIN)/python -m benchmarks $(ARGS)

notebooks: dev
	$(BIN)/python notebooks/execute.py

dev: $(VENV)/installed-dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[test,lint]"
	touch $@ $(VENV)/installed

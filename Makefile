PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run install test lint wheel-check figures benchmark

run: install
	$(BIN)/torchprop $(ARGS)

install: $(VENV)/installed

# torch goes first and alone, so that no other package chooses its build.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

test: install
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: install
	bash .ci/check-wheel $(BIN)/python

figures: install
	$(BIN)/python -m experiments.figures $(ARGS)

benchmark: install
	$(BIN)/python -m experiments.benchmark $(ARGS)

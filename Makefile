PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-floors lint benchmark

demo: $(VENV)/.core
	$(BIN)/python examples/phase_retrieval.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2

# The tests again, in an environment of their own with the lowest versions that pyproject.toml allows.
test-floors:
	mkdir -p $(VENV)-floors
	$(PYTHON) .ci/floors.py > $(VENV)-floors/constraints.txt
	$(MAKE) test VENV=$(VENV)-floors PIP_FLAGS="-c $(VENV)-floors/constraints.txt"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_FLAGS) -e ".[$*]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.run
	$(BIN)/dhboot demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	rm -rf $(VENV)/wheel
	$(BIN)/python -m pip install -q --no-deps --target $(VENV)/wheel/site .
	cp tests/typed_script.py $(VENV)/wheel
	cd $(VENV)/wheel && PYTHONPATH=site $(abspath $(BIN))/mypy --strict --config-file= typed_script.py

bench: $(VENV)/.dev
	$(BIN)/python -m bench.speed $(ONLY) $(if $(AGAINST),--against $(AGAINST))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@

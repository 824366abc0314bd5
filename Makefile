PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)/lowest

.PHONY: demo test test-lowest signatures lint docs bench

demo: $(VENV)/.run
	$(BIN)/dhboot demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

# Each dependency at its lower bound. The tests' own tools then take any release that fits those.
test-lowest: $(VENV)/.dev
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install -q --python $(LOWEST) --resolution lowest-direct -e '.[anndata,plot,s3,slurm]'
	$(BIN)/uv pip install -q --python $(LOWEST) -e '.[test]'
	$(LOWEST)/bin/python -m pytest -q -n 2 --dist loadfile $(ONLY)

# The types that `dhboot compile` compiles the kernels for are those that the tests meet.
signatures: export NUMBA_CACHE_DIR = $(abspath $(VENV))/kernels
signatures: $(VENV)/.dev
	rm -rf $(NUMBA_CACHE_DIR) dhboot/kernels/__pycache__
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --ignore tests/kernels/test_compiling.py
	$(BIN)/python -m tests.kernels.signatures

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	rm -rf $(VENV)/wheel
	$(BIN)/python -m pip install -q --no-deps --target $(VENV)/wheel/site .
	cp tests/typed_script.py $(VENV)/wheel
	cd $(VENV)/wheel && PYTHONPATH=site $(abspath $(BIN))/mypy --strict --config-file= typed_script.py

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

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

PYTHON ?= python3
BIN := .venv/bin
unexport PYTHONDONTWRITEBYTECODE

# Where `make data` has put the open databases, the tests and benchmarks find them.
ifneq ($(wildcard build/data/noise),)
export GPUQRS_TEST_DATA ?= $(CURDIR)/build/data
endif

.PHONY: demo test pytest check data notebooks bench

demo: .venv/installed
	$(BIN)/gpuqrs demo

test: check pytest

# As in the workers: one BLAS thread for each process, and freed arrays are kept for the next ones.
pytest: export OPENBLAS_NUM_THREADS = 1
pytest: export MALLOC_TRIM_THRESHOLD_ = 268435456
pytest: export MALLOC_MMAP_THRESHOLD_ = 33554432
pytest: .venv/collected
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Importing everything once writes the bytecode that each test process would otherwise compile for itself.
.venv/collected: .venv/installed-dev
	$(BIN)/pytest --collect-only -qq --disable-warnings
	touch $@

data: .venv/installed
	$(BIN)/python tests/fetch_data.py build/data

notebooks: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/refresh.py

bench: .venv/installed-bench
	for name in detectors host optimizers laboratory plugin ingest reading sweep first_run cuda_budget; do $(BIN)/python -m benchmarks.$$name || exit; done
	$(BIN)/python -m benchmarks.scale build/corpus
	$(BIN)/python -m benchmarks.memory build/fortnight
	$(BIN)/python -m benchmarks.viewer build/fortnight

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --system-certs --python $(BIN)/python --editable '.[$*]'
	touch $@

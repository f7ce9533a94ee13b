PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv pip install --quiet --system-certs
unexport PYTHONDONTWRITEBYTECODE

# Where `make data` has put the open databases, the tests and benchmarks find them.
ifneq ($(wildcard build/data/noise),)
export GPUQRS_TEST_DATA ?= $(CURDIR)/build/data
endif

.PHONY: demo test pytest quick lowest check docs data notebooks bench

demo: .venv/installed
	$(BIN)/gpuqrs demo

test: check docs pytest

# As in the workers: one BLAS thread for each process, and freed arrays are kept for the next ones.
pytest quick lowest: export OPENBLAS_NUM_THREADS = 1
pytest quick lowest: export MALLOC_TRIM_THRESHOLD_ = 268435456
pytest quick lowest: export MALLOC_MMAP_THRESHOLD_ = 33554432
pytest: .venv/collected
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

# For daily work: the linters, and the tests that neither start clusters nor compile C++.
QUICK := tests/test_prose.py tests/api/test_released.py tests/config tests/filters tests/readers tests/scoring \
	tests/store tests/kernels/test_refusals.py tests/kernels/test_language.py tests/backends/test_primitives.py \
	tests/detectors/test_decisions.py tests/detectors/test_postprocess.py tests/results/test_older_formats.py

quick: check
	$(BIN)/pytest --numprocesses 2 --dist loadfile -k 'not double' $(QUICK)

# A smoke test with the oldest version of each dependency that pyproject.toml allows (but for the peers, which need newer ones).
LOWEST := build/lowest
SMOKE := tests/test_package.py::test_the_readme_runs tests/readers tests/store tests/results/test_older_formats.py \
	tests/report/test_compare_and_paper.py::test_the_tables_compile_and_names_stay_text tests/optimize/test_study.py

# The tests otherwise run commands in forks of one process, which DuckDB 1.5 does not survive.
lowest: export GPUQRS_TEST_NO_FORK = 1
lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/numba $(LOWEST)/bin/pytest --numprocesses 2 --dist loadfile -k 'not memory' $(SMOKE)

$(LOWEST)/installed: pyproject.toml | .venv/installed-dev
	$(PYTHON) -m venv --clear --without-pip $(LOWEST)
	grep -oE '"[][a-z0-9-]+>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/versions.txt
	$(UV) --python $(LOWEST)/bin/python --constraints $(LOWEST)/versions.txt \
		--editable '.[cluster,formats,optimizers,s3]' hypothesis nbclient pytest pytest-xdist scikit-posthocs xarray
	touch $@

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs build/docs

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
	for name in detectors commands host optimizers laboratory plugin ingest reading sweep first_run cuda_budget gpu_model; do $(BIN)/python -m benchmarks.$$name || exit; done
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
	$(UV) --python $(BIN)/python --editable '.[$*]'
	touch $@

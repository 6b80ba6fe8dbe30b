PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)/lowest
# Between them, these call every library.
LOWEST_TESTS = tests/cli/test_usage.py tests/datafile/formats/test_formats.py tests/datafile/formats/test_r.py \
	tests/studyfile/test_toml.py::test_all_faults_are_named_at_once_before_any_work \
	'tests/released/test_stores.py::test_it_grows_to_the_released_figures[toml]' \
	tests/summary/test_export.py::test_every_format_holds_the_summary_exactly \
	tests/store/backends/test_disks.py tests/runner/clusters/test_cluster_file.py \
	tests/runner/test_workers.py::test_every_back_end_gives_the_same_bits_under_a_precision_target

.PHONY: reproduce test test-slow test-backends test-lowest lint docs bench reports

reproduce: $(VENV)/.installed
	$(BIN)/simstudy reproduce

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-backends: $(VENV)/.installed-test
	bash tests/backends/install.sh
	$(BIN)/pytest -m backends

test-lowest: $(VENV)/.installed-test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable . \
		--requirements pyproject.toml --extra cluster --extra s3
	$(BIN)/uv pip install --quiet --python $(LOWEST) hypothesis pytest pytest-xdist
	PYTHONDONTWRITEBYTECODE= $(LOWEST)/bin/pytest -n 2 $(LOWEST_TESTS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

bench: $(VENV)/.installed-bench
	$(BIN)/python -m compileall -q simstudy
	$(BIN)/python -m tests.benchmarks

reports: $(VENV)/.installed
	$(BIN)/simstudy reproduce --draws 40 --out results/40-draws
	for store in results/40-draws/*.zarr; do \
		paper=$$(basename $$store .zarr); rm -rf reports/$$paper; cp -r results/40-draws/$$paper reports/; \
	done
	$(BIN)/python docs/site/pictures.py results/gallery

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

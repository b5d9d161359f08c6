# Every target sets up what it needs in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

SEEDS ?= 200:300
SHARED_TESTS = $(wildcard ../shared/faults ../shared/cases/test_solving.py ../shared/cases/test_reported.py)

.PHONY: demo test test-mpi docs notebook test-seeds test-faults test-install test-sanitized test-lanes test-arm
.PHONY: test-combinations test-benchmarks refusals

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py build/demo.vtu

test: $(VENV)/.installed-test
	$(BIN)/python -m ruff check .
	$(BIN)/python -m mypy
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-mpi:
	PYTHON=$(PYTHON) bash tools/mpi_setup.sh build/mpi-venv
	HYBRIDC_TEST_MPI=1 build/mpi-venv/bin/python -m pytest tests/mpi

# The manual and the API reference, as a site in build/docs. Any warning is an error.
docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

notebook: $(VENV)/.installed-docs
	$(BIN)/jupyter-execute --timeout 600 docs/tutorial.ipynb

# Writes docs/refusals.md from the table of combinations.
refusals: $(VENV)/.installed-test
	PYTHONPATH=tests $(BIN)/python -m combinations.test_refusals_page

# The further checks of .ci/run. Each keeps about one core busy.
test-seeds: $(VENV)/.installed-test
	HYBRIDC_TEST_SEEDS=$(SEEDS) $(BIN)/python -m pytest --quiet tests/properties/test_random_forms.py -k random_problem

test-faults: $(VENV)/.installed-test
	$(if $(SHARED_TESTS),PYTHONDONTWRITEBYTECODE=1 $(BIN)/python -m pytest --quiet -p no:cacheprovider $(SHARED_TESTS))

test-combinations: $(VENV)/.installed-test
	$(BIN)/python -m pytest --quiet tests/combinations/check_pairs.py tests/combinations/check_curved_examples.py

test-benchmarks: $(VENV)/.installed-test $(VENV)/.installed-bench
	$(BIN)/python -m pytest --quiet tests/check_benchmarks.py

test-install:
	PYTHON=$(PYTHON) bash .ci/check-install

test-sanitized: $(VENV)/.installed-test
	bash tools/sanitize.sh $(BIN)/python

test-lanes: $(VENV)/.installed-test
	HYBRIDC_CFLAGS="-Wall -Wextra -Werror -Wno-psabi -DHC_LANES=8" $(BIN)/python tools/known_answers.py 8
	CC=clang HYBRIDC_CFLAGS="-Wall -Wextra -Werror -Wno-psabi -DHC_LANES=4" $(BIN)/python tools/known_answers.py 4

test-arm: $(VENV)/.installed-test
	bash tools/on_arm.sh $(BIN)/python tools/known_answers.py 2

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ $(VENV)/.installed

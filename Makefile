# make study [OVERRIDES="study=smoke"]   install into .venv and run a study
# make reference                         run study=paper, and copy its results to results/reference/
# make test                              install into .venv and run the tests
# make docs                              build the manual as a site, in build/docs/
# make quick                             only the solver's quick tests, in under a minute
# make lint                              check style and types

PYTHON ?= python3
CORES ?= all
OVERRIDES ?=
BIN := .venv/bin
# A file's tests stay with one worker, so that its fixtures, such as an MPI launch, run once.
PYTEST := $(BIN)/python -m pytest --numprocesses $(CORES:all=logical) --dist loadfile --no-loadscope-reorder
# Or else every worker would compile the kernel, and write the same cache.
COMPILE := $(BIN)/python -c "import dpme.engines; dpme.engines.compile_everything()"
# Some of the pinned versions have no wheel for Intel Macs, so pip chooses there.
PINS := $(if $(findstring Darwin x86_64,$(shell uname -sm)),,--constraint constraints.txt)

# Passed through the environment, as typed, so that neither make nor the shell expands it.
export DPME_OVERRIDES := $(value OVERRIDES)
unexport OVERRIDES

.PHONY: docs study reference test quick lint

study: .venv/installed-study
	$(BIN)/snakemake --cores $(CORES) --config overrides="$$DPME_OVERRIDES"

reference: .venv/installed-study
	$(BIN)/snakemake --cores $(CORES) --config overrides="study=paper"
	rm -rf results/reference/tables results/reference/figures
	cp -R results/paper/runs.csv results/paper/tables results/paper/figures results/reference/

test: .venv/installed-dev
	$(COMPILE)
	$(PYTEST)

quick: .venv/installed-dev
	$(COMPILE)
	$(PYTEST) -m "not slow" --ignore tests/study --ignore tests/frontends/cvxpy_form

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dpme needs Python 3.11 or later. Name one: make PYTHON=python3.13")'
	$(PYTHON) -m venv .venv

.venv/installed-study .venv/installed-dev .venv/installed-docs: .venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[$*]"
	@touch $@

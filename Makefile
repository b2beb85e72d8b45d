# Every target sets up what it needs in .venv. The engine's files go to output/oqdata.
PYTHON ?= python3
VENV ?= .venv
DATA ?= ../shared/data
SINCE ?= HEAD
BIN := $(VENV)/bin
ENGINES := 3.23.5 3.25.1 3.26.2
# Engine 3.26.2 is verified on Python 3.13, if the PATH has one that runs.
PYTHON_3_13 ?= $(shell python3.13 -c "import sys; print(sys.executable)" 2>/dev/null)
ENGINE_PYTHON = $(PYTHON)

# CI keeps the engine from asking GEM's server for its latest version.
export CI := true
export OQ_DATADIR ?= $(CURDIR)/output/oqdata

.PHONY: install demo test test-slow test-install check format verify benchmarks engines engine-jobs unchanged models

install: $(VENV)/installed

$(VENV)/installed: setup.cfg setup.py
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[test]"
	@echo "Compiling the engine's numerical code: about 90 s, once."
	$(BIN)/python -c "import openquake.calculators.base"
	touch $@

demo: install
	$(BIN)/oq-nonergodic demo output/demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

# The public data, HAZ45's cases, the demos and examples, and the other long tests.
test-slow: install
	$(BIN)/pytest --numprocesses 2 -m slow

# Builds a wheel and installs it, and a git URL, into a new environment.
test-install: install
	$(BIN)/pytest tests/installation/check_installation.py

check: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

verify: install
	$(BIN)/oq-nonergodic verify -o output/verification

benchmarks: install
	$(BIN)/python -m benchmarks --data $(DATA) $(ONLY)

# Shows that tables, fits, reports and messages are those of a git revision, byte for byte.
unchanged: install
	$(BIN)/python tests/revisions/compare.py $(SINCE) $(ONLY)

# Runs the engine's own hazard and risk jobs as they are and after `convert --model null`; ONLY picks some by name.
engine-jobs: install
	$(BIN)/python -m tests.engine_jobs.compare output/engine-jobs $(ONLY)

models: install
	$(BIN)/oq-nonergodic rebuild france $(DATA)/france_5hz/residuals.csv -o gsim_tables/france.hdf5
	$(BIN)/oq-nonergodic rebuild california $(DATA)/california/eas_residuals.csv -o gsim_tables/california.hdf5
	$(BIN)/oq-nonergodic rebuild new_zealand $(DATA)/new_zealand/psa_rotd50.csv -o gsim_tables/new_zealand.hdf5

# Each engine goes in as it is, and the plugin on top with --no-deps, as in docs/installing.md.
engines: install $(ENGINES:%=.venv-%/installed)
	for engine in $(ENGINES); do \
		.venv-$$engine/bin/pip install --quiet --no-deps --force-reinstall . || exit 1; \
	done
	$(BIN)/python tests/engine_versions/compare.py $(ENGINES:%=.venv-%)

.venv-3.26.2/installed: ENGINE_PYTHON = $(or $(PYTHON_3_13),$(PYTHON))
.venv-%/installed: tests/engine_versions/%.txt
	$(ENGINE_PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --requirement $< pytest hypothesis
	.venv-$*/bin/pip install --quiet --no-deps openquake.engine==$*
	touch $@

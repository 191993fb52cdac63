# Needs Python 3.11 or later, and make. Flags go in ARGS: make pendulum ARGS="--seed 1"
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

.DEFAULT_GOAL := help
.PHONY: help venv test test-slow lint docs pendulum wave reaction-diffusion bench reliability sweep tables explanations check-wheel check-git check-oldest check-newest check-kills

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-20s %s\n", $$1, $$2 }' Makefile

venv: $(READY) ## Build .venv, with the package installed

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

test: $(READY) ## Run the tests
	$(PYTEST) --dist loadfile -m "not slow" $(ARGS)

test-slow: $(READY) ## Run the long scenarios that `make test` leaves out
	$(PYTEST) -m slow $(ARGS)

lint: $(READY) ## Check style, format and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY) ## Build the manual into build/site
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict $(ARGS)

pendulum: $(READY) ## Fit the damped pendulum
	$(BIN)/python -m experiments.pendulum $(ARGS)

wave: $(READY) ## Fit the damped wave equation
	$(BIN)/python -m experiments.wave $(ARGS)

reaction-diffusion: $(READY) ## Fit the reaction-diffusion system
	$(BIN)/python -m experiments.reaction_diffusion $(ARGS)

sweep: $(READY) ## Sweep the pendulum's hyperparameters
	$(BIN)/python -m experiments.sweep $(ARGS)

tables: $(READY) ## Reproduce the paper's tables (hours)
	$(BIN)/python -m experiments.tables $(ARGS)

explanations: $(READY) ## Measure what `explain` finds where the answer is known
	$(BIN)/python -m experiments.explanations $(ARGS)

reliability: $(READY) ## Measure how often fits find the optimum, and intervals hold the truth
	$(BIN)/python -m benchmarks.reliability $(ARGS)

bench: .venv/.bench .venv/sysid/bin/python ## Measure beside PyTorch, PySINDy and jax-sysid, which this installs
	$(BIN)/python -m benchmarks $(ARGS)

.venv/.bench: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[bench,peers]'
	touch $@

# jax-sysid pins an old JAX, so it needs an environment of its own.
.venv/sysid/bin/python: | $(READY)
	$(PYTHON) -m venv .venv/sysid
	$@ -m pip install --quiet --disable-pip-version-check jax-sysid==1.1.0 || { rm -rf .venv/sysid; exit 1; }

check-wheel: $(READY) ## Build a wheel, and run the commands from it in a new environment
	rm -rf dist
	$(BIN)/python -m build --outdir dist . > /dev/null
	PYTHON=$(PYTHON) .ci/check-install "$(CURDIR)"/dist/*.whl

check-git: ## The same for `pip install git+file://...` of the last commit
	PYTHON=$(PYTHON) .ci/check-install "git+file://$(CURDIR)"

check-oldest: ## The same, and the reader's tests, with each dependency at its lower bound
	PYTHON=$(PYTHON) .ci/check-install --oldest "$(CURDIR)"

check-newest: ## The same, and all the tests, on the newest Python and dependencies that install
	PYTHON=$(PYTHON) .ci/check-install --newest "$(CURDIR)" $(ARGS)

check-kills: $(READY) ## Kill fits and sweeps at 100 random moments, and compare each resume
	$(BIN)/python -m benchmarks.kills $(ARGS)

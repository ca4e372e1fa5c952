# Each target makes the virtual environment that it needs. `make test BASE=python3.13` picks
# the interpreter.
BASE ?= python3
VENV ?= .venv
PYTHON = $(VENV)/bin/python

.PHONY: demo test test-slow lint

$(PYTHON):
	$(BASE) -m venv $(VENV)

# One stamp for each extra, so that it is installed once, and again if its list changes.
$(VENV)/with-%: pyproject.toml | $(PYTHON)
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

demo: $(VENV)/with-demo
	$(PYTHON) -m pdjax demo

test: $(VENV)/with-test
	$(PYTHON) -m pytest --numprocesses 2 --dist loadfile

test-slow: $(VENV)/with-test
	$(PYTHON) -m pytest -m slow

lint: $(VENV)/with-lint
	$(PYTHON) -m ruff check .
	$(PYTHON) -m mypy

.PHONY: site manual paper notebooks

site: $(VENV)/with-site
	$(PYTHON) -m mkdocs build

# Every example of the manual and of the docstrings, and both ways to install. Longest first.
manual: site $(VENV)/with-test
	$(PYTHON) -m pytest --numprocesses 2 --maxschedchunk 1 --doctest-modules \
		tests/manual/test_installs.py tests/manual/test_examples.py pdjax

paper: $(VENV)/with-plot
	for config in configs/paper/*.toml; do $(PYTHON) -m pdjax run $$config || exit 1; done

notebooks: $(VENV)/with-notebooks
	$(PYTHON) notebooks/execute.py

.PHONY: bench bench-cold bench-nuts bench-multilevel bench-levels bench-tall bench-gpu bench-formula

# A peer that pins an old JAX, or brings TensorFlow, gets an environment of its own. pymhss
# imports two packages that it does not declare.
PEER_mhss = pymhss==0.1.5 jax statsmodels
PEER_bambi = bambi==0.17.2 numpyro "matplotlib<3.11"
PEER_pdmp-jax = pdmp-jax==0.1.1 optax chex psutil

.venv-%/ready:
	$(BASE) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile $(PEER_$*)
	touch $@

bench-cold: $(VENV)/with-bench
	$(PYTHON) -m benchmarks.cold

bench-nuts: $(VENV)/with-bench
	$(PYTHON) -m benchmarks.speed --headline

bench-multilevel: $(VENV)/with-bench
	$(PYTHON) -m benchmarks.speed dest tail wide dummies horseshoe ordinal quantile hmcecs

bench-levels: $(VENV)/with-bench
	$(PYTHON) -m benchmarks.levels

# It writes 29 GB under TALL, which must be on a disk.
TALL ?= /var/tmp
bench-tall: $(VENV)/with-bench
	$(PYTHON) -m benchmarks.tall $(TALL)

bench-formula: $(VENV)/with-bench .venv-bambi/ready
	$(PYTHON) -m benchmarks.formula

bench-gpu: $(VENV)/with-bench
	$(PYTHON) -m benchmarks.gpu

# `make bench ROWS="cold scale"` repeats some of the comparisons.
bench: $(VENV)/with-bench .venv-mhss/ready .venv-pdmp-jax/ready
	$(PYTHON) -m benchmarks.speed $(ROWS)
	$(if $(ROWS),,$(MAKE) bench-cold)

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

PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check
PYTEST := -m pytest --numprocesses 2 --dist worksteal
FEATURES := dask,optuna,plots,postgres,tables

# The tests start many processes, and each would otherwise compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-examples test-lowest

demo: .venv/for-demo
	$(BIN)/fbmco demo

# Strict, so a link to a missing page or heading fails it.
docs: .venv/for-tests
	$(BIN)/mkdocs build --strict

test: .venv/for-tests docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python $(PYTEST)

test-examples: .venv-examples/for-tests
	.venv-examples/bin/python -m pytest tests/examples.py

# Old libraries use parts of their own dependencies that those have since deprecated.
test-lowest: .venv-lowest/for-tests
	.venv-lowest/bin/python $(PYTEST) -W ignore::DeprecationWarning

.venv/for-demo: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --constraint constraints.txt --editable .
	touch $@

.venv/for-tests: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --constraint constraints.txt --editable ".[$(FEATURES),dev]"
	touch $@

.venv-lowest/for-tests: pyproject.toml constraints.txt .ci/lowest.py
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python $(INSTALL) --constraint .venv-lowest/constraints.txt --editable ".[$(FEATURES),test]"
	touch $@

.venv-examples/for-tests: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-examples
	.venv-examples/bin/python $(INSTALL) --constraint constraints.txt --editable ".[examples,test]"
	touch $@

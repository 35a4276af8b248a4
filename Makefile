PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile
# One more than two cores, as many tests wait for a process or the disk.
PYTEST := -m pytest --numprocesses 3 --dist worksteal
FEATURES := dask,optuna,plots,postgres,tables

# Modules are compiled when first used, and the tests' many processes would otherwise each do so again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs lint test test-examples test-lowest test-slow

demo: .venv/for-demo
	$(BIN)/fbmco demo

# Strict, so a link to a missing page or heading fails it.
docs: .venv/for-tests
	$(BIN)/mkdocs build --strict

lint: .venv/for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: .venv/for-tests
	$(MAKE) --jobs 2 --no-print-directory lint docs
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/for-tests
	$(BIN)/python $(PYTEST) -m slow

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

PYTHON ?= python3
BIN := .venv/bin
PYTEST_OPTIONS := -n auto --maxprocesses 4 --dist loadfile
# What depends most on other libraries' versions: files, the command line, saving and the solvers.
VERSION_TESTS := tests/imaging/files tests/cli tests/storage tests/inference/test_chunked.py \
	tests/pde tests/multiscale tests/test_functional.py \
	tests/test_accelerators.py::test_this_jax_takes_every_compiler_option

.PHONY: demo docs gallery test test-slow test-newest test-lowest test-installs lint bench-setup

demo: .venv/.installed
	$(BIN)/jdenoise demo

docs: .venv/.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Draws the gallery's pictures again.
gallery: .venv/.installed
	cd docs/gallery && for picture in *.jpg; do ../../$(BIN)/python $${picture%.jpg}.py || exit; done

test: .venv/.installed
	$(BIN)/pytest $(PYTEST_OPTIONS) -m "not slow"

# The docs' code, the recipes, and tests that compile large programs or start several processes.
test-slow: .venv/.installed
	$(BIN)/pytest $(PYTEST_OPTIONS) -m slow

# The newest Python of this machine, with the newest dependencies.
test-newest: .venv/.installed
	$(BIN)/uv venv --quiet --clear --python "$$(.ci/newest-python)" .venv-newest
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv-newest --editable '.[test]'
	.venv-newest/bin/pytest $(PYTEST_OPTIONS) -m "not slow" $(VERSION_TESTS)

# The lowest versions that pyproject.toml declares, of those that have wheels for this Python.
test-lowest: .venv/.installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv-lowest --editable '.[test]' \
		--resolution lowest-direct --only-binary :all: --no-binary jdenoise
	.venv-lowest/bin/pytest $(PYTEST_OPTIONS) $(VERSION_TESTS)

test-installs: .venv/.installed
	.ci/installs $(BIN)/uv $(BIN)/python

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench-setup: .venv/.installed
	$(BIN)/pip install --quiet --editable '.[bench]'

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

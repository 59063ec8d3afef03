PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# pip skips the bytecode, most of which is never used. Python must then be free to cache it, or each
# process that a test starts would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

PYTEST := pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo check test test-oldest lint docs bench

demo: $(VENV)/.compare
	$(BIN)/torch-vr compare $(ARGS)

test: $(VENV)/.dev
	$(MAKE) --no-print-directory --jobs 2 lint docs
	$(BIN)/$(PYTEST) $(ARGS)

# The quick loop: ruff, and the tests that are not marked slow.
check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/$(PYTEST) -m "not slow" $(ARGS)

# The optimizers' tests on the oldest torch that pyproject.toml allows.
test-oldest: .venv-oldest/.dev
	.venv-oldest/bin/$(PYTEST) tests/core tests/optim tests/stored $(ARGS)

.venv-oldest/.dev: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile torch==2.9.1 torchvision==0.24.1 --editable ".[dev]"
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# One stamp for each extra.
$(VENV)/.compare $(VENV)/.dev $(VENV)/.bench: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable ".[$(subst .,,$(@F))]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
BUILD_INPUTS := pyproject.toml setup.py $(shell find csrc -type f)

.PHONY: demo test lint test-install benchmark-tools clean

# Trains DRSLR. Pass a file and flags as `make demo ARGS="a9a --method ps"`.
demo: .venv/examples.stamp
	$(BIN)/python examples/drslr.py $(ARGS)

test: lint
	$(BIN)/python -m pytest $(ARGS)

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Slow: installs the wheel and a git URL into new environments, on two versions of torch.
test-install: .venv/test.stamp
	bash tests/packaging/fresh_installs.sh

benchmark-tools: .venv/benchmarks.stamp

clean:
	rm -rf .venv build dist *.egg-info torch_sps/_kernels_* torch_sps/_build_*

.venv/torch.stamp: constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) torch "setuptools>=77"
	touch $@

# Without isolation the build uses the torch above, and need not fetch another.
.venv/%.stamp: .venv/torch.stamp $(BUILD_INPUTS)
	$(PIP) --no-build-isolation --editable ".[examples,$*]"
	touch $@

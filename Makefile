PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
WORKERS ?= 2
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest
BUILD_INPUTS := pyproject.toml setup.py .venv/settings $(shell find csrc -type f)
BUILD_SETTINGS := $(foreach name,TORCH_CUDA_ARCH_LIST TORCH_SPS_CUDA CUDA_HOME CUDA_PATH CXX \
	CPPFLAGS CXXFLAGS LDFLAGS,$(name)=$($(name)))

.PHONY: demo test lint docs test-install test-platforms gpu-report benchmark-tools clean always

# Trains DRSLR, and sets it beside logistic regression. Pass a file and flags to the first as
# `make demo ARGS="a9a --method ps"`.
demo: .venv/examples.stamp
	$(BIN)/python examples/drslr.py $(ARGS)
	$(BIN)/python examples/flipped_labels.py

test: lint
	$(PYTEST) -n $(WORKERS) --dist worksteal $(ARGS)

lint: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual with its generated reference, as build/site/choosing.html.
docs: .venv/test.stamp
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

# Slow: installs the wheel and a git URL into new environments, on the oldest and the newest torch.
test-install: .venv/test.stamp
	bash tests/packaging/fresh_installs.sh

# Slow: clang with libc++, aarch64 under qemu-user, and the oldest Python. See docs/building.md.
test-platforms: .venv/test.stamp .venv/oldest.stamp
	OLDEST_ENVIRONMENT=$(CURDIR)/.venv/oldest $(PYTEST) -m platform tests/platforms $(ARGS)

# For a machine with a GPU. It installs nothing, and so works with no network. See docs/building.md.
gpu-report:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) tests/gpu/report.py $(ARGS)

benchmark-tools: .venv/benchmarks.stamp

clean:
	rm -rf .venv build dist *.egg-info torch_sps/_kernels_* torch_sps/_build_*

.venv/torch.stamp: constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) torch "setuptools>=77"
	touch $@

.venv/oldest.stamp: constraints.txt | .venv/torch.stamp
	$(OLDEST_PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/pip install --quiet --constraint constraints.txt \
		torch numpy scipy cvxpy hypothesis pytest "setuptools>=77"
	touch $@

# Rewritten only when a setting changes, which then rebuilds the kernels.
.venv/settings: export SETTINGS = $(BUILD_SETTINGS)
.venv/settings: always | .venv/torch.stamp
	@echo "$$SETTINGS" | cmp -s - $@ || echo "$$SETTINGS" > $@

# Without isolation the build uses the torch above, and need not fetch another.
.venv/%.stamp: .venv/torch.stamp $(BUILD_INPUTS)
	$(PIP) --no-build-isolation --editable ".[examples,$*]"
	touch $@ .venv/examples.stamp

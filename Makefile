PYTHON ?= python3
BIN := .venv/bin
# Further options for `daslice run`, as in: make figures OPTIONS="--data City_Types.csv"
OPTIONS ?=

# The editable install links each file, so it is redone whenever the list of files changes.
FILES := $(shell find api kernels study workflows figures -type f ! -name '*.pyc' | sort | cksum | cut -d' ' -f1)
EDITABLE := --quiet --config-settings editable_mode=strict --editable

.PHONY: figures test test-slow lint test-wheel bench

figures: build/run-$(FILES)
	$(BIN)/daslice run paper $(OPTIONS)

test: build/dev-$(FILES)
	$(BIN)/pytest -q -n 2

# Statistical and cluster checks that take too long for CI.
test-slow: build/dev-$(FILES)
	$(BIN)/pytest -q -n 2 -m slow

lint: build/dev-$(FILES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests against a wheel in a new environment, as in: make test-wheel PYTHON=python3.13
test-wheel:
	rm -rf .venv-wheel build/lib
	$(PYTHON) -m venv .venv-wheel
	.venv-wheel/bin/pip install --quiet '.[dev]'
	.venv-wheel/bin/pytest -q -n 2

# tinyDA is installed without its pins, which would force an older and slower BlackJAX.
bench:
	test -d .venv-bench || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable '.[bench]'
	.venv-bench/bin/pip install --quiet --no-deps tinyDA==0.9.21
	.venv-bench/bin/python benchmarks/speed.py
	.venv-bench/bin/python benchmarks/sweeps.py
	.venv-bench/bin/python benchmarks/tuning.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "daslice needs Python 3.11 or newer: make PYTHON=...")'
	$(PYTHON) -m venv .venv

build/run-$(FILES): pyproject.toml $(BIN)/pip
	rm -f build/run-*
	$(BIN)/pip install $(EDITABLE) .
	touch $@

build/dev-$(FILES): pyproject.toml $(BIN)/pip
	rm -f build/run-* build/dev-*
	$(BIN)/pip install $(EDITABLE) '.[dev]'
	touch $@ build/run-$(FILES)

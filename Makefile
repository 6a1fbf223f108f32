PYTHON ?= python3
BIN := .venv/bin
# Further options for `daslice run`, as in: make figures OPTIONS="--data City_Types.csv"
OPTIONS ?=

# The editable install links each file, so it is redone whenever the list of files changes.
FILES := $(shell find api kernels study workflows figures -type f ! -name '*.pyc' | sort | cksum | cut -d' ' -f1)
EDITABLE := --quiet --config-settings editable_mode=strict --editable

.PHONY: figures test test-slow test-calibration test-slurm test-lowest test-wheel lint docs tutorials
.PHONY: example-cmb bench bench-costly bench-field bench-hard

figures: build/run-$(FILES)
	$(BIN)/daslice run paper $(OPTIONS)

test: build/dev-$(FILES)
	$(BIN)/pytest -q -n 2

# Statistical and cluster checks that take too long for CI.
test-slow: build/dev-$(FILES)
	$(BIN)/pytest -q -n 2 -m 'slow and not calibration'

test-calibration: build/dev-$(FILES)
	$(BIN)/pytest -q -s -m calibration

# Needs root, and the packages that tests/slurm-up.sh names.
test-slurm: build/dev-$(FILES)
	DASLICE_SLURM=1 $(BIN)/pytest -q -m slow tests/workflows/test_slurm.py

# The tests against the lowest versions that pyproject.toml declares.
test-lowest:
	rm -rf .venv-lowest build/lib
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) tests/lowest.py > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet -c .venv-lowest/lowest.txt '.[test]'
	.venv-lowest/bin/pytest -q -n 2

lint: build/dev-$(FILES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: build/dev-$(FILES)
	$(BIN)/python -m sphinx -q -W -E docs build/site

# Runs the tutorials, and writes their output into them.
tutorials: build/dev-$(FILES)
	$(BIN)/python docs/run_tutorials.py

example-cmb: build/run-$(FILES)
	$(BIN)/pip install --quiet camb
	$(BIN)/python examples/cmb.py

# The tests against a wheel in a new environment, as in: make test-wheel PYTHON=python3.13
test-wheel:
	rm -rf .venv-wheel build/lib
	$(PYTHON) -m venv .venv-wheel
	.venv-wheel/bin/pip install --quiet '.[test]'
	.venv-wheel/bin/pytest -q -n 2

# tinyDA is installed without its pins, which would force an older and slower BlackJAX.
bench:
	test -d .venv-bench || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable '.[bench]'
	.venv-bench/bin/pip install --quiet --no-deps tinyDA==0.9.21
	.venv-bench/bin/python benchmarks/speed.py
	.venv-bench/bin/python benchmarks/sweeps.py
	.venv-bench/bin/python benchmarks/tuning.py
	.venv-bench/bin/python benchmarks/parallel.py
	.venv-bench/bin/python benchmarks/infer_memory.py
	.venv-bench/bin/python benchmarks/many_outputs.py
	.venv-bench/bin/python benchmarks/membrane.py

# Runs what docs/results/costly lacks. OPTIONS="--redo" runs all of it again, which takes hours.
bench-costly:
	test -d .venv-costly || $(PYTHON) -m venv .venv-costly
	.venv-costly/bin/pip install --quiet . torch nautilus-sampler pocomc emcee zeus-mcmc pyvbmc 'arviz<1' 'numpy>=2'
	.venv-costly/bin/python benchmarks/costly/run.py $(OPTIONS)
	.venv-costly/bin/python benchmarks/costly/report.py

# Both run what docs/results/field lacks. See benchmarks/field/README.md for the data.
bench-field:
	test -d .venv-costly || $(PYTHON) -m venv .venv-costly
	.venv-costly/bin/pip install --quiet . nautilus-sampler pyvbmc gpry
	.venv-costly/bin/python benchmarks/field/run.py $(OPTIONS)
	.venv-costly/bin/python benchmarks/field/report.py

bench-hard: build/run-$(FILES)
	$(BIN)/python benchmarks/hard/run.py $(OPTIONS)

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

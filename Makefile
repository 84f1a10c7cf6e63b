# Each target builds the virtual environment that it needs, and rebuilds it when a pyproject.toml changes.
PYTHON ?= python3
PLUGINS = matching estimands calibration ratios
PROJECTS = pyproject.toml $(wildcard plugins/*/pyproject.toml)
EDITABLE = $(foreach name,$(PLUGINS),-e plugins/semidml-$(name))
STUDIES = defaults stability trials levels libraries sweep intervals warnings events survival references margins indirect external surveys overlap subgroups tipping censoring outcomes proxies subsamples judge riesz refine paper ablation
# For example TORCH=torch==2.13.0, to pick a build that is at hand.
TORCH ?= torch
BIN = .venv/bin

.PHONY: demo test test-slow test-torch lint docs outputs check-statistics study study-quick bench clean

demo: .venv-demo/ready
	.venv-demo/bin/python examples/quickstart.py

test: .venv/ready
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: .venv/ready
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

test-torch: .venv-torch/ready
	.venv-torch/bin/pytest -q plugins/semidml-torch

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/tools
	$(BIN)/mkdocs build --strict

outputs: .venv/ready
	$(BIN)/python docs/outputs.py

# ARGS="--base COMMIT" compares with another commit than main.
check-statistics: .venv/tools
	$(BIN)/python benchmarks/check_statistics.py $(ARGS)

study: .venv/tools
	for name in $(STUDIES); do $(BIN)/python benchmarks/study_$$name.py $(ARGS) || exit 1; done

study-quick:
	$(MAKE) study ARGS="--quick --jobs 1"

bench: .venv/tools
	$(BIN)/python benchmarks/speed.py $(ARGS)
	$(BIN)/python benchmarks/scale.py $(ARGS)

clean:
	rm -rf .venv .venv-demo .venv-torch site benchmarks/.runs

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e ".[examples]"
	touch $@

.venv/ready: $(PROJECTS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]" $(EDITABLE)
	touch $@

.venv/tools: .venv/ready
	$(BIN)/pip install -q -e ".[bench,docs]"
	touch $@

.venv-torch/ready: $(PROJECTS)
	$(PYTHON) -m venv .venv-torch
	.venv-torch/bin/pip install -q "$(TORCH)" pytest pytest-timeout -e . -e plugins/semidml-torch
	touch $@

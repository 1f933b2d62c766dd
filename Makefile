PYTHON ?= python3
# The pinned nutpie needs Python 3.12 or later.
STAN_PYTHON ?= python3.12
BIN := .venv/bin
# Between them, these use every library that mhcli depends on.
LIBRARY_TESTS := tests/cli tests/spec tests/tables tests/draws tests/plots tests/presentation tests/api \
  tests/running/test_cluster.py

.PHONY: demo test lowest soak lint bench bugs peers clean

demo: .venv/.product
	$(BIN)/mhcli run configs/challenger.yaml -o build/challenger.npz

test: .venv/.dev
	$(BIN)/pytest -q -n auto

lowest: .venv-lowest/.dev
	.venv-lowest/bin/pytest -q -n auto $(or $(ARGS),$(LIBRARY_TESTS))

soak: .venv/.dev
	$(BIN)/python -m tests.random_models $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict mhcli

bench: .venv/.dev .venv-peers/.blackjax .venv-stan/.all
	$(BIN)/python -m compileall -q mhcli
	$(BIN)/python -m benchmarks $(ARGS)

bugs: .venv/.dev
	$(BIN)/python -m benchmarks.bugs_examples $(ARGS)

peers: .venv-peers/.all
	@command -v jags >/dev/null || echo "JAGS is not a Python package; on Debian: apt-get install jags"

clean:
	rm -rf .venv .venv-lowest .venv-peers .venv-stan build *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	mkdir -p build && touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

.venv-lowest/.dev: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) tools/lowest_versions.py > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/pins.txt -e '.[dev]'
	touch $@

.venv-peers/bin/python:
	$(PYTHON) -m venv .venv-peers

.venv-peers/.blackjax: | .venv-peers/bin/python
	.venv-peers/bin/pip install -q -c benchmarks/requirements.txt blackjax
	touch $@

.venv-peers/.all: benchmarks/requirements.txt | .venv-peers/bin/python
	.venv-peers/bin/pip install -q -r $<
	touch $@

.venv-stan/.all: benchmarks/requirements-stan.txt
	-$(STAN_PYTHON) -m venv .venv-stan && .venv-stan/bin/pip install -q -r $< && touch $@

PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-browser test-release lint lock

run: .venv/with-test
	@exec $(BIN)/bbext devnet

test: .venv/with-test
	$(BIN)/pytest -q -n 2

test-browser: .venv/with-test .venv/with-browser
	$(BIN)/pytest -q -m browser

test-release: .venv/with-test
	$(BIN)/pytest -q -m release tests/release

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs uv. Pins every extra for every supported Python, without naming an index.
lock:
	uv pip compile -q pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python -m pip install -q -c requirements.lock -e '.[$*]'
	@touch $@

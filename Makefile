PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest

.PHONY: run test test-browser test-interop test-lowest test-mutations test-release test-system
.PHONY: test-guides test-search test-slow lint lint-windows lock

run: .venv/with-test
	@exec $(BIN)/bbext devnet

test: .venv/with-test
	$(BIN)/pytest -q -n 2

test-slow: .venv/with-test
	$(BIN)/pytest -q -n 2 -m 'slow and not system'

test-browser: .venv/with-test .venv/with-browser
	$(BIN)/pytest -q -m browser

# Types the commands of the README and the manual. GUIDES may name pages and options.
test-guides: .venv/with-test
	$(BIN)/python -m tests.guides.run $(GUIDES)

# Needs Go and Node.js. Runs CometBFT's programs, a Cosmos SDK chain and CosmJS against bbext.
test-interop: .venv/with-test interop/bin/built interop/node_modules/installed
	$(BIN)/pytest -q -m interop tests/comet

interop/bin/built: interop/go.mod interop/go.sum $(wildcard interop/*/*.go)
	cd interop && CGO_ENABLED=0 go build -gcflags=all=-dwarf=false -ldflags='-s -w' -o bin/ \
		tool ./sdkchain ./client ./load
	@touch $@

interop/node_modules/installed: interop/package-lock.json
	cd interop && npm ci
	@touch $@

# The same tests, with every direct dependency at the lower bound in pyproject.toml.
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/pytest -q -n 2
	$(LOWEST)/bin/pytest -q -n 2 -m 'slow and not system'
	$(LOWEST)/bin/pytest -q -m browser

test-system: .venv/with-test
	$(BIN)/pytest -q -m system

test-mutations: .venv/with-test
	$(BIN)/python -m tests.mutations.run

# Every order of events in the default engine, at four validators.
test-search: .venv/with-test
	$(BIN)/pytest -q -n 2 tests/consensus/search_fast.py

test-release: .venv/with-test
	$(BIN)/pytest -q -m release tests/release

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Finds POSIX-only calls in what runs everywhere, also on paths that no test takes.
lint-windows: .venv/with-test .venv/with-lint
	$(BIN)/mypy --platform win32 --follow-imports silent --cache-dir .mypy_cache/windows \
		--disable-error-code arg-type --disable-error-code return-value --no-warn-unused-ignores \
		-p bbext_chain -p bbext_client -p bbext_honeybadger -p bbext_tools.cli

# Needs uv. Pins every extra for every supported Python, without naming an index.
lock:
	uv pip compile -q pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python -m pip install -q -c requirements.lock -e '.[$*]'
	@touch $@

$(LOWEST)/installed: pyproject.toml requirements.lock .ci/lowest.py | $(BIN)/python
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py >$(LOWEST)/direct.txt
	$(LOWEST)/bin/python .ci/lowest.py --indirect >$(LOWEST)/indirect.txt
	$(LOWEST)/bin/pip install -q -r $(LOWEST)/direct.txt -c $(LOWEST)/indirect.txt editables
	$(LOWEST)/bin/pip install -q --no-build-isolation --no-deps -e .
	$(LOWEST)/bin/pip check
	@touch $@

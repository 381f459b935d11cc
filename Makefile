PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint clean

demo: .venv/.run
	$(BIN)/xorcast demo

test: .venv/.test
	$(BIN)/pytest -q -n 3

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

clean:
	rm -rf .venv dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"xorcast needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e .
	@touch $@

.venv/.test: .venv/.run
	$(PIP) -e '.[test]'
	@touch $@

.venv/.lint: .venv/.test
	$(PIP) -e '.[lint]'
	@touch $@

# The player for the browser test, which is skipped without it.
HLS_JS := 1.6.13
.PHONY: hls-js
hls-js: .fetched/hls.js-$(HLS_JS).tgz
	tar -xzf $< -C .fetched --strip-components=2 package/dist/hls.min.js

.fetched/hls.js-$(HLS_JS).tgz:
	mkdir -p .fetched
	cd .fetched && npm pack --loglevel=error hls.js@$(HLS_JS)

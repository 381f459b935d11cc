PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo viewers test smoke coverage lint clean

demo: .venv/.run
	$(BIN)/xorcast demo

viewers: .venv/.run
	$(BIN)/xorcast demo --viewers

test: .venv/.test
	$(BIN)/pytest -q -n 3

smoke: .venv/.programs
	$(BIN)/pytest -q -m smoke

# TESTS narrows it, like TESTS=tests/server. The report is printed even if a test fails.
coverage: export PYTHONPATH := $(CURDIR)/tests$(if $(PYTHONPATH),:$(PYTHONPATH))
coverage: .venv/.coverage
	rm -rf .coverage
	$(BIN)/coverage run -m pytest -q -n 3 $(TESTS); code=$$?; \
		$(BIN)/coverage combine -q && $(BIN)/coverage html -q && $(BIN)/coverage report && \
		exit $$code

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

clean:
	rm -rf .venv .coverage dist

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

.venv/.programs: .venv/.test
	$(PIP) -e '.[programs]'
	@touch $@

.venv/.coverage: .venv/.test
	$(PIP) -e '.[coverage]'
	@touch $@

.venv/.lint: .venv/.test
	$(PIP) -e '.[lint]'
	@touch $@

# The players for `xorcast bench abr` and the browser tests, which are skipped without them.
HLS_JS := 1.6.13
.PHONY: hls-js
hls-js: .fetched/hls.js-$(HLS_JS).tgz
	tar -xzf $< -C .fetched --strip-components=2 package/dist/hls.min.js

.fetched/hls.js-$(HLS_JS).tgz:
	mkdir -p .fetched
	cd .fetched && npm pack --loglevel=error hls.js@$(HLS_JS)

DASH_JS := 5.3.0
.PHONY: dash-js
dash-js: .fetched/dashjs-$(DASH_JS).tgz
	tar -xzf $< -C .fetched --strip-components=4 package/dist/modern/umd/dash.all.min.js

.fetched/dashjs-$(DASH_JS).tgz:
	mkdir -p .fetched
	cd .fetched && npm pack --loglevel=error dashjs@$(DASH_JS)

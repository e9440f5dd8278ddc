PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check -c constraints.txt
INSTALL := $(BIN)/python $(PIP)

.PHONY: demo test benchmarks docs libraries

demo: .venv/installed
	$(BIN)/aoi-gym compare Battery

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q aoi_gym agents training  # once, for the tests' many processes
	$(BIN)/pytest -n 2

# These time things, so run them on an idle machine.
benchmarks: .venv/installed
	@status=0; for name in environments oracle scheduling markov_sources traces sweeps studies agents; do \
		$(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

docs: .venv/installed-docs
	$(BIN)/sphinx-build -W --keep-going docs site

# Each recipe trains briefly with another library, and checks its gap against a plain rollout.
libraries: .venv-libraries/installed
	@status=0; for recipe in examples/libraries/with_*.py; do \
		.venv-libraries/bin/python $$recipe || status=1; done; exit $$status

.venv-libraries/installed: pyproject.toml constraints.txt examples/libraries/requirements.txt
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/python $(PIP) -e . -r examples/libraries/requirements.txt
	.venv-libraries/bin/python $(PIP) --no-deps d3rlpy==2.8.1 tianshou==2.1.0
	touch $@

.venv/installed-docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[docs]"
	touch $@ .venv/installed

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@ .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv

PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test pytest lint install

demo: .venv/installed
	$(BIN)/ccast compare edm

test: .venv/installed
	$(MAKE) -j2 lint pytest

pytest: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile "$(TORCH)"
	$(BIN)/pip install -q --no-compile -e ".[test]"
	$(BIN)/python -m compileall -qq -j 0 .venv/lib || true  # on all cores; some packages ship files that do not parse
	touch $@

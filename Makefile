# Every target sets up .venv first. DATA is a folder of labelled sets: see docs/accuracy.md.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint paper bench clean

install: .venv/installed

demo: .venv/installed
	$(BIN)/treecrown demo

test: .venv/dev
	$(BIN)/pytest -q -n 2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/installed
	$(BIN)/python -m benchmarks.paper docs/figures

bench: .venv/dev
	$(BIN)/python -m benchmarks.speed
ifdef DATA
	$(BIN)/python -m benchmarks.accuracy "$(DATA)"
else
	@echo "For accuracy too, name a folder of labelled sets: make bench DATA=folder"
endif

clean:
	rm -rf .venv build dist *.egg-info

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/installed
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

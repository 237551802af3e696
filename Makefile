# Every target sets up .venv first. DATA is a folder of labelled sets: see docs/accuracy.md.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-teacher test-windows lint paper bench model clean

install: .venv/installed

demo: .venv/installed
	$(BIN)/treecrown demo

test: .venv/dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-teacher: .venv/training
	$(BIN)/python -c 'from treecrown.evidence.download import model_file; model_file(None, True)'
	$(BIN)/pytest -q -n 2 --dist worksteal -m teacher

test-windows: .venv/installed
	.ci/windows

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/installed
	$(BIN)/python -m benchmarks.paper docs/figures

bench: .venv/dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.million
	$(BIN)/python -m benchmarks.generated
ifdef DATA
	$(BIN)/python -m benchmarks.estate "$(DATA)"
	$(BIN)/python -m benchmarks.forest "$(DATA)"
	$(BIN)/python -m benchmarks.accuracy "$(DATA)" --keep build/bench
	$(BIN)/python -m benchmarks.over_time "$(DATA)" --keep build/bench
	$(BIN)/python -m benchmarks.labels "$(DATA)"
	$(BIN)/python -m benchmarks.large_crowns "$(DATA)"
	$(BIN)/python -m benchmarks.stems "$(DATA)"
	$(BIN)/python -m benchmarks.cruise "$(DATA)"
	$(BIN)/python -m benchmarks.species "$(DATA)"
else
	$(BIN)/python -m benchmarks.over_time
	@echo "For accuracy too, name a folder of labelled sets: make bench DATA=folder"
endif

model: .venv/training
	$(if $(DATA),,$(error Name the folder that holds neon, neon_more, neon_wide, idtrees, oil_palm and urban: make model DATA=folder))
	$(BIN)/python -m training "$(DATA)" $(if $(START),--start "$(START)")
	$(BIN)/python -m training.false_colour "$(DATA)"
	$(BIN)/python -m training.stopping "$(DATA)"

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Each of these installs, in one go, all that those above it do.
.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	touch .venv/installed $@

.venv/training: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q torch==2.13.0 -e '.[dev,training]'
	touch .venv/installed .venv/dev $@

PYTHON ?= python3
BIN := .venv/bin
PACKAGES := analysis catalog ingest release store

# The tests start the command hundreds of times, and each start would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint types docs bench faults

demo: .venv/.runtime
	$(BIN)/edges-archive demo

test: .venv/.development
	$(BIN)/pytest -n auto --dist loadfile $(PYTEST_OPTIONS)

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and import-linter need the folders under their installed names, hence the tree of links.
types: .venv/.development
	set -e; tree=$$(mktemp -d); trap 'rm -rf "$$tree"' EXIT; \
	mkdir $$tree/edges_archive; \
	ln -s "$(CURDIR)"/app/* $(foreach p,$(PACKAGES),"$(CURDIR)/$(p)") $$tree/edges_archive; \
	MYPYPATH=$$tree $(BIN)/mypy -p edges_archive; \
	PYTHONPATH=$$tree $(BIN)/lint-imports --no-cache

docs: .venv/.development
	$(BIN)/python -m docs.generate
	$(BIN)/python -m tests.surface
	$(BIN)/python -m tests.reliability.step_numbers

bench: .venv/.development
	$(BIN)/python -m benchmarks $(BENCH_OPTIONS)

faults: .venv/.development
	EDGES_FAULTS=all $(BIN)/pytest tests/reliability --show-capture=no $(PYTEST_OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	# Only its schema is read, and its pins clash with the other validators'.
	$(BIN)/python -m pip install --quiet --no-deps cffconvert==2.0.0
	touch $@ .venv/.runtime

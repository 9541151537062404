PYTHON ?= python3
BIN := .venv/bin
PACKAGES := analysis catalog ingest release store
TREE := .venv/source/edges_archive

# Editors and type checkers cannot follow the import hook of an editable install. They can follow
# links that give the folders their installed names. A new file in a linked folder shows at once.
define link_source
mkdir -p $(TREE)
find $(TREE) -maxdepth 1 -type l ! -exec test -e {} \; -delete
for item in app/* $(PACKAGES); do \
    test -L $(TREE)/$${item#app/} || test $$item = app/__pycache__ || \
    ln -s ../../../$$item $(TREE); \
done
for site in .venv/lib/python*/site-packages; do \
    echo "$(CURDIR)/$(dir $(TREE))" >$$site/edges_archive_source.pth; \
done
endef

# The tests start the command hundreds of times, and each start would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint types docs site bench faults links

demo: .venv/.runtime links
	$(BIN)/edges-archive demo

test: .venv/.development links
	$(BIN)/pytest -n auto --dist loadfile $(PYTEST_OPTIONS)

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: .venv/.development links
	$(BIN)/mypy -p edges_archive
	$(BIN)/lint-imports --no-cache

docs: .venv/.development links
	$(BIN)/python -m docs.generate
	$(BIN)/python -m tests.surface
	$(BIN)/python -m tests.reliability.step_numbers

site: .venv/.development
	$(BIN)/mkdocs build --strict

bench: .venv/.development links
	$(BIN)/python -m benchmarks $(BENCH_OPTIONS)

faults: .venv/.development links
	EDGES_FAULTS=all $(BIN)/pytest tests/reliability --show-capture=no $(PYTEST_OPTIONS)

links: | $(BIN)/python
	@$(link_source)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[web]'
	@$(link_source)
	touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	# Only its schema is read, and its pins clash with the other validators'.
	$(BIN)/python -m pip install --quiet --no-deps cffconvert==2.0.0
	@$(link_source)
	touch $@ .venv/.runtime

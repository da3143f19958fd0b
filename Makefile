PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: bench demo test lint vignettes

demo: $(VENV)/.package
	$(BIN)/python vignettes/demo.py

test: $(VENV)/.tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadgroup

vignettes: $(VENV)/.tests
	for lesson in vignettes/[0-9]*.py; do MPLBACKEND=agg $(BIN)/python $$lesson || exit 1; done

bench: $(VENV)/.tests
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.package: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.tests: $(VENV)/.package
	$(BIN)/pip install --quiet --editable '.[test]' $(PINS)
	touch $@

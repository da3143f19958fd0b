PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,bayes,marginaleffects
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadgroup
STUDIES := references robustness families hall_shen mixtures hellinger contamination semiparametric clustered random_effects bayes after_fit outlier_tests smooths regularized

.PHONY: demo test coverage lint docs vignettes bench validation

demo: $(VENV)/.package
	$(BIN)/python vignettes/demo.py

test: $(VENV)/.tests
	$(PYTEST)

coverage: $(VENV)/.tests
	$(PYTEST) --cov=robustmix --cov-branch --cov-report=term:skip-covered --cov-fail-under=90

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build -q -W -c docs -d build/doctrees . build/html

vignettes: $(VENV)/.tests
	for lesson in vignettes/[0-9]*.py; do MPLBACKEND=agg $(BIN)/python $$lesson || exit 1; done

bench: $(VENV)/.tests
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py

validation: $(VENV)/.tests
	for study in $(STUDIES); do $(BIN)/python benchmarks/$$study.py || exit 1; done

$(VENV)/.package: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.tests: $(VENV)/.package
	$(BIN)/pip install --quiet --editable '.[$(EXTRAS)]' $(PINS)
	touch $@

$(VENV)/.docs: $(VENV)/.package
	$(BIN)/pip install --quiet --editable '.[docs,bayes]' $(PINS)
	touch $@

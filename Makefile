# Every target sets up .venv by itself, with the versions in requirements.txt.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check --quiet
READY := .venv/.installed

PYTHON312 ?= python3.12

.PHONY: demo test test-data lint install docs figures tutorials benchmarks peers test-newest test-install

demo: $(READY)
	$(BIN)/python tutorials/demo.py

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

test-data: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m data

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: $(READY)

docs: $(READY)
	rm -rf site docs/gallery docs/reference
	$(BIN)/sphinx-build --fail-on-warning --quiet --fresh-env --doctree-dir build/doctrees docs site

figures: $(READY)
	$(BIN)/python docs/_tools/figures.py
	$(MAKE) tutorials PYRO_ISB_OUTPUT=output MPLBACKEND=Agg
	cp output/*.png output/*.gif docs/figures/

tutorials: $(READY)
	for script in tutorials/[0-9]*.py; do $(BIN)/python $$script || exit 1; done

# The one class that we use needs none of torchcfm's own requirements, which would replace torch.
benchmarks: $(READY)
	$(PIP) --no-deps torchcfm==1.0.7
	$(BIN)/python benchmarks/run.py $(SECTIONS) --threads 1

# moscot and CellRank get an environment of their own, and exchange files with ours.
peers: $(READY) .venv-peers/.installed
	$(BIN)/python benchmarks/beside_moscot.py .venv-peers/bin/python
	$(BIN)/python benchmarks/beside_numpyro.py .venv-peers/bin/python

.venv-peers/.installed:
	$(PYTHON312) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --disable-pip-version-check --quiet moscot cellrank scvelo numpyro
	@touch $@

test-newest: .venv-newest/.installed
	.venv-newest/bin/python -m pytest --numprocesses 2 tests/tables tests/diagnostics/test_export.py

.venv-newest/.installed: pyproject.toml
	$(PYTHON312) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --disable-pip-version-check --quiet \
		$(shell grep '^torch==' requirements.txt)
	.venv-newest/bin/python -m pip install --disable-pip-version-check --quiet --upgrade \
		--editable '.[anndata,excel,fcs,parquet]' pandas arviz dask hypothesis pytest pytest-xdist
	@touch $@

test-install:
	PYTHON=$(PYTHON) tests/release/install.sh

# torch goes in first, so that no other package picks its build. pip would compile on one core,
# and each package's own tests too.
$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	@echo "Installing into .venv, which takes a few minutes the first time."
	@test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --no-compile $(shell grep '^torch==' requirements.txt)
	$(PIP) --no-compile --constraint requirements.txt --editable '.[dev]'
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	@touch $@

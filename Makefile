# Every target sets up .venv by itself, with the versions in requirements.txt.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check --quiet
READY := .venv/.installed

.PHONY: demo test lint install tutorials benchmarks

demo: $(READY)
	$(BIN)/python tutorials/demo.py

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: $(READY)

tutorials: $(READY)
	for script in tutorials/[0-9]*.py; do $(BIN)/python $$script || exit 1; done

# The one class that we use needs none of torchcfm's own requirements, which would replace torch.
benchmarks: $(READY)
	$(PIP) --no-deps torchcfm==1.0.7
	$(BIN)/python benchmarks/run.py $(SECTIONS) --threads 1

# torch goes in first, so that no other package picks its build.
$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	@echo "Installing into .venv, which takes a few minutes the first time."
	@test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) $(shell grep '^torch==' requirements.txt)
	$(PIP) --constraint requirements.txt --editable '.[dev]'
	@touch $@

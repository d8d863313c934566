PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
# DVC runs the first `python` on PATH.
ACTIVE := PATH="$(BIN):$$PATH"

.PHONY: repro test lint deps test-lowest bench-cohort bench bench-scale

repro: .venv/.base
	@test -e .git || $(ACTIVE) dvc config --local core.no_scm true
	$(ACTIVE) dvc repro
	$(ACTIVE) dvc metrics show

test: .venv/.test
	$(ACTIVE) OMP_NUM_THREADS=1 pytest --numprocesses 2 --dist loadfile

lint: .venv/.test
	$(ACTIVE) ruff check .
	$(ACTIVE) ruff format --check .
	$(ACTIVE) mypy

# Rewrites the library's parts under each stage's `deps` in dvc.yaml, from the imports.
deps: .venv/.base
	$(ACTIVE) python -m vndm.workspace

bench: .venv/.bench
	$(ACTIVE) python -m benchmarks.speed

bench-scale: .venv/.bench
	$(ACTIVE) python -m benchmarks.scale

.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(ACTIVE) python -m pip install --constraint constraints.txt --editable .
	touch $@

.venv/.test .venv/.# Rewrites the library's parts under each stage's `deps` in dvc.yaml, from the imports.
deps: .venv/.base
	$(ACTIVE) python -m vndm.workspace

bench: .venv/.%: .venv/.base
	$(ACTIVE) python -m pip install --constraint constraints.txt --editable ".[$*]"
	touch $@

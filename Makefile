# Every target sets up .venv by itself. It needs Python 3.12 or later, on PATH or in pyenv.
BIN := .venv/bin
# The package alone, and the package with every development tool.
INSTALLED := .venv/installed
READY := .venv/ready
# Two test workers with a BLAS thread pool each would fight over the cores.
export OMP_NUM_THREADS ?= 1

.PHONY: demo test lint gallery check-gallery check-wheel check-installs benchmarks setup

demo: $(INSTALLED)
	$(BIN)/python models/multistate/fit.py

test: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

gallery: $(READY)
	$(BIN)/python gallery/run.py --write

check-gallery: $(READY)
	$(BIN)/python gallery/run.py

check-wheel: $(READY)
	$(BIN)/python -m tests.installed.check

check-installs: $(READY)
	$(BIN)/python -m tests.installed.check --matrix

benchmarks: $(READY)
	$(BIN)/python -m benchmarks

setup: $(READY)

$(BIN)/python:
	@for python in python3.12 python3.13 python3 \
	    "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do \
	  if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	    echo "Creating .venv with $$("$$python" --version)"; exec "$$python" -m venv .venv; \
	  fi; \
	done; \
	echo "hazardzoo needs Python 3.12 or later. Install it, then run make again." >&2; exit 1

# uv is several times quicker, but does not read pip's settings, so pip takes over if it fails.
install = { command -v uv >/dev/null && uv pip install --python $(BIN)/python --compile-bytecode --editable $(1); } \
	|| $(BIN)/python -m pip install --disable-pip-version-check --editable $(1)

$(INSTALLED): pyproject.toml | $(BIN)/python
	$(call install,.)
	@touch $@

$(READY): pyproject.toml | $(BIN)/python
	$(call install,'.[dev]')
	@touch $@ $(INSTALLED)

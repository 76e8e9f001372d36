is_supported = $(shell $(1) -c "import sys; sys.version_info >= (3, 14) and print('$(1)')" 2>/dev/null)
get_python_version = $(shell $(1) -c "import sys; print(*sys.version_info[:2], sep='.')" 2>/dev/null)
get_python_path = $(1)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)/python

# `make test VENV=` uses the environment that is active, such as conda's, and installs nothing.
VENV ?= .venv
# One more than two cores, since the tests of notebooks and browsers often wait.
WORKERS ?= 3
# The version in .python-version, or else any other that the package supports.
CANDIDATES := $(if $(VENV),python$(shell cat .python-version)) python3 python3.15 python
ifndef PYTHON
PYTHON := $(firstword $(foreach candidate,$(CANDIDATES),$(call is_supported,$(candidate))))
endif
PYTHON_VERSION := $(if $(PYTHON),$(call get_python_version,$(PYTHON)))
ifeq ($(if $(PYTHON),$(call is_supported,$(PYTHON))),)
$(error Python 3.14 or later is required, and $(or $(PYTHON),$(CANDIDATES)) gave none. Install it, or set PYTHON=)
endif

PY := $(if $(VENV),$(call get_python_path,$(VENV)),$(PYTHON))
READY := $(if $(VENV),$(VENV)/.ready-$(PYTHON_VERSION))
BENCH_PY := $(call get_python_path,.venv-bench)
BENCH_READY := .venv-bench/.ready-$(PYTHON_VERSION)
PIP_INSTALL := -m pip install --quiet --only-binary :all:
PYTEST := -m pytest -n $(WORKERS)

# Without --clear, venv keeps the interpreter of an existing environment. --clear empties the
# directory, so it is passed only for a virtual environment of another Python version.
create_environment = $(PYTHON) -m venv $(1) $(and $(wildcard $(1)/pyvenv.cfg),\
	$(filter-out $(call get_python_version,$(call get_python_path,$(1))),$(PYTHON_VERSION)),--clear)

.PHONY: book lab check test lint bench setup clean

book: $(READY)
	$(PY) -c "from jupyter_book.cli.main import main; main()" build -W -n --keep-going .

lab: $(READY)
	$(PY) -m jupyterlab --config=book/_ext/lab.json --LabApp.default_url=/lab/tree/intro.ipynb book

# Idle BLAS threads would spin on the core of another worker.
check test: export OPENBLAS_NUM_THREADS ?= 1

check: lint
	$(PY) $(PYTEST) -m "not slow" --ignore=tests/book/test_browser.py

# The browser tests read the built book, and nbval runs every notebook live.
test: lint book
	$(PY) $(PYTEST)

lint: $(READY)
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

# Sionna needs PyTorch, so the benchmarks have an environment of their own.
bench: $(BENCH_READY)
	$(BENCH_PY) -m benchmarks $(ONLY)

setup: $(READY)

clean:
	rm -rf _build build dist

$(READY): requirements.txt pyproject.toml
	$(call create_environment,$(VENV))
	$(PY) $(PIP_INSTALL) -r requirements.txt
	$(PY) -m pip install --quiet --no-deps -e .
	touch $@

$(BENCH_READY): benchmarks/requirements.txt requirements.txt pyproject.toml
	$(call create_environment,$(@D))
	$(BENCH_PY) -m pip install --quiet -c requirements.txt -e ".[explore]"
	$(BENCH_PY) $(PIP_INSTALL) -r benchmarks/requirements.txt || echo "Continuing without Sionna."
	touch $@

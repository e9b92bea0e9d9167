# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
COLAB_PYTHON ?= $(if $(shell python3.13 --version 2>/dev/null),python3.13,$(PYTHON))
COLAB_VERSIONS = jax==0.7.2 "numpy==2.1.*" scikit-learn==1.6.1 pandas==2.2.3 polars==1.35.2 "pyarrow==18.1.*"
NEWEST_PYTHON ?= python3.12
TABLES ?= tables
TESTS = -m pytest -q -n 2 --dist loadfile
EXACTNESS = $(addprefix tests/core/,test_literal.py test_hard_inputs.py test_scores.py test_gradients.py ranks/test_ranking.py ranks/test_weights.py conformity bands learned)

.PHONY: demo test test-slow test-accelerator examples docs colab lint bench steps gpu-build paper published airfoil test-oldest test-newest test-versions clean

demo: .venv/plot.installed
	.venv/bin/cops-jax demo

test: .venv/test.installed
	.venv/bin/python $(TESTS) -m "not examples and not slow"

test-slow: .venv/test.installed
	.venv/bin/python $(TESTS) -m slow

# The tests of exactness again, on the very programs that a GPU would get. GPUs seldom use float64.
test-accelerator: .venv/test.installed
	COPS_JAX_PLAN=accelerator .venv/bin/python $(TESTS) -k "not float64 or test_literal" $(EXACTNESS)

examples: .venv/test.installed
	.venv/bin/python -m pytest -q -n 2 -m examples

# Links are only checked in the pages that Sphinx reads, so -E reads them all. Notebooks run again only if they changed.
docs: .venv/docs.installed
	.venv/bin/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/site

# All that Colab needs: the wheel, and the notebooks with their outputs.
colab: .venv/test.installed
	rm -rf build/colab
	.venv/bin/python -m pip wheel -q --no-deps --wheel-dir build/colab .
	cp notebooks/*.ipynb build/colab
	.venv/bin/jupyter execute --inplace --timeout 900 build/colab/*.ipynb

lint: .venv/test.installed .venv/lint.installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: .venv/bench.installed
	.venv/bin/python -m benchmarks $(ARGS)

steps: .venv/test.installed
	.venv/bin/python -m benchmarks.accelerator steps $(ARGS)

# XLA's CUDA compiler gets an environment of its own, since JAX would look for a GPU wherever it is installed.
gpu-build: .venv-cuda/installed
	.venv-cuda/bin/python -m benchmarks.accelerator build $(ARGS)

paper: .venv/plot.installed
	.venv/bin/python -m benchmarks.paper $(ARGS)

# These two read tables that are not shipped.
published: .venv/bench.installed
	.venv/bin/python -m benchmarks.published $(TABLES) $(ARGS)

airfoil: .venv/bench.installed
	.venv/bin/python -m benchmarks.airfoil $(TABLES)/airfoil.csv $(ARGS)

test-versions: test-oldest test-newest

# The versions that Colab shipped in August 2026, with its Python if this machine has that.
test-oldest:
	$(COLAB_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q -e ".[test]" $(COLAB_VERSIONS)
	.venv-oldest/bin/python $(TESTS) -m "not examples"

# The newest JAX needs Python 3.12 or later.
test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install -q --upgrade -e ".[test]" jax
	.venv-newest/bin/python $(TESTS) -m "not examples"

clean:
	rm -rf .pytest_cache .venv .venv-cuda .venv-oldest .venv-newest build dist cars.png

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv-cuda/installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install -q -e . nvidia-cuda-nvcc-cu12
	.venv-cuda/bin/python -m pip install -q "jax-cuda12-plugin==$$(.venv-cuda/bin/python -c 'import jaxlib; print(jaxlib.__version__)')"
	touch $@

.venv/%.installed: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install -q -e ".[$*]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
NEWEST ?= python3.13
BIN := $(VENV)/bin

# Bytecode is written as modules are first used, which is quicker than compiling all that is installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-all test-newest gpu lint benchmark

demo: $(VENV)/.installed
	$(BIN)/popjax fit grey-seal --data data/grey-seal --out out/demo --overwrite

docs: $(VENV)/.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The quick tests of a file share compiled code, so they stay together. The slow ones go to whichever core is free.
test: lint docs
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-all: test
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# The tests of all that depends on JAX's internals, on the newest Python and JAX. NEWEST is that Python.
test-newest: $(VENV)/.newest/.installed
	$(VENV)/.newest/bin/pytest -n 2 -m "not slow" tests/backend tests/likelihoods/gaussian/test_groups.py

gpu: $(VENV)/.gpu/.installed
	PYTHONPATH=$(VENV)/.gpu $(BIN)/python -m benchmarks.gpu

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks.samplers
	$(BIN)/python -m benchmarks.seal_filter
	$(BIN)/python -m benchmarks.seal_fit

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[test,docs]"
	touch $@

$(VENV)/.newest/.installed: $(VENV)/.installed
	$(NEWEST) -m venv $(VENV)/.newest
	$(VENV)/.newest/bin/pip install --quiet --no-compile --editable . pytest pytest-xdist
	touch $@

# XLA's CUDA plugin, which compiles for a card without one. It is kept apart, so that nothing else loads it.
$(VENV)/.gpu/.installed: $(VENV)/.installed
	jax=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$(BIN)/pip install --quiet --no-compile --no-deps --upgrade --target $(VENV)/.gpu \
		jax-cuda13-plugin==$$jax jax-cuda13-pjrt==$$jax nvidia-cuda-nvcc==13.0.88 nvidia-nvvm==13.0.88
	touch $@

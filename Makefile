# Each target sets up a virtual environment of its own. PYTHON must be 3.11 or newer.
PYTHON ?= python3
INSTALL = -m pip install --quiet --disable-pip-version-check
WORKERS = --numprocesses auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-extended test-slow lint test-interface experiments

# An ordinary install, made anew each time, so that the demo shows what a user gets.
demo:
	test -x .venv-demo/bin/python || $(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python $(INSTALL) .
	.venv-demo/bin/probzoo demo --out run/demo

test: .venv-test/ready
	.venv-test/bin/pytest $(WORKERS) --quick-compiler --durations 5

test-extended: .venv-test/ready
	.venv-test/bin/pytest $(WORKERS) --quick-compiler -m extended

test-slow: .venv-test/ready
	.venv-test/bin/pytest $(WORKERS) -m slow --durations 5

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

# With PYTHON set to 3.12 or newer, this gets the newest JAX and ArviZ 1.x.
test-interface: .venv-interface/ready
	.venv-interface/bin/python -c "import arviz, jax; print('JAX', jax.__version__, 'ArviZ', arviz.__version__)"
	.venv-interface/bin/pytest $(WORKERS) -m "interface and not slow"

# For example: make experiments ONLY=hmm.speed
experiments: .venv-experiments/ready
	.venv-experiments/bin/python -m experiments $(or $(ONLY),all)

EXTRAS_test = test,lint
EXTRAS_interface = test
EXTRAS_experiments = experiments

.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-$*
	.venv-$*/bin/python $(INSTALL) --editable ".[$(EXTRAS_$*)]"
	touch $@

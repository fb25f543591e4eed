PYTHON ?= python3
# Small LAPACK calls inside a scan slow down badly when several processes each start BLAS threads.
ONE_THREAD = OPENBLAS_NUM_THREADS=1
PYTEST = $(ONE_THREAD) .venv-test/bin/python -m pytest -n 2

.PHONY: demo test test-slow test-oldest examples notebooks docs lint bench clean

demo: .venv-demo/ready
	.venv-demo/bin/spatialjax demo

test: .venv-test/ready
	$(PYTEST) --dist loadfile --timeout 600 --timeout-method thread

test-slow: .venv-test/ready
	$(PYTEST) -m slow -rP

test-oldest: .venv-oldest/ready
	$(ONE_THREAD) .venv-oldest/bin/python -m pytest -n 2 --dist loadfile -m 'not slow'

examples: .venv-test/ready
	$(PYTEST) -m examples --timeout 600 --timeout-method thread tests/test_manual.py

notebooks: .venv-test/ready
	$(ONE_THREAD) .venv-test/bin/python -m tools.notebooks $(ARGS)

# mkdocstrings lays out long signatures with ruff, which it looks for on the PATH.
docs: .venv-test/ready
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" NO_MKDOCS_2_WARNING=1 .venv-test/bin/python -m mkdocs build --strict $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/ready
	$(ONE_THREAD) .venv-bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf site .venv-demo .venv-test .venv-bench .venv-oldest

EXTRAS_test = [test,lint,notebooks,docs]
EXTRAS_bench = [bench]
EXTRAS_oldest = [test]
PINS_oldest = $(shell sed -n '/^dependencies/,/^test/p' pyproject.toml | grep -o '"[^" ]*>=[0-9.]*"' | sed 's/>=/==/')

.venv-%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(EXTRAS_$*)" $(PINS_$*)
	touch $@

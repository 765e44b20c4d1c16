PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test oldest newest record stress lint docs pictures bench clean

demo: .venv/has-plot
	$(BIN)/python examples/demo.py

test: .venv/has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

# The tests again, with every library at the minimum that setup.cfg declares.
oldest:
	$(PYTHON) -m venv --clear .venv/oldest
	grep -oE '[a-z0-9_-]+(\[.*\])?>=[0-9.]+' setup.cfg | sed 's/\[.*\]//; s/>=/==/' > .venv/oldest/pins
	.venv/oldest/bin/python -m pip install --quiet --constraint .venv/oldest/pins --editable ".[test]"
	NUMBA_CACHE_DIR="$(CURDIR)/.venv/oldest/kernels" .venv/oldest/bin/python -m pytest -q -n 2 --dist loadgroup

# And on the newest Python for which they all have wheels, with the newest of each.
NEWEST ?= $(foreach minor,19 18 17 16 15 14 13 12 11,python3.$(minor))
newest:
	for python in $(NEWEST); do \
		$$python -m venv --clear .venv/newest 2> /dev/null || continue; \
		.venv/newest/bin/python -m pip install --quiet --only-binary :all: --editable ".[test]" && exit; \
	done; echo "none of these can install the tests' dependencies: $(NEWEST)"; exit 1
	.venv/newest/bin/python --version
	NUMBA_CACHE_DIR="$(CURDIR)/.venv/newest/kernels" .venv/newest/bin/python -m pytest -q -n 2 --dist loadgroup

record: .venv/has-test
	$(BIN)/python -m tests.record

stress: .venv/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.stress

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/has-docs
	$(BIN)/python -m mkdocs build --strict

pictures: .venv/has-test
	MPLBACKEND=agg $(BIN)/python docs/pictures.py

clean:
	find sparsecode -name __pycache__ -prune -exec rm -r {} +

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ONLY) $(if $(DATA),--data "$(DATA)")

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each target installs the extra that it needs.
.venv/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

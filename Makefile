PYTHON ?= python3
BIN := .venv/bin
CYTHON := $(shell find core -name '*.pyx' -o -name '*.pxd')

.PHONY: demo test test-thorough test-checked lint bench bench-slowed clean

demo: .venv/built
	$(BIN)/flockopt demo

# The benchmarks run once each, untimed, so that they cannot rot.
test: .venv/built
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests pyapi bench --benchmark-disable \
		--numprocesses auto --maxprocesses 4 --dist worksteal

test-thorough:
	FLOCKOPT_THOROUGH=1 $(MAKE) test

# With bounds checks in Cython and Numba. The next target that needs it rebuilds the fast code.
test-checked:
	rm -f .venv/built && find core -name '*.so' -delete
	FLOCKOPT_BOUNDSCHECK=1 NUMBA_BOUNDSCHECK=1 $(MAKE) test; status=$$?; rm -f .venv/built; exit $$status

lint: .venv/built
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint $(CYTHON) $(shell find examples -name '*.pyx')
	$(BIN)/mypy

bench: .venv/built .venv/peers
	$(BIN)/pytest bench -q --benchmark-quiet $(ARGS)

bench-slowed: .venv/built
	$(BIN)/python bench/slowed.py

clean:
	rm -rf .venv build pyapi/*.egg-info core/*.egg-info
	find core -name '*.so' -delete

.venv/tools: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q 'pip>=25.1'
	$(BIN)/pip install -q --group dev
	touch $@

.venv/built: .venv/tools setup.py $(CYTHON)
	PYTHONWARNINGS=ignore $(BIN)/pip install -q --no-build-isolation -e '.[cvxpy,mpi,plot,progress]'
	@# Or a script beside a clone that is named flockopt would import that folder.
	@printf '%s\n' "$(CURDIR)/core" "$(CURDIR)/pyapi" > "$$(echo .venv/lib/python*/site-packages)/flockopt.pth"
	touch $@

# A peer that does not install only leaves its rows out of the table.
.venv/peers: .venv/tools
	-$(BIN)/pip install -q --group peers
	touch $@

PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BUILD ?= host
BIN := .venv/bin
INSTALL := $(BIN)/pip install -q --no-compile --disable-pip-version-check
REGISTER := FLOCKOPT_BUILD=none PYTHONWARNINGS=ignore $(INSTALL) --no-build-isolation -e
CYTHON := $(shell find core -name '*.pyx' -o -name '*.pxd')

# pip writes no bytecode here, to save time, so Python must keep that of what it imports.
unexport PYTHONDONTWRITEBYTECODE

# Versions are stated once, in pyproject.toml.
BUILD_NEEDS := $(shell sed -n 's/^requires = \[\(.*\)\]/\1/p' pyproject.toml | tr -d ,)
TESTED_NUMBA := $(shell grep -o '"numba<[0-9.]*"' pyproject.toml)
OLDEST = grep -oE '"[A-Za-z0-9]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' | sort -u

# Into a folder, with the dates of the files, so that a second run rebuilds only what has changed.
COPY_SOURCES = mkdir -p $(1) && git ls-files -co --exclude-standard | tar cf - -T - | tar xf - -C $(1)

.PHONY: demo c-library test test-thorough test-checked test-oldest test-aarch64 test-cortex-m lint wheel bench bench-quick bench-slowed clean

# Half of the families run on another core, and are shown afterwards.
demo:
	@$(MAKE) --silent --jobs=2 .venv/built .venv/installed
	@echo "== Running the demo"
	@$(BIN)/flockopt demo online completion lmi sensing sde >build/demo.txt & \
		$(BIN)/flockopt demo consensus decentralized allocation feasibility tracking collisions; \
		first=$$?; wait $$!; second=$$?; tail -n +2 build/demo.txt; exit $$((first | second))

# The benchmarks run once each, untimed, so that they cannot rot.
test: .venv/built .venv/test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests pyapi bench --benchmark-disable \
		--numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

# The ticks as plain C, with a header and a CMake file.
c-library: .venv/built
	$(BIN)/python c/generate.py build/c

test-thorough:
	FLOCKOPT_THOROUGH=1 $(MAKE) test

# With bounds checks in Cython and Numba. The next target that needs it puts the fast code back.
test-checked:
	rm -f .venv/built
	NUMBA_BOUNDSCHECK=1 $(MAKE) test BUILD=checked; status=$$?; rm -f .venv/built; exit $$status

# With the oldest Python, and the oldest version of each package, that pyproject.toml allows.
test-oldest:
	$(call COPY_SOURCES,build/oldest/clone)
	ln -sfn "$(abspath ../shared)" build/oldest/shared
	$(OLDEST) > build/oldest/versions.txt
	PIP_CONSTRAINT="$(CURDIR)/build/oldest/versions.txt" \
		$(MAKE) -C build/oldest/clone test PYTHON=$(OLDEST_PYTHON) BUILD=portable

# Cross-compiled, and run under emulation. The script says what it needs.
test-aarch64: .venv/groups
	$(call COPY_SOURCES,build/aarch64/clone)
	cd build/aarch64/clone && PYTHON="$(CURDIR)/$(BIN)/python" bash tests/aarch64.sh $(ARGS)

test-cortex-m: c-library
	PYTHON="$(BIN)/python" bash tests/cortex_m/run.sh

lint: .venv/built .venv/test .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint $(CYTHON) $(shell find c examples -name '*.pyx')
	$(BIN)/mypy

# For this Python and this kind of Linux, into dist/. `cibuildwheel` builds those for the others.
wheel: .venv/wheel
	@echo "== Building the source distribution and the wheel"
	@if [ setup.py -nt build/portable/made ]; then rm -rf build/portable; fi
	@rm -rf build/wheel build/portable/lib*/flockopt
	$(BIN)/python -m build --quiet --no-isolation --sdist --wheel --outdir build/wheel
	@touch build/portable/made
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir build/wheel/repaired build/wheel/*.whl
	$(BIN)/python -m venv build/wheel/clean
	@echo "== Running the demo from the wheel, in a clean environment with no compiler on the path"
	cd build/wheel && export PATH="$$PWD/clean/bin" PYTHONPATH= && pip install -q repaired/*.whl && flockopt demo
	mkdir -p dist && cp build/wheel/*.tar.gz build/wheel/repaired/*.whl dist

bench: .venv/built .venv/test .venv/peers
	$(BIN)/pytest bench -q --benchmark-quiet --write-manual $(ARGS)
	$(if $(ARGS),,$(BIN)/python docs/build_pictures.py)

# The README's rows.
bench-quick: .venv/built .venv/test .venv/peers
	$(BIN)/pytest bench -q --benchmark-quiet --headlines $(ARGS)

bench-slowed: .venv/built .venv/test
	$(BIN)/python bench/slowed.py

clean:
	rm -rf .venv build dist pyapi/*.egg-info core/*.egg-info
	find core -name '*.so' -delete

.venv/tools: pyproject.toml
	@echo "== Making .venv, with Cython, NumPy and SciPy"
	@$(PYTHON) -m venv .venv
	@$(INSTALL) $(BUILD_NEEDS)
	@touch $@

.venv/installed: .venv/tools
	@echo "== Installing Numba, Clarabel and Matplotlib"
	@$(REGISTER) '.[plot]' $(TESTED_NUMBA)
	@# Or a script beside a clone that is named flockopt would import that folder.
	@printf '%s\n' "$(CURDIR)/core" "$(CURDIR)/pyapi" > "$$(echo .venv/lib/python*/site-packages)/flockopt.pth"
	@touch $@

.venv/built: setup.py $(CYTHON) | .venv/tools
	@echo "== Compiling the kernels on all cores; the first time takes a minute or two"
	@if [ setup.py -nt build/$(BUILD)/made ]; then rm -rf build/$(BUILD); fi
	@find core -name '*.so' -delete
	@FLOCKOPT_BUILD=$(BUILD) $(BIN)/python setup.py -q build_ext --inplace
	@touch $@ build/$(BUILD)/made

.venv/groups: .venv/tools
	@$(INSTALL) 'pip>=25.1'
	@touch $@

.venv/test: .venv/groups .venv/installed
	@echo "== Installing the extras, and what the tests need"
	@$(REGISTER) '.[cvxpy,mpi,plot,progress,sklearn]' --group test
	@touch $@

.venv/lint .venv/wheel: .venv/groups
	@echo "== Installing the tools for make $(@F)"
	@$(INSTALL) --group $(@F)
	@touch $@

# A peer that does not install only leaves its rows out of the table.
.venv/peers: .venv/groups
	-$(INSTALL) --group peers
	touch $@

PYTHON ?= python3
CORES ?= 8
# Options for `pbicgsafe setup`, as in `make bench SETUP=--build`.
SETUP =
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: env reproduce reference test test-complex test-manual test-slurm test-wheel lint bench bench-auto bench-link rehearsal

# pip would compile the bytecode on one core while all else waits, so that is done beside the setup.
env: .venv/installed
	@$(BIN)/python -m compileall -qq -x /tests/ .venv/lib solvers workflow &\
	$(BIN)/pbicgsafe setup $(SETUP) && wait

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("pbicgsafe needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	@# A package that a killed pip left half-written would pass for installed.
	@for each in .venv/lib/*/site-packages/*.dist-info; do test -f "$$each/INSTALLER" || rm -rf "$$each"; done
	test -x $(BIN)/pip -a -f $(BIN)/activate || $(PYTHON) -m venv .venv
	@echo "Installing the Python packages (about a minute) ..."
	$(INSTALL) .
	@# pip uses one core, so the kernels compile beside it. If that fails, the setup compiles them and says why.
	$(BIN)/python -c 'import pbicgsafe; pbicgsafe.compile_kernels()' 2> /dev/null &\
	$(INSTALL) '.[dev]' && wait
	touch $@

reproduce: env
	$(BIN)/snakemake --cores $(CORES)

# The results that `pbicgsafe compare DIR` checks against. The report says whether it matches them, so it is made again.
reference: env
	$(BIN)/snakemake --cores $(CORES) results/reference.json
	cp results/reference.json workflow/pbicgsafe_bench/comparison/reference.json
	$(BIN)/snakemake --cores $(CORES)

test: env
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# A second environment, which has a PETSc and an MPI of its own and borrows every other package from the first.
COMPLEX := .venv/complex
test-complex: env
	$(BIN)/python -m venv --without-pip $(COMPLEX)
	$(BIN)/python -c 'import site; print("import site; site.addsitedir(%a)" % site.getsitepackages()[0])' \
		> "$$(echo $(COMPLEX)/lib/python*/site-packages)/the-rest.pth"
	printf '#!/bin/sh\nexec "$${0%%/*}/python" "$${0%%/*}/../../bin/pbicgsafe" "$$@"\n' > $(COMPLEX)/bin/pbicgsafe
	chmod +x $(COMPLEX)/bin/pbicgsafe
	$(COMPLEX)/bin/pbicgsafe setup --conda-forge 'petsc=*=complex*' openmpi
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 $(COMPLEX)/bin/python -m pytest -m ranks tests/library

test-manual: env
	$(BIN)/pytest -m manual

test-slurm: env
	$(BIN)/pytest -m slurm tests/slurm

test-wheel: env
	$(BIN)/pytest -m wheel tests/packaging

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: env
	$(BIN)/python -m pbicgsafe_bench.benchmarks.speed

bench-auto: env
	$(BIN)/python -m pbicgsafe_bench.benchmarks.robustness

bench-link: env
	$(BIN)/python -m pbicgsafe_bench.benchmarks.link

rehearsal: env
	PYTHONPATH=tests $(BIN)/python -m rehearsal.run "$$(mktemp -d)"

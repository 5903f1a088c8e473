# make run          the paper's problem on two ranks
# make test         ruff, mypy, the import layers and the tests, but for those of the next line
# make test-system  the tests that need SLURM, another compiler, mounts or a package build
# make test-site    the recipe of docs/install.md, then every test, on Debian 13's own stack
# make paper        every figure of the paper (paper-quick: a small version)
# make benchmarks   the scripts of docs/benchmarks.md, in about an hour on a quiet machine

BIN := .venv/bin
BENCHMARKS := headline solver set_up kernels growth cbc rules default_rule scaling kills \
	equations modes log_references lognormal_rules multilevel_rival surrogate
WORKERS := -n 2 --dist worksteal

# Set-up leaves the byte-code of the tests' own libraries to be written when they are first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run setup test test-system test-site check lint check-tests check-system paper paper-quick benchmarks

run: setup
	$(BIN)/mpiexec -n 2 $(BIN)/puq run examples/paper.toml --out results/run --overwrite

setup: .venv/installed
	@$(BIN)/python -m compileall -q puq_hpc

.venv/installed: pyproject.toml constraints.txt scripts/setup.sh
	scripts/setup.sh
	touch $@

# Where the DOLFINx wheel cannot be installed, the tests run on Debian 13's packages.
test:
	if scripts/setup.sh --possible; then $(MAKE) check; \
	else scripts/site-test.sh $(WORKERS) -m "not system"; fi

test-system:
	if scripts/setup.sh --possible; then scripts/setup.sh --system && $(MAKE) check-system; \
	else scripts/site-test.sh --system $(WORKERS) -m system; fi

# Side by side, since mypy leaves a core idle.
check:
	@$(MAKE) --no-print-directory -j 2 lint check-tests

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

check-tests: setup
	$(BIN)/pytest $(WORKERS) -m "not system"

check-system: setup
	$(BIN)/pytest $(WORKERS) -m system

test-site:
	scripts/site-test.sh --system $(WORKERS)

paper: setup
	$(BIN)/python benchmarks/paper.py

paper-quick: setup
	$(BIN)/python benchmarks/paper.py --quick

benchmarks: setup
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done
	$(BIN)/python benchmarks/rules.py --cells 128
	set -e; for part in layers "random --first 50" cost; do $(BIN)/python benchmarks/analysis.py $$part; done
	$(BIN)/mpiexec -n 2 $(BIN)/python benchmarks/busy.py

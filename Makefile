# make run          the paper's problem on two ranks
# make test         ruff, mypy, the import layers and the tests
# make test-site    the tests on Debian 13's DOLFINx 0.9 and Open MPI
# make paper        every figure of the paper (paper-quick: a small version)
# make benchmarks   every figure of docs/benchmarks.md; run it on a quiet machine

BIN := .venv/bin
BENCHMARKS := headline solver kernels growth cbc rules scaling kills

.PHONY: run setup test check test-site paper paper-quick benchmarks

run: setup
	$(BIN)/mpiexec -n 2 $(BIN)/puq run examples/paper.toml --out results/run --overwrite

setup: .venv/installed
	@$(BIN)/python -m compileall -q puq_hpc

.venv/installed: pyproject.toml constraints.txt scripts/setup.sh
	scripts/setup.sh
	touch $@

# Where the DOLFINx wheel cannot be installed, the tests run on Debian 13's packages.
test:
	scripts/setup.sh --slurm
	if scripts/setup.sh --possible; then $(MAKE) check; else $(MAKE) test-site; fi

check: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist worksteal

test-site:
	scripts/site-test.sh -n 2 --dist worksteal

paper: setup
	$(BIN)/python benchmarks/paper.py

paper-quick: setup
	$(BIN)/python benchmarks/paper.py --quick

benchmarks: setup
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done
	$(BIN)/python benchmarks/rules.py --cells 128
	$(BIN)/mpiexec -n 2 $(BIN)/python benchmarks/busy.py

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt

.PHONY: demo test test-all test-device test-oldest stress bench docs lint types

demo: .venv/installed
	$(BIN)/torchlr run disk-control --set parameters=22 --out results/disk-control

# Each core has a worker already. glibc keeps the memory that is freed, which saves page faults.
FOR_TESTS := OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456

# Many tests start a process, and each would compile the source again where Python keeps no cache.
test: SELECTION := -m 'not slow'
test test-all: lint types
	$(BIN)/python -m compileall -q torchlr formats solvers problems
	$(FOR_TESTS) $(BIN)/python -m pytest -n 2 --dist worksteal $(SELECTION)

# The quick tests, with each library but torch at the lowest version that setup.cfg allows.
OLDEST := build/oldest
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	sed -n 's/^ *\([a-z-]*\)>=\([0-9a-z.]*\)$$/\1==\2/p' setup.cfg | grep -v '^torch=' > $(OLDEST)/pins.txt
	grep '^torch=' constraints.txt >> $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet -c $(OLDEST)/pins.txt -e '.[test]'
	$(FOR_TESTS) $(OLDEST)/bin/python -m pytest -n 2 -m 'not slow' --ignore tests/test_docs.py

# The conformance kits and the kernels' benchmark on a GPU. Both skip if there is no such device.
DEVICE ?= cuda
test-device: .venv/installed-test
	$(INSTALL) pytest-benchmark
	TORCHLR_DEVICE=$(DEVICE) $(BIN)/python -m pytest tests/devices
	TORCHLR_DEVICE=$(DEVICE) $(BIN)/python -m pytest benchmarks/test_kernels.py -k torchlr --benchmark-quiet

stress: .venv/installed-test
	$(BIN)/python -m tests.stress cases 10000
	$(BIN)/python -m tests.stress combinations 5000
	$(BIN)/python -m tests.stress dynamics 1200
	$(BIN)/python -m tests.stress readers 10000
	$(BIN)/python -m tests.stress signals 24
	$(BIN)/python -m tests.stress resumes 24

bench: .venv/installed-bench
	$(BIN)/python -m pytest benchmarks --benchmark-quiet

docs: .venv/installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/docs
	@echo "The site is build/docs/index.html"

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy needs the package in its installed shape, with the plugin folders inside torchlr.
types: .venv/installed-test
	rm -rf build/typed && mkdir -p build/typed/torchlr
	ln -s "$(CURDIR)"/torchlr/* "$(CURDIR)"/formats "$(CURDIR)"/solvers "$(CURDIR)"/problems build/typed/torchlr
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p torchlr

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/installed-test: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[test]'
	touch $@ .venv/installed

.venv/installed-docs: .venv/installed
	$(INSTALL) -e '.[docs]'
	touch $@

# torchtt takes minutes to install, so the tests do without the peers.
.venv/installed-bench: .venv/installed-test
	$(INSTALL) -e '.[bench]'
	touch $@

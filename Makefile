# Every target does its own set-up in .venv.
#   make install PYTHON=python3.12     choose the interpreter
#   make test ARGS='-m "not ray"'      pass options on to pytest or to the demo
#   make test RUN=WRAPPER              run the tests or the demo, but not pip, under a wrapper

PYTHON ?= $(shell for name in python3 python3.11 python3.12; do \
	$$name -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 11), (3, 12)))' 2>/dev/null \
	&& echo $$name && break; done)
RUN =
ARGS =
BIN = .venv/bin
INSTALLED = .venv/.installed

.PHONY: bench install demo test test-cluster lint wheel

install: $(INSTALLED)

demo: $(INSTALLED)
	$(RUN) $(BIN)/pouw demo $(ARGS)

test: $(INSTALLED)
	$(RUN) $(BIN)/python -m pytest $(ARGS)

# Needs root, iproute2, openssh-server and rsync.
test-cluster: $(INSTALLED)
	$(RUN) $(BIN)/python -m pytest tests/cluster -m cluster $(ARGS)

# What cluster.yaml installs on each machine. setuptools would pack stale files that it finds in build/.
wheel: $(INSTALLED)
	rm -rf build
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

BENCHMARKS = throughput steps transfers footprint growth accuracy defaults crashes faults simulation plots

bench: $(INSTALLED)
	for name in $(BENCHMARKS); do $(RUN) $(BIN)/python -m benchmarks.$$name || exit 1; done

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(INSTALLED): setup.cfg constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q actors chain pouw_ray
	@touch $@

$(BIN)/pip:
	$(or $(PYTHON),$(error Python 3.11 or 3.12 is needed; name one with PYTHON=...)) -m venv .venv

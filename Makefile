# Every target does its own set-up in .venv.
#   make install PYTHON=python3.12     choose the interpreter
#   make test ARGS='-m "not ray"'      pass options on to pytest or to the demo
#   make mutants ARGS=chain.task.spec  list the faults in a package or module that no test notices
#   make test RUN=WRAPPER              run the tests or the demo, but not pip, under a wrapper

PYTHON ?= $(shell for name in python3 python3.11 python3.12 python3.13; do \
	$$name -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' 2>/dev/null \
	&& echo $$name && break; done)
RUN =
ARGS =
BIN = .venv/bin
INSTALLED = .venv/.installed

.PHONY: bench install demo test test-cluster test-pythons test-sites test-slow test-wheels lint models mutants wheel

install: $(INSTALLED)

demo: $(INSTALLED)
	$(RUN) $(BIN)/pouw demo $(ARGS)

# A test with Ray keeps every core busy by itself. The others run side by side.
test: $(INSTALLED)
ifeq ($(ARGS),)
	$(RUN) $(BIN)/python -m pytest -m "not ray and not cluster and not slow" --numprocesses auto --maxprocesses 8 --dist worksteal
	$(RUN) $(BIN)/python -m pytest -m "ray and not cluster and not slow"
else
	$(RUN) $(BIN)/python -m pytest $(ARGS)
endif

# The one real model that the tests fine-tune. Without it, that test is skipped.
models: $(INSTALLED)
	$(BIN)/python -c 'from pouw_ray.pretrained.hub import find_model; find_model("sentence-transformers/all-MiniLM-L6-v2")'

# Needs root, iproute2, openssh-server and rsync.
test-cluster: $(INSTALLED)
	$(RUN) $(BIN)/python -m pytest tests/cluster -m cluster $(ARGS)

# Sites with a Ray each, on slow links between network namespaces. Needs root, iproute2, nftables, Fashion-MNIST,
# `make models`, and a folder that holds banking77/train.csv. It refuses to run where there is a route out:
#   make test-sites RUN='unshare --net' DATA=FOLDER
SITES = $(RUN) $(BIN)/python -m benchmarks.sites
DATA = $(error name the folder that holds banking77/train.csv with DATA=...)

test-sites: $(INSTALLED)
	$(SITES) links $(ARGS)
	$(SITES) session --data $(DATA) --one-site $(ARGS)
	$(SITES) session --data $(DATA) $(ARGS)
	$(SITES) reference $(ARGS)
	$(SITES) faults $(ARGS)

# Compares many more families of models with PyTorch, and runs each scenario on another seed, on a transformer,
# and with its defence taken out.
# It also runs a network under uv, in Jupyter, and on machines made of namespaces.
test-slow: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[slow]'
	$(RUN) $(BIN)/python -m pytest -m slow $(ARGS)

# The other supported Pythons. Each gets an environment without torch, in which nothing may be compiled.
PYTHONS = python3.12 python3.13
ENVS = build/pythons
WITHOUT_TORCH = sed -n '/^install_requires/,/^$$/s/^ \+//p' setup.cfg | grep -v '^torch'
PIP_WHEELS = -m pip install --quiet --only-binary :all: --constraint constraints.txt --requirement /dev/stdin

test-pythons:
	set -e; for python in $(PYTHONS); do \
		env=$(ENVS)/$$(basename $$python); \
		test -x $$env/bin/pip || $$python -m venv $$env; \
		$(WITHOUT_TORCH) | $$env/bin/python $(PIP_WHEELS) --no-warn-conflicts --no-compile \
			hypothesis jsonschema pandas pytest pytest-timeout; \
		$$env/bin/python -m pip install --quiet --no-deps --editable .; \
		$(RUN) $$env/bin/python -m pytest -p tests.without_torch -m "not ray and not cluster and not slow" $(ARGS); \
	done

# Whether all that we depend on has wheels for x86-64 and ARM. torch's is only looked up, since it is so large.
test-wheels:
	set -e; for python in $(PYTHON) $(PYTHONS); do for machine in x86_64 aarch64; do \
		platforms=$$(printf -- "--platform manylinux%s_$$machine " 2014 $$(seq -f _2_%g 17 28)); \
		$(WITHOUT_TORCH) | $$python $(PIP_WHEELS) $$platforms --dry-run --ignore-installed --target $(ENVS)/none; \
		$$python -m pip index versions torch --only-binary :all: $$platforms \
			| grep -qE " $$(sed -n 's/^torch==//p' constraints.txt)(,|$$)"; \
		echo "$$python on $$machine: all have wheels"; \
	done; done

# Too slow for CI, so its tool is installed only here. Verdicts are kept in build/mutants for the next run.
mutants: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[mutants]'
	$(RUN) $(BIN)/python -m tests.mutants $(ARGS)

# What cluster.yaml installs on each machine. setuptools would pack stale files that it finds in build/.
wheel: $(INSTALLED)
	rm -rf build
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

BENCHMARKS = throughput steps transfers sync footprint growth accuracy defaults reading crashes faults simulation profits mixed_faults many_sites

bench: $(INSTALLED)
	for name in $(BENCHMARKS); do $(RUN) $(BIN)/python -m benchmarks.$$name || exit 1; done
	$(RUN) $(BIN)/python -m benchmarks.throughput --variant no-vnni --peers float32 ddp
	$(RUN) $(BIN)/python -m benchmarks.throughput --variant calls-only --peers ddp
	$(BIN)/python -m benchmarks.plots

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
	$(or $(PYTHON),$(error Python 3.11, 3.12 or 3.13 is needed; name one with PYTHON=...)) -m venv .venv

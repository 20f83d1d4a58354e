# Each target sets up its own environment, from Python 3.11 or later and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Most modules of the dependencies are never imported, and compiling them all takes minutes. The others
# must then be kept once compiled, or every command would start seconds later.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(PYTEST_OPTIONS)

.PHONY: demo test lint docs reference figures benchmarks test-system test-kubernetes \
	test-hosts test-bounds test-install test-oldest

demo: $(VENV)/.has-core
	$(BIN)/scalefuse demo --out scalefuse-demo

test: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m "not system"

test-system: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m system

# KUBERNETES is a folder whose bin has etcd, kubectl and Kubernetes' servers; by default conda-forge's.
# The test has a network of its own, with only loopback, so pods keep their ports and reach nothing.
KUBERNETES ?= $(VENV)/kubernetes

test-kubernetes: $(VENV)/.has-test $(KUBERNETES)/bin/kube-apiserver
	PATH="$(abspath $(KUBERNETES))/bin:$$PATH:/usr/sbin" unshare --map-root-user --net --mount \
		$(BIN)/python -m pytest $(PYTEST_OPTIONS) -m kubernetes tests/cluster/test_operator.py

$(KUBERNETES)/bin/kube-apiserver: | $(BIN)/python
	micromamba create --yes --quiet --prefix $(abspath $(KUBERNETES)) --channel conda-forge \
		kubernetes-server kubernetes-client etcd

# SEAWEEDFS is a folder whose bin has the S3 server `weed`; by default conda-forge's.
# The test makes its hosts inside a network of its own, which reaches nothing else.
SEAWEEDFS ?= $(VENV)/seaweedfs

test-hosts: $(VENV)/.has-test $(SEAWEEDFS)/bin/weed
	PATH="$(abspath $(SEAWEEDFS))/bin:$$PATH:/usr/sbin" unshare --map-root-user --net --mount \
		$(BIN)/python -m pytest $(PYTEST_OPTIONS) -m hosts tests/cluster/test_hosts.py

$(SEAWEEDFS)/bin/weed: | $(BIN)/python
	micromamba create --yes --quiet --prefix $(abspath $(SEAWEEDFS)) --channel conda-forge seaweedfs

# Small tests that between them call every kernel. One process, so that each compiles once;
# lightly optimised, and into a cache of their own.
KERNEL_TESTS := tests/kernels/test_simd.py tests/geostat tests/transfer/test_means.py \
	tests/upscaling/test_upscaling_methods.py tests/downscaling/test_covariates.py \
	$(addprefix tests/fusion/test_,model.py gradients.py neighbors.py repeats.py generated_cases.py) \
	tests/simulation/test_draws.py

test-bounds: $(VENV)/.has-test
	NUMBA_BOUNDSCHECK=1 NUMBA_OPT=1 NUMBA_CACHE_DIR=$(abspath $(VENV))/bounds-checked \
		$(BIN)/python -m pytest $(PYTEST_OPTIONS) $(KERNEL_TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

reference: $(VENV)/.has-core
	$(BIN)/python -m docs.scripts.reference
	$(BIN)/python -m docs.scripts.measured

# FIGURES takes names and options, as in `make figures FIGURES="hawaii --reuse runs"`; see --help.
figures: $(VENV)/.has-test
	$(BIN)/python -m docs.scripts.figures $(FIGURES)

# BENCHMARKS takes names, as in `make benchmarks BENCHMARKS="league rain"`.
benchmarks: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks --record $(BENCHMARKS)
	$(BIN)/python -m docs.scripts.measured
	$(BIN)/python -m docs.scripts.figures league

test-install:
	PYTHON=$(PYTHON) .ci/install-and-demo

# The operator's Kubernetes client is held back, or it would raise pydantic above its lower bound.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet uv
	$(VENV)-oldest/bin/uv pip install --python $(VENV)-oldest --resolution lowest-direct -e '.[test]' \
		'kubernetes~=36.0'
	$(VENV)-oldest/bin/python $(PYTEST)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[$*]'
	@touch $@

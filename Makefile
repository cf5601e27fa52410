# Each target installs what it is missing. docs/development.md describes them.
PREFIX ?= /usr/local
CARGO := scripts/with-hdf5 cargo
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
BUILD := $(TARGET)/release
# Its programs go to a folder of their own, and it shares the dependencies with the release build.
CHECKED := CARGO_BUILD_BUILD_DIR="$(TARGET)" CARGO_TARGET_DIR="$(TARGET)/checked" $(CARGO)
VENV := target/venv
PYTEST := $(VENV)/bin/pytest -n 2
export HBS := $(BUILD)/hbs

.PHONY: build run install python peers wheel test lint header paper bench test-vectors test-large test-newest test-slurm test-network test-mpich test-wheel

build:
	@scripts/install-packages build
	$(CARGO) build --release --locked
	@scripts/build-petsc "$(BUILD)"

run:
	@scripts/install-packages build
	$(CARGO) build --release --locked --bin hbs
	scripts/mpirun-local -n 2 "$(HBS)" compress configs/run.toml
	yes 1 | head -n 100000 > b.txt
	scripts/mpirun-local -n 2 "$(HBS)" solve --problem bie --size 100000 b.txt --tol 1e-10 --output x.txt

install: build
	scripts/with-hdf5 scripts/install "$(BUILD)" "$(PREFIX)"

$(VENV)/ready: tests/requirements.txt
	@scripts/install-packages build test
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -r tests/requirements.txt
	touch $@

python: $(VENV)/ready
	@scripts/install-packages build
	scripts/with-hdf5 $(VENV)/bin/pip install --quiet --force-reinstall --no-deps ./python

# The FMM and BEM codes that the large tests and the benchmarks couple to.
peers: python
	$(VENV)/bin/pip install --quiet 'fmm3dpy~=2.1' 'ngsolve~=6.2'

target/wheel-tools/ready:
	@scripts/install-packages wheel
	python3 -m venv target/wheel-tools
	target/wheel-tools/bin/pip install --quiet 'maturin>=1.9.4,<2' 'cmake>=3.26'
	touch $@

# No MPI, and an HDF5 of its own, which needs a newer CMake than Debian's.
wheel: target/wheel-tools/ready
	@scripts/install-packages wheel
	rm -f target/wheels/*.whl
	env -u HDF5_DIR PATH="$(abspath target/wheel-tools/bin):$$PATH:$$HOME/.cargo/bin" maturin build --release --locked \
		--strip --manifest-path python/Cargo.toml --no-default-features --features bundled-hdf5 --auditwheel check \
		--out target/wheels

test: python
	@scripts/install-packages build test
	$(CARGO) build --release --locked
	$(CHECKED) test --release --locked --config tests/checked.toml
	$(PYTEST)
	HBS="$(TARGET)/checked/release/hbs" $(PYTEST) -m checked

# `make test` has run the widest.
test-vectors: build python
	if grep -qw avx512f /proc/cpuinfo; then HBS_VECTOR_BITS=256 $(PYTEST); fi
	HBS_VECTOR_BITS=128 $(PYTEST)

# With --release, clippy finds the macros and build scripts already compiled.
lint: $(VENV)/ready
	$(CARGO) fmt --all --check
	$(CARGO) clippy --release --workspace --all-targets -- -D warnings
	$(CARGO) clippy --release --workspace --exclude hbs-c --no-default-features -- -D warnings
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

header:
	test -x target/tools/bin/cbindgen || $(CARGO) install --debug --root target/tools cbindgen
	scripts/with-hdf5 target/tools/bin/cbindgen --quiet --output include/hbs.h crates/c

paper: build
	scripts/paper "$(HBS)" results

bench: build peers
	$(CARGO) bench --bench speed
	$(VENV)/bin/python benches/run.py

test-large: build peers
	@scripts/install-packages large
	$(PYTEST) -m large

test-newest: build python
	scripts/test-newest $(VENV)

test-slurm: build
	@scripts/install-packages slurm
	tests/cluster/slurm

test-network: build $(VENV)/ready
	@scripts/install-packages network
	tests/cluster/network $(VENV)/bin/python

test-wheel: build wheel $(VENV)/ready
	$(VENV)/bin/pytest tests/wheel.py

MPICH := env CARGO_TARGET_DIR=target/mpich HDF5_PACKAGE=hdf5-mpich MPICC=mpicc.mpich MPIRUN=mpirun.mpich
test-mpich: $(VENV)/ready
	@scripts/install-packages mpich
	$(MPICH) $(CARGO) test --release --locked --test distributed
	$(MPICH) HBS=$(abspath target/mpich/release/hbs) $(VENV)/bin/pytest tests/test_processes.py tests/test_faults.py

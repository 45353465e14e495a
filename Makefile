# Every target sets up what it needs: Debian packages, SPDK (once a machine) and Python tools.
.PHONY: bench build setup run test test-unit test-real lint clean
.PHONY: demo deb test-install test-vm test-vm-short test-cluster
.PHONY: compiler test-scenarios test-sim soak soak-sim
.PHONY: check test-model test-sanitizer test-compat mutants
.NOTPARALLEL:

PYTHON = $$(scripts/python-tools)/python
# How many tests of real processes run at once.
TEST_JOBS = $$(($$(nproc) < 7 ? $$(nproc) + 1 : 8))
PYTEST = $(PYTHON) -m pytest --numprocesses $(TEST_JOBS) --dist worksteal

build: setup
	cargo build --locked --release

compiler:
	@command -v cargo >/dev/null || { echo "csraid: install Rust 1.91 or later first" >&2; exit 1; }
	@scripts/need-packages build-essential

setup: compiler
	@scripts/need-packages pkg-config clang libclang-dev libblkid1
	@scripts/spdk-prefix >/dev/null

# With SUDO=sudo the target runs as root, which its block device on this machine needs.
run: build
	$(SUDO) target/release/csraid serve conf/quickstart.yaml

# What to run before each commit.
check: lint test-unit test-model
	cargo run $(SIM) -- run --rounds 4

# The simulator's run has one thread, and real processes mostly wait. So they go side by side.
test: test-unit test-model test-sanitizer test-scenarios build-fault
	scripts/side-by-side "$(SIM_RUN)" "$(PYTEST)"

test-unit: setup
	cargo test --locked -p csraid-engine -p csraid-probes -p csraid-sparse -p csraid-drive -p csraid

test-model: compiler
	cargo test --locked -p csraid-engine --features model --lib model::

# Stable Rust ships AddressSanitizer, and RUSTC_BOOTSTRAP unlocks its flag. Naming the target keeps
# the flag away from build scripts and macros.
test-sanitizer: compiler
	RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Zsanitizer=address ASAN_OPTIONS=allow_addr2line=1:$${ASAN_OPTIONS:-} \
		cargo test --locked -p csraid-engine --tests \
		--target $$(rustc --print host-tuple) --target-dir "$${CARGO_TARGET_DIR:-target}/sanitizer"

# The simulator needs no SPDK. A run tells every short history at every level, at the least.
SIM = --locked --profile sim -p csraid-sim
STATES = 10000000
SHARD = 0

SIM_RUN = cargo run $(SIM) -- run --states 100000 --coverage

test-scenarios: compiler
	cargo test $(SIM)

test-sim: test-scenarios
	$(SIM_RUN)

soak: soak-sim

soak-sim: compiler
	cargo run $(SIM) -- run --states $(STATES) --shard $(SHARD) --coverage

test-real: build-fault
	$(PYTEST)

# ARGS chooses the sample: make mutants ARGS=--help
mutants: compiler
	@scripts/need-packages patch
	$(PYTHON) scripts/mutants.py $(ARGS)

# Builds the last release, and runs its programs, arrays and tests against this tree.
test-compat: build-fault
	scripts/test-compat --numprocesses $(TEST_JOBS)

# ARGS chooses rows and more: make bench ARGS=--help
bench: build
	cargo build --locked --release -p csraid-probes -p csraid-drive
	$(PYTHON) -m benches $(ARGS)

demo: build
	@scripts/need-packages python3
	@scripts/demo

deb: build
	@packaging/build-deb

PACKAGE = $${CARGO_TARGET_DIR:-target}/deb/csraid_*.deb

test-install: deb
	packaging/test-install $(PACKAGE)

# ARGS=--failover or ARGS=--hosts runs those steps alone.
test-vm: deb
	/usr/bin/python3 vm/run.py $(ARGS) $(PACKAGE)

test-vm-short: deb
	/usr/bin/python3 vm/run.py --short $(PACKAGE)

# ARGS chooses the number of failures, and the seed: make test-cluster ARGS=--help
test-cluster: deb
	@[ "$$(id -u)" = 0 ] || { echo "csraid: this makes namespaces, so it needs root" >&2; exit 1; }
	@scripts/need-packages iproute2 util-linux mount
	root=$$(tests/cluster/setup) && \
		PYTHONPATH=tests unshare --net $(PYTHON) -m cluster "$$root" $(PACKAGE) $(ARGS)

.PHONY: soak soak-real build-fault
CUTS = 500
soak: soak-real
soak-real: build-fault
	$(PYTHON) tests/cuts.py --cuts $(CUTS) $(SOAK_REAL)

build-fault: setup
	@scripts/need-packages e2fsprogs mount util-linux
	cargo build --locked --release -p csraid -p csraid-fault

lint: setup
	scripts/lint

clean:
	cargo clean

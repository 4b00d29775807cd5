# `make demo` and `make test` work on a Debian machine that has only Rust.

DIR ?= /usr/include

TARGET = $(or $(CARGO_TARGET_DIR),target)
RELEASE = $(TARGET)/release

# What goes into the package and the image. Give another, and nothing is compiled.
BINARY ?= $(RELEASE)/tenprint
BUILT = $(if $(filter file,$(origin BINARY)),build)

LINUX = $(TARGET)/linux

CHAOS_JOBS ?= $(shell echo $$((2 * $$(nproc))))
CHAOS_DIR ?= /dev/shm
# The release that `make test-upgrade` and `make chaos` start from. Give a ready binary, and it is not compiled.
OLD_COMMIT = e3e79bd
OLD_BINARY ?= $(TARGET)/releases/$(OLD_COMMIT)/tenprint
# For each fuzz target.
FUZZ_SECONDS ?= 60

.PHONY: build check test test-store-faults test-stores test-upgrade chaos chaos-planted sim sim-planted model fuzz demo lint setup deb deploy-test

build: setup
	cargo build --release --locked

# The quick loop, which needs no browser, root or Python.
check: setup
	cargo fmt --all --check
	cargo test --workspace --locked --lib --bins --test project

test: setup
	@scripts/install-packages $(shell cat tests/packages.txt)
	@# A test says so if its server could not be installed.
	-@scripts/install-tools moto_server
	-@scripts/install-tools restic
	-@scripts/install-tools weed
	cargo test --workspace --locked

# Fails each request to the store in each way. `make test` runs a sample of this.
test-store-faults: setup
	TENPRINT_SWEEP=all cargo test --workspace --locked --test stores sweep:: -- --nocapture

# The Linux tree through three nodes and SeaweedFS, which is killed in mid-backup.
test-stores: setup
	@scripts/install-packages curl linux-source-6.1 xz-utils
	scripts/install-tools weed
	test -d $(LINUX) || { rm -rf $(LINUX).part && mkdir -p $(LINUX).part && \
		tar -xf /usr/src/linux-source-6.1.tar.xz -C $(LINUX).part && mv $(LINUX).part $(LINUX); }
	TENPRINT_TEST_TREE=$(abspath $(LINUX)) cargo test --workspace --locked --test stores seaweed:: -- --nocapture

# Upgrades a loaded cluster from the last release, under clients of both.
test-upgrade: setup $(OLD_BINARY)
	OLD_TENPRINT="$(abspath $(OLD_BINARY))" cargo test --workspace --locked --test upgrade -- --ignored --test-threads 1 --nocapture

$(TARGET)/releases/%/tenprint: | setup
	scripts/build-release $* "$@"

# The long fault run. Faults of power and full disks need root.
chaos: setup $(OLD_BINARY)
	cargo build --release --workspace --exclude tenprint-sim --locked
	$(RELEASE)/tenprint-chaos --seeds 50 --least-faults 2000 --duration 60s --jobs $(CHAOS_JOBS) --dir $(CHAOS_DIR) \
		--old-binary "$(OLD_BINARY)"

# Shows that the checker catches each planted bug. Needs root.
# The second build leaves a tenprint without the bugs in the usual place.
chaos-planted: setup
	cargo build --release --workspace --exclude tenprint-sim --locked --bin tenprint --features tenprint/planted-bugs
	cp $(RELEASE)/tenprint $(RELEASE)/tenprint-planted
	cargo build --release --workspace --exclude tenprint-sim --locked
	TMPDIR=$(CHAOS_DIR) chaos/planted $(RELEASE)/tenprint-chaos $(RELEASE)/tenprint-planted

# 100,000 faults in the simulator. Other release builds leave it out, or its features would reach tenprint.
sim: setup
	cargo build --release --locked -p tenprint-sim
	$(RELEASE)/tenprint-sim --least-faults 100000 --jobs $$(nproc)

# Shows that the simulator catches each planted bug.
sim-planted: setup
	cargo build --release --locked -p tenprint-sim --features planted-bugs
	sim/planted $(RELEASE)/tenprint-sim $$(nproc)

# Searches the larger scenes of prune's model.
model: setup
	cargo build --release --workspace --exclude tenprint-sim --locked --bin tenprint-model
	xargs -L 1 $(RELEASE)/tenprint-model <model/scenes

fuzz: setup
	fuzz/run $(FUZZ_SECONDS)

demo: build
	@scripts/demo "$(RELEASE)/tenprint" "$(DIR)"

deb: $(BUILT)
	@deploy/debian/build "$(BINARY)" "$(TARGET)/debian"

deploy-test: $(BUILT)
	deploy/test/run "$(BINARY)"

lint: setup
	@scripts/install-tools cargo-deny
	PATH="$(abspath $(TARGET))/tools/cargo-deny/bin:$$PATH" cargo deny --locked check licenses
	scripts/check-client-only
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --no-default-features --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --workspace --no-deps --locked

# Installs what the build needs, and points cargo at the system's RocksDB.
setup:
	@scripts/setup

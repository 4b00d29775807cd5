# `make demo` and `make test` work on a Debian machine that has only Rust.

DIR ?= /usr/include

# What goes into the package and the image. Give another, and nothing is compiled.
BINARY ?= $(or $(CARGO_TARGET_DIR),target)/release/tenprint
BUILT = $(if $(filter file,$(origin BINARY)),build)

.PHONY: build test demo lint setup deb deploy-test

build: setup
	cargo build --release --locked

test: setup
	@scripts/install-packages $(shell cat tests/packages.txt)
	cargo test --workspace --locked

demo: build
	@scripts/demo "$${CARGO_TARGET_DIR:-target}/release/tenprint" "$(DIR)"

deb: $(BUILT)
	@deploy/debian/build "$(BINARY)" "$${CARGO_TARGET_DIR:-target}/debian"

deploy-test: $(BUILT)
	deploy/test/run "$(BINARY)"

lint: setup
	scripts/check-licences
	scripts/check-client-only
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --no-default-features --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --workspace --no-deps --locked

# Installs what the build needs, and points cargo at the system's RocksDB.
setup:
	@scripts/setup

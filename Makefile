# `make demo` and `make test` work on a Debian machine that has only Rust.

DIR ?= /usr/include

.PHONY: build test demo lint setup

build: setup
	cargo build --release --locked

test: setup
	@scripts/install-packages $(shell cat tests/packages.txt)
	cargo test --workspace --locked

demo: build
	@scripts/demo "$${CARGO_TARGET_DIR:-target}/release/tenprint" "$(DIR)"

lint: setup
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --no-default-features --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --workspace --no-deps --locked

# Installs what the build needs, and points cargo at the system's RocksDB.
setup:
	@scripts/setup

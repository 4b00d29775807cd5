# This has not been run on GitHub. `.ci/run` itself is run on Debian 12.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile default && rustup default 1.95
      # For SeaweedFS and cargo-deny.
      - uses: mamba-org/setup-micromamba@v2
      # Some tests mount file systems, and run commands as other users.
      - run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" .ci/run

name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup default 1.95
      - uses: mamba-org/setup-micromamba@v2
      - name: Let the full-disk tests mount a file system of their own
        run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - run: .ci/run

  install:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: tests/installs

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag durable-streams .
      - name: Serve, stay healthy, and keep a stream across a restart
        run: |
          docker run --detach --name streams --publish 127.0.0.1:4437:4437 --env DS_AUTH_TOKEN=ci durable-streams
          call() { curl --fail --silent --retry 10 --retry-all-errors --header 'Authorization: Bearer ci' "$@"; }
          call --request PUT --header 'Content-Type: text/plain' --data kept http://127.0.0.1:4437/v1/stream/s
          docker restart streams
          test "$(call http://127.0.0.1:4437/v1/stream/s)" = kept
          docker exec streams durable-streams health

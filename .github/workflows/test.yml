name: Test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    name: make ${{ matrix.target }} on ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.11", target: test }
          - { os: ubuntu-latest, python: "3.13", target: test }
          - { os: ubuntu-latest, python: "3.11", target: test-lowest }
          - { os: ubuntu-latest, python: "3.11", target: docs }
          - { os: macos-latest, python: "3.11", target: test }
          - { os: windows-latest, python: "3.11", target: test }
    env:
      # On Linux, torch's wheels are gigabytes, and the runner's disk is small.
      PIP_NO_CACHE_DIR: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'Windows'
        run: choco install make --no-progress
      - if: runner.os == 'Linux' && matrix.target != 'docs'
        run: sudo .ci/install-display
      - run: make ${{ matrix.target }}

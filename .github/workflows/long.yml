name: Longer checks

on:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        part: [tests, calibrations, pairs, models, derivatives, forecasts, notebooks, newest, gpu, threads]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last one listed becomes `python`. The other is for the newest JAX.
          python-version: |
            3.13
            3.11
      - run: pip install -e ".[test,notebooks]"
      - run: .ci/long ${{ matrix.part }}

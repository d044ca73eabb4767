name: Checks

on:
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    container:
      image: python:3.11-bookworm # Debian, for its simulators, Slurm and Chromium
      options: --privileged # Slurm runs in a network namespace of its own
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2 # for the checks that install from conda-forge
        with:
          init-shell: none
      - run: bash .ci/run

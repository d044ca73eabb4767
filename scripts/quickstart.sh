#!/usr/bin/env bash
# Installs vrpopt in .venv and runs the first example.

source "$(dirname "$0")/common.sh"

install_package
python examples/quickstart.py

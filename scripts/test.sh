#!/usr/bin/env bash
# Installs what the tests need and runs them. Arguments go to pytest.

source "$(dirname "$0")/common.sh"

need_programs ngspice gfortran chromium ccx:calculix-ccx
install_package test
python -m pytest "$@"

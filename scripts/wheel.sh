#!/usr/bin/env bash
# Builds the sdist in dist/, a wheel from that sdist, and its manylinux form in wheelhouse/. Linux only.

source "$(dirname "$0")/common.sh"

use_venv
python -m pip install --quiet build auditwheel patchelf
rm -f {dist,wheelhouse}/vrpopt-*
python -m build --quiet
auditwheel repair --wheel-dir wheelhouse dist/vrpopt-*.whl

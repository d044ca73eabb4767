#!/usr/bin/env bash
# Builds a wheel for Linux on arm64, and runs the tests of the kernels with it under qemu-user.
# Arguments go to pytest, in their place.

source "$(dirname "$0")/cross.sh"
home=$PWD/build/arm

need_programs qemu-aarch64:qemu-user aarch64-linux-gnu-gcc:crossbuild-essential-arm64
fetch_python linux-aarch64
fetch_packages "$home/packages" --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    --only-binary :all: numpy scipy loky psutil threadpoolctl tqdm pytest hypothesis
build_wheel linux-aarch64 "aarch64-linux-gnu-gcc -fPIC -I$home/python/include/python$version" \
    ".cpython-${version/./}-aarch64-linux-gnu.so"
rm -rf "$home/installed"
python -m pip install --quiet --no-deps --platform linux_aarch64 --target "$home/installed" "$home"/wheel/*.whl

[ $# != 0 ] || set -- -q tests/kernels
PYTHONPATH="$home/installed:$home/packages" LD_LIBRARY_PATH="$home/python/lib" \
    qemu-aarch64 -cpu cortex-a72 -L /usr/aarch64-linux-gnu "$home/python/bin/python$version" \
    -m pytest -p no:cacheprovider "$@"

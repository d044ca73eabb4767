# shellcheck shell=bash
# Steps for testing another platform's wheel on this Linux machine. They work in $home, and keep what is done.

source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

[ -n "${VIRTUAL_ENV:-}" ] || install_package
unset PYTHONDONTWRITEBYTECODE # Each of the tests' many interpreters would compile SciPy anew.
version=$(python -c 'import sysconfig; print(sysconfig.get_python_version())')

# Puts the Python of this conda platform in $home/python.
fetch_python() {
    command -v micromamba > /dev/null || fail "micromamba is needed on the path, to get Python from conda-forge."
    [ -e "$home/python/conda-meta/history" ] ||
        micromamba create --quiet --yes --prefix "$home/python" --platform "$1" --override-channels \
            --channel conda-forge "python=$version"
}

# Unpacks packages in the folder $1, unless that has been done with the same options of pip.
fetch_packages() {
    local stamp=$home/packages-$(cksum <<< "$*" | cut -d ' ' -f 1)
    [ -e "$stamp" ] || python -m pip install --quiet --upgrade --target "$@"
    touch "$stamp"
}

# Builds $home/wheel/*.whl for the platform $1. $2 is the compiler with its options, $3 the modules' suffix,
# and $4 what they are linked with.
build_wheel() {
    rm -rf "$home/wheel"
    fetch_packages "$home/tools" "setuptools>=77" "Cython>=3.1" scipy
    # Without isolation, the kernels that have not changed are not compiled again.
    PYTHONPATH="$home/tools" _PYTHON_HOST_PLATFORM=$1 CC=$2 CFLAGS=-DNDEBUG LDSHARED="$2 -shared ${4:-}" \
        SETUPTOOLS_EXT_SUFFIX=$3 python -m pip wheel --quiet --no-deps --no-build-isolation --wheel-dir "$home/wheel" .
}

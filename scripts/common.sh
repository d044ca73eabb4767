# shellcheck shell=bash
# Set-up steps for the scripts beside this file. Sourcing it moves to the root of the checkout.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

fail() {
    echo "error: $*" >&2
    exit 1
}

# Installs Debian packages, and fails where apt-get is absent or would need a password.
apt_install() {
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    command -v apt-get > /dev/null || return 1
    if [ "$(id -u)" != 0 ]; then
        sudo -n true 2> /dev/null || return 1
        apt=(sudo -n "${apt[@]}")
    fi
    echo "Installing $* with apt-get"
    # One unreachable source fails the update, although the others may serve.
    "${apt[@]}" update || true
    "${apt[@]}" install -y --no-install-recommends "$@" > /dev/null
}

# Each argument is a program, or PROGRAM:PACKAGE where its Debian package has another name.
need_programs() {
    local program missing=()
    for program in "$@"; do
        command -v "${program%%:*}" > /dev/null || missing+=("${program#*:}")
    done
    [ ${#missing[@]} = 0 ] || apt_install "${missing[@]}" ||
        fail "not found: ${missing[*]}. Install with your system's package manager, then run this again."
}

can_build() {
    "$1" -c 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' 2> /dev/null
}

create_venv() {
    local python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "Python 3.11 or later is needed. Set PYTHON to one, as in: PYTHON=python3.12 bash $0"
    can_build "$python" || { apt_install python3-venv python3-dev && can_build "$python"; } ||
        fail "$python lacks its C headers or venv (on Debian: python3-dev and python3-venv)."
    command -v cc > /dev/null || apt_install build-essential ||
        fail "a C compiler is needed (on Debian: build-essential; on macOS: xcode-select --install)."
    "$python" -m venv .venv
}

# Activates .venv, creating it if need be.
use_venv() {
    [ -x .venv/bin/pip ] || create_venv
    export VIRTUAL_ENV="$PWD/.venv" PATH="$PWD/.venv/bin:$PATH" PIP_DISABLE_PIP_VERSION_CHECK=1
}

# Installs the checkout in .venv with the extras named, unless they are there and the build is up to date.
install_package() {
    local extra extras="$*" stamp stamps=() stale=
    use_venv
    for extra in package "$@"; do
        stamp=".venv/installed-$extra"
        stamps+=("$stamp")
        [ -e "$stamp" ] && [ -z "$(find pyproject.toml setup.py vrp_ext -newer "$stamp")" ] || stale=yes
    done
    [ -n "$stale" ] || return 0
    echo "Compiling vrpopt and installing it in .venv"
    python -m pip install --quiet --editable ".${extras:+[${extras// /,}]}"
    python -m compileall -q src # as for any installed package; the tests start many interpreters
    touch "${stamps[@]}"
}

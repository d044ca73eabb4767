#!/usr/bin/env bash
# Builds a Windows wheel with MinGW, and tests it in a Windows Python under Wine. Arguments go to pytest,
# in the place of the tests that are known to pass there.

source "$(dirname "$0")/cross.sh"
home=$PWD/build/windows

need_programs wine wineserver:wine64 x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32
fetch_python win-64
# pip judges the markers by this machine, so what only Windows needs is named too.
fetch_packages "$home/python/Lib/site-packages" --platform win_amd64 --only-binary :all: \
    numpy scipy loky psutil threadpoolctl tqdm colorama tzdata \
    pytest pytest-xdist hypothesis iminuit matplotlib ml_dtypes openpyxl pandas pint python-calamine \
    distributed gest-api optuna submitit
fetch_packages "$home/python/Lib/site-packages" pip odfpy # odfpy comes only as source.
build_wheel win-amd64 "x86_64-w64-mingw32-gcc -DMS_WIN64 -I$home/python/include" ".cp${version/./}-win_amd64.pyd" \
    "-static-libgcc $home/python/python${version/./}.dll"

export WINEPREFIX=$home/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml="
trap 'wineserver --kill || true' EXIT # It serves this prefix alone.
[ -d "$WINEPREFIX" ] || wine winecfg -v win10
WINEDLLOVERRIDES+=";ucrtbase=n,b" # Wine's own C library lacks functions that NumPy calls.
export WINEPATH=Z:${home//\//\\}\\python
unset PYTHONPATH

# Wine's Python cannot start on every kind of stream, and can on pipes.
windows_python() {
    true | wine "$home/python/python.exe" "$@" 2>&1 | cat
}

windows_python -m pip install --quiet --no-index --no-warn-script-location --force-reinstall --no-deps "$home"/wheel/*.whl
if [ $# = 0 ]; then
    exchange=$(mktemp -d "$home/exchange.XXXXXX")
    python=(env PYTHONPATH="$PWD/src" python)
    "${python[@]}" scripts/check_exchange.py "$exchange/from linux" 2
    windows_python scripts/check_exchange.py "$exchange/from linux" 4
    windows_python scripts/check_exchange.py "$exchange/from windows" 2
    "${python[@]}" scripts/check_exchange.py "$exchange/from windows" 4
    rm -r "$exchange"
    # The library that reads workbooks does not load in Wine 8.
    set -- -q tests/{kernels,core,released,run/checkpoint,simulator/formats,simulator/test_windows.py} \
        --deselect tests/simulator/formats/test_tables.py::test_a_workbook_is_read_as_it_holds_its_numbers
fi
windows_python -m pytest -p no:cacheprovider "$@"

"""Make sure that BLIS is the only BLAS that vrpopt loads here. Run it in the environment of the tests."""

import sys

from threadpoolctl import threadpool_info

import vrpopt

if __name__ == "__main__":
    loaded = {library["internal_api"] for library in threadpool_info() if library["user_api"] == "blas"}
    if loaded != {"blis"}:
        sys.exit(f"BLIS should be the only BLAS, but these are loaded: {', '.join(sorted(loaded)) or 'none'}")
    print(f"vrpopt {vrpopt.__version__} runs on BLIS")

import sys

# These need the locks or the signals of Unix, libEnsemble, or the benchmarks' peers.
NOT_ON_WINDOWS = [
    "benchmarks",
    "core/test_locks.py",
    "integrations/test_gest.py",
    "simulator/execution/test_clusters.py",
]
collect_ignore = NOT_ON_WINDOWS if sys.platform == "win32" else []

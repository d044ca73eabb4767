"""Benchmarks of vrpopt. Run them from the root of a checkout; benchmarks/README.md describes each."""

import os

# Times are CPU times of one core, and threads only slow matrices of these sizes.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

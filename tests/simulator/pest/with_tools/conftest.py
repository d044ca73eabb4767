"""These tests need MODFLOW 6 and pyemu, which `bash .ci/run pest` installs apart from everything else."""

import os

collect_ignore_glob = [] if os.environ.get("VRPOPT_TEST_PEST") else ["test_*.py"]

"""Make sure that the kernels in use are checked, so that passing tests under AddressSanitizer mean something.

Run it in the environment of those tests.
"""

import importlib
import subprocess
import sys
from pathlib import Path

SOURCES = Path(__file__).resolve().parent.parent / "vrp_ext"

# The array claims one element more than it has, which only the sanitizer can know.
OVERRUN = """
import numpy as np
from vrpopt._kernels.geometry import normalize

normalize(np.lib.stride_tricks.as_strided(np.ones(200), shape=(201,)))
"""

# One of the bounds is too short, which Cython's check finds before any memory is touched.
BAD_INDEX = """
import numpy as np
from vrpopt._kernels.geometry import room

room(np.zeros(3), np.ones(3), np.zeros(3), np.ones(2))
"""


def complaint(code: str) -> str:
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


if __name__ == "__main__":
    kernels = [importlib.import_module(f"vrpopt._kernels.{source.stem}") for source in SOURCES.glob("*.pyx")]
    for kernel in kernels:
        if b"__asan_report_store" not in Path(kernel.__file__).read_bytes():
            sys.exit(f"{kernel.__file__} was built without AddressSanitizer")
    if "AddressSanitizer: heap-buffer-overflow" not in complaint(OVERRUN):
        sys.exit("AddressSanitizer did not report an access beyond the end of an array")
    if "Out of bounds on buffer access" not in complaint(BAD_INDEX):
        sys.exit("the kernels in use have no bounds checks")
    print(f"{len(kernels)} kernels are instrumented, and an overrun is caught")

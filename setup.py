"""Builds each Cython source in vrp_ext/ into the private subpackage vrpopt._kernels."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Cython's bounds checks guard only memoryviews. AddressSanitizer (GCC or Clang) also guards raw pointers.
SANITIZED = os.environ.get("VRPOPT_ASAN") == "1"
CHECKED = SANITIZED or os.environ.get("VRPOPT_BOUNDSCHECK") == "1"

# Each kind of build has its own folder, or one would reuse another's files.
BUILD = "build/asan" if SANITIZED else "build/checked" if CHECKED else "build/fast"

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}
SANITIZER = ["-fsanitize=address"] if SANITIZED else []
# Without optimization the build is quick, no access is optimized away, and a report names its line.
OPTIMIZATION = ["-O0", "-g1"] if SANITIZED else ["-O3", "-g0"]
FLAGS = [] if sys.platform == "win32" else [*OPTIMIZATION, "-fno-math-errno", *SANITIZER]

extensions = [
    Extension(
        f"vrpopt._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=["vrp_ext"],
        extra_compile_args=FLAGS,
        extra_link_args=SANITIZER,
    )
    for source in sorted(Path("vrp_ext").glob("*.pyx"))
]
setup(
    ext_modules=cythonize(
        extensions, compiler_directives=DIRECTIVES, include_path=["vrp_ext"], build_dir=BUILD
    ),
    options={"build": {"build_base": BUILD}},
)

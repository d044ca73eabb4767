"""Builds each Cython source in vrp_ext/ into the private subpackage vrpopt._kernels."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("VRPOPT_BOUNDSCHECK") == "1"
BUILD = "build/checked" if CHECKED else "build/fast"  # apart, or one would reuse the other's files

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-fno-math-errno"]

extensions = [
    Extension(
        f"vrpopt._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=["vrp_ext"],
        extra_compile_args=FLAGS,
    )
    for source in sorted(Path("vrp_ext").glob("*.pyx"))
]
setup(
    ext_modules=cythonize(
        extensions, compiler_directives=DIRECTIVES, include_path=["vrp_ext"], build_dir=BUILD
    ),
    options={"build": {"build_base": BUILD}},
)

"""Switching a mechanism off, and reporting what that changes."""

import argparse
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from ..harness.scoring import geometric_mean


@contextmanager
def replaced(package: str, stand_ins: Mapping[str, object]) -> Iterator[None]:
    """The names are relative to the package. One that does not exist is an error."""
    with ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(patch(f"{package}.{name}", stand_in))
        yield


def mean_ratio(ratios: np.ndarray) -> str:
    """The geometric mean, and its standard error."""
    mean = geometric_mean(ratios)
    return f"{mean:.2f} ± {mean * np.log(ratios).std() / math.sqrt(len(ratios)):.2f}"


def read_options(description: str, mechanisms: Mapping[str, object], seeds: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--seeds", type=int, default=seeds, help=f"how many (default: {seeds})")
    add("--only", nargs="+", choices=mechanisms, default=list(mechanisms), metavar="MECHANISM")
    add("--processes", type=int, default=1, help="more than one needs Linux or macOS")
    add("--docs", action="store_true", help="also write the table into benchmarks/results/")
    options = parser.parse_args()
    if min(options.seeds, options.processes) < 1:
        parser.error("--seeds and --processes must be at least 1")
    if options.docs and options.only != list(mechanisms):
        parser.error("--docs is for all the mechanisms")
    return options

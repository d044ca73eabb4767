"""The options that the benchmarks of the global search share, and vrpopt as their solver."""

import argparse
from dataclasses import dataclass

from ..harness.ours import Ours
from ..harness.output import RESULTS, publish
from ..harness.trial import Trial

PAGE = RESULTS / "global-search.md"


@dataclass(frozen=True)
class OursGlobal(Ours):
    def arguments(self, trial: Trial) -> dict[str, object]:
        return super().arguments(trial) | {"search": "global"}


def global_options(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--complete", action="store_true", help="make every run, not a sample; this can take many hours")
    add("--processes", type=int, default=1, help="more than one needs Linux or macOS")
    add("--docs", action="store_true", help="also write the tables into benchmarks/results")
    return parser


def read_options(description: str) -> argparse.Namespace:
    return global_options(description).parse_args()


def report(options: argparse.Namespace, name: str, *parts: str) -> None:
    publish(name, "\n\n".join(parts), options.docs, PAGE)

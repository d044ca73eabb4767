"""The table `run.slurm` of a study, as options of `sbatch` and lines of the job's script."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vrpopt.cluster.slurm import destinations
from vrpopt.simulator.study.document import Section

SPARE_MINUTES = 2  # of a job beside its simulations, to start Python and to copy and read files

# The keys are those of submitit, so each may also have `slurm_` before it.
_PREFIX = "slurm_"
_COUNTS = {
    "timeout_min": "time",
    "nodes": "nodes",
    "tasks_per_node": "ntasks-per-node",
    "cpus_per_task": "cpus-per-task",
    "gpus_per_node": "gpus-per-node",
}
_RENAMED = {"name": "job-name", "num_gpus": "gpus-per-node"}
_OPTIONS = (
    *("account", "comment", "constraint", "cpus_per_gpu", "dependency", "exclude", "exclusive"),
    *("gpus_per_task", "gres", "job_name", "mail_type", "mail_user", "mem", "mem_per_cpu", "mem_per_gpu"),
    *("nodelist", "ntasks_per_node", "partition", "qos", "time", "wckey"),
)
_WITHOUT_EFFECT = ("array_parallelism", "signal_delay_s", "stderr_to_stdout", "use_srun")
_OTHERS = ("mem_gb", "additional_parameters", "setup", "teardown", "srun_args")
_NAMES = (*_COUNTS, *_RENAMED, *_OPTIONS, *_WITHOUT_EFFECT, *_OTHERS)
_LOCAL_CLUSTERS = ("local", "debug")
_KEYS = (
    *(prefix + name for name in _NAMES for prefix in ("", _PREFIX)),
    *(f"{cluster}_{name}" for cluster in _LOCAL_CLUSTERS for name in ("setup", "name", "mem_gb", *_COUNTS)),
    "cluster",
)
# With these, a job would not be one evaluation that runs while vrpopt goes on.
_REFUSED_OPTIONS = ("array", "wait", "wrap", "test-only")
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")


@dataclass(frozen=True)
class SlurmSettings:
    options: Mapping[str, Any]  # by sbatch's long names; True stands for an option without a value
    setup: list[str]
    teardown: list[str]
    srun_args: list[str]
    local: bool

    def arguments(self) -> list[str]:
        return [
            f"--{name}" if value is True else f"--{name}={value}"
            for name, value in self.options.items()
            if value is not False
        ]

    def clusters(self) -> list[str]:
        """Where an earlier run may have left jobs."""
        return destinations(str(self.options.get("clusters") or self.options.get("cluster") or ""))


def read_slurm_settings(content: Mapping[str, Any], file: Path, timeouts: Sequence[float]) -> SlurmSettings:
    """`timeouts` are those of an evaluation's attempts. Raises StudyError for settings that cannot work."""
    table = Section(dict(content), _KEYS, file, "run.slurm")
    cluster = table.choice("cluster", ("slurm", *_LOCAL_CLUSTERS)) or "slurm"

    def key_of(name: str, prefix: str = _PREFIX) -> str:
        return prefix + name if prefix + name in table else name

    options: dict[str, Any] = {"job-name": "vrpopt", "nodes": 1}
    for name, option in _COUNTS.items():
        if (count := table.count(key_of(name), least=0 if name == "gpus_per_node" else 1)) is not None:
            options[option] = count or False
    if gigabytes := table.number(key_of("mem_gb")):
        options["mem"] = f"{math.ceil(1024 * gigabytes)}M"
    elif gigabytes == 0:  # which asks for all that the node has
        options["mem"] = 0
    for name in (*_RENAMED, *_OPTIONS):
        if key_of(name) in table:
            options[_RENAMED.get(name, name.replace("_", "-"))] = _value(table, key_of(name))
    more = table.section(key_of("additional_parameters"))
    for name in more.content:
        if (option := name.lstrip("-").replace("_", "-")) in _REFUSED_OPTIONS:
            raise more.error(name, "cannot be used, since each job runs one evaluation")
        options[option] = _value(more, name)

    if math.isfinite(timeout := max(timeouts)):
        needed = math.ceil(sum(timeouts) / 60) + SPARE_MINUTES
        with table.blame(""):
            if _seconds(limit := options.setdefault("time", needed)) <= timeout:
                raise ValueError(
                    f"Slurm would end a job at its time limit ({limit}), before the simulator's timeout of "
                    f"{timeout:g} s. Leave the limit out, or set timeout_min = {needed}."
                )
    local = cluster != "slurm"
    return SlurmSettings(
        options,
        setup=_lines(table, key_of("setup", f"{cluster}_")),
        teardown=_lines(table, "teardown" if local else key_of("teardown")),
        srun_args=[] if local else _lines(table, key_of("srun_args")),
        local=local,
    )


def _value(table: Section, key: str) -> Any:
    value = table.content[key]
    if not isinstance(value, str | int | float) or "\0" in str(value):
        raise table.error(key, "must be text, a number, true or false")
    return value


def _lines(table: Section, key: str) -> list[str]:
    return [item.text(key) or "" for item in table.items(key) if item.content[key] != ""]


def _seconds(limit: Any) -> float:
    """Slurm reads M, M:S, H:M:S, D-H, D-H:M and D-H:M:S, rounds up to minutes, and takes 0 for no limit."""
    if str(limit).upper() in ("INFINITE", "UNLIMITED", "FALSE"):
        return math.inf
    if not (found := _TIME.fullmatch(str(limit))):
        raise ValueError(f"the time limit {limit!r} is neither whole minutes nor of the form '1-12:30:00'")
    days, first, second, third = (int(part or 0) for part in found.groups())
    hours, minutes, seconds = (first, second, third) if found[1] or found[4] else (0, first, second)
    return 60 * (60 * (24 * days + hours) + minutes + math.ceil(seconds / 60)) or math.inf

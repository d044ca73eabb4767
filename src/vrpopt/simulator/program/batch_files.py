"""Starting a batch file of Windows, whose arguments `cmd.exe` would otherwise take for commands."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Sequence

_SPECIAL = re.compile(r'[&|<>^%()"!]')


def is_batch_file(program: str) -> bool:
    return program.lower().endswith((".bat", ".cmd"))


def batch_line(words: Sequence[str]) -> tuple[str, dict[str, str]]:
    """A line for `cmd.exe`, and the environment variables that it needs.

    No quoting protects a percent sign. But a variable is expanded only once, so a special word goes in one.
    """
    parts, variables = [], {}
    for i, word in enumerate(words):
        if _SPECIAL.search(word):
            variables[f"VRPOPT_WORD_{i}"] = word.replace('"', '""')
            parts.append(f'"%VRPOPT_WORD_{i}%"')
        else:
            parts.append(subprocess.list2cmdline([word]))
    return " ".join(parts), variables

import contextlib
import os
import re
import sys

import pytest

from vrpopt.simulator.commands.display import wrap_values


@pytest.mark.parametrize("width", [30, 47, 79])
def test_values_that_do_not_fit_are_counted(width):
    lines = wrap_values({f"x{i}": 1 / 3 for i in range(40)}, width, 3)
    assert (len(lines), max(map(len, lines)) <= width) == (3, True)
    assert "".join(lines).count("=") + int(re.search(r"and (\d+) more$", lines[-1])[1]) == 40


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_narrow_terminal_shows_the_best_values_and_no_line_wraps(bench):
    import termios

    bench.shell_study("echo $1", run="max_evals = 3")
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 30))
    bench.start("run", stderr=theirs)
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while part := terminal.read(4096):
            shown += part
    lines = re.split(r"[\r\n]|\x1b\[A", shown.decode())
    assert any("x = 0.5" in line for line in lines)
    assert [line for line in lines if len(line) >= 30 and "Results go to" not in line] == []

"""What differs on Windows. Elsewhere, other tests cover the same ground with `sh` and signals."""

import json
import os
import stat
import subprocess
import sys
import threading

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")

BOWL = "import sys\nx = float(sys.argv[1])\nprint((x - 1) ** 2)\n"
# It starts a child and a grandchild, of which the first ends at once, and then waits for the file `go`.
FAMILY = """
import os, subprocess, sys, time
here, depth = os.environ["HERE"], len(sys.argv) - 2
with open(os.path.join(here, f"pid{depth}"), "a") as file:
    print(os.getpid(), file=file)
if depth < 2:
    subprocess.Popen([sys.executable, "-S", *sys.argv, "child"])
while depth != 1 and not os.path.exists(os.path.join(here, "go")):
    time.sleep(0.1)
if depth == 0:
    print(7)
"""
# The command in a console of its own, in which the key is pressed once the simulator's family is complete.
AT_A_CONSOLE = """
import ctypes, os, signal, sys, threading, time
from vrpopt.cli import main

def press():
    while not os.path.exists(os.path.join(os.path.dirname(sys.argv[1]), "pid2")):
        time.sleep(0.1)
    if sys.argv[2] == "Ctrl-C":
        os.kill(0, signal.CTRL_C_EVENT)
    else:
        signal.raise_signal(signal.SIGBREAK)  # Wine's console does not pass this key on.

ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)  # The tests may run with Ctrl-C ignored.
threading.Thread(target=press, daemon=True).start()
sys.exit(main(["run", sys.argv[1]]))
"""


def write_study(bench, script, *, command=None, variables="", simulator="", run="max_evals = 1"):
    bench.write("my model/solve.py", script)
    bench.write(
        "study.toml",
        f"""
        [variables]
        x = {{ start = 0.5, lower = -5, upper = 5 }}
        {variables}
        [simulator]
        command = {json.dumps(command or [sys.executable, "-S", "solve.py", "{{x}}"])}
        copy = {{ "solve.py" = '{bench.folder}\\my model\\solve.py' }}
        env.HERE = '{bench.folder}'
        {simulator}
        [run]
        {run}
        """,
    )


def living(bench):
    return [pid for depth in range(3) for pid in bench.alive(f"pid{depth}")]


def test_a_batch_file_gets_the_users_text_as_text(bench):
    name = "R&D (x^2) > a | b"  # A percent sign is left out, since the cmd.exe of Wine expands twice.
    bench.write("tools & more/run it.bat", f'@"{sys.executable}" -S solve.py %*\r\n')
    write_study(
        bench,
        "import os, sys\nopen(os.environ['HERE'] + '/seen', 'w').write(repr(sys.argv[1:]))\nprint(1)",
        command=["tools & more\\run it.bat", "{{x}}", name, "two words"],
    )
    assert bench("check").code == 0
    assert bench.lines("seen") == [repr(["0.5", name, "two words"])]


def test_a_batch_file_reports_failure_by_its_exit_code(bench):
    bench.write("solve.bat", "@echo no licence\r\n@exit /b 3\r\n")
    write_study(bench, BOWL, command="solve {{x}}")
    reply = bench("check")
    assert reply.code == 1 and "Failed: exit code 3" in reply.out and "no licence" in reply.out


def test_a_line_for_the_shell_and_a_file_behind_a_backslash(bench):
    write_study(
        bench,
        BOWL,
        command=f'mkdir out && "{sys.executable}" -S solve.py {{{{x}}}} > out\\value.txt',
        simulator="shell = true\n[outputs]\ny = { file = 'out\\value.txt' }",
    )
    assert "y = 0.25" in bench("check").out


def test_a_control_file_with_a_batch_file(bench):
    bench.study, bench.results = bench.folder / "CASE.PST", bench.folder / "CASE.vrpopt"
    bench.write("model.bat", "@copy in\\k.txt OUT.TXT > nul\r\n")
    bench.write("in/k.tpl", "ptf ~\r\n~k          ~\r\n")
    bench.write("out.ins", "pif ~\r\nl1 !h!\r\n")
    bench.write(
        "CASE.PST",
        "pcf version=2\r\n* control data keyword\r\npar_sigma_range 0\r\n* parameter data\r\n"
        "k none relative 1 0 5 k 1 0 1\r\n* observation data\r\nh 2 1 head\r\n"
        "* model command line\r\nmodel\r\n"
        "* model input\r\n.\\in\\k.tpl .\\in\\k.txt\r\n* model output\r\nout.ins out.txt\r\n",
    )
    assert bench("run", "--workers", "2").code == 0
    assert float(bench.lines("CASE.vrpopt/CASE.par")[1].split()[1]) == pytest.approx(2)


def test_read_only_copies_are_removed_and_an_open_file_delays_a_restart(bench):
    write_study(bench, BOWL, run='max_evals = 3\nkeep = "none"')
    (bench.folder / "my model" / "solve.py").chmod(stat.S_IREAD)
    assert bench("check").code == bench("check").code == bench("run").code == 0
    assert not list((bench.results / "evaluations").iterdir())
    threading.Timer(0.2, (bench.results / "log.txt").open().close).start()
    assert bench("run", "--restart").code == 0
    assert (bench.results / "archive" / "1" / "log.txt").exists()


def test_a_timeout_ends_the_whole_tree(bench):
    write_study(bench, FAMILY, simulator="timeout = 20")
    assert bench("run").code == 1 and bench.status()["failures"] == {"timeout": 1}
    assert bench.lines("pid2") and not living(bench)


@pytest.mark.parametrize(("key", "code"), [("Ctrl-C", 130), ("Ctrl-Break", 143)])
def test_a_key_ends_the_whole_tree_and_the_point_stays_pending(bench, key, code):
    write_study(bench, FAMILY)
    line = [sys.executable, "-c", AT_A_CONSOLE, bench.study, key]
    run = subprocess.run(line, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW, timeout=120)
    assert (run.returncode, b"Traceback" in run.stderr, living(bench)) == (code, False, [])
    assert [bench.status()[key] for key in ("evaluations", "pending", "running")] == [0, 1, 0]


def test_a_killed_run_resumes_and_its_simulation_is_not_run_twice(bench):
    write_study(bench, FAMILY)
    run = bench.start("run")
    bench.wait_until(lambda: bench.lines("pid2"))
    assert bench.status()["active"] and "being run by another process" in bench("run").err
    run.kill()
    run.wait()
    assert [bench.status()[key] for key in ("active", "running")] == [False, 1]
    bench.write("go", "")
    assert bench("run").code == 0
    assert bench.status()["best"]["objective"] == 7 and len(bench.lines("pid0")) == 1


def test_a_cluster_study_is_tried_out_locally(bench):
    write_study(bench, BOWL, run='max_evals = 2\nworkers = 2\nslurm = { cluster = "local" }')
    assert bench("run").code == 0 and bench.status()["evaluations"] == 2
    assert "lines for bash" in bench("run", "--max-evals", "3", "--set", "slurm.setup=module load x").err


def test_names_that_the_code_page_lacks(bench):
    write_study(
        bench, BOWL, command=[sys.executable, "-S", "solve.py", "{{x}}", "{{λé}}"], variables='"λé" = 1.0'
    )
    environment = os.environ | {"PYTHONIOENCODING": "cp850"}
    printed, _ = bench.start("run", text=False, env=environment).communicate()
    assert "\\u03bbé = 1.0" in printed.decode("cp850")
    assert bench("status", "--csv", str(bench.folder / "all.csv")).code == 0
    assert (bench.folder / "all.csv").read_bytes().startswith("\ufeffevaluation,x,λé,".encode())

"""One simulation from files to values, as `vrpopt check` shows it."""

import json
import os

import pytest


def test_each_value_is_shown_with_its_line(bench):
    bench.shell_study(
        'echo header; echo "CL = $1 at stall"; echo \'{"CD": 0.02}\' > drag.json',
        more="""
        [outputs]
        CL = { after = "CL =" }
        CD = { file = "drag.json", json = "CD" }
        [objective]
        maximize = "CL / CD"
        """,
    )
    reply = bench("check")
    assert reply.code == 0
    assert "CL = 0.5\n      from stdout.txt, line 2: CL = 0.5 at stall" in reply.out
    assert "Objective to maximize: 25.0" in reply.out
    assert not (bench.results / "checkpoint.jsonl").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_template_keeps_its_encoding_and_line_ends(bench, encoding):
    template = "* 5 µm, {a*b}\r\nw {{x:.3e}}\nend\r"
    bench.write("décks/my deck.in", template, encoding)
    bench.shell_study("echo 1", simulator="templates = 'décks\\my deck.in'")
    assert bench("check").code == 0
    written = (bench.results / "check" / "décks" / "my deck.in").read_bytes()
    assert written == template.replace("{{x:.3e}}", "5.000e-01").encode(encoding)


def test_steps_share_a_folder_with_copies_links_and_json_parameters(bench):
    bench.write("mesh/a.txt", "2\n")
    bench.write("big/b.txt", "3\n")
    bench.write("deck.tpl", "{{n}}\n")
    bench.write(
        "study.toml",
        """
        variables = { x = 0.1, n = { start = 4, lower = 4, upper = 4, integer = true } }
        [simulator]
        steps = ["cat mesh/a.txt big/b.txt deck > all", "rm mesh/a.txt; awk '{s += $1} END {print s}' all"]
        shell = true
        parameters = "json"
        templates = { deck = "deck.tpl" }
        copy = ["mesh"]
        link = ["bi*"]
        """,
    )
    assert "value = 9.0" in bench("check").out
    assert (bench.folder / "mesh" / "a.txt").exists()
    assert (bench.results / "check" / "big").is_symlink()
    assert json.loads((bench.results / "check" / "parameters.json").read_text()) == {"x": 0.1, "n": 4}


def test_without_a_shell_arguments_stay_text(bench):
    bench.write("study.toml", "variables.x = 2\nsimulator.command = ['echo', '$HOME;', '*', '{{x}}']")
    assert "line 1: $HOME; * 2.0" in bench("check").out


def test_the_files_of_dakota_and_nomad(bench):
    bench.shell_study(
        'cp "$3" seen; echo "7 f" > "$4"; echo "8 g" >> "$4"', simulator='parameters = "dakota"'
    )
    assert "value = 7.0" in bench("check").out
    assert [line.split() for line in bench.lines("study.vrpopt/check/seen")] == [
        *(["2", "variables"], ["5.0000000000000000e-01", "x"], ["2.5000000000000000e-01", "y"]),
        *(["1", "functions"], ["1", "ASV_1:value"]),
        *(["2", "derivative_variables"], ["1", "DVV_1:x"], ["2", "DVV_2:y"]),
        *(["0", "analysis_components"], ["0", "eval_id"], ["0", "metadata"]),
    ]
    bench.edit("study.toml", '"dakota"', '"aprepro"')
    assert bench("check").code == 0
    assert bench.lines("study.vrpopt/check/seen")[0].split() == ["{", "DAKOTA_VARS", "=", "2", "}"]
    bench.shell_study('cat "$3"', simulator='parameters = "nomad"')
    assert "value = 0.5\n      from stdout.txt, line 1: 0.5 0.25" in bench("check").out


@pytest.mark.parametrize(
    ("script", "simulator", "more", "expected"),
    [
        (
            "echo 1; echo no licence >&2; exit 3",
            "",
            "",
            ["Failed: exit code 3", "| no licence", "sh simulate.sh 0.5"],
        ),
        ("echo 1; kill -SEGV $$", "", "", ["killed by SIGSEGV"]),
        ("echo ERROR 13", "", "", ["cannot read value", "follows the word 'ERROR'"]),
        (
            "echo no convergence >&2; echo 1",
            "failure_texts = 'no convergence'",
            "",
            ["printed no convergence"],
        ),
        ("echo 1e20", "failure_values = [1e20]", "", ["failure value in value"]),
        ('echo FAIL 1 > "$4"', 'parameters = "dakota"', "", ["reported failure"]),
        ("true", "", "[outputs.f]\nfile = 'old.txt'", ["no file old.txt"]),
        ("true", "copy = 'old.txt'", "[outputs.f]\nfile = 'old.txt'", ["stale file old.txt"]),
        ("true", "stdin = 'old.txt'", "", ["cannot start", "Add it to `copy` or `link`"]),
        ("echo 0", "", "[objective]\nminimize = 'log(value)'", ["objective undefined", "value = 0.0"]),
        (r"printf '\033[2J' >&2; exit 1", "", "", ["| [2J"]),
    ],
)
def test_a_failure_is_explained(bench, script, simulator, more, expected):
    bench.write("old.txt", "5")
    bench.shell_study(script, simulator=simulator, more=more)
    reply = bench("check")
    assert reply.code == 1
    assert [part for part in expected if part not in reply.out] == []


def test_a_vector_is_shown_with_its_ends(bench):
    more = "[outputs]\nv = { column = 'v', unit = 'V' }\n[objective]\nminimize = 'rms(v)'"
    bench.shell_study('printf "t v\\n0 1.5\\n1 2\\n2 -3\\n"', more=more)
    assert (
        "v has 3 rows: 1.5 ... -3 V\n"
        "      first from stdout.txt, line 2: 0 1.5\n      last from stdout.txt, line 4: 2 -3\n"
    ) in bench("check").out


def test_arithmetic_and_definitions_reach_a_command(bench):
    bench.write(
        "study.toml",
        "variables.x = 2\ndefine.area = 'x^2'\n"
        "simulator.command = 'echo \"{{2 * z}}\" {{area + 1:.1f}} {{3 * x}}'",
    )
    out = bench("check").out
    assert "line 1: {{2 * z}} 5.0 6.0" in out
    assert "warning: {{2 * z}} is no arithmetic on the variables" in out


def test_a_dakota_driver_gets_its_components_and_its_template_folder(bench):
    bench.write("templatedir/mesh.dat", "1.5 mass[1]\n")
    bench.write("templatedir/load.dat", "2.5 stress(2)\n")
    bench.shell_study(
        'cat mesh.dat "$(awk \'/AC_1:/ { print $1 }\' "$3")" > "$4"',
        simulator='parameters = "dakota"\nanalysis_components = ["load.dat"]\ncopy = { "." = "templatedir" }',
        more="[outputs]\nstress = { position = 2 }",
    )
    assert "stress = 2.5" in bench("check").out


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_named_with_the_way_on(bench):
    bench.shell_study("echo 1", run="max_evals = 2")
    bench.results.mkdir()
    (bench.results / "log.txt").symlink_to("/dev/full")
    reply = bench("run")
    assert (reply.code, f"full at {bench.results}" in reply.err, "goes on" in reply.err) == (1, True, True)
    (bench.results / "log.txt").unlink()
    assert bench("run").code == 0


def test_it_refuses_a_time_limit_on_slurm_that_cannot_work(bench):
    bench.shell_study("echo 1", simulator="timeout = 600", run="slurm = { timeout_min = 5 }")
    reply = bench("check")
    assert reply.code == 2 and "timeout_min" in reply.err and "is valid" not in reply.out

import pytest

import vrpopt
from vrpopt.cli import main


@pytest.mark.parametrize(
    ("line", "code", "expected"),
    [
        ("--version", 0, f"vrpopt {vrpopt.__version__}"),
        ("--help", 0, "exit codes"),
        ("tell --help", 0, "NAME=NUMBER"),
        ("", 2, "usage: vrpopt"),
        ("staus study.toml", 2, "Did you mean 'status'?"),
        ("ask study.toml -n 0", 2, "at least 1"),
        ("status study.toml --json --csv -", 2, "not allowed"),
    ],
)
def test_usage(capsys, line, code, expected):
    with pytest.raises(SystemExit) as ending:
        main(line.split())
    assert ending.value.code == code
    assert expected in capsys.readouterr()[bool(code)]


@pytest.mark.parametrize("command", ["run", "check", "status", "ask"])
def test_a_missing_study_is_one_line_and_leaves_nothing(tmp_path, capsys, command):
    assert main([command, str(tmp_path / "absent.toml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "absent.toml" in line
    assert not list(tmp_path.iterdir())

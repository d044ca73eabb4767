import pickle
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulator.pest.cases import write_case
from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.formats.pest.control import Term, read_control
from vrpopt.simulator.formats.pest.instructions import read_instructions
from vrpopt.simulator.formats.pest.matrices import Matrix, read_matrix, write_binary
from vrpopt.simulator.formats.pest.templates import PestTemplate, Source, narrowest, read_form, spell

LISTING = """\
STEP 1 DONE
 head =  1.5, flow=-2.5D+01;7
STEP 2 FAILED
STEP 2 DONE
  12.3456.78   9.25  label 4e-3
a,,3
"""


def read(folder, instructions, listing=LISTING, separators=""):
    (folder / "a.ins").write_text(f"pif ~\n{instructions}\n")
    (folder / "a.out").write_text(listing)
    reader = pickle.loads(pickle.dumps(read_instructions(folder / "a.ins", separators)))
    return dict(zip(reader.names, reader.read(folder / "a.out").value[:], strict=True))


@pytest.mark.parametrize(
    ("instructions", "expected"),
    [
        ("~head =~ !H! ~flow=~ !q! ~;~ !n!", {"h": 1.5, "q": -25, "n": 7}),
        ("l1 w !a!\nl2 w !b!", {"a": 1, "b": 2}),
        ("~STEP 2~ ~DONE~\nl1 [a]3:7 [b]8:12", {"a": 12.34, "b": 56.78}),
        ("l5 (a)18:18 !dum! !b!", {"a": 9.25, "b": 0.004}),
        ("l5 t14 !a!", {"a": 9.25}),
        ("l5 w w\n& !a! w\n& w !b!", {"a": 9.25, "b": 0.004}),
        ("l6 ~,~ ~,~ !a!", {"a": 3}),
    ],
)
def test_each_kind_of_instruction(tmp_path, instructions, expected):
    assert read(tmp_path, instructions) == expected


def test_further_separators(tmp_path):
    assert read(tmp_path, "l1 !a! !b! w !c!", "1|2|3\n", "|") == {"a": 1, "b": 2, "c": 3}


@pytest.mark.parametrize(
    ("instructions", "words"),
    [
        ("~STEP 3~ !a!", "no line has 'STEP 3'"),
        ("l2\n~head~ !a!", "no line after line 2"),
        ("l9 !a!", "ends after line 6"),
        ("l1 w !a! ~FAILED~", "'FAILED' does not follow"),
        ("l1 !a!", "a: 'STEP' is not a number"),
        ("l6 ~,~ !a!", "a: the value is missing"),
        ("l5 (a)13:15", "columns 13 to 15 are empty"),
        ("l1 w w w !a!", "no further word"),
    ],
)
def test_an_output_that_does_not_fit_names_the_instruction(tmp_path, instructions, words):
    with pytest.raises(ValueError, match=rf"{words}.*\(a.ins, line \d\)"):
        read(tmp_path, instructions)


@pytest.mark.parametrize("line", ["!a!", "l1 x7", "l1 ~open", "l0", "l1 [a]5:3", "l1 !a! !A!", "l1 !a"])
def test_a_faulty_instruction_is_reported_with_its_line(tmp_path, line):
    with pytest.raises(StudyError, match=r"a\.ins, line 4: "):
        read(tmp_path, f"l1\n\n{line}")


@pytest.mark.parametrize(
    ("value", "width", "expected"),
    [
        (12345.67, 8, "12345.67"),
        (12345.67, 6, "12346."),
        (12345.67, 5, "1.2e4"),
        (-0.123456, 5, "-.123"),
        (1e-5, 30, "0.00001"),
        (1.23456e-12, 8, "1.23e-12"),
        (9.9999, 4, "10."),
        (-1e-12, 4, None),
    ],
)
def test_a_number_has_the_most_digits_that_fit(value, width, expected):
    assert spell(value, width) == expected


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.integers(9, 26))
def test_a_spelled_number_fits_and_stays_as_it_is(value, width):
    written = spell(value, width)
    assert len(written) <= width and "." in written
    assert float(written) == pytest.approx(value, rel=5 * 10.0 ** (7 - width), abs=0)
    assert float(spell(float(written), width)) == float(written)


def test_a_template_keeps_its_columns_and_bytes(tmp_path):
    (tmp_path / "a.tpl").write_bytes(b"ptf $\r\n\xe9 $K   $|$ k      $|\r\n$t     $")
    form = read_form(tmp_path / "a.tpl")
    template = PestTemplate(form, {"k": Source("k", True), "t": Source("k", False, 2, 1)}, narrowest([form]))
    assert template.render({"k": 1 / 3}) == "\udce9 .33333|    .33333|\r\n1.666667"
    with pytest.raises(EvaluationFailed, match="too narrow"):
        template.render({"k": -1e-100})


@pytest.mark.parametrize(("content", "line"), [("ptf\n", 1), ("ptf ~\n\n~a~ ~b\n", 3), ("ptf ~\n~  ~", 2)])
def test_a_faulty_template_is_reported_with_its_line(tmp_path, content, line):
    (tmp_path / "a.tpl").write_text(content)
    with pytest.raises(StudyError, match=rf"a\.tpl, line {line}: "):
        read_form(tmp_path / "a.tpl")


def test_a_control_file_as_people_write_it(bench):
    more = "* Prior Information\np1 1.0*log(A) - 2.5D0 * b # why\n& = -3 0.5 pi\n++forecasts(y6) ++x(f(1))\n"
    write_case(bench, more)
    bench.edit("case.pst", "model.tpl model.in", '"my model.tpl" model.in')
    bench.write("case.pst", bench.study.read_text().replace("\n", "\r\n"), "utf-16")
    control = read_control(bench.study)
    assert control.equations["p1"][1:4] == (-3, 0.5, "pi")
    assert control.equations["p1"].terms == (Term(1, "a", True), Term(-2.5, "b", False))
    assert [control.settings[name].text for name in ("noptmax", "forecasts", "x")] == ["30", "y6", "f(1)"]
    assert control.parameters["d"].parent == "a" and control.templates[0].pest_file == "my model.tpl"


@pytest.mark.parametrize("name", ["k", "a_name_of_more_than_twelve_letters"])
def test_a_binary_matrix_is_read_back_and_a_short_one_refused(tmp_path, name):
    path, values = tmp_path / "a.jcb", np.array([[1.5, 0], [0, -2], [3, 4]])
    with path.open("wb") as file:
        write_binary(file, Matrix(["x", "y", "z"], [name, "s"], values))
    rows, columns, read = read_matrix(path)
    assert (rows, columns, read.toarray().tolist()) == (["x", "y", "z"], [name, "s"], values.tolist())
    for content in (path.read_bytes()[:-1], b"", struct.pack("<3i", 2**30, 2**30, 1)):
        path.write_bytes(content)
        with pytest.raises(StudyError, match="no binary matrix"):
            read_matrix(path)

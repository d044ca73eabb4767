import re
import tracemalloc

import numpy as np
import pytest

from vrpopt.simulator import vectors
from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.formats import tables
from vrpopt.simulator.formats.heads import Block
from vrpopt.simulator.formats.outputs import LastNumber, NthNumber
from vrpopt.simulator.formats.vector_outputs import JsonArray, NumberRange, TableColumn


@pytest.fixture
def read(tmp_path):
    def read(reader, content, encoding="utf-8"):
        (tmp_path / "output").write_bytes(content.encode(encoding))
        value = reader.read(tmp_path / "output").value
        return value if isinstance(value, float) else value[:].tolist()

    return read


def column(which, rows=None, order=None, **block):
    return TableColumn(which, Block(**block), rows, order)


SPICE = """Circuit: a divider with 2 resistors
        DC transfer characteristic  Mon Mar  4 10:00:00  2024
----------------------------------
Index   v-sweep         v(out)
----------------------------------
0\t0.000000e+00\t1.500000e+00\t
1\t1.000000e+00\t-2.00000e+00\t
\f
Index   v-sweep         v(out)
----------------------------------
2\t2.000000e+00\t3.250000e+00\t

Index   v-sweep         i(v1)
----------------------------------
0\t0.000000e+00\t9.000000e+00\t
Total analysis time (seconds) = 0.001
"""
COMPLEX = "Index   frequency       v(out)\n" + "".join(
    f"{i}\t{f:e}\t9.999605e-01,\t-6.28294e-03\t\n" for i, f in enumerate([1.5, -2, 3.25])
)
STEPS = "".join(
    f"""
 stresses (elem, integ.pnt.,sxx,syy) for set ALL and time  0.{step}000000E+01

         1   1  {first}  7.000000E+00
         1   2 -2.000000E+00  7.000000E+00
         2   1  3.250000E+00  7.000000E+00

 total volume for set ALL and time  0.{step}000000E+01

        6.000000E-03

 forces (elem, integ.pnt.,fx,fy) for set ALL and time  0.{step}000000E+01

         1   1  9.000000E+00  9.000000E+00
"""
    for step, first in [(1, "************"), (2, "1.500000E+00")]
)
SUMMARY = """
  ************
  Node Depths
  ************

  ----------------------------------
                      Depth  Time of
  Node     Type        Feet  Max
  ----------------------------------
  9        JUNCTION    1.50  0 04:00
  J10      JUNCTION   -2.00  0 02:31
  Out1     OUTFALL     3.25  0 04:01

  ************
  Node Inflows
  ************
  9        JUNCTION    9.00  0 04:00
"""
PAGE = "1    WING BOX      MARCH 4, 2024   PAGE {}\n\n     SUBCASE {}\n   ROD STRESSES\n   ID    AXIAL\n"
PAGED = (
    PAGE.format(1, 1) + "   1   9.0\n" + PAGE.format(2, 1) + "   2   9.0\n"
    + PAGE.format(3, 2) + "   1   1.5\n   2  -2.0\n" + PAGE.format(4, 2) + "   3   3.25\n END OF JOB\n"
)  # fmt: skip


@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (column(2), "0 1.5\n1 -2\n2 3.25\n"),
        (column(1), "1.5\n-2\n3.25\n"),
        (column(2), "3\n0 1.5\n1 -2\n2 3.25\n"),
        (
            column(2),
            "Run 7 of 9\n# t y\n0 1.5D0\n\n1 -2\nWarning: step 2 cut\n2 3.25\nTotal 2.75\nDone in 3 s\n",
        ),
        (column(2), "0.000E+00 1.500E+00\n1.000E+00-2.000E+00\n2.000E+00 3.250E+00"),
        (column(2), "0,0 1,5\n1,0 -2,0\n2,0 3,25\n"),
        (column("y"), "t,y\n0,1.5\n1,-2\nt,y\n2,3.25\n"),
        (column("y"), "y\n1,5\n-2\n3,25\n"),
        (column("Y"), "Report 2024\n\nt;y (m)\ns;m\n0;1,5\n;\n1;-2\n2;3,25\nMean;0,9\n"),
        (column("y"), '"t","note","y"\n0,"a, b",1.5\n1,"two\nlines",-2\n2,,3.25\n'),
        (column("y"), "| t | y |\n|---|---|\n| 0 | 1.5 |\n| 1 | -2 |\n| 2 | 3.25 |\n"),
        (
            column("Max Depth"),
            "Node   Type      Max Depth\nJ1  JUNCTION  1.5\nJ2  JUNCTION  -2\nO1  OUTFALL  3.25\n",
        ),
        (column("y"), "kind,y\nok,1.5\nwarning,-2\npage 2,3.25\n"),
        (column(3, after="A"), "A\n1 1 1.5\n1 2 -2\n1 3 3.25\n\ntime is 7\n\n9\n"),
        (column("v(out)"), SPICE),
        (column("time"), "i time\n0 1.5\n1 -2\n2 3.25\nElapsed time = 2\nFree pages = 7\nUsed pages = 9\n"),
        (column(3, after="Node Depths"), SUMMARY),
        (column("Depth", after="Node Depths"), SUMMARY),
        (column(3, after="stresses"), STEPS),
        (column("sxx", after="stresses"), STEPS),
        (column("AXIAL", after="ROD STRESSES"), PAGED),
        (column(1, after="A", first=True), "A\n1.5\n-2\n3.25\nB\n9\nA\n9\n"),
        (column(2, after="BEGIN", until="END"), "BEGIN\n0 1.5\nrestarting\n1 -2\n2 3.25\nEND\n3 9\n"),
        (column((5, 9)), "  ID    Y\n10001.500 7\n1001-2.00 7\n10023.250 7\n"),
        (column(2, rows=3), "0 1.5\n1 -2\n2 3.25"),
        (column(2), "0 1.5\n1 -2\n2 3.25"),
        (column(2), "J1 1.5\nJ2 -2\nJ3 3.25\nDone"),
        (JsonArray("a.y[*]"), '{"a": {"y": [1.5, -2, "3.25"]}}'),
        (JsonArray("runs[*].y"), '{"runs": [{"y": 1.5}, {"y": -2}, {"y": 3.25}]}'),
        (JsonArray("[*]"), "[1.5, -2, 3.25]"),
        (NumberRange(), "1.5 -2 3.25\n"),
        (NumberRange(2, 4, has_labels=True), "7 mass[1]\n1.5 r(1)\n-2 r(2)\n3.25 r-3\n[ 9 9 ]\n"),
        (NumberRange(has_labels=True), "1.5 f:1\n-2 c=2\n3.25 r(1,2) [ 9 9 ]\n"),
        (NumberRange(has_labels=True), "f=1.5 c=-2\nd: 3.25\n"),
        (NumberRange(decimal=","), "1,5 -2 3,25\n"),
        (column("frequency"), COMPLEX),
        (column(2, after="B"), "A\nJ1 1.5\nJ2 -2\nB\nJ1 1.5\nJ2 -2\nJ3 3.25\n"),
        (column((11, 16)), "JUNCTION    1.50\nJ2         -2.00\nOUTFALL     3.25\n"),
    ],
)
def test_a_vector_is_read_whole(read, reader, content):
    assert read(reader, content) == [1.5, -2, 3.25]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert read(column("Höhe"), "Zeit\tHöhe\r\n0\t1,5\r\n1\t2\r\n", encoding) == [1.5, 2]


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (column(1), "0 1.5\n1 -2\n2\n", "line 3 has 1 cells.*cut short"),
        (column("t"), "t,y\n0,1.5\n1,-2\n2\n", "line 4 has 1 cells.*cut short"),
        (column(2), " 0 1.5\n 1 2.5\n-", "cut short"),
        (column(2, rows=3), "0 1.5\n1 -2\n", "cut short: there are 2"),
        (column(2, after="A", until="END"), "A\n0 1.5\n1 -2\n", "cut short"),
        (column("AXIAL", after="ROD STRESSES"), PAGED.partition("   3   3.25")[0], "cut short"),
        (column(2), "0 1.5\n1 ******\n2 3\n", "line 2, column 2: asterisks"),
        (column(1), "0 1.5\n1******\n2 3\n", "line 2"),
        (column(1), "************\n1 2\n", "line"),
        (column(1), "1 2\n************\nEND\n", "line 2"),
        (column(1), "****** ******\n1 2\n", "asterisks"),
        (column(2), "0 1.5\n1 NaN\n", "not finite"),
        (column(2), "0 1.5\n1 2\nNaN NaN\n", "not finite"),
        (column(2), "0 1.5\n1 diverged\n", "not a number"),
        (column(2), "t,y,note\nabout 0,1.5 m,7\n1,2,7\n", "line 2, column 2"),
        (column(1), "1.5\n2.5x\n", "not a number"),
        (column(3, after="stresses", first=True), STEPS, "asterisks"),
        (column("y"), "t,y\n0,1.5\n1,\n", "missing"),
        (column("y"), "t,y\n0,1.5\n1,2,5\n", "separator"),
        (column("y"), "t,y\n", "no row"),
        (column("yy"), "t,y\n0,1\n", "no column 'yy'. Did you mean 'y'"),
        (column("v(out)"), COMPLEX, "complex number"),
        (column("y"), "y,y\n0,1\n", "2 columns"),
        (column(3), "0 1\n", "no column 3"),
        (column(1), "A\n1\n2\nB\n3\n", "several tables"),
        (column(1, after="C"), "A\n1\n", "no label"),
        (column(2, after="stresses"), "stresses for set A at 1\n\nforces for set A at 1\n1 2\n", "no row"),
        (column(1), "01/02/2024 1\n01/03/2024 2\n", "order of day and month"),
        (column(1), "13/02/2024 1\n02/14/2024 2\n", "order of day and month"),
        (JsonArray("y"), '{"y": [1, null]}', "value 2 of 2"),
        (JsonArray("y"), '{"y": [1, 2', "JSON"),
        (NumberRange(1, 3), "1 2\n", "cut short"),
        (NumberRange(), "1 **** 3\n", "asterisks"),
        (NumberRange(), "ERROR 13\n", "follows the word"),
    ],
)
def test_a_faulty_table_never_becomes_a_shorter_one(read, reader, content, message):
    with pytest.raises(ValueError, match=message):
        read(reader, content)


@pytest.mark.parametrize(
    ("reader", "header", "row"),
    [
        (column(2), "", "{:4d} {:14.6E}\n"),
        (column("y"), "t,y\n", "{},{!r}\n"),
        (column("y", after="Nodes"), " Nodes\n name  y  z\n", " J{0}  {1:.3f}  {1:.3f}\n"),
    ],
)
def test_a_last_row_that_lacks_a_cell_is_refused(read, reader, header, row):
    values = [1.5, -20.25, 3.125, -400.375, 0.625, 7.875]
    content = header + "".join(row.format(*pair) for pair in enumerate(values, 9))
    with pytest.raises(ValueError, match="cut short"):
        read(reader, re.sub(r"[ ,]+[^ ,]+$", "", content))
    assert read(reader, content) == read(reader, content.rstrip()) == values


@pytest.mark.parametrize(
    ("cell", "order"),
    [
        *((cell, None) for cell in ("2024-03-17T14:30", "2024/03/17 14:30:00", "2024-03-17T15:30:00+01:00")),
        *((cell, None) for cell in ("17.03.2024 14:30", "3/17/2024 2:30 PM", "17-Mar-2024 14:30:00.0")),
        *((cell, None) for cell in ("Sunday, March 17, 2024 2:30 pm", "17 Mar 24 14:30", "2024-03-17;14:30")),
        ("17/03/24 14:30", "dmy"),
    ],
)
def test_dates_in_their_spellings(read, cell, order):
    seconds = np.datetime64("2024-03-17T14:30", "s").astype(float)
    assert read(column(1, order=order), f"{cell};1\n{cell};2\n") == [seconds] * 2


def test_one_date_can_settle_the_order_and_the_time_may_stand_apart(read):
    table = "Date       Time      Flow\n03/01/1970 06:00:00  1\n13/01/1970 00:00:00  2\n"
    assert read(column("Date"), table) == read(column(2), table) == [2.25 * 86400, 12 * 86400]


def test_a_long_table_is_reduced_in_memory_that_does_not_grow(tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "CHUNK_ROWS", 1000)
    monkeypatch.setattr(tables, "BATCH_ROWS", 100)

    def peak(rows):
        (tmp_path / "long").write_text("2.5\n" * rows + "7.5\n")
        tracemalloc.start()
        try:
            vector = column(1).read(tmp_path / "long").value
            assert Expression("max(2 * v) + v[-2]", Scope(vectors=["v"]))({"v": vector}) == 17.5
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # To hold the further rows would take 160 kB.
    assert peak(24_000) - peak(4000) < 50_000


def test_the_labels_of_dakota_are_no_values(read):
    assert read(NthNumber(2, has_labels=True), "1.5 mass[1]\n2.5 stress(2)\n") == 2.5


@pytest.mark.parametrize("reader", [LastNumber(), NthNumber(1)])
def test_a_number_in_a_complaint_is_not_taken_unasked(read, reader):
    for complaint in ("ERROR 13", "Error: 13", "Fatal: no convergence at t = 1.5", "failed with code 2"):
        with pytest.raises(ValueError, match="follows the word"):
            read(reader, complaint + "\n")
    assert read(reader, "rms error = 0.25\n") == 0.25

"""The one reader of tables, as measurements, outputs and earlier results use it."""

import csv
import datetime
import io
import random
import re
import sys

import numpy as np
import pytest

from vrpopt.simulator.formats.columns import read_columns
from vrpopt.simulator.formats.heads import Block, Content
from vrpopt.simulator.formats.outputs import CsvColumn, Named
from vrpopt.simulator.formats.tables import Table, read_records
from vrpopt.simulator.formats.vector_outputs import TableColumn

MEASURED = {"content": Content.MEASUREMENTS, "is_saved": True}


def measurements(path, columns=("t", "y"), **keys):
    batches = read_columns(Table(path, columns, Block(**keys, **MEASURED)), None, gaps=())
    return np.hstack([values for _, values, _ in batches]).tolist()


def outputs(path, columns=("t", "y"), **keys):
    return [TableColumn(column, Block(**keys)).read(path).value[:].tolist() for column in columns]


def records(path, columns=("t", "y"), **keys):
    table = read_records(path, columns, **keys)
    return [[table.number(row, index) for row in table.rows()] for index in table.indices]


READERS = [measurements, outputs, records]


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "table").write_bytes(content.encode())
        return tmp_path / "table"

    return file


def written(chance):
    """A random table in a random form: its bytes, its columns t and y, and its decimal mark."""
    count, digits = chance.choice([1, 2, 3, 8]), chance.choice([0, 1, 3, 3, 6])
    delimiter = chance.choice([",", ";", "\t", "|", " "])
    mark = chance.choice(".,") if delimiter != "|" else "."
    size, is_grouped = chance.choice([10, 1000, 1e7]), delimiter != " " and chance.random() < 0.3
    t = chance.sample(range(3000), count)
    y = [round(chance.uniform(-size / 4, size), digits) for _ in t]
    style = f",.{digits}f" if is_grouped else chance.choice([f".{digits}f", ".15g", ".14e"])
    if is_grouped:  # Only a whole number beside them can show that "5.201" and "3,986" set off thousands.
        t, y = [*t, 3001], [*y, 925.0]

    def spell(number):
        return format(number, style).translate({ord("."): mark, ord(","): ",."[mark == ","]})

    rows = [[str(place), spell(value)] for place, value in zip(t, y, strict=True)]
    top = [chance.choice([["t", "y"], ["T", "Y"]])]
    if chance.random() < 0.2:
        top.append(["s", "m"])
    if chance.random() < 0.4:
        labels = chance.choice([["min", "nom", "max"], ["#1", "#2", "#3"], ["a", "note", "Page"], ["A1"]])
        top = [["case", *row] for row in top]
        rows = [[labels[i] if i < len(labels) else f"c{i}", *row] for i, row in enumerate(rows)]
        if len(rows) > 1 and chance.random() < 0.5:
            rows.insert(chance.choice([0, len(rows)]), ["Total", str(sum(t)), spell(sum(y))])
    elif chance.random() < 0.3:
        top, rows = [row[::-1] for row in top], [row[::-1] for row in rows]
    if delimiter != " " and chance.random() < 0.3:
        top = [[*row, "remark"] for row in top]
        rows = [[*row, chance.choice(["", "ok", "a, b; c", 'two\n"lines"'])] for row in rows]
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if chance.random() < 0.2 else csv.QUOTE_MINIMAL
    ending = [""] * (delimiter != " " and chance.random() < 0.2)
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    text.write(
        chance.choice(["", "", "Run 7 of 9\n\n", "# made on 2024-03-17\n", f"Operator{delimiter}Zoë\n"])
    )
    for row in top + rows:
        writer.writerow(row + ending)
        text.write(chance.choice(["\n", "# checked\n"]) * (chance.random() < 0.1))
    content = text.getvalue().removesuffix(chance.choice(["", "\n"]))
    content = content.replace("\n", chance.choice(["\n", "\r\n", "\r"]))
    encoding = chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return content.encode(encoding), [t, y], mark


@pytest.mark.parametrize("read", READERS)
def test_a_table_in_any_form_reads_back_the_same_or_is_refused(tmp_path, read):
    path = tmp_path / "table"
    for seed in range(400):
        content, columns, mark = written(random.Random(seed))
        path.write_bytes(content)
        assert read(path, decimal=mark) == columns, content
        try:
            found = read(path)
        except ValueError as error:
            assert "`decimal`" in str(error), content
        else:
            # A program is taken not to set off thousands with points, unless it also writes semicolons.
            is_grouped = mark == "," and re.search(r"\d\.\d{3}", path.read_text("latin-1").replace("\0", ""))
            assert found == columns or (read is outputs and is_grouped and b";" not in content), content


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    "content",
    [
        '"t"\t"y"\n"1"\t0\t5201.26\n"2"\t250\t3.5\n',
        '"t" "y"\n"1" 0 5201.26\n"2" 250 3.5\n',
        '"t","y"\n"a",0,5201.26\n"b",250,3.5\n',
        '"";"t";"y"\n"1";0;5201,26\n"2";250;3,5\n',
        "no,t,y\n#1,0,5201.26\n#2,250,3.5\n",
        "t,y\n#0,7\n0,5201.26\n#100,8\n250,3.5\n",
        'n,t,y,"wrapped\nheading"\n1,0,5201.26,\n2,250,3.5,\n',
    ],
)
def test_row_names_and_labels_shift_no_column(file, read, content):
    assert read(file(content)) == [[0, 250], [5201.26, 3.5]]


@pytest.mark.parametrize(
    "content", ['"t"\t"y"\n"1"\t0\t5.5\n', '"","t","y"\n"1",0,5.5\n', '"t" "y"\n"1" 0 5.5\n']
)
def test_row_names_are_not_the_first_column(file, content):
    assert measurements(file(content), [2, 1]) == [[5.5], [0]]
    assert measurements(file(content), [2, 3]) == [[0], [5.5]]
    with pytest.raises(ValueError, match="row names"):
        outputs(file(content), [2])


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t\ty\n1\t0\t5.5\n2\t250\t3.5\n", "line 2 has more cells"),
        ("t,y\n0,1,5\n1,2,5\n", "line 2 has more cells"),
        ("t,y\n0,1,\n1,2,5\n", "line 3 has more cells"),
        ("t y\n1 0 5.5\n2 250 3.5\n", "headings do not match"),
        ("t;y\n0;5.201\n250;3.986\n1750;925\n", "5.201 or 5201.*`decimal`"),
        ("t;y\n" + "0;5.201\n" * 5000 + "1;0,5\n", "5.201 or 5201"),
        ('t,y\n0,"5,201"\n', "`decimal`"),
        ('t,y\n0,1\n1,"2\n2,3\n', "line 3 opens a quote"),
    ],
    ids=range(8),
)
def test_what_can_be_read_in_two_ways_is_refused(file, read, content, message):
    with pytest.raises(ValueError, match=message):
        read(file(content))


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("t,y\n0,1,5\n1,2,5\n", [1, 2], "more cells"),
        ("t,100,200\n0,1,5\n1,2,5\n", [2], "may be a row or the headings"),
        (",t,y\n0,0,1.5\n1,250,2\n", [2, 1], "row names"),
        ("1,5\n2,25\n", [1], "`decimal`"),
        ("t\ty\n0\t5.201\n1\t925\n", [1, 2], "`decimal`"),
        ("t;y\n0;5.201\n1;3.986\n", [1, 2], "`decimal`"),
        ("t,y\n0,1\n1,2\nTotal,7\n", ["y"], "line 4 is no 'Total'.*until"),
        ("title\n" * 200 + "t,y\n0,1\n", ["y"], "limit .* 200"),
    ],
    ids=range(8),
)
def test_doubtful_measurements_are_refused(file, content, columns, message):
    with pytest.raises(ValueError, match=message):
        measurements(file(content), columns)


def test_the_file_or_the_study_settles_the_mark(file):
    assert measurements(file("t;y\n0;5.201\n1;925\n"), decimal=",")[1] == [5201, 925]
    assert measurements(file("t;y\n0;5.201\n1;925\n"), decimal=".")[1] == [5.201, 925]
    assert measurements(file("t;y\n0.5;5.201\n1;925\n"))[1] == [5.201, 925]
    assert measurements(file("t;y\n0;5.201\n1;1925\n"))[1] == [5.201, 1925]
    assert outputs(file("t\ty\n0\t5.201\n1\t925\n"))[1] == [5.201, 925]


@pytest.mark.parametrize("read", READERS)
def test_a_typeset_minus_is_a_minus(file, read):
    assert read(file("t,y\n0,−2.125\n1,−1e−3\n"))[1] == [-2.125, -0.001]
    assert read(file("t;y\n0;−2,125\n1;−1,5e−3\n"))[1] == [-2.125, -0.0015]


def test_a_bound_can_cast_doubt_on_the_mark(file):
    table = read_records(file("x,y\n1.200,5\n"), ["x"])
    (row,) = table.rows()
    assert table.number(row, 0, within=(0, 5000)) == 1.2
    with pytest.raises(ValueError, match=r"1\.2 or 1200"):
        table.number(row, 0, within=(100, 5000))


@pytest.mark.parametrize("delimiter", ", ")
@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("min,80 nom,100 max,140", [80, 100, 140]),
        ("min,80 low,90 nom,100 max,100", [80, 90, 100, 100]),
        ("min,80 mean,100 max,120", [80, 100, 120]),
        ("a,80 b,100 total,130", [80, 100, 130]),
        ("a,80 b,100 Total,180", [80, 100]),
        ("Total,180 a,80 b,100", [80, 100]),
        ("a,1 b,2 Subtotal,3 c,4 d,6 Subtotal,10 Total,13", [1, 2, 4, 6]),
        ("a,1 b,2 c,4 Mean,2.33 Std,1.53 Median,2 Min,1 Max,4 Count,3", [1, 2, 4]),
    ],
)
def test_a_row_is_left_out_only_if_it_sums_up_the_others(file, rows, kept, delimiter):
    path = file(("case,y\n" + rows.replace(" ", "\n")).replace(",", delimiter))
    assert [read(path, ["y"]) for read in READERS] == [[kept]] * 3
    reading = CsvColumn("y").read(path)
    assert reading.value == kept[-1]
    assert reading.line.count("is a summary") == len(rows.split()) - len(kept)


def test_every_line_of_measurements_is_read_or_named(file):
    path = file("t,y,s\ns,m,m\n0,1.5,1\n1,n/a,1\n# 2,7\nn/a,n/a,n/a\n3,#N/A\n,5,1\n4,2.5\nTotal,9,3\nlost,it")
    np.testing.assert_equal(
        measurements(path), [[0, 1, np.nan, 3, np.nan, 4], [1.5, np.nan, np.nan, np.nan, 5, 2.5]]
    )
    assert Table(path, ["y"], Block(**MEASURED)).notes == [
        "text is left out in lines 2, 5, 11.",
        "line 10 is a summary, and is left out.",
    ]


def test_curves_of_different_lengths_may_stand_side_by_side(file):
    path = file("t1,y1,t,y\n0,1.5,,\n1,2.5,7,8\n,,9,10\n")
    np.testing.assert_equal(measurements(path)[1], [np.nan, 8, 10])


@pytest.mark.parametrize(
    "content", ["t y\n0 1\nrestarting\n1 2\nEND\n", "t y\n0 1\nRun two\nt y\n1 2\nEND\n"]
)
def test_rows_below_other_text_are_neither_lost_nor_joined_unasked(file, content):
    with pytest.raises(ValueError, match=r"line 3.*`until`"):
        outputs(file(content))
    assert outputs(file(content), until="END") == [[0, 1], [1, 2]]


def test_a_first_record_that_has_failed_is_no_row_of_units(file):
    assert records(file("t,y\n1,failed\n2,3\n"), ["t"]) == [[1, 2]]


def test_the_last_row_is_never_an_earlier_one(file):
    with pytest.raises(ValueError, match="line 3"):
        CsvColumn("y").read(file("t,y\n0,1\ndiverged\n"))
    assert CsvColumn("y").read(file("t,y\n0,1\nrestarting\n1,2\n")).value == 2


@pytest.mark.parametrize("content", ["y = 2.5\n", "y,2.5\nz,7\n", "y 2.5\n3 4\n", "t;y\n0;2,5\n", "y\n2.5\n"])
def test_a_named_output_is_a_label_or_a_heading(file, content):
    assert Named("y").read(file(content)).value == 2.5


def test_a_weekday_may_begin_a_date(file):
    path = file("t;y\n" + "Sat 03.01.1970;1\n" * 5000 + "Tue 13.01.1970;2\n")
    assert set(measurements(path)[0]) == {2 * 86400, 12 * 86400}


def test_too_many_rows_are_refused_before_the_rest_is_read(file):
    with pytest.raises(ValueError, match="limit of 10"):
        Table(file("0,1\n" * 5000 + "0,1,2\n"), [1], Block(), most_rows=10)


def save_workbook(path, sheets):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("python_calamine")
    pytest.importorskip("odf" if path.suffix == ".ods" else "openpyxl")
    with pandas.ExcelWriter(path) as book:
        for name, rows in sheets.items():
            pandas.DataFrame(rows, dtype=object).to_excel(book, sheet_name=name, header=False, index=False)
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_a_workbook_is_read_as_it_holds_its_numbers(tmp_path, suffix):
    rows = [["Run 7; final", None], [None, None], ["t", "y"], [0, 5.201], [250, 925], [1e-9, "2,5"]]
    days = [["t", "y"], [datetime.date(1970, 1, 2), 1], [datetime.datetime(1970, 1, 3, 0, 0, 30), 2]]
    path = save_workbook(tmp_path / f"book{suffix}", {"Empty": [], "Read me": [["Run 7"]], "Data": rows})
    for read in READERS:
        assert read(path) == read(path, decimal=",") == [[0, 250, 1e-9], [5.201, 925, 2.5]]
    assert [row.line for row in read_records(path, ["y"]).rows()] == [4, 5, 6]

    save_workbook(path, {"Data": rows, "Days": days})
    assert measurements(path, [1, 2], sheet="days") == [[86400, 2 * 86400 + 30], [1, 2]]
    for sheet, message in [(None, "Data, Days. Say which with `sheet`"), ("Dais", "Did you mean 'Days'")]:
        with pytest.raises(ValueError, match=message):
            measurements(path, sheet=sheet)


def test_a_workbook_names_the_extra_that_it_needs(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ValueError, match=r"vrpopt\[sheets\]"):
        measurements(file("PK\x03\x04"))

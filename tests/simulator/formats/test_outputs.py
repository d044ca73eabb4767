import tracemalloc

import pytest

from vrpopt.simulator.formats import outputs, text
from vrpopt.simulator.formats.outputs import AfterLabel, CsvColumn, JsonKey, LastNumber, NthNumber, RegexMatch


@pytest.fixture
def read(tmp_path):
    def read(reader, content, encoding="utf-8"):
        path = tmp_path / "output"
        path.write_bytes(content.encode(encoding))
        return reader.read(path).value

    return read


TEXT_READERS = [LastNumber(), AfterLabel("f ="), RegexMatch(r"f = (\S*)"), NthNumber(2)]


@pytest.mark.parametrize("reader", TEXT_READERS)
@pytest.mark.parametrize(
    ("spelling", "value"),
    [
        ("1.5D+02", 150.0),
        ("2.5-120", 2.5e-120),
        ("-0.15+100", -1.5e99),
        ("-.5", -0.5),
        ("7.", 7.0),
        ("+3", 3.0),
        ("−2e-3", -0.002),
        ("0.30000000000000004", 0.1 + 0.2),
    ],
)
def test_numbers_as_programs_print_them(read, reader, spelling, value):
    assert read(reader, f"step 3\nf = {spelling}\n") == value


@pytest.mark.parametrize("reader", TEXT_READERS)
@pytest.mark.parametrize(
    "spelling",
    [
        *("********", "NaN", "-nan(ind)", "+Infinity", "1.#INF", "1e999", "", "10k", "1,5", "1.234,5"),
        *("1.2.3", "1.5-2.5", "1.5e", "12:30", "1.25****", "1,234.5", "1,234,567.5"),
    ],
)
def test_an_unreadable_value_is_never_a_neighbouring_number(read, reader, spelling):
    with pytest.raises(ValueError):
        read(reader, f"step 3\nf = {spelling}\n")


@pytest.mark.parametrize(
    ("reader", "content", "value"),
    [
        (AfterLabel("cutoff ="), "cutoff     =  2e3\nf_cutoff = 5\n", 2e3),
        (AfterLabel("CL"), "CL: 0.5\nCL2 = 7\n", 0.5),
        (AfterLabel("f ="), "f=1\nf=2,g=3\n", 2),
        (AfterLabel("f =", first=True), "f=1\nf=2\n", 1),
        (AfterLabel("f is"), "f is 1.5.", 1.5),
        (AfterLabel("f =", decimal=","), "f = 1,5 m", 1.5),
        (AfterLabel("v(out) ="), "v(out) = 1.5e0,2.5e0", 1.5),
        (AfterLabel("alpha", below=2, position=3), "alpha CL CD\n-----\n 2.0 **** 0.01\n", 0.01),
        (AfterLabel("DISP", characters=(11, 16)), "DISP 1.234-5.6789.012", -5.678),
        (RegexMatch(r"^t=(\d+)ms$"), "t=12ms\r\nend\r\n", 12),
        (LastNumber(), "x1 = 4 m\nrun2 is done\n", 4),
        (LastNumber(), "7,2.5\n", 2.5),
        (NthNumber(2), "1.5 response_fn_1\n2.5 response_fn_2\n", 2.5),
        (JsonKey("a.b[-1].C"), '{"a": {"b": [0, {"c": 2.5}]}}', 2.5),
        (JsonKey("a.b"), '{"a.b": "1.5D+02"}', 150),
        (JsonKey("f"), 'starting\n{"f": 1}\n{"f": 2}\n', 2),
        (CsvColumn("f"), "t,f\n0,1\n1,2.5\n", 2.5),
        (CsvColumn("f", first=True), "t,f\n0,1\n1,2.5\n", 1),
        (CsvColumn("f"), "f\n\nRun 7, final\nt; F \n\n0;1,5\n1;1.234,5\n;\n", 1234.5),
        (CsvColumn("f"), "f\n0,5\n", 0.5),
        (CsvColumn("f"), "sep=;\nt;f\n0;1,234\n", 1.234),
        (CsvColumn("f"), '# t,f\n0,"1,234.5"\n# end\n', 1234.5),
        (CsvColumn("Cd"), "CD\tCd\n1\t2\n", 2),
    ],
)
def test_where_a_value_is_found(read, reader, content, value):
    assert read(reader, content) == value


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (LastNumber(), "", "no number"),
        (AfterLabel("f ="), "f = 1\nf = ****\n", "asterisks"),
        (AfterLabel("f ="), "f =\n5\n", "missing"),
        (AfterLabel("f ="), "f = failed at 5\n", "not a number"),
        (AfterLabel("CD"), "Cd 5\n", "letter case"),
        (RegexMatch(r"f = ([\d.]+)"), "f = 1.5D+02", "cuts the exponent"),
        (JsonKey("f"), '{"f": NaN}', "not finite"),
        (JsonKey("f"), '{"f": null}', "not a number"),
        (JsonKey("f"), '{"f": true}', "not a number"),
        (JsonKey("f"), '{"f": 1, "f": 2}', "twice"),
        (JsonKey("drg"), '{"drag": 1}', "Did you mean 'drag'"),
        (JsonKey("f"), '{"f": 1', "line 1"),
        pytest.param(JsonKey("f"), "[" * 100_000, "nested", id="deep"),
        (CsvColumn("f"), "t,f\n0,1\n1,\n", "missing"),
        (CsvColumn("f"), "f,t\n1,0\n#N/A,1\n", "not a number"),
        (CsvColumn("f"), "t,f\n0,1,5\n", "more cells"),
        (CsvColumn("f"), 't,f\n0,"1,234"\n', "thousands"),
        (CsvColumn("f"), "t;f\n0,5;1.234\n", "thousands"),
        (CsvColumn("f"), "f,f\n1,2\n", "2 columns"),
        (CsvColumn("f"), "t,f\n", "no row"),
        (CsvColumn("f"), "PK\x03\x04", "workbook"),
        pytest.param(CsvColumn("f"), "f," * 600_000, "limit", id="long"),
    ],
)
def test_a_failure_names_its_cause(read, reader, content, message):
    with pytest.raises(ValueError, match=message):
        read(reader, content)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (AfterLabel("durée"), "durée 2.5\r\n"),
        (CsvColumn("durée"), "durée;b\r\n2,5;1\r\n"),
        (JsonKey("durée"), '{"durée": 2.5}\r\n'),
    ],
)
def test_encodings(read, reader, content, encoding):
    assert read(reader, content, encoding) == 2.5


def test_json_beyond_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(outputs, "MAX_JSON_BYTES", 10)
    with pytest.raises(ValueError, match="limit"):
        read(JsonKey("f"), '{\n"f": 1,\n"g": 2\n}')


@pytest.mark.parametrize("first", [True, False])
def test_a_value_cut_by_the_edge_of_a_window_is_read_whole(read, first):
    for shift in range(0, 16, 3):
        content = "\n" * (text.WINDOW_BYTES - shift) + "f = 123456.75\n" + "\n" * text.WINDOW_BYTES
        assert read(AfterLabel("f =", first), content) == 123456.75


@pytest.mark.parametrize("note", ["plain", '"two\n9,lines"'])
def test_the_last_row_of_a_large_table(read, note):
    filler = f"1,{'x' * 1000}\n" * 1200
    assert read(CsvColumn("f"), f"f,note\n{filler}2.5,{note}\n\n") == 2.5


def test_a_large_output_takes_little_memory(tmp_path):
    path = tmp_path / "large"
    with path.open("wb") as file:
        file.write(b"f = 2.5\n")
        file.truncate(64 * text.MEGABYTE)
    tracemalloc.start()
    try:
        assert AfterLabel("f =").read(path).value == 2.5
        assert tracemalloc.get_traced_memory()[1] < 8 * text.MEGABYTE
    finally:
        tracemalloc.stop()

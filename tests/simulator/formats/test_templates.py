import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.formats.templates import Field, Template, round_to_fields


@pytest.mark.parametrize(
    ("source", "rendered"),
    [
        ("{{R1}} {{ r1 }} {{R1:.2e}}", "0.30000000000000004 0.30000000000000004 3.00e-01"),
        ("{{n}}|{{n:4d}}|{{n:.1f}}|{{tiny}}", "7|   7|7.0|1.0e-09"),
        ("{2*{{n}}} {{{n}}} {R1} {{1,2},{3,4}} {{other}}", "{2*7} {7} {R1} {{1,2},{3,4}} {{other}}"),
    ],
)
def test_rendering(source, rendered):
    point = {"R1": 0.1 + 0.2, "n": 7, "tiny": 1e-9}
    assert Template(source, point).render(point) == rendered


@pytest.mark.parametrize("number_format", [",.2f", ".1%", "x", "%.3f"])
def test_a_format_must_write_a_plain_number(number_format):
    with pytest.raises(ValueError, match="not a format"):
        Template(f"{{{{x:{number_format}}}}}", ["x"])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(0.12345, 9.87654), st.lists(st.sampled_from([".2f", ".1e", ".6g", "d"]), min_size=1))
def test_every_field_writes_the_rounded_value_which_stays_inside_the_bounds(value, formats):
    fields = [Field("x", number_format) for number_format in formats]
    rounded = round_to_fields(value, fields, 0.12345, 9.87654)
    assert 0.12345 <= rounded <= 9.87654
    assert abs(rounded - value) < (1 if "d" in formats else 0.1)
    assert {float(field.write(rounded)) for field in fields} == {rounded}


def test_a_format_that_cannot_write_the_value_fails():
    with pytest.raises(EvaluationFailed, match="too coarse"):
        round_to_fields(1e-9, [Field("x", ".3f")], 1e-12, 1e-6)
    with pytest.raises(EvaluationFailed, match="too narrow"):
        round_to_fields(1234.5, [Field("x", "6.3f")], -math.inf, math.inf)


@pytest.mark.parametrize(
    ("source", "rendered"),
    [
        ("{{2*w}} {{ 3977.22 * w }} {{w / 2:.4f}} {{sqrt(w + 1)}}", "6.0 11931.66 1.5000 2.0"),
        ("{{2 * n + 1}} {{n / 2}} {{ceil(w / 2)}}", "15 3.5 2"),
        ("{{2*3}} {{w, n}} {{2 * other}} {{pi}}", "{{2*3}} {{w, n}} {{2 * other}} {{pi}}"),
    ],
)
def test_arithmetic(source, rendered):
    assert Template(source, ["w", "n"]).render({"w": 3.0, "n": 7}) == rendered


@pytest.mark.parametrize(("source", "cause"), [("{{log(-w)}}", "undefined"), ("{{1e3 * w:6.3f}}", "narrow")])
def test_arithmetic_that_cannot_be_written_fails(source, cause):
    with pytest.raises(EvaluationFailed, match=cause):
        Template(source, ["w"]).render({"w": 3.0})

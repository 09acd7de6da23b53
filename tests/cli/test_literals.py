import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyxspde as xs
from pyxspde.cli.literals import parse_value, value_like


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("007", 7),
        ("1e4", 1e4),
        (" -2.5 ", -2.5),
        ("1+2j", 1 + 2j),
        ("1.5-2e-1i", 1.5 - 0.2j),
        ("-3i", -3j),
        ("TRUE", True),
        ("false", False),
        ("None", None),
        ("pi", math.pi),
        ("[100,10]", [100, 10]),
        ("[100 10]", [100, 10]),
        ("[1 -2, 3]", [1, -2, 3]),
        ("100,10", [100, 10]),
        ("(2,2)", (2, 2)),
        ("[[0,1],none]", [[0, 1], None]),
        ("{1: [[1,-1]]}", {1: [[1, -1]]}),
        ("[x,'2i y']", ["x", "2i y"]),
        ("RK4", "RK4"),
        ("backward-ito", "backward-ito"),
        ("two words", "two words"),
        (r"'\tau'", r"\tau"),
        ("'12'", "12"),
        ("__import__('os').getpid()", "__import__('os').getpid()"),
    ],
)
def test_values_as_people_type_them(text, value):
    parsed = parse_value(text)
    assert parsed == value
    assert type(parsed) is type(value)


@pytest.mark.parametrize("text", ["[1,2", "[2*3]", "[f(1)]", "{1}", "[" * 10_000])
def test_a_list_that_is_not_literal_is_refused(text):
    with pytest.raises(xs.InputError, match="Cannot read the value"):
        parse_value(text)


numbers = st.one_of(
    st.integers(),
    st.floats(allow_nan=False),
    st.booleans(),
    st.complex_numbers(allow_nan=False, allow_infinity=False),
)


@given(st.recursive(numbers, lambda inner: st.lists(inner, max_size=3), max_leaves=6))
def test_printed_values_read_back(value):
    assert parse_value(repr(value)) == value


@given(st.text() | st.text("[](){},:+-.eij019 '\"\\", max_size=12))
def test_any_text_gives_a_value_or_a_message(text):
    try:
        value = parse_value(text)
    except xs.InputError:
        assert text.strip()[0] in "[{"
    else:
        assert isinstance(value, int | float | complex | str | list | tuple | dict | None)


def test_a_value_takes_the_form_of_the_one_it_replaces():
    assert type(value_like("n", "1e4", 5)) is int
    assert value_like("n", "2.5", 5) == 2.5
    assert type(value_like("x", "2", 0.5)) is float
    assert value_like("title", "1,2", "old") == "1,2"
    column = value_like("v", "[1,2]", np.zeros((2, 1)))
    assert column.dtype == float
    assert column.tolist() == [[1], [2]]


@pytest.mark.parametrize(("text", "present"), [("2*pi", 1.0), ("no", True), ("[1,[2]]", 3)])
def test_a_word_does_not_replace_a_number(text, present):
    with pytest.raises(xs.InputError, match="--set x needs"):
        value_like("x", text, present)

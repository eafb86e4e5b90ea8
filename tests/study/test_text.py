import codecs
import tomllib
import unicodedata

import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st
from study_samples import FIRST_ORDER

from robustdesign import InputError
from robustdesign.common.files import decode
from robustdesign.study.format.text import parse_toml, to_strict_toml

CLEAN = tomllib.loads(FIRST_ORDER)


def read(content):
    content = content.encode() if isinstance(content, str) else content
    return parse_toml(to_strict_toml(decode(content)))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(encoding, newline):
    assert read(FIRST_ORDER.replace("\n", newline).encode(encoding)) == CLEAN


def test_big_endian_mark_and_decomposed_accents():
    text = unicodedata.normalize("NFD", FIRST_ORDER)
    assert read(codecs.BOM_UTF16_BE + text.encode("utf-16-be")) == CLEAN


@pytest.mark.parametrize(
    ("pasted", "meant"),
    [
        ("a = “2/(s+1)”", {"a": "2/(s+1)"}),
        ("a = [‘x’, „y“]", {"a": ["x", "y"]}),
        ('a = [“x", "y"]', {"a": ["x", "y"]}),
        ('a = "the “best” one’s"  # it’s “fine”', {"a": "the “best” one’s"}),
        ("a\u00a0=\u00a0−1.5e−3", {"a": -1.5e-3}),
        (
            "a = { b = True, c = .5, d = [-.5, 2., 1.e3] }",
            {"a": {"b": True, "c": 0.5, "d": [-0.5, 2, 1e3]}},
        ),
        ("[c.régulateur PI]\ndébit.x = 1", {"c": {"régulateur PI": {"débit": {"x": 1}}}}),
        ("a = [\n[1.5],\n[true]\n]", {"a": [[1.5], [True]]}),
    ],
)
def test_pasted_text(pasted, meant):
    assert read(pasted) == meant


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\nweight = 0,25", r"line 2.*0,25 has a comma"),
        ("k = { value = 82,28, min = 1 }", "82,28 has a comma"),
        ("G = 2/(4s+1)", "in double quotes"),
        ("type = pid", "in double quotes"),
        ("G = [1 2; 3 4]", "list of rows"),
        ("% gain\na = 1", "comment starts with #"),
        ("a = 1\na = 2\n", "given twice"),
        ('file = "C:\\data\\plant.mat"', "backslash"),
        ("a = " + "[" * 5000 + "]" * 5000, "deeper than the limit"),
        (".".join("a" * 5000) + " = 1", "more parts than the limit"),
        ("a = " + "9" * 10000, "not valid TOML"),
        (b"PK\x03\x04\x00\x00\x81\x8d", "not a text file"),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


WORDS = st.text("ab é“”’\"'#=[],.\\−\n", max_size=8)
VALUES = st.recursive(
    WORDS | st.booleans() | st.integers(-99, 99) | st.floats(allow_nan=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=150)
@given(st.dictionaries(WORDS, VALUES, max_size=4))
def test_strict_toml_is_left_alone(tables):
    text = tomlkit.dumps(tables)
    assert to_strict_toml(text) == text


@settings(max_examples=300)
@given(st.binary(max_size=30) | st.text("a1.=[]{},\"'“”#\\ \n\0é", max_size=30))
def test_any_content_gives_tables_or_our_error(content):
    try:
        tables = read(content)
    except InputError as error:
        assert str(error)
    else:
        assert isinstance(tables, dict)

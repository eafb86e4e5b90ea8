import cmath
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from robustdesign.common.errors import InputError, InputTypeError
from robustdesign.plants.formulas.expression import read_expression, read_matrix

S = 0.3 + 0.7j
VALUES = {"k": 1.5, "T": 4.0, "τ": 2.5, "k1": -0.4}
FOPDT = -18.9 * cmath.exp(-3 * S) / (21 * S + 1)


def value_of(text, s=S):
    return complex(read_expression(text, VALUES).bind(VALUES).at(s))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-18.9exp(-3s)/(21s+1)", FOPDT),
        ("-18.9*exp(-3*s)/(21*s + 1);", FOPDT),
        ("−18.9·e^(−3 s)/(21s + 1)", FOPDT),
        ("–18.9 × e^-3s ÷ (21\u00a0s\u202f+\u20091)", FOPDT),
        ("“-18.9e⁻³ˢ/(21s+1)”", FOPDT),
        ("-18.9 e^{-3s}/[21s+1]", FOPDT),
        ("-18.9.*EXP(-3.*S)./(21.*S+1)", FOPDT),
        ("\ufeff-18.9exp(-3s)\n/(２１s+1)", FOPDT),
        ("s²+2s³", S**2 + 2 * S**3),
        ("s.^2+s**3+s^-1", S**2 + S**3 + 1 / S),
        ("2e-3s", 2e-3 * S),
        ("2.5×10⁻³s", 2.5e-3 * S),
        ("1.5·10^−3", 1.5e-3),
        ("2E−3", 2e-3),
        ("-s^2", -(S**2)),
        ("2^-1", 0.5),
        ("1/2*s", S / 2),
        ("1/2/s", 0.5 / S),
        ("s--1", S + 1),
        ("s(s+1)(s+2)^2", S * (S + 1) * (S + 2) ** 2),
        ("k e^-s/(Ts+1)", 1.5 * cmath.exp(-S) / (4 * S + 1)),
        ("ke^(-τs)", 1.5 * cmath.exp(-2.5 * S)),
        ("k₁ s + sqrt(T) + pi", -0.4 * S + 2 + math.pi),
        ("(1-exp(-2s))/s", (1 - cmath.exp(-2 * S)) / S),
        ("1/(s+2exp(-s))", 1 / (S + 2 * cmath.exp(-S))),
        ("exp(1-s)", cmath.exp(1 - S)),
    ],
)
def test_spellings(text, expected):
    assert value_of(text) == approx(expected, rel=1e-12)
    assert read_expression(text, VALUES).at([S], VALUES)[0] == approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "position", "message"),
    [
        ("1/50s", 5, "1/(50*s) or (1/50)*s"),
        ("1/s(s+1)", 4, "1/(s*(s+1)) or (1/s)*(s+1)"),
        ("1/(s+1)(s+2)", 8, "two readings"),
        ("0,5/(s+1)", 2, "decimal point"),
        ("0·5/(s+1)", 2, "decimal point"),
        ("1 000s", 3, "two numbers"),
        ("(s+1)2", 6, "*2 or ^2"),
        ("s2+1", 1, "s^2"),
        ("2^3^2", 4, "two readings"),
        ("e^-3*s", 3, "two readings"),
        ("12.8e-s", 5, "exp(-3s)"),
        ("  1\n-----\ns + 1", 5, "fraction bar"),
        ("tf([1],[2,1])", 7, "1/(2s+1)"),
        ("G = 1/s", 3, "right-hand side"),
        ("(s+1", 1, "never closed"),
        ("s+1)", 4, "closes no bracket"),
        ("(s+1]", 5, "does not match"),
        ("s+", 3, "found the end"),
        ("k2/s", 1, "unknown name 'k2'"),
        ("1/(z-1)", 4, "continuous"),
        ("1/(s-s)", 2, "division by zero"),
        ("s^0.5", 2, "whole power"),
        ("2^s", 2, "only e"),
        ("exp(-s^2)", 1, "must be a delay"),
        ("1e999", 1, "out of range"),
        ("10^400", 3, "too large"),
        ("__import__(s)", 1, "unknown name"),
        ("s²·−", 5, "found the end"),
        ("(" * 51 + "s" + ")" * 51, 51, "limit of 50"),
        ("(s+1)^101", 6, "limit of 100"),
        ("(s+1)^1e15", 6, "limit of 100"),
        ("((s+1)^50)^50", 11, "limit of 100"),
        ("(1+exp(-s))^99", 12, "limit of 64"),
    ],
)
def test_a_refusal_gives_the_position_and_the_fix(text, position, message):
    with pytest.raises(InputError) as caught:
        value_of(text)
    assert f"position {position} " in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("", "empty"),
        ("s+" * 5000 + "s", "limit of 10000"),
        (math.nan, "finite"),
        ([], "empty"),
        ([[1, 2], [3]], r"\[2\]: this row has 1"),
        ([[1, 2], 3], "brackets round every row"),
        ([[1, 2], [3, "1/"]], r"\[2\]\[2\]: at position 3"),
        ([[1] * 101], "limit of 100"),
        ([["1/(s+1)^100"] * 100] * 100, r"^the number of states and delays is 2100,"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_matrices(value, message):
    with pytest.raises(InputError, match=message):
        read_matrix(value)


@pytest.mark.parametrize("value", [True, None, {}, 1j])
def test_wrong_types(value):
    with pytest.raises(InputTypeError):
        read_expression(value)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("s/s", 1),
        ("1/s", math.inf),
        ("(1-exp(-2s))/s", 2),
        ("s/(3s+1-exp(-2s))", 0.2),
        ("(s^2+3s)/(s^3+2s^2+s)", 3),
        ("1/s-1/(s(s+1))", 1),
    ],
)
def test_limits_at_frequency_zero(text, limit):
    assert read_expression(text).at([0])[0] == approx(limit)


def test_typed_multiplicities_and_axis_poles_come_out_exactly():
    poles = read_expression("1/(s^5+3s^4+7s^3+13s^2+12s+4)").bind().poles
    assert np.sort_complex(poles) == approx([-1, -1, -1, -2j, 2j], rel=1e-13)
    assert np.count_nonzero(poles.real == 0) == 2


# A formula is its text, its value at S, and a bound on how much rounding is amplified.
def _leaf(text, value):
    return text, value, abs(value)


def _joined(parts):
    (first, a, size_a), (second, b, size_b), sign = parts
    text = f"({first}){sign}({second})"
    if sign in ("+", "-", " − "):
        return text, a + b if sign == "+" else a - b, size_a + size_b
    if sign not in ("/", "./"):
        return text, a * b, size_a * size_b
    return (text, a / b, size_a * size_b / abs(b) ** 2) if abs(b) > 1e-6 * size_b else parts[0]


LEAVES = st.one_of(
    st.sampled_from([_leaf("s", S), _leaf("s²", S * S), _leaf("k", 1.5), _leaf("Ts", 4 * S)]),
    st.floats(1e-3, 1e3).map(lambda x: _leaf(repr(x), x)),
    st.integers(1, 9).map(lambda n: _leaf(f"{n}s+1", n * S + 1)),
    st.integers(1, 3).map(lambda n: _leaf(f"e^(−{n} s)", cmath.exp(-n * S))),
)
SIGNS = st.sampled_from(["+", "-", " − ", "*", "·", "×", "", "/", "./"])
FORMULAS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.tuples(inner, inner, SIGNS).map(_joined),
        inner.map(lambda f: (f"-[{f[0]}]^2", -(f[1] ** 2), f[2] ** 2)),
    ),
    max_leaves=8,
)


@settings(max_examples=300)
@given(FORMULAS)
def test_any_formula_has_its_value(formula):
    text, expected, size = formula
    assert abs(value_of(text) - expected) <= 1e-8 * size


PIECES = [*"s()[]+-*/^.,; e0129k²⁻−·", "exp(", "e^", "1e308", "1e-308", "**", "(s+1)", "sqrt("]


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=12), st.lists(st.sampled_from(PIECES), max_size=9).map("".join)))
def test_any_text_gives_one_value_or_our_error(text):
    try:
        expression = read_expression(text, VALUES)
        factored = expression.bind(VALUES).at([S])[0]
    except InputError:
        return
    direct = expression.at([S], VALUES)[0]
    assert not np.isfinite(direct) or factored == approx(direct, rel=1e-9, abs=1e-9)

"""Splitting a formula into tokens, however it was typed or pasted."""

import math
import re
import sys
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple

from robustdesign.common.errors import InputError
from robustdesign.systems.limits import MAX_LENGTH, check_limit

BRACKETS = {"(": ")", "[": "]", "{": "}"}

_SPELLINGS = {
    **dict.fromkeys("−–—‐‑‒―﹣➖", "-"),
    **dict.fromkeys("·⋅∙•×∗✕⨯", "*"),
    **dict.fromkeys("÷⁄∕", "/"),
    **dict.fromkeys("ˆ∧", "^"),
    **dict.fromkeys("“”„‘’‚«»'", '"'),
}
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_OPERATOR = re.compile(r"\*\*|\.?[*/^]|[-+()\[\]{}]")
_HINTS = {
    ",": "write a decimal point instead of a decimal comma, and no thousands separator",
    ";": 'write a matrix as a list of rows, such as [["1/s", 0], [0, "1/s"]]',
    "=": "give only the right-hand side",
    "\\": "LaTeX is not read; write (a)/(b) for a fraction",
    ".": "write * for a product",
}


# What would otherwise be misread, or refused with the wrong advice. Group 1 is the place.
_MISLEADING = {
    re.compile(r"(---)"): "a fraction bar is not read; write (numerator)/(denominator)",
    re.compile(r"\b(?:tf|zpk) *\( *(?:\[[^\]]*\]|[-+\d.e]+) *(,)"): (
        "lists of coefficients are not read; write 1/(2s+1) for tf(1, [2 1])"
    ),
}
_RAISED_POINT = re.compile(r"(?<![\w.])0([·⋅∙•])\d")


class Token(NamedTuple):
    """A piece of a formula, from character `start` up to `end` of the text as typed."""

    kind: Literal["number", "name", "operator", "end"]
    text: str
    start: int
    end: int


def fault(cause: str, text: str, position: int) -> InputError:
    """Return an error that points at a character of `text`."""
    first = max(0, min(position - 30, len(text) - 60))
    excerpt = "..." * (first > 0) + text[first : first + 60] + "..." * (first + 60 < len(text))
    return InputError(f"at position {position + 1} of {excerpt!r}: {cause}")


def plain_name(name: str) -> str:
    """Return `name` with composed accents, and with subscripts and letter variants made plain."""
    return unicodedata.normalize("NFKC", name)


def tokenize(text: str) -> list[Token]:
    """Return the tokens of `text`, the last of kind "end"."""
    check_limit(len(text), MAX_LENGTH, "the length of the expression", "shorten it")
    characters = list(_plain_characters(text))
    plain = "".join(character for character, _ in characters)
    positions = [*(position for _, position in characters), len(text)]
    for pattern, advice in _MISLEADING.items():
        if match := pattern.search(plain):
            raise fault(advice, text, positions[match.start(1)])
    if match := _RAISED_POINT.search(text):
        raise fault("this dot means a product; write a decimal point", text, match.start(1))
    k = len(plain) - len(plain.lstrip(' "'))
    stop = len(plain.rstrip(' ";'))
    tokens = []
    while k < stop:
        if plain[k] == " ":
            k += 1
            continue
        kind: Literal["number", "name", "operator"]
        if match := _NUMBER.match(plain, k):
            kind, end, value = "number", match.end(), match[0]
            if float(match[1]) and not sys.float_info.min <= float(value) < math.inf:
                raise fault("this number is out of range; rescale the units", text, positions[k])
        elif match := _OPERATOR.match(plain, k):
            kind, end, value = "operator", match.end(), match[0].lstrip(".").replace("**", "^")
        elif plain[k].isidentifier():
            kind, end = "name", k + 1
            while end < stop and ("a" + plain[end]).isidentifier():
                end += 1
            value = plain_name(plain[k:end])
        else:
            hint = _HINTS.get(plain[k], "use numbers, names, brackets and + - * / ^")
            raise fault(f"unexpected {text[positions[k]]!r}; {hint}", text, positions[k])
        tokens.append(Token(kind, value, positions[k], positions[end - 1] + 1))
        k = end
    last = tokens[-1].end if tokens else 0
    return [*tokens, Token("end", "", last, last)]


def _plain_characters(text: str) -> Iterator[tuple[str, int]]:
    """Yield each character's plain form and position; a run of superscripts becomes ^(...)."""
    raised = False
    for position, character in enumerate(text):
        if unicodedata.category(character) == "Cf":
            continue
        superscript = unicodedata.decomposition(character).startswith("<super>")
        if superscript and not raised:
            yield from (("^", position), ("(", position))
        elif raised and not superscript:
            if character in ".˙·" and _is_raised_digit(text[position + 1 : position + 2]):
                yield ".", position
                continue
            yield ")", position - 1
        raised = superscript
        plain = unicodedata.normalize("NFKC", character)
        plain = plain if len(plain) == 1 else character
        yield " " if plain.isspace() else _SPELLINGS.get(plain, plain), position
    if raised:
        yield ")", len(text) - 1


def _is_raised_digit(character: str) -> bool:
    return bool(character) and character in "⁰¹²³⁴⁵⁶⁷⁸⁹"

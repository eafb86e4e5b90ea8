"""From the bytes of a study file, however it was saved or pasted together, to its tables."""

import re
import tomllib
from typing import Any

from robustdesign.common.errors import InputError

MAX_FILE_BYTES = 2 * 2**20
MAX_NESTING = 20

_QUOTED = re.compile(
    r'''(?P<kept>\#[^\n]*
        | """(?:[^\\]|\\.)*?"{3,5}
        | \'\'\'.*?\'{3,5}
        | "(?:[^"\\\n]|\\.)*+"
        | '[^'\n]*+')
        | (?P<curly>[“”„"][^“”„"\n]*+[“”"] | [‘’‚'][^‘’‚'\n]*+[‘’'])''',
    re.VERBOSE | re.DOTALL,
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
)
# Stands for a string or comment while the text around it is mended; TOML forbids it.
_HOLE = "\0"
_KEY = rf"[\w{_HOLE}][\w{_HOLE} \t.-]*+"
_HEADER = re.compile(rf"(?<=\[){_KEY}(?=\]{{1,2}}[ \t]*+{_HOLE}?$)")
_ASSIGNED = re.compile(rf"(^[ \t]*+|[{{,][ \t]*+)({_KEY})(?==)")


def to_strict_toml(text: str) -> str:
    """Mend what word processors and other languages' habits do to TOML, line for line.

    Curly quotes, unusual spaces and minus signs, ``True``, ``.5``, and unquoted names with
    accents or spaces become strict TOML. Strings and comments stay as they are.
    """
    quoted: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        quoted.append(match["kept"] or '"' + match["curly"][1:-1].replace("\\", "\\\\") + '"')
        return _HOLE

    lines, depth = [], 0
    for line in _QUOTED.sub(set_aside, text).translate(_PLAIN).split("\n"):
        is_header = depth == 0 and line.lstrip().startswith("[")
        lines.append(_mend_header(line) if is_header else _mend_assignments(line))
        for bracket in re.findall(r"[\[\]{}]", line):
            depth += 1 if bracket in "[{" else -1
            if depth > MAX_NESTING:
                raise InputError(f"brackets nest deeper than the limit of {MAX_NESTING}")
    restored = iter(quoted)
    return re.sub(_HOLE, lambda _: next(restored), "\n".join(lines))


def _mend_header(line: str) -> str:
    return _HEADER.sub(lambda match: _quote_key(match[0]), line)


def _mend_assignments(line: str) -> str:
    line = _ASSIGNED.sub(lambda match: match[1] + _quote_key(match[2]), line)
    value = r"(^[ \t]*+|[=\[,][ \t]*+)({})(?=[ \t]*+(?:[,\]}}\0]|$))"
    line = re.sub(value.format("(?i:true|false)"), lambda m: m[1] + m[2].lower(), line)
    number = value.format(r"[-+]?(?:\.\d++|\d++\.)(?:[eE][-+]?\d++)?")
    return re.sub(number, lambda m: m[1] + re.sub(r"(?<!\d)(?=\.)|(?<=\.)(?!\d)", "0", m[2]), line)


def _quote_key(key: str) -> str:
    parts = key.split(".")
    if len(parts) > MAX_NESTING:
        raise InputError(f"a dotted key has more parts than the limit of {MAX_NESTING}")
    for index, part in enumerate(parts):
        name = part.strip()
        if _HOLE not in name and not re.fullmatch(r"[A-Za-z0-9_-]*", name):
            parts[index] = part.replace(name, f'"{name}"')
    return ".".join(parts)


def parse_toml(text: str) -> dict[str, Any]:
    """Return the tables of strict TOML, or an error that shows the line and a likely fix."""
    try:
        return tomllib.loads(text)
    except ValueError as error:
        position = re.search(r" \(at line (\d+), column (\d+)\)$", str(error))
        if position is None:
            raise InputError(f"is not valid TOML: {error}") from None
        line = text.split("\n")[int(position[1]) - 1]
        cause = _likely_cause(line, str(error)[: position.start()])
        shown = line.strip()[:200]
        raise InputError(
            f"line {position[1]}, column {position[2]}: {cause}\n    {shown}"
        ) from None


def _likely_cause(line: str, complaint: str) -> str:
    bare = _QUOTED.sub('""', line[:2000])
    if comma := re.search(r"=\s*([-+]?\d+),(\d+)", bare):
        typed = f"{comma[1]},{comma[2]}"
        return f"{typed} has a comma; write numbers with a decimal point and no separator"
    if "overwrite" in complaint or "twice" in complaint or "Duplicate" in complaint:
        return "this key or table is given twice"
    if "\\" in line and "\\" in complaint:
        return "a backslash in double quotes starts an escape; use / or single quotes"
    if ";" in bare:
        return "write a matrix as a list of rows with commas, such as [[1, 0], [0, 1]]"
    if bare.lstrip().startswith(("%", "//")):
        return "a comment starts with #"
    if re.search(r"[=\[,]\s*[-+\d.]*\s*[*/^(%a-df-z]", re.sub("true|false", "", bare), re.I):
        return f"expressions and names go in double quotes ({complaint})"
    return f"not valid TOML ({complaint})"

"""The table of published values, each under its path in the results."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from robustdesign.common.errors import at
from robustdesign.common.names import find_name, match_name
from robustdesign.common.tables import Number, Several, Table


class PublishedValue(Table):
    """A published number, or a list of them such as the coefficients of a polynomial."""

    value: Several[Number]
    note: str = ""
    source: str = ""

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Read a bare number or list as the value."""
        return value if isinstance(value, Mapping) else {"value": value}


class PublishedTable(Table):
    """``[controllers.NAME.published]``: a `source`, and values under their paths in the results.

    The study's own ``[published]`` may also have a `title`, for the table of all of them.
    """

    source: str = ""
    title: str = ""
    values: dict[str, PublishedValue] = {}

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Gather the nested tables, as which TOML reads dotted keys, by path."""
        if not isinstance(value, Mapping):
            return value
        entries = dict(value)
        source = entries.pop(match_name("source", map(str, entries)), "")
        title = entries.pop(match_name("title", map(str, entries)), "")
        values = {}
        for path, leaf in _leaves(entries):
            with at(path):
                values[path] = PublishedValue.read(leaf)
        return {"source": source, "title": title, "values": values}

    def check_names(self, known: Mapping[str, Collection[str] | None]) -> None:
        """Check the first part of each path, and the second where `known` lists its choices."""
        for path in self.values:
            first, _, rest = path.partition(".")
            with at(path):
                names = known[find_name(first, known, "quantity")]
                if names is not None and split_path(rest, names) is None:
                    find_name(rest.partition(".")[0], names, "name")


def _leaves(table: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and not match_name("value", map(str, value)):
            yield from ((f"{key}.{path}", leaf) for path, leaf in _leaves(value))
        else:
            yield str(key), value


def split_path(path: str, names: Collection[str]) -> tuple[str, str] | None:
    """Split off the name that `path` starts with; a name may itself hold dots."""
    parts = path.split(".")
    for count in range(len(parts), 0, -1):
        if name := match_name(".".join(parts[:count]), names):
            return name, ".".join(parts[count:])
    return None

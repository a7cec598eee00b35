"""Lists and assignments as they are typed in a flag or a filter: A,B, NAME=A,B and NAME>A.

Double quotes protect a comma or an equals sign, as in a CSV file.
"""

import csv
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..diagnostics import format_level

# The lookbehind keeps a code such as "<=5" from being read as an assignment to "<".
_ASSIGNMENT = re.compile(
    r"""\s* (?: (?P<quoted> "(?:[^"]|"")+" ) \s* | (?P<plain> [^="][^=]*? ) (?<![<>]) )
    (?P<operator> !?= ) (?P<value> .* )""",
    re.VERBOSE | re.DOTALL,
)
_COMPARISON = re.compile(
    r"""\s* (?: (?P<quoted> "(?:[^"]|"")+" ) \s* | (?P<plain> [^"<>].*? ) )
    (?P<operator> [<>]=? ) (?P<value> \s* (?: "(?:[^"]|"")+" \s* | [^<>=\s][^<>=]* ) )""",
    re.VERBOSE | re.DOTALL,
)
_NEEDS_QUOTES = re.compile(r'^$|[,"=\n\r]|^--|[!<>]$')


class Assignment(NamedTuple):
    name: str
    operator: str
    """ "=" or "!="; in a filter also "<", "<=", ">" or ">=" """
    value: str


def parse_assignment(text: str) -> Assignment | None:
    """Return the parts of NAME=VALUE or NAME!=VALUE; None if `text` is neither."""
    return _convert_match(_ASSIGNMENT.fullmatch(text))


def parse_condition(text: str) -> Assignment | None:
    """Return the parts of an assignment, or else of a comparison such as NAME>=VALUE."""
    return parse_assignment(text) or _convert_match(_COMPARISON.fullmatch(text))


def _convert_match(match: re.Match[str] | None) -> Assignment | None:
    if match is None:
        return None
    name = split_list(match["quoted"])[0] if match["quoted"] else match["plain"].strip()
    return None if name in ("", "!") else Assignment(name, match["operator"], match["value"])


def split_list(text: str) -> list[str]:
    """Return the stripped items of a comma-separated list."""
    try:
        items = next(csv.reader([text], skipinitialspace=True), [])
    except csv.Error:
        # csv rejects a line break outside quotes.
        items = text.split(",")
    return [item.strip() for item in items]


def join_list(values: Iterable[Any]) -> str:
    """Return the text that `split_list` splits into `values`."""
    return ",".join(map(quote_item, values))


def quote_item(value: Any) -> str:
    """Return a value as one item of a list, in double quotes if it needs them."""
    if value is ...:
        return "..."
    text = format_level(value)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text

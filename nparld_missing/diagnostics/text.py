"""Format levels, lists, counts and p-values for messages and reports."""

import datetime
import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_MAX_EXACT_INTEGER = 1e15
_MIN_PRINTED_PVALUE = 0.0001


def format_level(level: Any) -> str:
    """Return a level as a user would type it: 4.0 is "4", and midnight is a date."""
    is_float = isinstance(level, float | np.floating)
    if is_float and level.is_integer() and abs(float(level)) < _MAX_EXACT_INTEGER:
        return str(int(level))
    if isinstance(level, datetime.datetime) and level.time() == datetime.time():
        return level.date().isoformat()
    return str(level)


def quote_level(level: Any) -> str:
    """Return `format_level(level)`, in quotes if the level is text."""
    return repr(str(level)) if isinstance(level, str) else format_level(level)


def format_list(items: Iterable[object], max_items: int = 5, conjunction: str = "and") -> str:
    """Return "a, b and c", or "a, b and 7 more" if there are over `max_items` items."""
    texts = [str(item) for item in items]
    if len(texts) > max_items:
        texts[max_items:] = [f"{len(texts) - max_items:,} more"]
    if len(texts) < 2:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} {conjunction} {texts[-1]}"


def format_levels(levels: Iterable[Any], max_items: int = 5, conjunction: str = "and") -> str:
    """Return `format_list` of levels or column names, with text in quotes."""
    return format_list(map(quote_level, levels), max_items, conjunction)


def format_count(count: int, noun: str) -> str:
    """Return "1 pair" or "2 pairs". `noun` must have a regular plural."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def capitalize_first(text: str) -> str:
    """Upper-case the first character only. Do not apply it to a user's name, such as "pH"."""
    return text[:1].upper() + text[1:]


def format_literal(value: Any) -> str:
    """Return `value` as Python source. Tuples become lists, and an ellipsis is "..."."""
    match value.item() if isinstance(value, np.generic) else value:
        case list() | tuple() as items:
            return f"[{', '.join(map(format_literal, items))}]"
        case Mapping() as mapping:
            pairs = (f"{format_literal(k)}: {format_literal(v)}" for k, v in mapping.items())
            return f"{{{', '.join(pairs)}}}"
        case str() as text:
            return repr(str(text))
        case scalar:
            return "..." if scalar is ... else repr(scalar)


def suggest_names(name: str, known_names: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known names nearest to `name`, or an empty string."""
    by_folded_name = {known.strip().casefold(): known for known in known_names}
    matches = difflib.get_close_matches(name.strip().casefold(), by_folded_name)
    if not matches:
        return ""
    return f" Did you mean {' or '.join(repr(by_folded_name[match]) for match in matches)}?"


def format_pvalue(p_value: float, alpha: float = 0.05) -> str:
    """Return "0.0312" or "<0.0001", with more digits where four would round across `alpha`."""
    if math.isnan(p_value):
        return ""
    # The tolerance keeps 1 / 10,000, the smallest p-value of 9,999 resamples, exact.
    if p_value < _MIN_PRINTED_PVALUE * (1 - 1e-9):
        return f"<{_MIN_PRINTED_PVALUE}"
    for decimals in range(4, 18):
        text = f"{p_value:.{decimals}f}"
        if (float(text) <= alpha) == (p_value <= alpha):
            return text
    return repr(p_value)


def format_pvalue_clause(p_value: float, alpha: float = 0.05) -> str:
    """Return "p = 0.0312" or "p < 0.0001"."""
    text = format_pvalue(p_value, alpha)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"

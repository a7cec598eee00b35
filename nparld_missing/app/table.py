"""An upload, and the properties of its columns that decide which fields and choices to offer."""

import hashlib
import io
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..design import Columns, Factor, read_factor
from ..diagnostics import DesignError, format_level
from ..io import list_sheets, load_file
from ..pipeline.analysis import Analysis
from ..pipeline.preparation import ROW_NUMBER, prepare_table, to_formula_name
from ..pipeline.source import SourceTable, get_id_columns, load_source
from ..preprocessing.columns import Codes, factorize_column
from ..preprocessing.filters import Filter, FilterEffect
from ..preprocessing.metadata import get_variable_label
from ..preprocessing.missing_codes import find_suspected_codes
from ..preprocessing.numbers import is_mostly_numeric, parse_number
from ..preprocessing.patterns import Pattern
from ..preprocessing.times import is_time_label
lazy from ..api.planning import load_example

MAX_LEVELS = 100
_LAYOUT_OPTIONS = (
    *("where", "split", "wide", "wide_pattern", "sequence", "sequence_treatments"),
    *("assign_visits", "visit_times", "visit_window"),
)
READER_OPTIONS = tuple(
    name
    for name, declaration in Analysis.get_declarations().items()
    if declaration.group == "reading" and name not in _LAYOUT_OPTIONS
)
_MAX_LISTED_NUMBERS = 6
_MAX_SUMMARY_CHARACTERS = 45
_MAX_DESCRIBED_COLUMNS = 500
_MIN_REPEATED_SUBJECTS = 5
_MAX_CELLS_PER_ROW = 2.5
"""Subjects times visits, per row. In a sparser table, two columns may be unique by chance."""
_NAME_SEPARATORS = ("_", ".", " ", "-", "")


def to_option_level(level: Any) -> str | int | float:
    """Return a level as an option holds it. An analysis identifies a date by its label."""
    if isinstance(level, float):
        return int(level) if format_level(level).lstrip("-").isdecimal() else float(level)
    return level if type(level) in (int, str) else format_level(level)


def build_factor(values: pd.Series | Sequence[Any], *, is_ordered: bool = False) -> Factor | None:
    """Return the factor of the values that occur; None if they cannot be a factor's levels."""
    column = values if isinstance(values, pd.Series) else pd.Series(values, dtype=object)
    try:
        factor, codes = read_factor(
            column, str(column.name or "visit"), list(values) if is_ordered else None
        )
    except DesignError:
        return None
    factor = factor.select(np.isin(np.arange(len(factor)), codes))
    return factor if len(factor) <= MAX_LEVELS else None


def list_levels(factor: Factor | None) -> tuple[Any, ...]:
    return () if factor is None else tuple(map(to_option_level, factor.levels))


class Table:
    """The rows that pass the filters. Each property is computed from all of them, and cached."""

    def __init__(self, frame: pd.DataFrame, filter_effects: Sequence[FilterEffect] = ()) -> None:
        self.frame, self.filter_effects = frame, filter_effects
        self.columns = Columns(frame)
        self.names = [n for n in self.columns.names if n == to_formula_name(n) and n != ROW_NUMBER]
        # A cache on the class would keep the data in memory after their tab is closed.
        self._factorize = cache(self._factorize_column)
        self._encode_rows = cache(self._encode_combinations)
        self.get_factor = cache(self._build_factor)
        self.is_numeric = cache(self._is_numeric)

    def count_values(self, name: str) -> int:
        return len(self._factorize(name)[1])

    def list_levels(self, name: str) -> tuple[Any, ...]:
        return list_levels(self.get_factor(name))

    def count_rows_by_value(self, name: str) -> dict[Any, int]:
        """Return the row count of each value, in level order. None stands for a blank."""
        codes, values = self._factorize(name)
        blank_count, *counts = np.bincount(codes + 1, minlength=len(values) + 1).tolist()
        by_value = dict(zip(map(to_option_level, values), counts, strict=True))
        ordered = {level: by_value[level] for level in self.list_levels(name) if level in by_value}
        return ordered | by_value | ({None: blank_count} if blank_count else {})

    def list_words(self, names: Iterable[str]) -> list[str]:
        """Return the values of these columns that are not numbers."""
        values = dict.fromkeys(value for name in names for value in self._factorize(name)[1])
        return [v for v in values if isinstance(v, str) and parse_number(v) is None]

    def count_combinations(self, *names: str) -> int:
        """Return the number of distinct rows of these columns; of all rows, without any."""
        return int(self._encode_rows(*names).max()) + 1

    def compute_varying_proportion(self, name: str, ids: Sequence[str]) -> float:
        """Return the proportion of subjects who have several values in the column `name`."""
        subject, codes = self._encode_rows(*ids), self._factorize(name)[0]
        subject, codes = subject[codes >= 0], codes[codes >= 0]
        reference = np.zeros(self.count_combinations(*ids), dtype=np.intp)
        reference[subject] = codes
        return len(np.unique(subject[codes != reference[subject]])) / len(reference)

    @cached_property
    def repeated_subject_columns(self) -> tuple[str, str] | None:
        """A subject and a visit column that together identify the rows, as in a long table."""
        row_count = len(self.frame)
        counts = {name: self.count_values(name) for name in self.names[:_MAX_DESCRIBED_COLUMNS]}
        visits = [name for name, count in counts.items() if 1 < count <= MAX_LEVELS]
        pairs = (
            (subject, visit)
            for subject in sorted(counts, key=counts.__getitem__, reverse=True)
            if _MIN_REPEATED_SUBJECTS <= counts[subject] < row_count
            for visit in visits
            if visit != subject
            and row_count <= counts[subject] * counts[visit] <= _MAX_CELLS_PER_ROW * row_count
        )
        return next(
            (p for p in pairs if self._encode_combinations(*p).max() + 1 == row_count), None
        )

    @cached_property
    def suspected_codes(self) -> dict[str, list[Any]]:
        """The values of each column that may be missing-value codes."""
        return {
            name: list(map(to_option_level, find_suspected_codes(self.columns[name])))
            for name in self.names[:_MAX_DESCRIBED_COLUMNS]
            if self.count_values(name)
        }

    def label_columns(self, names: Iterable[str]) -> dict[Any, str]:
        """Return the choices for these columns: each name with a summary of its values."""
        return {name: self._labels.get(name, name) for name in names}

    @cached_property
    def _labels(self) -> dict[str, str]:
        labels = {}
        for name in self.names[:_MAX_DESCRIBED_COLUMNS]:
            title = get_variable_label(self.columns[name])
            heading = name if not title or title == name else f"{name} ({title})"
            labels[name] = f"{heading}: {self._summarize_values(name)}"
        return labels

    def _summarize_values(self, name: str) -> str:
        column, values = self.columns[name], self._factorize(name)[1]
        if len(values) > _MAX_LISTED_NUMBERS and column.dtype.kind in "iuf":
            return f"{column.min():.6g} to {column.max():.6g}"
        if len(values) > _MAX_LISTED_NUMBERS and self.is_numeric(name):
            # Words among the numbers, such as "died", come first so that they are not truncated.
            values = list(dict.fromkeys([*self.list_words([name]), *values]))
        else:
            values = list(self.list_levels(name)) or values
        text = ", ".join(map(format_level, values[:_MAX_SUMMARY_CHARACTERS])) or "no values"
        if len(text) > _MAX_SUMMARY_CHARACTERS:
            return f"{text[:_MAX_SUMMARY_CHARACTERS].rsplit(', ', 1)[0]}, …"
        return text

    def _factorize_column(self, name: str) -> tuple[Codes, list[Any]]:
        try:
            codes, values = factorize_column(self.columns[name], name)
        except DesignError:
            # A Parquet column may hold lists, and can then have no role.
            return np.full(len(self.frame), -1), []
        # A categorical column lists its unused categories too.
        used, inverse = np.unique(np.append(codes, -1), return_inverse=True)
        return inverse[:-1] - 1, values[used[1:]].tolist()

    def _encode_combinations(self, *names: str) -> Codes:
        if not names:
            return np.arange(len(self.frame))
        combined = np.zeros(len(self.frame), dtype=np.intp)
        for codes, values in map(self._factorize, names):
            combined = pd.factorize(combined * (len(values) + 1) + codes + 1)[0]
        return combined

    def _build_factor(self, *names: str) -> Factor | None:
        """Return the factor of one column, or of several that hold the same scale."""
        if not all(self.count_values(name) <= MAX_LEVELS for name in names):
            return None
        first, *others = (self.columns[name] for name in names)
        return build_factor(pd.concat([first, *others]).rename(names[0]) if others else first)

    def _is_numeric(self, name: str) -> bool:
        column = self.columns[name]
        if column.dtype.kind in "iufbmM":
            return column.dtype.kind in "iufb"
        return self.count_values(name) > 0 and is_mostly_numeric(column, name)


@dataclass(eq=False)
class Upload:
    """A data file in memory, with the tables that were last read from it.

    The example has no `content`.
    """

    name: str
    content: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._lock = threading.Lock()
        self._read_source = lru_cache(maxsize=3)(lambda spec: load_source(spec, self._open()))
        self._filter_source = lru_cache(maxsize=4)(self._build_table)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.content or b"").hexdigest()

    @cached_property
    def format(self) -> str:
        return "" if self.content is None else load_file(self._open()).format

    @cached_property
    def sheets(self) -> list[str]:
        return list_sheets(self._open()) if self.format == "workbook" else []

    def load_source(self, analysis: Analysis) -> SourceTable:
        """Return the file as `analysis` reads it."""
        # Several threads may ask at once, and reading a large file twice would double the wait.
        with self._lock:
            return self._read_source(_select_reader_options(analysis))

    def load_table(self, analysis: Analysis) -> Table:
        """Return the table after the splits and filters of `analysis`, without reshaping it."""
        reader = _select_reader_options(analysis).with_changes({"split": analysis.split})
        whole = self._filter_source(reader, ())
        # Any other filter is on a column that reshaping creates, or else the review reports it.
        where = (
            text for text in analysis.where or () if Filter.from_text(text).column in whole.columns
        )
        return self._filter_source(reader, tuple(where))

    def _build_table(self, reader: Analysis, where: tuple[str, ...]) -> Table:
        prepared = prepare_table(reader.with_changes({"where": where}), self.load_source(reader))
        return Table(prepared.frame, prepared.filter_effects)

    def _open(self) -> Any:
        if self.content is None:
            return load_example()
        file = io.BytesIO(self.content)
        file.name = self.name
        return file


def _select_reader_options(analysis: Analysis) -> Analysis:
    """Keep the options that affect reading. The subject does, since its ids are read as text."""
    options = {name: getattr(analysis, name) for name in READER_OPTIONS}
    ids = [name for name in get_id_columns(analysis) if name != ROW_NUMBER]
    return Analysis(**options, subject=ids or None)


@dataclass(frozen=True)
class ColumnFamily:
    """Wide columns whose names hold their outcome and visit, such as pain_w0 and pain_w4.

    Attributes
    ----------
    visits : dict
        The visit in each of the outcome's columns.
    other_outcomes : dict
        For each other outcome that has all those visits, its columns in the same order.
    """

    pattern: str
    outcome: str
    visits: dict[str, str]
    other_outcomes: dict[str, list[str]]


def find_column_family(columns: Sequence[str], table: Table, visit: str) -> ColumnFamily | None:
    """Return the family of `columns`, preferring one with other outcomes. `visit` is a name."""
    families = []
    for separator in _NAME_SEPARATORS:
        for text in (f"{{outcome}}{separator}{{{visit}}}", f"{{{visit}}}{separator}{{outcome}}"):
            try:
                families.append(_match_family(Pattern.from_text(text), columns, table.names))
            except DesignError:
                continue
    return max(filter(None, families), key=lambda item: bool(item.other_outcomes), default=None)


def _match_family(
    pattern: Pattern, columns: Sequence[str], names: Sequence[str]
) -> ColumnFamily | None:
    matches = pattern.match_columns(columns, require_all=True)
    outcome, *further_outcomes = {match.outcome or "" for match in matches.values()}
    # What "week 0" and "week 4" share is not an outcome.
    if further_outcomes or len(outcome) < 2 or is_time_label(f"{outcome} 1"):
        return None
    by_outcome: dict[str, dict[Any, str]] = {}
    for name, match in pattern.match_columns(names, require_all=False).items():
        by_outcome.setdefault(match.outcome or "", {})[match.visit] = name
    visits = [matches[name].visit for name in columns]
    others = {
        other: [by_visit[visit] for visit in visits]
        for other, by_visit in by_outcome.items()
        if other != outcome and other not in names and set(visits) <= set(by_visit)
    }
    return ColumnFamily(pattern.text, outcome, {n: matches[n].visit[0] for n in columns}, others)

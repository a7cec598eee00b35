"""Read the auxiliary columns: those that the analysis does not use, but that describe its rows."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..design.outcomes import Outcome
from ..design.patterns import NamePattern
from ..design.rows import Rows, cache_per_table
from ..diagnostics import DesignError, format_level, format_levels
from ..preprocessing.columns import Codes, factorize_column
from ..preprocessing.metadata import SOURCE_COLUMNS, get_metadata, get_value_labels
from ..stats.arrays import Bools

_MAX_SEARCHED_COLUMNS = 200
_MAX_SAMPLED_ROWS = 20_000
_MAX_DISCRETE_VALUES = 100
_AUXILIARY_PATTERNS = (
    NamePattern.ANALYSIS_FLAG_COLUMN,
    NamePattern.PARAMETER_COLUMN,
    NamePattern.PERIOD_COLUMN,
)
_TOKEN = re.compile(r"\d+|[^\W\d_]+")


@dataclass(frozen=True)
class AuxiliaryColumn:
    """An unused column, or a wide table's columns that hold the same thing for each visit.

    Attributes
    ----------
    name : str
        The column's name; of several columns, the words that they have besides the visit's.
    sources : tuple of str
        The table's columns.
    codes : (rows,)
        Each row's index in `values`, or -1 for a blank.
    labels : list of str
        Each value's label in the file, or else the value as text.
    """

    name: str
    sources: tuple[str, ...]
    codes: Codes
    values: list[Any]
    labels: list[str]

    @property
    def title(self) -> str:
        return format_levels(self.sources, 3)

    @property
    def is_stacked(self) -> bool:
        """Whether it is no column of the table, so that no option or filter can name it."""
        return self.sources != (self.name,)

    def select_values(self, predicate: Callable[[str], object]) -> tuple[list[Any], Bools]:
        """Return the values whose label satisfies `predicate`, and the rows that have them."""
        indices = [index for index, label in enumerate(self.labels) if predicate(label)]
        return [self.values[index] for index in indices], np.isin(self.codes, indices)


@cache_per_table
def list_auxiliary_columns(rows: Rows) -> list[str]:
    """Return the unused columns that may describe the rows: the first ones, and any so named.

    A table for screening can have many thousands of unused columns.
    """
    return [
        name
        for index, name in enumerate(rows.unused_names)
        if index < _MAX_SEARCHED_COLUMNS or any(p.occurs_in(name) for p in _AUXILIARY_PATTERNS)
    ]


def read_columns(rows: Rows, names: Sequence[str]) -> Iterator[AuxiliaryColumn]:
    """Yield these columns as they are, except any that cannot be read."""
    for name in names:
        with suppress(DesignError):
            yield _encode_column(rows.columns[name], name, (name,))


def read_visit_columns(rows: Rows, names: Sequence[str]) -> Iterator[AuxiliaryColumn]:
    """Yield these columns, with those such as 'unit_w0' and 'unit_w4' of a wide table stacked."""
    masks_by_name: dict[str, dict[str, Bools]] = defaultdict(dict)
    for name in names:
        tokens = _TOKEN.findall(name.casefold())
        visit = next((item for item in _list_wide_visits(rows) if item[0] <= set(tokens)), None)
        if visit is None:
            yield from read_columns(rows, [name])
        else:
            masks_by_name[" ".join(t for t in tokens if t not in visit[0])][name] = visit[1]
    for name, masks in masks_by_name.items():
        values = np.full(len(rows.columns.rows), None, dtype=object)
        with suppress(DesignError):
            for source, mask in masks.items():
                values[mask] = rows.columns[source].to_numpy(dtype=object)[mask]
            yield _encode_column(pd.Series(values), name, tuple(masks))


def _encode_column(column: pd.Series, name: str, sources: tuple[str, ...]) -> AuxiliaryColumn:
    codes, index = factorize_column(column, name)
    values, value_labels = index.tolist(), get_value_labels(column)
    labels = [format_level(value_labels.get(value, value)).strip() for value in values]
    return AuxiliaryColumn(name, sources, codes, values, labels)


@cache_per_table
def _list_wide_visits(rows: Rows) -> list[tuple[set[str], Bools]]:
    """Return the words that identify each visit of a reshaped table, and the visit's rows."""
    if SOURCE_COLUMNS not in rows.columns.attrs:
        return []
    # The factor that reshaping made follows the subjects' columns.
    names = [name for name in rows.columns.names if name in rows.formula.factors]
    if not names:
        return []
    factor = rows.get_factor(names[-1])
    words = [set(_TOKEN.findall(label.casefold())) for label in factor.labels]
    # Of 'pain_w0' and 'pain_w4', only 'pain' is no part of the visits' names.
    shared = {
        word for word in set.intersection(*words) if not NamePattern.VISIT_PREFIX.matches(word)
    }
    visits = [(own - shared, rows.codes[factor.name] == i) for i, own in enumerate(words)]
    return sorted((visit for visit in visits if visit[0]), key=lambda visit: -len(visit[0]))


def find_named_columns(rows: Rows, pattern: NamePattern) -> list[str]:
    """Return the unused columns in whose name `pattern` occurs."""
    key = f"{__name__}.{pattern.name}"
    if key not in rows.cache:
        rows.cache[key] = [name for name in rows.unused_names if pattern.occurs_in(name)]
    return list(rows.cache[key][:_MAX_SEARCHED_COLUMNS])


@cache_per_table
def sample_texts(rows: Rows) -> dict[str, list[str]]:
    """Return the distinct texts of the first unused text columns; of a large table, a sample."""
    columns, texts = rows.columns, {}
    if not rows.unused_names:
        return {}
    dtypes = dict(zip(columns.names, columns.frame.dtypes, strict=True))
    sample: slice | Codes = slice(None)
    if len(columns.rows) > _MAX_SAMPLED_ROWS:
        sample = np.random.default_rng(0).integers(len(columns.rows), size=_MAX_SAMPLED_ROWS)
    for name in [n for n in rows.unused_names if dtypes[n].kind in "OU"][:_MAX_SEARCHED_COLUMNS]:
        with suppress(DesignError, TypeError, NotImplementedError):
            values = columns[name].array[sample].unique().tolist()
            texts[name] = [value for value in values if isinstance(value, str)]
    return texts


@cache_per_table
def read_discrete_columns(rows: Rows) -> list[AuxiliaryColumn]:
    """Return the auxiliary columns that have few values."""
    max_count, names = min(_MAX_DISCRETE_VALUES, len(rows.columns.rows) / 4), []
    for name in list_auxiliary_columns(rows):
        with suppress(DesignError, TypeError, NotImplementedError):
            if len(rows.columns[name].array[:_MAX_SAMPLED_ROWS].unique()) <= max_count + 1:
                names.append(name)
    return [column for column in read_columns(rows, names) if len(column.values) <= max_count]


def list_source_names(rows: Rows, outcome: Outcome) -> list[str]:
    """Return the columns that an outcome is computed from, and those that were stacked in them."""
    names = rows.columns.find_mentioned(outcome.name)
    stacked = (get_metadata(rows.columns.attrs, SOURCE_COLUMNS, name) or [] for name in names)
    return [*names, *(str(source) for sources in stacked for source in sources)]


def split_words(name: str) -> str:
    """Convert 'isImputed' to 'is imputed'."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()


def get_stem(words: str) -> str:
    """Return 'pain' for 'pain score' and 'is_pain_flag'."""
    return NamePattern.GENERIC_NAME_PART.regex.sub("", words)

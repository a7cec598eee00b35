"""Column metadata, such as variable and value labels, which a table carries in its `attrs`.

Each key below but `DEFAULT_SUBJECT` maps to a dict by column name.
"""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

VARIABLE_LABELS = "variable_labels"
VALUE_LABELS = "value_labels"
MEASUREMENT_LEVELS = "measurement_levels"
"""The level that an SPSS file declares: "nominal", "ordinal" or "scale"."""
LISTED_ORDER = "listed_order"
"""The levels of a factor that was made from a list of columns, in the order of that list."""
FIXED_ORDER = "given_order"
"""Levels whose order defines the comparison, such as x and y of a paired test."""
SOURCE_COLUMNS = "source_columns"
"""The columns of a wide table that were stacked into an outcome."""
DEATHS_READ_AS_MISSING = "deaths_made_gaps"
"""The values or labels that mention a death but were read as missing, by column of the file."""
MISSING_REASONS = "missing_reasons"
"""The label or tag of each declared missing value that occurs, and whether it was kept as text."""
FREQUENCY_WEIGHTS = "frequency_weights"
"""True for the column by which an SPSS file weights its rows."""
GENERATED_IDS = "generated_ids"
"""True for a column of row numbers that was added to a table without ids."""
DEFAULT_SUBJECT = "default_subject"
"""The column of ids that `expand_counts` made, which serves a formula that names no subject."""

COLUMN_METADATA_KEYS = (
    VARIABLE_LABELS,
    VALUE_LABELS,
    MEASUREMENT_LEVELS,
    LISTED_ORDER,
    FIXED_ORDER,
    SOURCE_COLUMNS,
    MISSING_REASONS,
    FREQUENCY_WEIGHTS,
    GENERATED_IDS,
)
"""The keys whose entries follow a column when it is selected, renamed or stacked."""


def get_metadata(attrs: Mapping[Any, Any], key: str, name: Any) -> Any:
    """Return `attrs[key][name]`, or None. Other libraries may use `key` for any type of value."""
    by_column = attrs.get(key)
    return by_column.get(name) if isinstance(by_column, Mapping) else None


def mark_generated_ids(frame: pd.DataFrame, name: str) -> None:
    frame.attrs = {**frame.attrs, GENERATED_IDS: {name: True}}


def get_variable_label(column: pd.Series) -> str:
    label = get_metadata(column.attrs, VARIABLE_LABELS, column.name)
    return label.strip() if isinstance(label, str) else ""


def get_value_labels(column: pd.Series) -> Mapping[Any, str]:
    labels = get_metadata(column.attrs, VALUE_LABELS, column.name)
    return labels if isinstance(labels, Mapping) else {}


def get_missing_reasons(column: pd.Series) -> Mapping[str, bool]:
    reasons = get_metadata(column.attrs, MISSING_REASONS, column.name)
    return reasons if isinstance(reasons, Mapping) else {}


def get_source_columns(column: pd.Series, name: str) -> list[str]:
    """Return the wide columns that were stacked into `column`, or else its own `name`."""
    return get_metadata(column.attrs, SOURCE_COLUMNS, column.name) or [name]


def get_ordered_measurement_level(column: pd.Series) -> str | None:
    """Return "ordinal" or "scale" if the file declares the column as such, or else None."""
    level = get_metadata(column.attrs, MEASUREMENT_LEVELS, column.name)
    return level if level in ("ordinal", "scale") else None


def get_codes_by_label(column: pd.Series) -> dict[str, float]:
    """Return the numeric code of each value label, as "label" and as "label (code)".

    A label that several codes share is present only in the second form.
    """
    labels = {
        float(code): unicodedata.normalize("NFC", str(label).strip())
        for code, label in get_value_labels(column).items()
        if isinstance(code, Real)
    }
    label_counts = Counter(labels.values())
    qualified = {f"{label} ({code:.15g})".strip(): code for code, label in labels.items()}
    return qualified | {label: code for code, label in labels.items() if label_counts[label] == 1}


def convert_to_codes(column: pd.Series) -> pd.Series | None:
    """Return the numeric codes of a labelled Categorical; None unless every value has a code."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    codes_by_label = get_codes_by_label(column)
    if not codes_by_label:
        return None
    category_codes = [codes_by_label.get(label, np.nan) for label in column.cat.categories]
    codes = np.append(category_codes, np.nan)[column.cat.codes.to_numpy()]
    if np.isnan(codes).sum() > column.isna().sum():
        return None
    return pd.Series(codes, index=column.index, name=column.name)

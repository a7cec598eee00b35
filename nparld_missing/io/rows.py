"""Drop the rows of a table that are not data: empty rows, repeated headers, footers, summaries."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import SetReadOption, format_level
from ..preprocessing.numbers import is_number
from .base import SAMPLE_ROWS, ReadContext, format_rows, quote_cells
from .cells import downcast_to_integers, is_measurement_text, is_numeric_text, strip_spaces

type Mask = NDArray[np.bool_]

_SUMMARY_WORDS = (
    r"means?|averages?|avg|medians?|totals?|subtotal|overall|summary|variance|minimum|maximum"
    r"|st(?:d|andard)?\.?[ _]?(?:dev\w*|err\w*)|mittelwert|summe|gesamt|moyenne|promedio"
)
_ABBREVIATIONS = (
    r"s\.?d|s\.?e(?:\.?m)?|std|var|%?cv|min|max|n|sum|count|range|iqr|(?:95 ?% ?)?ci|all"
    r"|p[ -]value"
)
_QUALIFIERS = rf"{_SUMMARY_WORDS}|{_ABBREVIATIONS}|group|arm|grand|geometric|of|score|values?"
_SUMMARY_LABEL = re.compile(
    rf"(?:(?:{_QUALIFIERS})\W+){{0,2}}(?:{_SUMMARY_WORDS})(?:\W+(?:{_QUALIFIERS}|\w)){{0,3}}\W*",
    re.IGNORECASE,
)
# These may also be names or initials: "Max", "SD", "Total Corn Flakes".
_AMBIGUOUS_LABEL = re.compile(
    rf"(?:\w+ ){{0,2}}(?:{_SUMMARY_WORDS})(?:\W.{{0,30}})?"
    rf"|(?:{_ABBREVIATIONS})(?:[.:%]| ?[(=].{{0,30}}| [^\W\d]+)?",
    re.IGNORECASE,
)
_QUANTILE_LABEL = re.compile(r"\d\d? ?%|q[13]|.*(?:quartile|percentile).*", re.IGNORECASE)
_LABEL_COLUMN_COUNT = 4
_MAX_UNLABELLED_SUMMARIES = 4
_MAX_FULLY_SEARCHED_ROWS = 100_000


def drop_non_data_rows(frame: pd.DataFrame, context: ReadContext) -> pd.DataFrame:
    """Drop empty rows, repetitions of the header, and notes below the table."""
    # An integer column has a number in every row, so there is no such row.
    if len(frame) and any(dtype.kind in "iu" for dtype in frame.dtypes):
        return frame
    filled_counts = frame.notna().to_numpy().sum(axis=1)
    is_header = _find_repeated_headers(frame)
    if is_header.any():
        numbers = frame.index[is_header].tolist()
        context.add_note(
            code="skipped-repeated-header",
            message=f"the header is repeated in {format_rows(numbers)}, and was skipped there.",
            fields={"rows": numbers},
        )
    is_data = (filled_counts > 0) & ~is_header
    footer_start = _find_footer_start(frame, filled_counts)
    for index in footer_start + np.flatnonzero(is_data[footer_start:]):
        cell, number = frame.iloc[index].dropna().iloc[0], int(frame.index[index])
        if isinstance(cell, str):
            is_data[index] = False
            context.add_note(
                code="skipped-footer-rows",
                message=t"row {number}, below the table, was skipped ({quote_cells([cell])}).",
                fields={"rows": [number]},
            )
    if not is_data.any():
        raise context.build_error(
            code="no-data-rows", message="it has a header, but no rows of data."
        )
    return _select_rows(frame, is_data)


def _select_rows(frame: pd.DataFrame, is_selected: Mask) -> pd.DataFrame:
    if is_selected.all():
        return frame
    columns = frame[is_selected].items()
    return pd.DataFrame({name: downcast_to_integers(column) for name, column in columns})


def _find_repeated_headers(frame: pd.DataFrame) -> Mask:
    """Return the rows whose first two cells are the names of their columns."""
    if any(dtype.kind == "f" for dtype in frame.dtypes.iloc[:2]):
        return np.zeros(len(frame), dtype=bool)
    matches = [(frame[name] == name).to_numpy(bool, na_value=False) for name in frame.columns[:2]]
    return np.logical_and.reduce(matches)


def _find_footer_start(frame: pd.DataFrame, filled_counts: NDArray[np.intp]) -> int:
    """Return the start of the final one-cell rows, if an empty row or their text sets them off."""
    table_rows = np.flatnonzero(filled_counts > 1)
    end = int(table_rows[-1]) + 1 if len(table_rows) else len(frame)
    if end < len(frame) and _ends_with_footer(frame.iloc[: end + 1, 0]):
        return end
    return next((index for index in range(end, len(frame)) if not filled_counts[index]), len(frame))


def _ends_with_footer(first_column: pd.Series) -> bool:
    """Test whether the last cell cannot be an id: a rule, or several words below numbers."""
    text = first_column.iloc[-1]
    if not isinstance(text, str):
        return False
    if not re.search(r"\w", text):
        return True
    above = first_column.iloc[:-1].dropna().tail(SAMPLE_ROWS)
    return " " in text.strip() and all(is_numeric_text(format_level(c).strip()) for c in above)


def drop_summary_rows(
    frame: pd.DataFrame, description_rows: Sequence[int], context: ReadContext
) -> pd.DataFrame:
    """Drop rows of means and totals. If the user listed the rows to skip, only report them.

    `description_rows` were skipped below the header, and must stay skipped in the remedy.
    """
    if context.skipped_rows == frozenset() or frame.empty:
        return frame
    is_long = len(frame) > _MAX_FULLY_SEARCHED_ROWS
    if is_long and not _find_summary_rows(frame.tail(SAMPLE_ROWS), context):
        return frame
    labels = _find_summary_rows(frame, context)
    if len(labels) in (0, len(frame)):
        return frame
    rows = sorted(labels)
    texts = dict.fromkeys(filter(None, map(labels.get, rows)))
    evidence = quote_cells(texts) if texts else "the means or sums of the columns"
    if context.skipped_rows is not None:
        skiprows = sorted(context.skipped_rows | {row - 1 for row in rows})
        context.add_note(
            code="suspected-summary-rows",
            message=t"a possible summary in {format_rows(rows)} was kept as data ({evidence}).",
            remedies=[
                SetReadOption("skiprows", skiprows, condition="so", description="skip it too")
            ],
            fields={"rows": rows},
        )
        return frame
    skiprows = [*range(context.leading_row_count or 0), *description_rows]
    context.add_note(
        code="skipped-summary-rows",
        message=t"a summary in {format_rows(rows)} was skipped ({evidence}).",
        remedies=[
            SetReadOption("skiprows", skiprows, condition="that is wrong", description="keep it")
        ],
        fields={"rows": rows},
    )
    return _select_rows(frame, ~frame.index.isin(rows))


def _find_summary_rows(frame: pd.DataFrame, context: ReadContext) -> dict[int, str]:
    """Return the label of each summary row by row number. It is empty for an unlabelled row."""
    ids = context.find_id_columns(name for name in frame.columns if isinstance(name, str))
    if any(frame[name].dtype.kind in "iu" and not frame[name].hasnans for name in ids):
        return {}
    masks = _find_labels_with_ids(frame, ids) if ids else _find_labels_without_ids(frame)
    labels = {
        row: strip_spaces(label)
        for name, is_label in masks.items()
        for row, label in frame[name][is_label].items()
    }
    return labels or dict.fromkeys(_find_unlabelled_summaries(frame, ids), "")


def _find_labels_with_ids(frame: pd.DataFrame, ids: list[str]) -> dict[str, Mask]:
    """Find labels in place of an id, or beside an empty id. A level named "Total" has an id."""
    masks = {name: _match_summary_labels(frame[name], may_hold_names=True) for name in ids}
    lacks_id = np.logical_and.reduce([masks[name] | frame[name].isna().to_numpy() for name in ids])
    if not lacks_id.any():
        return {}
    # If only a subject's first row has its id, then most rows have none.
    are_ids_sparse = 2 * lacks_id.sum() >= len(frame)
    for name in frame.columns[:_LABEL_COLUMN_COUNT]:
        if name not in ids:
            is_label = _match_summary_labels(frame[name], may_hold_names=False)
            if not (are_ids_sparse and _has_duplicates(frame[name][is_label])):
                masks[name] = is_label
    return {name: is_label & lacks_id for name, is_label in masks.items()}


def _find_labels_without_ids(frame: pd.DataFrame) -> dict[str, Mask]:
    masks = {}
    for index, name in enumerate(frame.columns[:_LABEL_COLUMN_COUNT]):
        column = frame[name]
        is_label = _match_summary_labels(column, may_hold_names=True)
        if not is_label.any():
            continue
        others = column[~is_label].dropna()
        texts = [strip_spaces(str(value)) for value in others.unique()]
        starts_row = frame.iloc[is_label, :index].isna().all(axis=None)
        is_id_column = not _has_duplicates(others) and (
            starts_row or all(re.search(r"\d", text) for text in texts)
        )
        # Unlike a level of a factor, a summary occurs once and last, or shows in its numbers.
        first = int(is_label.argmax())
        is_trailing = (
            starts_row and is_label[first:].all() and not _has_duplicates(column[is_label])
        )
        if (
            is_id_column
            or is_trailing
            or all(map(is_measurement_text, texts))
            or _is_aggregate_row(frame, first, allow_rounding=True)
        ):
            masks[name] = is_label
    return masks


def _match_summary_labels(column: pd.Series, *, may_hold_names: bool) -> Mask:
    """Return the cells that are summary labels. A subject's name may be "Max" or "SD"."""
    inferred_type = pd.api.types.infer_dtype(column) if column.dtype.kind == "O" else None
    if inferred_type not in ("string", "mixed", "mixed-integer"):
        return np.zeros(len(column), dtype=bool)
    cells = column.dropna().unique().tolist() if inferred_type == "string" else column
    # Most ids end in a digit, and need no pattern matching.
    words = {
        cell
        for cell in cells
        if isinstance(cell, str) and (" " in cell or "=" in cell or not cell[-1:].isdigit())
    }

    def match_words(pattern: re.Pattern[str]) -> set[str]:
        return {word for word in words if pattern.fullmatch(strip_spaces(word))}

    certain, ambiguous = match_words(_SUMMARY_LABEL), match_words(_AMBIGUOUS_LABEL)
    if not certain and not ambiguous:
        return np.zeros(len(column), dtype=bool)
    other_words = words - certain - ambiguous
    has_names = may_hold_names and any(not re.search(r"\d", word) for word in other_words)
    is_label = column.isin(list(certain if has_names else certain | ambiguous)).to_numpy(copy=True)
    # The remaining labels count only directly below another summary.
    is_candidate = column.isin(list(ambiguous | match_words(_QUANTILE_LABEL))).to_numpy()
    for index in np.flatnonzero(is_candidate & ~is_label):
        is_label[index] = index > 0 and is_label[index - 1]
    return is_label


def _has_duplicates(column: pd.Series) -> bool:
    return bool(column.dropna().duplicated().any())


def _find_unlabelled_summaries(frame: pd.DataFrame, ids: list[str]) -> list[int]:
    """Return the last rows without text or an id, if the first of them aggregates the table."""
    if any(frame[name].iloc[-1:].notna().any() for name in ids):
        return []
    for start in range(max(len(frame) - _MAX_UNLABELLED_SUMMARIES, 3), len(frame)):
        tail = frame.iloc[start:]
        has_text = any(isinstance(cell, str) for cell in tail.to_numpy(object).flat)
        if has_text or tail[ids].notna().any(axis=None):
            continue
        # Without an empty row above it, only an unrounded mean is sufficient evidence.
        follows_empty_row = frame.index[start] - frame.index[start - 1] > 1
        if _is_aggregate_row(frame, start, allow_rounding=follows_empty_row):
            return tail.index.tolist()
    return []


def _is_aggregate_row(frame: pd.DataFrame, index: int, *, allow_rounding: bool) -> bool:
    """Test whether a row has two or more numbers, all the means or all the sums of those above."""
    row = frame.iloc[index]
    numeric = [i for i, cell in enumerate(row.tolist()) if is_number(cell) and pd.notna(cell)]
    values = row.iloc[numeric].to_numpy(float)
    if len(numeric) < 2 or index < 2 or not (allow_rounding or (values.round(3) != values).any()):
        return False
    above = frame.iloc[:index, numeric].apply(pd.to_numeric, errors="coerce").astype(float)
    if not (above.nunique() > 1).all():
        return False
    tolerance = np.full(len(values), 1e-9)
    if allow_rounding:
        # Half a unit of the last decimal shown. A whole number must be exact.
        tolerance += np.select([values != values.round(1), values != values.round()], [0.005, 0.05])
    return any(
        np.isclose(aggregate.to_numpy(), values, rtol=1e-9, atol=tolerance).all()
        for aggregate in (above.mean(), above.sum())
    )

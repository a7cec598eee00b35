"""Convert the cells of a column to one type, with either decimal mark, but keep ids as text."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import groupby, repeat
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import DesignError, Identifiers, ManualStep, SetReadOption, format_level
from ..preprocessing.columns import MAX_EXACT_INTEGER
from .base import ReadContext
from .error_cells import is_error_text

ZERO_PADDED_INTEGER = r"0\d+"
_SPACES = " \t\r\n\u00a0\u202f\u2009\u200b"
_GROUP_SEPARATORS = " \u00a0\u202f'’"
# East Asian keyboards type numbers in full-width characters.
_FROM_FULL_WIDTH = {ord(character) + 0xFEE0: character for character in "0123456789+-.,"}
# A site and a count from 1: "2.14" may be such an id, and "2.05" may not.
_DOTTED_ID = re.compile(r"\d+[.,][1-9]\d{0,30}")
_MAX_PERCENT_LEVELS = 12
# Most columns reveal their type in their first values, which saves a pass over the rest.
_TYPE_SAMPLE_SIZE = 20
_DECIMAL_SAMPLE_SIZE = 1000


def _compile_number_pattern(decimal: str) -> re.Pattern[str]:
    separators = ("," if decimal == "." else ".") + _GROUP_SEPARATORS
    integer = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+)"
    mantissa = rf"(?:{integer}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+−]?(?:{mantissa}(?:[eE][-+]?[0-9]+)?|[iI]nf)")


_NUMBER_PATTERNS = {decimal: _compile_number_pattern(decimal) for decimal in ".,"}


def strip_spaces(text: str) -> str:
    return text.strip(_SPACES)


def is_numeric_text(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())


def is_measurement_text(text: str) -> bool:
    """Return True for a number, a percentage, or a detection limit such as "<0.5"."""
    return is_numeric_text(text.lstrip(f"<>=≤≥{_SPACES}").rstrip(f"%{_SPACES}"))


def are_two_letter_codes(texts: Iterable[Any]) -> bool:
    """Return True if each is blank or a code such as "EU", among which "NA" may be one too."""
    return all(isinstance(t, str) and re.fullmatch(r"\s*([A-Z]{2})?\s*", t) for t in texts)


def infer_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that some cells require, unless others require the other mark."""
    required = {
        mark
        for text in cells
        for mark, other in (".,", ",.")
        if mark in text
        and _NUMBER_PATTERNS[mark].fullmatch(text)
        and not _NUMBER_PATTERNS[other].fullmatch(text)
    }
    return required.pop() if len(required) == 1 else None


def downcast_to_integers(column: pd.Series) -> pd.Series:
    """Convert whole floats without missing values to integers, as any format would give them."""
    if column.dtype != np.float64:
        return column
    values = column.to_numpy()
    is_exact = np.abs(values).max(initial=0) < MAX_EXACT_INTEGER
    return column.astype(np.int64) if is_exact and (values == np.trunc(values)).all() else column


def parse_text_column(
    column: pd.Series,
    context: ReadContext,
    decimal: str | None,
    *,
    prefers_decimal_comma: bool = False,
) -> pd.Series:
    """Strip a column of text and mask its missing values. Convert it if all the rest are numbers.

    `decimal` is the mark that the rest of the file implies, if any.
    """
    distinct = pd.Index(column.unique()).dropna()
    if not len(distinct):
        return pd.Series(np.nan, column.index, name=column.name)
    texts = distinct.str.strip(_SPACES)
    is_code = context.na.match_values(str(column.name), texts)
    is_missing = texts.isin(context.get_missing_texts(column.name)) | is_code
    numerals = texts[~is_missing]
    if _is_percentage_column(numerals, column):
        numerals = numerals.str.rstrip(f"%{_SPACES}")
        decimal = decimal or infer_decimal_mark(numerals[:_DECIMAL_SAMPLE_SIZE])
    numbers = _parse_numerals(numerals, column, context, decimal, prefers_decimal_comma)
    has_collision = numbers is not None and len(pd.unique(numbers)) < len(numbers)
    if has_collision and _keep_ids_as_text(column, context):
        numbers = None
    if numbers is None and not is_missing.any() and texts.equals(distinct):
        return column
    # The extra element at the end is selected by the index -1 of a missing cell.
    values = np.full(len(texts) + 1, np.nan, dtype=object if numbers is None else np.float64)
    values[:-1][~is_missing] = texts[~is_missing] if numbers is None else numbers
    parsed = pd.Series(values[distinct.get_indexer(column)], column.index, name=column.name)
    return downcast_to_integers(parsed)


def _has_percent_sign(texts: Iterable[str]) -> bool:
    return any(text.endswith("%") for text in texts)


def _is_percentage_column(texts: pd.Index, column: pd.Series) -> bool:
    """Exclude a few recurring levels, such as doses of 5% and 10%, and 0.2 beside 21%."""
    if not _has_percent_sign(texts[:_TYPE_SAMPLE_SIZE]):
        return False
    is_factor = len(texts) <= _MAX_PERCENT_LEVELS and column.value_counts().min() > 2
    return not is_factor and bool(texts.str.fullmatch(r".*%|0").all())


def _normalize_width(text: str) -> str:
    return text if text.isascii() else text.translate(_FROM_FULL_WIDTH)


def _parse_numerals(
    texts: pd.Index,
    column: pd.Series,
    context: ReadContext,
    decimal: str | None,
    prefers_decimal_comma: bool,
) -> NDArray[np.float64] | None:
    """Return the number for each distinct text of `column`; None if it must remain text."""
    if not all(is_numeric_text(_normalize_width(text)) for text in texts[:_TYPE_SAMPLE_SIZE]):
        return None
    cells = list(map(_normalize_width, texts.tolist()))
    # A float would lose the zeros of "007" and the last digits of a long id.
    if any(re.fullmatch(rf"{ZERO_PADDED_INTEGER}|\d{{16,}}", text) for text in cells):
        return None
    candidates = context.decimal or ".,"
    match [mark for mark in candidates if all(map(_NUMBER_PATTERNS[mark].fullmatch, cells))]:
        case []:
            if context.decimal is None and all(map(is_numeric_text, cells)):
                raise _build_mixed_marks_error(cells, column, context)
            return None
        case [mark]:
            pass
        case _ if decimal:
            mark = decimal
        case _:
            # In "1.234" or "1,234", accept only the mark that goes with the field separator.
            mark, other_mark = (",", ".") if prefers_decimal_comma else (".", ",")
            if any(other_mark in text for text in cells):
                raise _build_ambiguous_mark_error(cells, column, context)
    to_python = str.maketrans(dict.fromkeys(_GROUP_SEPARATORS + ".,", "") | {mark: ".", "−": "-"})
    return np.array([float(text.translate(to_python)) for text in cells])


def _build_ambiguous_mark_error(
    cells: list[str], column: pd.Series, context: ReadContext
) -> DesignError:
    text = next(text for text in cells if "." in text or "," in text)
    row = _find_row(column, text)
    return context.build_error(
        code="ambiguous-decimal-mark",
        message=f"in the column {column.name!r}, {text!r} in row {row} may have a decimal mark or "
        "a thousands separator.",
        remedies=[
            SetReadOption(
                "decimal", mark, condition=f"one half is written 0{mark}5", description=description
            )
            for mark, description in ((".", "read decimal points"), (",", "read decimal commas"))
        ],
        fields={"column": column.name, "value": text, "row": row},
    )


def _build_mixed_marks_error(
    cells: list[str], column: pd.Series, context: ReadContext
) -> DesignError:
    with_point, with_comma = (
        next(text for text in cells if not _NUMBER_PATTERNS[other_mark].fullmatch(text))
        for other_mark in ",."
    )
    return context.build_error(
        code="mixed-decimal-marks",
        message=f"the column {column.name!r} mixes decimal points ({with_point!r} in row "
        f"{_find_row(column, with_point)}) and commas ({with_comma!r} in row "
        f"{_find_row(column, with_comma)}).",
        remedies=[
            ManualStep("correct it"),
            SetReadOption(
                "decimal", description="specify the decimal mark, and leave this column as text"
            ),
        ],
        fields={"column": column.name},
    )


def _find_row(column: pd.Series, text: str) -> int:
    cells = column.astype(str).str.translate(_FROM_FULL_WIDTH).str.strip(f"%{_SPACES}")
    return int(column.index[cells == text][0])


def are_dotted_ids(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(_DOTTED_ID.fullmatch, cells))


def find_colliding_numerals(texts: Iterable[str]) -> tuple[str, str] | None:
    """Return two texts for one number, such as "1.1" and "1.10". "7" and "7.0" do not count."""
    spellings: dict[float, str] = {}
    for text in texts:
        if re.fullmatch(r"\d+(?:[.,]\d*|[eE]\d+)?", text):
            spelling = re.sub(r"[.,]0*$", "", text)
            first = spellings.setdefault(float(spelling.replace(",", ".")), spelling)
            if first != spelling:
                return first, text
    return None


def _keep_ids_as_text(column: pd.Series, context: ReadContext) -> bool:
    """Add a note and return True if `column` has ids that would be equal as numbers."""
    stripped = map(strip_spaces, column.dropna().tolist())
    cells = [text for text in stripped if text not in context.missing_texts]
    pair = find_colliding_numerals(dict.fromkeys(cells))
    if pair is None:
        return False
    if not (context.find_id_columns([str(column.name)]) or _are_distributed_like_ids(cells, pair)):
        return False
    context.add_note(
        code="ids-kept-as-text",
        message=t"the column {column.name!r} was kept as text, because the ids of "
        t"{Identifiers(pair)} would be equal as numbers.",
        remedies=[ManualStep("spell them alike", condition="they are one subject")],
        fields={"column": column.name, "subjects": list(pair)},
    )
    return True


def _are_distributed_like_ids(cells: Sequence[str], pair: tuple[str, str]) -> bool:
    """Return True if the values come in runs, recur equally often, or count from 1.9 to 1.10."""
    counts = Counter(cells)
    ((modal_count, modal_frequency),) = Counter(counts.values()).most_common(1)
    is_repeated = modal_count > 1
    is_grouped = len(list(groupby(cells))) == len(counts)
    if is_repeated and (is_grouped or modal_frequency > 0.8 * len(counts)):
        return True
    if not are_dotted_ids(cells):
        return False
    site, mark, number = re.split("([.,])", max(pair, key=len))
    has_neighbours = [f"{site}{mark}{int(number) + step}" in counts for step in (-1, 1)]
    is_unique = len(counts) == len(cells)
    return all(has_neighbours) or (any(has_neighbours) and (is_repeated or is_unique))


def convert_mixed_column(column: pd.Series, context: ReadContext) -> pd.Series:
    """Give a column of a sheet one type. Numeric cells are never parsed again from their text."""
    if column.dtype != object:
        return downcast_to_integers(context.na.mask_column(column))
    cells = column.to_numpy(copy=True)
    missing_texts = context.get_missing_texts(column.name)
    mask_texts(cells, lambda text: strip_spaces(text) in missing_texts)
    column = context.na.mask_column(pd.Series(cells, column.index, dtype=object, name=column.name))
    types = set(map(type, column.dropna().to_numpy()))
    if types <= {int, float}:
        return downcast_to_integers(column.astype(float))
    if types <= {datetime.date, datetime.datetime}:
        with suppress(pd.errors.OutOfBoundsDatetime):
            return pd.to_datetime(column)
        return column
    if str not in types:
        return column.infer_objects()
    if types == {str}:
        return _parse_with_own_decimal_mark(column, context).infer_objects()
    # Mixed cells become numbers if all the texts are numbers too, and otherwise text.
    is_text = _find_texts(column.to_numpy())
    texts = column[is_text].map(strip_spaces)
    as_text = column.map(lambda cell: strip_spaces(format_level(cell)), na_action="ignore")
    # A cell that shows 21% holds 0.21, so numbers beside the text "21%" have no known scale.
    if not types <= {str, bool, int, float} or _has_percent_sign(texts):
        return as_text
    parsed = _parse_with_own_decimal_mark(texts, context)
    if parsed.dtype.kind not in "if" or _keep_ids_as_text(as_text, context):
        return as_text
    return downcast_to_integers(column.mask(is_text, parsed).astype(float))


def _parse_with_own_decimal_mark(
    column: pd.Series, context: ReadContext, sample_size: int | None = None
) -> pd.Series:
    sample = map(strip_spaces, column.dropna().iloc[:sample_size].unique())
    return parse_text_column(column, context, context.decimal or infer_decimal_mark(sample))


def _find_texts(cells: NDArray[Any]) -> NDArray[np.bool_]:
    return np.fromiter(map(isinstance, cells, repeat(str)), bool, len(cells))


def mask_texts(cells: NDArray[np.object_], is_missing: Callable[[str], bool]) -> None:
    """Replace the texts that satisfy `is_missing` with None, in place."""
    is_text = _find_texts(cells)
    codes, texts = pd.factorize(cells[is_text])
    texts[np.array(list(map(is_missing, texts)), dtype=bool)] = None
    # Equal texts become one object, which speeds up every later pass.
    cells[is_text] = texts[codes]


def parse_stored_text(column: pd.Series, stored: pd.Series, context: ReadContext) -> pd.Series:
    """Convert a typed file's text column to numbers, if only codes, errors or % made it text.

    `stored` is the column before its codes and error texts were masked.
    """
    distinct = stored.dropna().unique().tolist()
    had_codes = context.na.match_values(str(column.name), distinct).any()
    had_errors = context.keep_default_na and any(map(is_error_text, distinct))
    sample = map(strip_spaces, column.dropna().head(_TYPE_SAMPLE_SIZE))
    if had_codes or had_errors or _has_percent_sign(sample):
        # The file declares the column as text, so ambiguous numbers are not an error.
        with suppress(DesignError):
            parsed = _parse_with_own_decimal_mark(column, context, _DECIMAL_SAMPLE_SIZE)
            if parsed.dtype.kind in "if":
                return parsed
    return column

"""Read the errors of spreadsheet formulas, such as #DIV/0!, as missing values, and report them."""

import re
from collections.abc import Collection

import pandas as pd

from ..diagnostics import ManualStep, format_count, format_level, format_levels, format_list
from .base import CellIndex, RawTable, ReadContext, format_rows

# In every language, most errors are capitals between # and ! or ?: #WERT!, #¡VALOR!, #NOM?.
_DELIMITED_ERROR = re.compile(r"#[¡¿]?[^\W\d_](?:[^\W\d]|[./0 ]){1,25}[!?]")
# The translations of #N/A, the overflow marker ####, and LibreOffice's numbered errors.
_OTHER_ERROR = re.compile(
    r"#(?:N/[ABD]|NV|I/T|YOK|Н/Д|Δ/Υ|HIÁNYZIK|NENÍ_K_DISPOZICI|NEDOSTUPNÝ|GETTING_DATA|#{4,})"  # noqa: RUF001
    r"|(?:Err|Errore|Erro|Error|Fehler|Fout|Fel|Fejl|Feil|Virhe|Błąd|Chyba|Hiba|Hata|Ошибка)"
    r" ?: ?[57]\d\d"
)
_MAX_LISTED_CELLS = 10
_CHECK_ERRORS = ManualStep("check that each stands for a missing value")
_RECALCULATE = ManualStep("open the file in a spreadsheet program, recalculate it, and save it")


def is_error_text(cell: object) -> bool:
    if not isinstance(cell, str) or not ("#" in cell or ":" in cell):
        return False
    text = cell.strip()
    is_delimited = _DELIMITED_ERROR.fullmatch(text) and text.isupper()
    return bool(is_delimited or _OTHER_ERROR.fullmatch(text))


def may_contain_error_texts(data: bytes) -> bool:
    """Screen a text file quickly, which saves most files a pass over their columns."""
    return b"#" in data or bool(re.search(rb": ?[57]\d\d", data))


def mask_error_texts(frame: pd.DataFrame, context: ReadContext) -> pd.DataFrame:
    """Mask the errors that are stored as text, with one note. Those in `na_values` need none."""
    masked = frame.copy(deep=False)
    texts: list[str] = []
    rows_by_column: dict[str, list[int]] = {}
    for name, column in frame.items():
        if not (errors := _find_error_texts(column, context)):
            continue
        is_error = column.isin(errors).to_numpy()
        texts += map(str.strip, errors)
        rows_by_column[format_level(name)] = frame.index[is_error].tolist()
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        masked[name] = (
            column.cat.remove_categories(errors) if is_categorical else column.mask(is_error)
        )
    if count := sum(map(len, rows_by_column.values())):
        locations = (
            f"{format_rows(rows, _MAX_LISTED_CELLS)} of {name!r}"
            for name, rows in rows_by_column.items()
        )
        context.add_note(
            code="error-cells",
            message=f"{format_count(count, 'error cell')} "
            f"({format_levels(dict.fromkeys(texts), 4)}) became missing: {format_list(locations)}.",
            remedies=[_CHECK_ERRORS],
            fields={"count": count, "rows_by_column": rows_by_column},
        )
    return masked


def _find_error_texts(column: pd.Series, context: ReadContext) -> list[str]:
    if column.dtype.kind not in "OU":
        return []
    try:
        values = column.dropna().unique().tolist()
    except TypeError, NotImplementedError:
        return []  # Lists and other compound values.
    errors = [t for t in filter(is_error_text, values) if t.strip() not in context.missing_texts]
    is_code = context.na.match_values(format_level(column.name), errors)
    return [text for text, is_user_code in zip(errors, is_code, strict=True) if not is_user_code]


def report_valueless_cells(
    table: RawTable, ignored_rows: Collection[int], context: ReadContext
) -> None:
    """Add notes for a sheet's error cells and uncalculated formulas, outside `ignored_rows`."""
    for code, cells, noun, remedy in (
        ("error-cells", table.error_cells, "error cell", _CHECK_ERRORS),
        ("uncalculated-formulas", table.uncalculated_cells, "uncalculated formula", _RECALCULATE),
    ):
        if not (reported := [cell for cell in cells if cell[0] + 1 not in ignored_rows]):
            continue
        addresses = list(map(format_address, reported[:_MAX_LISTED_CELLS]))
        unlisted_count = len(reported) - len(addresses)
        items = [*addresses, f"{unlisted_count:,} more"] if unlisted_count else addresses
        context.add_note(
            code=code,
            message=f"{format_count(len(reported), noun)} became missing: "
            f"{format_list(items, len(items))}.",
            remedies=[remedy],
            fields={"count": len(reported), "cells": addresses},
        )


def format_address(cell: CellIndex) -> str:
    """Return "C7" for (6, 2)."""
    letters, column_number = "", cell[1] + 1
    while column_number > 0:
        column_number, remainder = divmod(column_number - 1, 26)
        letters = chr(ord("A") + remainder) + letters
    return f"{letters}{cell[0] + 1}"

"""Read a file of any format, and clean its table in steps that are the same for all formats."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..diagnostics import (
    DesignError,
    Diagnostic,
    FileWarning,
    KeepRows,
    ManualStep,
    Option,
    SetReadOption,
    emit_warning,
    format_count,
    format_levels,
)
from ..options import AnalysisSpec, validate_option
from ..options.types import Count
from ..preprocessing.columns import ColumnLookup
from ..preprocessing.dates import restore_numbers
from ..preprocessing.keywords import find_event_words
from ..preprocessing.metadata import DEATHS_READ_AS_MISSING
from .base import RawTable, ReadContext
from .cells import are_two_letter_codes, convert_mixed_column, parse_stored_text, parse_text_column
from .delimited import read_delimited
from .error_cells import mask_error_texts, report_valueless_cells
from .labels import apply_value_labels
from .missing import MissingCodes
from .rows import drop_non_data_rows, drop_summary_rows
from .source import Source, SourceFile, load_file
from .typed_formats import read_parquet, read_readstat
from .workbook import list_data_sheets, read_workbook

_READERS = frozendict(
    text=read_delimited,
    workbook=read_workbook,
    parquet=read_parquet,
    **dict.fromkeys(["sav", "por", "dta", "sas7bdat", "xpt"], read_readstat),
)


@dataclass(frozen=True)
class FileTable:
    """A cleaned table and its provenance.

    `frame` is indexed by the file's row numbers. `diagnostics` are the assumptions that were made.
    """

    frame: pd.DataFrame
    diagnostics: list[Diagnostic]
    sheet: str | None
    file: SourceFile

    @property
    def name(self) -> str:
        return self.file.name

    @cached_property
    def sha256(self) -> str:
        """The digest of the bytes that were parsed, even if the file has changed since."""
        return hashlib.sha256(self.file.data).hexdigest()


def read_data(
    path: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skiprows: int | Sequence[int] | None = None,
    na_values: Any = None,
    keep_default_na: bool = True,
    header: int | Sequence[int] | None = None,
    labels: bool = True,
    keep_values: Mapping[str, Any] | None = None,
    undo_dates: Mapping[str, Literal["day.month", "month.day"]] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, SPSS, Stata, SAS or Parquet file.

    It handles byte order marks, UTF-16, cp1252, semicolons with decimal commas, a title above
    the header, headers of two rows, rows of units or of means, merged cells and stray spaces.
    A level called ``None`` and ids like ``007`` or ``1.10`` stay text. SPSS and Stata labels
    become categories in the order of their codes, and declared missing codes become NaN, unless
    their label is an event such as ``Died``. The options are for files that are ambiguous.

    Parameters
    ----------
    path : str, path, open file or bytes
        An open file, or the content of a file as bytes, is read in memory and never written to
        disk. All but text files require the extra ``files``.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. Required if several visible sheets
        contain data.
    encoding : str, optional
        By default that of a byte order mark, or else UTF-8, or else cp1252.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark.
    skiprows : int or list of int, optional
        The number of rows above the column names; or the rows to skip, counting from 0. With a
        list, even an empty one, no row is skipped as units or as a summary.
    na_values : str, number, list or dict, optional
        Additional missing-value codes, such as ``-99``, or the value labels of such codes. A dict
        gives them by column: ``{"score": [9, "ND"]}``.
    keep_default_na : bool, default True
        Whether ``NA``, ``N/A``, ``NaN``, ``NULL``, ``.`` and the error texts of spreadsheets, such
        as ``#N/A`` and ``#DIV/0!``, are missing values. An empty field always is.
    header : int or list of int, optional
        The row of the names, counting from 0 after `skiprows`. Several rows are joined into
        names such as ``Pain Week 4``. By default the header is detected.
    labels : bool, default True
        Whether value labels become categories. If False, the columns hold the codes.
    keep_values : dict, optional
        By column, the values to keep as text although they would be missing: ``NA``, a tag such
        as ``.d``, or the label of a declared missing code. ``{"region": ["NA"]}``.
    undo_dates : dict, optional
        By column, how numbers were typed that a spreadsheet converted to dates. With
        ``{"y": "day.month"}``, 7 May and its serial number 45419 become 7.5.

    Returns
    -------
    DataFrame
        Any assumption made is a `FileWarning`, and is kept in ``attrs["notes"]``. The file's
        labels are in ``attrs["variable_labels"]`` and ``attrs["value_labels"]``, by column, and
        SPSS's nominal, ordinal or scale in ``attrs["measurement_levels"]``.

    Raises
    ------
    DesignError
        If the file is incomplete, damaged, ambiguous or too large. The message names the cause.

    Examples
    --------
    >>> from pathlib import Path
    >>> from nparld_missing import read_data
    >>> _ = Path("trial.csv").write_text("id;dose;score\\n007;None;1,5\\n008;low;.\\n")
    >>> read_data("trial.csv").values.tolist()
    [['007', 'None', 1.5], ['008', 'low', nan]]
    """
    table = read_table(
        path,
        na=MissingCodes(na_values),
        sheet=sheet,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        skiprows=skiprows,
        keep_default_na=keep_default_na,
        header=header,
        labels=labels,
        keep_values=keep_values,
        undo_dates=undo_dates,
    )
    frame = table.frame
    frame.index = pd.RangeIndex(len(frame))
    for diagnostic in table.diagnostics:
        emit_warning(diagnostic, FileWarning)
    if table.diagnostics:
        frame.attrs["notes"] = table.diagnostics
    return frame


def read_table(
    source: Source,
    *,
    skiprows: Any = None,
    header: Any = None,
    keep_values: Any = None,
    undo_dates: Any = None,
    **options: Any,
) -> FileTable:
    """Read a file as `read_data` does, without warnings. `options` are fields of `ReadContext`."""
    file = load_file(source)
    spec = AnalysisSpec(keep_values=keep_values, undo_dates=undo_dates)
    context = ReadContext(file.name, keep_values=spec.keep_values or {}, **options)
    if _is_list(skiprows):
        context.skipped_rows = frozenset(_validate_rows("skiprows", skiprows))
    elif skiprows is not None:
        context.leading_row_count = validate_option("skiprows", skiprows, Count)
    if header is not None:
        context.header = _validate_rows("header", header if _is_list(header) else [header])
    _validate_options(context)
    _check_options_apply(file, context)
    with context.translate_reader_errors("table"):
        raw_table = _READERS[file.format](file, context)
        frame = _clean_table(raw_table, context)
    for name in context.keep_values:
        ColumnLookup(frame)[name]  # It raises for an unknown column.
    frame = undo_date_conversion(frame, spec.undo_dates)
    if file.has_changed():
        raise context.build_error(
            code="file-changed",
            message="it changed while it was being read.",
            remedies=[ManualStep("read it again")],
        )
    _report_missing_codes(frame, context)
    return FileTable(frame, context.diagnostics, raw_table.sheet, file)


def undo_date_conversion(frame: pd.DataFrame, orders: Mapping[str, str] | None) -> pd.DataFrame:
    """Apply the option `undo_dates`."""
    for name, order in (orders or {}).items():
        column = restore_numbers(ColumnLookup(frame)[name], order)
        frame = frame.assign(**{name: convert_mixed_column(column, ReadContext(name))})
    return frame


def list_sheets(source: Source) -> list[str]:
    """Return the visible sheets with data, or else the hidden ones; none for another format."""
    file = load_file(source)
    return list_data_sheets(file) if file.format == "workbook" else []


def _clean_table(table: RawTable, context: ReadContext) -> pd.DataFrame:
    context.na.bind_columns(list(map(str, table.frame.columns)))
    attrs = dict(table.attrs)
    if table.is_grid:
        with_summaries = drop_non_data_rows(table.frame, context)
    else:
        with_summaries, label_attrs = apply_value_labels(table, context)
        attrs |= label_attrs
    frame = drop_summary_rows(with_summaries, table.description_rows, context)
    report_valueless_cells(table, with_summaries.index.difference(frame.index), context)
    if context.keep_default_na and table.may_have_error_texts:
        frame = mask_error_texts(frame, context)
    columns = dict(frame.items())
    converted = {name: _convert_column(column, table, context) for name, column in columns.items()}
    if any(converted[name] is not column for name, column in columns.items()):
        frame = pd.DataFrame(converted, copy=False)
    # A row that held only spaces or missing-value codes is empty after the conversion.
    if table.is_grid and frame.iloc[:, 0].hasnans:
        frame = drop_non_data_rows(frame, context)
    if context.na.deaths:
        attrs[DEATHS_READ_AS_MISSING] = context.na.deaths
    _report_ambiguous_na(frame, table, context)
    frame = _mark_filtered_rows(frame, table, context)
    frame.attrs = attrs
    return frame


def _report_ambiguous_na(frame: pd.DataFrame, table: RawTable, context: ReadContext) -> None:
    """Report each column of two-letter codes in which "NA" was read as missing."""
    for name, column in frame.select_dtypes(["object", "string"]).items():
        is_missing = column.isna()
        if not (is_missing.any() and are_two_letter_codes(codes := column[~is_missing])):
            continue
        stored = table.frame[name].loc[frame.index[is_missing]]
        count = int(stored.astype(str).str.strip().eq("NA").sum())
        if count and len(codes) and not context.na.match_values(str(name), ["NA"]).any():
            context.add_note(
                code="ambiguous-na",
                message=f"'NA' in {name!r} ({format_count(count, 'row')}) is ambiguous beside "
                f"codes such as {codes.iloc[0]!r}. It was read as missing.",
                remedies=[
                    SetReadOption(option, {name: ["NA"]}, condition=condition, description=effect)
                    for option, condition, effect in (
                        ("keep_values", "it is a code, as for North America", "keep it"),
                        ("na_values", "it marks a missing value", "confirm that"),
                    )
                ],
                fields={"column": name, "count": count},
            )


def _mark_filtered_rows(frame: pd.DataFrame, table: RawTable, context: ReadContext) -> pd.DataFrame:
    """Add a column that shows the saved filter, like SPSS's filter_$. An analysis checks it."""
    is_hidden = frame.index.isin(table.filtered_rows)
    if not is_hidden.any():
        return frame
    name = "autofilter"
    while name in frame:
        name += "_"
    if not context.for_analysis:
        context.add_note(
            code="filtered-rows",
            message=f"its saved filter hides {format_count(int(is_hidden.sum()), 'row')}. All "
            f"rows were read, and the new column {name!r} marks the hidden ones.",
            remedies=[KeepRows(name, ["visible"], description="apply the file's filter")],
            fields={"column": name, "count": int(is_hidden.sum())},
        )
    return frame.assign(**{name: np.where(is_hidden, "hidden", "visible")})


def _convert_column(column: pd.Series, table: RawTable, context: ReadContext) -> pd.Series:
    if not table.is_grid:
        is_text = column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "string"
        return parse_stored_text(column, table.frame[column.name], context) if is_text else column
    if table.cell_type == "mixed":
        return convert_mixed_column(column, context)
    if column.dtype.kind in "iufb" or pd.api.types.infer_dtype(column) == "boolean":
        return context.na.mask_column(column)
    return parse_text_column(
        column, context, table.decimal, prefers_decimal_comma=table.prefers_decimal_comma
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _validate_rows(option: str, rows: Iterable[Any]) -> tuple[int, ...]:
    return tuple(sorted({validate_option(option, row, Count) for row in rows}))


def _validate_options(context: ReadContext) -> None:
    """Raise for the values that are invalid for any file."""
    if context.decimal is not None:
        validate_option("decimal", context.decimal, Literal[".", ","])
    sep, encoding = context.sep, context.encoding
    is_character = isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'
    for option, is_valid, expected in (
        ("sep", sep is None or is_character, 'one character, such as ";" or "\\t"'),
        ("encoding", isinstance(encoding, str | None), 'a name, such as "cp1252"'),
        ("labels", context.labels in (True, False), "true or false"),
        ("header", context.header != (), "the row of the names, counting from 0"),
    ):
        if not is_valid:
            raise DesignError(
                code="invalid-option",
                message=t"{Option(option)} must be {expected}; got {getattr(context, option)!r}.",
                fields={"option": option},
            )


def _check_options_apply(file: SourceFile, context: ReadContext) -> None:
    """Report the options that have no meaning for the file's format."""
    if file.format == "text" and context.sheet is not None:
        raise context.build_error(
            code="invalid-option",
            message="it is a text file, which has no sheets.",
            remedies=[SetReadOption("sheet", None, description="specify no sheet")],
            fields={"option": "sheet"},
        )
    if file.format in ("text", "workbook"):
        return
    for option, value in (
        ("sheet", context.sheet),
        ("header", context.header),
        ("skiprows", context.leading_row_count),
    ):
        if value not in (None, 0, (0,)):
            context.add_note(
                code="unused-option",
                message=t"it stores one table with its column names, so {Option(option)} had no "
                t"effect.",
                remedies=[SetReadOption(option, None, description="remove that option")],
                fields={"option": option},
            )


def _report_missing_codes(frame: pd.DataFrame, context: ReadContext) -> None:
    """Report the missing-value codes that matched nothing, or matched an id or a death."""
    na = context.na
    for diagnostic in na.check_matches(context.missing_texts):
        context.diagnostics.append(diagnostic.copy_with(prefix=f"{context.name}: "))
    for name in context.find_id_columns(map(str, frame.columns)):
        if name in na.globally_matched_columns:
            remedy = SetReadOption(
                "na_values",
                {...: [...]},
                condition="those are ids",
                description="give the codes by column",
            )
            context.add_note(
                code="na-values-in-id-column",
                message=f"a missing-value code for all columns also matched values of {name!r}.",
                remedies=[remedy],
                fields={"column": name},
            )
    # An analysis finds the deaths in `attrs`, and warns only of the columns that it uses.
    if na.deaths and not context.for_analysis:
        words = find_event_words(word for words in na.deaths.values() for word in words)
        context.add_note(
            code="deaths-as-missing",
            message=f"{format_levels(words)} was read as missing in {format_levels(na.deaths)}. A "
            "death is an outcome, and omitting it favours a group with more deaths.",
            remedies=[
                ManualStep(t"keep it as a value, and analyse with {Option('events', words)}")
            ],
            fields={"columns": list(na.deaths), "values": words},
        )

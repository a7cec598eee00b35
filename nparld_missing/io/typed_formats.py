"""Read the formats that store typed columns: SPSS, Stata and SAS with pyreadstat, and Parquet."""

import codecs
import io
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
lazy import pyarrow as pa
lazy import pyarrow.parquet as pq

from ..diagnostics import ManualStep, SetReadOption, import_extra
from ..preprocessing.columns import MAX_EXACT_INTEGER, get_index_columns, widen_single_precision
from ..preprocessing.metadata import (
    FREQUENCY_WEIGHTS,
    MEASUREMENT_LEVELS,
    VALUE_LABELS,
    VARIABLE_LABELS,
)
from ..preprocessing.numbers import parse_number
from .base import MAX_PARQUET_BYTES, RawTable, ReadContext, ValueLabels
from .cells import strip_spaces
from .integrity import (
    check_before_parsing,
    check_completeness,
    find_sav_weight,
    read_xport_first_bytes,
)
from .source import SourceFile

_ICONV_NAMES = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}
# Stata has .a to .z, and SAS has .A to .Z and ._
_TAG_RANGE = frozendict(lo=".A", hi=".z")
_NUMERIC_DISPLAY_FORMAT = re.compile(r"F\d|COMMA|BEST|%-?\d|\d|$")


def read_readstat(file: SourceFile, context: ReadContext) -> RawTable:
    pyreadstat = import_extra("pyreadstat", "files", "Reading SPSS, Stata and SAS files")
    read_function = getattr(pyreadstat, f"read_{file.format.replace('xpt', 'xport')}")
    options: dict[str, Any] = {}
    if context.encoding and file.format != "por":
        options["encoding"] = _get_iconv_name(context.encoding)
    if file.format in ("sav", "dta", "sas7bdat"):
        # Only then does pyreadstat report the declared missing codes and the tags.
        options["user_missing"] = True
    remedy = SetReadOption(
        "encoding", condition="its text is in an unusual encoding", description="specify it"
    )
    with context.translate_reader_errors(f".{file.format}", remedy):
        data = check_before_parsing(file.data, context)

        def parse_file(**arguments: Any) -> Any:
            return read_function(io.BytesIO(data), **options, **arguments)

        # pyreadstat allocates all the rows that the header declares, so check that first.
        _, metadata = parse_file(metadataonly=True)
        shape = metadata.number_rows or 0, metadata.number_columns
        check_completeness(file, shape, context)
        context.check_cell_count(*shape)
        try:
            frame, metadata = parse_file()
        except OverflowError, ValueError:
            frame, metadata = _parse_with_invalid_dates(parse_file, context)
    types = metadata.readstat_variable_types
    numeric_names = [name for name in frame.columns if types.get(name, "string") != "string"]
    labels, missing_ranges = dict(metadata.variable_value_labels), dict(metadata.missing_ranges)
    if file.format == "xpt":
        _restore_xport_tags(frame, numeric_names, data)
    for name in numeric_names if file.format not in ("sav", "por") else ():
        if frame[name].dtype.kind == "O" or types[name] == "float":
            frame[name] = _convert_tagged_column(frame[name], is_single=types[name] == "float")
        if frame[name].dtype.kind == "O" or name in labels:
            labels[name] = {_format_tag(code): text for code, text in labels.get(name, {}).items()}
            missing_ranges[name] = [_TAG_RANGE]
    names = metadata.column_names_to_labels
    attrs: dict[str, Any] = {
        VARIABLE_LABELS: {name: strip_spaces(text) for name, text in names.items() if text}
    }
    levels = metadata.variable_measure.items()
    if known_levels := {name: level for name, level in levels if level != "unknown"}:
        attrs[MEASUREMENT_LEVELS] = known_levels
    if file.format == "sav" and (index := find_sav_weight(data)) is not None:
        attrs[FREQUENCY_WEIGHTS] = {numeric_names[index]: True}
    return RawTable(
        _number_rows(frame, context),
        cell_type="coded",
        value_labels=labels,
        missing_ranges=missing_ranges,
        attrs=attrs | {VALUE_LABELS: {}},
    )


def _restore_xport_tags(frame: pd.DataFrame, numeric_names: list[str], data: bytes) -> None:
    """Put each tag in its cell in place, as pyreadstat does for the other formats."""
    first_bytes = read_xport_first_bytes(data, len(frame))
    for name in numeric_names:
        tags = first_bytes[:, frame.columns.get_loc(name)]
        is_tagged = frame[name].isna().to_numpy() & (tags >= ord("A")) & (tags <= ord("_"))
        if is_tagged.any():
            frame[name] = frame[name].astype(object).mask(is_tagged, np.array(list(map(chr, tags))))


def _format_tag(value: Any) -> Any:
    return f".{value}" if isinstance(value, str) else value


def _convert_tagged_column(column: pd.Series, *, is_single: bool) -> pd.Series:
    """Spell the tags as in Stata and SAS, and read float32 as its shortest decimals."""
    if column.dtype.kind == "f":
        return widen_single_precision(column)
    column = column.astype(object).map(_format_tag)
    is_float = column.map(lambda value: isinstance(value, float))
    if is_single and is_float.any():
        column[is_float] = widen_single_precision(column[is_float])
    return column


def _get_iconv_name(encoding: str) -> str:
    """Convert one of Python's names for an encoding to a name that iconv accepts."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name) or name.replace("iso8859", "iso-8859").replace("_", "-").upper()


def _parse_with_invalid_dates(
    parse_file: Callable[..., Any], context: ReadContext
) -> tuple[pd.DataFrame, Any]:
    frame, metadata = parse_file(disable_datetime_conversion=True)
    formats = metadata.original_variable_types
    dates = [
        name
        for name, column in frame.items()
        if column.dtype.kind in "iuf" and not _NUMERIC_DISPLAY_FORMAT.match(formats.get(name) or "")
    ]
    invalid = _find_invalid_dates(dates, lambda name: parse_file(usecols=[name]), context)
    if valid := [name for name in dates if name not in invalid]:
        frame[valid] = parse_file(usecols=valid)[0][valid]
    return frame, metadata


def _find_invalid_dates(
    names: Iterable[str], convert_column: Callable[[str], object], context: ReadContext
) -> list[str]:
    """Return and report the columns with a date outside the years 1 to 9999.

    One such date makes either library fail for the whole file.
    """
    invalid = []
    for name in names:
        try:
            convert_column(name)
        except OverflowError, ValueError:
            invalid.append(name)
            context.add_note(
                code="date-out-of-range",
                message=f"the column {name!r} has a date that is out of range, so it was read as "
                "the numbers that the file stores.",
                remedies=[ManualStep("correct that date", condition="you need the column")],
                fields={"column": name},
            )
    return invalid


def _number_rows(frame: pd.DataFrame, context: ReadContext) -> pd.DataFrame:
    """Number the rows from 1, and drop those that `skiprows` lists."""
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    return frame[~(frame.index - 1).isin(context.skipped_rows)] if context.skipped_rows else frame


def read_parquet(file: SourceFile, context: ReadContext) -> RawTable:
    import_extra("pyarrow", "files", "Reading Parquet")
    if file.data.startswith(b"PAR1") and not file.data.endswith(b"PAR1"):
        raise context.build_incomplete_error("the marker that ends a Parquet file is missing")
    with context.translate_reader_errors("Parquet"):
        frame = _parse_parquet(file.data, context)
    attrs, frame.attrs = frame.attrs, {}
    if index_columns := get_index_columns(frame):
        frame = frame.reset_index(index_columns)
    for name, column in frame.select_dtypes(["float32", "Float32"]).items():
        frame[name] = widen_single_precision(column)
    labels = {}
    if isinstance(saved_labels := attrs.get(VALUE_LABELS), dict):
        attrs[VALUE_LABELS] = {}
        labels = {
            name: _restore_codes(column_labels)
            for name, column_labels in saved_labels.items()
            if name in frame and isinstance(column_labels, dict)
        }
    return RawTable(_number_rows(frame, context), "typed", value_labels=labels, attrs=attrs)


def _parse_parquet(data: bytes, context: ReadContext) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(io.BytesIO(data))
    except pa.ArrowNotImplementedError:
        # pyarrow rejects polars' Int128 in the optional Arrow schema, so rename that key.
        data = b"ARROW:unused".join(data.rsplit(b"ARROW:schema", 1))
        file = pq.ParquetFile(io.BytesIO(data))
        context.add_note(
            code="unsupported-column-type",
            message="it has a type that pyarrow does not support, such as 128-bit integers. Those "
            "columns were read as bytes, and categories as unordered text.",
        )
    groups = list(map(file.metadata.row_group, range(file.metadata.num_row_groups)))
    context.check_cell_count(sum(group.num_rows for group in groups), file.metadata.num_columns)
    size = sum(group.total_byte_size for group in groups)
    context.check_uncompressed_size("its columns", size, MAX_PARQUET_BYTES)
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except OverflowError, ValueError:
        frame = _convert_with_invalid_dates(file.read(), context)
    # pandas leaves text in Arrow buffers, where invalid UTF-8 would fail only on first use.
    for _, column in frame.items():
        values = column.array
        values = values.categories.array if isinstance(values, pd.Categorical) else values
        if isinstance(values, pd.arrays.ArrowStringArray):
            pa.array(values).validate(full=True)
    # pandas converts integers with nulls to floats, which rounds long ids.
    for name in (field.name for field in file.schema_arrow if pa.types.is_integer(field.type)):
        is_float = name in frame and frame[name].dtype.kind == "f"
        if is_float and frame[name].abs().max() >= MAX_EXACT_INTEGER:
            frame[name] = pd.array(file.read([name])[name].to_pylist())
    return frame


def _convert_with_invalid_dates(table: Any, context: ReadContext) -> pd.DataFrame:
    dates = [field.name for field in table.schema if pa.types.is_temporal(field.type)]
    invalid = _find_invalid_dates(dates, lambda name: table[name].to_pandas(), context)
    for name in invalid:
        numbers = table[name].cast(f"int{table[name].type.bit_width}")
        table = table.set_column(table.schema.get_field_index(name), name, numbers)
    return table.replace_schema_metadata().to_pandas()


def _restore_codes(labels: dict[str, Any]) -> ValueLabels:
    """Convert numeric codes back from text. pandas saves `attrs` as JSON, whose keys are text."""
    numbers = [number for number in map(parse_number, labels) if number is not None]
    codes: list[Any] = [int(number) if number % 1 == 0 else number for number in numbers]
    if len(set(codes)) < len(labels):
        codes = list(labels)
    return dict(zip(codes, map(str, labels.values()), strict=True))

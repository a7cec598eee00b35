"""Read CSV and other delimited text. The first rows determine the layout, and pandas parses all."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import DesignError, ManualStep, SetReadOption
from ..preprocessing.columns import MAX_EXACT_INTEGER
from ..preprocessing.keywords import mentions_death
from .base import MAX_CELLS, OBTAIN_FILE_AGAIN, SAMPLE_ROWS, RawTable, ReadContext, format_rows
from .cells import (
    ZERO_PADDED_INTEGER,
    are_dotted_ids,
    are_two_letter_codes,
    find_colliding_numerals,
    infer_decimal_mark,
    is_numeric_text,
    strip_spaces,
)
from .error_cells import may_contain_error_texts
from .header import find_header, name_columns
from .source import SourceFile, decode_text, detect_encoding

_SEPARATORS = "\t;,|"
# Decimal commas can make commas look nearly as regular as the actual separator.
_COMMA_PENALTY = 0.9
_EXCEL_SEPARATOR_LINE = re.compile(rb'"?sep=([\t -!#-~])"?[;,\t]*(?=\r?\n)')
_MIN_BYTES_TO_READ_PATH = 2**17
_SCAN_CHUNK_BYTES = 2**17


def read_delimited(file: SourceFile, context: ReadContext) -> RawTable:
    data, sep = _resolve_separator(_convert_to_utf8(file, context), context)
    if context.skipped_rows:
        data = _blank_rows(data, sep, context.skipped_rows, context)
    rows, end_lines = _parse_first_rows(data, sep, context.sample_row_count, context)
    header = find_header(rows, context)
    names, sample, first_row = header.names, rows[header.data_start :], header.data_start + 1
    for number, row in enumerate(sample, first_row):
        if any(row[len(names) :]):
            raise _build_long_row_error(number, sep, context)

    header_line_count, body_offset = end_lines[header.data_start - 1], 0
    for _ in range(header_line_count):
        body_offset = data.find(b"\n", body_offset) + 1 or len(data)
    field_count = max(map(len, [names, *sample]))
    # An empty line takes one byte in the file, but a whole row in memory.
    if len(data) * field_count > MAX_CELLS:
        context.check_cell_count(data.count(b"\n", body_offset), field_count)
    padded_columns, separator_count = _scan_fields(data, body_offset, sep)
    decimal = context.decimal or infer_decimal_mark(cell for row in sample for cell in row)
    na_values = _get_na_values(data, sep, [*names, *[""] * (field_count - len(names))], context)
    for index, cells in enumerate(zip_longest(*sample, fillvalue="")):
        if any(cells) and are_two_letter_codes(cells) and not _quotes_only_codes(data, cells):
            # Leave "NA" to the later steps, which report that it is ambiguous here.
            na_values[index] = [text for text in na_values[index] if text != "NA"]
    parser = _BodyParser(
        context,
        sep,
        # With the other mark, an ambiguous number such as 1.234 stays text and is checked later.
        decimal=decimal or ("," if sep == ";" else "."),
        first_row=first_row,
        na_values=na_values,
        text_columns=padded_columns | _find_id_like_columns(sample, len(rows) < SAMPLE_ROWS),
        id_columns={names.index(name) for name in context.find_id_columns(names)},
    )
    # pandas parses a path in parallel, so prefer the path if the file needed no conversion.
    is_unchanged = file.data.endswith(data) and header_line_count == header.data_start
    if file.path and is_unchanged and len(data) > _MIN_BYTES_TO_READ_PATH:
        frame = parser.parse_rows(file.path, skiprows=header_line_count)
    else:
        frame = parser.parse_rows(data[body_offset:], skiprows=0)

    if len(long_rows := frame.iloc[:, len(names) :].dropna(how="all")):
        raise _build_long_row_error(int(long_rows.index[0]), sep, context)
    if _may_have_short_rows(frame, len(names), separator_count):
        _report_short_rows(data[body_offset:], sep, frame, len(names), context)
    return RawTable(
        name_columns(frame, names, context),
        cell_type="text",
        description_rows=header.description_rows,
        decimal=decimal,
        prefers_decimal_comma=sep == ";",
        may_have_error_texts=may_contain_error_texts(data),
    )


def _convert_to_utf8(file: SourceFile, context: ReadContext) -> bytes:
    """Return the text in UTF-8, with lines that end in LF or CRLF."""
    encoding = "utf_8" if file.is_decoded else context.encoding or detect_encoding(file.data)
    text = decode_text(file.data, file.name, encoding)
    if "\0" in text:
        raise _build_binary_data_error(text[: text.index("\0")], context)
    if encoding == "cp1252" and not context.encoding and (match := re.search(r"[^\0-\x7f]", text)):
        # Quote one character only, since reports show this, and the text may be a name.
        line = text.count("\n", 0, match.start()) + 1
        condition = f"the character {match[0]!r} in line {line} is wrong"
        context.add_note(
            code="assumed-encoding",
            message="it is not UTF-8, so it was read as Windows cp1252.",
            remedies=[
                SetReadOption("encoding", condition=condition, description="specify its encoding")
            ],
            fields={"encoding": encoding, "line": line},
        )
    data = text.encode(errors="replace")
    # Classic Mac OS ends lines in CR, and writing CRLF in text mode on Windows doubles the CR.
    if b"\r" in data and (b"\n" not in data or b"\r\r\n" in data[:4096]):
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # The end-of-file marker of DOS.


def _build_binary_data_error(text_before_null: str, context: ReadContext) -> DesignError:
    if "\n" in text_before_null and not re.search(r"[\x01-\x08\x0e-\x1f]", text_before_null):
        line = text_before_null.count("\n") + 1
        return context.build_error(
            code="damaged-file",
            message=f"line {line} contains a null byte. The file may be incomplete or damaged.",
            remedies=[OBTAIN_FILE_AGAIN],
            fields={"format": "text", "line": line},
        )
    return context.build_error(
        code="unsupported-file-format",
        message="this is not a text table, nor an Excel, SPSS, Stata, SAS or Parquet file.",
        remedies=[
            ManualStep("export it as one of those"),
            SetReadOption(
                "encoding",
                condition="it is text, such as utf-16-le without a byte order mark",
                description="specify its encoding",
            ),
        ],
    )


def _create_csv_reader(data: bytes, sep: str) -> Any:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    return csv.reader(text, delimiter=sep, skipinitialspace=sep != "\t")


def _resolve_separator(data: bytes, context: ReadContext) -> tuple[bytes, str]:
    """Return the data and their separator. Excel's first line "sep=;" becomes an empty line."""
    if not (declaration := _EXCEL_SEPARATOR_LINE.match(data)):
        return data, context.sep or _infer_separator(data)
    if context.leading_row_count is not None:
        context.leading_row_count += 1  # Excel hides that line, so users do not count it.
    return data[declaration.end() :], context.sep or declaration[1].decode()


def _infer_separator(data: bytes) -> str:
    """Return the separator that splits the most rows into the same number of fields."""

    def count_consistent_rows(sep: str) -> float:
        try:
            lengths = Counter(map(len, islice(_create_csv_reader(data, sep), SAMPLE_ROWS)))
        except csv.Error:
            return 0
        return max((count for length, count in lengths.items() if length > 1), default=0)

    scores = {sep: count_consistent_rows(sep) for sep in _SEPARATORS}
    if not any(scores.values()):
        return " " if count_consistent_rows(" ") > 1 else ","
    scores[","] *= _COMMA_PENALTY
    return max(scores, key=scores.__getitem__)


def _parse_first_rows(
    data: bytes, sep: str, row_count: int, context: ReadContext
) -> tuple[list[list[str]], list[int]]:
    """Return the stripped fields of the first rows, and the line on which each row ends."""
    reader, rows, end_lines = _create_csv_reader(data, sep), [], []
    try:
        for row in islice(reader, min(row_count, len(data) + 1)):
            rows.append(list(map(strip_spaces, row)))
            end_lines.append(reader.line_num)
    except csv.Error:
        raise context.build_error(
            code="malformed-row",
            message=f"row {len(rows) + 1} cannot be split into fields.",
            remedies=[ManualStep("look there for an unclosed quotation mark or a line break")],
            fields={"row": len(rows) + 1},
        ) from None
    return rows, end_lines


def _blank_rows(data: bytes, sep: str, rows: Collection[int], context: ReadContext) -> bytes:
    """Replace `rows` with empty lines, so that the other rows keep their numbers."""
    _, end_lines = _parse_first_rows(data, sep, max(rows) + 1, context)
    boundaries = [0, *end_lines]
    lines = data.split(b"\n", boundaries[-1])
    for row in sorted(rows, reverse=True):
        if row < len(end_lines):
            lines[boundaries[row] : boundaries[row + 1]] = [b""]
    return b"\n".join(lines)


def _get_na_values(
    data: bytes, sep: str, names: list[str], context: ReadContext
) -> list[list[str]]:
    """Return the texts that pandas reads as missing in each column.

    They include the user's words for all columns, so that pandas can parse the rest as numbers.
    Words for a death are masked later, which records the columns that contained them.
    """
    words = []
    boundary = re.escape(f'{sep}"\r\n'.encode())
    for code in context.na.codes:
        if code.column is None and not is_numeric_text(code.text) and not mentions_death(code.text):
            words.append(code.text)
            # The literal comes before the lookbehind, because that makes the search much faster.
            literal = re.escape(code.text.encode())
            field = rb"%b(?<=[ %b]%b) *(?:[%b]|$)" % (literal, boundary, literal, boundary)
            code.has_matched |= bool(re.search(field, data))
    exempt = context.na.exempt_columns
    return [
        [*sorted(context.get_missing_texts(name)), *([] if name in exempt else words)]
        for name in names
    ]


def _quotes_only_codes(data: bytes, cells: Collection[str]) -> bool:
    """Return True if the codes are quoted and NA is not, which is how R writes a missing value."""
    code = next((cell for cell in cells if cell not in ("", "NA")), "NA")
    return f'"{code}"'.encode() in data and b'"NA"' not in data


def _find_id_like_columns(sample: list[list[str]], is_whole_file: bool) -> set[int]:
    """Return the columns that have cells such as 007, or may have ids such as 1.1 and 1.10."""
    columns = set()
    for index, column in enumerate(zip_longest(*sample, fillvalue="")):
        cells = list(filter(None, column))
        is_padded = any(re.fullmatch(ZERO_PADDED_INTEGER, cell) for cell in cells if cell[0] == "0")
        # A cheap test first: one of two colliding numerals is the other with trailing zeros.
        trimmed = {cell.rstrip("0") for cell in cells if cell[-1] == "0" and not cell.isdigit()}
        has_collision = not trimmed.isdisjoint(cells) and find_colliding_numerals(cells)
        if is_padded or has_collision or (not is_whole_file and are_dotted_ids(cells)):
            columns.add(index)
    return columns


def _scan_fields(data: bytes, offset: int, sep: str) -> tuple[set[int], int]:
    """Return the columns with a field such as 007, and the number of separators, from `offset`.

    This one vectorised pass covers the rows beyond the sample.
    """
    # Include the preceding line end, so that every field follows some byte.
    text = np.frombuffer(data, dtype=np.uint8, offset=offset - 1)
    padded_offsets, separator_count = [], 0
    for start in range(0, len(text), _SCAN_CHUNK_BYTES):
        chunk = text[start : start + _SCAN_CHUNK_BYTES + 2]
        is_separator = chunk == ord(sep)
        separator_count += int(np.count_nonzero(is_separator[:_SCAN_CHUNK_BYTES]))
        # The bytes up to the quotation mark include the space and the line ends.
        precedes_field = is_separator[:-2] | (chunk[:-2] <= ord('"'))
        # Unsigned subtraction wraps around, so only digits give less than 10.
        is_padded = precedes_field & (chunk[1:-1] == ord("0")) & (chunk[2:] - ord("0") < 10)
        if is_padded.any():
            padded_offsets.append(start + 1 + np.flatnonzero(is_padded))
    if not padded_offsets:
        return set(), separator_count
    return _find_columns_at(text, np.concatenate(padded_offsets), sep), separator_count


def _find_columns_at(text: NDArray[np.uint8], offsets: NDArray[np.intp], sep: str) -> set[int]:
    field_ends = np.flatnonzero((text == ord(sep)) | (text == ord("\n")))
    if len(quotes := np.flatnonzero(text == ord('"'))):
        # After an odd number of quotation marks, a separator is part of a value.
        field_ends = field_ends[np.searchsorted(quotes, field_ends) % 2 == 0]
    # Both arrays index fields: the first of each row, and the one that contains each offset.
    row_starts = np.flatnonzero(text[field_ends] == ord("\n"))
    fields = np.searchsorted(field_ends, offsets) - 1
    columns = fields - row_starts[np.searchsorted(row_starts, fields, side="right") - 1]
    return set(np.flatnonzero(np.bincount(columns)).tolist())


@dataclass(frozen=True)
class _BodyParser:
    """Parses the rows below the header. Columns are identified by position."""

    context: ReadContext
    sep: str
    decimal: str
    first_row: int
    na_values: list[list[str]]
    text_columns: set[int]
    id_columns: set[int]

    def parse_rows(self, source: bytes | Path, skiprows: int) -> pd.DataFrame:
        """Parse, and parse again with text for any column whose inferred type lost information."""
        text_columns = {index for index in self.text_columns if index < len(self.na_values)}
        while True:
            try:
                frame = self._call_pandas(source, skiprows, text_columns)
            except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
                raise self._translate_error(str(error), self.first_row - skiprows) from None
            lossy_columns = {
                index
                for index, column in frame.items()
                if _needs_string_dtype(column, is_id=index in self.id_columns)
            }
            if lossy_columns <= text_columns:
                return frame.set_axis(pd.RangeIndex(self.first_row, self.first_row + len(frame)))
            text_columns |= lossy_columns

    def _call_pandas(
        self, source: bytes | Path, skiprows: int, text_columns: set[int]
    ) -> pd.DataFrame:
        is_uniform = all(texts == self.na_values[0] for texts in self.na_values)
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(source) if isinstance(source, bytes) else source,
                sep=self.sep,
                header=None,
                names=range(len(self.na_values)),
                skiprows=skiprows,
                index_col=False,
                compression=None,
                dtype=dict.fromkeys(text_columns, str) or None,
                decimal="." if self.decimal == self.sep else self.decimal,
                na_values=self.na_values[0] if is_uniform else dict(enumerate(self.na_values)),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=self.sep != "\t",
            )

    def _translate_error(self, message: str, start_row: int) -> DesignError:
        """Convert pandas' message. `start_row` is the number of the first row of its input."""
        if match := re.search(r"fields in line (\d+)", message):
            return _build_long_row_error(start_row + int(match[1]) - 1, self.sep, self.context)
        if match := re.search(r"starting at row (\d+)", message):
            row = start_row + int(match[1])
            return self.context.build_error(
                code="malformed-row",
                message=f"a quotation mark in row {row} is never closed.",
                remedies=[ManualStep("correct it")],
                fields={"row": row},
            )
        return self.context.build_error(
            code="no-data-rows", message="it has a header, but no readable rows of data."
        )


def _needs_string_dtype(column: pd.Series, *, is_id: bool) -> bool:
    """Test for ids that floats may have merged, and text that was partly parsed as numbers."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) not in ("string", "boolean", "empty")
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy()
    # Integer ids are parsed as floats only beside a missing value, or if spelled like 1E2.
    if is_id and (not column.hasnans or (values > np.floor(values)).any()):
        return True
    return bool(MAX_EXACT_INTEGER <= np.fmax.reduce(values, initial=0) < 1e20)


def _build_long_row_error(row: int, sep: str, context: ReadContext) -> DesignError:
    return context.build_error(
        code="too-many-fields",
        message=f"row {row} has more fields than the header. A value may contain an unquoted "
        f"{sep!r}, such as a decimal comma.",
        remedies=[
            ManualStep("quote that value, or name its column"),
            SetReadOption(
                "sep", condition=f"{sep!r} is not the separator", description="specify it"
            ),
            SetReadOption(
                "skiprows",
                condition="that row is not data",
                description="list the rows to skip, from 0",
            ),
        ],
        fields={"row": row},
    )


def _may_have_short_rows(frame: pd.DataFrame, column_count: int, separator_count: int) -> bool:
    """Screen by the number of separators, which saves most files a second parse."""
    per_row = column_count - 1
    if separator_count >= len(frame) * per_row or not frame[column_count - 1].hasnans:
        return False
    return separator_count != len(frame.dropna(how="all")) * per_row


def _report_short_rows(
    body: bytes, sep: str, frame: pd.DataFrame, column_count: int, context: ReadContext
) -> None:
    """Report the rows that pandas padded, which is right only if their last fields were empty."""
    has_data = frame.notna().to_numpy().sum(axis=1) > 1
    rows = zip(frame.index, has_data, _create_csv_reader(body, sep), strict=False)
    if numbers := [number for number, is_data, row in rows if is_data and len(row) < column_count]:
        context.add_note(
            code="too-few-fields",
            message=f"there are fewer fields in {format_rows(numbers)} than in the header. The "
            "last ones were read as missing.",
            remedies=[ManualStep("check that no separator is missing there")],
            fields={"rows": numbers},
        )

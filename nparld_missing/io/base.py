"""What all readers share: their options, their result type, their errors and their limits."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from ..diagnostics import (
    DesignError,
    Diagnostic,
    Identifiers,
    ManualStep,
    Message,
    NparldError,
    Remedy,
    format_level,
    format_list,
    split_message,
)
from .missing import MissingCodes

# docs/data.md states these limits.
MAX_CELLS = 250_000_000
MAX_PARQUET_BYTES = 2_000_000_000
MAX_SHEET_CELLS = 5_000_000
MAX_SHEET_COLUMNS = 16_384
MAX_SHEET_TEXT_BYTES = 250_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000

SAMPLE_ROWS = 300
"""The number of leading rows from which the layout of a grid is inferred."""
REDUCE_FILE = ManualStep("save only the rows and columns that the analysis needs")
OBTAIN_FILE_AGAIN = ManualStep("copy, download or export it again")

_DEFAULT_NA = ("NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL", ".", "#N/A", "#NULL!")
_SUBJECT_COLUMN = re.compile(
    r"(?:u?subj(?:ect)?|pat(?:ient)?|pt|participant|person|child|animal|mouse|rat|record|case)"
    r"[ _.-]*(?:id|no|nr|num|number|code|name|#)?\.?|[ps]?id|name|initials",
    re.IGNORECASE,
)
_OTHER_ID_COLUMN = re.compile(r"(?i:id[ _.-].*|.*[ _.-]id)|.*[a-z](?:Id|ID)")
_MAX_QUOTED_CHARACTERS = 40

type CellIndex = tuple[int, int]
"""The row and the column of a cell, from 0."""
type ValueLabels = dict[Any, str]


@dataclass
class RawTable:
    """A file's table and metadata as stored, before any row is dropped or value is converted.

    Attributes
    ----------
    frame : DataFrame
        Has the file's column names, and is indexed by the row numbers that the user sees.
    cell_type : {"text", "mixed", "coded", "typed"}
        "text": columns that are not plainly numeric hold unparsed fields. "mixed": each cell has
        its own type, as in a sheet. "coded": columns are typed, and labelled ones hold codes.
        "typed": columns have their final types.
    description_rows : sequence of int
        The rows of units or descriptions that were skipped below the header, from 0.
    decimal : str or None
        The decimal mark that the file as a whole implies.
    prefers_decimal_comma : bool
        The separator is a semicolon, so "1,234" is a decimal.
    error_cells, uncalculated_cells : sequence of CellIndex
        The cells below a sheet's header that hold an error, or a formula without a saved result.
        They are missing in `frame`.
    missing_ranges : mapping
        By column, the codes that the file declares as missing, as ranges from "lo" to "hi". The
        tagged missing values of Stata and SAS are text, such as ".d", in a numeric column.
    filtered_rows : collection of int
        The numbers of the rows that a sheet's saved filter hides.
    attrs : dict
        Other metadata, which is copied to the final table.
    """

    frame: pd.DataFrame
    cell_type: Literal["text", "mixed", "coded", "typed"]
    sheet: str | None = None
    description_rows: Sequence[int] = ()
    decimal: str | None = None
    prefers_decimal_comma: bool = False
    may_have_error_texts: bool = True
    error_cells: Sequence[CellIndex] = ()
    uncalculated_cells: Sequence[CellIndex] = ()
    value_labels: Mapping[str, ValueLabels] = frozendict()
    missing_ranges: Mapping[str, Sequence[Mapping[str, Any]]] = frozendict()
    filtered_rows: Collection[int] = ()
    attrs: dict[Any, Any] = field(default_factory=dict)

    @property
    def is_grid(self) -> bool:
        """Whether the format lets people type anything anywhere, such as notes below the table."""
        return self.cell_type in ("text", "mixed")


@dataclass
class ReadContext:
    """The options for reading one file, and the diagnostics that reading has produced.

    Attributes
    ----------
    leading_row_count, skipped_rows : int, frozenset or None
        The option `skiprows` as a count or as a list; both are None if it is not given.
    id_columns : sequence of str
        The subject's columns, if the caller knows them.
    for_analysis : bool
        An analysis follows, which checks the value labels of the columns that it uses.

    The other attributes are parameters of `read_data`.
    """

    name: str
    na: MissingCodes = field(default_factory=MissingCodes)
    keep_default_na: bool = True
    keep_values: Mapping[str, Sequence[Any]] = frozendict()
    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: tuple[int, ...] | None = None
    leading_row_count: int | None = None
    skipped_rows: frozenset[int] | None = None
    labels: bool = True
    id_columns: Sequence[str] = ()
    for_analysis: bool = False
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @cached_property
    def missing_texts(self) -> frozenset[str]:
        """The texts that are missing values, unless `keep_values` lists them."""
        return frozenset(["", *(_DEFAULT_NA if self.keep_default_na else ())])

    def get_kept_values(self, name: Any) -> set[str]:
        return {format_level(value).strip() for value in self.keep_values.get(str(name), ())}

    def get_missing_texts(self, name: Any) -> frozenset[str]:
        """Return the texts that are missing values in the column `name`."""
        return self.missing_texts - self.get_kept_values(name)

    @property
    def sample_row_count(self) -> int:
        """The number of leading rows in which to search for the header."""
        skipped_count = (self.leading_row_count or 0) + len(self.skipped_rows or ())
        return SAMPLE_ROWS + skipped_count + max(self.header or (0,))

    def find_id_columns(self, names: Iterable[str]) -> list[str]:
        """Return the known id columns, or else those named like a subject, or else like any id."""
        names = list(names)
        return (
            [name for name in names if name in self.id_columns]
            or list(filter(_SUBJECT_COLUMN.fullmatch, names))
            or list(filter(_OTHER_ID_COLUMN.fullmatch, names))
        )

    def add_note(
        self,
        code: str,
        message: Message,
        remedies: Iterable[Remedy] = (),
        fields: Mapping[str, Any] = frozendict(),
    ) -> None:
        """Record an assumption. `message` follows the name of the file and a colon."""
        self.diagnostics.append(Diagnostic(code, self._prefix_name(message), remedies, fields))

    def build_error(
        self,
        code: str,
        message: Message,
        remedies: Iterable[Remedy] = (),
        fields: Mapping[str, Any] = frozendict(),
    ) -> DesignError:
        return DesignError(code, self._prefix_name(message), remedies, fields)

    def _prefix_name(self, message: Message) -> Message:
        return (f"{self.name}: ", *split_message(message))

    def build_incomplete_error(self, evidence: str, **fields: int) -> DesignError:
        return self.build_error(
            code="incomplete-file",
            message=f"the file is incomplete: {evidence}. It was probably truncated while it was "
            "saved or copied.",
            remedies=[OBTAIN_FILE_AGAIN],
            fields=fields,
        )

    @contextmanager
    def translate_reader_errors(self, file_format: str, *remedies: Remedy) -> Iterator[None]:
        """Convert any foreign exception to "damaged-file". Parsers raise every type on bad bytes.

        `file_format` is "table" for any format, "workbook", "Parquet", or a suffix such as ".sav".
        """
        try:
            yield
        except NparldError, Warning:
            raise
        except MemoryError:
            raise self.build_error(
                code="out-of-memory",
                message="it does not fit in this computer's memory.",
                remedies=[REDUCE_FILE],
            ) from None
        except Exception as error:
            noun = file_format if file_format in ("table", "workbook") else f"{file_format} file"
            raise self.build_error(
                code="damaged-file",
                message=f"it cannot be read as a {noun}. It may be incomplete, damaged, or in "
                "another format.",
                remedies=[OBTAIN_FILE_AGAIN, *remedies],
                fields={"format": file_format},
            ) from error

    def check_cell_count(self, row_count: int, column_count: int) -> None:
        if row_count * column_count > MAX_CELLS:
            raise self.build_error(
                code="limit-exceeded",
                message=f"it has {row_count:,} rows and {column_count:,} columns, more than the "
                f"limit of {MAX_CELLS:,} cells.",
                remedies=[REDUCE_FILE],
                fields={"limit": "cells", "maximum": MAX_CELLS},
            )

    def check_uncompressed_size(self, description: str, size: int, max_size: int) -> None:
        if size > max_size:
            raise self.build_error(
                code="limit-exceeded",
                message=f"uncompressed, {description} would exceed the limit of "
                f"{max_size // 10**6:,} MB.",
                remedies=[REDUCE_FILE],
                fields={"limit": "uncompressed-bytes", "maximum": max_size},
            )


def quote_cells(texts: Iterable[str]) -> Identifiers:
    """Mention the cells of a skipped row. They may be subject ids, so reports show their count."""
    return Identifiers([repr(text[:_MAX_QUOTED_CHARACTERS]) for text in texts], "value")


def format_rows(numbers: Sequence[int], max_items: int = 5) -> str:
    """Return "row 3" or "rows 3 and 4"."""
    return f"{'rows' if len(numbers) > 1 else 'row'} {format_list(numbers, max_items)}"

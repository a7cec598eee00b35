"""Detect the damage to SPSS, Stata and SAS files that pyreadstat ignores, or that crashes it.

pyreadstat detects most truncation itself. In the cases below it would return part of the rows or
labels without an error. A structural contradiction raises a built-in exception, which the caller
reports as a damaged file. The same structures hold two facts that pyreadstat does not report.
"""

import math
import re
import struct

import numpy as np
from numpy.typing import NDArray

from ..diagnostics import ManualStep
from .base import ReadContext
from .source import SourceFile


def check_before_parsing(data: bytes, context: ReadContext) -> bytes:
    """Return the bytes for pyreadstat: `data`, with the row count of a .sav file filled in."""
    if data.startswith(b"<stata_dta>") and data.rfind(b"</stata_dta>") < 0:
        raise context.build_incomplete_error("the tag that ends a Stata file is missing")
    if data.startswith((b"$FL2", b"$FL3")):
        sav_file = _SavFile(data)
        sav_file.check_dictionary()
        return sav_file.fill_row_count(context)
    return data


def check_completeness(file: SourceFile, shape: tuple[int, int], context: ReadContext) -> None:
    """Raise if a file whose header declares `shape`, as (rows, columns), is truncated."""
    # These formats use at least one byte for each cell. A compressed .zsav starts with $FL3.
    is_uncompressed = file.format == "dta" or file.data.startswith(b"$FL2")
    if is_uncompressed and math.prod(shape) > len(file.data):
        raise context.build_incomplete_error(f"it is too short for its {shape[0]:,} rows")
    if file.format == "xpt":
        _check_xport(file.data, context)
    elif file.format == "dta" and file.data[0] in _UNTAGGED_STATA_RELEASES:
        _check_untagged_stata(file.data, context)


# SAS transport files consist of blank-padded records of this size. See SAS document TS-140.
_XPORT_RECORD_BYTES = 80


def _check_xport(data: bytes, context: ReadContext) -> None:
    """Check that the rows, which follow the OBS header without separators, end with the file."""
    members = _find_xport_headers(data, b"MEMB")
    if len(members) > 1:
        raise context.build_error(
            code="multiple-datasets",
            message=f"it contains {len(members)} data sets, and only a file with one can be read.",
            remedies=[ManualStep("export the one that you need to a file of its own")],
            fields={"count": len(members)},
        )
    end, partial_record_size = len(data), len(data) % _XPORT_RECORD_BYTES
    # Some transfer programs append a line end or an end-of-file marker.
    if data[end - partial_record_size :] in (b"\n", b"\r\n", b"\x1a"):
        end, partial_record_size = end - partial_record_size, 0
    header = _find_xport_headers(data, b"OBS")[0]
    row_size = sum(_read_xport_widths(data, members[0]))
    row_count, padding_size = divmod(end - header - _XPORT_RECORD_BYTES, row_size)
    # Only version 8 may declare the number of rows.
    count_field = data[header + 48 : header + 63].strip()
    declared_count = int(count_field) if count_field.isdigit() else 0
    if row_count < declared_count:
        raise context.build_incomplete_error(f"it has {row_count:,} of its {declared_count:,} rows")
    if padding_size >= _XPORT_RECORD_BYTES or data[end - padding_size : end].strip(b" "):
        row = row_count + 1
        raise context.build_incomplete_error(f"it ends in the middle of row {row:,}", row=row)
    if partial_record_size and not declared_count:
        raise context.build_incomplete_error(f"it ends within a record, near row {row_count:,}")


def _find_xport_headers(data: bytes, name_prefix: bytes) -> list[int]:
    matches = re.finditer(rb"HEADER RECORD\*{7}%b.{2,6}HEADER RECORD!{7}" % name_prefix, data)
    return [match.start() for match in matches if match.start() % _XPORT_RECORD_BYTES == 0]


def _read_xport_widths(data: bytes, member_offset: int) -> list[int]:
    """Return the widths in the NAMESTR entries, which follow a member's fifth record."""
    entry_size = int(data[member_offset + 74 : member_offset + 78])
    header = member_offset + 4 * _XPORT_RECORD_BYTES
    column_count, start = int(data[header + 53 : header + 58]), header + _XPORT_RECORD_BYTES
    entries = range(start, start + column_count * entry_size, entry_size)
    return [struct.unpack_from(">H", data, entry + 4)[0] for entry in entries]


def read_xport_first_bytes(data: bytes, row_count: int) -> NDArray[np.uint8]:
    """Return each cell's first byte. In a missing number it is the tag, which pyreadstat omits."""
    widths = _read_xport_widths(data, _find_xport_headers(data, b"MEMB")[0])
    start = _find_xport_headers(data, b"OBS")[0] + _XPORT_RECORD_BYTES
    rows = np.frombuffer(data, np.uint8, row_count * sum(widths), start).reshape(-1, sum(widths))
    return rows[:, np.cumsum(widths) - widths]


# The formats before Stata 13 have no closing tag. See Stata's "help dta_115".
_UNTAGGED_STATA_RELEASES = range(108, 116)
_STATA_HEADER_BYTES = 109
_STATA_TYPE_SIZES = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}
_STATA_110_TYPE_SIZES = {ord("b"): 1, ord("i"): 2, ord("l"): 4, ord("f"): 4, ord("d"): 8}


def _check_untagged_stata(data: bytes, context: ReadContext) -> None:
    """Check that the rows, and the tables of value labels that follow them, end with the file."""
    release, is_big_endian = data[0], data[1] == 1
    byte_order = ">" if is_big_endian else "<"
    column_count, row_count = struct.unpack_from(f"{byte_order}Hi", data, 4)
    types = data[_STATA_HEADER_BYTES : _STATA_HEADER_BYTES + column_count]
    # Any other type code gives the length of a string.
    if release >= 111:
        row_size = sum(_STATA_TYPE_SIZES.get(code, code) for code in types)
    else:
        row_size = sum(_STATA_110_TYPE_SIZES.get(code, code - 0x7F) for code in types)
    name_size, format_size = 33 if release >= 110 else 9, 49 if release >= 114 else 12
    # Each column has a type, a name, a sort index, a format, a label table's name and a label.
    descriptor_size = 1 + name_size + 2 + format_size + name_size + 81
    offset = _STATA_HEADER_BYTES + column_count * descriptor_size + 2

    # Expansion fields have a type and a length, and end with type 0.
    field_header = struct.Struct(f"{byte_order}B{'I' if release >= 110 else 'H'}")
    field_type = None
    while field_type != 0:
        field_type, length = field_header.unpack_from(data, offset)
        offset += field_header.size + length
    offset += row_count * row_size
    if offset > len(data):
        raise context.build_incomplete_error(f"it ends before the last of its {row_count:,} rows")
    while offset < len(data):
        length = int.from_bytes(data[offset : offset + 4], "big" if is_big_endian else "little")
        if length == 0 and len(data) - offset >= 4:
            return  # The rest is padding.
        offset += 4 + name_size + 3 + length
    if offset > len(data):
        raise context.build_incomplete_error("it ends in the middle of its value labels")


# See "System File Format" in the PSPP Developers Guide. A row consists of 8-byte words.
_SAV_LAYOUT_OFFSET, _SAV_COMPRESSION_OFFSET = 64, 72
_SAV_WEIGHT_OFFSET, _SAV_ROW_COUNT_OFFSET = 76, 80
_SAV_HEADER_BYTES = 176
_SAV_VARIABLE_RECORD, _SAV_LABEL_RECORD, _SAV_END_RECORD = 2, 3, 999
_SAV_END_CODE, _SAV_LITERAL_CODE = b"\xfc", 253


def find_sav_weight(data: bytes) -> int | None:
    """Return the weight variable's index among the numeric columns, which pyreadstat omits."""
    sav_file = _SavFile(data)
    sav_file.check_dictionary()
    return sav_file.find_weight()


class _SavFile:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._integer = struct.Struct("<i" if data[_SAV_LAYOUT_OFFSET] else ">i")
        self._offset = _SAV_HEADER_BYTES
        # For each word: 0 for a number, the length of a string, or -1 for the rest of a string.
        self._widths: list[int] = []

    def _read_integer(self, offset: int) -> int:
        return int(self._integer.unpack_from(self._data, offset)[0])

    def check_dictionary(self) -> None:
        """Raise ValueError for the value labels on which pyreadstat would crash the process."""
        while self._read_integer(self._offset) == _SAV_VARIABLE_RECORD:
            width, has_label, code_count = (
                self._read_integer(self._offset + i) for i in (4, 8, 12)
            )
            self._widths.append(width)
            self._offset += 32
            if has_label:
                self._offset += 4 + 4 * math.ceil(abs(self._read_integer(self._offset)) / 4)
            self._offset += 8 * abs(code_count)
        if self._read_integer(self._offset) == _SAV_LABEL_RECORD:
            self._check_string_widths()
        while self._read_integer(self._offset) == _SAV_LABEL_RECORD:
            self._check_label_record()

    def find_weight(self) -> int | None:
        word = self._read_integer(_SAV_WEIGHT_OFFSET) - 1
        is_numeric = 0 <= word < len(self._widths) and self._widths[word] == 0
        return self._widths[:word].count(0) if is_numeric else None

    def _check_string_widths(self) -> None:
        """Labels refer to their columns by word, so each string must fill the right number."""
        if max(self._widths, default=0) > 255:
            raise ValueError("A string is longer than the format allows.")
        expected = []
        for width in self._widths:
            if width >= 0:
                expected += [width, *[-1] * (math.ceil(width / 8) - 1)]
        if expected != self._widths:
            raise ValueError("The string lengths do not match their continuation records.")

    def _check_label_record(self) -> None:
        offset, has_null_code = self._offset + 8, False
        for _ in range(self._read_integer(self._offset + 4)):
            has_null_code |= self._data[offset] == 0
            # Each entry is a code, and then a length and a label padded to whole words.
            offset += 8 + 8 * math.ceil((1 + self._data[offset + 8]) / 8)
        # The next record lists the words to which the labels apply.
        word_count = self._read_integer(offset + 4)
        words = [self._read_integer(offset + 8 + 4 * index) for index in range(word_count)]
        self._offset = offset + 8 + 4 * len(words)
        widths = {self._widths[word - 1] for word in words if 0 < word <= len(self._widths)}
        # Unless the columns are numeric, pyreadstat reads the codes as strings, and crashes on
        # one that starts with a null byte, as most numbers do.
        if has_null_code and widths != {0}:
            raise ValueError("Labels of numeric codes belong to no numeric column.")

    def fill_row_count(self, context: ReadContext) -> bytes:
        """Count the rows if the header does not, since pyreadstat then ignores truncation."""
        data, pack_integer = self._data, self._integer.pack
        if data.startswith(b"$FL3") or self._read_integer(_SAV_ROW_COUNT_OFFSET) >= 0:
            return data
        start = data.index(pack_integer(_SAV_END_RECORD) + pack_integer(0), self._offset) + 8
        if self._read_integer(_SAV_COMPRESSION_OFFSET):
            word_count, end = self._count_compressed_words(start)
        else:
            word_count = math.ceil((len(data) - start) / 8)
            end = start + 8 * word_count
        row_count, extra_word_count = divmod(word_count, len(self._widths))
        if end > len(data) or extra_word_count:
            raise context.build_incomplete_error("it ends in the middle of a row")
        offset = _SAV_ROW_COUNT_OFFSET
        return data[:offset] + pack_integer(row_count) + data[offset + 4 :]

    def _count_compressed_words(self, offset: int) -> tuple[int, int]:
        """Return the number of words from `offset`, and the offset at which they should end.

        Each block has 8 codes of one word each, and is followed by its literal words. The code 0
        is padding.
        """
        word_count, end_code = 0, b""
        while offset < len(self._data) and not end_code:
            codes, end_code, _ = self._data[offset : offset + 8].partition(_SAV_END_CODE)
            word_count += len(codes) - codes.count(0)
            offset += 8 + 8 * codes.count(_SAV_LITERAL_CODE)
        return word_count, offset

"""Read data files. Each format's reader returns a `RawTable`, which `read.py` then cleans."""

lazy from .missing import MissingCodes, remove_missing_codes
lazy from .read import FileTable, list_sheets, read_data, read_table, undo_date_conversion
lazy from .source import MissingFileError, SourceFile, decode_text, load_file

__all__ = [
    "FileTable",
    "MissingCodes",
    "MissingFileError",
    "SourceFile",
    "decode_text",
    "list_sheets",
    "load_file",
    "read_data",
    "read_table",
    "remove_missing_codes",
    "undo_date_conversion",
]

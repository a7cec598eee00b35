"""The CSV file of `nparld run --csv`."""

import codecs
from functools import partial
from pathlib import Path

import pandas as pd

from ..output_files import OutputFile

# The columns of `tidy()` in each release. They are needed before there is a result.
_FACTORIAL_HEADERS = (
    b"term,test,statistic,df,p_asymptotic,p_bootstrap,df_denom,p_box,p_permutation",
    b"term,test,statistic,df,p_asymptotic,p_bootstrap,df_denom,p_box",
)
_PAIRED_HEADERS = (
    b"method,estimand,estimate,conf_low,conf_high,statistic,p_value,alternative,"
    b"n_pairs,n_first_only,n_second_only,n_neither",
)


def create_csv_output(path: Path, test: str, *, overwrite: bool) -> OutputFile:
    """Return an output that replaces only a CSV file with a header of this `test`."""
    headers = _PAIRED_HEADERS if test == "paired" else _FACTORIAL_HEADERS
    description = "a CSV file with the header of this output"
    return OutputFile(path, partial(_has_header, headers), description, overwrite)


def _has_header(headers: tuple[bytes, ...], content: bytes) -> bool:
    first_line = content.removeprefix(codecs.BOM_UTF8).partition(b"\n")[0]
    return first_line.removesuffix(b"\r") in headers


def encode_csv(frame: pd.DataFrame) -> bytes:
    """Encode as UTF-8 with a byte-order mark, by which Excel recognises the encoding."""
    escaped = frame.astype(object).map(_escape_formula).rename(columns=_escape_formula)
    return escaped.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig")


def _escape_formula(value: object) -> object:
    """Prefix an apostrophe to text that a spreadsheet would evaluate as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value

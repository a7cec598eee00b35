"""Load the table of an analysis from its file, and resolve levels that were typed as text."""

import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..design import parse_formula
from ..diagnostics import DesignError, Diagnostic, ManualStep, SetOption, format_level
from ..io import (
    MissingCodes,
    MissingFileError,
    read_table,
    remove_missing_codes,
    undo_date_conversion,
)
from ..options import AnalysisSpec
from ..options.declaration import iterate_scalar_types
from ..options.spec import split_missing_codes
from ..options.syntax import parse_assignment
from ..options.types import thaw_value
from ..preprocessing.columns import factorize_column, to_dataframe
from ..preprocessing.numbers import parse_number
from ..preprocessing.reshape import group_columns_by_outcome
from ..reporting.output_files import is_stream

_READER_OPTIONS = (
    "sheet",
    "encoding",
    "sep",
    "decimal",
    "header",
    "skiprows",
    "keep_default_na",
    "labels",
    "keep_values",
    "undo_dates",
)
_LEVEL_OPTIONS = tuple(
    name
    for name, declaration in AnalysisSpec.get_declarations().items()
    if declaration.group != "reading" and Hashable in iterate_scalar_types(declaration.annotation)
)


@dataclass(frozen=True, kw_only=True, repr=False)
class LocatedSpec(AnalysisSpec):
    """Options whose `file` is relative to the analysis file that they were loaded from."""

    _origin: Path | None = field(default=None, compare=False)

    def _get_data_path(self) -> Path | None:
        if self.file is None:
            return None
        return (self._origin.parent if self._origin else Path()) / os.path.expanduser(self.file)


@dataclass(frozen=True, eq=False)
class SourceTable:
    """A table before any filter.

    `name`, `sha256` and `sheet` are None for a table in memory. `path` is absolute, and is None
    also for an upload or a pipe.
    """

    frame: pd.DataFrame
    diagnostics: list[Diagnostic] = field(default_factory=list)
    name: str | None = None
    sha256: str | None = None
    sheet: str | None = None
    path: Path | None = None


def get_id_columns(spec: AnalysisSpec) -> tuple[str, ...]:
    """Return the columns that identify a subject. In "| site:id", the last one is the id."""
    in_formula = parse_formula(spec.formula).subject if spec.formula is not None else ()
    return tuple(in_formula or spec.subject or ())


def is_wide(spec: AnalysisSpec) -> bool:
    return spec.formula is not None and (bool(spec.wide) or spec.wide_pattern is not None)


def load_source(spec: LocatedSpec, data: Any = None) -> SourceTable:
    """Read `data`, which is a path, an open file or a table, or else the file that `spec` names.

    The formula is optional. With one, its subject column is read as ids.
    """
    if isinstance(data, SourceTable):
        return data
    if data is None:
        data = _require_data_path(spec)
    id_columns = get_id_columns(spec)
    missing_codes = MissingCodes(
        *split_missing_codes(thaw_value(spec.na)),
        exempt_columns=id_columns,
        group_columns=_create_column_grouper(spec) if is_wide(spec) else None,
    )
    if not (
        isinstance(data, str | bytes | os.PathLike) or callable(getattr(type(data), "read", None))
    ):
        frame, diagnostics = remove_missing_codes(to_dataframe(data), missing_codes)
        return SourceTable(undo_date_conversion(frame, spec.undo_dates), diagnostics)
    options = {
        name: thaw_value(value)
        for name, value in spec.get_specified().items()
        if name in _READER_OPTIONS
    }
    table = read_table(
        data, na=missing_codes, id_columns=id_columns[-1:], for_analysis=True, **options
    )
    diagnostics = [diagnostic.copy_with(severity="note") for diagnostic in table.diagnostics]
    return SourceTable(
        table.frame, diagnostics, table.name, table.sha256, table.sheet, _find_path(data)
    )


def _create_column_grouper(spec: AnalysisSpec) -> partial[dict[str, list[str]]]:
    """Return a function that lets a missing-value code name an outcome of a wide table."""
    outcomes = parse_formula(str(spec.formula)).outcomes
    outcome = outcomes[0].text if outcomes else ""
    return partial(
        group_columns_by_outcome, outcome=outcome, columns=spec.wide, pattern=spec.wide_pattern
    )


def _require_data_path(spec: LocatedSpec) -> Path:
    path, remedy = spec._get_data_path(), SetOption("file", description="name the data file")
    if path is None:
        raise DesignError(
            code="missing-option",
            message="The analysis names no data file.",
            remedies=[remedy, ManualStep("pass the data to run()", python_only=True)],
            fields={"option": "file"},
        )
    fields = {"path": str(path)}
    if not os.path.exists(path):
        message = f"The analysis names the data file {str(path)!r}, which does not exist."
        raise MissingFileError("file-not-found", message, [remedy], fields)
    # An analysis from someone else must not block on a pipe, or read an endless device.
    if is_stream(path):
        message = f"The analysis names {str(path)!r} as its data, which is not a regular file."
        raise DesignError("not-a-regular-file", message, [remedy], fields)
    return path


def _find_path(data: Any) -> Path | None:
    """Return the absolute path at which the data can be opened again, if there is one."""
    if isinstance(data, str | os.PathLike):
        path = Path(os.path.expanduser(data))
        return None if is_stream(path) else path.absolute()
    try:
        is_named_file = os.path.samestat(os.fstat(data.fileno()), os.stat(data.name))
        return _find_path(os.fspath(data.name)) if is_named_file else None
    except AttributeError, OSError, TypeError, ValueError:
        # The data are in memory, as an upload is, whatever their name.
        return None


def resolve_levels[Spec: AnalysisSpec](spec: Spec, frame: pd.DataFrame) -> Spec:
    """Convert a level such as "6.0" or "0.50" to its number, unless a cell holds that very text.

    A flag then selects the same level as the number in a TOML file.
    """
    values = spec.get_specified()
    changes = {
        name: _resolve_level(values[name], frame) for name in _LEVEL_OPTIONS if name in values
    }
    return replace(spec, **changes)


def _resolve_level(value: Any, frame: pd.DataFrame) -> Any:
    if isinstance(value, Mapping):
        return {
            factor: _find_prefixed_level(factor, level, frame) or _resolve_level(level, frame)
            for factor, level in value.items()
        }
    if isinstance(value, tuple):
        return [_resolve_level(item, frame) for item in value]
    number = parse_number(value) if isinstance(value, str) else None
    if number is None or not math.isfinite(number):
        return value
    if frame.select_dtypes(exclude="number").isin([value]).any(axis=None):
        return value
    return int(number) if number.is_integer() else number


def _find_prefixed_level(factor: str, level: Any, frame: pd.DataFrame) -> str | None:
    """Return the level "dose=0" of the factor dose, which a flag gives as that factor's level 0."""
    if isinstance(level, tuple) or list(frame.columns).count(factor) != 1:
        return None
    labels = list(map(format_level, factorize_column(frame[factor], factor)[1].tolist()))
    if format_level(level) not in labels:
        for label in labels:
            name, operator, value = parse_assignment(label) or ("", "", "")
            if (name, operator, value.strip()) == (factor, "=", format_level(level)):
                return label
    return None

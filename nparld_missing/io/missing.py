"""Apply the option `na_values`, and record which of its codes matched."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    format_level,
    format_levels,
    format_list,
    suggest_names,
)
from ..preprocessing.columns import MAX_EXACT_INTEGER, MAX_LISTED_COLUMNS
from ..preprocessing.keywords import mentions_death
from ..preprocessing.metadata import get_codes_by_label, get_value_labels
from ..preprocessing.numbers import parse_number

type ColumnGrouper = Callable[[Sequence[str]], Mapping[str, Sequence[str]]]

_MAX_EXACT_SINGLE_INTEGER = 2**24


@dataclass(eq=False)
class MissingCode:
    """One code of `na_values`. `column` is None if it applies to every column."""

    text: str
    column: str | None
    has_matched: bool = False

    @property
    def number(self) -> float | None:
        return parse_number(self.text)


class MissingCodes:
    """The user's missing-value codes for one table.

    Parameters
    ----------
    *na_values
        Each is a code, a list of codes, or a dict of either by column.
    exempt_columns : tuple of str
        Columns, such as ids, to which only their own codes apply.
    group_columns : callable, optional
        Maps the column names of a wide table to the columns of each outcome, so that codes can be
        given for an outcome of the long table.

    Attributes
    ----------
    globally_matched_columns : set of str
        The columns in which a code for every column was found.
    deaths : dict
        By column, the values and labels that mention a death and were read as missing.
    """

    def __init__(
        self,
        *na_values: Any,
        exempt_columns: Sequence[str] = (),
        group_columns: ColumnGrouper | None = None,
    ) -> None:
        self.codes: list[MissingCode] = []
        self.exempt_columns = exempt_columns
        self.globally_matched_columns: set[str] = set()
        self.deaths: dict[str, list[str]] = {}
        self._group_columns = group_columns
        self._outcome_by_column: dict[str, str] = {}
        for value in na_values:
            if isinstance(value, Mapping):
                for name, codes in value.items():
                    self._add_codes(codes, format_level(name))
            else:
                self._add_codes(value, None)

    def _add_codes(self, codes: Any, column: str | None) -> None:
        for code in (
            codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
        ):
            if not pd.api.types.is_scalar(code):
                raise DesignError(
                    code="invalid-option",
                    message=t"{Option('na_values')} takes a code, a list of codes, or such lists "
                    t"by column; got {code!r} as a code.",
                    fields={"option": "na_values"},
                )
            if not pd.isna(code):
                self.codes.append(MissingCode(format_level(code).strip(), column))

    def bind_columns(self, names: Sequence[str]) -> None:
        """Raise unless every column that has codes is among `names`, or is a stacked outcome."""
        unknown = [c.column for c in self.codes if c.column is not None and c.column not in names]
        outcomes = self._group_columns(names) if unknown and self._group_columns else {}
        self._outcome_by_column = {
            name: outcome for outcome, columns in outcomes.items() for name in columns
        }
        for name in unknown:
            if name not in outcomes:
                raise DesignError(
                    code="unknown-column",
                    message=t"{Option('na_values')} names {name!r}, which is not a column."
                    t"{suggest_names(name, names)} The columns are "
                    t"{format_levels(names, MAX_LISTED_COLUMNS)}.",
                    fields={"column": name},
                )

    def _get_codes(self, name: str) -> list[MissingCode]:
        scopes: set[str | None] = {name, self._outcome_by_column.get(name, name)}
        if name not in self.exempt_columns:
            scopes.add(None)
        return [code for code in self.codes if code.column in scopes]

    def match_values(
        self, name: str, values: Iterable[Any], labels: Mapping[Any, str] = frozendict()
    ) -> NDArray[np.bool_]:
        """Return which `values` of the column `name` are codes, by value or by value label."""
        index = values if isinstance(values, pd.Index) else pd.Index(list(values), dtype=object)
        is_code = np.zeros(len(index), dtype=bool)
        if not (codes := self._get_codes(name)):
            return is_code
        if index.dtype.kind in "iuf":
            numbers, texts = index.to_numpy(np.float64, na_value=np.nan), None
        else:
            cells = index.tolist()
            unmarked = (cell.rstrip("% ") if isinstance(cell, str) else cell for cell in cells)
            numbers = np.array(list(map(parse_number, unmarked)), dtype=np.float64)
            texts = np.array([format_level(cell).strip() for cell in cells], dtype=object)
        for code in codes:
            matches = np.zeros(len(index), dtype=bool) if texts is None else texts == code.text
            if (number := code.number) is not None:
                matches |= numbers == number
                if abs(number) < _MAX_EXACT_SINGLE_INTEGER:
                    # Stata and Parquet may store 99.9 in single precision.
                    matches |= numbers == float(np.float32(number))
            elif labels:
                folded = code.text.casefold()
                matches |= index.isin([key for key in labels if labels[key].casefold() == folded])
            if matches.any():
                code.has_matched = True
                self.record_death(name, code.text)
                if code.column is None:
                    self.globally_matched_columns.add(name)
            is_code |= matches
        return is_code

    def record_death(self, name: str, text: str) -> None:
        """Record a value or label that was read as missing, if it mentions a death."""
        if mentions_death(text) and text not in self.deaths.get(name, ()):
            self.deaths.setdefault(name, []).append(text)

    def mask_column(self, column: pd.Series) -> pd.Series:
        """Return `column` with its codes as missing values; the same object if it has none."""
        name = format_level(column.name)
        if not self._get_codes(name):
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.categories[self.match_values(name, column.cat.categories)]
            return column.cat.remove_categories(codes) if len(codes) else column
        if column.dtype.kind in "iuf":
            is_code = self.match_values(name, pd.Index(column))
        else:
            try:
                values = pd.Index(column.dropna().unique())
            except TypeError, NotImplementedError:
                return column  # Lists and other compound values.
            is_code = column.isin(values[self.match_values(name, values)]).to_numpy()
        if not is_code.any():
            return column
        if column.dtype.kind in "iu" and column.abs().max() >= MAX_EXACT_INTEGER:
            column = column.convert_dtypes()
        return column.mask(is_code)

    def check_matches(self, default_codes: Collection[str] = ()) -> list[Diagnostic]:
        """Return a note for the codes, other than `default_codes`, that matched no value."""
        unmatched: dict[str | None, list[MissingCode]] = {}
        for code in self.codes:
            if not code.has_matched and code.text not in default_codes:
                unmatched.setdefault(code.column, []).append(code)
        return [self._describe_unmatched(column, codes) for column, codes in unmatched.items()]

    def _describe_unmatched(self, column: str | None, codes: list[MissingCode]) -> Diagnostic:
        if column is not None:
            scope = f" of {column!r}"
        else:
            scope = f" outside {format_levels(self.exempt_columns)}" if self.exempt_columns else ""
        texts = [repr(code.text) if code.number is None else code.text for code in codes]
        return Diagnostic(
            code="unmatched-na-values",
            message=f"The missing-value codes include {format_list(texts)}, which "
            f"{'match' if len(codes) > 1 else 'matches'} no value{scope}.",
            remedies=[ManualStep("check the spelling")],
            fields={"column": column, "values": [code.text for code in codes]},
        )


def remove_missing_codes(
    frame: pd.DataFrame, na: MissingCodes
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Apply `na` to a table in memory. As in a file, a code may be a value or its label."""
    if not na.codes:
        return frame, []
    na.bind_columns(list(map(str, frame.columns)))
    masked = frame.copy(deep=False)
    for index, (name, column) in enumerate(frame.items()):
        labels = get_value_labels(column)
        if labels and isinstance(column.dtype, pd.CategoricalDtype):
            codes = get_codes_by_label(column)
            labelled = column.cat.categories.intersection(list(codes))
            is_code = na.match_values(str(name), [codes[label] for label in labelled])
            column = column.cat.remove_categories(labelled[is_code])
        elif labels:
            column = column.mask(na.match_values(str(name), pd.Index(column), labels))
        masked.isetitem(index, na.mask_column(column).array)
    return masked, na.check_matches()

"""Look up the columns of a user's table by name."""

import re
from collections.abc import Collection, Mapping
from typing import Any, override

import pandas as pd

from ..diagnostics import DesignError, Option, Remedy, Reshape
from ..preprocessing.columns import ColumnLookup
from ..preprocessing.metadata import VARIABLE_LABELS, get_metadata
from .formula import ParsedFormula


class Columns(ColumnLookup):
    """The columns of a table, by the names that formulas and options use for them.

    With a `formula`, the error for an unknown column offers to reshape a table that may be wide.
    """

    def __init__(self, data: Any, formula: ParsedFormula | None = None) -> None:
        super().__init__(data)
        self._formula = formula

    def select(self, names: Collection[str]) -> Columns:
        """Return a table of these columns alone, without metadata."""
        return Columns(self.frame.iloc[:, [self._indices[name] for name in names]])

    def set_variable_labels(self, labels: Mapping[str, str]) -> None:
        """Let `labels` replace those of the file. The user's table is not modified."""
        if not labels:
            return
        for name in labels:
            if name not in self:
                raise DesignError(
                    code="unknown-column",
                    message=t"{Option('variable_labels')} names an unknown column. "
                    t"{self.describe_unknown(name)}",
                    fields={"column": name, "option": "variable_labels"},
                )
        current = {name: get_metadata(self.attrs, VARIABLE_LABELS, name) for name in self.names}
        self.attrs = {**self.attrs, VARIABLE_LABELS: {**current, **labels}}

    def resolve_name(self, text: str) -> str:
        """Return the column that 'site', '`study site`' or 'C(site)' names."""
        if text not in self and text.startswith("C(") and text.endswith(")"):
            text = text[2:-1].strip()
        return text if text in self else text.strip("`")

    def find_mentioned(self, outcome: str) -> list[str]:
        """Return an outcome's own column, or else the columns that are words of its expression."""
        if outcome in self:
            return [outcome]
        return [n for n in self.names if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", outcome)]

    @override
    def build_unknown_error(self, name: str) -> DesignError:
        return DesignError(
            code="unknown-column",
            message=self.describe_unknown(name),
            remedies=self._suggest_reshaping(),
            fields={"column": name},
        )

    def _suggest_reshaping(self) -> list[Remedy]:
        """Offer to reshape a table that has one row per subject and several numeric columns."""
        formula = self._formula or ParsedFormula("", (), (), (), ())
        ids = [self[name] for name in formula.subject if name in self]
        numeric_names = set(map(str, self.frame.select_dtypes("number").columns))
        has_repeated_ids = bool(ids) and pd.MultiIndex.from_arrays(ids).has_duplicates
        if has_repeated_ids or len(numeric_names - set(formula.subject)) < 2:
            return []
        plain_outcomes = [r.text for r in formula.outcomes if not r.is_expression]
        arguments = {"subject": formula.subject[-1]} if ids else {}
        for keyword, names, default in (
            ("within", formula.factors[::-1], "time"),
            ("outcome", plain_outcomes, "score"),
        ):
            if (name := next((name for name in names if name not in self), default)) != default:
                arguments[keyword] = name
        condition = "the table is wide, with one column for each visit"
        return [Reshape("wide", [...], arguments, condition=condition, description="reshape it")]

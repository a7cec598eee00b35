"""Find the column that says how many subjects each row stands for."""

from contextlib import suppress

import pandas as pd

from ..diagnostics import DesignError
from ..options import AnalysisSpec
from ..preprocessing.counts import has_counts, is_contingency_table
from ..preprocessing.metadata import DEFAULT_SUBJECT, FREQUENCY_WEIGHTS, get_metadata
from .columns import Columns
from .formula import ParsedFormula
from .patterns import NamePattern

_MAX_TABLE_COLUMNS = 30


def find_count_column(columns: Columns, formula: ParsedFormula, spec: AnalysisSpec) -> str | None:
    """Return the file's weight variable, or else the counts of a table without real subjects."""
    if FREQUENCY_WEIGHTS in columns.attrs:
        for name in columns.names:
            if get_metadata(columns.attrs, FREQUENCY_WEIGHTS, name):
                return name if (columns[name] != 1).any() else None
    is_expanded = DEFAULT_SUBJECT in columns.attrs
    if is_expanded or len(formula.subject) > 1 or len(columns.names) > _MAX_TABLE_COLUMNS:
        return None
    # An unknown or duplicated column is reported where it is needed, and a list is no level.
    with suppress(DesignError, TypeError):
        for name in filter(NamePattern.COUNT_COLUMN.matches, columns.names):
            is_count = has_counts(columns[name]) and columns[name].max() > 1
            is_used = name in (*formula.factors, *formula.subject, *(spec.covariates or ()))
            if is_count and not is_used and _is_frequency_of_rows(name, columns, formula):
                return name
    return None


def _is_frequency_of_rows(name: str, columns: Columns, formula: ParsedFormula) -> bool:
    outcome_names = {*columns.find_mentioned(text) for text in formula.outcome_names}
    if name in outcome_names or not outcome_names:
        return False
    frame = pd.DataFrame({other: columns[other].array for other in columns.names})
    outcomes = frame[sorted(outcome_names)]
    for subject in formula.subject:
        # Only row numbers may stand for no real subjects, as they do in a reshaped wide table.
        ids = columns[subject].to_numpy()
        if ids.dtype.kind not in "iu":
            return False
        groups = frame.groupby(ids)
        is_constant = groups.nunique(dropna=False).max() == 1
        if not is_constant[name]:
            return False
        outcomes = outcomes.set_index([ids, groups.cumcount()]).unstack()
        frame = frame.loc[:, is_constant].groupby(ids).first()
    classifiers = [
        column
        for other, column in frame.items()
        if other not in (name, *outcome_names)
        and not NamePattern.PROPORTION_COLUMN.occurs_in(str(other))
    ]
    return is_contingency_table(classifiers, [column for _, column in outcomes.items()])

"""Assign the rows of irregularly timed measurements to planned visits."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field

from ..diagnostics import (
    DesignError,
    Diagnostic,
    Identifiers,
    ManualStep,
    Option,
    format_count,
    format_level,
    format_levels,
    format_list,
)
from ..options.declaration import validate_option
from ..options.types import Number
from .columns import ColumnLookup, factorize_column
from .keywords import mentions_event
from .numbers import is_mostly_numeric, parse_numbers

VISIT_COLUMN = "visit"
# Distances are rounded, so that 1.1 is within 0.1 of 1.0.
_DISTANCE_DECIMALS = 9


def assign_visits(
    frame: pd.DataFrame,
    column: str,
    visit_times: Mapping[Any, float],
    id_columns: Sequence[str],
    window: float,
    value_columns: Sequence[str] = (),
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return the kept rows with their visit, and diagnostics that count the dropped rows.

    A row with a value in `value_columns` is preferred to a nearer row without one.
    `df.nparld.assign_visits` documents the other parameters.
    """
    planned = _validate_visit_times(visit_times)
    window = validate_option("window", window, Annotated[Number, Field(ge=0)])
    lookup = ColumnLookup(frame)
    if VISIT_COLUMN in lookup:
        raise DesignError(
            code="column-exists",
            message=f"Assigning visits would make a column {VISIT_COLUMN!r}, which exists.",
            remedies=[ManualStep("rename it first")],
            fields={"column": VISIT_COLUMN},
        )
    times, subject = _read_times(lookup[column], column), _number_subjects(lookup, id_columns)
    distances = np.abs(times[:, None] - planned.to_numpy()).round(_DISTANCE_DECIMALS)
    rows = pd.DataFrame(
        {
            "subject": subject,
            "visit": distances.argmin(axis=1),
            "blank_count": sum(lookup[name].isna().to_numpy() for name in value_columns),
            "distance": distances.min(axis=1),
            "time": times,
        }
    )
    candidates = rows[rows["distance"] <= window].sort_values(list(rows.columns))
    if candidates.empty:
        raise DesignError(
            code="no-rows-in-windows",
            message=f"No value of {column!r} is within {window:g} of a visit's time: "
            f"{format_list(map(format_level, planned), 12)}.",
            remedies=[
                ManualStep(f"give the visits' times and the window in the unit of {column!r}")
            ],
            fields={"column": column},
        )
    is_nearest = ~candidates.duplicated(["subject", "visit"])
    is_tied = is_nearest & candidates.duplicated(keep=False)
    if is_tied.any():
        ids = _get_ids(lookup, id_columns, candidates[is_tied])
        raise DesignError(
            code="duplicate-measurement-times",
            message=t"There are several rows with the same {column!r} for {Identifiers(ids)}, so "
            t"none of them is the nearest to the visit.",
            remedies=[ManualStep("keep one row for each subject and time, or one type of row")],
            fields={"column": column, "subjects": ids},
        )
    kept = candidates[is_nearest].sort_index()
    result = lookup.frame.iloc[kept.index].copy()
    labels = planned.index
    result[VISIT_COLUMN] = (
        labels[kept["visit"]]
        if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing
        else pd.Categorical.from_codes(kept["visit"], labels, ordered=True)
    )
    result.attrs = deepcopy(frame.attrs)

    if len(kept) == len(rows):
        return result, []
    diagnostics = [_build_summary(column, planned, window, rows, len(candidates), len(kept))]
    if ids := _get_ids(lookup, id_columns, rows[~rows["subject"].isin(kept["subject"])]):
        warning = Diagnostic(
            code="subjects-outside-windows",
            message=t"No row is in a visit's window for {Identifiers(ids)}. Such a subject is "
            t"dropped, and is in no count of the analysis.",
            remedies=[ManualStep("widen the window, or add a visit", condition="that is wrong")],
            fields={"subjects": ids, "count": len(ids)},
            severity="warning",
        )
        diagnostics.append(warning)
    return result, [*diagnostics, *_check_dropped_events(lookup, id_columns, rows, kept)]


def _validate_visit_times(visit_times: Mapping[Any, float]) -> pd.Series:
    """Return the ascending times by visit. Labels that are all whole numbers become integers."""
    times = validate_option("visit_times", visit_times, Mapping[str, Number])
    planned = pd.Series(dict(times), dtype=np.float64).sort_values()
    if planned.empty or not planned.is_unique:
        raise DesignError(
            code="invalid-option",
            message=t"{Option('visit_times')} must give each visit a time of its own; got "
            t"{format_levels(times.values(), 12) or 'none'}.",
            remedies=[ManualStep("correct that value")],
            fields={"option": "visit_times"},
        )
    is_numeric = planned.index.str.fullmatch(r"0|-?[1-9][0-9]{0,14}").all()
    return planned.rename(int) if is_numeric else planned


def require_numeric_times(column: pd.Series, name: str) -> None:
    """Raise for a column of dates, durations or other text."""
    is_text = (
        column.dtype.kind == "O" and column.notna().any() and not is_mostly_numeric(column, name)
    )
    if column.dtype.kind in "mM" or is_text:
        raise DesignError(
            code="unsupported-value-type",
            message=f"The time {name!r} contains dates, durations or text.",
            remedies=[ManualStep("give the time since the start as a number")],
            fields={"column": name},
        )


def _read_times(column: pd.Series, name: str) -> NDArray[np.float64]:
    require_numeric_times(column, name)
    numbers = parse_numbers(column, name)
    if numbers.limits:
        raise DesignError(
            code="unsupported-value-type",
            message=f"The time {name!r} contains {format_levels(numbers.limits.values())}.",
            remedies=[ManualStep("give each time as a number")],
            fields={"column": name},
        )
    return numbers.values


def _check_dropped_events(
    lookup: ColumnLookup, id_columns: Sequence[str], rows: pd.DataFrame, kept: pd.DataFrame
) -> Iterator[Diagnostic]:
    """Warn of a word such as 'died' that remaining subjects had only in dropped rows."""
    for name, column in lookup.frame.select_dtypes(exclude="number").items():
        words = list(filter(mentions_event, column.dropna().astype(str).unique()))
        event_rows = rows[column.isin(words).to_numpy() & rows["subject"].isin(kept["subject"])]
        still_recorded = event_rows.loc[event_rows.index.isin(kept.index), "subject"]
        lost_rows = event_rows[~event_rows["subject"].isin(still_recorded)]
        if ids := _get_ids(lookup, id_columns, lost_rows):
            yield Diagnostic(
                code="events-outside-windows",
                message=t"The rows in which {name!r} is {format_levels(words, 3, 'or')} were "
                t"dropped for {Identifiers(ids)}. Such a subject counts as a dropout.",
                remedies=[
                    ManualStep(t"give each event a time column, named in {Option('events')}")
                ],
                fields={"column": name, "subjects": ids, "count": len(ids)},
                severity="warning",
            )


def _number_subjects(lookup: ColumnLookup, id_columns: Sequence[str]) -> NDArray[np.intp]:
    if not id_columns:
        raise DesignError(
            code="missing-option",
            message="Assigning visits requires the column that identifies the subjects.",
            remedies=[ManualStep(t"name it in the formula, or in {Option('subject')}")],
            fields={"option": "subject"},
        )
    codes = {name: factorize_column(lookup[name], name)[0] for name in id_columns}
    for name, id_codes in codes.items():
        if labels := lookup.frame.index[id_codes < 0].tolist():
            raise DesignError(
                code="missing-design-value",
                message=f"{name!r} is missing in these rows: {format_list(labels)}.",
                remedies=[ManualStep("fill it in, or drop those rows")],
                fields={"column": name, "rows": labels},
            )
    return pd.DataFrame(codes).groupby(list(codes)).ngroup().to_numpy()


def _get_ids(lookup: ColumnLookup, id_columns: Sequence[str], rows: pd.DataFrame) -> list[Any]:
    return lookup[id_columns[-1]].iloc[rows.drop_duplicates("subject").index].tolist()


def _build_summary(
    column: str,
    planned: pd.Series,
    window: float,
    rows: pd.DataFrame,
    candidate_count: int,
    kept_count: int,
) -> Diagnostic:
    untimed_count = int(rows["time"].isna().sum())
    outside_count = len(rows) - candidate_count - untimed_count
    surplus_count = candidate_count - kept_count
    reasons = {
        "outside every window": outside_count,
        "in a window from which another was kept": surplus_count,
        "without a time": untimed_count,
    }
    dropped = format_list(f"{count:,} {reason}" for reason, count in reasons.items() if count)
    schedule = format_list((f"{label} at {time:g}" for label, time in planned.items()), 30)
    return Diagnostic(
        code="visits-assigned",
        message=f"Visits were assigned by {column!r} ({schedule}), each with a subject's nearest "
        f"row within ±{window:g}. That kept {kept_count:,} of {format_count(len(rows), 'row')}"
        f", and dropped {dropped}.",
        fields={
            "column": column,
            "count": len(rows) - kept_count,
            "outside_count": outside_count,
            "surplus_count": surplus_count,
            "untimed_count": untimed_count,
        },
    )

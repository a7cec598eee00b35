"""Checks for imputed values: columns that mark them, and patterns that chance cannot explain.

See "Rows that were not observed" in docs/data.md.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from ..design.columns import Columns
from ..design.outcomes import Outcome
from ..design.patterns import NamePattern
from ..design.rows import Rows, cache_per_table
from ..design.visit_labels import is_visit_factor, parse_stage
from ..diagnostics import (
    DesignError,
    Diagnostic,
    DropRows,
    KeepRows,
    ManualStep,
    Option,
    Remedy,
    RowFilter,
    format_count,
    format_level,
    format_list,
    quote_level,
)
from ..preprocessing.columns import Codes, factorize_column
from ..preprocessing.times import Stage
from ..stats.arrays import Bools, Floats
from .auxiliary import get_stem, sample_texts, split_words
from .registry import OUTCOME_CHECKS, VISIT_CHECKS
from .series import VisitSeries

_IMPUTATION_BIAS = "They count as observed, which can create an effect that does not exist."

_MARKER_NAME = re.compile(
    "|".join(
        pattern.regex.pattern
        for pattern in (
            NamePattern.IMPUTATION_COLUMN,
            NamePattern.POSSIBLE_IMPUTATION_COLUMN,
            NamePattern.OBSERVED_COLUMN,
        )
    )
)

_VALUE_TEST_ALPHA = 1e-6
_MIN_IMPUTED_COUNT = 3
_MIN_DISTINCT_VALUES = 8
# Imputation of the dropouts' visits leaves few missing values at the last visit.
_MIN_COMPLETE_PROPORTION = 0.85
# No series counts for more repeats, so that a few stable subjects cannot decide the test.
_MAX_RUN_LENGTH = 3
# With higher odds of a repeat by chance, a scale is too coarse for the test.
_MAX_REPEAT_ODDS = 0.4
_MAX_DECIMALS = 3
_SOURCES = frozendict(
    {
        "last-value": "the previous value",
        "first-value": "their first value",
        "max-value": "their highest earlier value",
        "min-value": "their lowest earlier value",
        "cell-mean": "their group's mean at that visit",
        "visit-mean": "the mean of their visit",
        "subject-mean": "their subject's mean",
        "overall-mean": "the overall mean",
    }
)
"""What the imputed values equal, for each value of the diagnostic's field `method`."""
_IMPUTED_VALUE_REMEDIES = (
    ManualStep("make those values missing, or use the observed data", condition="they are imputed"),
    ManualStep(
        t"write a word there instead, and list it in {Option('events')}",
        condition="they stand for deaths",
    ),
)


@dataclass(frozen=True)
class Marker:
    """A column that marks imputed rows.

    Attributes
    ----------
    codes : (rows,)
        Each row's index in `values`, or -1 for a blank.
    is_marked : (rows,)
    is_certain : bool
        Whether its name or its values mention imputation, so that it needs no further evidence.
    has_plain_blanks : bool
        Whether no blank consists of spaces, which a filter for blanks would not match.
    """

    column: str
    codes: Codes
    values: list[Any]
    is_marked: Bools
    is_certain: bool
    has_plain_blanks: bool

    def build_filter(self, positions: Codes) -> RowFilter:
        """Return the filter that removes every row with the value of one of these rows."""
        values = tuple(self.values[code] for code in np.unique(self.codes[positions]))
        description = "use only the observed rows"
        if len(values) == len(self.values) and self.has_plain_blanks:
            return KeepRows(self.column, (None,), description=description)
        return DropRows(self.column, values, description=description)


def find_markers(rows: Rows, outcomes: Sequence[Outcome]) -> list[Marker]:
    """Return the table's general markers, and those named for an outcome, as 'pain_imputed' is."""
    markers, names_by_stem = _scan_columns(rows)
    if not names_by_stem:
        return markers
    # An outcome may be an expression of several columns.
    texts = [text for o in outcomes for text in (o.name, *re.findall(r"[\w.]+", o.name))]
    stems = dict.fromkeys(get_stem(split_words(text)) for text in texts)
    names = [name for stem in stems for name in names_by_stem.get(stem, [])]
    return markers + _read_markers(rows.columns, names)


@cache_per_table
def _scan_columns(rows: Rows) -> tuple[list[Marker], dict[str, list[str]]]:
    """Return the general markers, and the names of the others by their outcome's stem."""
    general_names, other_names, names_by_stem = [], [], defaultdict(list)
    for name in rows.unused_names:
        remainder, match_count = _MARKER_NAME.subn(" ", split_words(name))
        if not match_count:
            other_names.append(name)
        elif NamePattern.GENERIC_OUTCOME.matches(stem := get_stem(remainder)):
            general_names.append(name)
        else:
            names_by_stem[stem].append(name)
    texts = sample_texts(rows)
    general_names += [
        name
        for name in other_names
        if name in texts
        and not NamePattern.DATE_COLUMN.occurs_in(name)
        and NamePattern.IMPUTED_VALUE.occurs_in("\n".join(texts[name]))
    ]
    return _read_markers(rows.columns, general_names), dict(names_by_stem)


def _read_markers(columns: Columns, names: Sequence[str]) -> list[Marker]:
    """Return the markers among these columns: those whose values mark some rows."""
    markers = []
    for name in names:
        try:
            column = columns[name]
            codes, values = factorize_column(column, name)
        except DesignError:
            continue
        marks, is_certain = _classify_values(split_words(name), values)
        if any(marks):
            has_plain_blanks = bool((column[codes < 0].dropna().astype(object) == "").all())
            is_marked = np.array([*marks, False])[codes]
            markers.append(
                Marker(name, codes, values.tolist(), is_marked, is_certain, has_plain_blanks)
            )
    return markers


def _classify_values(name: str, values: pd.Index) -> tuple[list[bool], bool]:
    """Return which of a column's distinct values mean an imputed row, and if that is certain."""
    texts = [format_level(value).strip() for value in values.tolist()]
    is_yes, is_no, is_observed = (
        np.array([pattern.matches(text) for text in texts], dtype=bool)
        for pattern in (NamePattern.YES_VALUE, NamePattern.NO_VALUE, NamePattern.OBSERVED_VALUE)
    )
    is_boolean = (is_yes | is_no).all()
    if NamePattern.IMPUTATION_COLUMN.occurs_in(name):
        if pd.api.types.is_numeric_dtype(values) and not is_boolean:
            # These are the imputed values themselves, or the numbers of multiple imputations.
            return [], True
        return list((is_no | is_observed) == NamePattern.NOT_IMPUTED_COLUMN.occurs_in(name)), True
    is_named = np.array(list(map(NamePattern.IMPUTED_VALUE.occurs_in, texts)), dtype=bool)
    if (is_named & ~is_observed).any():
        return list(is_named & ~is_observed), True
    return list(is_yes != NamePattern.OBSERVED_COLUMN.occurs_in(name)) if is_boolean else [], False


@OUTCOME_CHECKS.register
def check_outcome_names(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Warn of an outcome named like 'pain_locf'."""
    for name in (outcome.name for outcome in outcomes):
        is_imputed = NamePattern.IMPUTED_OUTCOME.occurs_in(split_words(name))
        if is_imputed and not NamePattern.NOT_IMPUTED_OUTCOME.occurs_in(name):
            yield Diagnostic(
                code="imputed-outcome",
                message=f"The name {name!r} indicates imputed values. {_IMPUTATION_BIAS}",
                remedies=[ManualStep("analyse the column of observed values")],
                fields={"column": name},
                severity="warning",
            )


@OUTCOME_CHECKS.register
def check_marked_rows(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Report each marker that marks rows with a value which no earlier marker does."""
    markers = find_markers(rows, outcomes)
    if not markers:
        return
    has_value = np.logical_or.reduce([~np.isnan(outcome.values) for outcome in outcomes])
    is_reported = np.zeros_like(has_value)
    for marker in markers:
        is_marked = marker.is_marked & has_value
        if (is_marked & ~is_reported).any() and _is_credible(marker, has_value, outcomes, rows):
            yield from _report_marker(marker, has_value, rows)
            is_reported |= is_marked


def _is_credible(marker: Marker, has_value: Bools, outcomes: Sequence[Outcome], rows: Rows) -> bool:
    is_marked = marker.is_marked[has_value]
    # 'cured_locf' may be the imputed copy of an outcome of zeros and ones.
    if any((outcome.values[has_value] == is_marked).all() for outcome in outcomes):
        return False
    if is_marked.all():
        labels = (format_level(marker.values[code]) for code in np.unique(marker.codes[has_value]))
        return all(map(NamePattern.IMPUTED_VALUE.occurs_in, labels))
    if marker.is_certain:
        return True
    # Words such as 'observed' and 'filled' have other uses, mostly for a subject as a whole.
    subject = rows.ids[-1].codes[has_value]
    has_unmarked_rows = np.isin(subject[is_marked], subject[~is_marked])
    return bool(has_unmarked_rows.mean() > 0.9 and is_marked.mean() < 0.5)


def _report_marker(marker: Marker, has_value: Bools, rows: Rows) -> Iterator[Diagnostic]:
    is_marked, is_baseline = marker.is_marked & has_value, _find_baseline_rows(rows)
    labels = []
    for code in np.unique(marker.codes[is_marked]):
        value, is_selected = marker.values[code], is_marked & (marker.codes == code)
        is_average = NamePattern.AVERAGED_VALUE.occurs_in(format_level(value))
        if not (is_average and is_baseline[is_selected].all()):
            labels.append(format_level(value))
            continue
        # A baseline is often defined as the mean of the readings before treatment.
        is_marked &= ~is_selected
        yield Diagnostic(
            code="derived-baseline",
            message=f"{marker.column!r} marks {is_selected.sum():,} of the baseline values as "
            f"{quote_level(value)}. They were used unchanged.",
            fields={"column": marker.column, "count": int(is_selected.sum())},
        )
    count, total = int(is_marked.sum()), int(has_value.sum())
    if count:
        remedy: Remedy = ManualStep("analyse the observed values")
        if count < total:
            remedy = marker.build_filter(np.flatnonzero(is_marked))
        yield Diagnostic(
            code="imputed-rows",
            message=f"{marker.column!r} marks {count:,} of the {total:,} analysed rows as imputed "
            f"or derived ({format_list(labels)}). {_IMPUTATION_BIAS}",
            remedies=[remedy],
            fields={"column": marker.column, "count": count, "total": total},
            severity="error" if marker.is_certain else "warning",
        )


def _find_baseline_rows(rows: Rows) -> Bools:
    is_baseline = np.zeros(len(rows.columns.rows), dtype=bool)
    for factor in filter(is_visit_factor, rows.factors):
        named = [i for i, label in enumerate(factor.labels) if parse_stage(label) is Stage.BASELINE]
        specified = rows.find_baseline(factor)
        is_baseline |= np.isin(rows.codes[factor.name], named if specified is None else specified)
    return is_baseline


class _Detection(NamedTuple):
    method: str
    evidence: str


class _RepeatTest(NamedTuple):
    """The test of the series that end in repeats, and their observed and expected counts."""

    p_value: float
    series_count: int
    expected_count: float


@VISIT_CHECKS.register
def check_imputed_values(series: VisitSeries) -> Iterator[Diagnostic]:
    """Warn of values that were carried forward, or replaced by a mean."""
    design, visits = series.design, series.visits
    # A marker column says more than the values can, and replicates form no series.
    codes = {diagnostic.code for outcome in design.outcomes for diagnostic in outcome.diagnostics}
    if codes & {"imputed-rows", "imputed-outcome"} or design.has_replicates:
        return
    scheduled = [
        index
        for index, level in enumerate(visits.levels)
        if level not in visits.unscheduled and index not in series.earlier_visits
    ]
    alpha = _VALUE_TEST_ALPHA / series.rows.outcome_count
    for outcome, matrix in zip(design.outcomes, series.matrices, strict=True):
        if np.isinf(outcome.values).any():
            continue
        detection = _detect_copies(matrix[:, scheduled], alpha)
        if detection := detection or _detect_means(series, outcome.values):
            yield Diagnostic(
                code="imputed-values",
                message=f"Some values of {outcome.name!r} seem to be imputed: "
                f"{detection.evidence}. {_IMPUTATION_BIAS}",
                remedies=_IMPUTED_VALUE_REMEDIES,
                fields={"column": outcome.name, "method": detection.method},
                # Deaths that were given a worst score by hand repeat like this too.
                severity="warning",
            )


def _detect_copies(matrix: Floats, alpha: float) -> _Detection | None:
    """Test whether too many rows of `matrix` (series, visits) end in copies of an earlier value."""
    if np.count_nonzero(matrix[:, :-1] == matrix[:, -1:]) < _MIN_IMPUTED_COUNT:
        return None
    has_value = ~np.isnan(matrix)
    if has_value[has_value[:, 1:].any(axis=1), -1].mean() < _MIN_COMPLETE_PROPORTION:
        return None
    matrix = matrix[has_value.all(axis=1)]
    distinct = np.unique(matrix)
    is_continuous = 2 * len(distinct) > matrix.size
    if len(distinct) < _MIN_DISTINCT_VALUES or (matrix.shape[1] == 2 and not is_continuous):
        return None
    # Subjects stay at an end of the scale, or at a common value, without any imputation.
    last_values, counts = np.unique(matrix[:, -1], return_counts=True)
    absorbing = [distinct[0], distinct[-1], *last_values[counts > max(4, len(matrix) / 5)]]
    matrix = matrix[~np.isin(matrix[:, -1], absorbing)]
    # So does a cumulative total, whenever nothing is added.
    if (np.diff(matrix, axis=1) >= 0).all():
        return None
    spacings = np.sort(np.diff(distinct))
    unit = spacings[len(spacings) // (10 if is_continuous else 2)]
    earlier = matrix[:, :-1]
    sources = {
        "last-value": earlier,
        "first-value": earlier[:, :1],
        "max-value": np.maximum.accumulate(earlier, axis=1),
        "min-value": np.minimum.accumulate(earlier, axis=1),
    }
    tests = {}
    for method, source in sources.items():
        distances = np.abs(matrix[:, -1] - source[:, -1])
        copy_count = np.count_nonzero(distances == 0)
        # Most outcomes stop here, with no more exact copies than near matches.
        if copy_count >= _MIN_IMPUTED_COUNT and 2 * copy_count > (distances < 1.5 * unit).sum():
            tests[method] = _test_repeats((matrix[:, 1:] - source) / unit)
    method = min(tests, key=lambda method: tests[method].p_value, default="")
    if not method or (test := tests[method]).p_value >= alpha:
        return None
    expected = f"about {test.expected_count:.0f}" if test.expected_count >= 1 else "hardly any"
    evidence = (
        f"{format_count(test.series_count, 'subject')} end on an exact copy of {_SOURCES[method]}, "
        f"where chance would give {expected}"
    )
    return _Detection(method, evidence)


def _test_repeats(differences: Floats) -> _RepeatTest:
    """Test the runs of zeros that end the rows of `differences`, which are in units of the scale.

    Going back from the last visit, each step is a Bernoulli trial: a repeat, or the end of the run.
    The odds of a repeat by chance are estimated from the small differences that end runs, and from
    the repeats at earlier visits.
    """
    step_count = differences.shape[1]
    distances = np.abs(differences[:, ::-1])
    run_lengths = (distances == 0).cumprod(axis=1).sum(axis=1)
    series_count, ended = (
        int(np.count_nonzero(run_lengths)),
        np.flatnonzero(run_lengths < step_count),
    )
    inconclusive = _RepeatTest(1.0, series_count, series_count)
    if len(ended) < 2 * _MIN_IMPUTED_COUNT:
        return inconclusive
    nonzero = np.sort(distances[ended, run_lengths[ended]])
    # A window of ±w units holds 2w values of the scale. The narrower one detects a sharp peak.
    half_widths = np.array([1.0, max(2.0, nonzero[len(nonzero) // 4])])
    near_counts = np.searchsorted(nonzero, half_widths + 0.5)
    odds = (near_counts / (2 * half_widths)).max() / len(nonzero)
    upper_counts = near_counts + np.sqrt(near_counts) + [0, 1]
    upper_odds = (upper_counts / (2 * half_widths)).max() / len(nonzero)
    before_run = distances[np.arange(step_count) > run_lengths[:, None]]
    equal_count = int(np.count_nonzero(before_run == 0))
    unequal_count = max(len(before_run) - equal_count, 1)
    odds = max(odds, equal_count / unequal_count)
    upper_odds = max(upper_odds, (equal_count + np.sqrt(equal_count)) / unequal_count)
    if upper_odds >= _MAX_REPEAT_ODDS:
        return inconclusive
    # The coarser the scale, the higher the peak at zero is above its neighbours.
    upper_odds /= 1 - upper_odds / _MAX_REPEAT_ODDS
    repeat_count = int(np.minimum(run_lengths, _MAX_RUN_LENGTH).sum())
    trial_count = repeat_count + np.count_nonzero(run_lengths < min(step_count, _MAX_RUN_LENGTH))
    p_value = bdtrc(repeat_count - 1, trial_count, upper_odds / (1 + upper_odds))
    return _RepeatTest(float(p_value), series_count, len(run_lengths) * odds / (1 + odds))


def _detect_means(series: VisitSeries, values: Floats) -> _Detection | None:
    """An imputed mean leaves its set's mean unchanged, and has more decimals than the data."""
    has_value = ~np.isnan(values)
    values = values[has_value]
    for decimals in range(_MAX_DECIMALS + 1):
        scaled = values * 10.0**decimals
        is_unrounded = np.abs(scaled - np.rint(scaled)) > 1e-4
        if np.count_nonzero(is_unrounded) < 0.4 * len(values):
            # The mean may have been rounded to one more decimal than the data have.
            tolerance, min_count = 0.051 / 10**decimals, 0.9 * int(is_unrounded.sum())
            break
    else:
        tolerance, min_count = 1e-12 * np.abs(values).max(), 0.0
    if np.count_nonzero(is_unrounded) < _MIN_IMPUTED_COUNT:
        return None
    partitions = {
        "cell-mean": series.design.cell[has_value],
        "visit-mean": series.visit[has_value],
        "subject-mean": series.series[has_value],
        "overall-mean": np.zeros(len(values), dtype=np.intp),
    }
    for method, sets in partitions.items():
        means = np.bincount(sets, values) / np.maximum(np.bincount(sets), 1)
        is_mean = np.abs(values - means[sets]) <= tolerance
        if np.count_nonzero(is_mean) < _MIN_IMPUTED_COUNT:
            continue
        # Every value of a constant set equals its mean.
        is_varying = np.bincount(sets, ~is_mean) > 0
        count = np.count_nonzero(is_mean & is_unrounded & is_varying[sets])
        if count < max(_MIN_IMPUTED_COUNT, min_count):
            continue
        others = values[~is_mean]
        if min_count or len(np.unique(others)) > 0.9 * len(others):
            return _Detection(method, f"{count:,} values equal {_SOURCES[method]}")
    return None

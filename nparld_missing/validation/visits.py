"""Checks for levels that should not be analysed as visits: unscheduled ones, and the baseline.

See "Levels that are no scheduled visit" and "The baseline and what precedes it" in docs/data.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import log

import numpy as np

from ..design.codes import reduce_to_units
from ..design.outcomes import Outcome
from ..design.patterns import NamePattern
from ..design.subject_columns import SubjectColumn
from ..design.visit_labels import (
    VisitType,
    classify_visits,
    has_extra_visit_number,
    is_baseline_label,
    is_endpoint_label,
)
from ..diagnostics import (
    CombinedRemedy,
    Diagnostic,
    DropRows,
    ManualStep,
    Remedy,
    RowFilter,
    SetOption,
    combine_changes,
    format_count,
    format_level,
    format_levels,
    format_list,
)
from ..stats.arrays import Floats
from .registry import VISIT_CHECKS
from .series import VisitSeries, compute_log_overlap_pvalue

# The significance levels of the evidence against an ordinary label, and against 'Endpoint'.
_UNSCHEDULED_ALPHA = 1e-4
_ENDPOINT_ALPHA = 0.1
_MAX_TESTED_VISITS = 12
# Two visits exclude each other if at most one in this many of their subjects has both.
_EXCLUSION_RATIO = 5
_MIN_COMMON_ATTENDANCE = 0.75
_SUSPECT_TYPES = (VisitType.FINAL, VisitType.CODE)
_REASONS_BY_TYPE = frozendict(
    {
        VisitType.UNSCHEDULED: "its name says so",
        VisitType.DERIVED: "its name says that its values were derived from other visits",
    }
)

# A file may round a copy of a value differently.
_RELATIVE_TOLERANCE = 1e-6
_MIN_EQUAL_PROPORTION = 0.9
_MIN_EQUAL_COUNT = 4
# The significance levels of a covariate that equals a visit in all rows, and in most.
_EXACT_MATCH_ALPHA = 1e-3
_PARTIAL_MATCH_ALPHA = 1e-8
_MIN_MATCHING_RANKS = 8


def mark_unscheduled_visits(series: VisitSeries) -> tuple[VisitSeries, list[Diagnostic]]:
    """Return the series with `visits.unscheduled` set, and the warning about those levels."""
    visits, reasons = series.visits, _find_unscheduled_visits(series)
    if not reasons:
        return series, []
    levels = tuple(visits.levels[index] for index in reasons)
    subject = f"{format_levels(levels)} of {visits.name!r}"
    if len(levels) == 1:
        ((index, reason),) = reasons.items()
        message = f"The level {subject} seems not to be a scheduled visit: {reason}."
        description = f"leave out {visits.phrases[index]}"
    else:
        message = (
            f"The levels {subject} seem not to be scheduled visits, judging by their names or by "
            "which subjects have them."
        )
        description = f"leave out those {len(levels)} levels"
    warning = Diagnostic(
        code="unscheduled-visits",
        message=message,
        remedies=[DropRows(visits.name, levels, description=description)],
        fields={"factor": visits.name, "levels": list(levels)},
        severity="warning",
    )
    return replace(series, visits=replace(visits, unscheduled=levels)), [warning]


def _find_unscheduled_visits(series: VisitSeries) -> dict[int, str]:
    """Return the index of each such level, with the reason as a clause."""
    visits, baseline = series.visits, series.baseline
    if len(visits) < 3:
        return {}
    types = classify_visits(visits)
    reasons = {i: _REASONS_BY_TYPE[t] for i, t in enumerate(types) if t in _REASONS_BY_TYPE}
    for index, label in enumerate(visits.labels):
        is_extra = "." in label and has_extra_visit_number(visits, index)
        if is_extra and series.attended[:, index].mean() < 0.5:
            reasons[index] = "it is numbered as an extra visit is, and few subjects have it"

    def test_visit(index: int, *, allows_copies: bool = False) -> bool:
        others = [
            other
            for other, other_type in enumerate(types)
            if other != index and other not in reasons and other_type is not VisitType.CODE
        ]
        if reason := len(others) > 1 and _find_evidence(series, index, others, allows_copies):
            reasons[index] = reason
        return index in reasons

    unnumbered = [i for i, visit_type in enumerate(types) if visit_type is not VisitType.NUMBERED]
    for index in reversed(unnumbered[-_MAX_TESTED_VISITS:]):
        if index not in reasons and index != baseline:
            test_visit(index)
    # A number may be a code too: the last one, or one that hardly any of the completers have.
    numbered = [i for i, t in enumerate(types) if t is VisitType.NUMBERED and i not in reasons]
    while numbered and numbered[-1] != baseline and test_visit(numbered[-1]):
        numbered.pop()
    if numbered:
        attended = series.attended
        completer_counts = attended[attended[:, numbered[-1]]].sum(axis=0)
        is_avoided = _EXCLUSION_RATIO * completer_counts <= attended.sum(axis=0)
        for index in [index for index in numbered if is_avoided[index]][-_MAX_TESTED_VISITS:]:
            test_visit(index, allows_copies=True)
    reasons = {index: reasons[index] for index in sorted(reasons) if index != baseline}
    return reasons if len(visits) - len(reasons) >= 2 else {}


def _find_evidence(
    series: VisitSeries, index: int, others: list[int], allows_copies: bool
) -> str | None:
    """Return why the visit at `index` is unscheduled, given the `others` that may be scheduled."""
    types, attended = classify_visits(series.visits), series.attended
    # The study may end with a numbered visit, or with one such as 'Follow-up'.
    numbered = [other for other in others if types[other] is VisitType.NUMBERED]
    final_visits = list(dict.fromkeys([*numbered[-1:], others[-1]]))
    for final in final_visits:
        if reason := _test_dropouts_only(series, index, others, final):
            return reason
    if not allows_copies and _copies_last_values(series, index, others, final_visits[0]):
        return "it repeats the subjects' last values from the other visits"
    if (
        types[index] is VisitType.CODE
        and attended[attended[:, final_visits[0]], index].mean() < 0.5
    ):
        subjects = format_count(int(attended[:, index].sum()), "subject")
        return f"it looks like a code, and has values of only {subjects}"
    return None


def _test_dropouts_only(
    series: VisitSeries, index: int, others: list[int], final: int
) -> str | None:
    """Return a reason if the visit's subjects are those that did not reach the `final` visit."""
    types, attended = classify_visits(series.visits), series.attended
    has_visit, has_final = attended[:, index], attended[:, final]
    visit_count, final_count = int(has_visit.sum()), int(has_final.sum())
    both_count = int((has_visit & has_final).sum())
    if _EXCLUSION_RATIO * both_count > min(visit_count, final_count):
        return None
    elsewhere = attended[:, [other for other in others if other != final]]
    if elsewhere.mean(axis=0).max() < _MIN_COMMON_ATTENDANCE:
        # The subjects share no visit, as in a rotating panel or in incomplete blocks.
        return None
    # Of two visits that exclude each other, the dropouts' has the less regular label, or else
    # subjects with fewer other visits.
    is_irregular = types[index] is not VisitType.NUMBERED and types[final] is VisitType.NUMBERED
    if not is_irregular and elsewhere[has_visit].mean() >= elsewhere[has_final].mean():
        return None
    if types[index] in _SUSPECT_TYPES:
        expected_count = visit_count * final_count / len(attended)
        is_significant = visit_count > 2 and both_count <= expected_count / 3
    else:
        log_p = compute_log_overlap_pvalue(len(attended), visit_count, final_count, both_count)
        is_significant = log_p < log(_UNSCHEDULED_ALPHA / series.rows.outcome_count)
    if not is_significant:
        return None
    return (
        f"it has values of {format_count(visit_count, 'subject')}, and "
        f"{f'only {both_count}' if both_count else 'none'} of them reached "
        f"{series.visits.phrases[final]}"
    )


def _copies_last_values(series: VisitSeries, index: int, others: list[int], final: int) -> bool:
    alpha = (
        _UNSCHEDULED_ALPHA
        if classify_visits(series.visits)[index] in _SUSPECT_TYPES
        else _UNSCHEDULED_ALPHA**2
    )
    alpha /= series.rows.outcome_count
    if is_endpoint_label(series.visits.labels[index]):
        alpha = _ENDPOINT_ALPHA
    # A follow-up visit may come after the `final` numbered one, whose value is the one copied.
    sources = [others]
    if final not in (others[0], others[-1]):
        sources.append([other for other in others if other <= final])
    return any(
        _compute_copy_pvalue(matrix[:, index], matrix[:, source]) <= alpha
        for matrix in series.matrices
        for source in sources
    )


def _compute_copy_pvalue(values: Floats, earlier: Floats) -> float:
    """Test whether `values` repeat the last of `earlier` (series, visits) beyond chance."""
    # Dropouts may have a real measurement there, so nearly all completers must have a copy.
    completer_count = np.count_nonzero(~np.isnan(values) & ~np.isnan(earlier[:, -1]))
    if not completer_count or np.count_nonzero(values == earlier[:, -1]) < 0.95 * completer_count:
        return 1.0
    last_observed = np.where(np.isnan(earlier), 0, np.arange(earlier.shape[1]))
    carried = np.take_along_axis(earlier, np.maximum.accumulate(last_observed, axis=1), axis=1)
    is_copy = values == carried[:, -1]
    # The most common value, as when all have healed, repeats by itself and is no evidence.
    evidence_count = is_copy.sum() - np.unique(values[is_copy], return_counts=True)[1].max()
    # Values settle as a study goes on, so use the visit at which they repeat most often.
    pair_counts = (~np.isnan(earlier[:, 1:]) & ~np.isnan(carried[:, :-1])).sum(axis=0)
    repeat_counts = (earlier[:, 1:] == carried[:, :-1]).sum(axis=0)
    repeat_probability = ((repeat_counts + 1) / (pair_counts + 2)).max()
    is_dropout = np.isnan(earlier[:, -1]) & ~np.isnan(carried[:, -1])
    if is_dropout.sum() >= 3 and is_copy[is_dropout].mean() >= 0.9 and evidence_count:
        # The dropouts have returned with their old values. A real visit would hardly see half.
        return float(repeat_probability**evidence_count * 0.5 ** is_copy[is_dropout].sum())
    # Without that sign, allow for values that have settled much further by the last visit.
    return float(repeat_probability ** (evidence_count / 4))


@VISIT_CHECKS.register
def check_earlier_visits(series: VisitSeries) -> Iterator[Diagnostic]:
    """Warn of visits before the baseline, such as a screening."""
    visits, earlier = series.visits, series.earlier_visits
    if not earlier:
        return
    levels = tuple(visits.levels[index] for index in earlier)
    phrases = [visits.phrases[index] for index in earlier]
    remedies: list[Remedy] = [
        SetOption(
            "baseline",
            {visits.name: levels[0]},
            condition=f"treatment began right after {phrases[0]}",
            description="make that the baseline",
        )
    ]
    if len(visits) - len(visits.unscheduled) - len(earlier) > 1:
        description = f"leave out {format_list(phrases)}"
        remedies.insert(0, DropRows(visits.name, levels, description=description))
    is_uncertain = visits.ordering.confidence == "uncertain"
    yield Diagnostic(
        code="pre-baseline-visits",
        message=f"{'If the order of the levels is right, the' if is_uncertain else 'The'} values "
        f"at {format_levels(levels)} of {visits.name!r} come before the baseline, but are analysed "
        "as outcomes. That dilutes a treatment's effect, and can create an interaction with time.",
        remedies=remedies,
        fields={"factor": visits.name, "levels": list(levels)},
        severity="warning",
    )


@VISIT_CHECKS.register
def check_covariates_equal_to_visit(series: VisitSeries) -> Iterator[Diagnostic]:
    """Report a covariate that is the outcome at one visit, as ADaM's BASE is."""
    design = series.design
    for covariate in series.rows.covariates:
        if covariate.scale == "category":
            continue
        # A covariate may be given in only some of a subject's rows.
        by_subject, _ = reduce_to_units(design.subject, covariate.values[design.row])
        for outcome in design.outcomes:
            index = _find_equal_visit(series, outcome.values, by_subject[design.subject])
            if index is not None:
                yield _build_equal_visit_diagnostic(series, outcome, covariate, index)


def _find_equal_visit(series: VisitSeries, values: Floats, covariate: Floats) -> int | None:
    """Return the first visit at which `values` equal `covariate` in nearly all observations."""
    labels = series.visits.labels
    with np.errstate(invalid="ignore"):
        is_equal = np.abs(values - covariate) <= _RELATIVE_TOLERANCE * np.abs(values)
    is_compared = ~np.isnan(values) & ~np.isnan(covariate)
    equal_counts = np.bincount(series.visit, is_equal, len(labels))
    compared_counts = np.bincount(series.visit, is_compared, len(labels))
    min_counts = np.maximum(_MIN_EQUAL_PROPORTION * compared_counts, _MIN_EQUAL_COUNT)
    for index in map(int, np.flatnonzero(equal_counts >= min_counts)):
        # On a coarse scale a visit can match by chance, as the other visits then nearly do. The
        # most common value is no evidence either.
        probability = np.delete((equal_counts + 1) / (compared_counts + 2), index).max()
        matched = values[is_equal & (series.visit == index)]
        evidence_count = len(matched) - np.unique(matched, return_counts=True)[1].max()
        is_exact = equal_counts[index] == compared_counts[index]
        if is_exact and evidence_count and is_baseline_label(labels[index]):
            return index
        if probability**evidence_count < (_EXACT_MATCH_ALPHA if is_exact else _PARTIAL_MATCH_ALPHA):
            return index
    # The outcome may be a monotone function of its baseline column, such as its logarithm.
    for index, label in enumerate(labels):
        if is_baseline_label(label):
            is_selected = is_compared & (series.visit == index)
            distinct, ranks = np.unique(values[is_selected], return_inverse=True)
            same_ranks = (ranks == np.unique(covariate[is_selected], return_inverse=True)[1]).all()
            return index if same_ranks and len(distinct) >= _MIN_MATCHING_RANKS else None
    return None


def _build_equal_visit_diagnostic(
    series: VisitSeries, outcome: Outcome, covariate: SubjectColumn, index: int
) -> Diagnostic:
    visits = series.visits
    level, phrase = visits.levels[index], visits.phrases[index]
    cause = f"The covariate {covariate.name!r} equals {outcome.name!r} at {phrase}"
    removal = series.rows.edits.remove_names(covariate.role, covariate.source_text)
    if index == series.baseline:
        return Diagnostic(
            code="duplicate-baseline",
            message=f"{cause}, which is already the baseline.",
            remedies=[combine_changes([removal], "adjust for it once")],
            fields={"column": covariate.name},
        )
    is_ambiguous = sum(factor.find(level) is not None for factor in series.design.factors) > 1
    as_baseline = SetOption("baseline", {visits.name: level} if is_ambiguous else level)
    return Diagnostic(
        code="baseline-as-outcome",
        message=f"{cause}. That visit is analysed as an outcome and adjusted for itself, which "
        "distorts the tests.",
        remedies=[combine_changes([as_baseline, removal], f"make {phrase} the baseline")],
        fields={"column": covariate.name, "level": level},
        severity="warning",
    )


@VISIT_CHECKS.register
def check_constant_change(series: VisitSeries) -> Iterator[Diagnostic]:
    """Warn of a change from baseline that includes the baseline, where it is constant."""
    for outcome, matrix in zip(series.design.outcomes, series.matrices, strict=True):
        minima = np.fmin.reduce(matrix)
        constant_visits = np.flatnonzero(minima == np.fmax.reduce(matrix)).tolist()
        if len(constant_visits) != 1:
            continue
        (index,) = constant_visits
        if index not in (0, series.baseline) and not is_baseline_label(series.visits.labels[index]):
            continue
        if minima[index] == 0:
            # An amount such as a concentration may start at 0 too, but is never negative.
            is_change = NamePattern.CHANGE_OUTCOME.occurs_in(outcome.name) or (minima < 0).any()
        else:
            is_ratio = NamePattern.RATIO_OUTCOME.occurs_in(outcome.name)
            is_change = is_ratio and minima[index] in (1, 100)
        if is_change:
            cause = (
                f"{outcome.name!r} is {format_level(minima[index])} for every subject at "
                f"{series.visits.phrases[index]}, as a change from that visit must be."
            )
            yield from _build_constant_change_warning(series, cause, index)


def _build_constant_change_warning(
    series: VisitSeries, cause: str, index: int
) -> Iterator[Diagnostic]:
    rows, visits, has_groups = series.rows, series.visits, bool(series.design.between)
    level, is_baseline = visits.levels[index], index == series.baseline
    drop = DropRows(visits.name, (level,))
    changes: list[SetOption | RowFilter]
    if len(visits) - len(visits.unscheduled) > 2:
        changes = [drop, SetOption("baseline", None)] if is_baseline else [drop]
    elif not has_groups:
        # With two visits and no groups, this is the test of the change against zero.
        return
    elif len(series.design.outcomes) > 1:
        # A joint test takes no baseline.
        changes = [drop, *rows.edits.remove_factors(visits.name)]
    else:
        changes = [] if is_baseline else [SetOption("baseline", level)]
    description = f"take {visits.phrases[index]} out of the outcome"
    column = rows.baseline_candidate
    if column and has_groups and all(covariate.name != column for covariate in rows.covariates):
        changes.append(rows.edits.add_names("covariates", column))
        description += f", and adjust for {column!r}"
    elif is_baseline:
        return
    remedies: list[Remedy] = [CombinedRemedy(tuple(changes), description=description)]
    consequence = "Those values are analysed as measurements, which distorts the tests."
    if is_baseline:
        consequence = "So the analysis is not adjusted for the subjects' baseline values."
        remedies.append(ManualStep("analyse the values themselves"))
    yield Diagnostic(
        code="constant-change-at-baseline",
        message=f"{cause} {consequence}",
        remedies=remedies,
        fields={"level": level},
        severity="warning",
    )

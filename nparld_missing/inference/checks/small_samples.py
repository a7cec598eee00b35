"""Diagnostics for omnibus p-values that are too small because the groups are small.

Each corresponds to a row of "Known failures" in docs/validation.md. "Notes on small samples" in
docs/methods.md gives the rules. `df` is ν, the approximate df of a hypothesis's covariance.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import special

from ...diagnostics import Diagnostic, format_levels
from ...stats.omnibus import Hypothesis, TestResult, TestState
from ..fit import Fit, TestRows
from .tests import build_resampling_remedy

SMALL_GROUP_SIZE = 10
_VERY_SMALL_GROUP_SIZE = 5
# From this df on, the tests that are liberal in small samples are near their level.
_LARGE_DF = 40
# The true rejection rates, at a nominal 5%, of a WTS that is liberal and of one that is unusable.
_NOMINAL_LEVEL, _LIBERAL_LEVEL, _UNUSABLE_LEVEL = 0.05, 0.065, 0.2


def check_asymptotic_primary_tests(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of terms that only an asymptotic p-value makes significant."""
    if fit.reference.method == "asymptotic":
        yield from _check_primary(fit, fit.observe_tests(()), fit.hypotheses)


def check_secondary_tests(fit: Fit) -> Iterator[Diagnostic]:
    """Note the misleading p-values that the table of all tests has beside the primary ones."""
    rows = fit.observe_tests(fit.secondary_statistics)
    df = _estimate_df(fit, rows, fit.hypotheses)
    # Resample the MATS only if its p-value could contradict the ATS.
    is_mats_needed = "MATS" in fit.secondary_statistics and any(
        _can_mats_contradict(row, df[term], fit.settings.alpha) for term, row in rows.items()
    )
    return _check_secondary(fit, fit.affordable_tests if is_mats_needed else rows, df)


def check_small_sample_tests(
    fit: Fit, rows: TestRows, hypotheses: Sequence[Hypothesis]
) -> Iterator[Diagnostic]:
    """Apply the checks of the primary and secondary tests to the `rows` of other `hypotheses`."""
    if fit.reference.method == "asymptotic":
        yield from _check_primary(fit, rows, hypotheses)
    yield from _check_secondary(fit, rows, _estimate_df(fit, rows, hypotheses))


def _estimate_df(fit: Fit, rows: TestRows, hypotheses: Sequence[Hypothesis]) -> dict[str, float]:
    return dict(zip(rows, map(fit.reference.estimate_df, hypotheses), strict=True))


def _check_primary(
    fit: Fit, rows: TestRows, hypotheses: Sequence[Hypothesis]
) -> Iterator[Diagnostic]:
    statistic, alpha = fit.primary_statistic, fit.settings.alpha
    if statistic != "WTS" and fit.min_group_size >= SMALL_GROUP_SIZE:
        return
    is_misleading = _is_wts_misleading if statistic == "WTS" else _is_ats_misleading
    df = _estimate_df(fit, rows, hypotheses)
    terms = [
        term
        for term, row in rows.items()
        if row[statistic].p_asymptotic <= alpha and is_misleading(row[statistic], df[term], alpha)
    ]
    if terms:
        yield Diagnostic(
            code="small-sample-primary-test",
            message=f"The significance of {format_levels(terms)} depends on an asymptotic p-value. "
            "With so few subjects that p-value is too small, and the effect may be chance.",
            remedies=[build_resampling_remedy(alpha)],
            fields={"statistic": statistic},
            severity="warning",
        )


def _check_secondary(fit: Fit, rows: TestRows, df: Mapping[str, float]) -> Iterator[Diagnostic]:
    alpha = fit.settings.alpha
    for statistic, is_misleading in (("WTS", _is_wts_misleading), ("ATS", _is_ats_contradicted)):
        terms = [
            term
            for term, row in rows.items()
            if statistic in row and is_misleading(row[statistic], df[term], alpha)
        ]
        if terms:
            yield Diagnostic(
                code="liberal-asymptotic-pvalue",
                message=f"Do not rely on the asymptotic p-value of the {statistic} for "
                f"{format_levels(terms, 4)}: with so few subjects it is too small.",
                fields={"statistic": statistic},
            )
    terms = [
        term
        for term, row in rows.items()
        if "MATS" in row
        and row["MATS"].p_bootstrap <= alpha
        and _can_mats_contradict(row, df[term], alpha)
    ]
    if terms and fit.primary_statistic == "ATS":
        yield Diagnostic(
            code="liberal-mats",
            message=f"The MATS is significant for {format_levels(terms, 4)}, and the ATS is not. "
            "Rely on the ATS: between small groups, the p-value of the MATS is too small.",
        )


def compute_hotelling_pvalue(statistic: float, rank: float, df: float) -> float:
    """Return the p-value of a WTS whose covariance is that of normal data with `df`."""
    if (denominator_df := df - rank + 1) <= 0:
        return 1.0
    return float(special.fdtrc(rank, denominator_df, statistic * denominator_df / (rank * df)))


def _is_wts_misleading(test: TestResult, df: float, alpha: float) -> bool:
    """Return whether χ² is unusable, or is liberal and rejects where Hotelling's T² does not."""
    if not test.has_variance or np.isnan(test.p_asymptotic):
        return False
    level = compute_hotelling_pvalue(special.chdtri(test.df, _NOMINAL_LEVEL), test.df, df)
    p_hotelling = compute_hotelling_pvalue(test.statistic, test.df, df)
    is_contradicted = test.p_asymptotic <= alpha < p_hotelling
    return level > _UNUSABLE_LEVEL or (level > _LIBERAL_LEVEL and is_contradicted)


def _is_ats_contradicted(test: TestResult, df: float, alpha: float) -> bool:
    """Return whether F(f, ∞) rejects where the bootstrap, or else Box's correction, does not."""
    return df < _LARGE_DF and test.p_asymptotic <= alpha < test.p_value


def _is_ats_misleading(test: TestResult, df: float, alpha: float) -> bool:
    """Return whether F(f, ∞) is the only reference, and rejects where F(f, f·ν) does not."""
    if test.state is not TestState.REGULAR or not np.isnan(test.p_box):
        return False
    return bool(test.p_asymptotic <= alpha < special.fdtrc(test.df, test.df * df, test.statistic))


def _can_mats_contradict(row: Mapping[str, TestResult], df: float, alpha: float) -> bool:
    """Return whether small groups are compared, and the ATS narrowly misses significance."""
    ats = row.get("ATS")
    if ats is None or np.isnan(ats.p_box) or df >= _LARGE_DF:
        return False
    return bool(ats.p_value > alpha and ats.p_bootstrap < 3 * alpha)


def check_very_small_groups(fit: Fit) -> Iterator[Diagnostic]:
    """Note a group so small that the tests without resampling are liberal."""
    if fit.reference.method == "asymptotic" and fit.min_group_size <= _VERY_SMALL_GROUP_SIZE:
        yield Diagnostic(
            code="very-small-group",
            message=f"With only {fit.min_group_size} subjects in a group, asymptotic p-values are "
            "too small.",
            remedies=[build_resampling_remedy(fit.settings.alpha)],
            fields={"count": fit.min_group_size},
        )

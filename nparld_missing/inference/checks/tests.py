"""Diagnostics of test results: degenerate statistics, degrees of freedom and resampling."""

from collections.abc import Iterable, Iterator, Mapping
from math import ceil, floor, log10, sqrt
from typing import Any

import numpy as np

from ...design import format_index
from ...diagnostics import (
    Diagnostic,
    ManualStep,
    Remedy,
    SetOption,
    Severity,
    format_levels,
    format_list,
    format_pvalue_clause,
)
from ...options.compatibility import MAX_RESAMPLES
from ...stats.omnibus import TestResult, TestState
from ...stats.reference import MULTIPLICATIONS_PER_SECOND, estimate_observation_cost
from ..fit import Fit, TestRows
from ..settings import RunSettings

MIN_DF = 3
TOO_FEW_COMPLETE = "too few subjects have complete data"
MORE_COMPLETE_REMEDIES = (
    ManualStep("drop or merge the occasions with the most missing values"),
    ManualStep("collect more subjects"),
)

_MAX_OBSERVATION_COST = 0.002 * MULTIPLICATIONS_PER_SECOND
_MONTE_CARLO_ERROR_COUNT = 3


def check_affordable_test_states(fit: Fit) -> Iterator[Diagnostic]:
    """Report degenerate statistics, but in a large design only those of the primary test."""
    secondary = fit.secondary_statistics
    is_slow = estimate_observation_cost(fit.hypotheses, secondary) > _MAX_OBSERVATION_COST
    return check_test_states(fit.observe_tests(() if is_slow else secondary), fit.primary_statistic)


def check_all_test_states(fit: Fit) -> Iterator[Diagnostic]:
    """Report every degenerate statistic of the fit's terms."""
    return check_test_states(fit.observe_tests(fit.secondary_statistics), fit.primary_statistic)


def check_test_states(rows: TestRows, primary: str) -> Iterator[Diagnostic]:
    """Yield one diagnostic for each irregular state and set of statistics in that state."""
    terms_by_case: dict[tuple[TestState, tuple[str, ...]], list[str]] = {}
    for term, row in rows.items():
        states = {test.state for test in row.values()} - {TestState.REGULAR}
        for state in sorted(states, key=lambda state: state.name):
            statistics = tuple(name for name, test in row.items() if test.state is state)
            terms_by_case.setdefault((state, statistics), []).append(term)
    wald_severity: Severity = "warning" if primary == "WTS" else "note"
    for (state, statistics), terms in terms_by_case.items():
        subject = f"{format_list(statistics)} of {format_levels(terms)}"
        fields = {"terms": tuple(terms)}
        match state:
            case TestState.NEGATIVE if statistics == ("WTS",):
                yield Diagnostic(
                    code="negative-wald-statistic",
                    message=f"The {subject} is negative and has no p-value. With few subjects and "
                    "many missing values, the estimated covariance need not be positive definite. "
                    "Rely on the ATS.",
                    fields=fields,
                    severity=wald_severity,
                )
            case TestState.NEGATIVE:
                yield build_negative_variance_warning(f"in the {subject}")
            case TestState.SEPARATED:
                yield build_separation_note(f"the {subject}", fields)
            case TestState.CONSTANT:
                yield Diagnostic(
                    code="no-variation",
                    message=f"The effect and the variance in the {subject} are both zero. The "
                    "statistic is 0, and p is 1.",
                    fields=fields,
                )
            case TestState.SINGULAR:
                yield Diagnostic(
                    code="singular-covariance",
                    message=f"The covariance in the {subject} is singular. That test has fewer df, "
                    "and unlike the ATS cannot detect an effect in a direction without variance.",
                    fields=fields,
                    severity=wald_severity,
                )


def build_negative_variance_warning(location: str) -> Diagnostic:
    """Return the warning for a negative variance. `location` follows "The variance"."""
    return Diagnostic(
        code="negative-variance",
        message=f"The variance {location} is estimated as negative, so there is no p-value: "
        f"{TOO_FEW_COMPLETE}.",
        remedies=MORE_COMPLETE_REMEDIES,
        severity="warning",
    )


def build_separation_note(subject: str, fields: Mapping[str, Any] = frozendict()) -> Diagnostic:
    """Return the note for a non-zero effect without variance. `subject` names the test."""
    return Diagnostic(
        code="complete-separation",
        message=f"The effect in {subject} has no variance, as in perfectly separated data. The "
        "statistic is infinite, its p-value is that of the sign test, and there is no interval.",
        fields=fields,
    )


def check_standard_errors(fit: Fit) -> Iterator[Diagnostic]:
    """Note the estimates that have no interval."""
    has_variance = fit.effects.compute_standard_errors(np.eye(len(fit.effects.values))) > 0
    if not has_variance.all():
        labels = format_levels(format_index(fit.index[~has_variance]), 4)
        yield Diagnostic(
            code="zero-standard-error",
            message=f"There is no interval for {labels}: the standard error is zero, because the "
            "values are all tied or perfectly separated from the others.",
        )


def check_low_df(
    df_by_name: Mapping[str, float], severity: Severity = "warning"
) -> Iterator[Diagnostic]:
    """Report the tests for which the clusters leave under `MIN_DF` degrees of freedom."""
    if low := {name: df for name, df in df_by_name.items() if df < MIN_DF}:
        min_df = float(min(low.values()))
        yield Diagnostic(
            code="low-degrees-of-freedom",
            message="The clusters are so few, or so unequal in size, that they leave only "
            f"{min_df:.2g} degrees of freedom for {format_levels(low, 4)}. Such a test has little "
            "power, and its p-value is inaccurate.",
            fields={"df": min_df},
            severity=severity,
        )


def check_draws(fit: Fit) -> Iterator[Diagnostic]:
    """Report draws that are too few to reach alpha, or that cover every arrangement."""
    yield from check_resolution(fit.min_pvalue, fit.settings.alpha, fit.is_exhaustive)
    if fit.is_exhaustive:
        count = fit.reference.draw_count
        noun = "permutations" if fit.reference.method == "permutation" else "sign vectors"
        yield Diagnostic(
            code="exhaustive-resampling",
            message=f"Each of the {count:,} possible {noun} was used once.",
            fields={"count": count},
        )


def check_resolution(min_pvalue: float, alpha: float, is_exhaustive: bool) -> Iterator[Diagnostic]:
    """Warn if the smallest possible p-value exceeds `alpha`."""
    if min_pvalue > alpha:
        remedy: Remedy = build_resampling_remedy(alpha, "resample more")
        if is_exhaustive:
            remedy = ManualStep("add subjects, as every arrangement of these was used")
        yield Diagnostic(
            code="too-few-resamples",
            message=f"No resampled p-value can be below {min_pvalue:.3g} here, so none can reach "
            f"alpha = {alpha:g}.",
            remedies=[remedy],
            fields={"min_p_value": float(min_pvalue)},
            severity="warning",
        )


def build_resampling_remedy(alpha: float, description: str = "use resampled p-values") -> SetOption:
    """Return the remedy of 9999 resamples, or more if under ten would exceed the critical value."""
    count = max(9999, 10 ** ceil(log10(10 / alpha)) - 1)
    return SetOption("n_resamples", count, description=description)


def is_borderline(p_values: Iterable[float], alpha: float) -> bool:
    """Return whether a p-value is significant so narrowly that a liberal test could explain it."""
    return any(alpha / 10 < p_value <= alpha for p_value in p_values)


def check_primary_monte_carlo_error(fit: Fit) -> Iterator[Diagnostic]:
    """Note the terms whose significance depends on the seed."""
    if fit.reference.draw_count:
        tests = fit.primary_tests.items()
        p_values = {repr(term): test.p_value for term, test in tests if _is_sampled(fit, test)}
        yield from check_monte_carlo_error(p_values, fit.settings)


def _is_sampled(fit: Fit, test: TestResult) -> bool:
    """Return whether `test.p_value` comes from random draws."""
    if test.permutation is not None and test.p_value == test.p_permutation:
        return not test.permutation.is_exact
    return test.has_variance and not fit.is_exhaustive


def check_monte_carlo_error(
    p_values: Mapping[str, float], settings: RunSettings, variance: float | None = None
) -> Iterator[Diagnostic]:
    """Note the resampled `p_values`, by test name, that another seed could move across alpha.

    `variance` is that of one draw's contribution to a p-value near alpha; by default binomial.
    """
    alpha, resolution = settings.alpha, 1 / (1 + settings.n_resamples)
    variance = alpha * (1 - alpha) if variance is None else variance
    error = sqrt(variance / settings.n_resamples)
    max_distance = _MONTE_CARLO_ERROR_COUNT * error
    borderline = {name: p for name, p in p_values.items() if abs(p - alpha) <= max_distance}
    if not borderline or resolution > alpha:
        return
    # A p-value equal to alpha counts as one draw away from it.
    distance = max(min(abs(p - alpha) for p in borderline.values()), resolution)
    count = _round_resample_count(
        max(variance * (_MONTE_CARLO_ERROR_COUNT / distance) ** 2, 2 * settings.n_resamples)
    )
    tests = (f"{name} ({format_pvalue_clause(p, alpha)})" for name, p in borderline.items())
    message = (
        f"The p-value of {format_list(tests)} is within three Monte Carlo errors ({error:.2g} "
        f"each) of alpha = {alpha:g}, so another seed could put it on the other side. The evidence "
        "is borderline either way."
    )
    remedies = [SetOption("n_resamples", count, description=f"use {count:,} resamples")]
    if count > MAX_RESAMPLES:
        message += f" Even the maximum of {MAX_RESAMPLES:,} resamples may not resolve it."
        remedies = []
    yield Diagnostic(code="monte-carlo-error", message=message, remedies=remedies)


def _round_resample_count(count: float) -> int:
    """Round up to a number such as 9999 or 29,999."""
    unit = 10 ** floor(log10(count + 1))
    return int(ceil((count + 1) / unit) * unit - 1)

"""The checks of a fit, in the order of their diagnostics.

To add a check, write a function that takes a `Fit` and yields diagnostics, and list it in `CHECKS`.
"""

from collections.abc import Callable, Iterable
from enum import Flag, auto

from ...diagnostics import Diagnostic
from ..fit import Fit, cache_by_fit
from . import adjustment, comparison, crossover, dropout, grouping, outcomes, small_samples, tests

type Check = Callable[[Fit], Iterable[Diagnostic]]


class Scope(Flag):
    """The requests that run a check. A slow check belongs only to `NOTES`."""

    SCREENING = auto()
    """Each outcome of `screen`."""
    WARNINGS = auto()
    """Every fit of one model, which emits the diagnostics of severity "warning"."""
    NOTES = auto()
    """`notes`, summaries and reports."""

    SINGLE_FIT = WARNINGS | NOTES
    ALL = SCREENING | WARNINGS | NOTES


CHECKS: frozendict[Check, Scope] = frozendict(
    {
        comparison.check_unequal_levels: Scope.SINGLE_FIT,
        outcomes.check_weighted_effects: Scope.ALL,
        outcomes.check_category_scores: Scope.ALL,
        adjustment.check_covariate_balance: Scope.ALL,
        adjustment.check_fitted_imputation_model: Scope.ALL,
        grouping.check_strata_without_values: Scope.ALL,
        grouping.check_clusters: Scope.ALL,
        dropout.check_censoring: Scope.ALL,
        outcomes.check_cumulative_events: Scope.ALL,
        outcomes.check_permutation_variances: Scope.ALL,
        comparison.check_margin: Scope.ALL,
        outcomes.check_ranked_values: Scope.ALL,
        adjustment.check_clipped_estimates: Scope.ALL,
        outcomes.check_unpaired_variance: Scope.ALL,
        crossover.check_crossover: Scope.ALL,
        tests.check_affordable_test_states: Scope.SCREENING | Scope.WARNINGS,
        tests.check_all_test_states: Scope.NOTES,
        grouping.check_cluster_df: Scope.ALL,
        small_samples.check_asymptotic_primary_tests: Scope.ALL,
        tests.check_draws: Scope.ALL,
        # A screen tests the dropout of all its outcomes together.
        dropout.check_dropout: Scope.SINGLE_FIT,
        small_samples.check_secondary_tests: Scope.NOTES,
        small_samples.check_very_small_groups: Scope.NOTES,
        outcomes.check_skewed_means: Scope.NOTES,
        dropout.check_missing_reasons: Scope.NOTES,
        dropout.check_weak_dropout_evidence: Scope.NOTES,
        tests.check_primary_monte_carlo_error: Scope.NOTES,
        tests.check_standard_errors: Scope.NOTES,
    }
)


@cache_by_fit
def _get_cache(fit: Fit) -> dict[Check, list[Diagnostic]]:
    return {}


def run_checks(fit: Fit, scope: Scope) -> list[Diagnostic]:
    """Return the diagnostics of the input and of the checks in `scope`. Each check runs once."""
    diagnostics, cache = [*fit.design.diagnostics, *fit.input_diagnostics], _get_cache(fit)
    for check, check_scope in CHECKS.items():
        if scope in check_scope:
            if check not in cache:
                cache[check] = list(check(fit))
            diagnostics += cache[check]
    return diagnostics

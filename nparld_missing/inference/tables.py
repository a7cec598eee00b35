"""The tests, estimates, strata and clusters of a fit, as labelled tables."""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

import numpy as np
import pandas as pd

from ..design import Design, Term
from ..design.expressions import find_log_base
from ..stats import sampling_units
from ..stats.arrays import Floats, Ints
from ..stats.contrasts import Contrasts
from ..stats.omnibus import TestResult
from ..stats.ranks import compute_midranks
from ..stats.reference import select_reference_distribution
from .fit import Fit, TestRows, cache_by_fit
from .grouping import compute_pair_weights, get_cluster_arrays
from .hypotheses import arrange_estimates, expand_weights
from .missingness import build_occasion_index, count_events
lazy from .comparison import Comparison

# These are attributes of `TestResult`. Copying an index is faster than building one.
_ANOVA_COLUMNS = pd.Index(["statistic", "df", "p_value"])
_TEST_COLUMNS = pd.Index(
    ["statistic", "df", "p_asymptotic", "p_bootstrap", "df_denom", "p_box", "p_permutation"]
)

RATIO_COLUMNS = ["ratio", "ratio_low", "ratio_high"]
GEOMETRIC_MEAN_COLUMNS = ["geometric_mean", "geometric_mean_low", "geometric_mean_high"]


def _tabulate(results: Sequence[TestResult], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    values = list(map(attrgetter(*columns), results))
    return pd.DataFrame(np.array(values), index, columns.copy())


def build_anova_table(fit: Fit) -> pd.DataFrame:
    """Return the primary test of each term."""
    results = list(fit.primary_tests.values())
    return _tabulate(results, pd.Index(fit.term_names, name="term"), _ANOVA_COLUMNS)


def build_tests_table(rows: Sequence[Mapping[str, TestResult]], index: pd.Index) -> pd.DataFrame:
    """Return one row for each statistic of each hypothesis in `rows`."""
    return _tabulate([result for row in rows for result in row.values()], index, _TEST_COLUMNS)


def build_term_table(tests: TestRows) -> pd.DataFrame:
    """Return `tests` indexed by term and statistic."""
    rows = list(tests.values())
    levels = [list(tests), list(rows[0])]
    codes = np.indices([len(level) for level in levels]).reshape(2, -1)
    index = pd.MultiIndex(levels, list(codes), names=["term", "test"], verify_integrity=False)
    return build_tests_table(rows, index)


@cache_by_fit
def get_effects_table(fit: Fit) -> pd.DataFrame:
    """Return the counts, estimates and intervals by cell. Copy the table before modifying it."""
    return build_effects_table(fit)


def build_effects_table(fit: Fit, term: Term | None = None) -> pd.DataFrame:
    """Return the estimates of the levels of `term`, averaged over the other factors.

    By default, return those of the cells.
    """
    if fit.is_two_condition:
        return _build_two_condition_table(fit)
    design = fit.design
    term = design.factor_names if term is None else term
    weights = expand_weights(design, term, np.eye(design.count_combinations(term)))
    (n_obs, n_missing), is_included = fit.cell_counts, weights > 0
    event_counts = count_events(design).sum(axis=1)
    columns = {"n_obs": n_obs @ is_included, "n_missing": n_missing @ is_included}
    if fit.is_rank_based:
        # Each outcome is ranked separately, together with the events.
        totals = [len(outcome.values) + event_counts.sum() for outcome in fit.effects.data.outcomes]
        estimates = fit.effects.values @ weights
        columns["rank_mean"] = np.repeat(totals, len(estimates) // len(totals)) * estimates + 0.5
    columns |= _compute_estimate_columns(fit, weights)
    if design.events:
        columns["n_events"] = event_counts @ is_included
    return pd.DataFrame(columns, design.build_table_index(term, outcomes=fit.by_outcome))


def _compute_estimate_columns(fit: Fit, weights: Floats) -> dict[str, Floats]:
    low, high = fit.effects.compute_intervals(weights, fit.settings.alpha)
    return {
        "estimate": fit.effects.values @ weights,
        "std_error": fit.effects.compute_standard_errors(weights),
        "conf_low": low,
        "conf_high": high,
    }


def _build_two_condition_table(fit: Fit) -> pd.DataFrame:
    """Return one row for each outcome, with p-values adjusted over the outcomes."""
    outcomes, settings = fit.effects.data.outcomes, fit.settings
    covariance, identity = fit.effects.interval_covariance, np.eye(len(outcomes))
    contrasts = Contrasts(covariance, identity)
    reference = select_reference_distribution(covariance, settings.stream)
    with settings.track_progress() as progress:
        family = reference.adjust_family(contrasts, settings.alpha, "two-sided", progress)
    n_obs, n_missing = (counts.reshape(-1, 2).sum(axis=1) for counts in fit.cell_counts)
    columns = {
        "n_obs": n_obs,
        "n_missing": n_missing,
        "rank_mean": [compute_midranks(each.values)[each.cell == 1].mean() for each in outcomes],
        **_compute_estimate_columns(fit, identity),
        "statistic": contrasts.statistic,
        "p_value": family.p_value,
        "p_adjusted": family.p_adjusted,
    }
    return pd.DataFrame(columns, fit.index)


def build_strata_table(fit: Fit, comparison: Comparison) -> pd.DataFrame:
    """Return the sizes by contrast and stratum, and for ranks the strata's weights."""
    design, arms, reference = fit.design, comparison.arms, comparison.reference_index
    assert design.strata is not None
    arm_of_subject = design.get_level_codes(design.cells[design.group, 0])[arms.name]
    sizes = design.strata.count_by_group(arm_of_subject, len(arms))
    cells = arrange_estimates(design, comparison.by, arms.name)
    if comparison.visits is not None:
        cells = comparison.primary_cells
    tables = {}
    for arm in comparison.treated_indices:
        columns = {"n_treated": sizes[:, arm], "n_reference": sizes[:, reference]}
        if fit.is_rank_based:
            pairs = zip(cells[:, arm].flat, cells[:, reference].flat, strict=True)
            weights = np.array([compute_pair_weights(fit.effects, *pair) for pair in pairs])
            columns["weight"] = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
        contrast = f"{arms.labels[arm]} vs {arms.labels[reference]}"
        tables[contrast] = pd.DataFrame(columns, design.strata.to_index())
    return pd.concat(tables, names=["contrast"])


def build_clusters_table(design: Design) -> pd.DataFrame:
    """Return the clusters' number and sizes by group. One that spans groups counts in each."""
    assert design.clusters is not None
    counts = design.clusters.count_by_group(design.group, len(design.cells))
    sizes_by_group = [column[column > 0] for column in counts.T]
    summaries: dict[str, Callable[[Ints], object]] = {
        "n_clusters": np.size,
        "n_subjects": np.sum,
        "min_size": np.min,
        "median_size": np.median,
        "max_size": np.max,
    }
    columns = {name: list(map(summarize, sizes_by_group)) for name, summarize in summaries.items()}
    index = (
        design.build_index(design.between) if design.between else pd.Index(["all"], name="group")
    )
    return pd.DataFrame(columns, index)


def compute_intracluster_correlations(fit: Fit) -> pd.Series:
    """Return the intracluster correlation of the scores, within groups, on each occasion."""
    correlations = sampling_units.compute_intracluster_correlations(
        *get_cluster_arrays(fit.design, fit.effects)
    )
    index = build_occasion_index(fit.design, by_outcome=False)
    return pd.Series(correlations, index, name="intracluster_correlation")


def add_antilogarithms(table: pd.DataFrame, design: Design, columns: list[str]) -> None:
    """Add the antilogarithms of the estimate and its limits as `columns`, in a fit of means.

    The rows of `table` must run through the outcomes. Those of an outcome that is not written as
    a logarithm get NaN, and no column is added if none is.
    """
    expressions = {response.text for response in design.formula.outcomes if response.is_expression}
    bases = [find_log_base(n) if n in expressions else np.nan for n in design.outcome_names]
    if design.spec.test == "mean" and not np.isnan(bases).all():
        scales = np.log(bases).repeat(len(table) // len(bases))[:, None]
        with np.errstate(over="ignore"):
            table[columns] = np.exp(
                scales * table[["estimate", "conf_low", "conf_high"]].to_numpy()
            )

"""Post-hoc comparisons, trends, simple effects and tests of a user's contrast matrix."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, compress
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd

from ..design import Design, Factor, Term, format_index, select_inner_comparisons
from ..diagnostics import DesignError, Diagnostic, FollowUp, ManualStep, Option, format_list
from ..options import validate_option
from ..options.types import Adjustment, Alternative, Names
from ..stats import posthoc
from ..stats.arrays import Floats
from ..stats.contrasts import FamilyMethod
from ..stats.omnibus import Hypothesis
from ..stats.reference import select_reference_distribution
from ..stats.streams import NO_RESAMPLING
from .checks import follow_ups as checks
from .checks.small_samples import check_small_sample_tests
from .checks.tests import check_test_states
from .comparison import MAX_LISTED_LEVELS
from .contrast_families import (
    build_contrasts,
    parse_single_factor,
    read_trend_weights,
    require_disjoint,
)
from .fit import Fit, TestRows
from .follow_up_origin import TableOrigin, annotate_table
from .hypotheses import compute_kronecker, compute_row_basis, expand_weights, read_weights
from .tables import RATIO_COLUMNS, add_antilogarithms, build_tests_table

_NEGLIGIBLE_WEIGHT = 1e-12
_DF_NAMES = frozendict(
    {
        "satterthwaite": "Satterthwaite's",
        "cluster": "the clusters'",
        "bell-mccaffrey": "Bell and McCaffrey's",
    }
)


def compare_levels(
    fit: Fit,
    factor: Names,
    by: Names | None = None,
    contrast: Any = "tukey",
    reference: Any = None,
    alternative: Alternative = "two-sided",
    default_references: Mapping[str, Any] | None = None,
    adjust: Adjustment = "max-t",
) -> pd.DataFrame:
    """Return the table of `FactorialResult.posthoc`.

    `default_references` gives Dunnett's reference by factor, by default the fit's specified one.
    """
    alternative = validate_option("alternative", alternative, Alternative)
    is_pointwise = validate_option("adjust", adjust, Adjustment) == "none"
    if default_references is None:
        default_references = fit.comparison.specified_references if fit.comparison else {}
    design, alpha = fit.design, fit.settings.alpha
    term, by_term = _parse_terms(design, factor, by)
    # A factor that `term` is nested in selects comparisons, while any other repeats them.
    outer_factors = design.nesting.get_outer_factors(term) if design.nesting else ()
    crossed = tuple(name for name in by_term if name not in outer_factors)
    block_count = len(design.outcomes) * design.count_combinations(crossed)
    family = build_contrasts(design, term, block_count, contrast, reference, default_references)
    labels: pd.Index = pd.Index(family.labels, name="contrast")
    weights = family.weights
    if outer := [name for name in by_term if name in outer_factors]:
        labels, weights = select_inner_comparisons(design, term, outer, contrast, labels, weights)

    levels, stream = _build_level_weights(design, term, crossed), fit.reference.stream
    effects = fit.select_effects(term)
    with fit.settings.track_progress() as progress:
        contrasts, tests = posthoc.compare_levels(
            effects,
            levels,
            weights,
            stream,
            alpha,
            alternative,
            progress,
            is_pointwise=is_pointwise,
        )
    index = _cross_contrast_labels(fit, crossed, labels)
    columns = {
        "estimate": contrasts.estimate,
        "std_error": contrasts.std_error,
        "statistic": contrasts.statistic,
        "p_value": tests.p_value,
        "p_adjusted": tests.p_value if is_pointwise else tests.p_adjusted,
        "conf_low": tests.conf_low,
        "conf_high": tests.conf_high,
    }
    table = pd.DataFrame(columns, index)
    # Only a difference of two weighted means is the logarithm of a ratio of geometric means.
    if np.allclose(np.abs(weights).sum(axis=1), 2):
        add_antilogarithms(table, design, RATIO_COLUMNS)
    method = None if is_pointwise else tests.method
    table.attrs["method"] = _describe_posthoc(fit, method, alternative, len(table))
    if isinstance(contrasts, posthoc.LevelComparisons) and contrasts.is_any_shrunk:
        table.attrs["method"] += " Each group's variance is shrunk towards a pooled one."

    diagnostics = [*checks.check_contrast_variances(index, contrasts)]
    if fit.reference.method == "asymptotic":
        diagnostics += checks.check_asymptotic_family(fit.min_group_size, tests.p_adjusted, alpha)
    origin = TableOrigin("posthoc", term, by_term, family.references, is_pointwise=is_pointwise)
    return annotate_table(table, fit, origin, diagnostics)


def _parse_terms(design: Design, term: Names, by: Names | None) -> tuple[Term, Term]:
    tested, by_term = design.parse_term(term), () if by is None else design.parse_term(by)
    require_disjoint(tested, by_term)
    return tested, by_term


def _build_level_weights(design: Design, term: Term, by: Term) -> Floats:
    """Return the weights (cells, blocks · levels) that average the cells of each level."""
    return expand_weights(design, term, np.eye(design.count_combinations(term)), by)


def _cross_contrast_labels(fit: Fit, by: Term, labels: pd.Index) -> pd.Index:
    """Cross the outcomes and the levels of `by` with `labels`, which may be a MultiIndex."""
    if labels.nlevels == 1:
        return fit.design.build_index(by, outcomes=fit.by_outcome, last=labels)
    index = fit.design.build_index(by, outcomes=fit.by_outcome, last=pd.RangeIndex(len(labels)))
    *arrays, rows = (index.get_level_values(level) for level in range(index.nlevels))
    arrays += [labels.get_level_values(level)[rows] for level in range(labels.nlevels)]
    return pd.MultiIndex.from_arrays(arrays)


def compute_trend(
    fit: Fit, factor: Names, weights: Any, by: Names | None, alternative: Alternative
) -> pd.DataFrame:
    """Return the table of `FactorialResult.trend`."""
    alternative = validate_option("alternative", alternative, Alternative)
    design, alpha = fit.design, fit.settings.alpha
    term, by_term = _parse_terms(design, factor, by)
    covariance = fit.select_effects(term).test_covariance
    axis = _select_trend_factor(design, factor, term)
    others = tuple(name for name in term if name != axis.name)
    scores = read_trend_weights(axis, weights)
    slopes, labels = scores / np.square(scores).sum(), None
    if others:
        block_count = len(design.outcomes) * design.count_combinations(by_term)
        family = build_contrasts(design, others, block_count)
        slopes = compute_kronecker([family.weights, slopes])
        labels = pd.Index(family.labels, name="contrast")
    levels = _build_level_weights(design, (*others, axis.name), by_term)
    contrasts = posthoc.build_level_contrasts(covariance, levels, slopes)
    tests = contrasts.test_individually(alpha, alternative)

    index: pd.Index = pd.Index(term, name="term")
    if by_term or others or fit.by_outcome:
        index = design.build_index(by_term, outcomes=fit.by_outcome, last=labels)
    columns = {
        "statistic": contrasts.statistic,
        "df": contrasts.df,
        "p_value": tests.p_value,
        "estimate": contrasts.estimate,
        "std_error": contrasts.std_error,
        "conf_low": tests.conf_low,
        "conf_high": tests.conf_high,
    }
    method = (
        f"{'Differences of least' if others else 'Least'}-squares slopes of the "
        f"{_name_estimates(fit)}, per {'level' if weights is None else 'unit of the weights'} of "
        f"{axis.name}. {_describe_sides(alternative)} p-values and {_format_confidence(fit)} "
        f"intervals are for each row alone, from {_describe_distribution(fit, 'student')}."
    )
    if labels is not None and len(labels) > 1:
        distribution = select_reference_distribution(covariance, NO_RESAMPLING)
        adjusted = distribution.adjust_family(contrasts, alpha, alternative)
        columns["p_adjusted"] = adjusted.p_adjusted
        method += (
            f" The adjusted p-values allow for all {len(index):,} rows, by "
            f"{_describe_distribution(fit, adjusted.method)}; the smallest tests whether any "
            "trends differ."
        )
    table = pd.DataFrame(columns, index)
    table.attrs["method"] = method

    diagnostics = [
        *_check_trend_order(axis, weights),
        *checks.check_contrast_variances(index, contrasts),
    ]
    if fit.reference.method != "f":
        diagnostics += checks.check_trend_size(fit.min_group_size, tests.p_value, alpha)
    origin = TableOrigin("trend", (*others, axis.name), by_term)
    return annotate_table(table, fit, origin, diagnostics)


def _select_trend_factor(design: Design, argument: Names, term: Term) -> Factor:
    """Return an interaction's within-subject factor; of several or none, the last one named."""
    names = term if len(term) == 1 else argument
    if isinstance(names, str):
        names = [part.strip(" `") for part in names.split(":")]
    visit_names = [name for name in names if name in design.visit_factors]
    return design.get_factor((visit_names or list(names))[-1])


def _check_trend_order(factor: Factor, weights: Any) -> Iterator[Diagnostic]:
    """The fit's warning about an uncertain order is not attached to the table, so repeat it."""
    if factor.ordering.confidence == "uncertain" and not isinstance(weights, Mapping | pd.Series):
        yield Diagnostic(
            code="uncertain-trend-order",
            message=f"The order of {factor.name!r} is uncertain. This is a trend only if its "
            f"levels run {format_list(factor.labels, MAX_LISTED_LEVELS)}.",
            fields={"factor": factor.name},
        )


def compute_simple_effects(fit: Fit, term: Names, by: Names | None) -> pd.DataFrame:
    """Return the table of `FactorialResult.simple_effects`."""
    design = fit.design
    tested, by_term = _parse_terms(design, term, by)
    if not by_term:
        raise DesignError(
            code="missing-option",
            message=t"Simple effects require {Option('by')}, the factor whose levels are taken "
            t"one by one.",
            fields={"option": "by"},
        )
    positions = [
        dict(zip(by_term, indices, strict=True))
        for indices in np.ndindex(*(len(design.get_factor(name)) for name in by_term))
    ]
    hypotheses = [fit.build_term_hypothesis(tested, at) for at in positions]
    rows, primary = fit.run_tests(hypotheses), fit.primary_statistic
    for row, at in zip(rows, positions, strict=True):
        row[primary] = fit.add_permutation_test(row[primary], tested, at)
    levels = format_index(design.build_index(by_term))
    names = [f"{':'.join(tested)} at {level}" for level in levels]
    index = design.build_index(by_term, last=pd.Index(fit.statistics, name="test"))
    origin = TableOrigin("simple effects", tested, by_term)
    return _tabulate_tests(fit, dict(zip(names, rows, strict=True)), hypotheses, index, origin)


def compute_contrast_test(fit: Fit, matrix: Any) -> pd.DataFrame:
    """Return the table of `FactorialResult.test_contrast`."""
    rows = read_weights(matrix, fit.index, "the rows of `effects`")
    magnitudes = np.abs(rows).max(axis=1)
    rows = rows[magnitudes > _NEGLIGIBLE_WEIGHT * magnitudes.max()]
    hypothesis = fit.build_hypothesis(compute_row_basis(fit.require_contrasts(rows)))
    index = pd.Index(fit.statistics, name="test")
    tests = {"the contrast": fit.run_tests([hypothesis])[0]}
    return _tabulate_tests(fit, tests, [hypothesis], index, TableOrigin("contrast"))


def _tabulate_tests(
    fit: Fit, rows: TestRows, hypotheses: Sequence[Hypothesis], index: pd.Index, origin: TableOrigin
) -> pd.DataFrame:
    diagnostics = [
        *check_test_states(rows, fit.primary_statistic),
        *check_small_sample_tests(fit, rows, hypotheses),
    ]
    return annotate_table(build_tests_table(list(rows.values()), index), fit, origin, diagnostics)


def _describe_posthoc(
    fit: Fit, method: FamilyMethod | None, alternative: Alternative, size: int
) -> str:
    """`method` is None if the rows are not adjusted."""
    sides, confidence = _describe_sides(alternative), _format_confidence(fit)
    if method is None:
        inference = (
            f"{sides} p-values and {confidence} intervals are for each row alone, from "
            f"{_describe_distribution(fit, 'student')}."
        )
    elif size > 1:
        inference = (
            f"{sides} p-values and {confidence} simultaneous intervals are adjusted over these "
            f"{size:,} comparisons by {_describe_distribution(fit, method)}."
        )
    else:
        source = _describe_distribution(fit, "student")
        if method == "max-t-bootstrap":
            source = "the wild bootstrap"
        inference = f"The {sides.lower()} p-value and the {confidence} interval come from {source}."
    return f"Differences of {_name_estimates(fit)}. {inference}"


def _describe_distribution(fit: Fit, method: FamilyMethod) -> str:
    df_name = _DF_NAMES[fit.effects.interval_covariance.df_method]
    student = f"Student's t with {df_name} degrees of freedom"
    return {
        "student": student,
        "multivariate-t": "the multivariate t distribution",
        "normal-scores": f"the largest of correlated normal scores, each from {student}",
        "simulated-normal-scores": "the largest of correlated normal scores "
        f"({fit.settings.n_resamples:,} draws), each from a t statistic with its own "
        "Satterthwaite degrees of freedom",
        "max-t-bootstrap": "the max-t wild bootstrap",
    }[method]


def _describe_sides(alternative: Alternative) -> str:
    return "Two-sided" if alternative == "two-sided" else f"One-sided ({alternative})"


def _format_confidence(fit: Fit) -> str:
    return f"{100 * (1 - fit.settings.alpha):.6g}%"


def _name_estimates(fit: Fit) -> str:
    return "relative effects" if fit.is_rank_based else "means"


def tabulate_letters(fit: Fit, factor: str, by: Names | None) -> pd.Series:
    """Return the result of `FactorialResult.get_compact_letters`."""
    design, alpha = fit.design, fit.settings.alpha
    levels, by_term = parse_single_factor(design, factor), design.parse_term(by) if by else ()
    if design.nesting and set(by_term) & set(design.nesting.get_outer_factors([levels.name])):
        raise DesignError(
            code="unsupported-design",
            message=f"Letters require all pairs of {levels.name!r}, which is nested in a factor "
            "that would split them.",
            remedies=[ManualStep(t"use {FollowUp('posthoc')}")],
            fields={"factor": levels.name},
        )
    comparisons = compare_levels(fit, levels.name, by_term or None)
    pairs = list(combinations(range(len(levels)), 2))
    is_significant = (comparisons["p_adjusted"] <= alpha).to_numpy().reshape(-1, len(pairs))
    letters = [
        text for row in is_significant for text in assign_letters(len(levels), compress(pairs, row))
    ]
    index = design.build_index((*by_term, levels.name), outcomes=fit.by_outcome)
    table = pd.DataFrame({"letters": letters}, index)
    table.attrs["method"] = (
        f"Levels that share a letter do not differ significantly at the {100 * alpha:.6g}% level, "
        f"which does not show that they are equal. {comparisons.attrs['method']}"
    )
    annotate_table(table, fit, TableOrigin("letters", (levels.name,), by_term), ())
    table.attrs["notes"] = comparisons.attrs["notes"]
    return table["letters"]


def assign_letters(level_count: int, different_pairs: Iterable[tuple[int, int]]) -> list[str]:
    """Return each level's letters. Two levels share one unless they are in `different_pairs`."""
    cliques = {frozenset(range(level_count))}
    for pair in different_pairs:
        split = {
            clique - {level} if clique.issuperset(pair) else clique
            for clique in cliques
            for level in pair
        }
        cliques = {clique for clique in split if not any(clique < other for other in split)}
        if len(cliques) > len(ascii_letters):
            raise DesignError(
                code="limit-exceeded",
                message=f"{level_count:,} levels need more than {len(ascii_letters)} letters.",
                remedies=[ManualStep(t"use {FollowUp('posthoc')}")],
                fields={"limit": "letters"},
            )
    lettered = list(zip(ascii_letters, sorted(cliques, key=sorted), strict=False))
    return [
        "".join(letter for letter, clique in lettered if level in clique)
        for level in range(level_count)
    ]

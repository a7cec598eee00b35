"""Reduce a fit and its comparison to the plain values that the templates turn into sentences.

Every decision that a sentence depends on is made here or below, and every number is rounded here.
A name is a noun phrase such as "the placebo group". A value that does not apply is None or empty.
"""

from typing import Any

import numpy as np

from ..design import Design, Term
from ..diagnostics import Diagnostic, SetOption, format_list
from ..inference.assumption import MAR_SELECTION_LEVEL
from ..inference.checks.dropout import DROPOUT_LEVEL
from ..inference.comparison import Comparison
from ..inference.comparison_result import (
    ESTIMATE_COLUMNS,
    RISK_COLUMNS,
    RISK_RATIO_COLUMNS,
    SHIFT_COLUMNS,
    ComparisonResult,
    ComparisonRow,
)
from ..inference.describe import find_binary_values
from ..inference.fit import Fit
from ..inference.fit_diagnostics import list_warnings
from ..inference.missingness import Flow
from ..inference.tables import RATIO_COLUMNS, build_effects_table, get_effects_table
from ..stats.imputation.model import count_group_fits
from ..stats.omnibus import TestResult
from . import labels
from .events import describe_events, describe_intercurrent_events, describe_win_decomposition
from .formatting import (
    PROBABILITY_ROUNDING,
    Rounding,
    format_confidence,
    format_df,
    format_number,
    format_proportion,
    format_resampled_clause,
)
from .groupings import describe_groupings
from .tables import PERCENTAGE_POINT_ROUNDING, RATIO_ROUNDING

type Context = dict[str, Any]

STATISTIC_NAMES = frozendict(
    WTS="Wald-type statistic", ATS="ANOVA-type statistic", MATS="modified ANOVA-type statistic"
)
_NULL_HYPOTHESES = frozendict(
    distribution="equal distributions", effect="equal relative effects", mean="equal means"
)
_VISIT_RULES = frozendict(
    {
        "last": "the last visit",
        "last-observed": "the last visit with any value",
        "only": "the only visit besides the baseline",
        "assumed-last": "taken as the last visit",
    }
)
_MAR_OBSTACLES = frozendict(
    {
        "unsupported-replicates": "replicates",
        "unsupported-permutation": "a permutation test",
        "limit-exceeded": "this many visits and covariates",
        "sparse-strata": "strata with so few values",
    }
)
_MAX_REPORTED_COMPARISONS = 12
_MAX_LISTED_LEVELS = 8


def build_context(fit: Fit, result: ComparisonResult | None) -> Context:
    """Return the context of a conclusion. Without groups, the tests of the terms are its result."""
    comparison = result.comparison if result else None
    return {
        "study": describe_study(fit, comparison),
        "comparison": comparison and describe_comparison(fit, comparison),
        "result": result and _describe_result(result),
        "tests": None if result else describe_tests(fit),
    }


def describe_study(fit: Fit, comparison: Comparison | None) -> Context:
    """Return the outcomes, the adjustments, the missing values and the structure of the design."""
    design, alpha = fit.design, fit.settings.alpha
    missing = describe_missing_values(design, fit.dropout_pvalue, get_dropout_level(fit))
    is_imputed = fit.assume == "mar" and missing["is_any_in_analysis"]
    return {
        "outcomes": labels.format_titles(design, design.outcome_names),
        "outcome_headings": [outcome.heading for outcome in design.outcomes],
        "alpha": alpha,
        "confidence": format_confidence(alpha),
        "is_rank_based": fit.is_rank_based,
        "measure": "win probability" if fit.is_rank_based else "difference in means",
        "estimates": "relative effects" if fit.is_rank_based else "means",
        "preposition": "under" if design.crossover else "in",
        "between": [labels.get_title(design, name) for name in list_factors(design, "between")],
        "within": [labels.get_title(design, name) for name in list_factors(design, "within")],
        "factors": [
            f"{factor.title} ({format_list(factor.labels, _MAX_LISTED_LEVELS)})"
            for factor in design.factors
        ],
        "replicates": design.spec.replicates,
        "covariates": labels.format_covariates(design),
        "has_baseline": design.baseline is not None,
        "is_adjusted": fit.effects.is_adjusted,
        "min_group_size": fit.min_group_size,
        "assume": fit.assume,
        "is_imputed": is_imputed,
        "assumption_reason": _describe_assumption_reason(fit),
        "imputation_covariance": _get_imputation_covariance(design) if is_imputed else None,
        "missing": missing,
        "events": describe_events(design, comparison),
        "intercurrent": describe_intercurrent_events(design, comparison),
        "crossover": _describe_crossover(design),
        "nested_factors": _describe_nesting(design),
        **describe_groupings(fit, comparison),
    }


def get_dropout_level(fit: Fit) -> float:
    """Return the p-value below which the dropout check selects "mar", or else gives a warning."""
    return MAR_SELECTION_LEVEL if fit.assumption.basis == "dropout-check" else DROPOUT_LEVEL


def _describe_assumption_reason(fit: Fit) -> str | None:
    """Return the clause that follows "selected automatically because"; None without a selection."""
    assumption = fit.assumption
    if assumption.basis == "covariates":
        reason = (
            f"the analysis has {'a baseline' if fit.design.baseline_covariates else 'covariates'}"
        )
    elif assumption.basis == "dropout-check" and np.isnan(fit.dropout_pvalue):
        reason = "the pattern of missing values leaves the dropout check nothing to test"
    elif assumption.basis == "dropout-check":
        level, p_value = MAR_SELECTION_LEVEL, fit.dropout_pvalue
        reason = (
            f"the dropout check gave {format_resampled_clause(p_value, level)}, "
            f"{'below' if p_value < level else 'not below'} its threshold of {level}"
        )
    else:
        return None
    if assumption.mar_error is None:
        return reason
    obstacle = _MAR_OBSTACLES.get(assumption.mar_error.code, "these data")
    return f"the model for values missing at random does not support {obstacle}, although {reason}"


def _get_imputation_covariance(design: Design) -> str:
    covariance = design.spec.covariance
    assert covariance is not None
    return covariance if count_group_fits(design.group_sizes, covariance) > 1 else "pooled"


def list_factors(design: Design, role: str) -> list[str]:
    """Return the names of the formula's factors whose `role` is "between" or "within"."""
    return [name for name in design.formula_factors if design.is_within(name) == (role == "within")]


def describe_missing_values(
    design: Design, dropout_pvalue: float, dropout_level: float = DROPOUT_LEVEL
) -> Context:
    """Count the missing values. Subjects without any value are included, and events are not."""
    flow = Flow.from_design(design)
    missing = flow.missing
    count, scheduled_count = int(missing.sum()), int((~flow.has_event).sum())
    return {
        "count": count,
        "scheduled_count": scheduled_count,
        "percent": f"{count / scheduled_count:.1%}" if count else "",
        "whole_percent": format_proportion(count, scheduled_count) if count else "",
        "subject_count": int(missing.any(axis=(1, 2)).sum()),
        "empty_subject_count": int(flow.has_no_value.sum()),
        "is_any_in_analysis": bool(missing[: design.subject_count].any()),
        "has_one_occasion": missing[0].size == 1,
        "has_events": bool(flow.has_event.any()),
        "scope": labels.format_baseline_exclusion(design),
        "dropout_check": describe_dropout_check(dropout_pvalue, dropout_level),
    }


def describe_dropout_check(p_value: float, level: float = DROPOUT_LEVEL) -> Context | None:
    if np.isnan(p_value):
        return None
    clause = format_resampled_clause(p_value, level)
    return {"p": clause, "level": level, "is_significant": p_value < level}


def _describe_crossover(design: Design) -> Context | None:
    if design.crossover is None:
        return None
    return {
        "period_count": len(design.crossover.periods),
        "has_baseline": design.crossover.baseline is not None,
        "has_times": len(design.factors) > 1,
    }


def _describe_nesting(design: Design) -> list[Context]:
    if design.nesting is None:
        return []
    return [
        {
            "inner": labels.get_title(design, name),
            "outer": labels.format_titles(design, parents),
            "is_within": design.is_within(name),
        }
        for name, parents in design.nesting.parents.items()
        if parents
    ]


def describe_comparison(fit: Fit, comparison: Comparison) -> Context:
    """Return what is compared with what, where, and which of these choices were inferred."""
    design = comparison.design
    levels = labels.format_level_names(comparison.arms)
    names = labels.format_arm_names(design, comparison.arms)
    reference = names[comparison.reference_index]
    is_inferred = comparison.is_reference_guessed and not comparison.is_reference_uncertain
    visit = labels.format_visit(comparison)
    # With one visit besides the baseline, that visit's factor has left the design.
    single_visit = labels.format_level_names(design.single_visit)[0] if design.single_visit else ""
    occasion = ", ".join(dict.fromkeys(filter(None, [single_visit, visit])))
    shown_factors = (*comparison.by, comparison.arms.name)
    return {
        "arms": [names[index] for index in comparison.treated_indices],
        "levels": [levels[index] for index in comparison.treated_indices],
        "reference": reference,
        "reference_level": levels[comparison.reference_index],
        "qualified_reference": (
            f"{reference} (taken as the control from its name)" if is_inferred else reference
        ),
        "is_reference_uncertain": comparison.is_reference_uncertain,
        "better": comparison.better,
        "direction": comparison.direction,
        "visit": visit,
        "any_visit": labels.format_visit(comparison, "or"),
        "is_averaged": comparison.is_averaged,
        "location": _format_location(comparison),
        "occasion": occasion,
        "timing": labels.format_timing(comparison, occasion),
        "by": labels.format_titles(design, comparison.by),
        "averaged": format_list(f.title for f in design.factors if f.name not in shown_factors),
        # The levels of a factor that is nested in the arms are pooled, and cannot be matched.
        "matched": labels.format_titles(design, comparison.averaged_factors),
        "margin": _format_margin(fit, comparison),
    }


def _format_location(comparison: Comparison) -> str:
    """Return "at week 12", with the rule that chose that visit; nothing without visits."""
    design = comparison.design
    if timing := labels.format_timing(comparison):
        rule = comparison.visit_rule
        return f"{timing}, {_VISIT_RULES[rule]}" if rule else timing
    if not comparison.by:
        return ""
    factors = labels.format_titles(design, comparison.by)
    unscheduled = [level for name in comparison.by for level in design.get_factor(name).unscheduled]
    if unscheduled:
        factors += f" but {format_list(unscheduled)}"
    return f"at each level of {factors}, as none was named and the data single out none"


def _format_margin(fit: Fit, comparison: Comparison) -> str | None:
    """Return "a loss of 0.1 in net benefit, which is a win probability of 0.45"."""
    margin, design = comparison.margin, fit.design
    if margin is None:
        return None
    outcome, worse = design.outcomes[0], "lower" if comparison.direction == "higher" else "higher"
    if len(design.outcomes) == 1 and (binary := find_binary_values(design)):
        points = 100 * margin / (1 if fit.is_rank_based else binary.high - binary.low)
        response = labels.format_response(outcome, binary.high)
        return f"a proportion with {response} that is {worse} by {points:g} percentage points"
    if not fit.is_rank_based:
        return f"a mean that is {worse} by {labels.append_unit(f'{margin:g}', outcome)}"
    boundary = (1 - margin) / 2
    return f"a loss of {margin:g} in net benefit, which is a win probability of {boundary:.4g}"


def _describe_result(result: ComparisonResult) -> Context:
    is_adjusted = len(result.rows) > 1 or result.is_adjusted_across_outcomes
    rows = [_describe_row(result, row, is_adjusted=is_adjusted) for row in result.rows]
    significant = [row for row in rows if row["is_significant"]]
    reported = rows
    if len(rows) > _MAX_REPORTED_COMPARISONS:
        reported = sorted(significant, key=lambda row: row["p_value"])[:_MAX_REPORTED_COMPARISONS]
    return {
        "rows": rows,
        "reported_rows": reported,
        "claims": _merge_claims(reported),
        "significant_count": len(significant),
        "responses": list(dict.fromkeys(row["response"] for row in rows if row["response"])),
        "is_all_binary": all(row["response"] for row in rows),
        "is_adjusted_across_outcomes": result.is_adjusted_across_outcomes,
        "decomposition": describe_win_decomposition(result),
        "permutation_test": _describe_permutation_test(result),
    }


def _merge_claims(rows: list[Context]) -> list[Context]:
    """Return the claims that stand beside a table. Arms that differ in the same way share one."""
    arms_by_claim: dict[tuple[Any, ...], list[Context]] = {}
    for row in rows:
        if row["conclusion"] not in ("not-significant", "not-shown"):
            arm = None if row["conclusion"] == "significant" else row["arm"]
            key = row["outcome"], row["visit"], row["is_ahead"], arm
            arms_by_claim.setdefault(key, []).append(row)
    return [
        merged[0] | {"arm": format_list((row["arm"] for row in merged), len(merged))}
        for merged in arms_by_claim.values()
    ]


def _describe_row(result: ComparisonResult, row: ComparisonRow, *, is_adjusted: bool) -> Context:
    """Describe one arm against the reference, for one outcome at one visit."""
    fit, comparison, values = result.fit, result.comparison, row.values
    alpha, observed = fit.settings.alpha, result.arm_values[row.outcome_index]
    p_clause = ""
    if not np.isnan(values["p_adjusted"]):
        p_clause = format_resampled_clause(values["p_adjusted"], alpha)
        p_clause = f"adjusted {p_clause}" if is_adjusted else p_clause
        p_clause += "" if comparison.margin is None else " for non-inferiority"
    columns = RISK_COLUMNS if observed.binary else ESTIMATE_COLUMNS
    estimate, interval = _format_estimate(result, row, columns)
    description = {
        "outcome": observed.outcome.title,
        "arm": labels.format_arm_names(fit.design, comparison.arms)[row.arm_index],
        "level": labels.format_level_names(comparison.arms)[row.arm_index],
        "visit": labels.format_combinations(fit.design, comparison.by)[row.block_index],
        "conclusion": _classify_row(result, row),
        "is_significant": row.is_significant,
        "is_lost_by_adjustment": values["p_value"] <= alpha and not row.is_significant,
        "is_ahead": row.is_ahead,
        "p_value": values["p_value"],
        "estimate": estimate,
        "evidence": "; ".join(filter(None, [interval, p_clause])) or "no interval",
        "response": None,
        "shift": None,
        "is_shift_limit_tied": values.get("p_difference", values["p_value"]) <= alpha
        and 0 in map(values.get, SHIFT_COLUMNS[1:]),
        "risk_ratio": None,
        "geometric_ratio": _format_further_measure(result, row, RATIO_COLUMNS),
        "difference_p": None,
    }
    if observed.binary:
        high_counts, sizes = observed.high_counts[row.cells], observed.values.sizes[row.cells]
        counts = zip(high_counts.sum(axis=0), sizes.sum(axis=0), strict=True)
        counts_subjects = observed.has_one_value_per_subject and not comparison.is_averaged
        description |= {
            "response": labels.format_response(observed.outcome, observed.binary.high),
            "counts": [labels.format_fraction(count, total) for count, total in counts],
            "counted": "subjects" if counts_subjects else "values",
            "win_probability": PROBABILITY_ROUNDING.format_value(values["estimate"]),
            "risk_ratio": _format_further_measure(result, row, RISK_RATIO_COLUMNS),
        }
    elif fit.design.events is None:
        description["shift"] = _format_further_measure(result, row, SHIFT_COLUMNS)
    if comparison.margin is not None and values["p_difference"] <= alpha:
        description["difference_p"] = format_resampled_clause(values["p_difference"], alpha)
    return description


def _classify_row(result: ComparisonResult, row: ComparisonRow) -> str:
    """Return the name of the claim that a row supports."""
    fit, comparison, values = result.fit, result.comparison, row.values
    if np.isnan(values["p_value"]):
        return "untestable"
    if comparison.margin is None:
        return "significant" if row.is_significant else "not-significant"
    # A win probability already accounts for the direction, and a difference in means does not.
    if not fit.is_rank_based and comparison.direction == "lower":
        is_inferior = values["conf_low"] > result.margin_boundary
    else:
        is_inferior = values["conf_high"] < result.margin_boundary
    if is_inferior:
        return "inferior"
    if values["p_value"] > fit.settings.alpha:
        return "not-shown"
    return "non-inferior" if row.is_significant else "non-inferior-unadjusted"


def _format_further_measure(
    result: ComparisonResult, row: ComparisonRow, columns: list[str]
) -> str | None:
    """Return "1.50 (95% CI 1.10 to 2.05)"; None without a finite estimate."""
    if not np.isfinite(row.values.get(columns[0], np.nan)):
        return None
    estimate, interval = _format_estimate(result, row, columns)
    return f"{estimate} ({interval})" if interval else estimate


def _format_estimate(
    result: ComparisonResult, row: ComparisonRow, columns: list[str]
) -> tuple[str, str]:
    """Return an estimate with its unit, and "95% CI 0.52 to 0.70" or an empty string."""
    fit = result.fit
    estimate, low, high = (row.values[name] for name in columns)
    if columns == RISK_COLUMNS:
        estimate, low, high = 100 * estimate, 100 * low, 100 * high
        rounding = PERCENTAGE_POINT_ROUNDING
        text = f"{rounding.format_value(estimate)} percentage points"
    elif columns in (RISK_RATIO_COLUMNS, RATIO_COLUMNS) or (
        columns == ESTIMATE_COLUMNS and fit.is_rank_based
    ):
        rounding = PROBABILITY_ROUNDING if columns == ESTIMATE_COLUMNS else RATIO_ROUNDING
        text = rounding.format_value(estimate)
    else:
        rounding = Rounding.from_intervals(estimate, low, high)
        outcome = fit.design.outcomes[row.outcome_index]
        text = labels.append_unit(rounding.format_value(estimate), outcome)
    limits = rounding.format_limits(low, high)
    return text, limits and f"{format_confidence(fit.settings.alpha)} {limits}"


def _describe_permutation_test(result: ComparisonResult) -> Context | None:
    """Describe the user's permutation test, which need not agree with the comparison's t test."""
    fit, name = result.fit, result.comparison.arms.name
    if fit.reference.method != "permutation":
        return None
    tests = dict(zip(fit.terms, fit.primary_tests.values(), strict=True))
    test = tests.get((name,))
    return {
        "factor": labels.get_title(fit.design, name),
        "p": test
        and format_resampled_clause(test.p_value, fit.settings.alpha, fit.bounding_pvalue),
    }


def describe_method(fit: Fit) -> Context:
    """Return how the terms of the design are estimated and tested."""
    return {
        "statistic": fit.primary_statistic,
        "statistic_name": STATISTIC_NAMES[fit.primary_statistic],
        "statistics": {name: STATISTIC_NAMES[name] for name in fit.statistics},
        "null_hypothesis": _NULL_HYPOTHESES[fit.hypothesis],
        "reference": fit.reference.method,
        "pvalue_source": _format_pvalue_source(fit),
        "permuted_terms": _describe_permuted_terms(fit),
        "has_interactions": any(len(term) > 1 for term in fit.design.terms),
        "uses_pseudo_ranks": fit.weighting == "unweighted" and not fit.is_two_condition,
        "conditions": fit.design.factors[0].phrases if fit.is_two_condition else None,
    }


def _describe_permuted_terms(fit: Fit) -> Context | None:
    """Describe the permutation tests that accompany the bootstrap in small or unequal groups."""
    pairs = zip(fit.terms, fit.primary_tests.values(), strict=True)
    results = {term: test.permutation for term, test in pairs if test.permutation}
    if not results:
        return None
    draws = (
        f"all {result.draw_count:,} arrangements"
        if result.is_exact
        else f"{result.draw_count:,} random permutations"
        for result in results.values()
    )
    return {
        "titles": format_list((labels.format_term_title(fit.design, term) for term in results), 7),
        "draws": format_list(dict.fromkeys(draws), conjunction="or"),
    }


def _format_pvalue_source(fit: Fit) -> str:
    draw_count = fit.reference.draw_count
    match fit.reference.method:
        case "f" if fit.design.crossover:
            return "an F distribution with Bell and McCaffrey's degrees of freedom"
        case "f":
            return "an F distribution with the clusters' degrees of freedom"
        case "permutation":
            return f"{draw_count:,} permutations of all values over the cells"
        case "wild" | "parametric" as name:
            return f"a {name} bootstrap with {draw_count:,} resamples"
    if any(not np.isnan(test.p_box) for test in fit.primary_tests.values()):
        return "its asymptotic distribution, with Box's correction for between-subject terms"
    return "its asymptotic distribution"


def describe_tests(fit: Fit) -> Context:
    """Return the primary test of each term, and for two conditions the significant outcomes."""
    pairs = zip(fit.terms, fit.primary_tests.values(), strict=True)
    return describe_method(fit) | {
        "terms": [_describe_term(fit, term, test) for term, test in pairs],
        "significant_outcomes": _describe_significant_outcomes(fit),
    }


def _describe_term(fit: Fit, term: Term, test: TestResult) -> Context:
    design, alpha = fit.design, fit.settings.alpha
    evidence, min_pvalue = ["sign test"], 0.0
    if np.isfinite(test.statistic):
        evidence = [f"{fit.primary_statistic} = {format_number(test.statistic, 3)}"]
        min_pvalue = fit.bounding_pvalue
    if df := format_df(test.df):
        denominator_df = "" if fit.reference.draw_count else format_df(test.df_denom)
        evidence.append(f"df = {df} and {denominator_df}" if denominator_df else f"df = {df}")
    evidence.append(format_resampled_clause(test.p_value, alpha, min_pvalue))
    outer_factors = design.nesting.get_outer_factors(term) if design.nesting else ()
    is_significant = test.p_value <= alpha
    return {
        "title": labels.format_term_title(design, term),
        "compares_groups": bool(set(term) & set(design.arm_factors)),
        "is_interaction": len(term) - len(outer_factors) > 1,
        "is_testable": not np.isnan(test.p_value),
        "is_significant": is_significant,
        "evidence": ", ".join(evidence),
        "extremes": _describe_extremes(fit, term) if is_significant else None,
    }


def _describe_extremes(fit: Fit, term: Term) -> Context | None:
    """Return the levels at which a main effect of one outcome is highest and lowest."""
    design = fit.design
    if len(term) > 1 or term not in design.terms or len(design.outcomes) > 1:
        return None
    if fit.is_two_condition:
        return None
    estimates = build_effects_table(fit, term)["estimate"].to_numpy()
    locations = np.array(labels.format_locations(design, design.get_factor(term[0])))
    tolerance = 1e-9 * np.ptp(estimates)
    return {
        "highest": format_list(locations[estimates >= estimates.max() - tolerance], 3),
        "lowest": format_list(locations[estimates <= estimates.min() + tolerance], 3),
        "has_two_levels": len(locations) == 2,
        "averaged": format_list(f.title for f in design.factors if f.name != term[0]),
    }


def _describe_significant_outcomes(fit: Fit) -> list[Context]:
    if not fit.is_two_condition:
        return []
    table, alpha = get_effects_table(fit), fit.settings.alpha
    return [
        {
            "title": outcome.title,
            "is_higher": row.estimate > 0.5,
            "estimate": PROBABILITY_ROUNDING.format_value(row.estimate),
            "p": format_resampled_clause(row.p_adjusted, alpha, fit.bounding_pvalue),
        }
        for outcome, row in zip(fit.design.outcomes, table.itertuples(), strict=True)
        if row.p_adjusted <= alpha
    ]


def list_report_warnings(fit: Fit, result: ComparisonResult | None) -> list[Diagnostic]:
    """Return the diagnostics that a reader must see before the conclusion."""
    if result is None:
        return list_warnings(fit)
    return [
        *check_reference(result.comparison),
        *list_warnings(fit),
        *_check_rare_values(fit, result),
    ]


def check_reference(comparison: Comparison) -> list[Diagnostic]:
    """Return a warning if the control was guessed, and no level has a control's name."""
    if not comparison.is_reference_uncertain:
        return []
    arms, index = comparison.arms, comparison.reference_index
    name = labels.format_arm_names(comparison.design, arms)[index]
    choices = format_list(arms.labels, _MAX_LISTED_LEVELS)
    warning = Diagnostic(
        code="ambiguous-reference",
        message=f"No control was named, so {name} was taken as the control.",
        remedies=[SetOption("reference", description=f"name the control among {choices}")],
        fields={"factor": arms.name, "level": arms.levels[index]},
        severity="warning",
    )
    return [warning]


def _check_rare_values(fit: Fit, result: ComparisonResult) -> list[Diagnostic]:
    if fit.is_rank_based and fit.design.clusters is None:
        # The win test of independent subjects holds its level for rare values.
        return []
    observed = [
        (result.arm_values[row.outcome_index], cells) for row in result.rows for cells in row.cells
    ]
    titles = [values.outcome.title for values, cells in observed if values.has_rare_value(cells)]
    return [
        Diagnostic(
            code="rare-binary-value",
            message=f"One of the two values of {title} is rare, and the groups differ in size. The "
            "interval may then be too narrow, and the p-value too small; an exact test is safer.",
            severity="warning",
        )
        for title in dict.fromkeys(titles)
    ]

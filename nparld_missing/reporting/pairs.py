"""The plain values, the summary and the plots of a test of incomplete pairs."""

from dataclasses import replace
from math import isnan, nan

import numpy as np
lazy from matplotlib.figure import Figure

from ..diagnostics import format_count
from ..inference.describe import Description
from ..inference.fit_diagnostics import list_notes, list_warnings
from ..inference.paired import PairedFit
from . import labels
from .columns import (
    build_interval_column,
    build_number_column,
    build_pvalue_column,
    build_table,
    tabulate_frame,
)
from .context import Context, describe_missing_values
from .document import Block, Column, Document, Heading, Table
from .formatting import (
    PROBABILITY_ROUNDING,
    Rounding,
    format_number,
    format_percent,
    format_resampled_clause,
    format_resampled_pvalue,
)
from .observed import build_summary_table
from .summaries import Facts, append_seed, assemble_summary
lazy from .plots.canvas import Canvas
lazy from .plots.charts import draw_pairs
lazy from .plots.flow_chart import FlowStage

PAIRED_TITLE = "Test for incomplete matched pairs"
_NULL_HYPOTHESES = frozendict(
    mean="equal means",
    effect="a relative effect of ½",
    shift="a shift of zero",
    distribution="equal distributions",
)
_METHOD_NAMES = frozendict(
    {
        "weighted-permutation": "weighted permutation test (Amro and Pauly, 2017)",
        "little-jackknife": (
            "t test of Little's estimate (Little, 1976), with a jackknife standard error"
        ),
        "little-bootstrap": (
            "parametric bootstrap of Little's test (Little, 1976; Amro, Pauly and Ramosaj, 2021)"
        ),
        "little": "t approximation to Little's test (Little, 1976)",
        "rank": "rank test on all available values (Cui and Harrar)",
        "bootstrap": "parametric bootstrap ANOVA-type test (Amro, Pauly and Ramosaj, 2021)",
        "multiplication": "multiplication-combination test (Amro, Konietschke and Pauly, 2019)",
        "weighted-z": "weighted z test (Samawi and Vogel, 2014)",
        "lin-stivers": "Lin–Stivers test (Lin and Stivers, 1974)",
        "kim": "combined t test (Kim et al., 2005)",
        "complete-t": "paired t test of the complete pairs",
        "nct": "nonparametric combination test (Qi, Yan and Tian, 2019)",
        "fisher-pooling": "Fisher pooling of two rank tests (Qi, Yan and Tian, 2019)",
        "npc": "combination of two permutation tests (Pesarin and Salmaso, 2010)",
    }
)


def describe_paired_test(fit: PairedFit) -> Context:
    result, alpha, outcome = fit.result, fit.settings.alpha, fit.design.outcomes[0]
    (estimate, low, high), rounding = _round_estimate(fit)
    estimate_text = rounding.format_value(estimate)
    if not result.is_relative_effect:
        estimate_text = labels.append_unit(estimate_text, outcome)
    if limits := rounding.format_limits(low, high):
        estimate_text += f" ({_format_confidence(fit)} CI {limits})"
    margins = fit.margin and f"{fit.margin[0]:g} and {fit.margin[1]:g}"
    return {
        "outcome": outcome.title,
        "outcome_heading": outcome.heading,
        "first": fit.labels[0],
        "second": fit.labels[1],
        "alpha": alpha,
        "subject_count": fit.design.subject_count + len(fit.design.excluded_groups),
        "counts": _format_counts(fit),
        "missing": describe_missing_values(fit.design, fit.dropout_pvalue),
        "has_excluded_values": fit.has_excluded_values,
        "method": _METHOD_NAMES[fit.method],
        "combines_pvalues": fit.method in ("npc", "fisher-pooling"),
        "resamples": _format_resamples(fit),
        "margins": margins,
        "null_hypothesis": (
            f"a mean difference outside {margins}" if margins else _NULL_HYPOTHESES[fit.hypothesis]
        ),
        "one_sided_alternative": _format_one_sided_alternative(fit),
        "is_relative_effect": result.is_relative_effect,
        "estimate": estimate_text,
        "direction": _format_direction(fit),
        "is_testable": not isnan(result.p_value),
        "is_significant": result.p_value <= alpha,
        "p": format_resampled_clause(result.p_value, alpha, _get_bounding_pvalue(fit)),
    }


def _round_estimate(fit: PairedFit) -> tuple[tuple[float, float, float], Rounding]:
    """Return the estimate with its limits, which are never rounded onto a margin."""
    low, high = fit.compute_interval(fit.settings.alpha) or (nan, nan)
    values = fit.result.estimate, low, high
    is_probability = fit.result.is_relative_effect
    rounding = PROBABILITY_ROUNDING if is_probability else Rounding.from_intervals(*values)
    return values, replace(rounding, null_values=(*rounding.null_values, *(fit.margin or ())))


def _format_confidence(fit: PairedFit) -> str:
    return format_percent(fit.get_confidence_level(fit.settings.alpha))


def _get_bounding_pvalue(fit: PairedFit) -> float:
    """Return the p-value that is only an upper bound. Over all arrangements, each is exact."""
    return 0.0 if fit.is_exhaustive or not fit.result.draw_count else fit.min_pvalue


def _format_counts(fit: PairedFit) -> str:
    pair_count, *unpaired_counts = fit.pairs.counts
    parts = [format_count(pair_count, "complete pair")]
    parts += map("{:,} with {} only".format, unpaired_counts, fit.labels, strict=True)
    if excluded_count := len(fit.design.excluded_groups):
        parts.append(f"{excluded_count:,} with neither")
    return ", ".join(parts)


def _format_resamples(fit: PairedFit) -> str | None:
    if not (count := fit.result.draw_count):
        return None
    return f"all {count:,} arrangements" if fit.is_exhaustive else f"{count:,} resamples"


def _format_one_sided_alternative(fit: PairedFit) -> str | None:
    if fit.margin or fit.alternative == "two-sided":
        return None
    first, second = fit.labels
    relation = "larger" if fit.alternative == "greater" else "smaller"
    return f"{first} tends to be {relation} than {second}"


def _format_direction(fit: PairedFit) -> str:
    if fit.larger_side is None:
        return "in this sample, neither condition is larger"
    larger, smaller = fit.labels[fit.larger_side], fit.labels[1 - fit.larger_side]
    if fit.result.is_relative_effect:
        return f"in this sample, {larger} tends to be larger than {smaller}"
    return f"in this sample, {larger} is larger than {smaller} on average"


def list_paired_facts(fit: PairedFit, test: Context) -> Facts:
    """Return the rows of the design table; `test` is the result of `describe_paired_test`."""
    alternative = test["one_sided_alternative"] or "two-sided"
    if test["margins"]:
        alternative = f"equivalence, a difference between {test['margins']}"
    resampling = test["resamples"] or "none"
    if test["resamples"] and not fit.is_exhaustive:
        resampling = append_seed(resampling, fit.settings.seed)
    return [
        ("Outcome", test["outcome_heading"]),
        ("Subjects", test["counts"]),
        ("Method", f"the {test['method']}"),
        ("Reason", fit.reason),
        ("Null hypothesis", test["null_hypothesis"]),
        ("Alternative", alternative),
        ("Resampling", resampling),
    ]


def describe_paired_values(fit: PairedFit) -> Description:
    with_means = not fit.result.is_relative_effect
    return Description.from_design(fit.design, by_outcome=False, with_means=with_means)


def build_paired_summary(fit: PairedFit) -> Document:
    result, alpha, test = fit.result, fit.settings.alpha, describe_paired_test(fit)
    facts = dict(list_paired_facts(fit, test))
    facts["Method"] = f"{fit.method}: {facts['Method']}"
    (_, low, high), _ = _round_estimate(fit)
    interval = (
        f"{_format_confidence(fit)} interval",
        f"{format_number(low)} to {format_number(high)}",
    )
    p_value = format_resampled_pvalue(result.p_value, alpha, _get_bounding_pvalue(fit))
    result_facts = [
        ("Estimand", fit.estimand_formula),
        ("Estimate", format_number(result.estimate)),
        *([] if isnan(low) else [interval]),
        ("Statistic", format_number(result.statistic) or "undefined"),
        ("p-value", p_value or "undefined"),
        ("Direction", test["direction"]),
    ]
    blocks: list[Block] = [
        Table.from_facts(list(facts.items())),
        Heading("Result"),
        Table.from_facts(result_facts),
    ]
    if len(result.rows) > 1:
        blocks += [Heading("Parts"), tabulate_frame(fit.tests_table, alpha)]
    blocks += [Heading("Observed values"), build_summary_table(describe_paired_values(fit), 2)]
    return assemble_summary(PAIRED_TITLE, blocks, list_warnings(fit), list_notes(fit))


def build_paired_table(fit: PairedFit) -> Table:
    result, (values, rounding) = fit.result, _round_estimate(fit)
    if isnan(values[1]):
        estimate = build_number_column("Estimate", values[:1], rounding.format_value)
    else:
        level = f"{_format_confidence(fit)} CI"
        estimate = build_interval_column("Estimate", level, np.array(values)[:, None], rounding)
    columns = [
        estimate,
        build_number_column("Statistic", [result.statistic], format_number),
        build_pvalue_column("p", [result.p_value], fit.settings.alpha, _get_bounding_pvalue(fit)),
    ]
    return build_table("", [Column("Estimand", [fit.estimand_formula])], columns)


def build_part_table(fit: PairedFit) -> Table | None:
    """Return the statistics of a test that combines several; None for any other test."""
    table = fit.tests_table
    if len(table) < 2:
        return None
    columns = [
        build_number_column("Statistic", table["statistic"], format_number),
        build_pvalue_column("p", table["p_value"], fit.settings.alpha),
    ]
    return build_table("", [Column("Test", table.index.tolist())], columns)


def build_paired_stages(fit: PairedFit) -> list[FlowStage]:
    titles = ["Both values", *(f"Only {label}" for label in fit.labels)]
    boxes = [[f"{title} (n = {n:,})"] for title, n in zip(titles, fit.pairs.counts, strict=True)]
    if excluded_count := len(fit.design.excluded_groups):
        boxes.append([f"Neither (n = {excluded_count:,})", "Excluded"])
    total = f"In the data (n = {fit.design.subject_count + excluded_count:,})"
    return [FlowStage([[total]]), FlowStage(boxes)]


def plot_pairs(canvas: Canvas, fit: PairedFit, log: bool | None = None) -> Figure:
    pairs, outcome = fit.pairs, fit.design.outcomes[0]
    paired, unpaired = np.array([pairs.first, pairs.second]), (pairs.first_only, pairs.second_only)
    return draw_pairs(
        canvas, paired, unpaired, fit.labels, outcome.heading, outcome.categories, log
    )

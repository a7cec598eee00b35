"""The plain values of a sensitivity analysis: what each scenario does, and the tipping point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from ..diagnostics import format_level
from ..inference.comparison_result import ESTIMATE_COLUMNS, add_risk_differences, is_ahead
from ..inference.describe import find_binary_values
from ..inference.sensitivity import REFERENCE_BASED_SCENARIOS, Sensitivity
from ..stats.arrays import Ints
from . import labels
from .columns import build_index_columns, build_pvalue_column, build_table
from .context import Context, describe_comparison, describe_study
from .document import Column, Table
from .formatting import (
    PROBABILITY_ROUNDING,
    Rounding,
    choose_decimals,
    format_fixed,
    format_resampled_clause,
)
from .tables import build_comparison_columns
lazy from .plots.canvas import Canvas
lazy from .plots.charts import draw_tipping_map

# A scenario that moves the estimate by fewer standard errors than this has tested nothing.
_MIN_MOVE_STANDARD_ERRORS = 0.1
_MIN_SEARCHED_DELTA = 0.005


def describe_sensitivity(analysis: Sensitivity) -> Context:
    """Return the context of one arm's analysis. A "side" is 0 for it, and 1 for the control."""
    fit, comparison = analysis.fit, analysis.comparison
    levels = _list_levels(analysis)
    arms = [labels.format_group_name(level) for level in levels]
    mar, *others = _describe_scenarios(analysis)
    counts = zip(analysis.missing_counts, analysis.subject_counts, arms, strict=True)
    has_margin = comparison.margin is not None
    return {
        "study": describe_study(fit, comparison),
        "comparison": describe_comparison(fit, comparison),
        "arms": arms,
        "levels": levels,
        "hypothesis": "non-inferiority" if has_margin else "the difference",
        "success": "established" if has_margin else "significant",
        "worse": _get_worse_direction(analysis),
        "worst": "lowest" if comparison.direction == "higher" else "highest",
        "missing_counts": analysis.missing_counts,
        "missing": [f"{count:,} of {total:,} subjects in {arm}" for count, total, arm in counts],
        "is_adjusted": analysis.pvalue_column == "p_adjusted",
        "has_missing": any(analysis.missing_counts),
        "favoured_side": analysis.favoured_side,
        "mar": mar,
        "scenarios": others,
        "reference_based": [s for s in others if s["key"] in REFERENCE_BASED_SCENARIOS],
        "changing": [scenario for scenario in others if not scenario["agrees_with_mar"]],
        "survived": [s for s in others if s["agrees_with_mar"] and s["is_adverse"]],
        "tipping": _describe_tipping_point(analysis),
    }


def _list_levels(analysis: Sensitivity) -> list[str]:
    names = labels.format_level_names(analysis.comparison.arms)
    return [names[analysis.arm_index], names[analysis.comparison.reference_index]]


def _get_worse_direction(analysis: Sensitivity) -> str:
    return "lower" if analysis.comparison.direction == "higher" else "higher"


def _describe_scenarios(analysis: Sensitivity) -> list[Context]:
    """Describe how each scenario changes the result under MAR, which is the first."""
    fit, comparison, table = analysis.fit, analysis.comparison, analysis.scenarios
    alpha, leader, mar = fit.settings.alpha, analysis.favoured_side, table.loc["mar"]
    # No value is the worst until the user has said which values are better.
    worst = "Worst" if comparison.better else "Lowest"
    names = {
        "mar": "Missing at random",
        "jump-to-reference": "Jump to reference",
        "copy-reference": "Copy reference",
        "copy-increments": "Copy increments",
        "worst-value": f"{worst} value",
    }
    rounding, measure, null_value = PROBABILITY_ROUNDING, "win probability", 0.5
    if not fit.is_rank_based:
        rounding = Rounding.from_intervals(*table[ESTIMATE_COLUMNS].to_numpy().T)
        measure, null_value = "difference in means", 0.0
    missing_proportions = np.divide(analysis.missing_counts, analysis.subject_counts)
    trailer_lost_more = missing_proportions[1 - leader] > missing_proportions[leader]

    scenarios: list[Context] = []
    for key, row in table.iterrows():
        move = row["estimate"] - mar["estimate"]
        gaining_side = None
        if abs(move) > _MIN_MOVE_STANDARD_ERRORS * mar["std_error"] + 1e-12:
            gaining_side = 0 if is_ahead(fit, null_value + move, comparison.direction) else 1
        evidence = f"{measure} {rounding.format_value(row['estimate'])}"
        p_value = row[analysis.pvalue_column]
        if is_testable := not np.isnan(p_value):
            evidence += ", adjusted " if "p_adjusted" in row else ", "
            evidence += format_resampled_clause(p_value, alpha)
        side = analysis.get_favoured_side(row["estimate"]) if p_value <= alpha else None
        # Neither of these can weaken the claim, even where it moves the estimate that way.
        penalises_trailer = key == "worst-value" and trailer_lost_more
        equalises_arms = key in REFERENCE_BASED_SCENARIOS and comparison.margin is not None
        is_against = gaining_side == 1 - leader
        scenarios.append(
            {
                "key": key,
                "name": names[key],
                "evidence": evidence,
                "is_testable": is_testable,
                "significant_side": side,
                "gaining_side": gaining_side,
                "agrees_with_mar": not scenarios or side == scenarios[0]["significant_side"],
                "is_against": is_against,
                "penalises_trailer": penalises_trailer,
                "equalises_arms": equalises_arms,
                "is_adverse": is_against and not (penalises_trailer or equalises_arms),
            }
        )
    return scenarios


def _describe_tipping_point(analysis: Sensitivity) -> Context:
    """Describe the tipping point or, if there is none, the largest delta that was searched."""
    is_found = bool(np.isfinite(analysis.tipping_point))
    delta = analysis.tipping_point if is_found else analysis.max_delta
    return {
        "is_found": is_found,
        "is_positive": delta > 0,
        "was_searched": delta >= _MIN_SEARCHED_DELTA,
        "delta": _format_delta(analysis, delta),
        "imputed": _describe_imputed_values(analysis),
    }


def _get_delta_scale(analysis: Sensitivity) -> float:
    """Return the factor that converts a delta to the unit in which `_format_delta` states it."""
    binary = None if analysis.fit.is_rank_based else find_binary_values(analysis.fit.design)
    return 100 / (binary.high - binary.low) if binary else 1.0


def _format_delta(analysis: Sensitivity, delta: float) -> str:
    design, unit = analysis.fit.design, "standard deviations (of normal scores)"
    if not analysis.fit.is_rank_based:
        unit = "percentage points" if find_binary_values(design) else design.outcomes[0].unit
    delta *= _get_delta_scale(analysis)
    return f"{format_fixed(delta, choose_decimals([delta]))} {unit or 'units'}"


def _describe_imputed_values(analysis: Sensitivity) -> Context | None:
    """Describe the missing values before and after the shift, by their mean or by a proportion."""
    values, design = analysis.imputed_values, analysis.fit.design
    if values is None:
        return None
    outcome = design.outcomes[0]
    if values.threshold is None:
        decimals = choose_decimals([values.shifted - values.predicted])
        # The change is that of the rounded means, so that the three numbers agree.
        predicted, shifted = round(values.predicted, decimals), round(values.shifted, decimals)
        change = format_fixed(abs(shifted - predicted), decimals)
        return {
            "response": None,
            "predicted": format_fixed(predicted, decimals),
            "shifted": format_fixed(shifted, decimals),
            "change": f"{change} {outcome.unit or 'units'}",
        }
    if binary := find_binary_values(design):
        response = labels.format_response(outcome, binary.high)
    else:
        names = {**outcome.categories, **outcome.limits}
        threshold = names.get(values.threshold, format_level(values.threshold))
        response = f"{outcome.title} “{threshold}” or higher"
    return {
        "response": response,
        "predicted": f"{values.predicted:.0%}",
        "shifted": f"{values.shifted:.0%}",
    }


def describe_overview(analyses: Sequence[Sensitivity]) -> Context:
    """Return the context of `describe_sensitivity` for all `analyses` together, with two tables."""
    described = list(map(describe_sensitivity, analyses))
    scenarios = {s["key"]: s for item in described for s in (item["mar"], *item["scenarios"])}
    overview: Context = described[0] | {"table": _build_scenario_table(analyses)}
    if len(analyses) == 1:
        return overview
    alpha = analyses[0].fit.settings.alpha
    p_values = pd.DataFrame([item.scenarios[item.pvalue_column] for item in analyses])
    heading = "adjusted p" if overview["is_adjusted"] else "p"
    missing = [
        " vs ".join(
            map("{:,} of {:,}".format, item.missing_counts, item.subject_counts, strict=True)
        )
        for item in analyses
    ]
    columns = [
        Column("Subjects with a missing value", missing),
        *(
            build_pvalue_column(f"{scenario['name']}, {heading}", p_values[key], alpha)
            for key, scenario in scenarios.items()
        ),
    ]
    comparisons = Column("Comparison", [" vs ".join(item["levels"]) for item in described])
    return overview | {
        "arms": ["a treated group", overview["arms"][1]],
        "scenarios": list(scenarios.values())[1:],
        "pvalue_table": build_table("", [comparisons], columns),
    }


def _build_scenario_table(analyses: Sequence[Sensitivity]) -> Table:
    fit, comparison = analyses[0].fit, analyses[0].comparison
    prefix = "in favour of" if comparison.better else "towards higher values in"
    rows = []
    for analysis in analyses:
        levels = _list_levels(analysis)
        moves: dict[Any, str] = {side: f"{prefix} {level}" for side, level in enumerate(levels)}
        for scenario in _describe_scenarios(analysis):
            move = moves.get(scenario["gaining_side"], "hardly at all")
            rows.append((" vs ".join(levels), scenario["name"], move * (scenario["key"] != "mar")))
    headings = ["Comparison", "Scenario", "Moves the estimate"]
    label_columns = build_index_columns(pd.MultiIndex.from_tuples(rows), headings)
    table = pd.concat([analysis.scenarios for analysis in analyses])
    columns = build_comparison_columns(fit, add_risk_differences(fit, table, comparison.direction))
    if "p_adjusted" in table:
        columns.append(build_pvalue_column("Adjusted p", table["p_adjusted"], fit.settings.alpha))
    return build_table("", label_columns if len(analyses) > 1 else label_columns[1:], columns)


def classify_grid(analysis: Sensitivity) -> Ints:
    """Return, by both deltas: 0 if the arm is significantly ahead, 2 if the reference is, or 1."""
    grid, comparison = analysis.grid, analysis.comparison
    is_arm_ahead = is_ahead(analysis.fit, grid["estimate"], comparison.direction)
    side = np.where(is_arm_ahead | (comparison.margin is not None), 0, 2)
    categories = np.where(grid[analysis.pvalue_column] <= analysis.fit.settings.alpha, side, 1)
    return categories.reshape(grid.index.levshape)


def describe_uniform_grid(analysis: Sensitivity) -> Context | None:
    """Describe a grid whose deltas all give one result; None if they do not."""
    categories, deltas = classify_grid(analysis), analysis.grid.index.levels[0]
    if np.ptp(categories):
        return None
    return {
        "is_significant": categories.flat[0] != 1,
        "min_delta": f"{deltas.min() * _get_delta_scale(analysis):g}",
        "max_delta": _format_delta(analysis, deltas.max()),
    }


def plot_tipping_map(canvas: Canvas, analysis: Sensitivity) -> Figure:
    """Draw which arm is significantly ahead at each pair of deltas."""
    fit, comparison, grid = analysis.fit, analysis.comparison, analysis.grid
    alpha, levels, deltas = fit.settings.alpha, _list_levels(analysis), grid.index.levels[0]
    categories = classify_grid(analysis)
    p_values = grid[analysis.pvalue_column].to_numpy().reshape(categories.shape)
    prefix = "Favours" if comparison.better else "Higher in"
    threshold = f"{'adjusted ' if 'p_adjusted' in grid else ''}p ≤ {alpha:g}"
    legend = [f"{prefix} {level}, {threshold}" for level in levels]
    legend.insert(1, "Not significant")
    if comparison.margin is not None:
        legend[:2] = f"{levels[0]} non-inferior, {threshold}", "Not established"
    worse, unit = _get_worse_direction(analysis), "SD" if fit.is_rank_based else "units"
    axis_labels = [f"{level}: missing values {worse} than predicted, in {unit}" for level in levels]
    return draw_tipping_map(
        canvas, deltas.to_numpy(), categories, p_values, legend, axis_labels, alpha
    )

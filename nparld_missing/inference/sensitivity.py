"""How a comparison of two arms changes if the dropouts did worse than predicted.

See "Sensitivity" in docs/methods.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..design import Design, Factor
from ..diagnostics import (
    USE_RANKS,
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    SetOption,
    emit_warnings,
    format_count,
    format_levels,
    format_list,
    quote_level,
)
from ..options import validate_option
from ..options.types import Direction, Scenarios
from ..stats.arrays import Floats, Ints
from ..stats.effects import Effects
from ..stats.multiplicity import adjust_holm
from ..stats.scenarios import (
    ImputedValues,
    ScenarioAnalysis,
    ScenarioResult,
    build_scenario_analysis,
)
from ..validation import check_imputation_model
from .checks.adjustment import check_imputation
from .comparison import MAX_LISTED_LEVELS, Comparison, format_visit_option, resolve_comparison
from .comparison_result import is_ahead
from .contrast_families import parse_single_factor
from .describe import find_binary_values
from .estimation import estimate_design_effects
from .fit import Fit
from .fit_diagnostics import list_notes
from .hypotheses import find_group_blocks
from .missingness import Flow, find_visit_factor

REFERENCE_BASED_SCENARIOS = ("jump-to-reference", "copy-reference", "copy-increments")
MAX_DELTAS = 101
_MAX_ARMS_BY_DEFAULT = 5


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The sensitivity analysis of one arm. Side 0 is that arm, and side 1 the reference.

    Attributes
    ----------
    scenarios, grid : DataFrame
        With several treated arms they have `p_adjusted`, by Holm's method as in the primary table.
    max_delta : float
        The largest delta that the search for `tipping_point` could try.
    imputed_values : ImputedValues or None
        For ranks: the favoured side's missing values at the tipping point, or at `max_delta`.
    missing_counts, subject_counts : (int, int)
        By side.
    """

    fit: Fit
    comparison: Comparison
    arm_index: int
    scenarios: pd.DataFrame
    grid: pd.DataFrame
    tipping_point: float
    max_delta: float
    imputed_values: ImputedValues | None
    favoured_side: int
    missing_counts: tuple[int, ...]
    subject_counts: tuple[int, ...]
    diagnostics: list[Diagnostic]

    @property
    def pvalue_column(self) -> str:
        """The column of `scenarios` and `grid` that decides significance."""
        return "p_adjusted" if "p_adjusted" in self.grid else "p_value"

    def get_favoured_side(self, estimate: float) -> int:
        """Return the side that the estimate of any scenario favours."""
        # With a margin the test is one-sided, and can only favour the arm.
        has_margin = self.comparison.margin is not None
        return 0 if has_margin or is_ahead(self.fit, estimate, self.comparison.direction) else 1


def resolve_sensitivity_comparison(
    fit: Fit,
    factor: str | None = None,
    reference: Any = None,
    better: Direction | None = None,
    at: Any = None,
) -> Comparison:
    """Return the fit's comparison, with the arguments of `FactorialResult.sensitivity`."""
    design, default = fit.design, fit.comparison
    _require_parallel_groups(design)
    arms = default.arms if default else None
    if factor is not None:
        arms = parse_single_factor(design, factor)
    if default is None or arms is None or arms.name in design.within:
        raise build_no_groups_error(design, arms)
    if reference is None:
        reference = default.specified_references.get(arms.name)
    comparison = resolve_comparison(design, reference, better, at, factor=arms.name)
    assert comparison is not None
    return comparison


def build_no_groups_error(design: Design, factor: Factor | None = None) -> DesignError:
    """Return the error for a design without groups, or for a within-subject `factor`."""
    if factor is None:
        return DesignError(
            code="no-groups",
            message="A sensitivity analysis compares groups of subjects, and this design has no "
            "between-subject factor.",
        )
    return DesignError(
        code="not-between-factor",
        message=f"A sensitivity analysis compares groups of subjects, but {factor.name!r} varies "
        f"within them. Between-subject factors: {format_levels(design.between) or 'none'}.",
    )


def analyze_sensitivity(
    fit: Fit,
    comparison: Comparison,
    deltas: ArrayLike | None = None,
    level: Any = None,
    scenarios: Any = None,
) -> Sensitivity:
    """Vary the missing values of the arm `level` and of the reference, starting from MAR."""
    design = fit.design
    if len(design.outcomes) > 1:
        raise DesignError(
            code="multiple-outcomes",
            message=f"A sensitivity analysis takes one outcome; got {len(design.outcomes)}.",
            remedies=[ManualStep("analyse that outcome alone")],
            fields={"count": len(design.outcomes)},
        )
    _require_parallel_groups(design)
    sides = [_find_arm(comparison, level), comparison.reference_index]
    comparison, diagnostics = _select_visit(comparison)
    check_imputation_model(design, "A sensitivity analysis")
    steps = None if deltas is None else _read_deltas(deltas)
    names = _read_scenarios(scenarios, is_rank_based=fit.is_rank_based)
    schedule = _build_schedule(comparison, names)
    effects = _estimate_under_mar(fit)
    diagnostics += _check_model(fit, effects)
    effects = effects.adjust_within_blocks(find_group_blocks(design, (comparison.factor,)))

    (block,), alpha = comparison.primary_cells, fit.settings.alpha
    by_arm = {
        arm: build_scenario_analysis(
            effects, block[[arm, sides[1]]], comparison.sign, alpha, comparison.margin
        )
        for arm in comparison.treated_indices
    }
    analysis, others = by_arm.pop(sides[0]), list(by_arm.values())
    if steps is None:
        steps = analysis.default_deltas
    if not analysis.has_reference_values:
        names = [name for name in names if name not in REFERENCE_BASED_SCENARIOS]
    results = {name: analysis.evaluate_scenario(name, schedule) for name in names}
    if np.isnan(results["mar"].p_value):
        raise DesignError(
            code="zero-variance-comparison",
            message="Nothing varies within the arms at that visit, so there is no test to vary.",
            remedies=[
                SetOption("at", description="choose another visit"),
                USE_RANKS,
            ],
        )
    if fit.is_rank_based:
        arms = [comparison.arms.phrases[index] for index in sides]
        truncated = [
            name
            for name in names
            if name in REFERENCE_BASED_SCENARIOS and analysis.is_truncated(name, schedule)
        ]
        diagnostics += _check_delta_limits(analysis, arms, steps.max(), truncated, design)
    with fit.settings.track_progress("Varying the missing values", " scenarios") as progress:
        grid = analysis.evaluate_grid(steps, progress)
    grid_index = pd.MultiIndex.from_product([steps, steps], names=["delta", "delta_reference"])
    # A named scenario holds in all arms. On the grid, the other treated arms stay under MAR.
    other_scenarios = [[x.evaluate_scenario(n, schedule).p_value for n in names] for x in others]
    other_grids = [np.tile(x.compute_reference_pvalues(steps), len(steps)) for x in others]
    scenario_index = pd.Index(names, name="scenario")
    tipping_point = analysis.find_tipping_point(others)
    max_delta = analysis.compute_max_delta(analysis.favoured_side)
    has_mean = not (find_binary_values(design) or design.outcomes[0].is_positional)
    return Sensitivity(
        fit,
        comparison,
        arm_index=sides[0],
        scenarios=_build_table(list(results.values()), scenario_index, other_scenarios),
        grid=_build_table(grid, grid_index, other_grids),
        tipping_point=tipping_point,
        max_delta=max_delta,
        imputed_values=analysis.summarize_imputed_values(
            min(tipping_point, max_delta), use_mean=has_mean
        ),
        favoured_side=analysis.favoured_side,
        missing_counts=analysis.missing_counts,
        subject_counts=analysis.subject_counts,
        diagnostics=emit_warnings(diagnostics),
    )


def analyze_arms(
    fit: Fit,
    comparison: Comparison,
    deltas: ArrayLike | None = None,
    level: Any = None,
    scenarios: Any = None,
) -> list[Sensitivity]:
    """Return the sensitivity analysis of the arm `level`, or by default of each treated arm."""
    treated = [comparison.arms.levels[index] for index in comparison.treated_indices]
    levels = treated if level is None else [level]
    return [analyze_sensitivity(fit, comparison, deltas, arm, scenarios) for arm in levels]


def analyze_by_default(fit: Fit, comparison: Comparison) -> list[Sensitivity]:
    """Return the analyses that a report includes by default: where its result relies on MAR."""
    if fit.assume != "mar" or len(fit.design.outcomes) > 1 or comparison.visits is None:
        return []
    flow = Flow.from_design(fit.design)
    has_missing_values = flow.missing[flow.group >= 0][..., comparison.occasion_mask].any()
    if not has_missing_values or len(comparison.treated_indices) > _MAX_ARMS_BY_DEFAULT:
        return []
    try:
        return analyze_arms(fit, comparison)
    except DesignError:
        # The design has no such analysis, or nothing varies, which the conclusion states.
        return []


def _require_parallel_groups(design: Design) -> None:
    if design.crossover or design.nesting:
        raise DesignError(
            code="unsupported-design",
            message="A sensitivity analysis is not available for "
            f"{'a crossover' if design.crossover else 'nested factors'}.",
            remedies=[SetOption("sensitivity", None, description="omit the sensitivity analysis")],
        )


def _find_arm(comparison: Comparison, level: Any) -> int:
    arms, treated = comparison.arms, comparison.treated_indices
    if level is None and len(treated) == 1:
        return treated[0]
    if level is not None and (index := arms.get_index(level)) in treated:
        return index
    levels = [arms.levels[index] for index in treated]
    description = f"take one, such as {quote_level(levels[-1])}"
    raise DesignError(
        code="missing-option" if level is None else "invalid-option",
        message=f"A sensitivity analysis compares one level of {arms.name!r} with the reference, "
        f"and there are {format_levels(levels, MAX_LISTED_LEVELS)}.",
        remedies=[SetOption("level", levels[-1], description=description)],
        fields={"option": "level"},
    )


def _select_visit(comparison: Comparison) -> tuple[Comparison, list[Diagnostic]]:
    """Return a comparison with one primary block, also where no visit is known to be the last."""
    if comparison.visits is not None or not comparison.by:
        return comparison, []
    design = comparison.design
    visits = find_visit_factor(design)
    if visits is None:
        example = design.get_factor(design.within[-1])
        description = f"name the visit, such as {example.phrases[-1]}"
        raise DesignError(
            code="missing-option",
            message=f"It is not clear which of {format_levels(design.within)} holds the visits.",
            remedies=[SetOption("at", {example.name: example.levels[-1]}, description=description)],
            fields={"option": "at"},
        )
    visits.require_order("The visit of a sensitivity analysis")
    index = max(i for i, level in enumerate(visits.levels) if level not in visits.unscheduled)
    level = visits.levels[index]
    warning = Diagnostic(
        code="assumed-sensitivity-visit",
        message="No visit was specified for the sensitivity analysis, and none is known to be the "
        f"last. It was made at {visits.phrases[index]}.",
        remedies=[SetOption("at", level, condition="that is the visit", description="specify it")],
        fields={"factor": visits.name, "level": level},
        severity="warning",
    )
    at_last_visit = replace(
        comparison,
        at=format_visit_option(design, visits, [index]),
        guessed=(*comparison.guessed, "at"),
        visits=visits,
        visit_indices=[index],
        visit_rule="assumed-last",
    )
    return at_last_visit, [warning]


def _read_scenarios(scenarios: Any, *, is_rank_based: bool) -> list[str]:
    """Return the distinct names in their given order, after "mar"."""
    if scenarios is None:
        scenarios = ["jump-to-reference", "worst-value"] if is_rank_based else "jump-to-reference"
    names = list(dict.fromkeys(["mar", *validate_option("scenarios", scenarios, Scenarios)]))
    if "worst-value" in names and not is_rank_based:
        others = [name for name in names if name != "worst-value"]
        raise DesignError(
            code="ranks-required",
            message='The scenario "worst-value" gives dropouts a rank but no value to average.',
            remedies=[
                SetOption("scenarios", others, description="omit that scenario"),
                USE_RANKS,
            ],
            fields={"option": "scenarios"},
        )
    return names


def _build_schedule(comparison: Comparison, scenarios: Sequence[str]) -> Ints:
    """Return the occasions (n_series, n_visits) in time order, as far as that is known."""
    design, visits, compared = comparison.design, comparison.visits, comparison.visit_indices
    if visits is None or visits.name not in design.within:
        return np.arange(design.cells.shape[1])[:, None]
    if "copy-increments" in scenarios:
        visits.require_order('The scenario "copy-increments"')
    indices = [
        index
        for index, level in enumerate(visits.levels)
        if index in compared or level not in visits.unscheduled
    ]
    if not visits.is_order_known:
        indices.sort(key=lambda index: index in compared)
    visit_of_occasion = design.get_level_codes(design.cells[0])[visits.name]
    return np.column_stack([np.flatnonzero(visit_of_occasion == index) for index in indices])


def _read_deltas(deltas: ArrayLike) -> Floats:
    try:
        steps = np.unique(np.asarray(deltas, dtype=np.float64))
    except TypeError, ValueError:
        steps = np.empty(0)
    if not 0 < len(steps) <= MAX_DELTAS or not np.isfinite(steps).all():
        raise DesignError(
            code="invalid-option",
            message=t"{Option('deltas')} must be from 1 to {MAX_DELTAS} finite numbers.",
            remedies=[SetOption("deltas", [0, 0.5, 1], description="try a few, for example")],
            fields={"option": "deltas"},
        )
    return steps


def _estimate_under_mar(fit: Fit) -> Effects:
    """Return the effects under MAR, with the subjects who have a group but no value at all."""
    design, data = fit.design, fit.effects.data
    has_group = design.excluded_groups >= 0
    # With strata, each such subject who has a stratum is in the data already.
    if has_group.any() and design.strata is None:
        clusters = None if design.clusters is None else design.clusters.excluded_codes[has_group]
        data = data.append_subjects(design.excluded_groups[has_group], clusters)
    elif fit.effects.imputation_model is not None:
        return fit.effects
    if fit.is_two_condition:
        # That estimand has no imputation model, and the scenarios need only the distributions.
        design = replace(design, spec=replace(design.spec, test="rank"))
    return estimate_design_effects(design, fit.settings, assume="mar", data=data)


def _check_model(fit: Fit, effects: Effects) -> Iterator[Diagnostic]:
    """Report the subjects without any value, and what the fit has not said of this model."""
    design = fit.design
    count = int((design.excluded_groups >= 0).sum())
    subjects = format_count(count, "subject")
    if count and design.strata is None:
        yield Diagnostic(
            code="included-subjects-without-values",
            message=f"This analysis counts {subjects} without any value as missing.",
            fields={"count": count},
        )
    elif count:
        yield Diagnostic(
            code="excluded-subjects-without-stratum",
            message=f"This analysis excludes {subjects} with neither a value nor a stratum.",
            fields={"count": count},
        )
    if effects is not fit.effects:
        diagnostics = check_imputation(design, effects)
        yield from (diagnostic for diagnostic in diagnostics if diagnostic not in list_notes(fit))


def _check_delta_limits(
    analysis: ScenarioAnalysis,
    names: Sequence[str],
    largest_delta: float,
    truncated: Sequence[str],
    design: Design,
) -> Iterator[Diagnostic]:
    """Weights can only move the missing subjects among the values that were observed."""
    limits = [
        f"{limit:.2f} in {name}"
        for side, name in enumerate(names)
        if analysis.missing_counts[side]
        and (limit := analysis.compute_max_delta(side)) < largest_delta
    ]
    detail = f" (past {format_list(limits)})" if limits else ""
    scope = "that arm" if design.strata is None else "the same arm and stratum"
    yield Diagnostic(
        code="bounded-delta",
        message=f"No shift (delta) takes a missing subject beyond the values observed in {scope}, "
        f"so a large one has no further effect{detail}. The worst-value scenario goes further.",
        fields={"within_strata": design.strata is not None},
    )
    if truncated:
        yield Diagnostic(
            code="truncated-scenario",
            message=f"Under {format_list(truncated)}, the missing subjects of {names[0]} would lie "
            f"beyond all values observed in {scope}. They stop at the last of these, which "
            "understates the change. The worst-value scenario has no such limit.",
            fields={"scenarios": tuple(truncated)},
        )


def _build_table(
    rows: ArrayLike, index: pd.Index, other_pvalues: Sequence[ArrayLike]
) -> pd.DataFrame:
    """`other_pvalues` holds, for each other treated arm, its p-value in each of `rows`."""
    table = pd.DataFrame(np.array(rows), index, list(ScenarioResult._fields))
    if other_pvalues:
        families = np.column_stack([table["p_value"], *other_pvalues])
        table["p_adjusted"] = [adjust_holm(family)[0] for family in families]
    return table

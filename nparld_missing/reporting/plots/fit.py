"""The plots of a `Fit`. The keyword parameters of each are the options of `plot(kind)`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ...design import Design, format_index
from ...diagnostics import DesignError, FollowUp, ManualStep, Option, format_level, format_levels
from ...inference.comparison_result import (
    ESTIMATE_COLUMNS,
    RISK_COLUMNS,
    ComparisonResult,
    compare_groups,
)
from ...inference.describe import Description, EventProportions
from ...inference.fit import Fit
from ...inference.follow_up_origin import get_origin
from ...inference.missingness import Flow, build_occasion_index
from ...inference.posthoc import compare_levels
from ...inference.tables import build_effects_table
from ...inference.win_probabilities import require_ranks
from ...options import validate_option
from ...options.types import Alternative, Direction, FactorLevel, Names
from ..formatting import format_confidence, format_percent
from ..labels import format_level_names, get_title
from . import charts
from .arrangement import (
    build_cell_grid,
    build_comparison_grid,
    can_connect_levels,
    choose_x_factor,
    format_panel_titles,
)
from .canvas import MAX_PANELS, Array, Canvas
from .cell_grid import CellData, CellGrid, draw_boxes, draw_estimates, draw_stacked_bars

type PlotType = Literal["effects", "missing", "data", "bootstrap", "contrasts", "wins", "events"]

_MAX_BOXES_PER_PANEL = 16
_MAX_PAIRWISE_CONTRASTS = 40
"""Beyond this many, the default contrasts are those against the first level."""


def plot_fit(fit: Fit, kind: PlotType, ax: Axes | None, options: Mapping[str, Any]) -> Figure:
    """Validate `kind` and the names in `options`, and draw that plot."""
    draw = _PLOT_FUNCTIONS[validate_option("kind", kind, PlotType)]
    _, _, *known_names = inspect.signature(draw).parameters
    for name in options:
        if name not in known_names:
            raise DesignError(
                code="unknown-option",
                message=f"plot({kind!r}) has no option {name!r}. "
                f"Its options are: {format_levels(known_names, len(known_names)) or 'none'}.",
                fields={"option": name},
            )
    return draw(Canvas(ax), fit, **options)


def plot_effects(
    canvas: Canvas, fit: Fit, x: str | None = None, hue: str | None = None, counts: bool = True
) -> Figure:
    """Draw the estimates with their confidence intervals."""
    design = fit.design
    intervals = build_effects_table(fit)[ESTIMATE_COLUMNS].to_numpy().T
    headings = [outcome.heading for outcome in design.outcomes]
    level = f"{format_percent(1 - fit.settings.alpha)} interval"
    if fit.is_two_condition:
        first, second = design.factors[0].phrases
        label = f"Relative effect, {level} (above ½: {second} tends to exceed {first})"
        return charts.draw_forest_plot(canvas, headings, intervals, label, null_value=0.5)
    names = ["Relative effect" if fit.is_rank_based else f"Mean {heading}" for heading in headings]
    grid = build_cell_grid(design, x, hue, counts=counts)
    return draw_estimates(canvas, grid, intervals, [f"{n}, {level}" for n in names], fit.null_value)


def plot_missing(canvas: Canvas, fit: Fit) -> Figure:
    """Draw which values each subject has, with one panel per group if that is possible."""
    design = fit.design.as_scheduled.unadjusted
    flow, occasions = Flow.from_design(design), build_occasion_index(design, fit.by_outcome)
    states = np.select(
        [flow.has_event, flow.observed], [charts.AFTER_EVENT, charts.OBSERVED], charts.MISSING
    ).reshape(len(flow.group), -1)
    panels, titles = [states], [""]
    if design.between and len(design.cells) < MAX_PANELS and canvas.ax is None:
        titles = format_panel_titles(design, design.between, by_outcome=False)
        panels = [states[flow.group == group] for group in range(len(titles))]
        if (flow.group < 0).any():
            panels.append(states[flow.group < 0])
            titles.append("Group unknown")
    x_label = ", ".join(get_title(design, name) for name in occasions.names)
    return charts.draw_missingness_maps(canvas, panels, titles, x_label, format_index(occasions))


def plot_data(
    canvas: Canvas,
    fit: Fit,
    x: str | None = None,
    hue: str | None = None,
    log: bool | None = None,
    counts: bool = True,
) -> Figure:
    """Draw the observed values: as stacked bars on a short scale, and else as box plots."""
    description = _describe_plotted_values(fit, x, hue)
    design, outcomes = description.design, description.outcomes
    population = " in those without an event" if design.events else ""
    y_labels = [values.outcome.heading + population for values in outcomes]
    if hue is None and not log and (scale := _find_common_scale(description)):
        return draw_stacked_bars(
            canvas,
            _build_bar_grid(design, x, counts=counts),
            np.concatenate([values.count_frequencies(scale) for values in outcomes]),
            list(scale.values()),
            legend_title=y_labels[0] if len(outcomes) == 1 else "value",
            y_label="% of observed values",
        )
    grid = build_cell_grid(design, x, hue, counts=counts)
    panel_count, series_count, x_count = grid.cells.shape
    is_crowded = series_count * x_count > _MAX_BOXES_PER_PANEL
    if hue is None and is_crowded and panel_count * series_count <= MAX_PANELS:
        grid = build_cell_grid(design, x, None, counts=counts, has_series=False)
    data: list[CellData] = []
    for values in outcomes:
        quartiles = np.column_stack([values.compute_quantile(p) for p in (0.25, 0.5, 0.75)])
        by_cell = values.split_by_cell(values.values), values.split_by_cell(values.subject)
        data += map(CellData, *by_cell, quartiles, strict=True)
    return draw_boxes(canvas, grid, data, y_labels, log)


def choose_data_style(fit: Fit) -> Literal["bars", "boxes", "profiles"]:
    """Return what `plot_data` draws by default. "profiles" are boxes with a line per subject."""
    description = _describe_plotted_values(fit, None, None)
    if _find_common_scale(description):
        return "bars"
    design = description.design
    return "profiles" if can_connect_levels(design, choose_x_factor(design)) else "boxes"


def _describe_plotted_values(fit: Fit, x: str | None, hue: str | None) -> Description:
    """Describe a crossover by sequence and period, unless `x` or `hue` is its treatment."""
    crossover = fit.design.crossover
    by_period = crossover is not None and crossover.treatment not in (x, hue)
    return Description.from_fit(fit, by_period=by_period)


def _find_common_scale(description: Description) -> dict[float, str]:
    """Return the labelled points of a short scale that all outcomes share; empty if none does."""
    categories = description.outcomes[0].outcome.categories
    points: dict[float, str] = {}
    for values in description.outcomes:
        if not values.scale or values.outcome.categories != categories:
            return {}
        points |= values.scale
    return dict(sorted(points.items()))


def _build_bar_grid(design: Design, x: str | None, *, counts: bool) -> CellGrid:
    grid = build_cell_grid(design, x, None, counts=counts, has_series=False)
    # With unequal intervals drawn to scale, all bars would be as narrow as the shortest interval.
    return replace(grid, x=np.arange(float(len(grid.x))))


def plot_events(canvas: Canvas, fit: Fit, x: str | None = None) -> Figure:
    """Draw each cell's distribution over the event types and the classes of values."""
    design = fit.design
    if design.events is None:
        raise DesignError(
            code="plot-not-available",
            message="plot('events') requires a fit with deaths or other events.",
            remedies=[
                ManualStep(t"fit again with {Option('events')}", condition="the trial has some")
            ],
            fields={"plot": "events"},
        )
    proportions = EventProportions.from_fit(fit)
    return draw_stacked_bars(
        canvas,
        _build_bar_grid(design, x, counts=False),
        np.hstack([proportions.events, proportions.values]),
        [*design.events.types, *proportions.class_labels],
        legend_title=f"{design.outcomes[0].heading}, or event",
        y_label="% of all subjects",
        event_type_count=len(design.events.types),
    )


def plot_bootstrap(
    canvas: Canvas, fit: Fit, term: Names | None = None, statistic: str | None = None
) -> Figure:
    """Draw the resampled null distribution of each term's statistic."""
    if fit.reference.method == "f":
        raise DesignError(
            code="plot-not-available",
            message="plot('bootstrap') requires resamples, but this fit's tests are F tests.",
            fields={"plot": "bootstrap"},
        )
    if not fit.settings.n_resamples:
        raise DesignError(
            code="plot-not-available",
            message=t"plot('bootstrap') requires resamples; got {Option('n_resamples', 0)}.",
            remedies=[ManualStep("fit again without that option")],
            fields={"plot": "bootstrap", "option": "n_resamples"},
        )
    choices = Literal[tuple(fit.statistics)]  # type: ignore[valid-type]
    name = validate_option("statistic", statistic or fit.primary_statistic, choices)
    design = fit.design
    terms = design.terms if term is None else [design.parse_term(term)]
    draws, observed = fit.compute_draws(list(map(fit.build_term_hypothesis, terms)), name)
    titles = list(map(design.format_term, terms))
    return charts.draw_null_distributions(canvas, draws, observed, titles, name)


def plot_wins(
    canvas: Canvas,
    fit: Fit,
    reference: FactorLevel | None = None,
    better: Direction | None = None,
    factor: str | None = None,
    counts: bool = True,
) -> Figure:
    """Draw each group's win probability against the reference."""
    require_ranks(fit)
    if factor is not None and not isinstance(reference, Mapping):
        name = fit.design.parse_term(factor)[0]
        reference = {name: _get_specified_reference(fit, name) if reference is None else reference}
    comparison = fit.resolve_comparison(reference=reference, better=better)
    if comparison is None:
        instruction = "use plot('contrasts', table=fit.win_probability(...))"
        raise DesignError(
            code="plot-not-available",
            message="plot('wins') compares groups, but this design has none.",
            remedies=[ManualStep(instruction, condition="you want to compare visits")],
            fields={"plot": "wins"},
        )
    return plot_comparison(canvas, fit, compare_groups(fit, comparison), counts=counts)


def plot_comparison(
    canvas: Canvas,
    fit: Fit,
    result: ComparisonResult,
    *,
    as_risks: bool = False,
    counts: bool = True,
) -> Figure:
    """Draw each arm against the reference at every visit, and any non-inferiority margin.

    With `as_risks`, draw the risk differences of binary outcomes, in percentage points.
    """
    comparison, table = result.comparison, result.visit_table
    axis = ComparisonAxis.from_result(result, as_risks=as_risks)
    intervals = axis.select_intervals(table).T
    if comparison.by:
        grid = build_comparison_grid(comparison, counts=counts)
        return draw_estimates(canvas, grid, intervals, axis.labels, axis.null_value, axis.margin)
    labels = format_index(table.index, ": ")
    return charts.draw_forest_plot(
        canvas, labels, intervals, axis.shared_label, axis.null_value, axis.margin
    )


class ComparisonAxis(NamedTuple):
    """The axis of a comparison's estimates. `labels` has one text for each outcome."""

    measure: Literal["risk", "win", "mean"]
    margin: float | None
    labels: list[str]
    shared_label: str

    @classmethod
    def from_result(cls, result: ComparisonResult, *, as_risks: bool) -> Self:
        fit, comparison, margin = result.fit, result.comparison, None
        if comparison.margin is not None:
            margin = 100 * result.risk_boundary if as_risks else result.margin_boundary

        def name_estimate(title: str) -> str:
            if as_risks:
                return f"Risk difference for {title} in percentage points"
            if not fit.is_rank_based:
                return f"Difference in mean {title}"
            if fit.design.events:
                return f"Probability of a better outcome ({title} and events)"
            return f"Probability of a {comparison.direction} {title}"

        arms, level = format_level_names(comparison.arms), format_confidence(fit.settings.alpha)
        treated = f"{arms[comparison.treated_indices[0]]} " if len(arms) == 2 else ""
        suffix = f", {treated}vs {arms[comparison.reference_index]} ({level})"
        labels = [name_estimate(outcome.title) + suffix for outcome in fit.design.outcomes]
        shared_label = labels[0] if len(labels) == 1 else f"{name_estimate('value')} ({level})"
        if as_risks:
            return cls("risk", margin, labels, shared_label)
        return cls("win" if fit.is_rank_based else "mean", margin, labels, shared_label)

    @property
    def null_value(self) -> float:
        return 0.5 if self.measure == "win" else 0.0

    def select_intervals(self, table: pd.DataFrame) -> Array:
        """Return the estimates and limits (rows, 3) of a table like the primary one."""
        if self.measure == "risk":
            return 100 * table[RISK_COLUMNS].to_numpy()
        return table[ESTIMATE_COLUMNS].to_numpy()


def plot_contrasts(
    canvas: Canvas,
    fit: Fit,
    table: pd.DataFrame | None = None,
    factor: Names | None = None,
    by: Names | None = None,
    contrast: Any = None,
    reference: Any = None,
    alternative: Alternative = "two-sided",
) -> Figure:
    """Draw a follow-up `table`, or else the result of `posthoc` with the other arguments."""
    if table is None:
        if factor is None:
            factor, by = _choose_default_family(fit.design, by, contrast, reference)
            if contrast is None and reference is None:
                reference = _choose_default_reference(fit, factor, by)
        if contrast is None:
            contrast = "tukey" if reference is None else "dunnett"
        table = compare_levels(fit, factor, by, contrast, reference, alternative)
    if not isinstance(table, pd.DataFrame) or not set(ESTIMATE_COLUMNS) <= set(table):
        raise DesignError(
            code="invalid-option",
            message=t"{Option('table')} must be a table of {FollowUp('posthoc')} or "
            t"{FollowUp('win_probability')}, with the columns {format_levels(ESTIMATE_COLUMNS)}.",
            fields={"option": "table"},
        )
    level = format_percent(1 - fit.settings.alpha)
    estimates = "relative effects" if fit.is_rank_based else "means"
    if "win_odds" in table:
        null_value, x_label = 0.5, f"Win probability, {level} interval"
    elif "n_obs" in table:
        null_value, x_label = fit.null_value or 0.0, f"Estimated {estimates}, {level} interval"
    elif "df" in table:
        null_value, x_label = 0.0, f"Trend of the {estimates}, {level} interval"
    else:
        is_pointwise = (origin := get_origin(table)) is not None and origin.is_pointwise
        interval = "interval" if is_pointwise else "simultaneous interval"
        null_value, x_label = 0.0, f"Difference of {estimates}, {level} {interval}"
    labels, intervals = format_index(table.index, ": "), table[ESTIMATE_COLUMNS].to_numpy().T
    return charts.draw_forest_plot(canvas, labels, intervals, x_label, null_value)


def _choose_default_family(
    design: Design, by: Names | None, contrast: Any, reference: Any
) -> tuple[str, Names | None]:
    """Return (factor, by): groups at each visit, unless the arguments refer to visits."""
    visits = choose_x_factor(design)
    by_names = design.parse_term(by) if by else ()
    groups = [name for name in design.arm_factors if name not in by_names]
    if isinstance(reference, Mapping):
        groups = [name for name in groups if name in reference]
    elif reference is not None:
        label = format_level(reference)
        groups = [name for name in groups if label in design.get_factor(name).labels]
    suits_groups = contrast is None or (isinstance(contrast, str) and contrast != "sequential")
    if groups and suits_groups:
        return groups[0], by or ([visits] if design.visit_factors else None)
    return visits, by or [name for name in design.arm_factors if name != visits] or None


def _choose_default_reference(fit: Fit, factor: str, by: Names | None) -> Any:
    """Return the user's reference, or the first level if all pairs are too many; else None."""
    design, reference = fit.design, _get_specified_reference(fit, factor)
    levels = design.get_factor(factor).levels
    pair_count = len(levels) * (len(levels) - 1) // 2
    row_count = pair_count * design.count_combinations(design.parse_term(by) if by else ())
    return levels[0] if reference is None and row_count > _MAX_PAIRWISE_CONTRASTS else reference


def _get_specified_reference(fit: Fit, factor: str) -> Any:
    return fit.comparison.specified_references.get(factor) if fit.comparison else None


_PLOT_FUNCTIONS: Mapping[str, Callable[..., Figure]] = frozendict(
    effects=plot_effects,
    missing=plot_missing,
    data=plot_data,
    bootstrap=plot_bootstrap,
    contrasts=plot_contrasts,
    wins=plot_wins,
    events=plot_events,
)

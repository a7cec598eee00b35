"""Assign the factors of a design to a figure's x axis, series and panels."""

import datetime
from collections.abc import Sequence
from itertools import product
from numbers import Real

import numpy as np

from ...design import Design, Factor
from ...diagnostics import DesignError, ManualStep, Option
from ...inference.comparison import Comparison
from ...inference.hypotheses import arrange_estimates
from ...inference.missingness import count_observed_subjects, find_visit_factor
from ...stats.arrays import Floats
from ..labels import format_level_names
from .cell_grid import CellGrid, SubjectCounts


def choose_x_factor(design: Design) -> str:
    """Return the visit factor, or else the repeated measure with the most levels."""
    visits = find_visit_factor(design)
    if visits and visits.name in design.factor_names:
        return visits.name
    # The last of several such factors is usually time.
    candidates = reversed(design.within or design.factor_names)
    return max(candidates, key=lambda name: len(design.get_factor(name)))


def can_connect_levels(design: Design, name: str) -> bool:
    """Return whether lines may connect a factor's levels. Beyond two, they imply an order."""
    if name not in design.visit_factors:
        return False
    factor = design.get_factor(name)
    return factor.ordering.confidence == "known" or len(factor) == 2


def format_panel_titles(design: Design, names: Sequence[str], *, by_outcome: bool) -> list[str]:
    """Return a title for each combination of the named factors, and optionally each outcome."""
    factors = map(design.get_factor, names)
    parts = [[f"{factor.title}: {label}" for label in factor.labels] for factor in factors]
    if by_outcome:
        parts.insert(0, [outcome.title for outcome in design.outcomes])
    return [", ".join(combination) for combination in product(*parts)]


def build_cell_grid(
    design: Design, x: str | None, hue: str | None, *, counts: bool, has_series: bool = True
) -> CellGrid:
    """Arrange all cells. `x`, `hue` and `counts` are the options of `plot`.

    Without `has_series`, every factor but `x` is spread over panels.
    """
    x_name = choose_x_factor(design) if x is None else _resolve_factor(design, x)
    if hue is not None:
        series_names = [_resolve_factor(design, hue)]
    else:
        others = [name for name in (*design.between, *design.within) if name != x_name]
        series_names = others[:1] if has_series else []
    if x_name in series_names:
        raise DesignError(
            code="incompatible-options",
            message=t"{Option('hue', hue)} names the factor on the x axis.",
            remedies=[ManualStep(t"choose another factor for {Option('hue')} or {Option('x')}")],
            fields={"options": ("x", "hue")},
        )
    panel_names = [name for name in design.factor_names if name not in (x_name, *series_names)]
    x_factor, is_connected = design.get_factor(x_name), can_connect_levels(design, x_name)
    series = design.get_factor(series_names[0]) if series_names else None
    cells = arrange_estimates(design, (*panel_names, *series_names), x_name)
    cells = cells.reshape(-1, len(series) if series else 1, len(x_factor))
    subject_counts = SubjectCounts(
        count_observed_subjects(design, design.factor_names).ravel()[cells],
        format_level_names(series) if series else [""],
        matches_series=True,
    )
    return CellGrid(
        cells=cells,
        panel_titles=format_panel_titles(design, panel_names, by_outcome=len(design.outcomes) > 1),
        series_title=series.title if series else "",
        series_labels=_format_labels(design, series) if series else [""],
        x_title=x_factor.title,
        x_labels=_format_labels(design, x_factor),
        x=_compute_positions(x_factor) if is_connected else np.arange(float(len(x_factor))),
        is_connected=is_connected,
        subject_counts=subject_counts if counts else None,
    )


def build_comparison_grid(comparison: Comparison, *, counts: bool) -> CellGrid:
    """Arrange the rows of a comparison's table by visit, with one series per treated arm."""
    design, arms = comparison.design, comparison.arms
    x_factor = design.get_factor(choose_x_factor(design))
    panel_names = [name for name in comparison.by if name != x_factor.name]
    # The table is sorted by outcome, by the levels of `by`, and by treated arm.
    level_counts = [len(design.get_factor(name)) for name in comparison.by]
    shape = len(design.outcomes), *level_counts, len(arms) - 1
    rows = np.arange(np.prod(shape)).reshape(shape)
    rows = np.moveaxis(rows, 1 + comparison.by.index(x_factor.name), -1)
    observed = count_observed_subjects(design, [*panel_names, arms.name, x_factor.name])
    subject_counts = SubjectCounts(
        observed.reshape(-1, len(arms), len(x_factor)),
        format_level_names(arms),
        matches_series=False,
    )
    return CellGrid(
        cells=rows.reshape(-1, len(arms) - 1, len(x_factor)),
        panel_titles=format_panel_titles(design, panel_names, by_outcome=len(design.outcomes) > 1),
        series_title=arms.title,
        series_labels=[arms.labels[index] for index in comparison.treated_indices],
        x_title=x_factor.title,
        x_labels=x_factor.labels,
        x=_compute_positions(x_factor),
        is_connected=can_connect_levels(design, x_factor.name),
        subject_counts=subject_counts if counts else None,
    )


def _resolve_factor(design: Design, text: str) -> str:
    name = design.parse_term(text)[0]
    if name not in design.factor_names:
        raise DesignError(
            code="plot-not-available",
            message=f"{name!r} cannot be an axis or a series, because a factor is nested in it.",
            remedies=[ManualStep("choose the innermost nested factor")],
            fields={"factor": name},
        )
    return name


def _format_labels(design: Design, factor: Factor) -> Sequence[str]:
    """Return the labels of the levels. Nested ones include their outer levels: "winter / 2"."""
    nesting = design.nesting
    if nesting is None or factor.name != nesting.innermost:
        return factor.labels
    names = list(nesting.columns)
    return [nesting.format_combination(index, names) for index in range(len(nesting.weights))]


def _compute_positions(factor: Factor) -> Floats:
    """Return increasing numbers and dates to scale, and any other levels evenly spaced."""
    levels = factor.levels
    if all(isinstance(level, datetime.date | datetime.timedelta) for level in levels):
        levels = tuple((level - levels[0]) / datetime.timedelta(days=1) for level in levels)
    if all(isinstance(level, Real) for level in levels):
        positions = np.array(levels, dtype=np.float64)
        if np.isfinite(positions).all() and (np.diff(positions) > 0).all():
            return positions
    return np.arange(float(len(factor)))

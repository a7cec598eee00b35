"""Draw missingness maps, histograms, forest plots, pairs, power curves and tipping-point maps.

These functions take arrays and labels, and know nothing of a fit.
"""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from scipy import special
lazy from matplotlib.axes import Axes
lazy from matplotlib.collections import LineCollection
lazy from matplotlib.colors import ListedColormap
lazy from matplotlib.figure import Figure
lazy from matplotlib.patches import Patch

from ...diagnostics import DesignError, Option, SetOption, format_pvalue
from ..writers.text import measure_text
from .canvas import (
    BLUE,
    GREY,
    NULL_LINE_STYLE,
    VERMILION,
    Array,
    Canvas,
    estimate_tick_height,
    get_literal_style,
    label_axes,
    set_x_ticks,
    subsample_rows,
    wrap_label,
)
from .value_axis import ValueAxis

MISSING, OBSERVED, AFTER_EVENT = range(3)
"""The states in a missingness map."""

_STATE_COLORS = ("#0B3C5D", "#E8E8E8", VERMILION)
_STATE_LABELS = ("missing", "observed", "after an event")
_TIPPING_COLORS = ("#9ECAE8", "#FFFFFF", "#F5CE85")
_MAX_MAP_ROWS = 600
_MAX_INTERVALS = 200
_INTERVAL_LABEL_WIDTH = 48
_MAX_PAIRS = 1000
_MAX_DELTA_LABELS = 13


def draw_missingness_maps(
    canvas: Canvas,
    states: Sequence[Array],
    titles: Sequence[str],
    x_label: str,
    occasion_labels: Sequence[str],
) -> Figure:
    """Draw one panel for each (subjects, occasions) array of `states`, sorted by pattern."""
    has_events = any((group_states == AFTER_EVENT).any() for group_states in states)
    state_count = 3 if has_events else 2
    colors, legend_labels = _STATE_COLORS[:state_count], _STATE_LABELS[:state_count]
    occasions = np.arange(len(occasion_labels))
    width = float(np.clip(0.35 * len(occasions) + 1.2, 3.4, 6.0))
    height = 2.9 + estimate_tick_height(occasion_labels)
    figure, axes = canvas.create_panels(len(states), width, height, legend_labels)
    for ax, group_states, title in zip(axes, states, titles, strict=True):
        # Sort by the first occasion, then the second: observed, after an event, missing.
        order = np.lexsort(((group_states - OBSERVED) % 3).T[::-1])
        ax.imshow(
            subsample_rows(group_states[order], _MAX_MAP_ROWS),
            cmap=ListedColormap(colors),
            vmin=0,
            vmax=state_count - 1,
            aspect="auto",
            interpolation="nearest",
            interpolation_stage="data",
            extent=(-0.5, len(occasions) - 0.5, len(order), 0),
        )
        separator_width = 1.5 if len(occasions) < 30 else 0
        ax.vlines(occasions[:-1] + 0.5, 0, len(order), color="white", linewidth=separator_width)
        ax.locator_params("y", integer=True)
        set_x_ticks(ax, occasions, occasion_labels, width - 0.9)
        label_axes(ax, x=x_label, y="Subjects, by pattern", title=title)
    canvas.add_legend(figure, [Patch(color=color) for color in colors], legend_labels)
    return figure


def draw_null_distributions(
    canvas: Canvas, draws: Array, observed: Array, titles: Sequence[str], statistic: str
) -> Figure:
    """Draw a histogram of each row of `draws`, and mark its `observed` statistic."""
    figure, axes = canvas.create_panels(len(draws), 5.0 if len(draws) == 1 else 3.4, 2.9)
    for ax, resampled, value, title in zip(axes, draws, observed, titles, strict=True):
        finite = resampled[np.isfinite(resampled)]
        low, high = np.quantile(finite, [0.001, 0.995]) if len(finite) else (0.0, 1.0)
        spread = (high - low) or 1.0
        x_label = f"{statistic} under the null; observed {value:.3g}"
        # A distant value would compress the histogram into one bar, so an arrow points to it.
        if value > high + spread:
            x_label += " →"
        elif value < low - spread:
            x_label += " ←"
        elif not np.isnan(value):
            low, high = min(low, value), max(high, value)
            ax.axvline(value, color="black")
        limits = low - 0.03 * spread, high + 0.08 * spread
        ax.hist(finite, bins=40, range=limits, color="#9DC3DB")
        ax.set_xlim(limits)
        label_axes(ax, x=x_label, y="Resamples", title=title)
    return figure


def draw_forest_plot(
    canvas: Canvas,
    labels: Sequence[str],
    intervals: Array,
    x_label: str,
    null_value: float,
    margin: float | None = None,
    *,
    notes: Sequence[str] = (),
    is_heading: Sequence[bool] = (),
) -> Figure:
    """Draw one row per label. `intervals` is (3, rows): estimates, lower and upper limits.

    `notes` stand to the right of the rows, and `is_heading` marks the labels to print in bold.
    """
    _check_interval_count(len(labels))
    texts = [wrap_label(label, _INTERVAL_LABEL_WIDTH) for label in labels]
    line_count = max(text.count("\n") + 1 for text in texts)
    width = 4.6 + 0.07 * min(max(map(measure_text, labels)), _INTERVAL_LABEL_WIDTH)
    width += 0.05 * max(map(measure_text, notes), default=0)
    height = max(1.2 + (0.1 + 0.15 * line_count) * len(labels), 2.0)
    figure, (ax,) = canvas.create_panels(1, width, height)

    marked_values = [null_value] if margin is None else [null_value, margin]
    finite = np.append(intervals[np.isfinite(intervals)], marked_values)
    padding = 0.08 * (np.ptp(finite) or 1.0)
    x_limits = finite.min() - padding, finite.max() + padding
    rows = np.arange(len(labels))
    ax.hlines(rows, *np.clip(intervals[1:], *x_limits), color=BLUE)
    ax.plot(intervals[0], rows, "o", color=BLUE, markersize=5)
    # A one-sided interval ends in an arrowhead at the edge of the axes.
    for limits, edge, marker in zip(intervals[1:], x_limits, "<>", strict=True):
        unbounded = rows[np.isinf(limits)]
        ax.plot(np.full(len(unbounded), edge), unbounded, marker, color=BLUE, clip_on=False)
    draw_reference_lines(ax, null_value, margin, is_vertical=True)
    ax.set_yticks(rows, texts, fontsize="small", **get_literal_style(*texts))
    for text in compress(ax.get_yticklabels(), is_heading):
        text.set_fontweight("bold")
    for row, note in enumerate(notes):
        ax.text(1.03, row, note, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    ax.set(xlim=x_limits, ylim=(len(labels) - 0.4, -0.6))
    label_axes(ax, x=x_label)
    return figure


def _check_interval_count(count: int) -> None:
    if not count:
        raise DesignError(
            code="invalid-option",
            message=t"{Option('table')} must have at least one row; got none.",
            fields={"option": "table"},
        )
    if count > _MAX_INTERVALS:
        raise DesignError(
            code="limit-exceeded",
            message=f"This plot would have {count:,} rows; the limit is {_MAX_INTERVALS}.",
            remedies=[SetOption("contrast", "dunnett", description="compare with one level only")],
            fields={"limit": "plot-rows", "count": count},
        )


def draw_reference_lines(
    ax: Axes, null_value: float | None, margin: float | None, *, is_vertical: bool
) -> None:
    """Draw a dotted line at the null value and a dashed one at a non-inferiority margin."""
    draw_line = ax.axvline if is_vertical else ax.axhline
    if null_value is not None:
        draw_line(null_value, **NULL_LINE_STYLE)
    if margin is not None:
        draw_line(margin, color=VERMILION, linewidth=0.9, linestyle="--", zorder=0)


def draw_pairs(
    canvas: Canvas,
    pairs: Array,
    unpaired: Sequence[Array],
    labels: Sequence[str],
    y_label: str,
    categories: Mapping[float, str],
    log: bool | None = None,
) -> Figure:
    """Join the (2, n) `pairs` by lines, and draw each condition's `unpaired` values beside them.

    `labels` names the two conditions. `categories` has the tick labels of an ordinal outcome.
    """
    axis = ValueAxis.from_values(
        np.concatenate([*pairs, *unpaired]), y_label, False if categories else log
    )
    legend_labels = [f"pairs ({pairs.shape[1]:,})", f"unpaired ({sum(map(len, unpaired)):,})"]
    figure, (ax,) = canvas.create_panels(1, 4.6, 3.8, legend_labels)
    y = subsample_rows(axis.clip_infinite(pairs).T, _MAX_PAIRS)
    x = np.column_stack([index + _compute_tie_offsets(y[:, index], 0.22) for index in (0, 1)])
    segments = list(np.stack([x, y], axis=2))
    ax.add_collection(LineCollection(segments, color=BLUE, alpha=0.35, linewidth=0.9))
    handles = ax.plot(x.T.ravel(), y.T.ravel(), "o", color=BLUE, markersize=4)
    for center, values in zip((-0.36, 1.36), unpaired, strict=True):
        values = subsample_rows(axis.clip_infinite(values), _MAX_PAIRS)
        positions = center + _compute_tie_offsets(values, 0.3)
        handles += ax.plot(positions, values, "^", mec=VERMILION, mfc="none", markersize=5)
    if categories:
        texts = [wrap_label(text, 20) for text in categories.values()]
        ax.set_yticks(list(categories), texts, **get_literal_style(*texts))
    ax.set_xlim(-0.6, 1.6)
    ax.set_xticks([0, 1], [wrap_label(label, 20) for label in labels], **get_literal_style(*labels))
    axis.configure_axes(ax)
    label_axes(ax, y=axis.format_label(y_label))
    canvas.add_legend(figure, handles[:2], legend_labels)
    return figure


def _compute_tie_offsets(values: Array, max_width: float) -> Array:
    """Spread tied values horizontally. Unlike jitter, this moves no value along its own axis."""
    offsets = np.zeros(len(values))
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    step = min(0.045, max_width / max(int(counts.max(initial=1)) - 1, 1))
    for code in np.flatnonzero(counts > 1):
        offsets[codes == code] = step * (np.arange(counts[code]) - (counts[code] - 1) / 2)
    return offsets


def draw_power_curve(
    canvas: Canvas,
    sizes: Array,
    intervals: Array,
    target: float,
    chosen_size: int,
    title: str,
    x_label: str = "Subjects in each group",
) -> Figure:
    """Draw simulated powers. `intervals` is (3, sizes): estimates, lower and upper limits."""
    figure, (ax,) = canvas.create_panels(1, 5.5, 3.6)
    ax.plot(sizes, intervals[0], "o", markersize=4, color=BLUE)
    ax.vlines(sizes, *intervals[1:], color=BLUE, linewidth=1, alpha=0.5)
    if len(sizes) > 1:
        ax.plot(*_fit_power_curve(sizes, intervals[1:]), color=BLUE, linewidth=1.2)
    ax.axhline(target, **NULL_LINE_STYLE)
    ax.axvline(chosen_size, color=GREY, linewidth=0.8, linestyle="--")
    position = chosen_size, 0.04
    ax.annotate(f"n = {chosen_size}", position, (-4, 0), textcoords="offset points", ha="right")
    ax.set_ylim(0, 1.02)
    ax.locator_params("x", integer=True)
    label_axes(ax, x=x_label, y="Power", title=title)
    return figure


def _fit_power_curve(sizes: Array, limits: Array) -> tuple[Array, Array]:
    """Regress probit(power) on √n, which is linear for a z test, weighting by precision."""
    low, high = special.ndtri(limits.clip(1e-4, 1 - 1e-4))
    coefficients = np.polyfit(np.sqrt(sizes), (low + high) / 2, 1, w=1 / (high - low).clip(1e-3))
    grid = np.linspace(sizes[0], sizes[-1], 100)
    return grid, special.ndtr(np.polyval(coefficients, np.sqrt(grid)))


def draw_tipping_map(
    canvas: Canvas,
    deltas: Array,
    categories: Array,
    p_values: Array,
    legend_labels: Sequence[str],
    axis_labels: Sequence[str],
    alpha: float,
) -> Figure:
    """Colour each pair of deltas by its conclusion, and print the p-values of a small grid.

    `categories` and `p_values` are indexed [x, y]. A category indexes the three `legend_labels`.
    """
    figure, (ax,) = canvas.create_panels(1, 5.6, 4.6, legend_labels)
    positions, has_pvalues = np.arange(len(deltas)), len(deltas) <= _MAX_DELTA_LABELS
    ax.pcolormesh(
        positions,
        positions,
        categories.T,
        cmap=ListedColormap(_TIPPING_COLORS),
        vmin=0,
        vmax=len(_TIPPING_COLORS) - 1,
        edgecolors="#CCCCCC" if has_pvalues else "face",
        linewidth=0.3,
    )
    if has_pvalues:
        for (x, y), p_value in np.ndenumerate(p_values):
            text = _format_short_pvalue(p_value, alpha)
            ax.text(x, y, text, ha="center", va="center", fontsize=6.5)
    ticks = subsample_rows(positions, _MAX_DELTA_LABELS)
    for set_ticks in (ax.set_xticks, ax.set_yticks):
        set_ticks(ticks, [f"{delta:g}" for delta in deltas[ticks]], fontsize="small")
    label_axes(ax, x=axis_labels[0], y=axis_labels[1], y_wrap_width=60)
    present = np.unique(categories)
    handles = [Patch(facecolor=_TIPPING_COLORS[index], edgecolor="#999999") for index in present]
    labels = [legend_labels[index] for index in present]
    canvas.add_legend(figure, handles, labels, "p-values" if has_pvalues else "")
    return figure


def _format_short_pvalue(p_value: float, alpha: float) -> str:
    """Return ".031", with more decimals where three would round across `alpha`."""
    if np.isnan(p_value):
        return ""
    min_printed = min(0.001, alpha)
    if p_value < min_printed:
        return "<" + f"{min_printed:g}".removeprefix("0")
    text = f"{p_value:.3f}"
    if (float(text) <= alpha) != (p_value <= alpha):
        text = format_pvalue(p_value, alpha)
    return text.removeprefix("0")

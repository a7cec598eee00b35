"""Draw estimates, box plots or stacked bars for cells arranged in panels, series and an x axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
lazy from matplotlib import colormaps
lazy from matplotlib.axes import Axes
lazy from matplotlib.collections import LineCollection
lazy from matplotlib.figure import Figure

from ..writers.text import escape_control_characters
from .canvas import (
    GREY,
    Array,
    Canvas,
    estimate_tick_height,
    get_literal_style,
    get_series_style,
    label_axes,
    select_spaced_indices,
    set_x_ticks,
    subsample_rows,
)
from .charts import draw_reference_lines
from .value_axis import ValueAxis

_MAX_PROFILES = 150
_MAX_COUNT_ROWS = 6
_MAX_COUNT_LABEL_LENGTH = 12
_Y_AXIS_WIDTH = 0.9
"""The inches of a panel's width that its y axis takes."""
_WHISKER_LENGTH = 1.5
"""In interquartile ranges."""


class SubjectCounts(NamedTuple):
    """The numbers of observed subjects to print below the x axis."""

    counts: Array
    """(panels, rows, x)."""
    row_labels: Sequence[str]
    matches_series: bool
    """Whether each row describes the series with the same index, and takes its colour."""


class CellData(NamedTuple):
    """The observations of one cell."""

    values: Array
    subjects: Array
    quartiles: Array


@dataclass(frozen=True, kw_only=True)
class CellGrid:
    """The assignment of cells to panels, series and x positions.

    Attributes
    ----------
    cells : (panels, series, x)
        Indices into the plotted data. The panels of one outcome are consecutive.
    is_connected : bool
        Whether x is an ordered repeated measure, so that lines may connect its levels.
    """

    cells: Array
    panel_titles: Sequence[str]
    series_title: str
    series_labels: Sequence[str]
    x_title: str
    x_labels: Sequence[str]
    x: Array
    is_connected: bool
    subject_counts: SubjectCounts | None

    @property
    def min_x_step(self) -> float:
        return float(np.abs(np.diff(self.x)).min()) if len(self.x) > 1 else 1.0

    @property
    def legend_labels(self) -> Sequence[str]:
        return self.series_labels if len(self.series_labels) > 1 else ()

    def get_style(self, series_index: int) -> dict[str, Any]:
        return get_series_style(series_index) | ({} if self.is_connected else {"linestyle": "none"})

    def compute_dodged_x(self, total_width: float) -> Array:
        """Return (series, x) positions, shifted so that the series do not overlap."""
        count = len(self.series_labels)
        return self.x + (np.arange(count)[:, None] - (count - 1) / 2) * total_width / count

    def split_by_outcome[Item](self, panels: Sequence[Item], count: int) -> list[Sequence[Item]]:
        """Split one item per panel into the parts of `count` outcomes."""
        size = len(self.cells) // count
        return [panels[start : start + size] for start in range(0, len(self.cells), size)]

    def create_panels(
        self, canvas: Canvas, legend_labels: Sequence[str]
    ) -> tuple[Figure, list[Axes]]:
        height = (3.4 if len(self.cells) == 1 else 2.9) + estimate_tick_height(self.x_labels)
        if counts := self._printed_counts:
            height += 0.15 * (len(counts.row_labels) + 1)
        return canvas.create_panels(len(self.cells), self._panel_width, height, legend_labels)

    def label_panels(self, axes: Sequence[Axes], y_labels: Sequence[str]) -> None:
        """Label the drawn panels, and give those of one outcome the same y limits.

        `y_labels` has one entry per outcome.
        """
        axis_width = self._panel_width - _Y_AXIS_WIDTH
        for index, (ax, title) in enumerate(zip(axes, self.panel_titles, strict=True)):
            set_x_ticks(ax, self.x, self.x_labels, axis_width)
            y_label = y_labels[index * len(y_labels) // len(axes)]
            label_axes(ax, x=self.x_title, y=y_label, title=title)
            if counts := self._printed_counts:
                _annotate_counts(ax, self.x, counts, index, axis_width)
        for outcome_axes in self.split_by_outcome(axes, len(y_labels)):
            limits = np.array([ax.get_ylim() for ax in outcome_axes])
            for ax in outcome_axes:
                ax.set_ylim(limits[:, 0].min(), limits[:, 1].max())

    @property
    def _panel_width(self) -> float:
        min_width, max_width = (5.0, 8.0) if len(self.cells) == 1 else (3.4, 5.5)
        return float(np.clip(0.42 * len(self.x) + 1.2, min_width, max_width))

    @property
    def _printed_counts(self) -> SubjectCounts | None:
        counts = self.subject_counts
        return counts if counts and len(counts.row_labels) <= _MAX_COUNT_ROWS else None


def _annotate_counts(
    ax: Axes, x: Array, subject_counts: SubjectCounts, panel_index: int, axis_width: float
) -> None:
    def annotate(text: str, position: float, row: int, alignment: str, color: str) -> None:
        # The rows hang from the x label, so they stay below rotated tick labels.
        ax.annotate(
            text,
            (position, 0),
            (-5 if alignment == "right" else 0, -4 - 10 * row),
            xycoords=("data" if alignment == "center" else "axes fraction", ax.xaxis.label),
            textcoords="offset points",
            annotation_clip=False,
            fontsize="x-small",
            ha=alignment,
            va="top",
            color=color,
            **get_literal_style(text),
        )

    counts = subject_counts.counts[panel_index]
    min_distance = (0.06 * len(str(counts.max())) + 0.03) * (np.ptp(x) or 1.0) / axis_width
    # Select from the right, because the last visit is usually the primary one.
    columns = [len(x) - 1 - index for index in select_spaced_indices(x[::-1], min_distance)]
    annotate("Subjects observed", 0, 0, "left", GREY)
    is_colored = subject_counts.matches_series and len(counts) > 1
    for row, label in enumerate(map(escape_control_characters, subject_counts.row_labels)):
        color = get_series_style(row)["color"] if is_colored else "black"
        if len(label) > _MAX_COUNT_LABEL_LENGTH:
            label = f"{label[:6]}…{label[-5:]}"
        annotate(label, 0, row + 1, "right", color)
        for column in columns:
            annotate(str(counts[row, column]), x[column], row + 1, "center", color)


def draw_estimates(
    canvas: Canvas,
    grid: CellGrid,
    intervals: Array,
    y_labels: Sequence[str],
    null_value: float | None,
    margin: float | None = None,
) -> Figure:
    """Draw `intervals`, (3, cells): estimates, lower and upper limits.

    `y_labels` has one entry per outcome. A `null_value` of ½ means that they are probabilities.
    """
    figure, axes = grid.create_panels(canvas, grid.legend_labels)
    dodge_width = min(0.4 * grid.min_x_step, 0.025 * len(grid.series_labels) * np.ptp(grid.x))
    series_x = grid.compute_dodged_x(dodge_width if grid.is_connected else 0.5)
    for ax, panel in zip(axes, grid.cells, strict=True):
        handles = []
        for index, (x, cells) in enumerate(zip(series_x, panel, strict=True)):
            estimate, low, high = intervals[:, cells]
            style = grid.get_style(index)
            handles += ax.plot(x, estimate, markersize=5, **style)
            ax.vlines(x, low, high, color=style["color"], linewidth=1.2)
        draw_reference_lines(ax, null_value, margin, is_vertical=False)
        if null_value == 0.5:
            ax.set_ylim(-0.02, 1.02)
        ax.margins(x=0.06 if grid.is_connected else 0.5 / len(grid.x))
    grid.label_panels(axes, y_labels)
    if grid.legend_labels:
        canvas.add_legend(figure, handles, grid.legend_labels, grid.series_title)
    return figure


def draw_boxes(
    canvas: Canvas,
    grid: CellGrid,
    data: Sequence[CellData],
    y_labels: Sequence[str],
    log: bool | None,
) -> Figure:
    """Draw each cell's box plot and, if the grid is connected, the subjects' profiles.

    `y_labels` has one entry per outcome.
    """
    outcome_panels = grid.split_by_outcome(list(grid.cells), len(y_labels))
    value_axes = [
        ValueAxis.from_values(np.concatenate([data[i].values for i in np.ravel(panels)]), name, log)
        for panels, name in zip(outcome_panels, y_labels, strict=True)
    ]
    figure, axes = grid.create_panels(canvas, grid.legend_labels)
    step = grid.min_x_step
    series_x = grid.compute_dodged_x(0.7 * step)
    for panel_index, (ax, panel) in enumerate(zip(axes, grid.cells, strict=True)):
        axis = value_axes[panel_index * len(y_labels) // len(axes)]
        axis.configure_axes(ax)
        handles = []
        for index, (x, cells) in enumerate(zip(series_x, panel, strict=True)):
            series, style = [data[cell] for cell in cells], grid.get_style(index)
            line_style = {"color": style["color"]}
            if grid.is_connected:
                profiles = _build_profiles(x, series)
                ax.add_collection(LineCollection(profiles, alpha=0.18, linewidth=0.6, **line_style))
            ax.bxp(
                [_compute_box(cell, axis) for cell in series],
                positions=x,
                widths=0.55 * step / len(panel),
                manage_ticks=False,
                patch_artist=True,
                boxprops={"edgecolor": style["color"], "facecolor": (1, 1, 1, 0.75)},
                whiskerprops=line_style,
                capprops=line_style,
                medianprops=line_style,
                flierprops={"marker": style["marker"], "markersize": 3, "mec": style["color"]},
            )
            medians = axis.clip_infinite(np.array([cell.quartiles[1] for cell in series]))
            handles += ax.plot(x, medians, markersize=4, zorder=3, **style)
        ax.set_xlim(grid.x.min() - 0.6 * step, grid.x.max() + 0.6 * step)
    grid.label_panels(axes, list(map(ValueAxis.format_label, value_axes, y_labels, strict=True)))
    if grid.legend_labels:
        canvas.add_legend(figure, handles, grid.legend_labels, grid.series_title)
    return figure


def _compute_box(cell: CellData, axis: ValueAxis) -> dict[str, Any]:
    """Return Tukey's box for `Axes.bxp`, with its fences computed on the scale of the axis."""
    q1, median, q3 = axis.clip_infinite(cell.quartiles)
    low, high = axis.transform_values(np.array([q1, q3]))
    fence_distance = _WHISKER_LENGTH * (high - low)
    is_inside = np.isfinite(cell.values)
    finite = axis.transform_values(cell.values[is_inside])
    is_inside[is_inside] = (low - fence_distance <= finite) & (finite <= high + fence_distance)
    positions = axis.clip_infinite(cell.values)
    return {
        "q1": q1,
        "med": median,
        "q3": q3,
        "whislo": positions[is_inside].min(initial=q1),
        "whishi": positions[is_inside].max(initial=q3),
        "fliers": np.unique(positions[~is_inside]),
    }


def _build_profiles(x: Array, series: Sequence[CellData]) -> list[Array]:
    """Return the (points, 2) path of each subject through the cells of one series."""
    subjects = np.concatenate([cell.subjects for cell in series])
    y = np.concatenate([cell.values for cell in series])
    points = np.column_stack([np.repeat(x, [len(cell.values) for cell in series]), y])
    drawn_subjects = subsample_rows(np.unique(subjects), _MAX_PROFILES)
    return [points[(subjects == subject) & np.isfinite(y)] for subject in drawn_subjects]


def draw_stacked_bars(
    canvas: Canvas,
    grid: CellGrid,
    frequencies: Array,
    category_labels: Sequence[str],
    legend_title: str,
    y_label: str,
    event_type_count: int = 0,
) -> Figure:
    """Draw each row of `frequencies`, (cells, categories), as percentages. `grid` has one series.

    The first `event_type_count` categories are events, which are red and hatched.
    """
    figure, axes = grid.create_panels(canvas, category_labels)
    colors = colormaps["cividis_r"](np.linspace(0, 1, len(category_labels)))
    if event_type_count:
        event_colors = colormaps["OrRd"](np.linspace(1, 0.55, event_type_count))
        value_colors = colormaps["Blues"](np.linspace(0.2, 0.85, len(colors) - event_type_count))
        colors = np.vstack([event_colors, value_colors])
    totals = np.maximum(frequencies.sum(axis=1, keepdims=True), 1)
    percentages = 100 * frequencies / totals
    bottoms = percentages.cumsum(axis=1) - percentages
    for ax, (cells,) in zip(axes, grid.cells, strict=True):
        handles = [
            ax.bar(
                grid.x,
                percentages[cells, index],
                0.8 * grid.min_x_step,
                bottoms[cells, index],
                color=color,
                edgecolor="white",
                linewidth=0.4,
                hatch="///" if index < event_type_count else None,
            )
            for index, color in enumerate(colors)
        ]
        ax.set_ylim(0, 100)
    grid.label_panels(axes, [y_label])
    canvas.add_legend(figure, handles[::-1], category_labels[::-1], legend_title)
    return figure

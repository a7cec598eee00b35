"""Draw a CONSORT flow diagram. The units of its axes, and of all sizes here, are inches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure
lazy from matplotlib.patches import Rectangle

from .canvas import Canvas, get_literal_style, wrap_label

MAX_FLOW_COLUMNS = 6

_PAGE_WIDTH = 6.8
_MAX_BOX_WIDTH = 2.9
_COLUMN_SPACING = 0.18
_ARROW_LENGTH = 0.24
_PADDING = 0.07
_POINTS_PER_INCH = 72
_CHARACTER_WIDTHS = frozendict(bold=0.68, normal=0.58)
"""The average width of a character by font weight, as a proportion of the font size."""
_COLOR = "#333333"
_LINE_WIDTH = 0.8


@dataclass(frozen=True)
class FlowStage:
    """One row of the diagram.

    Attributes
    ----------
    boxes
        One box per group, or one for all groups. Each is a title followed by lines of detail.
    is_shaded
        Whether the row counts subjects who leave the flow.
    """

    boxes: Sequence[Sequence[str]]
    is_shaded: bool = False


class _TextLine(NamedTuple):
    text: str
    font_weight: str


class _Row(NamedTuple):
    boxes: list[list[_TextLine]]
    box_width: float
    height: float


def draw_flow_chart(canvas: Canvas, stages: Sequence[FlowStage]) -> Figure:
    """Draw the stages from top to bottom, connected by arrows."""
    column_count = max(len(stage.boxes) for stage in stages)
    column_box_width = min(_PAGE_WIDTH / column_count - _COLUMN_SPACING, _MAX_BOX_WIDTH)
    width = column_count * (column_box_width + _COLUMN_SPACING)
    shared_box_width = min(1.4 * _MAX_BOX_WIDTH, width - _COLUMN_SPACING)
    font_size = 8.5 if column_count < 4 else 7.0
    line_height = 1.3 * font_size / _POINTS_PER_INCH

    rows = []
    for stage in stages:
        box_width = column_box_width if len(stage.boxes) == column_count else shared_box_width
        boxes = [_wrap_box(box, box_width, font_size) for box in stage.boxes]
        rows.append(_Row(boxes, box_width, line_height * max(map(len, boxes)) + 2 * _PADDING))
    height = sum(row.height + _ARROW_LENGTH for row in rows)

    figure, (ax,) = canvas.create_panels(1, width, height)
    ax.set(xlim=(0, width), ylim=(height - _ARROW_LENGTH / 2, -_ARROW_LENGTH / 2))
    ax.set_axis_off()
    top = 0.0
    previous_centers: list[float] = []
    for stage, row in zip(stages, rows, strict=True):
        centers = [(index + 0.5) * width / len(row.boxes) for index in range(len(row.boxes))]
        if previous_centers:
            _draw_arrows(ax, previous_centers, centers, top)
        fill = "#EFEFEF" if stage.is_shaded else "white"
        for center, lines in zip(centers, row.boxes, strict=True):
            corner = center - row.box_width / 2, top
            frame = Rectangle(corner, row.box_width, row.height, fc=fill, ec=_COLOR, lw=_LINE_WIDTH)
            ax.add_patch(frame)
            first_y = top + (row.height - line_height * (len(lines) - 1)) / 2
            for index, (text, weight) in enumerate(lines):
                style = {"fontsize": font_size, "fontweight": weight, **get_literal_style(text)}
                y = first_y + index * line_height
                ax.text(center, y, text, ha="center", va="center", **style)
        previous_centers, top = centers, top + row.height + _ARROW_LENGTH
    # The texts and arrows lie within the axes, so the layout need not measure them.
    for artist in ax.texts:
        artist.set_in_layout(False)
    return figure


def _wrap_box(box: Sequence[str], width: float, font_size: float) -> list[_TextLine]:
    lines = []
    for index, text in enumerate(box):
        weight = "bold" if index == 0 else "normal"
        character_width = _CHARACTER_WIDTHS[weight] * font_size / _POINTS_PER_INCH
        wrapped = wrap_label(text, int((width - 2 * _PADDING) / character_width))
        lines += [_TextLine(line, weight) for line in wrapped.split("\n")]
    return lines


def _draw_arrows(ax: Axes, sources: list[float], targets: list[float], end_y: float) -> None:
    """Connect the x positions of two rows, through a horizontal line if their counts differ."""
    start_y = end_y - _ARROW_LENGTH
    if len(sources) != len(targets):
        fork_y = end_y - 0.6 * _ARROW_LENGTH
        ax.vlines(sources, start_y, fork_y, color=_COLOR, linewidth=_LINE_WIDTH)
        span = min(sources + targets), max(sources + targets)
        ax.hlines(fork_y, *span, color=_COLOR, linewidth=_LINE_WIDTH)
        start_y = fork_y
    arrow = {"arrowstyle": "-|>", "color": _COLOR, "lw": _LINE_WIDTH, "shrinkA": 0, "shrinkB": 0}
    for x in targets:
        ax.annotate("", (x, end_y), (x, start_y), arrowprops=arrow)

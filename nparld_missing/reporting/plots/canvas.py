"""Create figures, legends and axis labels, in which all text is literal. Sizes are in inches."""

import io
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import ceil
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
lazy from matplotlib import font_manager, ft2font, pyplot
lazy from matplotlib.axes import Axes
lazy from matplotlib.backends.backend_agg import FigureCanvasAgg
lazy from matplotlib.figure import Figure

from ...diagnostics import REPORT_FORMATTER, DesignError, ManualStep, Option, SetOption
from ..document import Block, Paragraph, Picture
from ..writers.text import escape_control_characters, measure_text

MAX_PANELS = 36
GREY, BLUE, VERMILION = "#666666", "#0072B2", "#D55E00"
NULL_LINE_STYLE: frozendict[str, Any] = frozendict(
    color=GREY, linewidth=0.8, linestyle=":", zorder=0
)

# Okabe and Ito's colour-blind palette. The markers and dashes distinguish series in greyscale.
_COLORS = (BLUE, "#E69F00", "#000000", "#CC79A7", "#009E73", "#56B4E9", VERMILION)
_MARKERS = "os^DvPX*<>"
_LINE_STYLES = ("-", "--", "-.", ":")
_MAX_LEGEND_ROWS = 14
_LEGEND_WRAP_WIDTH = 24
_SMALL_CHARACTER_WIDTH = 0.075
_REPORT_DPI = 150

type Array = NDArray[Any]
# A dataclass evaluates its annotations, which would import matplotlib. An alias stays lazy.
type _OptionalAxes = Axes | None


@dataclass(frozen=True)
class Canvas:
    """The target of a plot: the user's `ax`, or else a new figure.

    A figure for a report is created without pyplot, so that it is neither shown nor retained.
    """

    ax: _OptionalAxes = None
    uses_pyplot: bool = True

    def create_panels(
        self, count: int, width: float, height: float, legend_labels: Sequence[str] = ()
    ) -> tuple[Figure, list[Axes]]:
        """Return `count` panels of about this size, in a figure with room for a legend."""
        if self.ax is not None:
            _check_user_axes(self.ax, count)
            return cast("Figure", self.ax.figure), [self.ax]
        if count > MAX_PANELS:
            raise DesignError(
                code="limit-exceeded",
                message=f"This plot would have {count} panels; the limit is {MAX_PANELS}.",
                remedies=[ManualStep("plot part of the design, or draw from the result's tables")],
                fields={"limit": "plot-panels", "count": count},
            )
        column_count = min(count, _choose_column_count(count, width))
        row_count = ceil(count / column_count)
        size = column_count * width + _estimate_legend_width(legend_labels), row_count * height
        create_figure: Any = pyplot.figure if self.uses_pyplot else Figure
        figure = create_figure(figsize=size, layout="constrained")
        return figure, [figure.add_subplot(row_count, column_count, i + 1) for i in range(count)]

    def add_legend(
        self, figure: Figure, handles: Sequence[object], labels: Sequence[str], title: str = ""
    ) -> None:
        """Add a legend to the right of a new figure, or inside the user's axes."""
        owner: Any = figure if self.ax is None else self.ax
        # matplotlib omits a label that starts with an underscore, so the texts are set afterwards.
        legend = owner.legend(
            handles,
            ["placeholder"] * len(labels),
            loc="outside right upper" if self.ax is None else "best",
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            handlelength=3,
            ncols=ceil(len(labels) / _MAX_LEGEND_ROWS),
        )
        legend.set_title(wrap_label(title, _LEGEND_WRAP_WIDTH))
        legend.get_title().update(get_literal_style(title))
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.update({"text": wrap_label(label, _LEGEND_WRAP_WIDTH), **get_literal_style(label)})


def _check_user_axes(ax: object, panel_count: int) -> None:
    if panel_count > 1:
        raise DesignError(
            code="invalid-option",
            message=t"{Option('ax')} requires a plot of one panel; this one has {panel_count}.",
            remedies=[SetOption("ax", None, description="draw a new figure")],
            fields={"option": "ax", "count": panel_count},
        )
    if not isinstance(ax, Axes):
        raise DesignError(
            code="invalid-option",
            message=t"{Option('ax')} must be one matplotlib Axes; got {type(ax).__name__}.",
            fields={"option": "ax"},
        )


def _choose_column_count(panel_count: int, panel_width: float) -> int:
    if panel_count == 4 or panel_width > 4.6:
        return 2
    return 3 if panel_count <= 12 else 4


def _estimate_legend_width(labels: Sequence[str]) -> float:
    character_count = min(max(map(measure_text, labels), default=0), _LEGEND_WRAP_WIDTH)
    return ceil(len(labels) / _MAX_LEGEND_ROWS) * (0.8 + 0.07 * character_count)


def render_figure(draw: Callable[[Canvas], Figure], caption: str) -> Block:
    """Return a report's picture. A plot that exceeds a limit becomes a paragraph that says so."""
    try:
        figure = draw(Canvas(uses_pyplot=False))
    except DesignError as error:
        reason = REPORT_FORMATTER.format_message(error.diagnostic.message)
        return Paragraph(f"A figure was left out. {reason}")
    buffer = io.BytesIO()
    figure.set_dpi(_REPORT_DPI)
    # `savefig` would draw the figure twice, the first time only to lay it out.
    FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    width, height = figure.get_size_inches().tolist()
    return Picture(buffer.getvalue(), width, height, caption)


def get_series_style(index: int) -> dict[str, Any]:
    """Return the colour, marker and line style of a series."""
    return {
        "color": _COLORS[index % len(_COLORS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _LINE_STYLES[index % len(_LINE_STYLES)],
    }


def get_literal_style(*texts: str) -> dict[str, Any]:
    """Return the text properties that disable TeX parsing and cover every character of `texts`."""
    style: dict[str, Any] = {"parse_math": False, "usetex": False}
    if families := find_font_families("".join(texts)):
        style["fontfamily"] = families
    return style


def wrap_label(text: str, width: int) -> str:
    """Escape control characters and wrap to `width` columns. A CJK character takes two."""
    text = escape_control_characters(text)
    character_count = width * len(text) // max(measure_text(text), 1)
    return textwrap.fill(text, max(character_count, 1), break_on_hyphens=False)


def subsample_rows(values: Array, max_count: int) -> Array:
    """Return at most `max_count` evenly spaced rows."""
    return values[:: max(ceil(len(values) / max_count), 1)]


def label_axes(
    ax: Axes, *, x: str = "", y: str = "", title: str = "", y_wrap_width: int = 34
) -> None:
    """Set the axis labels and the title, and hide the top and right spines."""
    ax.set_xlabel(wrap_label(x, 60), **get_literal_style(x))
    ax.set_ylabel(wrap_label(y, y_wrap_width), **get_literal_style(y))
    ax.set_title(wrap_label(title, 42), fontsize="medium", **get_literal_style(title))
    ax.spines[["top", "right"]].set_visible(False)


def set_x_ticks(ax: Axes, positions: Array, labels: Sequence[str], axis_width: float) -> None:
    """Label as many ticks as fit `axis_width`: horizontally if possible, and else rotated."""
    steps = np.abs(np.diff(positions)) if len(positions) > 1 else np.ones(1)
    inches_per_unit = axis_width / (np.ptp(positions) + steps.mean())
    characters_per_tick = steps.min() * inches_per_unit / _SMALL_CHARACTER_WIDTH
    max_label_length = max(map(measure_text, labels))
    max_word_length = max(map(measure_text, " ".join(labels).split()), default=0)

    rotation: dict[str, Any] = {}
    wrap_width = max(int(characters_per_tick), 3)
    if max_label_length <= 3:
        min_distance = 0.08 * max_label_length + 0.03
    elif max_word_length < characters_per_tick and max_label_length < 3 * characters_per_tick:
        min_distance = 0.0
    else:
        rotation = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        # Rotated labels may take two lines only if their ticks are far apart.
        wrap_width, min_distance = (26 if characters_per_tick > 5.5 else 80), 0.2

    texts = [""] * len(labels)
    for index in select_spaced_indices(positions * inches_per_unit, min_distance):
        texts[index] = wrap_label(labels[index], wrap_width)
    ax.set_xticks(positions, texts, fontsize="small", **rotation, **get_literal_style(*texts))


def select_spaced_indices(positions: Array, min_distance: float) -> list[int]:
    """Select the first position, and each that is `min_distance` from the last one selected."""
    indices = [0]
    for index in range(1, len(positions)):
        if abs(positions[index] - positions[indices[-1]]) >= min_distance:
            indices.append(index)
    return indices


def estimate_tick_height(labels: Sequence[str]) -> float:
    """Return the extra height that long, rotated tick labels take below a panel."""
    return 0.05 * min(max(max(map(measure_text, labels)) - 4, 0), 45)


def find_font_families(text: str) -> list[str]:
    """Return the current families and the fallbacks for `text`; empty if it needs no fallback."""
    if text.isascii():
        return []
    current = font_manager.FontProperties()
    characters = frozenset(c for c in text if not c.isascii() and not c.isspace())
    missing = characters - _select_supported(str(font_manager.findfont(current)), characters)
    fallbacks = _find_fallback_families(missing) if missing else ()
    return [*current.get_family(), *fallbacks] if fallbacks else []


def _select_supported(font_path: str, characters: frozenset[str]) -> frozenset[str]:
    try:
        font = ft2font.FT2Font(font_path)
    except OSError, RuntimeError:
        return frozenset()
    return frozenset(c for c in characters if font.scalable and font.get_char_index(ord(c)))


@cache
def _find_fallback_families(characters: frozenset[str]) -> tuple[str, ...]:
    families = []
    for font in _iterate_installed_fonts():
        if supported := _select_supported(font.fname, characters):
            families.append(font.name)
            characters -= supported
        if not characters:
            break
    return tuple(families)


def _iterate_installed_fonts() -> Iterator[font_manager.FontEntry]:
    """Yield the fonts in matplotlib's cache, then those installed after it was built."""
    manager = font_manager.fontManager
    cached_fonts = list(manager.ttflist)
    yield from _rank_fonts(cached_fonts)
    for path in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in cached_fonts}):
        with suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    yield from _rank_fonts(manager.ttflist[len(cached_fonts) :])


def _rank_fonts(fonts: Sequence[font_manager.FontEntry]) -> list[font_manager.FontEntry]:
    """Return the upright fonts, with sans-serif and regular weights first."""
    # The font "Last Resort" supports every character, but only as a box.
    usable_fonts = (
        font
        for font in fonts
        if font.style == "normal" and "lastresort" not in font.name.replace(" ", "").lower()
    )
    return sorted(usable_fonts, key=lambda f: ("Sans" not in f.name, f.weight != 400, f.name))

"""The y axis for observed values: linear or logarithmic, with positions for infinite values."""

from dataclasses import dataclass
from typing import Self

import numpy as np
lazy from matplotlib import ticker
lazy from matplotlib.axes import Axes

from ...diagnostics import DesignError, Option, SetOption
from ...options import validate_option
from .canvas import Array

_MIN_LOG_SKEWNESS = 1.5
_MIN_LOG_RANGE_RATIO = 20


@dataclass(frozen=True)
class ValueAxis:
    """The scale of an outcome's axis.

    Attributes
    ----------
    log_unit : float or None
        The smallest positive value, or None for a linear scale.
    has_zero : bool
        Whether a logarithmic scale needs a linear segment down to 0.
    limits, has_infinity : pairs for -∞ and ∞
        Where that value is drawn, just outside the finite range, and whether it occurs.
    """

    log_unit: float | None
    has_zero: bool
    limits: tuple[float, float]
    has_infinity: tuple[bool, bool]

    @classmethod
    def from_values(cls, values: Array, name: str, log: bool | None) -> Self:
        """Choose the scale. With `log=None`, it is logarithmic if that removes a strong skew."""
        log = validate_option("log", log, bool | None)
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
        low, high = float(finite.min()), float(finite.max())
        if log and (low < 0 or high == 0):
            raise DesignError(
                code="nonpositive-log-scale",
                message=t"{Option('log', True)} requires positive values; {name!r} has {low:g}.",
                remedies=[SetOption("log", None, description="let the data choose the scale")],
                fields={"column": name, "value": low},
            )
        has_infinity = bool(np.isneginf(values).any()), bool(np.isposinf(values).any())
        if not (_is_log_skewed(finite) if log is None else log):
            padding = 0.1 * (high - low) or 1.0
            return cls(None, False, (low - padding, high + padding), has_infinity)
        unit = float(finite[finite > 0].min())
        factor = max(high / unit, 2.0) ** 0.1
        return cls(unit, low == 0, (low / factor or -unit, high * factor), has_infinity)

    def clip_infinite(self, values: Array) -> Array:
        """Return the positions at which to draw `values`."""
        return np.clip(values, *self.limits)

    def transform_values(self, values: Array) -> Array:
        """Return finite values on a scale that is proportional to distance in the plot."""
        if self.log_unit is None:
            return values
        return np.log(np.maximum(values, 0) / self.log_unit + self.has_zero)

    def format_label(self, name: str) -> str:
        return name if self.log_unit is None else f"{name} (log scale)"

    def configure_axes(self, ax: Axes) -> None:
        """Set the scale and ticks of the y axis, and mark the positions of infinite values."""
        if self.log_unit is not None:
            if self.has_zero:
                threshold = 10 ** np.floor(np.log10(self.log_unit))
                ax.set_yscale("symlog", linthresh=threshold, linscale=0.3)
            else:
                ax.set_yscale("log")
                if np.log10(self.limits[1] / self.log_unit) < 4:
                    ax.yaxis.set_major_locator(ticker.LogLocator(subs=[1.0, 2.0, 5.0]))
            ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        for limit, text, occurs in zip(self.limits, ("-∞", "∞"), self.has_infinity, strict=True):
            if occurs:
                ax.axhline(limit, color="#BBBBBB", linewidth=0.6, linestyle="--", zorder=0)
                ax.text(1.005, limit, text, transform=ax.get_yaxis_transform(), va="center")


def _is_log_skewed(values: Array) -> bool:
    """Return whether the values are strongly right-skewed, and their logarithms much less so."""
    positive = values[values > 0]
    if values.min() < 0 or len(positive) < 3:
        return False
    if positive.max() < _MIN_LOG_RANGE_RATIO * positive.min():
        return False
    skewness = _compute_skewness(values)
    log_skewness = _compute_skewness(np.log(np.maximum(values, positive.min() / 2)))
    return skewness > _MIN_LOG_SKEWNESS and abs(log_skewness) < skewness / 2


def _compute_skewness(values: Array) -> float:
    # Scaling first keeps the third powers from overflowing.
    scaled = values / (np.abs(values).max() or 1.0)
    return float(((scaled - scaled.mean()) ** 3).mean() / (scaled.std() ** 3 or 1.0))

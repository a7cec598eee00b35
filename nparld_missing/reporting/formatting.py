"""Format numbers for readers, without rounding one across a threshold that matters.

NaN becomes an empty string throughout.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..diagnostics import format_pvalue

_MAX_DECIMALS = 8
_MAX_EXTRA_DECIMALS = 3
"""How many decimals `Rounding` adds to keep a value off a null value or a bound."""


def format_number(value: float, decimals: int = 4) -> str:
    """Return `decimals` decimals below 1 and three above; scientific notation at the extremes."""
    if math.isnan(value):
        return ""
    magnitude = abs(value)
    if magnitude >= 1e9 or 0 < magnitude < 1e-3:
        return f"{value:.{decimals - 2}e}"
    if magnitude >= 1e4:
        return f"{value:.1f}"
    return f"{value:z.{3 if magnitude >= 1 else decimals}f}"


def format_fixed(value: float, decimals: int) -> str:
    """Return `decimals` decimals, or three significant digits if the text would be too long."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if decimals > _MAX_DECIMALS or abs(value) >= 1e12:
        return f"{value:z.3g}"
    return f"{round(value, decimals):z.{decimals}f}"


def format_df(df: float) -> str:
    """Return degrees of freedom as "3" or "2.71"."""
    return "" if math.isnan(df) else f"{df:.2f}".removesuffix(".00")


def format_percent(proportion: float) -> str:
    """Return a user-specified proportion unrounded: "97.5%"."""
    return f"{100 * proportion:.6g}%"


def format_confidence(alpha: float) -> str:
    """Return "95% CI" for `alpha` = 0.05."""
    return f"{format_percent(1 - alpha)} CI"


def format_proportion(count: int, total: int) -> str:
    """Return a whole percentage that is "0%" only for none, and "100%" only for all."""
    percentage = 100 * count / total
    if 0 < percentage < 1:
        return "<1%"
    if 99 < percentage < 100:
        return ">99%"
    return f"{percentage:.0f}%"


def format_count_percent(count: int, total: int) -> str:
    """Return "12 (34%)", or only the count if `total` is 0."""
    return f"{count:,} ({format_proportion(count, total)})" if total else f"{count:,}"


def format_resampled_pvalue(p_value: float, alpha: float = 0.05, min_pvalue: float = 0.0) -> str:
    """Return "0.0312", "< 0.0001" or, if no resample was as extreme as the data, "≤ 0.001".

    `min_pvalue` is the smallest p-value that the resamples can give. A p-value below it comes from
    a formula, and is therefore no upper bound.
    """
    if not (p_value > 0 and math.isclose(p_value, min_pvalue)):
        return format_pvalue(p_value, alpha).replace("<", "< ")
    # Round up to two significant digits, so that the bound remains true.
    decimals = 1 - math.floor(math.log10(p_value))
    bound = math.ceil(p_value * 10**decimals - 1e-6) / 10**decimals
    if (bound <= alpha) == (p_value <= alpha):
        return f"≤ {bound:.{decimals}f}".rstrip("0").rstrip(".")
    return f"≤ {format_pvalue(p_value, alpha)}"


def format_resampled_clause(p_value: float, alpha: float = 0.05, min_pvalue: float = 0.0) -> str:
    """Return "p = 0.0312", "p < 0.0001" or "p ≤ 0.001". See `format_resampled_pvalue`."""
    text = format_resampled_pvalue(p_value, alpha, min_pvalue)
    return f"p {text}" if text.startswith(("<", "≤")) else f"p = {text}"


def choose_decimals(spreads: ArrayLike, values: ArrayLike = ()) -> int:
    """Return the decimals for two digits of the median spread, or else three of the values."""
    for numbers, digit_count in ((spreads, 2), (values, 3)):
        magnitudes = np.abs(_select_finite(numbers))
        if magnitudes.any():
            exponent = math.floor(math.log10(np.median(magnitudes[magnitudes > 0])))
            return max(digit_count - 1 - exponent, 0)
    return 0


@dataclass(frozen=True)
class Rounding:
    """Round to `decimals`, or to more where the result would mislead.

    Attributes
    ----------
    null_values : tuple of float
        No confidence limit is rounded onto these: 0.503 must not read as 0.50.
    bounds : tuple of float
        No value is rounded onto these: a probability of 0.998 must not read as 1.00.
    """

    decimals: int
    null_values: tuple[float, ...] = (0.0,)
    bounds: tuple[float, ...] = ()

    @classmethod
    def from_intervals(cls, estimate: ArrayLike, low: ArrayLike, high: ArrayLike) -> Self:
        """Choose the decimals of differences from the half-widths of their intervals."""
        values = np.array([estimate, low, high], dtype=np.float64)
        values[np.isinf(values)] = np.nan
        decimals = choose_decimals((values[2] - values[1]) / 2, values)
        return cls(_count_used_decimals(_select_finite(values), decimals))

    def format_value(self, value: float, avoid: tuple[float, ...] = ()) -> str:
        """Return `value`, with extra decimals if it would round onto `bounds` or `avoid`."""
        for decimals in range(self.decimals, self.decimals + _MAX_EXTRA_DECIMALS + 1):
            if round(value, decimals) not in (*self.bounds, *avoid):
                return format_fixed(value, decimals)
        return format_fixed(value, self.decimals)

    def format_limits(self, low: float, high: float) -> str:
        """Return "0.52 to 0.70", or an empty string if a limit is NaN."""
        if math.isnan(low) or math.isnan(high):
            return ""
        return " to ".join(self.format_value(limit, self.null_values) for limit in (low, high))

    def format_estimate(self, estimate: float, low: float, high: float) -> str:
        """Return "0.61 (0.52 to 0.70)", or only the estimate if a limit is NaN."""
        text, limits = self.format_value(estimate), self.format_limits(low, high)
        return f"{text} ({limits})" if limits else text


PROBABILITY_ROUNDING = Rounding(2, null_values=(0.5,), bounds=(0.0, 1.0))


def build_quantile_formatter(values: ArrayLike) -> Callable[[float], str]:
    """Return a formatter for the quartiles of `values`, with about three significant digits."""
    finite = _select_finite(values)
    if not (4 * finite % 1).any():
        # The quartiles of whole numbers are printed exactly: 3, 3.5 and 3.25.
        return lambda value: re.sub(r"(?<=\.5)0$|\.00$", "", format_fixed(value, 2))
    interquartile_range = np.subtract(*np.quantile(finite, [0.75, 0.25]))
    decimals = max(choose_decimals([interquartile_range], finite), choose_decimals((), finite))
    return Rounding(_count_used_decimals(finite, decimals), bounds=(0.0,)).format_value


def _select_finite(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=np.float64)
    return array[np.isfinite(array)]


def _count_used_decimals(values: np.ndarray, max_decimals: int) -> int:
    """Return the fewest decimals that represent `values` exactly, up to `max_decimals`."""
    for decimals in range(min(max_decimals, _MAX_DECIMALS)):
        if np.allclose(values.round(decimals), values, rtol=1e-9, atol=0):
            return decimals
    return max_decimals

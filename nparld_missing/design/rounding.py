"""Bound the rounding error of arithmetic, and remove it, so that equal results are tied.

In floating point, 8.3 - 8.2 and 6.5 - 6.4 differ, and would get different ranks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..stats.arrays import Floats

# The largest power of ten that a float holds exactly.
_MAX_DECIMALS = 22
# A decimal replaces a value only if it has this many digits fewer than the error bound allows.
_GUARD_DIGITS = 2


@dataclass(frozen=True)
class BoundedValue:
    """A scalar or a Series, and a bound on its absolute error. Only floats have an error."""

    value: Any
    error: Any = 0.0

    @classmethod
    def from_input(cls, value: Any) -> Self:
        """Wrap a column or a constant, whose decimals have been rounded to binary."""
        return cls(value, _bound_representation_error(value) if _is_float(value) else 0.0)


def apply_operation(
    operation: Callable[[list[Any]], Any], operands: Sequence[BoundedValue], *, is_continuous: bool
) -> BoundedValue:
    """Return the result of `operation`, with the error that it propagates and adds.

    A step function, such as `round`, propagates none.
    """
    values = [operand.value for operand in operands]
    result = operation(values)
    if not _is_float(result):
        return BoundedValue(result)
    error = _bound_representation_error(result)
    for index, operand in enumerate(operands):
        if is_continuous and np.any(operand.error):
            perturbed = [*values[:index], operand.value + operand.error, *values[index + 1 :]]
            change = np.abs(np.asarray(operation(perturbed) - result))
            error = error + np.where(np.isfinite(change), change, 0)
    if not isinstance(result, pd.Series):
        return BoundedValue(result, error)
    rounded = _round_to_short_decimals(result.to_numpy(np.float64), error)
    return BoundedValue(pd.Series(_merge_overlapping(rounded, error), result.index), error)


def _is_float(value: Any) -> bool:
    return bool(value.dtype.kind == "f")


def _bound_representation_error(value: Any) -> Floats:
    """Return two units in the last place; 0 for an integer, which is exact."""
    values = np.asarray(value, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        return np.where(values % 1 > 0, 2 * np.abs(np.spacing(values)), 0.0)


def _round_to_short_decimals(values: Floats, error: Floats) -> Floats:
    """Return 0.1 for 0.10000000000000142, if that is within its error."""
    with np.errstate(all="ignore"):
        decimals = np.clip(np.floor(-np.log10(error)) - _GUARD_DIGITS, 0, _MAX_DECIMALS)
        scale = 10.0**decimals
        # Adding 0 converts -0 to 0.
        rounded = np.round(values * scale) / scale + 0.0
        return np.where(np.abs(rounded - values) <= error, rounded, values)


def _merge_overlapping(values: Floats, error: Floats) -> Floats:
    """Give one value to neighbours within each other's error, such as 0.1 / 0.3 and 0.2 / 0.6."""
    order = np.argsort(values, kind="stable")
    ascending, bounds = values[order], error[order]
    with np.errstate(invalid="ignore"):
        is_tied = np.diff(ascending) <= bounds[1:] + bounds[:-1]
    is_first = np.append(True, ~is_tied)
    merged = np.empty_like(values)
    merged[order] = ascending[is_first][np.cumsum(is_first) - 1]
    return merged

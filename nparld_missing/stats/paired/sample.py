"""The data of two conditions, split into complete pairs and unpaired observations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Floats, Ints
from ..ranks import compute_placements


@dataclass(frozen=True, eq=False)
class PairedSample:
    """The values of two conditions, in the order of the subjects.

    Attributes
    ----------
    first, second : (n_c,)
        The complete pairs.
    first_only, second_only : (n_1,) and (n_2,)
        The unpaired observations.
    """

    first: Floats
    second: Floats
    first_only: Floats
    second_only: Floats

    @classmethod
    def from_values(cls, values: Floats, subject: Ints, cell: Ints, subject_count: int) -> Self:
        """Split arrays (n_values,), where `cell` is 0 or 1. Replicates are averaged."""
        index, size = 2 * subject + cell, 2 * subject_count
        counts = np.bincount(index, minlength=size)
        first, second = (np.bincount(index, values, size) / counts.clip(1)).reshape(-1, 2).T
        has_first, has_second = counts.reshape(-1, 2).T > 0
        both = has_first & has_second
        return cls(first[both], second[both], first[has_first & ~both], second[has_second & ~both])

    @property
    def counts(self) -> tuple[int, int, int]:
        """n_c, n_1 and n_2."""
        return len(self.first), len(self.first_only), len(self.second_only)

    @property
    def differences(self) -> Floats:
        return self.first - self.second

    @property
    def tie_count(self) -> int:
        return int(np.count_nonzero(self.first == self.second))

    @property
    def all_first(self) -> Floats:
        return np.concatenate([self.first, self.first_only])

    @property
    def all_second(self) -> Floats:
        return np.concatenate([self.second, self.second_only])

    @cached_property
    def tolerance(self) -> float:
        """The largest difference that rounding error can cause."""
        return 1e-15 * float(np.abs(np.concatenate([self.all_first, self.all_second])).max())

    @property
    def mean_difference(self) -> float:
        return float(self.all_first.mean() - self.all_second.mean())

    @property
    def relative_effect(self) -> float:
        """P(first < second) + ½ P(equal)."""
        return float(compute_placements(self.all_second, self.all_first).mean())

    def swap_conditions(self) -> Self:
        return type(self)(self.second, self.first, self.second_only, self.first_only)

    def select_parts(self, pairs: bool, first_only: bool, second_only: bool) -> Self:
        """Return a sample in which the parts that are False are empty."""
        arrays = self.first, self.second, self.first_only, self.second_only
        parts = zip(arrays, (pairs, pairs, first_only, second_only), strict=True)
        return type(self)(*(array if is_selected else array[:0] for array, is_selected in parts))


def round_to_zero(value: float, tolerance: float) -> float:
    """Return `value`, or 0 if its magnitude is at most `tolerance`."""
    return float(value) if abs(value) > tolerance else 0.0


def compute_standard_deviation(values: Floats, tolerance: float) -> float:
    """Return that of `values`, or 0 if their range is at most `tolerance`."""
    return float(values.std(ddof=1)) if np.ptp(values) > tolerance else 0.0


def is_skewed(values: Floats, tolerance: float) -> bool:
    """Return whether |skewness| exceeds both 1 and 2.5 standard errors under normality."""
    n = len(values)
    if n < 8 or np.ptp(values) <= tolerance:
        return False
    skewness = abs(np.mean(((values - values.mean()) / values.std()) ** 3))
    return bool(skewness > max(1.0, 2.5 * np.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)))))


def rank_magnitudes(differences: Floats, tolerance: float) -> Ints:
    """Return the dense ranks of |`differences`|, with 0 for zero and ties within `tolerance`."""
    order = np.argsort(np.abs(differences))
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.cumsum(np.diff(np.abs(differences)[order], prepend=0.0) > tolerance)
    return ranks

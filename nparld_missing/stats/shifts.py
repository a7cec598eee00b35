"""The Hodges–Lehmann shift and its confidence limits, by bisection among pairwise differences.

See "Win probabilities" in docs/methods.md.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from .arrays import Floats

type _Bracket = tuple[float, float]


def find_shift_limits(
    pairs: Sequence[tuple[Floats, Floats]],
    compute_statistics: Callable[[list[float]], list[float]],
    critical_value: float,
    steps_per_call: int = 1,
    scan_count: int = 0,
) -> tuple[float, float, float]:
    """Return the shift at which the statistic Z is 0, and those at which it is ±`critical_value`.

    Parameters
    ----------
    pairs : sequence of (x, y)
        Z changes in steps, only where the shift passes a difference x − y.
    compute_statistics : callable
        Returns Z with each of the given shifts subtracted from x. The four bisections advance
        together, so that one call gets the shifts of all.
    critical_value : float
    steps_per_call : int
        Above 1, a call also gets every shift that the following steps could need. That is faster
        where the cost of a call hardly depends on its number of shifts.
    scan_count : int
        Z need not be monotone, so each limit moves outward until the test rejects at this many
        further differences and between them.
    """
    predicates: list[Callable[[float], bool]] = [
        lambda statistic: statistic > 0,
        lambda statistic: statistic >= 0,
        lambda statistic: statistic >= critical_value,
        lambda statistic: statistic > -critical_value,
    ]
    differences = _PairwiseDifferences(pairs)
    low, high = differences.range
    margin = abs(low) + abs(high) + 1
    shifts = [low - margin, high + margin, *differences.iter_midpoints((low, high), steps_per_call)]
    z = dict(zip(shifts, compute_statistics(shifts), strict=True))

    # Each bracket holds the difference at which its predicate turns from true to false.
    brackets = [(low, high)] * len(predicates)
    for index, predicate in enumerate(predicates):
        if not predicate(z[low - margin]):
            brackets[index] = -np.inf, -np.inf
        elif predicate(z[high + margin]):
            brackets[index] = np.inf, np.inf
    while shifts:
        for index, predicate in enumerate(predicates):
            while (middle := _find_midpoint(brackets[index])) is not None and middle in z:
                brackets[index] = differences.bisect(brackets[index], predicate(z[middle]))
        midpoints = (differences.iter_midpoints(bracket, steps_per_call) for bracket in brackets)
        if shifts := sorted(set().union(*midpoints) - z.keys()):
            z.update(zip(shifts, compute_statistics(shifts), strict=True))

    # Adding zero turns −0.0 into 0.0. Z can be 0 on an interval, whose midpoint is the estimate.
    zero_start, zero_end, lower, upper = (bracket[0] + 0.0 for bracket in brackets)
    limits = {-1: lower, 1: upper}
    pending = [side for side, limit in limits.items() if scan_count and np.isfinite(limit)]
    while pending:
        scans = {side: differences.list_steps(limits[side], side, scan_count) for side in pending}
        shifts = [shift for scan in scans.values() for shift in scan]
        z.update(zip(shifts, compute_statistics(shifts), strict=True))
        pending = []
        for side, scan in scans.items():
            if accepted := [end for shift, end in scan.items() if abs(z[shift]) < critical_value]:
                limits[side] = accepted[-1] + 0.0
                pending.append(side)
    return (zero_start + zero_end) / 2, limits[-1], limits[1]


def _find_midpoint(bracket: _Bracket) -> float | None:
    """Return the midpoint of `bracket`, or None if no float lies inside."""
    low, high = bracket
    middle = low / 2 + high / 2
    return middle if low < middle < high else None


class _PairwiseDifferences:
    """All differences x − y of finite values within each of `pairs`, without forming them."""

    def __init__(self, pairs: Sequence[tuple[Floats, Floats]]) -> None:
        finite = [[np.unique(values[np.isfinite(values)]) for values in pair] for pair in pairs]
        # An infinite sentinel at each end of y gives every x a neighbour on both sides.
        self._pairs = [
            (x, np.concatenate([[-np.inf], y, [np.inf]])) for x, y in finite if len(x) and len(y)
        ]
        self.range = (
            float(min((x[0] - y[-2] for x, y in self._pairs), default=0.0)),
            float(max((x[-1] - y[1] for x, y in self._pairs), default=0.0)),
        )
        self.bisect = cache(self._bisect)

    def _bisect(self, bracket: _Bracket, keeps_upper_half: bool) -> _Bracket:
        """Return one half of `bracket`, with its new end moved inward to the nearest difference."""
        low, high = bracket
        middle = low / 2 + high / 2
        # Rounding error can put the nearest difference just on the wrong side of `middle`.
        if keeps_upper_half:
            above = (x - y[y.searchsorted(x - middle, "right") - 1] for x, y in self._pairs)
            return min(max(float(min(map(np.ndarray.min, above))), middle), high), high
        below = (x - y[y.searchsorted(x - middle, "left")] for x, y in self._pairs)
        return low, max(min(float(max(map(np.ndarray.max, below))), middle), low)

    def list_steps(self, start: float, side: int, count: int) -> dict[float, float]:
        """Map shifts above (`side` 1) or below (−1) `start` to the difference that ends their step.

        The shifts are the nearest `count` differences and the midpoints before them, outward.
        """
        nearest = [np.empty(0)]
        for x, y in self._pairs:
            indices = y.searchsorted(x - start)[:, None] - side * np.arange(-1, count + 2)
            nearest.append((x[:, None] - y.take(indices, mode="clip")).ravel())
        ends = np.unique(side * np.concatenate(nearest))
        steps: dict[float, float] = {}
        previous = start
        for end in (side * ends[(ends > side * start) & (ends < np.inf)][:count]).tolist():
            steps |= {previous / 2 + end / 2: end, end: end}
            previous = end
        return steps

    def iter_midpoints(self, bracket: _Bracket, step_count: int) -> Iterator[float]:
        """Yield every midpoint that the next `step_count` bisections of `bracket` could test."""
        if (middle := _find_midpoint(bracket)) is None:
            return
        yield middle
        if step_count > 1:
            for keeps_upper_half in (False, True):
                half = self.bisect(bracket, keeps_upper_half)
                yield from self.iter_midpoints(half, step_count - 1)

"""Comparisons of two sets of cells by all pairs of their subjects.

See "Win probabilities", "Wins, losses and ties" and "Strata" in docs/methods.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from .adjustment import CovariateAdjustment, adjust_for_covariates
from .arrays import Floats, Ints, iter_slices, sum_by_label
from .covariance import are_sizes_unequal
from .distributions import WeightedDistribution, compute_stratum_weights
from .estimate import Estimate
from .sampling_units import IndependentSubjects
from .shifts import find_shift_limits
from .weights import InfluenceAccumulator
from .wins import PROBABILITY_TOLERANCE, GroupSums, WinLossProportions, WinProbability, WinTest

type DistributionPairs = Sequence[tuple[WeightedDistribution, WeightedDistribution]]
type _PairRanges = tuple[_TieRanges, _TieRanges]
type PairScores = Callable[
    [WeightedDistribution, WeightedDistribution, _PairRanges], tuple[Floats, Floats]
]
"""For r types of pair, such as a win, returns φ at the entries of both distributions: the weight of
the other distribution with which an entry forms such a pair. The shapes are (k₁, r) and (k₂, r)."""

# In a small trial, several shifts take little longer than one. The limit is on shifts · subjects.
_MAX_SHIFT_BLOCK_FLOATS = 4000
_MIN_SHIFT_BLOCK_FOR_LOOKAHEAD = 16
# The variance can outgrow θ − ½ for a few steps. In a large trial those steps are negligible.
_MAX_SHIFT_SCAN_COUNT = 16


class LevelComparison(Protocol):
    """What every design provides to compare two levels. See `CellComparison`."""

    @property
    def win_probability(self) -> WinTest: ...
    def estimate_shift(self, alpha: float) -> tuple[float, float, float]: ...
    def estimate_proportions(self, alpha: float) -> WinLossProportions: ...


class _TieRanges(NamedTuple):
    """For each entry, the slots of another distribution before and after its ties, (..., k)."""

    start: Ints
    end: Ints


def _find_tie_ranges(
    first: WeightedDistribution, second: WeightedDistribution, shifts: Floats | None = None
) -> _PairRanges:
    """Locate the entries of each distribution in the other, as (n_shifts, k) arrays.

    Each of `shifts` is subtracted from the values of `first`, and moves none past an event.
    """
    keys = first.keys[None]
    if shifts is not None:
        keys = keys - 1j * np.outer(shifts, first.is_measured)
    start = second.keys.searchsorted(keys)
    end, is_tied = start.copy(), second.keys.take(start, mode="clip") == keys
    end[is_tied] = second.keys.searchsorted(keys[is_tied], "right")

    # The entries of `first` below entry j of `second` are those that end at or before j. Counting
    # them saves a second search, and keeps both directions consistent under rounding.
    width = len(second.keys) + 1
    bins = np.array([end, start]).reshape(-1, keys.shape[1])
    bins += np.arange(0, len(bins) * width, width)[:, None]
    counts = np.bincount(bins.ravel(), minlength=len(bins) * width).reshape(2, -1, width)
    reverse = counts[..., :-1].cumsum(axis=-1) + second.segments.labels
    segment = first.segments.labels
    return _TieRanges(start + segment, end + segment), _TieRanges(*reverse)


def _compute_placements(cell: WeightedDistribution, ranges: _TieRanges) -> Floats:
    """Return the distribution function (k, n_shifts) of `cell` at `ranges`; ties count half."""
    cumulative = cell.cumulative_weights
    return (cumulative[ranges.start] + cumulative[ranges.end]).T / 2


def _compute_tied_weights(cell: WeightedDistribution, ranges: _TieRanges) -> Floats:
    """Return the weight (k, n_shifts) of the entries of `cell` within `ranges`."""
    cumulative = cell.cumulative_weights
    return (cumulative[ranges.end] - cumulative[ranges.start]).T


def _score_wins(
    first: WeightedDistribution, second: WeightedDistribution, ranges: _PairRanges
) -> tuple[Floats, Floats]:
    """Return φ of a win of `first`, with ties as one half: one column for each shift."""
    return _compute_placements(second, ranges[0]), 1 - _compute_placements(first, ranges[1])


def _append_null_scores(
    wins: Floats, cell: WeightedDistribution, other: WeightedDistribution, *, is_first: bool
) -> Floats:
    """Return `wins` (k, r), the φ of `cell`, then H for the first cell or 1 − H for the second.

    H mixes the distribution functions of both cells by their counts.
    """
    proportion = cell.known_counts / np.maximum(cell.known_counts + other.known_counts, 1)
    proportion = cell.segments.expand_values(proportion)
    own = proportion * (cell.placements if is_first else 1 - cell.placements)
    return np.concatenate([wins.T, own + (1 - proportion) * wins.T]).T


def _score_wins_and_null(
    first: WeightedDistribution, second: WeightedDistribution, ranges: _PairRanges
) -> tuple[Floats, Floats]:
    """Return the r columns of `_score_wins`, then the r whose influence is ψ⁰."""
    of_first, of_second = _score_wins(first, second, ranges)
    return (
        _append_null_scores(of_first, first, second, is_first=True),
        _append_null_scores(of_second, second, first, is_first=False),
    )


def _score_ties(
    first: WeightedDistribution, second: WeightedDistribution, ranges: _PairRanges
) -> tuple[Floats, Floats]:
    """Return φ of a tie, in one column."""
    return _compute_tied_weights(second, ranges[0]), _compute_tied_weights(first, ranges[1])


def _score_wins_by_type(
    first: WeightedDistribution,
    second: WeightedDistribution,
    ranges: _PairRanges,
    type_count: int,
    sign: int,
) -> tuple[Floats, Floats]:
    """Return φ of the wins of `first`, then of its losses, by the loser's event type or value."""

    def sum_beyond(
        cell: WeightedDistribution, masses: Floats, ranges: _TieRanges, segment: Ints, side: int
    ) -> Floats:
        """Sum `masses` over the entries of `cell` above (`side` 1) or below (−1) `ranges`."""
        sums = cell.segments.accumulate_entries(masses)
        if side < 0:
            return sums[ranges.start[0]]
        return sums[cell.segments.last_slots[segment]] - sums[ranges.end[0]]

    wins, losses = [], []
    for own, other, in_other in zip((first, second), (second, first), ranges, strict=True):
        # The type −1 of a value selects the last column.
        own_types, other_types = (np.eye(type_count + 1)[x.event_types] for x in (own, other))
        weights, segment = other.weights[:, None], own.segments.labels
        wins.append(sum_beyond(other, weights * other_types, in_other, segment, -sign))
        losses.append(own_types * sum_beyond(other, weights, in_other, segment, sign))
    return np.hstack([wins[0], losses[0]]), np.hstack([losses[1], wins[1]])


def _sum_influence(cells: Sequence[WeightedDistribution], scores: Sequence[Floats]) -> Floats:
    """Return the influence (..., n, r) on Σ weight · φ over all `cells`, with `scores` φ (k, r)."""
    total = InfluenceAccumulator(cells[0].subject_shape, scores[0].shape[1])
    for cell, phi in zip(cells, scores, strict=True):
        cell.add_influence(phi, total)
    return total.compute_total()


class WinEstimate(NamedTuple):
    """What the tests of r win probabilities need, before the covariate adjustment."""

    values: Floats
    """θ_raw, (..., r)."""
    influence: Floats
    """ψ in r columns, then ψ⁰ in r columns: (..., n, 2 r)."""
    ties: Floats
    """The proportion of tied pairs, (..., r)."""
    squared_weights: Floats
    """Each group's Σ u², broadcastable to (..., n_groups, r)."""


@dataclass(frozen=True, eq=False)
class CellComparison:
    """The first distribution of each of `pairs` against the second, averaged over the pairs.

    Within a pair, the strata have van Elteren's weights. Only `estimate_wins` and
    `test_estimate` accept a batch of trials.

    Parameters
    ----------
    pairs : sequence of (WeightedDistribution, WeightedDistribution)
    adjustment : CovariateAdjustment
    group : (n,)
        Unlike the groups of `adjustment`, these are not split by strata.
    sign : {1, −1}
        1 if higher values win.
    """

    pairs: DistributionPairs
    adjustment: CovariateAdjustment
    group: Ints
    sign: int = 1

    @cached_property
    def _segment_weights(self) -> list[Floats]:
        """For each pair, its weight times that of each stratum: (n_segments,)."""
        trial_count, weights = prod(self.pairs[0][0].subject_shape[:-1]), []
        for first, second in self.pairs:
            by_trial = np.ones((trial_count, 1))
            if first.segments.count > trial_count:
                by_trial = compute_stratum_weights(first, second).reshape(trial_count, -1)
            weights.append(
                (by_trial / by_trial.sum(axis=1, keepdims=True)).ravel() / len(self.pairs)
            )
        return weights

    @cached_property
    def _entry_weights(self) -> list[list[Floats]]:
        """The same for the entries of both distributions, broadcastable to (k, 1)."""
        pairs = zip(self.pairs, self._segment_weights, strict=True)
        return [
            [cell.segments.expand_values(weights)[:, None] for cell in pair]
            for pair, weights in pairs
        ]

    @cached_property
    def _tie_ranges(self) -> list[_PairRanges]:
        return [_find_tie_ranges(*pair) for pair in self.pairs]

    def _sum_scores(self, scores: Sequence[Floats]) -> Floats:
        """Return Σ u φ (..., r), for the weighted `scores` (k, r) of each first distribution."""
        by_segment = sum(
            first.segments.project_columns(first.weights[None], phi)[:, 0]
            for (first, _), phi in zip(self.pairs, scores, strict=True)
        )
        batch_shape = self.pairs[0][0].subject_shape[:-1]
        return np.transpose(by_segment).reshape(*batch_shape, -1, scores[0].shape[1]).sum(axis=-2)

    def estimate_unadjusted(
        self, score: PairScores = _score_wins, ranges: Sequence[_PairRanges] | None = None
    ) -> Estimate:
        """Return the proportions of the r types of pair that `score` defines; by default θ.

        `ranges` has the tie ranges of each pair after a shift.
        """
        scores: list[Floats] = []
        for pair, pair_ranges, weights in zip(
            self.pairs, ranges or self._tie_ranges, self._entry_weights, strict=True
        ):
            scores += map(np.multiply, score(*pair, pair_ranges), weights, strict=True)
        cells = [cell for pair in self.pairs for cell in pair]
        return Estimate(self._sum_scores(scores[::2]), _sum_influence(cells, scores))

    def _compute_subject_weights(self, cells: Sequence[WeightedDistribution], side: int) -> Floats:
        """Return u (..., n, 1) in `cells`, which have the entries of one `side` of `pairs`."""
        shape = cells[0].subject_shape
        weights = np.zeros(prod(shape))
        for cell, factors in zip(cells, self._entry_weights, strict=True):
            weights += np.bincount(cell.subjects, cell.weights * factors[side][:, 0], len(weights))
        return weights.reshape(*shape, 1)

    def _sum_by_group(self, values: Floats) -> Floats:
        return sum_by_label(self.group, values, int(self.group.max()) + 1)

    @cached_property
    def _side_sums(self) -> tuple[Floats, Floats]:
        """Each group's Σ u² (..., n_groups, 1), and its λ on each side (..., n_groups, 2)."""
        sides = enumerate(zip(*self.pairs, strict=True))
        weights = [self._compute_subject_weights(cells, side) for side, cells in sides]
        counts = [self._sum_by_group(np.sign(side)) for side in weights]
        return self._sum_by_group(np.square(weights[0] + weights[1])), np.concatenate(counts, -1)

    @cached_property
    def _is_within_subjects(self) -> bool:
        return bool(self._side_sums[1].all(axis=-1).any())

    def estimate_wins(self, shifts: Floats | None = None) -> WinEstimate:
        """Return θ, or one θ for each of `shifts` (r,) that is subtracted from the first side."""
        ranges = self._tie_ranges
        if shifts is not None:
            ranges = [_find_tie_ranges(*pair, shifts) for pair in self.pairs]
        estimate = self.estimate_unadjusted(_score_wins_and_null, ranges)
        by_pair = zip(self.pairs, ranges, self._entry_weights, strict=True)
        ties = self._sum_scores([_compute_tied_weights(y, r[0]) * w[0] for (_, y), r, w in by_pair])
        values = estimate.values[..., : ties.shape[-1]]
        return WinEstimate(values, estimate.influence, ties, self._side_sums[0])

    def estimate_reweighted(
        self,
        firsts: Sequence[Sequence[WeightedDistribution]],
        seconds: Sequence[Sequence[WeightedDistribution]],
    ) -> WinEstimate:
        """Return θ of each of s `firsts` against each of t `seconds`, s · t in all.

        Each holds one distribution for each of `pairs`, with the same entries and other weights.
        θ is bilinear in the weights, so s + t influence functions give all of them.
        """
        of_firsts, of_seconds, ties = [], [], []
        for index, (in_second, in_first) in enumerate(self._tie_ranges):
            of_firsts.append(np.hstack([_compute_placements(y[index], in_second) for y in seconds]))
            losses = np.hstack([_compute_placements(x[index], in_first) for x in firsts])
            of_seconds.append(1 - losses)
            ties.append(np.hstack([_compute_tied_weights(y[index], in_second) for y in seconds]))

        def sum_side(
            versions: Sequence[Sequence[WeightedDistribution]], wins: list[Floats], side: int
        ) -> tuple[Floats, Floats]:
            """Return the influence (n, 2, versions, other versions), and Σ u² by group."""
            influences = []
            for cells in versions:
                by_pair = zip(wins, cells, self.pairs, self._entry_weights, strict=True)
                scores = [
                    _append_null_scores(phi, cell, pair[1 - side], is_first=not side) * w[side]
                    for phi, cell, pair, w in by_pair
                ]
                influences.append(_sum_influence(cells, scores).reshape(len(self.group), 2, -1))
            weights = np.hstack([self._compute_subject_weights(cells, side) for cells in versions])
            return np.stack(influences, axis=2), self._sum_by_group(np.square(weights))

        influence, first_squares = sum_side(firsts, of_firsts, 0)
        second_influence, second_squares = sum_side(seconds, of_seconds, 1)
        influence += second_influence.mT
        factors = [weights[0][:, 0] for weights in self._entry_weights]
        weights = np.array(
            [
                np.concatenate([x.weights * factor for x, factor in zip(xs, factors, strict=True)])
                for xs in firsts
            ]
        )
        return WinEstimate(
            (weights @ np.concatenate(of_firsts)).ravel(),
            influence.reshape(len(influence), -1),
            (weights @ np.concatenate(ties)).ravel(),
            (first_squares[:, :, None] + second_squares[:, None]).reshape(len(first_squares), -1),
        )

    @cached_property
    def win_probability(self) -> WinProbability:
        """θ of the first distributions, adjusted for the covariates."""
        win = self.test_estimate(self.estimate_wins())[0]
        return win if self.sign > 0 else win.mirror()

    @cached_property
    def _min_unit_count(self) -> Ints:
        """The independent units with a value or an event in the smallest cell, (..., 1)."""
        shape, labels = self.pairs[0][0].subject_shape, self.adjustment.units.labels
        # Each subject's unit, numbered through the trials.
        unit = (np.arange(0, prod(shape), shape[-1])[:, None] + labels).ravel()
        counts = []
        for pair, weights in zip(self.pairs, self._segment_weights, strict=True):
            for cell in pair:
                is_known = np.zeros(shape, dtype=bool)
                is_known.ravel()[unit[cell.known_subjects]] = True
                counts.append(is_known.sum(axis=-1))
                if not weights.all():
                    # The subjects of a stratum without weight do not count.
                    by_stratum = cell.known_counts * (weights > 0)
                    counts.append(by_stratum.reshape(*shape[:-1], -1).sum(axis=-1))
        return np.array(counts).min(axis=0)[..., None]

    def test_estimate(self, unadjusted: WinEstimate) -> WinProbability:
        """Adjust r estimates of θ that rest on the subjects of `pairs`, and return their tests.

        The fields have the shape (..., r), and `sign` is not applied.
        """
        raw_theta, r, units = unadjusted.values, unadjusted.values.shape[-1], self.adjustment.units
        if self._is_within_subjects:
            return self._test_within_subjects(Estimate(raw_theta, unadjusted.influence[..., :r]))
        both = Estimate(np.concatenate([raw_theta, raw_theta], axis=-1), unadjusted.influence)
        adjusted = adjust_for_covariates(both, self.adjustment)
        scaled = units.scale_influence(adjusted.influence)
        win = self._build_test(adjusted.values[..., :r], scaled[..., :r], raw_theta)
        if not isinstance(units, IndependentSubjects):
            return win
        side_counts = self._side_sums[1]
        sums = GroupSums.from_influence(scaled, self.group, unadjusted.squared_weights, side_counts)
        is_unbalanced = are_sizes_unequal(np.bincount(self.group))
        win = win.shrink_variance(sums, raw_theta, unadjusted.ties, is_unbalanced=is_unbalanced)
        # Covariates leave a small group's variance uncertain, whichever group is more variable.
        return replace(win, df=win.family_df) if self.adjustment.is_active else win

    def _build_test(self, theta: Floats, scaled: Floats, proportion: Floats) -> WinProbability:
        df = self.adjustment.units.compute_wald_df(scaled)
        return WinProbability.from_influence(theta, scaled.mT, df, self._min_unit_count, proportion)

    def _test_within_subjects(self, unadjusted: Estimate) -> WinProbability:
        adjustment, scale = self.adjustment, self.adjustment.units.scale_influence
        adjusted = adjust_for_covariates(unadjusted, adjustment)
        win = self._build_test(adjusted.values, scale(adjusted.influence), adjusted.values)
        if not adjustment.is_active or (win.effective_size >= self._min_unit_count).all():
            return win
        # The adjustment can take θ close to a bound and leave its variance as it was. Then n*
        # would vanish, and the clearest difference would have the largest p-value.
        raw_theta, centred = unadjusted.values, adjustment.centre_influence(unadjusted.influence)
        raw_size = self._build_test(raw_theta, scale(centred), raw_theta).effective_size
        min_size = np.minimum(self._min_unit_count, raw_size) / adjustment.inflation.max() ** 2
        return replace(win, effective_size=np.maximum(win.effective_size, min_size))

    def test_shifts(self, shifts: Floats) -> WinProbability:
        """Return the tests with each of `shifts` (r,) subtracted from the first side's values."""
        return self.test_estimate(self.estimate_wins(shifts))

    def estimate_shift(self, alpha: float) -> tuple[float, float, float]:
        """Return the Hodges–Lehmann shift, first minus second, and its 1 − `alpha` limits.

        With events, a shift that does not exist is NaN; without events it is infinite.
        """
        block_size = max(_MAX_SHIFT_BLOCK_FLOATS // self.pairs[0][0].subject_shape[-1], 1)

        def compute_statistics(shifts: list[float]) -> list[float]:
            statistics = []
            for block in iter_slices(len(shifts), block_size):
                win = self.test_shifts(np.array(shifts[block]))
                # The continuity correction makes Z zero near θ = ½ too, so θ supplies the sign.
                excess = win.estimate - 0.5
                sign = np.sign(excess) * (abs(excess) > PROBABILITY_TOLERANCE)
                statistics += (sign * np.maximum(abs(win.normal_score), 1e-300)).tolist()
            return statistics

        values = [(x.measured_values, y.measured_values) for x, y in self.pairs]
        critical_value = float(-special.ndtri(alpha / 2))
        steps_per_call = 2 if block_size >= _MIN_SHIFT_BLOCK_FOR_LOOKAHEAD else 1
        scan_count = 0 if self._is_within_subjects else min(block_size // 4, _MAX_SHIFT_SCAN_COUNT)
        limits = np.array(
            find_shift_limits(
                values, compute_statistics, critical_value, steps_per_call, scan_count
            )
        )
        if not all(cell.is_measured.all() for pair in self.pairs for cell in pair):
            limits[np.isinf(limits) | np.isinf(limits[0])] = np.nan
        shift, low, high = limits.tolist()
        return shift, low, high

    def estimate_proportions(self, alpha: float) -> WinLossProportions:
        """Return the proportions of wins, losses and ties, and the win ratio with its limits."""
        win = self.win_probability
        ties = adjust_for_covariates(self.estimate_unadjusted(_score_ties), self.adjustment)
        result = WinLossProportions.from_win_probability(win.estimate, ties.values[0])
        if not (result.wins > 0 and result.losses > 0 and win.is_regular):
            return result
        # The influence is linear in φ, so those of θ and of the ties determine all others.
        half_ties = self.adjustment.units.scale_influence(ties.influence)[:, 0] / 2
        of_wins, of_losses = win.influence - half_ties, -half_ties - win.influence
        log_std_error = np.linalg.norm(of_wins / result.wins - of_losses / result.losses)
        # A ratio that is adjusted almost to 0 or infinity has limits that would overflow.
        factor = float(np.exp(min(win.compute_critical_value(alpha) * log_std_error, 700)))
        ratio = result.win_ratio
        return result._replace(win_ratio_low=ratio / factor, win_ratio_high=ratio * factor)

    def decompose_by_event_type(self, type_count: int) -> Floats:
        """Split the wins and the losses by the loser's event type: (2, `type_count` + 1).

        The last column holds the pairs without an event. Each row sums to its proportion in
        `estimate_proportions`. `sign` must be that of the events.
        """
        score = partial(_score_wins_by_type, type_count=type_count, sign=self.sign)
        parts = adjust_for_covariates(self.estimate_unadjusted(score), self.adjustment).values
        # The adjustment can take a small part below 0. It is set to 0, and the others are rescaled.
        parts = np.where(parts > PROBABILITY_TOLERANCE, parts, 0.0).reshape(2, -1)
        totals = np.array(self.estimate_proportions(alpha=1.0)[:2])[:, None]
        return parts * totals / parts.sum(axis=1, keepdims=True).clip(PROBABILITY_TOLERANCE)

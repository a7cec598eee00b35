"""The weights by which a cell's values represent its missing subjects, and their influence.

Each segment (see `segments`) has weights of its own that sum to 1. See "Imputation weights" and
"Influence" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from .arrays import Floats, Ints
from .imputation.model import FittedMeans
from .segments import Segments

type Move = float | Floats

# No tilt reaches the end of the scores' range, so its target stays this proportion inside.
_TARGET_INSET = 1e-3
_TILT_TOLERANCE = 1e-13
_MAX_TILT_ITERATIONS = 200
_MAX_TILT = 1e100
_MAX_LEVERAGE = 0.5
# Up to this many columns, indexing each column is several times faster than indexing rows.
_MAX_NARROW_COLUMNS = 4


def compute_tilted_weights(deviations: Floats, segments: Segments) -> Floats:
    """Return weights ∝ exp(t · deviations), with the sum 1 and the mean deviation 0: (k,) -> (k,).

    Each segment has its own t. Its `deviations` must lie in [−1, 1], and have both signs unless
    all are 0.
    """
    powers = np.array([np.ones(len(deviations)), deviations, np.square(deviations)])
    # With one segment the state is three floats, which is several times faster than three arrays.
    is_scalar = segments.count == 1
    t: Any = 0.0
    low, high, masses = -_MAX_TILT, _MAX_TILT, powers[0]
    for _ in range(_MAX_TILT_ITERATIONS):
        sums = segments.project_columns(powers, masses[:, None])[0]
        total, first_moment, second_moment = sums.ravel().tolist() if is_scalar else sums
        total += total == 0
        mean = first_moment / total
        if not np.count_nonzero(abs(mean) >= _TILT_TOLERANCE):
            break
        # The mean rises with t, and its derivative is the variance. Newton's step overshoots when
        # one weight dominates, so limit the step, keep a bracket, and bisect on leaving it.
        low, high = _select(mean < 0, t, low), _select(mean > 0, t, high)
        variance = second_moment / total - mean * mean
        min_variance = abs(mean) / (2 * abs(t) + 10) + 1e-30
        t = t - mean / _select(variance > min_variance, variance, min_variance)
        t = _select((low <= t) & (t <= high), t, (low + high) / 2)
        masses = np.exp(segments.expand_values(t) * deviations)
    return masses / segments.expand_values(total)


def _select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return `np.where` of finite numbers, without converting floats to arrays."""
    return condition * if_true + (1 - condition) * if_false


class Prediction(NamedTuple):
    """What the imputation model says about one cell.

    A segment that is not tilted has 0 in `targets`, `bounds` and `inverse_ranges`.
    """

    scores: Floats
    """z, of each value: (k,)."""
    targets: Floats
    """τ, the mean prediction for the missing subjects: (n_segments,)."""
    bounds: Floats
    """The lowest and the highest attainable target: (2, n_segments)."""
    inverse_ranges: Floats
    """The reciprocal of the range of the scores: (n_segments,)."""
    means: FittedMeans
    strata: Ints
    """The strata that are tilted in any trial: (t,)."""
    indices: Ints
    """Their column and their part in `means`: (2, t)."""

    def clip_targets(self, move: Move) -> Floats:
        """Return τ + `move` within `bounds`."""
        return np.minimum(np.maximum(self.targets + move, self.bounds[0]), self.bounds[1])


class InfluenceAccumulator:
    """Sums the influence on r estimates, for subjects of the `shape` (n,) or (trials, n).

    The terms b · J through the imputation model involve every subject, so they are collected and
    multiplied out together.
    """

    def __init__(self, shape: tuple[int, ...], r: int) -> None:
        self._shape = shape
        self._is_narrow = r <= _MAX_NARROW_COLUMNS
        self.direct = np.zeros((prod(shape), r), order="F" if self._is_narrow else "C")
        self._model_terms: list[tuple[Prediction, Floats]] = []

    def add_rows(self, subjects: Ints, rows: Floats, *, has_duplicates: bool = False) -> None:
        """Add `rows` (k, r), or one row for all, to the influence of `subjects` (k,)."""
        if self._is_narrow:
            for total, column in zip(self.direct.T, rows.T, strict=True):
                np.add.at(total, subjects, column)
        elif has_duplicates:
            np.add.at(self.direct, subjects, rows)
        else:
            self.direct[subjects] += rows

    def add_model_term(self, prediction: Prediction, slopes: Floats) -> None:
        """Add b · J for the `slopes` b (n_segments, r) of one cell."""
        by_trial = slopes.reshape(prod(self._shape[:-1]), -1, slopes.shape[1])
        self._model_terms.append((prediction, by_trial.take(prediction.strata, axis=1)))

    def compute_total(self) -> Floats:
        """Return the influence, (..., n, r)."""
        total = self.direct.reshape(*self._shape, -1)
        if not self._model_terms:
            return total
        predictions, slopes = zip(*self._model_terms, strict=True)
        columns, parts = np.concatenate([term.indices for term in predictions], axis=1)
        modelled = predictions[0].means.combine_influence(columns, parts, np.concatenate(slopes, 1))
        return total + modelled.reshape(total.shape)


@dataclass(frozen=True, eq=False)
class WeightedValues:
    """The k values of a cell's *members*: its subjects who have had no event.

    Parameters
    ----------
    values : (k,)
        Sorted by segment, then by tier, then by value.
    subjects : (k,)
        The subject of each value, numbered through the trials of a batch.
    base_weights : (k,)
        The weights under MCAR.
    segments : Segments
        Of `values`.
    observed_counts : (n_segments,)
        The members with a value. With replicates, they are fewer than the values.
    missing_subjects : (n_missing,)
        The members without a value, sorted by segment.
    missing_segments : Segments
        Of `missing_subjects`.
    leverage_units : (trials · n,), optional
        Labels of the units whose total weight is a value's leverage; by default, the subjects.
        Each unit must lie in one segment.
    prediction : Prediction, optional
        None under MCAR, and where no segment is tilted.
    move : float or (n_segments,)
        What a sensitivity scenario adds to τ.
    tiers : (k,) or 0
        As in `build_sort_keys`.
    """

    values: Floats
    subjects: Ints
    base_weights: Floats
    segments: Segments
    observed_counts: Ints
    missing_subjects: Ints
    missing_segments: Segments
    leverage_units: Ints | None = None
    prediction: Prediction | None = None
    move: Move = 0.0
    tiers: Ints | int = 0

    @cached_property
    def member_counts(self) -> Ints:
        """The members with or without a value, (n_segments,)."""
        return self.observed_counts + self.missing_segments.sizes

    @cached_property
    def _member_weight(self) -> Floats:
        """1 / n_i, (n_segments,)."""
        return 1 / np.maximum(self.member_counts, 1)

    @cached_property
    def _missing_proportion(self) -> Floats:
        """π, (n_segments,)."""
        return self.missing_segments.sizes * self._member_weight

    @cached_property
    def _has_replicates(self) -> bool:
        return len(self.values) > self.observed_counts.sum()

    def attach_prediction(
        self, completed: Floats, means: FittedMeans, column: int, parts: Ints, min_values: int
    ) -> Self:
        """Return these values with weights that are tilted towards the model's predictions.

        Parameters
        ----------
        completed : (trials · n,)
            Every subject's observed or predicted score.
        means : FittedMeans
        column : int
            The score's index in `means`.
        parts : (n_strata,)
            The part in `means` of each stratum.
        min_values : int
            A segment with fewer values is not tilted, nor one without variation or missing values.
        """
        sizes, missing_counts = self.segments.sizes, self.missing_segments.sizes
        candidates = np.flatnonzero((sizes >= min_values) & (missing_counts > 0))
        scores, ends = completed[self.subjects], self.segments.ends[candidates]
        lowest, highest = scores[ends - sizes[candidates]], scores[ends - 1]
        varies = lowest < highest
        tilted, lowest, highest = candidates[varies], lowest[varies], highest[varies]
        if not len(tilted):
            return self
        sums = self.missing_segments.sum_entries(completed[self.missing_subjects])[tilted]
        inset, fields = _TARGET_INSET * (highest - lowest), np.zeros((4, self.segments.count))
        fields[0, tilted] = sums / missing_counts[tilted]
        fields[1:, tilted] = lowest + inset, highest - inset, 1 / (highest - lowest)
        strata = np.flatnonzero(np.bincount(tilted % len(parts)))
        indices = np.array([np.full(len(strata), column), parts[strata]])
        prediction = Prediction(scores, fields[0], fields[1:3], fields[3], means, strata, indices)
        return replace(self, prediction=prediction)

    @cached_property
    def imputation_weights(self) -> Floats:
        """v (k,), the weights that represent the missing members."""
        if (prediction := self.prediction) is None:
            return self.base_weights
        deviations = prediction.scores - self.segments.expand_values(
            prediction.clip_targets(self.move)
        )
        deviations *= self.segments.expand_values(prediction.inverse_ranges)
        return compute_tilted_weights(deviations, self.segments)

    @cached_property
    def weights(self) -> Floats:
        """u (k,), the weights that represent all members."""
        if self.prediction is None:
            return self.base_weights
        proportion = self.segments.expand_values(self._missing_proportion)
        return self.base_weights + proportion * (self.imputation_weights - self.base_weights)

    def compute_attained_move(self, move: Move) -> Floats:
        """Return as much of `move` as the range of the scores allows, (n_segments,)."""
        if self.prediction is None:
            return np.zeros(self.segments.count)
        return self.prediction.clip_targets(move) - self.prediction.clip_targets(0.0)

    def impute_extreme(self, tier: int) -> Self:
        """Return the cell in which all missing members tie in `tier`, beyond the values."""
        missing_count, segments = len(self.missing_subjects), self.segments
        tiers = np.repeat([0, tier], [len(self.values), missing_count])
        order = np.lexsort([tiers, np.append(segments.labels, self.missing_segments.labels)])
        weights = np.append(
            self.base_weights * segments.expand_values(1 - self._missing_proportion),
            self._member_weight[self.missing_segments.labels],
        )
        return replace(
            self,
            values=np.append(self.values, np.zeros(missing_count))[order],
            subjects=np.append(self.subjects, self.missing_subjects)[order],
            base_weights=weights[order],
            segments=Segments(segments.sizes + self.missing_segments.sizes),
            observed_counts=self.member_counts,
            missing_subjects=self.missing_subjects[:0],
            missing_segments=Segments(np.zeros_like(segments.sizes)),
            prediction=None,
            tiers=tiers[order],
        )

    def add_influence(self, scores: Floats, total: InfluenceAccumulator) -> None:
        """Add to `total` the influence on Σ u φ, for the r columns φ of `scores` (k, r)."""
        to_sums, for_values, for_missing, own_factors = self._influence_operator
        sums = self.segments.project_columns(to_sums, scores)
        of_values = self.segments.combine_basis(for_values, sums)
        of_values += own_factors * scores
        total.add_rows(self.subjects, of_values, has_duplicates=self._has_replicates)
        if self.prediction is not None:
            of_missing = np.vecdot(sums, for_missing, axis=-2)
            total.add_rows(self.missing_subjects, self.missing_segments.expand_values(of_missing).T)
            total.add_model_term(self.prediction, sums[:, 0].T)

    @cached_property
    def _influence_operator(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A subject's influence is linear in its own φ and in j sums over its segment.

        Those sums are b, ē_u and ē_v; without a prediction, ē_u alone. The fields are the map from
        φ to the sums (j, k), the sums' coefficients for the values (j, k) and for the missing
        members (j, n_segments), and the coefficient of a value's own φ (k, 1).
        """
        segments, u, leverage_factors = (
            self.segments,
            self.weights,
            self._compute_leverage_factors(),
        )
        own = u * leverage_factors
        if self.prediction is None:
            return u[None], -own[None], np.zeros((1, segments.count)), own[:, None]
        # b is the slope of φ on z by least squares with the weights u, and e = φ − b z.
        v, z = self.imputation_weights, self.prediction.scores
        z = z - segments.expand_values(segments.sum_entries(u * z))
        is_tilted = self.prediction.inverse_ranges > 0
        to_slope = u * z
        to_slope *= segments.expand_values(
            is_tilted / (segments.sum_entries(to_slope * z) + ~is_tilted)
        )
        to_sums = np.array(
            [to_slope, u, v - segments.expand_values(segments.sum_entries(v * z)) * to_slope]
        )
        imputed = segments.expand_values(self._missing_proportion) * v * leverage_factors
        for_values = np.array([-own * z, imputed - own, -imputed])
        for_missing = np.array([[0.0], [-1.0], [1.0]]) * self._member_weight
        if np.any(self.move):
            # A move of τ shifts the mean score by π times as much, and π is an estimate too.
            per_member = self.compute_attained_move(self.move) * self._member_weight
            for_values[0] -= segments.expand_values(per_member * self._missing_proportion)
            for_missing[0] = per_member * (1 - self._missing_proportion)
        return to_sums, for_values, for_missing, own[:, None]

    def _compute_leverage_factors(self) -> Floats:
        """Return the factor (k,) for a residual that its own weight has shrunk.

        It is relative to the leverage without missing values, so it is 1 for complete data.
        """
        leverage, complete_leverage = self.weights, self.segments.expand_values(self._member_weight)
        if self.leverage_units is not None:
            members = np.append(np.unique(self.subjects), self.missing_subjects)
            units = self.leverage_units[self.subjects]
            leverage = np.bincount(units, leverage)[units]
            complete_leverage = complete_leverage * np.bincount(self.leverage_units[members])[units]
        elif self._has_replicates:
            leverage = np.bincount(self.subjects, leverage)[self.subjects]
        remainder = 1 - np.minimum(leverage, _MAX_LEVERAGE)
        return (1 - np.minimum(complete_leverage, _MAX_LEVERAGE)) / remainder

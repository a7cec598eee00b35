"""The tests of many simulated trials at once.

They run the steps of a single analysis along their batch axis, in which each trial is a segment.
See "Simulated trials" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .adjustment import CovariateAdjustment, impute_covariate_means
from .arrays import CACHE_FLOATS, Bools, Floats, Ints, iter_slices, sum_by_label
from .comparisons import CellComparison
from .covariance import CellLayout, PairwiseCovariance
from .distributions import DistributionBuilder, WeightedDistribution
from .dropout import compute_dropout_pvalue
from .estimands import RelativeEffect
from .imputation.model import Imputation, ImputationModel
from .observations import NO_EVENT, EventHistory
from .ranks import compute_normal_scores, compute_own_placements
from .reference import compute_ats_pvalues
from .sampling_units import build_sampling_units
from .streams import RandomStream, StreamBatch
from .wins import WinProbability


@dataclass(frozen=True, eq=False)
class TrialBatch:
    """Trials of one design. The kernels are fastest if the subjects are contiguous in memory.

    Parameters
    ----------
    values : (trials, n, d)
        With NaN where missing. Every cell must have two values.
    group : (n,)
        In ascending order.
    baseline : (trials, n), optional
        With NaN where missing. It must vary in every trial.
    is_dead : (trials, n, d), optional
        True from a subject's death on. No subject is censored.
    sign : {1, −1}
        As in `EventHistory`.
    cluster : (n,), optional
        It excludes `baseline`, and requires that every subject has a value.
    estimand : RelativeEffect
        It defines the rank scores of the terms' tests and of the dropout check.
    """

    values: Floats
    group: Ints
    baseline: Floats | None = None
    is_dead: Bools | None = None
    sign: int = 1
    cluster: Ints | None = None
    estimand: RelativeEffect = field(default_factory=RelativeEffect)

    def select_trials(self, trials: Bools | Ints) -> Self:
        return replace(
            self,
            values=self.values[trials],
            baseline=None if self.baseline is None else self.baseline[trials],
            is_dead=None if self.is_dead is None else self.is_dead[trials],
        )

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def is_included(self) -> Bools:
        """Whether an analysis keeps each subject, (trials, n). With deaths, it keeps all."""
        has_value = self.observed.any(axis=2) | (self.is_dead is not None)
        return has_value if self.baseline is None else has_value | ~np.isnan(self.baseline)

    @cached_property
    def centred_scores(self) -> tuple[Floats, Floats]:
        """The cells' mean rank scores (trials, a, d), and the residuals, with 0 where missing."""
        group, observed, shape = self.group, self.observed, (len(self.values), -1)
        group_count = group[-1] + 1
        sizes = counts = sum_by_label(group, observed, group_count)
        if self.is_dead is not None:
            sizes = counts + sum_by_label(group, self.is_dead, group_count)
        weights = self.estimand.compute_reference_weights(sizes.reshape(shape))
        masses = observed * (weights.reshape(counts.shape) / counts).take(group, axis=1)
        scores = compute_own_placements(self.values.reshape(shape), masses.reshape(shape))
        scores = scores.reshape(observed.shape) * observed
        means = sum_by_label(group, scores, group_count) / counts
        return means, (scores - means.take(group, axis=1)) * observed

    def compute_dropout_pvalues(self) -> Floats:
        """Return the p-value of the dropout check without a baseline, (trials,)."""
        expected = None if self.is_dead is None else ~self.is_dead
        if (self.observed == (True if expected is None else expected)).all():
            return np.full(len(self.values), np.nan)
        _, residuals = self.centred_scores
        units = build_sampling_units(self.group, self.cluster)
        return compute_dropout_pvalue(residuals, self.observed, units, expected=expected)


def compute_term_pvalues(
    batch: TrialBatch, bases: Sequence[Floats], streams: Sequence[RandomStream]
) -> Floats:
    """Return the wild bootstrap p-values (trials, bases) of the ATS; NaN without a variance.

    `batch` has no baseline, deaths or clusters. Each trial has one of `streams`, and so many
    subjects that its signs are random.
    """
    means, residuals = batch.centred_scores
    cells, draw_count = np.arange(means[0].size).reshape(means[0].shape), streams[0].n_resamples
    # A single analysis numbers only the subjects that it keeps.
    sign_indices = (batch.is_included.cumsum(axis=1) - 1).clip(0)
    p_values = []
    for trials in iter_slices(len(means), max(CACHE_FLOATS // (cells.size * draw_count), 1)):
        covariance = PairwiseCovariance(
            means[trials].reshape(-1, cells.size),
            residuals[trials],
            CellLayout(batch.group, cells, batch.observed[trials]),
            sign_indices=None if batch.is_included[trials].all() else sign_indices[trials],
        )
        stream = StreamBatch(0, draw_count, streams=streams[trials])
        p_values.append(compute_ats_pvalues(covariance, bases, stream)[1])
    return np.concatenate(p_values)


def compare_last_occasion(batch: TrialBatch, imputation: Imputation | None) -> WinProbability:
    """Return the win probability of group 1 over group 0, with fields (trials,) and no influence.

    `imputation` is as in `estimate_effects`, but not "by-group".
    """
    group, is_included = batch.group, batch.is_included
    if is_included.all() or (imputation is None and batch.baseline is None):
        return _compare_trials(batch, imputation)

    # The imputation model and the adjustment need the same group sizes in all trials.
    keys = is_included @ np.where(group == 0, len(group), 1)
    subsets = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    results = [
        _compare_trials(_drop_excluded_subjects(batch.select_trials(trials)), imputation)
        for trials in subsets
    ]
    return WinProbability.concatenate(results)[np.argsort(np.concatenate(subsets))]


def _drop_excluded_subjects(batch: TrialBatch) -> TrialBatch:
    """All trials of `batch` must exclude equally many subjects from each group."""
    subjects = batch.is_included.nonzero()[1].reshape(len(batch.values), -1)
    baseline = batch.baseline
    return replace(
        batch,
        values=np.take_along_axis(batch.values.mT, subjects[:, None], axis=2).mT,
        group=batch.group[subjects[0]],
        baseline=None if baseline is None else np.take_along_axis(baseline, subjects, axis=1),
    )


def _build_death_history(is_dead: Bools, sign: int) -> EventHistory:
    """Return the history of `is_dead` (trials, n, d), with subjects numbered through the trials.

    Every column has the grades of the last occasion, which is the only one compared.
    """
    occasion_count = is_dead.shape[2]
    first_occasion = occasion_count - is_dead.sum(axis=2).ravel()
    has_died = first_occasion < occasion_count
    return EventHistory(
        time=np.where(has_died, first_occasion, np.inf),
        grade=np.where(has_died, first_occasion, NO_EVENT)[:, None].repeat(occasion_count, axis=1),
        type_of_grade=np.zeros(occasion_count, dtype=np.intp),
        sign=sign,
    )


def _compare_trials(batch: TrialBatch, imputation: Imputation | None) -> WinProbability:
    values, group, is_included = (
        np.ascontiguousarray(batch.values.mT),
        batch.group,
        batch.is_included,
    )
    covariates = values[:, :0]
    if batch.baseline is not None:
        covariates = compute_normal_scores(batch.baseline[:, None])
    members, events, leverage_units, model = is_included[..., None], None, None, None
    if batch.is_dead is not None:
        members, events = ~batch.is_dead, _build_death_history(batch.is_dead, batch.sign)
    if batch.cluster is not None:
        leverage_units = (batch.cluster + len(group) * np.arange(len(values))[:, None]).ravel()
    if imputation is not None:
        filled = impute_covariate_means(covariates.mT).mT
        model = ImputationModel(
            compute_normal_scores(values),
            filled,
            group,
            imputation,
            members=None if events is None else members.mT,
        )
    else:
        values, members = values[:, -1:], members[..., -1:]
    builder = DistributionBuilder(
        group, np.zeros_like(group), ~np.isnan(values.mT), members, model, events, leverage_units
    )
    first, second = (_build_last_cell(builder, values, group, index) for index in (1, 0))
    adjustment = CovariateAdjustment(covariates.mT, build_sampling_units(group, batch.cluster))
    comparison = CellComparison([(first, second)], adjustment, group)
    estimate = comparison.estimate_wins()
    if not is_included.all():
        # The units apply n_i / (n_i − 1) for whole groups, where only the included subjects count.
        sizes = np.bincount(group)
        counts = np.column_stack([second.subject_counts, first.subject_counts])
        factors = np.sqrt(counts / (counts - 1) * (sizes - 1) / sizes).take(group, axis=1)
        estimate = estimate._replace(influence=estimate.influence * factors[..., None])
    return WinProbability.concatenate([comparison.test_estimate(estimate)[:, 0]])


def _build_last_cell(
    builder: DistributionBuilder, values: Floats, group: Ints, index: int
) -> WeightedDistribution:
    """Return the distribution of group `index` on the last occasion of `values` (trials, d, n)."""
    start, end = group.searchsorted([index, index + 1])
    # NaN would make the sort several times slower, so it is sorted as infinity and then dropped.
    order = np.fmin(values[:, -1, start:end], np.inf).argsort(axis=1)
    subjects = (order + (start + len(group) * np.arange(len(values)))[:, None]).ravel()
    ascending = values[:, -1].ravel()[subjects]
    is_observed = ~np.isnan(ascending)
    ascending, subjects = ascending[is_observed], subjects[is_observed]
    return builder.build_cell(
        index, values.shape[1] - 1, ascending, subjects, np.ones(len(subjects))
    )

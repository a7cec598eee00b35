"""The imputation model: predictions for the missing scores, and the means that they complete.

See "Imputation weights" and "The groups' covariances" in docs/methods.md.
"""

from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ProgressCallback, average_by_label, ignore_progress
from ..estimate import Estimate
from .influence import MeanInfluence, compute_part_means
from .working_model import (
    MAX_BATCHED_EM_VISITS,
    MAX_JACKKNIFE_FLOATS,
    WorkingModel,
    can_linearize,
    can_use_newton,
    is_varying,
)

type Imputation = Literal["shrinkage", "pooled", "by-group"]

_BORROWED_SUBJECTS_PER_COLUMN = 3
_MAX_GROUPS_FOR_SHRINKAGE = 20
# The multiplications of a linearisation that takes about a minute.
_SLOW_LINEARIZATION_COST = 5e11


class _Fit(NamedTuple):
    """A working model of some `subjects`. Each of its rows is one trial under one weighting."""

    model: WorkingModel
    weightings: Ints
    trials: Ints
    subjects: Ints


class ImputationModel:
    """A normal working model of the scores given the groups and the covariates.

    Arrays have the trials of a batch first and the subjects last.

    Parameters
    ----------
    scores : (trials, d, n)
        With NaN where missing.
    covariates : (trials, p, n)
        Without missing values.
    group : (n,)
    covariance : {"shrinkage", "pooled", "by-group"}
        Under "pooled" all groups share one fit. Otherwise each group has its own, in which the
        subjects of the other groups have a reduced case weight, or none.
    members : (trials, d, n), optional
        Who counts in the means; by default everyone. A subject who has had an event does not.
    column_weights : (p,), optional
        How much each covariate counts as a column: (L − 1) / L for each of L indicators, and by
        default 1. Its prior variance is divided by that.
    has_strata : bool
        Whether `FittedMeans` will divide the groups further, which rules out fits in a batch.
    """

    def __init__(
        self,
        scores: Floats,
        covariates: Floats,
        group: Ints,
        covariance: Imputation,
        *,
        members: Bools | None = None,
        column_weights: Floats | None = None,
        has_strata: bool = False,
    ) -> None:
        self.scores, self._covariates, self.group = scores, covariates, group
        self.members = np.ones(scores.shape, dtype=bool) if members is None else members
        if column_weights is None:
            column_weights = np.ones(covariates.shape[1])
        column_count = int(is_varying(scores).any(axis=0).sum() + round(column_weights.sum()))
        # Each weighting has its case weights (n,), and predicts the groups that refer to it.
        case_weights, self._weighting_of_group = _build_case_weights(
            group, covariance, column_count
        )
        self._weightings = case_weights
        self._fits: list[_Fit] = []
        # Weightings that include all subjects are fitted together, as if they were further trials.
        for shared in np.arange(len(case_weights)).reshape(
            (1, -1) if case_weights.all() else (-1, 1)
        ):
            subjects = np.flatnonzero(case_weights[shared[0]])
            local_group = np.unique(group[subjects], return_inverse=True)[1]
            weightings, trials = (
                shared.repeat(len(scores)),
                np.tile(range(len(scores)), len(shared)),
            )
            arrays = [
                _select_indices(_select_indices(x, subjects, axis=2), trials, axis=0)
                for x in (scores, covariates, self.members)
            ]
            arrays.append(case_weights[:, subjects][weightings])
            batches = list(np.arange(len(trials))[:, None])
            if len(trials) > 1 and not has_strata:
                batches = _split_batch(
                    *arrays, group_count=int(local_group.max()) + 1, model_column_count=column_count
                )
            for rows in batches:
                y, x, is_member, weights = (_select_indices(array, rows, 0) for array in arrays)
                model = WorkingModel(y, x, column_weights, local_group, weights, is_member)
                self._fits.append(_Fit(model, weightings[rows], trials[rows], subjects))

    @property
    def case_weights(self) -> Floats:
        """The subjects' weights in the fit of each group, (n_groups, n)."""
        return self._weightings[self._weighting_of_group]

    @cached_property
    def completed(self) -> Floats:
        """The scores (trials, d, n), with their predictions where missing."""
        if len(self._fits) == len(self._weightings) == 1:
            return self._fits[0].model.completed
        completed = np.empty(self.scores.shape)
        for model, weightings, trials, subjects in self._fits:
            for weighting in np.unique(weightings):
                rows = np.flatnonzero(weightings == weighting)
                served = np.flatnonzero(self._weighting_of_group[self.group[subjects]] == weighting)
                completed[trials[rows, None], :, subjects[served]] = model.completed[
                    rows[:, None], :, served
                ]
        return completed

    @property
    def converged(self) -> bool:
        """Whether every run of EM so far has converged."""
        return all(fit.model.converged for fit in self._fits)

    @property
    def is_slow(self) -> bool:
        """Whether the influence may take a minute or more."""
        return sum(fit.model.linearization_cost for fit in self._fits) > _SLOW_LINEARIZATION_COST

    def run_jackknife(self, progress: ProgressCallback = ignore_progress) -> None:
        """Run the refits without each subject ahead of their first use, and report `progress`."""
        models = [fit.model for fit in self._fits if fit.model.needs_em_jackknife]
        offsets = np.cumsum([0, *(len(model.group) for model in models)]).tolist()

        def report_progress(offset: int, completed: int, _: int) -> None:
            progress(offset + completed, offsets[-1])

        for model, offset in zip(models, offsets, strict=False):
            model.compute_deletion_parameters(partial(report_progress, offset))

    @cached_property
    def standard_deviations(self) -> Floats:
        """√Σ_jj (trials, d), of the groups' variances averaged over the subjects."""
        variances = np.zeros(self.scores.shape[:2])
        proportions = np.bincount(self._weighting_of_group[self.group]) / len(self.group)
        for model, weightings, trials, _ in self._fits:
            np.add.at(variances, trials, proportions[weightings, None] * model.compute_variances())
        return np.sqrt(variances)

    def compute_conditional_moments(self, group: int, subjects: Ints) -> tuple[Floats, Floats]:
        """Return the means (k, d) and covariance (d, d) of `subjects` (k,), were they in `group`.

        Both are conditional on their covariates, and require a single trial.
        """
        weighting = self._weighting_of_group[group]
        fit = next(fit for fit in self._fits if weighting in fit.weightings)
        row = int((fit.weightings == weighting).argmax())
        local_group = fit.model.group[(self.group[fit.subjects] == group).argmax()]
        return fit.model.compute_conditional_moments(
            row, local_group, self._covariates[0][:, subjects]
        )

    @cached_property
    def group_means(self) -> FittedMeans:
        """μ, the means of the members of each group."""
        return FittedMeans(self, self.group)


class FittedMeans:
    """The means of the completed scores of `model` over the members of each part.

    `part` (n,) divides the subjects into the groups, or more finely. No label may be unused.
    """

    def __init__(self, model: ImputationModel, part: Ints) -> None:
        # The model caches this object, and a reference back would delay freeing their arrays.
        self._completed, self._members, self._part = model.completed, model.members, part
        self._weighting_of_part = np.empty(part.max() + 1, dtype=np.intp)
        self._weighting_of_part[part] = model._weighting_of_group[model.group]
        self._influences = []
        for fit in model._fits:
            is_present = np.bincount(part[fit.subjects], minlength=part.max() + 1) > 0
            local_parts = is_present.cumsum() - 1
            influence = MeanInfluence(fit.model, local_parts[part[fit.subjects]])
            self._influences.append((fit, local_parts, influence))

    @cached_property
    def values(self) -> Floats:
        """The means, (trials, d, parts)."""
        return compute_part_means(self._completed, self._part, self._members)[0]

    def estimate(self, parts: Ints, columns: Ints) -> Estimate:
        """Return the means of `parts` (m,) in `columns` (m,) of a single trial.

        The influence is centred within the parts.
        """
        (influence,) = self.combine_influence(columns, parts, np.eye(len(parts))[None])
        influence = influence - average_by_label(self._part, influence)[self._part]
        return Estimate(self.values[0, columns, parts], influence)

    def combine_influence(self, columns: Ints, parts: Ints, coefficients: Floats) -> Floats:
        """Return the influence (trials, n, r) on r weighted sums of t means, not centred.

        `columns` and `parts` (t,) select the means, and `coefficients` is (trials, t, r).
        """
        if len(self._influences) == 1 and not self._weighting_of_part.any():
            return self._influences[0][2].combine_influence(columns, parts, coefficients)
        total = np.zeros((len(coefficients), len(self._part), coefficients.shape[2]))
        for (_, weightings, trials, subjects), local_parts, influence in self._influences:
            is_served = weightings[:, None] == self._weighting_of_part[parts]
            if not (is_used := is_served.any(axis=0)).any():
                continue
            by_row = influence.combine_influence(
                columns[is_used],
                local_parts[parts[is_used]],
                (coefficients[trials] * is_served[..., None])[:, is_used],
            )
            # The rows of one weighting have distinct trials.
            for weighting in np.unique(weightings):
                rows = weightings == weighting
                total[np.ix_(trials[rows], subjects)] += by_row[rows]
        return total


def _select_indices(array: Floats, indices: Ints, axis: int) -> Floats:
    """Take `indices` along `axis`. If they are as many as the entries, they must be in order."""
    return array if len(indices) == array.shape[axis] else array.take(indices, axis)


def count_group_fits(group_sizes: Ints, covariance: Imputation) -> int:
    """Return the number of fits: one for each group, or a single one that they share."""
    is_too_many = covariance == "shrinkage" and len(group_sizes) > _MAX_GROUPS_FOR_SHRINKAGE
    return 1 if covariance == "pooled" or is_too_many else len(group_sizes)


def _build_case_weights(
    group: Ints, covariance: Imputation, column_count: int
) -> tuple[Floats, Ints]:
    """Return the distinct weightings (w, n) of the subjects, and the index of each group's."""
    sizes = np.bincount(group)
    if count_group_fits(sizes, covariance) == 1:
        return np.ones((1, len(group))), np.zeros(len(sizes), dtype=np.intp)
    borrowed = _BORROWED_SUBJECTS_PER_COLUMN * column_count if covariance == "shrinkage" else 0
    other_weights = np.minimum(borrowed / (len(group) - sizes), 1)
    by_group = np.maximum(np.eye(len(sizes)), other_weights[:, None])
    distinct, indices = np.unique(by_group, axis=0, return_inverse=True)
    return distinct[:, group], indices


def _split_batch(
    scores: Floats,
    covariates: Floats,
    members: Bools,
    case_weights: Floats,
    *,
    group_count: int,
    model_column_count: int,
) -> list[Ints]:
    """Partition the rows into sets that need the same algorithms, and so can share a fit."""
    (_, d, n), missing = scores.shape, np.isnan(scores)
    column_count = group_count + covariates.shape[1] + d
    min_counts = np.matvec(~missing, case_weights).min(axis=1)
    is_monotone = ~(missing[:, :-1] > missing[:, 1:]).any(axis=(1, 2))
    is_linearized = can_linearize(n, min_counts, model_column_count)
    is_regular = is_varying(scores).all(axis=1) & is_varying(covariates).all(axis=1)
    is_regular &= members.all(axis=(1, 2))

    def has_fast_jackknife(pattern_count: int) -> bool:
        # An upper bound on `EMRegression.floats_per_iteration`.
        floats = column_count * d * (pattern_count * (d + 3) + 16)
        return n * floats < MAX_JACKKNIFE_FLOATS

    is_jackknifed = is_regular & ~is_linearized
    batches = [
        is_regular & is_monotone & is_linearized,
        is_jackknifed & is_monotone & has_fast_jackknife(d + 1),
    ]
    if d <= MAX_BATCHED_EM_VISITS and has_fast_jackknife(2**d):
        batches.append(is_jackknifed & ~is_monotone & can_use_newton(min_counts, column_count))
    unbatched = np.flatnonzero(~np.any(batches, axis=0))[:, None]
    return [*(np.flatnonzero(batch) for batch in batches if batch.any()), *unbatched]

"""J, each subject's influence on a working model's means: the jackknife, or its linearisation.

A *part* is a group, or a stratum's group. Its mean of a score runs over its members' completed
scores. J is not centred within the parts, because every covariance estimate centres it.
See "Influence", "Deaths and other events" and "Strata" in docs/methods.md.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import (
    MEMORY_FLOATS,
    Bools,
    Floats,
    Ints,
    average_by_label,
    find_unique_rows,
    iter_slices,
    split_indices,
    sum_by_label,
)
from .em import multiply_batched
from .information import LikelihoodDerivatives
from .working_model import WorkingModel

_MAX_LEVERAGE = 0.9


def compute_part_means(values: Floats, part: Ints, members: Bools) -> tuple[Floats, Floats]:
    """Return the means of `values` over each part's `members`, and the members' counts.

    `values` and `members` are (..., k, n), and the results (..., k, parts). A part without members
    has the mean 0.
    """
    sums = sum_by_label(part, (values * members).mT, part.max() + 1).mT
    counts = sum_by_label(part, members.mT.astype(float), part.max() + 1).mT
    return sums / counts.clip(1), counts


class _PredictedRows(NamedTuple):
    """k sums of subjects' rows, each over subjects who agree in the other three fields.

    A prediction is linear in the row, so the prediction of a sum is the sum of the predictions.
    """

    sums: Floats
    """(k, q + v), sorted by `parts`."""
    patterns: Ints
    parts: Ints
    is_predicted: Bools
    """(k, v): where these subjects are members without a value."""


class MeanInfluence:
    """The influence of the subjects of `model` on the means of their parts `part` (n,).

    The mean of a whole group is the regression at the group's centre, which is fast to perturb,
    and works for a batch of trials. The mean of any other subset needs every prediction, and
    requires a single trial.
    """

    def __init__(self, model: WorkingModel, part: Ints) -> None:
        self._model, self._part, self._sizes = model, part, np.bincount(part)
        self._is_stratified = len(self._sizes) > len(model.group_sizes)
        self._is_subset = self._is_stratified or not model.members.all()
        # The index among the varying scores of each score whose means depend on θ.
        modelled = model.varying.tolist() if model.has_predictions else []
        self._modelled = {column: index for index, column in enumerate(modelled)}
        # J, (trials, d, parts, n). Its scores are computed on first use.
        self._matrix: Floats | None = None
        self._computed_columns: set[int] = set()
        self._linear_terms: dict[int, tuple[Floats, Floats]] = {}

    def combine_influence(self, columns: Ints, parts: Ints, coefficients: Floats) -> Floats:
        """Return Σ coefficient · J over t means, (trials, n, r).

        `columns` and `parts` are (t,), and `coefficients` is (trials, t, r).
        """
        model, requested = self._model, set(columns.tolist())
        if self._is_stratified and model.has_predictions and model.is_linearized:
            # J would be subjects by strata by visits, so only the requested sums are formed.
            by_part = np.zeros((model.completed.shape[1], len(self._sizes), coefficients.shape[2]))
            np.add.at(by_part, (columns, parts), coefficients[0])
            sums = [self._combine_strata(column, by_part[column]) for column in requested]
            return np.sum(sums, axis=0)[None]
        if self._matrix is None:
            self._matrix = np.empty((*model.completed.shape[:2], len(self._sizes), len(self._part)))
        for column in requested - self._computed_columns:
            self._matrix[:, column] = self._compute_column(column)
            self._computed_columns.add(column)
        return self._matrix[:, columns, parts].mT @ coefficients

    def _compute_column(self, column: int) -> Floats:
        """Return J for one score, (trials, parts, n)."""
        model, index = self._model, self._modelled.get(column)
        if index is not None and not model.is_linearized:
            factors = model.scale[:, index] * (1 / self._sizes - 1)[self._part]
            return self._deletion_changes[index] * factors[:, None]
        is_own_part = self._part == np.arange(len(self._sizes))[:, None]
        direct = self._compute_direct_influence(column)[:, None] * is_own_part
        if index is None:
            return direct
        # The part of the derivative that acts through the others' predictions gets their leverage.
        derivatives, distances = self._differentiate_means(index)
        indirect = derivatives * model.scale[:, index, None]
        if not self._is_subset:
            indirect -= direct
        indirect *= self._compute_leverage_factors(index, distances)[:, None]
        return direct + indirect

    def _compute_leverage_factors(self, index: int, distances: Floats) -> Floats:
        """Return by how much a deletion changes the others' predictions more than its derivative.

        As in any regression, that is 1 / (1 − leverage). See `WorkingModel.estimate_leverages`.
        """
        model = self._model
        leverages = model.estimate_leverages(index, distances)
        if model.has_high_leverage:
            leverages = np.maximum(leverages, self._likelihood.leverages.clip(max=_MAX_LEVERAGE))
        return (1 - 1 / model.group_sizes)[model.group] / (1 - leverages)

    def _compute_direct_influence(self, column: int) -> Floats:
        """Return the influence (trials, n) on a subject's own part, with fixed predictions."""
        completed, members = self._model.completed[:, column], self._model.members[:, column]
        means, counts = compute_part_means(completed, self._part, members)
        factors = (1 - 1 / self._sizes) / (counts - 1).clip(1)
        deviations = completed - means.take(self._part, axis=1)
        return deviations * members * factors.take(self._part, axis=1)

    @cached_property
    def _deletion_changes(self) -> Floats | list[Floats]:
        """The change of the standardised means without each subject, (v, trials, parts, n)."""
        if self._is_subset:
            return self._delete_from_subsets()
        if self._model.monotone is not None:
            return self._model.monotone.compute_mean_changes(linearized=False)
        return self._delete_from_groups()

    def _differentiate_means(self, index: int) -> tuple[Floats, Floats]:
        """Return the derivatives (trials, parts, n) and distances (trials, n) of a varying score.

        For a subset, the derivative of the standardised mean excludes the direct influence.
        """
        if self._model.monotone is not None and not self._is_subset:
            return -self._monotone_changes[index], self._model.monotone.compute_distances(index)
        derivatives, distances = self._em_derivatives
        return derivatives[None, index], distances[None, index]

    @cached_property
    def _monotone_changes(self) -> list[Floats]:
        assert self._model.monotone is not None
        return self._model.monotone.compute_mean_changes(linearized=True)

    @cached_property
    def _likelihood(self) -> LikelihoodDerivatives:
        return LikelihoodDerivatives(self._model.em, self._model.parameters)

    @cached_property
    def _em_derivatives(self) -> tuple[Floats, Floats]:
        """The results of `_differentiate_means` in a single trial, (v, parts, n) and (v, n)."""
        model, em, part = self._model, self._model.em, self._part
        directions = (
            self._subset_directions if self._is_subset else self._compute_group_directions()
        )
        projections, distances = self._likelihood.project_scores(directions.reshape(em.size, -1))
        derivatives = projections.reshape(em.d, len(self._sizes), em.n)
        if not self._is_subset:
            # A subject also moves the centre of its own group.
            (coefficients,), _ = em.unpack_parameters(model.parameters)
            of_centre = coefficients.T @ model.centred_design[0] / self._sizes[part]
            derivatives[:, part, np.arange(em.n)] += of_centre
        return derivatives, distances

    # Whole groups.

    def _delete_from_groups(self) -> Floats:
        model, em, group = self._model, self._model.em, self._part
        thetas = model.compute_deletion_parameters()
        coefficients = thetas[..., : em.q * em.d].reshape(*thetas.shape[:2], em.q, em.d)
        original = em.unpack_parameters(model.parameters)[0]
        centres = average_by_label(group, model.design.mT)
        changes = (centres[:, None] @ (coefficients - original[:, None])).transpose(3, 0, 2, 1)
        # A deletion also moves the centre of the subject's own group.
        of_centre = np.einsum("tqn,tnqd->dtn", model.centred_design, coefficients)
        changes[..., group, np.arange(em.n)] -= of_centre / (self._sizes[group] - 1)
        return changes

    def _compute_group_directions(self) -> Floats:
        """Return the equivalent of `_subset_directions` for the regression at the centres."""
        em, centres = self._model.em, average_by_label(self._part, self._model.design[0].T)
        gradients = np.zeros((em.size, em.d * len(centres)))
        of_coefficients = np.einsum("aq,jl->qjla", centres, np.eye(em.d))
        gradients[: em.q * em.d] = of_coefficients.reshape(em.q * em.d, -1)
        return self._likelihood.solve_information(gradients)

    # Other subsets, in a single trial.

    @cached_property
    def _predicted_rows(self) -> _PredictedRows:
        model, em = self._model, self._model.em
        is_predicted = (model.members[0, model.varying] & model.missing[0]).T
        subjects = np.flatnonzero(is_predicted.any(axis=1))
        masks, mask_index = find_unique_rows(is_predicted[subjects])
        parts, patterns = self._part[subjects], em.subject_patterns[subjects]
        keys = (parts * len(em.patterns.missing) + patterns) * len(masks) + mask_index
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        sums = sum_by_label(labels, em.subjects[subjects], len(first))
        return _PredictedRows(sums, patterns[first], parts[first], masks[mask_index[first]])

    def _delete_from_subsets(self) -> Floats:
        model, em, part, predicted = self._model, self._model.em, self._part, self._predicted_rows
        members = model.members[0, model.varying].T
        counts = sum_by_label(part, members.astype(float), len(self._sizes))
        observed_sums = sum_by_label(part, members * em.subjects[:, em.q :], len(self._sizes))
        rows = em.patterns.index_rows(predicted.sums[..., None], predicted.patterns)
        incomplete_parts, starts = np.unique(predicted.parts, return_index=True)
        (thetas,), means = model.compute_deletion_parameters(), np.empty((em.n, *counts.shape))
        floats_per_theta = (len(predicted.sums) + len(em.patterns.missing)) * em.d * (em.d + 3)
        for block in iter_slices(em.n, max(MEMORY_FLOATS // floats_per_theta, 1)):
            # The members' sums under the θ of each deleted subject, (block, parts, v).
            expectation = em.build_expectation(thetas[block])
            predictions = multiply_batched(rows.design, expectation.coefficients)
            predictions += expectation.complete_residuals(rows)
            predictions = predictions.transpose(2, 0, 1) * predicted.is_predicted
            sums = np.tile(observed_sums, (len(predictions), 1, 1))
            sums[:, incomplete_parts] += np.add.reduceat(predictions, starts, axis=1)
            means[block] = sums / counts.clip(1)

            # The deleted subject also leaves the sum and the count of its own part.
            subjects, patterns = em.subjects[block].T, em.subject_patterns[block]
            completed = np.add(*expectation.complete_subjects(subjects, patterns)).T
            own_part = np.arange(len(sums)), part[block]
            remaining = (counts[part[block]] - members[block]).clip(1)
            means[block][own_part] = (sums[own_part] - members[block] * completed) / remaining
        return (means - means.mean(axis=0)).T[:, None]

    @cached_property
    def _subset_directions(self) -> Floats:
        """A subject's score along these is its influence through θ: (size, v, parts)."""
        model, em, predicted = self._model, self._model.em, self._predicted_rows
        gradients = np.zeros((em.size, em.d, len(self._sizes)))
        for part, rows in enumerate(split_indices(predicted.parts, len(self._sizes))):
            gradients[..., part] = self._likelihood.compute_prediction_gradient(
                predicted.sums[rows], predicted.patterns[rows], predicted.is_predicted[rows]
            )
        _, counts = compute_part_means(model.completed, self._part, model.members)
        gradients /= counts[0, model.varying].clip(1)
        directions = self._likelihood.solve_information(gradients.reshape(em.size, -1))
        return directions.reshape(gradients.shape)

    def _combine_strata(self, column: int, coefficients: Floats) -> Floats:
        """Return the linearised J (n, r) of one score's sums with `coefficients` (parts, r)."""
        model, index = self._model, self._modelled[column]
        directions = self._subset_directions[:, index] @ coefficients
        projections, distances = self._likelihood.project_scores(directions, cache=True)
        if column not in self._linear_terms:
            factors = self._compute_leverage_factors(index, distances[None, index])
            direct = self._compute_direct_influence(column)
            self._linear_terms[column] = direct.T, (model.scale[:, index] * factors).T
        direct, factors = self._linear_terms[column]
        return direct * coefficients[self._part] + factors * projections.T

"""The pipeline from the data of a study to its estimates and their covariance.

`Effects` runs steps 1 to 4 of an analysis; `reference.select_reference_distribution` is step 5.
Its subclasses replace the covariance where a design has a published estimator of its own. See
"Baseline, covariates and dropout" in docs/methods.md.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from .adjustment import (
    CovariateAdjustment,
    adjust_for_covariates,
    build_stratified_contrasts,
    encode_covariate,
    impute_covariate_means,
)
from .arrays import Bools, Floats, Ints
from .comparisons import CellComparison, DistributionPairs, LevelComparison
from .covariance import CellLayout, CovarianceEstimator, CuiHarrarCovariance, PairwiseCovariance
from .crossover import CrossoverDesign, TreatmentComparison
from .distributions import (
    CellDistributions,
    WeightedDistribution,
    build_distributions,
    compute_stratum_weights,
    find_parts,
)
from .dropout import compute_dropout_pvalue
from .estimands import Estimand, RelativeEffect, Scores, TwoConditionEffect
from .estimate import Estimate
from .imputation.model import Imputation, ImputationModel
from .observations import CrossoverPeriods, TrialData
from .ranks import compute_midranks, compute_rank_influence
from .sampling_units import SamplingUnits, build_sampling_units

type Level = int | Mapping[int, float]
"""One side of a comparison: the index of a cell, or the weights of the cells that are mixed."""


def estimate_effects(
    data: TrialData, estimand: Estimand, imputation: Imputation | None = None
) -> Effects:
    """Return the estimates of `estimand` in `data`.

    Parameters
    ----------
    data : TrialData
    estimand : Estimand
    imputation : {"shrinkage", "pooled", "by-group"}, optional
        Assume MAR, with this covariance structure in the imputation model.
        By default, values are missing completely at random.

    Raises
    ------
    CrossoverRankError
        If the regression of a crossover is not estimable.
    """
    if data.crossover is not None:
        return _CrossoverEffects(data, estimand, data.crossover)
    if isinstance(estimand, TwoConditionEffect):
        return _TwoConditionEffects(data, estimand)
    extensions = imputation, data.stratum, data.cluster, data.events
    if data.covariates or any(extension is not None for extension in extensions):
        return Effects(data, estimand, imputation)
    return _UnadjustedEffects(data, estimand)


def _fit_imputation_model(
    data: TrialData, estimand: Estimand, imputation: Imputation
) -> ImputationModel:
    scores = np.vstack([estimand.compute_model_scores(outcome) for outcome in data.outcomes])
    blocks = list(data.covariates)
    if data.stratum is not None:
        blocks.append(encode_covariate(1.0 * data.stratum, "indicators"))
    # Several columns are the indicators of all levels but one. The prior would depend on which
    # level that is, so the model takes them all.
    covariates, column_weights = [np.empty((len(data.group), 0))], []
    for block in blocks:
        count = block.shape[1]
        covariates.append(np.column_stack([block, 1 - block.sum(axis=1)]) if count > 1 else block)
        column_weights += [count / (count + 1)] * (count + 1) if count > 1 else [1.0] * count
    return ImputationModel(
        scores[None],
        impute_covariate_means(np.hstack(covariates)).T[None],
        data.group,
        imputation,
        members=data.event_free.T[None],
        column_weights=np.array(column_weights),
        has_strata=data.stratum is not None,
    )


class Effects:
    """The m estimates of one study. Use `estimate_effects` to create it.

    Everything but the imputation model is computed on first use.

    Attributes
    ----------
    data : TrialData
    estimand : Estimand
    imputation_model : ImputationModel or None
    is_adjusted : bool
        Whether all covariances come from the weighted distributions and the covariate adjustment.
    """

    is_adjusted = True

    def __init__(
        self, data: TrialData, estimand: Estimand, imputation: Imputation | None = None
    ) -> None:
        self.data, self.estimand, self.imputation_model = data, estimand, None
        if imputation is not None:
            self.imputation_model = _fit_imputation_model(data, estimand, imputation)
        self._cells = CellDistributions(data, self.imputation_model)
        self._block = np.zeros(len(data.cells), dtype=np.intp)

    def adjust_within_blocks(self, block: Ints) -> Effects:
        """Return the estimates whose adjustment compares only groups with equal `block` (a,).

        The codes start from 0. The distributions and the imputation model are shared.
        """
        if not (block.any() and self.adjustment.is_active):
            return self
        effects = Effects(self.data, self.estimand)
        effects.imputation_model, effects._cells = self.imputation_model, self._cells
        effects._block = block
        return effects

    # The pipeline.

    @property
    def distributions(self) -> list[WeightedDistribution]:
        """The distribution of each cell, over all strata."""
        return self._cells.cells

    @cached_property
    def adjustment(self) -> CovariateAdjustment:
        """The adjustment of the estimates, in which the strata are a categorical covariate."""
        return CovariateAdjustment(
            self.data.covariate_matrix,
            self._unadjusted_units,
            stratum=self.data.stratum,
            block=self._block,
        )

    @cached_property
    def fixed_score_estimate(self) -> Estimate:
        """The cells' unadjusted estimates, with an influence that takes the scores as known."""
        return self.estimand.compute_estimate(self._cells, fixed_scores=True)

    @cached_property
    def squared_weight_sums(self) -> Floats:
        """Σ u² over the subjects of each cell, (m,)."""
        by_subject = (np.bincount(cell.subjects, cell.weights) for cell in self.distributions)
        return np.array([weights @ weights for weights in by_subject])

    @property
    def reference_weights(self) -> Floats:
        """ω, each cell's weight in the reference distribution of a relative effect, (m,)."""
        assert isinstance(self.estimand, RelativeEffect)
        return np.concatenate(list(map(self.estimand.compute_reference_weights, self._cells.sizes)))

    def _run_pipeline(self, *, fixed_scores: bool) -> CovarianceEstimator:
        if fixed_scores or not self.estimand.is_rank_based:
            estimate = self.fixed_score_estimate
        else:
            estimate = self.estimand.compute_estimate(self._cells)
        estimate = adjust_for_covariates(estimate, self.adjustment)
        if self.estimand.is_rank_based and not fixed_scores:
            # The adjustment can take a relative effect out of [0, 1].
            estimate = Estimate(estimate.values.clip(0, 1), estimate.influence)
        return self._estimate_covariance(estimate)

    def _estimate_covariance(self, estimate: Estimate) -> CovarianceEstimator:
        return self.units.estimate_covariance(
            estimate.values, estimate.influence, self._layout, self.scale
        )

    @cached_property
    def posthoc_covariance(self) -> CovarianceEstimator:
        """The covariance for post-hoc families, which allows for each value's leverage."""
        return self._run_pipeline(fixed_scores=False)

    @cached_property
    def fixed_score_covariance(self) -> CovarianceEstimator:
        """The covariance under equal distributions, where estimating the scores adds nothing."""
        if not self.estimand.is_rank_based:
            return self.posthoc_covariance
        return self._run_pipeline(fixed_scores=True)

    @cached_property
    def interval_covariance(self) -> CovarianceEstimator:
        """The covariance for intervals, which is valid outside the null hypothesis."""
        return self.posthoc_covariance

    @cached_property
    def test_covariance(self) -> CovarianceEstimator:
        """The covariance for omnibus tests, simple effects and trends."""
        if self.estimand.tests_with_fixed_scores:
            return self.fixed_score_covariance
        return self.interval_covariance

    @property
    def period_covariance(self) -> CovarianceEstimator | None:
        """In a crossover, the mean scores by period and time, with the time varying fastest."""
        return None

    # Estimates.

    @cached_property
    def _standardized(self) -> list[Scores]:
        return list(
            map(self.estimand.compute_scores, self.data.outcomes, self._cells.sizes, strict=True)
        )

    @property
    def scores(self) -> list[Floats]:
        """Each outcome's rank scores or standardised values, (n_values,)."""
        return [scores.values for scores in self._standardized]

    @cached_property
    def residuals(self) -> list[Floats]:
        """Each outcome's `scores` less their cell's mean, (n, d), with 0 where missing."""
        outcomes = zip(self.data.outcomes, self.scores, strict=True)
        return [outcome.compute_residuals(scores) for outcome, scores in outcomes]

    @cached_property
    def scale(self) -> Floats | None:
        """For means, one unit of the covariances' estimates in the outcome's units, (m,)."""
        if self.estimand.is_rank_based:
            return None
        units = [scores.unit for scores in self._standardized]
        return np.repeat(units, self.data.outcomes[0].cells.size)

    @cached_property
    def values(self) -> Floats:
        """The estimates in the outcome's units, (m,)."""
        return self._to_outcome_units(self.interval_covariance.values)

    def _to_outcome_units(self, values: Floats) -> Floats:
        if self.scale is None:
            return values
        origins = [scores.origin for scores in self._standardized]
        return np.repeat(origins, self.data.outcomes[0].cells.size) + self.scale * values

    def compute_standard_errors(self, weights: Floats) -> Floats:
        """Return those of the sums `weights` (m, r) of `values`; NaN for a negative variance."""
        return self.interval_covariance.compute_standard_errors(weights)

    def compute_intervals(self, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Return the 1 − `alpha` limits (r,) of the averages `weights` (m, r) of `values`."""
        return self.estimand.compute_intervals(
            self.values, weights, self.interval_covariance, alpha
        )

    # Sampling units and checks.

    @cached_property
    def _layout(self) -> CellLayout:
        return CellLayout(self.data.group, self.data.outcomes[0].cells, self.data.known)

    @cached_property
    def _unadjusted_units(self) -> SamplingUnits:
        return build_sampling_units(self.data.group, self.data.cluster)

    @property
    def units(self) -> SamplingUnits:
        """The independent units, with the leverages of `adjustment`."""
        return self.adjustment.units

    @cached_property
    def unit_counts(self) -> Ints:
        """The independent units with a value or an event in each cell, (m,)."""
        return np.array(
            [self.units.count_units(cell.known_subjects) for cell in self.distributions]
        )

    def compute_dropout_pvalues(self, expected: Bools | None = None) -> list[float]:
        """Return the p-value of the dropout check for each outcome.

        `expected` (n, d) says which absent values count as missing; by default, all but those
        after an event.
        """
        data, outcomes = self.data, self.data.outcomes
        if expected is None and data.events is not None:
            expected = data.event_free
        baselines: Sequence[Floats | None] = data.baselines or [None] * len(outcomes)
        check = partial(compute_dropout_pvalue, units=self._unadjusted_units, expected=expected)
        return [
            float(check(residuals, outcome.observed, baseline=baseline))
            for outcome, residuals, baseline in zip(
                outcomes, self.residuals, baselines, strict=True
            )
        ]

    @cached_property
    def imbalance_pvalue(self) -> float:
        """The p-value of equal covariate means in the groups of each block, within any strata."""
        if self.data.stratum is None:
            return self.adjustment.compute_imbalance_pvalue()
        return self._adjust_within_strata(self.data.stratum, ()).compute_imbalance_pvalue()

    # Comparisons by pairs of subjects.

    @cached_property
    def stratified_distributions(self) -> list[WeightedDistribution]:
        """The distribution of each cell within each stratum."""
        if self.data.stratum is None:
            return self.distributions
        return build_distributions(self.data, self.imputation_model, self.data.stratum)

    def compare(self, pairs: Sequence[tuple[Level, Level]], sign: int = 1) -> LevelComparison:
        """Compare the first level of each of `pairs` with the second, and average over the pairs.

        `sign` is 1 if higher values win, and −1 if lower values do. Mixed levels require data
        without strata.
        """
        return self.compare_distributions(
            [(self._get_level(first), self._get_level(second)) for first, second in pairs], sign
        )

    def _get_level(self, level: Level) -> WeightedDistribution:
        cells = self.stratified_distributions
        if not isinstance(level, Mapping):
            return cells[level]
        return WeightedDistribution.from_mixture([cells[c] for c in level], list(level.values()))

    def compare_distributions(self, pairs: DistributionPairs, sign: int = 1) -> CellComparison:
        """Compare `pairs` of `stratified_distributions`, or of distributions derived from them."""
        stratum = self.data.stratum
        adjustment = (
            self.adjustment if stratum is None else self._adjust_within_strata(stratum, pairs)
        )
        return CellComparison(pairs, adjustment, self.data.group, sign)

    def _adjust_within_strata(self, stratum: Ints, pairs: DistributionPairs) -> CovariateAdjustment:
        part, part_sizes = find_parts(self.data.group, stratum)
        weights = np.zeros((self._block.max() + 1, part_sizes.shape[1]))
        is_compared = np.zeros(len(part_sizes), dtype=bool)
        for pair in pairs:
            groups = self.data.group[[cell.subjects[0] for cell in pair]]
            pair_weights = compute_stratum_weights(*pair)
            weights[self._block[groups[0]]] += pair_weights / pair_weights.sum()
            is_compared[groups] = True
        contrasts = build_stratified_contrasts(part_sizes, self._block, weights, is_compared)
        units = self._unadjusted_units.regroup(part)
        return CovariateAdjustment(self.data.covariate_matrix, units, contrasts)


class _UnadjustedEffects(Effects):
    """The cells' mean scores, with the λ covariance of Amro, Konietschke and Pauly (2021)."""

    is_adjusted = False

    @cached_property
    def _cell_means(self) -> Floats:
        outcomes = zip(self.data.outcomes, self.scores, strict=True)
        return np.concatenate([outcome.compute_cell_means(scores) for outcome, scores in outcomes])

    @cached_property
    def values(self) -> Floats:
        return self._to_outcome_units(self._cell_means)

    @cached_property
    def test_covariance(self) -> CovarianceEstimator:
        if self.estimand.is_rank_based and not self.estimand.tests_with_fixed_scores:
            return self.interval_covariance
        residuals = np.hstack(self.residuals)
        return PairwiseCovariance(self._cell_means, residuals, self._layout, self.scale)

    @cached_property
    def interval_covariance(self) -> CovarianceEstimator:
        if not isinstance(self.estimand, RelativeEffect):
            return self.test_covariance
        influence = np.hstack(self._compute_rank_influences(self.estimand))
        influence = self.adjustment.centre_influence(influence)
        return self._estimate_covariance(Estimate(self._cell_means, influence))

    def _compute_rank_influences(self, estimand: RelativeEffect) -> list[Floats]:
        reference_weights = map(estimand.compute_reference_weights, self._cells.sizes)
        return list(map(compute_rank_influence, self.data.outcomes, reference_weights, strict=True))


class _TwoConditionEffects(_UnadjustedEffects):
    """One estimate for each outcome, with the covariance of Cui and Harrar."""

    estimand: TwoConditionEffect

    @cached_property
    def values(self) -> Floats:
        return 0.5 + self.interval_covariance.values

    @cached_property
    def interval_covariance(self) -> CovarianceEstimator:
        outcomes = self.data.outcomes
        # Both are (n, outcomes, 2), with the conditions last, whether or not they share subjects.
        values = np.full((len(self.data.group), len(outcomes), 2), np.nan)
        residuals = np.zeros(values.shape)
        for index, (outcome, z) in enumerate(zip(outcomes, self.residuals, strict=True)):
            entries = outcome.subject, index, outcome.cell
            values[entries] = outcome.values
            residuals[entries] = z[outcome.subject, outcome.cell_occasion[outcome.cell]]
        influences = np.stack(self._compute_rank_influences(self.estimand), axis=1)
        return CuiHarrarCovariance(
            values=self._cell_means[1::2] - self._cell_means[::2],
            contributions=influences[..., 1] - influences[..., 0],
            residuals=residuals,
            observed=~np.isnan(values),
            tie_counts=np.count_nonzero(values[..., 0] == values[..., 1], axis=0),
        )

    @cached_property
    def posthoc_covariance(self) -> CovarianceEstimator:
        return self.interval_covariance


class _CrossoverEffects(Effects):
    """The least-squares means of a regression on subject, period and treatment."""

    is_adjusted = False

    def __init__(self, data: TrialData, estimand: Estimand, periods: CrossoverPeriods) -> None:
        super().__init__(data, estimand)
        (outcome,), baseline = data.outcomes, periods.baseline
        if baseline is not None and estimand.is_rank_based:
            baseline = compute_midranks(baseline)
        self._design = CrossoverDesign(
            outcome.values,
            outcome.subject,
            outcome.cell,
            periods.period,
            subject_count=len(data.group),
            period_count=periods.period_count,
            cells=periods.cells,
            baseline=baseline,
        )

    @cached_property
    def _standardized(self) -> list[Scores]:
        # A subject can receive a treatment in several periods, each of which counts.
        (outcome,) = self.data.outcomes
        return [self.estimand.compute_scores(outcome, outcome.value_counts)]

    @cached_property
    def _covariances(self) -> tuple[CovarianceEstimator, CovarianceEstimator]:
        weights = None
        if isinstance(self.estimand, RelativeEffect):
            weights = self.estimand.compute_reference_weights(self.data.outcomes[0].value_counts)
        return self._design.estimate_covariances(self.scores[0], weights, self.scale)

    def _run_pipeline(self, *, fixed_scores: bool) -> CovarianceEstimator:
        return self._covariances[0]

    @property
    def period_covariance(self) -> CovarianceEstimator:
        return self._covariances[1]

    def compute_dropout_pvalues(self, expected: Bools | None = None) -> list[float]:
        # The check is about the subjects' levels, which the regression removes.
        return [np.nan]

    def compare(self, pairs: Sequence[tuple[Level, Level]], sign: int = 1) -> LevelComparison:
        return TreatmentComparison(self._design, pairs, sign)

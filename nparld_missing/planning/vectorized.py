"""Test many simulated trials in one array, with the p-values of single fits."""

from collections.abc import Sequence
from functools import cached_property
from typing import override

import numpy as np

from ..inference.assumption import select_mar_in_batch
from ..inference.estimation import select_relative_effect
from ..inference.hypotheses import build_term_basis
from ..inference.settings import RunSettings
from ..stats.arrays import Bools, Floats, Ints
from ..stats.batch import TrialBatch, compare_last_occasion, compute_term_pvalues
from ..stats.group_permutation import needs_permutation
from ..stats.streams import RandomStream
from ..stats.wins import WinProbability
from .generator import DEATH_SCORE, TrialGenerator
from .runner import ArrayRunner, TrialResult, TrialTest

_MAX_BATCHES_PER_TASK, _MAX_VALUES_PER_TASK = 8, 200_000
_MAX_SERIAL_VALUES = 5_000_000
"""So many values are tested in about a second, which is less than it takes to start workers."""

# Past these limits, the imputation model and the adjustment have further rules.
_MAX_VISITS, _MAX_SUBJECTS, _MIN_SUBJECTS = 100, 2500, 5
# With more cells, the bootstrap of a single fit is already efficient.
_MAX_RESAMPLED_CELLS = 60
_SUPPORTED_OPTIONS = frozenset(
    {"baseline", "assume", "covariance", "margin", "better", "hypothesis", "effect"}
    | {"events", "censoring", "cluster", "test", "statistics", "alpha", "resamples"}
)
"""The options that `stats.batch` implements, or that do not affect its tests."""


class VectorizedRunner(ArrayRunner):
    """Tests many trials in one call of `stats.batch`, and the others one by one.

    `is_applicable` and `_find_regular_trials` decide which plans and trials it takes.
    """

    def __init__(
        self,
        test: TrialTest,
        settings: RunSettings,
        generator: TrialGenerator,
        baseline_index: int | None,
    ) -> None:
        super().__init__(test, settings, generator)
        self.baseline_index = baseline_index
        if not test.tests_terms:
            # Without resampling, one batch is too little work to amortise the calls.
            batch_count = _MAX_VALUES_PER_TASK // (generator.value_count * self.batch_size)
            self.batches_per_task = min(max(batch_count, 1), _MAX_BATCHES_PER_TASK)

    @staticmethod
    def is_applicable(test: TrialTest, generator: TrialGenerator) -> bool:
        """Return whether `stats.batch` implements `test`, whose formula must be the default."""
        spec = test.spec
        options = {
            name
            for name, value in spec.get_specified().items()
            if value != spec.get_declarations()[name].default
        }
        has_simulated_clusters = spec.cluster == (generator.columns.cluster,)
        return (
            spec.test == "rank"
            and options <= _SUPPORTED_OPTIONS
            and spec.covariance != "by-group"
            and (not spec.cluster or (has_simulated_clusters and spec.baseline is None))
            and (not test.tests_terms or _can_resample_in_batch(test, generator))
            and generator.visit_count <= _MAX_VISITS
            and sum(generator.sizes) <= _MAX_SUBJECTS
        )

    @override
    def is_fast(self, trial_count: int) -> bool:
        spec = self.test.spec
        is_imputed = spec.assume == "mar" or (spec.assume == "auto" and spec.baseline is not None)
        needs_em = is_imputed and not self.generator.missingness.is_monotone
        is_small = trial_count * self.generator.value_count <= _MAX_SERIAL_VALUES
        return is_small and not (needs_em or self.test.tests_terms)

    @override
    def run_batches(self, batches: Sequence[tuple[int, int]]) -> list[TrialResult]:
        trials = np.concatenate([self.draw_batch(*batch) for batch in batches])
        # The comparison of groups does not resample, so its trials need no streams of their own.
        streams = [self.settings.stream] * len(trials)
        if self.test.tests_terms:
            streams = [stream for batch in batches for stream in self.create_streams(*batch)]
        # Reductions are fastest with the subjects on the last axis.
        scores = np.ascontiguousarray(trials[..., : self.generator.visit_count].mT)
        regular = np.flatnonzero(self._find_regular_trials(scores)).tolist()
        results: dict[int, TrialResult | None] = {}
        if regular:
            batch = self._build_batch(scores[regular])
            batch_results = self._test_batch(batch, [streams[index] for index in regular])
            results = dict(zip(regular, batch_results, strict=True))
        return [
            results.get(index) or self.fit_trial(trials[index], stream)
            for index, stream in enumerate(streams)
        ]

    def _find_regular_trials(self, scores: Floats) -> Bools:
        """Return which trials of `scores` (trials, visits, subjects) the kernels can test."""
        generator, is_regular = self.generator, np.ones(len(scores), dtype=bool)
        if generator.mortality:
            is_dead = scores == DEATH_SCORE
            scores = np.where(is_dead, np.nan, scores)
            if self.baseline_index is not None:
                is_regular &= ~is_dead[:, self.baseline_index].any(axis=1)
        is_observed, group_starts = ~np.isnan(scores), np.cumsum([0, *generator.sizes[:-1]])
        has_value = is_observed.any(axis=1)
        cell_counts = np.add.reduceat(is_observed, group_starts, axis=2, dtype=np.intp)
        subject_counts = has_value.sum(axis=1)
        is_regular &= (cell_counts.min(axis=(1, 2)) >= 2) & (subject_counts >= _MIN_SUBJECTS)
        is_regular &= (np.fmax.reduce(scores, axis=2) > np.fmin.reduce(scores, axis=2)).all(axis=1)
        if generator.visit_count > 1:
            is_regular &= cell_counts.sum(axis=(1, 2)) > subject_counts
        if self.test.spec.cluster:
            # An excluded subject would change the clusters' leverages.
            is_regular &= has_value.all(axis=1) & self._has_two_clusters_per_cell(is_observed)
        if self.test.tests_terms:
            group_sizes = np.add.reduceat(has_value, group_starts, axis=1, dtype=np.intp)
            is_regular &= [self._has_random_signs_only(sizes) for sizes in group_sizes]
        return is_regular

    def _has_two_clusters_per_cell(self, is_observed: Bools) -> Bools:
        """`is_observed` is (trials, visits, subjects), and the result (trials,)."""
        cluster, counts = self.generator.cluster, self.generator.cluster_counts
        starts = np.flatnonzero(np.diff(cluster, prepend=-1))
        by_cluster = np.logical_or.reduceat(is_observed, starts, axis=2)
        by_cell = np.add.reduceat(by_cluster, np.cumsum([0, *counts[:-1]]), axis=2, dtype=np.intp)
        return by_cell.min(axis=(1, 2)) >= 2

    def _has_random_signs_only(self, group_sizes: Ints) -> bool:
        """Return whether a fit neither enumerates the signs nor adds a permutation test."""
        has_between_term = (self.generator.columns.group,) in self.test.formula.terms
        return not (
            self.settings.stream.can_enumerate_signs(group_sizes.sum())
            or (has_between_term and needs_permutation(group_sizes))
        )

    def _build_batch(self, scores: Floats) -> TrialBatch:
        generator, spec, baseline, is_dead = self.generator, self.test.spec, None, None
        if (index := self.baseline_index) is not None:
            baseline, scores = scores[:, index], np.delete(scores, index, axis=1)
        if generator.mortality:
            is_dead = scores == DEATH_SCORE
            scores = np.where(is_dead, np.nan, scores)
        return TrialBatch(
            scores.mT,
            np.arange(len(generator.sizes)).repeat(generator.sizes),
            baseline,
            is_dead=None if is_dead is None else is_dead.mT,
            sign=-1 if spec.better == "lower" else 1,
            cluster=generator.cluster if spec.cluster else None,
            estimand=select_relative_effect(spec),
        )

    @cached_property
    def _term_bases(self) -> dict[str, Floats]:
        """The basis of each tested term, by name."""
        shape = sum(self.generator.sizes), self.generator.visit_count
        complete = self.build_design(np.random.default_rng(0).normal(size=shape))
        return {
            complete.format_term(term): build_term_basis(complete, term) for term in complete.terms
        }

    def _test_batch(
        self, batch: TrialBatch, streams: Sequence[RandomStream]
    ) -> list[TrialResult | None]:
        """Return the result of each trial, or None where it requires a single fit."""
        test, uses_mar = self.test, select_mar_in_batch(self.test.spec, batch)
        names, columns = [], []
        variances: list[float | None] = [None] * len(streams)
        is_tested = np.ones(len(streams), dtype=bool)
        if test.tests_terms:
            p_values = compute_term_pvalues(batch, list(self._term_bases.values()), streams)
            is_tested = ~(uses_mar | np.isnan(p_values).any(axis=1))
            names, columns = list(self._term_bases), list(p_values.T)
        if test.compares_groups:
            win = self._compare_groups(batch, uses_mar)
            names.append(test.comparison_name)
            columns.append(test.compute_win_pvalue(win))
            variances = win.variance.tolist()
        rows = zip(np.transpose(columns).tolist(), variances, is_tested.tolist(), strict=True)
        return [
            TrialResult(dict(zip(names, row, strict=True)), variance) if is_valid else None
            for row, variance, is_valid in rows
        ]

    def _compare_groups(self, batch: TrialBatch, uses_mar: Bools) -> WinProbability:
        subsets = {None: ~uses_mar, self.test.spec.covariance: uses_mar}
        wins = [
            compare_last_occasion(batch.select_trials(is_selected), imputation)
            for imputation, is_selected in subsets.items()
            if is_selected.any()
        ]
        return WinProbability.concatenate(wins)[np.argsort(uses_mar, kind="stable").argsort()]


def _can_resample_in_batch(test: TrialTest, generator: TrialGenerator) -> bool:
    """Return whether the terms are tested by the wild bootstrap of the λ covariance."""
    spec = test.spec
    assert spec.resamples is not None and spec.alpha is not None
    return (
        not (spec.cluster or generator.mortality)
        and spec.baseline is None
        and spec.assume != "mar"
        and spec.hypothesis != "effect"
        and 1 / (1 + spec.resamples) <= spec.alpha
        and generator.shifts.size <= _MAX_RESAMPLED_CELLS
    )

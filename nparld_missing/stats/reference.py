"""Reference distributions: the last step, from statistics to p-values and intervals.

| Class | Omnibus tests | Families of contrasts |
|---|---|---|
| `ReferenceDistribution` | χ², F(f, ∞) and Box's F | Multivariate t |
| `FDistribution` | F with the covariance's own df | Largest normal score |
| `ResampledDistribution` | Wild or parametric bootstrap, or permutation | Max-t |
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, Literal

import numpy as np
from scipy import special

from .arrays import Floats, ProgressCallback, ignore_progress
from .contrasts import (
    Contrasts,
    FamilyMethod,
    FamilyResult,
    adjust_by_multivariate_t,
    adjust_by_normal_scores,
    adjust_by_resampling,
)
from .covariance import (
    CovarianceEstimator,
    CuiHarrarCovariance,
    InfluenceCovariance,
    PairwiseCovariance,
    SandwichCovariance,
    compute_satterthwaite_df,
)
from .mean_resampling import ParametricBootstrap, PermutationTest
from .omnibus import Hypothesis, TestResult, TestState, generate_statistic_draws
from .pvalues import (
    Alternative,
    compute_resampled_pvalue,
    compute_sign_test_pvalue,
    count_extreme_draws,
)
from .quadratic_forms import compute_ats
from .resampling import DrawRequest, Resampler, ResamplingMethod
from .streams import NO_RESAMPLING, RandomStream
from .wild_bootstrap import CuiHarrarBootstrap, InfluenceBootstrap, PairwiseBootstrap

MULTIPLICATIONS_PER_SECOND = 1e10
"""The approximate speed of one core, for matrices of the sizes that occur here."""
_MAX_JOINT_COST = 3 * MULTIPLICATIONS_PER_SECOND
# Beyond these limits a single fit's product is already efficient, and a batch gains nothing.
_MAX_BATCHED_FEATURES = 2**16
_MAX_BATCHED_GROUPS = 6

_RESAMPLERS: frozendict[tuple[type, ResamplingMethod], type[Resampler[Any]]] = frozendict(
    {
        (PairwiseCovariance, "wild"): PairwiseBootstrap,
        (PairwiseCovariance, "parametric"): ParametricBootstrap,
        (PairwiseCovariance, "permutation"): PermutationTest,
        (InfluenceCovariance, "wild"): InfluenceBootstrap,
        (CuiHarrarCovariance, "wild"): CuiHarrarBootstrap,
    }
)


def select_reference_distribution(
    covariance: CovarianceEstimator, stream: RandomStream, resampling: ResamplingMethod = "wild"
) -> ReferenceDistribution:
    """Return the null distribution for tests of the estimate in `covariance`.

    Clusters and crossovers are never resampled, and nothing is if `stream.n_resamples` is 0.
    A `resampling` other than "wild" requires a `PairwiseCovariance`.
    """
    if isinstance(covariance, SandwichCovariance):
        return FDistribution(covariance)
    if not stream.n_resamples:
        return ReferenceDistribution(covariance)
    return ResampledDistribution(_RESAMPLERS[type(covariance), resampling](covariance, stream))


class ReferenceDistribution:
    """The asymptotic distributions, which the subclasses refine."""

    method: ResamplingMethod | Literal["asymptotic", "f"] = "asymptotic"
    stream = NO_RESAMPLING
    resampled_statistics: tuple[str, ...] = ()
    draw_count = 0
    is_exhaustive = False
    """Every sign vector or permutation is used once."""
    min_pvalue = 0.0
    """The smallest p-value that the draws allow."""
    _family_method: FamilyMethod = "multivariate-t"

    def __init__(self, covariance: CovarianceEstimator) -> None:
        self.covariance = covariance

    def test_hypotheses(
        self,
        hypotheses: Sequence[Hypothesis],
        statistics: Sequence[str],
        progress: ProgressCallback = ignore_progress,
    ) -> list[dict[str, TestResult]]:
        """Return the result of each of `statistics`, for each of `hypotheses`."""
        return self.test_without_resampling(hypotheses, statistics)

    def test_without_resampling(
        self, hypotheses: Sequence[Hypothesis], statistics: Sequence[str]
    ) -> list[dict[str, TestResult]]:
        """As `test_hypotheses`, with NaN as `p_bootstrap`."""
        return [{name: self._test(h, name) for name in statistics} for h in hypotheses]

    def adjust_family(
        self,
        contrasts: Contrasts,
        alpha: float,
        alternative: Alternative,
        progress: ProgressCallback = ignore_progress,
    ) -> FamilyResult:
        """Adjust the p-values and intervals of `contrasts` by their largest statistic."""
        if contrasts.is_regular.any():
            return self._adjust_family(contrasts, alpha, alternative, progress)
        ones = np.ones(len(contrasts.estimate))
        return contrasts.build_result(self._family_method, ones, ones, np.nan, alternative)

    def compute_draws(self, hypotheses: Sequence[Hypothesis], statistic: str) -> Floats:
        """Return the draws (hypotheses, draws) of one of `resampled_statistics`."""
        raise ValueError(f"The reference distribution {self.method!r} has no draws.")

    def estimate_cost(self, hypotheses: Sequence[Hypothesis], statistics: Sequence[str]) -> float:
        """Return the approximate number of multiplications that resampling takes."""
        return 0.0

    def should_resample_jointly(
        self, hypotheses: Sequence[Hypothesis], primary: str, statistics: Sequence[str]
    ) -> bool:
        """Return whether all `statistics` cost little more than the `primary` one alone."""
        return False

    def estimate_df(self, hypothesis: Hypothesis) -> float:
        """Return the approximate df ν of the covariance that tests `hypothesis`.

        It is Satterthwaite's for equal variances, with each group's mean count in the tested
        cells as its size. See "Notes on small samples" in docs/methods.md.
        """
        sizes = hypothesis.covariance.compute_mean_counts(hypothesis.basis)
        return compute_satterthwaite_df(1 / sizes[:, None].clip(1), sizes).item()

    def _adjust_family(
        self,
        contrasts: Contrasts,
        alpha: float,
        alternative: Alternative,
        progress: ProgressCallback,
    ) -> FamilyResult:
        return adjust_by_multivariate_t(contrasts, alpha, alternative)

    def _test(self, hypothesis: Hypothesis, statistic: str) -> TestResult:
        result = hypothesis.observe(statistic)
        value, df = result.statistic, result.df
        if statistic == "MATS" or result.state is TestState.NEGATIVE:
            return result
        has_f_test = statistic == "ATS" and self._has_f_test(hypothesis)
        if not result.has_variance:
            p_value = _compute_degenerate_pvalue(hypothesis, result)
            return replace(result, p_asymptotic=p_value, p_box=p_value if has_f_test else np.nan)
        df, df_denom = self._compute_f_df(hypothesis, df) if has_f_test else (df, np.nan)
        chi_square = value if statistic == "WTS" else df * value
        return TestResult(
            value,
            df,
            p_asymptotic=float(special.chdtrc(df, chi_square)),
            df_denom=df_denom,
            p_box=float(special.fdtrc(df, df_denom, value)),
            state=result.state,
        )

    def _has_f_test(self, hypothesis: Hypothesis) -> bool:
        return hypothesis.box_sizes is not None

    def _compute_f_df(self, hypothesis: Hypothesis, box_df: float) -> tuple[float, float]:
        assert hypothesis.box_sizes is not None
        components = hypothesis.covariance.compute_components(hypothesis.ats_basis)
        totals = components.sum(axis=1, keepdims=True)
        return box_df, compute_satterthwaite_df(totals, hypothesis.box_sizes).item()


class FDistribution(ReferenceDistribution):
    """The t and F distributions of a `SandwichCovariance`.

    The hypotheses may belong to different covariances, as a crossover's treatments and periods do.
    See "Tests without a bootstrap" in docs/methods.md.
    """

    method = "f"
    _family_method = "normal-scores"

    def estimate_df(self, hypothesis: Hypothesis) -> float:
        result = self._test(hypothesis, "ATS")
        return result.df_denom / result.df

    def _adjust_family(
        self,
        contrasts: Contrasts,
        alpha: float,
        alternative: Alternative,
        progress: ProgressCallback,
    ) -> FamilyResult:
        return adjust_by_normal_scores(contrasts, alpha, alternative)

    def _has_f_test(self, hypothesis: Hypothesis) -> bool:
        return True

    def _compute_f_df(self, hypothesis: Hypothesis, box_df: float) -> tuple[float, float]:
        assert isinstance(hypothesis.covariance, SandwichCovariance)
        return hypothesis.covariance.compute_f_df(
            hypothesis.ats_basis, box_df, compares_subjects=hypothesis.compares_subjects
        )


class ResampledDistribution(ReferenceDistribution):
    """The distribution of the draws of `resampler`, which all tests share."""

    _family_method = "max-t-bootstrap"

    def __init__(self, resampler: Resampler[Any]) -> None:
        super().__init__(resampler.covariance)
        self.resampler, self.method, self.stream = resampler, resampler.method, resampler.stream
        self.resampled_statistics = resampler.statistics
        self.draw_count, self.is_exhaustive = resampler.draw_count, resampler.is_exhaustive
        self.min_pvalue = 1 / (1 + self.draw_count)
        if resampler.is_exact:
            # Swapping two cells of equal size reproduces the observed statistic.
            counts = self.covariance.counts
            is_symmetric = len(counts) == 2 and counts[0] == counts[1]
            self.min_pvalue = (2 if is_symmetric else 1) / self.draw_count

    def test_hypotheses(
        self,
        hypotheses: Sequence[Hypothesis],
        statistics: Sequence[str],
        progress: ProgressCallback = ignore_progress,
    ) -> list[dict[str, TestResult]]:
        rows = self.test_without_resampling(hypotheses, statistics)
        resampled = [name for name in statistics if name in self.resampled_statistics]
        if not resampled:
            return rows
        observed = np.array([[row[name].statistic for name in resampled] for row in rows])
        counts, completed = np.zeros(observed.shape, dtype=np.intp), 0
        for block in generate_statistic_draws(self.resampler, hypotheses, resampled):
            counts += count_extreme_draws(block, observed)
            completed += block.shape[-1]
            progress(completed, self.draw_count)
        p_values = compute_resampled_pvalue(counts, completed, is_exact=self.resampler.is_exact)
        for hypothesis, row, row_pvalues in zip(hypotheses, rows, p_values.tolist(), strict=True):
            for name, p_value in zip(resampled, row_pvalues, strict=True):
                row[name] = _add_resampled_pvalue(hypothesis, row[name], p_value)
        return rows

    def compute_draws(self, hypotheses: Sequence[Hypothesis], statistic: str) -> Floats:
        blocks = generate_statistic_draws(self.resampler, hypotheses, [statistic])
        return np.concatenate(list(blocks), axis=2)[:, 0]

    def estimate_cost(self, hypotheses: Sequence[Hypothesis], statistics: Sequence[str]) -> float:
        names = set(statistics) & set(self.resampled_statistics)
        if not names:
            return 0.0
        has_wts = "WTS" in names
        has_mean_mats = "MATS" in names and self.covariance.scale is not None
        solve_count = has_wts + ("MATS" in names and not has_mean_mats)
        needs_matrix = has_wts or has_mean_mats
        cost = self.resampler.estimate_draw_cost(len(hypotheses), needs_matrix=needs_matrix)
        for m, f in (hypothesis.basis.shape for hypothesis in hypotheses):
            contrast_count = has_wts * f + has_mean_mats * m
            cost += m * f + solve_count * (m * f * f + f**3)
            cost += contrast_count * self.resampler.estimate_contrast_cost()
        return float(cost) * self.draw_count

    def should_resample_jointly(
        self, hypotheses: Sequence[Hypothesis], primary: str, statistics: Sequence[str]
    ) -> bool:
        alone = self.estimate_cost(hypotheses, [primary])
        together = self.estimate_cost(hypotheses, statistics)
        added = (together - alone) * self.resampler.solve_cost_factor
        return added < alone / 2 and together < _MAX_JOINT_COST

    def _adjust_family(
        self,
        contrasts: Contrasts,
        alpha: float,
        alternative: Alternative,
        progress: ProgressCallback,
    ) -> FamilyResult:
        return adjust_by_resampling(contrasts, self.resampler, alpha, alternative, progress)


def _compute_degenerate_pvalue(hypothesis: Hypothesis, result: TestResult) -> float:
    size = hypothesis.covariance.get_sign_test_size(hypothesis.basis)
    return compute_sign_test_pvalue(size, statistic=result.statistic)


def _add_resampled_pvalue(hypothesis: Hypothesis, result: TestResult, p_value: float) -> TestResult:
    if result.state is TestState.NEGATIVE:
        return result
    if not result.has_variance:
        p_value = _compute_degenerate_pvalue(hypothesis, result)
    return replace(result, p_bootstrap=p_value)


def estimate_observation_cost(hypotheses: Sequence[Hypothesis], statistics: Sequence[str]) -> float:
    """Return the multiplications in the observed WTS and MATS: a projection and eigenvalues."""
    solve_count = sum(name != "ATS" for name in statistics)
    shapes = (hypothesis.basis.shape for hypothesis in hypotheses)
    return float(solve_count * sum(m * m * f + m * f * f + 5 * f**3 for m, f in shapes))


def compute_ats_pvalues(
    covariance: PairwiseCovariance, bases: Sequence[Floats], stream: RandomStream
) -> tuple[Floats, Floats]:
    """Return the ATS and its wild bootstrap p-value, both (..., bases), for a batch of estimates.

    `bases` holds orthonormal arrays (m, f). The p-value is NaN without a positive variance.
    """
    resampler = PairwiseBootstrap(covariance, stream)
    # Each of these is (..., 1), like a block of one draw.
    tolerances = [covariance.compute_tolerances(u).sum(axis=-1, keepdims=True) for u in bases]
    traces = [covariance.compute_variances(u).sum(axis=-1, keepdims=True) for u in bases]

    stacked_bases = np.hstack(bases).T
    bounds = list(pairwise(accumulate((basis.shape[1] for basis in bases), initial=0)))

    def compute_statistics(values: Floats, traces: Sequence[Floats]) -> list[Floats]:
        q = stacked_bases @ values
        terms = zip(bounds, traces, tolerances, strict=True)
        return [compute_ats(q[..., i:j, :], trace, limit) for (i, j), trace, limit in terms]

    observed = np.concatenate(compute_statistics(covariance.values[..., None], traces), axis=-1)
    counts = np.zeros(observed.shape, dtype=np.intp)
    for draws in resampler.generate_trace_draws(DrawRequest(traces=bases)):
        for index, block in enumerate(compute_statistics(draws.values, draws.traces)):
            counts[..., index] += count_extreme_draws(block, observed[..., index])
    has_variance = np.concatenate(traces, axis=-1) > np.concatenate(tolerances, axis=-1)
    p_values = compute_resampled_pvalue(counts, resampler.draw_count)
    return observed, np.where(has_variance, p_values, np.nan)


def run_ats_batch(
    references: Sequence[ReferenceDistribution], hypotheses: Sequence[Sequence[Hypothesis]]
) -> list[list[TestResult] | None]:
    """Test the `hypotheses` of many fits by the ATS, in batches of fits with the same design.

    Each result equals that of `test_hypotheses`, and is None for a fit that no batch suits.
    """
    batches: dict[Hashable, list[int]] = {}
    for index, (reference, terms) in enumerate(zip(references, hypotheses, strict=True)):
        if _can_batch(reference, len(terms)):
            cells, stream = reference.covariance.layout.stacked_cells, reference.stream
            arrays = (array.tobytes() for array in (cells, *(h.ats_basis for h in terms)))
            key = stream.key, stream.n_resamples, cells.shape, *arrays
            batches.setdefault(key, []).append(index)
    results: list[list[TestResult] | None] = [None] * len(references)
    for indices in batches.values():
        covariances: list[Any] = [references[index].covariance for index in indices]
        bases = [hypothesis.ats_basis for hypothesis in hypotheses[indices[0]]]
        stream = references[indices[0]].stream
        _, p_values = compute_ats_pvalues(PairwiseCovariance.from_batch(covariances), bases, stream)
        for index, fit_pvalues in zip(indices, p_values.tolist(), strict=True):
            rows = references[index].test_without_resampling(hypotheses[index], ["ATS"])
            tests = zip(hypotheses[index], rows, fit_pvalues, strict=True)
            results[index] = [_add_resampled_pvalue(h, row["ATS"], p) for h, row, p in tests]
    return results


def _can_batch(reference: ReferenceDistribution, hypothesis_count: int) -> bool:
    covariance, layout = reference.covariance, reference.covariance.layout
    feature_count = len(layout.group) * len(covariance.values) * (1 + hypothesis_count)
    return (
        isinstance(covariance, PairwiseCovariance)
        and reference.method == "wild"
        and not reference.is_exhaustive
        and len(layout.cells) <= _MAX_BATCHED_GROUPS
        and feature_count <= _MAX_BATCHED_FEATURES
    )

"""The table of paired methods: which data each one uses, and its result.

`run_paired_test` reports what a user should know as `PairedEvent` values, and unsuitable data as
`PairedDataError`. The sign of a relative effect's statistic follows the effect: it is positive
where the second condition is larger.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from ..arrays import ProgressCallback, ignore_progress
from ..contrasts import Contrasts
from ..covariance import CovarianceEstimator, CuiHarrarCovariance
from ..omnibus import STATISTICS, Hypothesis, TestResult
from ..pvalues import Alternative, EmpiricalDistribution, Pivot, StudentT, collect_draws
from ..reference import ReferenceDistribution, ResampledDistribution
from ..streams import NO_RESAMPLING, RandomStream
from ..wild_bootstrap import CuiHarrarBootstrap
from . import both_conditions, one_condition
from .permutation import Welch
from .sample import PairedSample

_MAX_UNTIED_PROPORTION = 1 / 3
_MIN_UNTIED_PAIRS = 10
MIN_PAIRS_FOR_LITTLE = 5
# Keeps a product or a logarithm of p-values finite and positive.
_MIN_COMBINED_PVALUE = 1e-308

type ErrorCode = Literal[
    "one-condition",
    "weight-needs-pairs",
    "weight-needs-unpaired",
    "both-or-neither",
    "too-few",
    "two-pairs",
    "multiplication-size",
    "lin-stivers-size",
    "lin-stivers-constant",
    "opposite-constants",
    "needs-resamples",
]
type EventCode = Literal[
    "excluded-requested",
    "excluded-zero-weight",
    "excluded-too-few",
    "excluded-other-condition",
    "unused-weight",
    "constant-decisive",
    "constant-ignored",
    "infinite-draws",
    "understated-variance",
    "single-observation",
    "opposite-directions",
    "negative-variance",
    "separated",
    "constant",
]


class PairedDataError(ValueError):
    """The data do not suit the method. The minimum counts accompany the code "one-condition"."""

    def __init__(self, code: ErrorCode, min_pairs: int = 0, min_unpaired: int = 0) -> None:
        super().__init__(code, min_pairs, min_unpaired)
        self.code, self.min_pairs, self.min_unpaired = code, min_pairs, min_unpaired


class PairedEvent(NamedTuple):
    """A property of the data or of the test that a user should know."""

    code: EventCode
    part: str = "test"
    """What it concerns: "test", "pairs", "unpaired", or the unpaired "first" or "second"."""
    value: float = np.nan
    """The number of excluded subjects, the unused weight, or the proportion of infinite draws."""


class TestRow(NamedTuple):
    statistic: float
    p_value: float


@dataclass(frozen=True)
class PairedTask:
    """The input of `run_paired_test`. The options must suit the method's `MethodCapabilities`.

    Attributes
    ----------
    method : str
        A key of `PAIRED_METHODS`.
    sample : PairedSample
    covariance : CuiHarrarCovariance or None
        That of the relative effect, which only the method "rank" requires.
    stream, hypothesis, alternative, progress
    weight : float, "observations" or "subjects", optional
        The weight of the pairs, or what it is the proportion of.
    margin : (float, float), optional
        The limits of an equivalence test.
    """

    method: str
    sample: PairedSample
    covariance: CovarianceEstimator | None
    stream: RandomStream
    hypothesis: str
    alternative: Alternative = "two-sided"
    weight: float | str | None = None
    margin: tuple[float, float] | None = None
    progress: ProgressCallback = ignore_progress


@dataclass(frozen=True)
class MethodResult:
    """The result of one paired method.

    Attributes
    ----------
    estimate : float
        The mean of first − second or, if `is_relative_effect`, P(first < second) + ½ P(equal).
    statistic, p_value : float
    rows : dict
        The component tests by name.
    pivot : Pivot or None
        For a method with an interval. It is positive where the first condition is larger.
    draw_count, is_exhaustive, min_pvalue
        As in `ReferenceDistribution`.
    has_symmetric_tails : bool
        The resampled two-sided p-value is not a doubled tail.
    omnibus : dict or None
        The WTS, ATS and MATS of the method "bootstrap".
    events : list of PairedEvent
    """

    estimate: float
    statistic: float
    p_value: float
    rows: dict[str, TestRow]
    pivot: Pivot | None = None
    is_relative_effect: bool = False
    draw_count: int = 0
    is_exhaustive: bool = False
    min_pvalue: float = 0.0
    has_symmetric_tails: bool = False
    omnibus: dict[str, TestResult] | None = None
    events: list[PairedEvent] = field(default_factory=list)

    @property
    def has_exclusions(self) -> bool:
        return any(event.code.startswith("excluded") for event in self.events)

    def compute_interval(self, alpha: float, alternative: Alternative) -> tuple[float, float]:
        """Return the confidence limits of `estimate`; NaN if the method has none."""
        if self.pivot is None:
            return np.nan, np.nan
        low, high = self.pivot.compute_interval(alpha, alternative)
        if self.is_relative_effect:
            low, high = np.clip([0.5 - high, 0.5 - low], 0, 1)
        return float(low), float(high)


@dataclass(frozen=True)
class MethodCapabilities:
    """A method's implementation and the options that it accepts. `hypotheses[0]` is the default."""

    run: Callable[[PairedTask, list[PairedEvent]], MethodResult]
    hypotheses: tuple[str, ...] = ("mean",)
    is_one_sided: bool = True
    is_weighted: bool = False


def run_paired_test(task: PairedTask) -> MethodResult:
    """Run `task.method`. Raise `PairedDataError` if the data do not suit it."""
    events: list[PairedEvent] = []
    return replace(PAIRED_METHODS[task.method].run(task, events), events=events)


def select_mean_method(sample: PairedSample) -> tuple[str, str]:
    """Return the default test of means for `sample`, and a code for the reason."""
    n_c, n_1, n_2 = sample.counts
    if (n_1 >= 2) == (n_2 >= 2):
        return "weighted-permutation", "unpaired-in-both" if n_1 >= 2 else "no-unpaired"
    if n_c < MIN_PAIRS_FOR_LITTLE:
        return "weighted-permutation", "few-pairs"
    if _is_mostly_tied(sample):
        return "weighted-permutation", "mostly-tied"
    return "little-jackknife", "unpaired-in-one"


def _is_mostly_tied(sample: PairedSample) -> bool:
    """Return whether the pairs may all be tied by chance, which invalidates Little's variance."""
    values = np.concatenate([sample.all_first, sample.all_second])
    untied = 1 - np.unique_counts(values).counts.max() / len(values)
    return bool(untied <= _MAX_UNTIED_PROPORTION and sample.counts[0] * untied < _MIN_UNTIED_PAIRS)


# The selection of data. These functions and the methods below append to `events`.


def _select_parts(
    sample: PairedSample,
    selected: tuple[bool, bool, bool],
    code: EventCode,
    events: list[PairedEvent],
) -> PairedSample:
    parts = zip(("pairs", "first", "second"), sample.counts, selected, strict=True)
    events.extend(PairedEvent(code, name, n) for name, n, is_kept in parts if n and not is_kept)
    return sample.select_parts(*selected)


def _select_both_conditions(
    sample: PairedSample, events: list[PairedEvent], weight: float | None = None
) -> PairedSample:
    """Keep the pairs if there are two, and the unpaired values if each condition has two."""
    n_c, n_1, n_2 = sample.counts
    has_pairs, has_unpaired = n_c >= 2, min(n_1, n_2) >= 2
    if weight in (0, 1):
        if not (has_pairs if weight else has_unpaired):
            raise PairedDataError("weight-needs-pairs" if weight else "weight-needs-unpaired")
        selected = weight == 1, weight == 0, weight == 0
        return _select_parts(sample, selected, "excluded-zero-weight", events)
    if min(n_1, n_2) == 0 and select_mean_method(sample)[0] == "little-jackknife":
        raise PairedDataError("both-or-neither")
    if not (has_pairs or has_unpaired):
        raise PairedDataError("too-few")
    selected = has_pairs, has_unpaired, has_unpaired
    return _select_parts(sample, selected, "excluded-too-few", events)


def _select_one_condition(
    sample: PairedSample, events: list[PairedEvent], min_pairs: int, min_unpaired: int
) -> tuple[PairedSample, float]:
    """Return the data with the unpaired values in the first condition, and −1 if swapped."""
    n_c, n_1, n_2 = sample.counts
    if n_c < min_pairs or max(n_1, n_2) < min_unpaired or min(n_1, n_2) > 1 or n_1 == n_2:
        raise PairedDataError("one-condition", min_pairs, min_unpaired)
    sample = _select_parts(sample, (True, n_1 > n_2, n_2 > n_1), "excluded-other-condition", events)
    return (sample, 1.0) if n_1 > n_2 else (sample.swap_conditions(), -1.0)


# The conversion of pivots to results.


def _test_pivot(
    pivot: Pivot, alternative: Alternative, *, is_relative_effect: bool = False, null: float = 0.0
) -> TestRow:
    statistic = pivot.compute_statistic(null)
    # Subtracting from 0.0 avoids −0.0.
    statistic = 0.0 - statistic if is_relative_effect else statistic
    return TestRow(statistic, pivot.compute_pvalue(alternative, null))


def _find_degeneracy(pivot: Pivot, statistic: float, part: str) -> Iterator[PairedEvent]:
    if np.isnan(pivot.std_error):
        yield PairedEvent("negative-variance", part)
    elif pivot.std_error == 0:
        yield PairedEvent("separated" if statistic else "constant", part)


def _add_resolution(
    result: MethodResult, pivots: Sequence[Pivot], alternative: Alternative
) -> MethodResult:
    """Describe the draws of `pivots` in `result`, by the coarsest of them."""
    resampled = [
        p.distribution for p in pivots if isinstance(p.distribution, EmpiricalDistribution)
    ]
    if not resampled:
        return result
    return replace(
        result,
        draw_count=max(len(distribution.draws) for distribution in resampled),
        is_exhaustive=all(distribution.is_exact for distribution in resampled),
        min_pvalue=max(distribution.compute_min_pvalue(alternative) for distribution in resampled),
        has_symmetric_tails=all(distribution.is_symmetric for distribution in resampled),
    )


def _build_pivot_result(
    task: PairedTask, events: list[PairedEvent], pivot: Pivot, *, is_relative_effect: bool = False
) -> MethodResult:
    """Test `pivot` against 0, or against both limits of `task.margin`."""
    if task.margin is None:
        row = _test_pivot(pivot, task.alternative, is_relative_effect=is_relative_effect)
        rows = {task.method: row}
    else:
        # Rounding error must not move an estimate off the limit that it equals.
        tolerance, estimate = 4 * task.sample.tolerance, pivot.estimate
        low, high = (estimate if abs(estimate - m) <= tolerance else m for m in task.margin)
        rows = {
            "lower": _test_pivot(pivot, "greater", null=low),
            "upper": _test_pivot(pivot, "less", null=high),
        }
        row = max(rows.values(), key=lambda row: (row.p_value, -abs(row.statistic)))
    events.extend(_find_degeneracy(pivot, row.statistic, "test"))
    estimate = 0.5 - pivot.estimate if is_relative_effect else pivot.estimate
    result = MethodResult(estimate, *row, rows, pivot, is_relative_effect)
    return _add_resolution(result, [pivot], "less" if task.margin else task.alternative)


def _test_parts(
    pivots: Sequence[Pivot],
    alternative: Alternative,
    events: list[PairedEvent],
    *,
    is_relative_effect: bool = False,
) -> dict[str, TestRow]:
    """Test the paired and the unpaired one of `pivots` separately."""
    for pivot, part in zip(pivots, ("pairs", "unpaired"), strict=True):
        events.extend(_find_degeneracy(pivot, pivot.estimate, part))
    rows = (_test_pivot(p, alternative, is_relative_effect=is_relative_effect) for p in pivots)
    return dict(zip(("paired", "unpaired"), rows, strict=True))


# The methods.


def _run_weighted(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    requested = None if isinstance(task.weight, str) else task.weight
    sample = _select_both_conditions(task.sample, events, requested)
    n_c, n = sample.counts[0], sum(sample.counts)
    weight = n_c / n if task.weight == "subjects" else 2 * n_c / (n + n_c)
    if requested is not None and 0 < n_c < n:
        weight = requested
    elif requested is not None and requested != weight:
        events.append(PairedEvent("unused-weight", value=requested))
    parts = both_conditions.build_weighted_parts(sample, weight)
    pivot = both_conditions.compute_weighted_pivot(parts)
    if np.isnan(pivot.std_error):
        raise PairedDataError("opposite-constants")
    if task.method == "weighted-permutation":
        pivot = both_conditions.run_weighted_permutation(parts, task.stream, task.progress)
    if len(parts) == 2:
        for (_, part), name in zip(parts, ("pairs", "unpaired"), strict=True):
            if part.pivot.std_error == 0:
                code: EventCode = "constant-decisive" if part.pivot.estimate else "constant-ignored"
                events.append(PairedEvent(code, name))
        if pivot.std_error > 0 and isinstance(pivot.distribution, EmpiricalDistribution):
            proportion = 1 - np.isfinite(pivot.distribution.draws).mean()
            if proportion > 0.01:
                events.append(PairedEvent("infinite-draws", value=float(proportion)))
    return _build_pivot_result(task, events, pivot)


def _run_kim(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    sample = _select_both_conditions(task.sample, events)
    return _build_pivot_result(task, events, both_conditions.compute_kim_pivot(sample))


def _run_lin_stivers(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    sample = task.sample
    if sample.counts[0] < 3 or sample.counts[2] < 1 or sum(sample.counts) < 5:
        raise PairedDataError("lin-stivers-size")
    pivot = both_conditions.compute_lin_stivers_pivot(sample)
    # The variance ignores the pairs' second values, so it can be 0 although they vary.
    if pivot.std_error == 0 and np.ptp(sample.all_second) > sample.tolerance:
        raise PairedDataError("lin-stivers-constant")
    return _build_pivot_result(task, events, pivot)


def _run_complete_t(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    if task.sample.counts[0] < 2:
        raise PairedDataError("two-pairs")
    sample = _select_parts(task.sample, (True, False, False), "excluded-requested", events)
    return _build_pivot_result(task, events, both_conditions.build_paired_t(sample).pivot)


def _run_little(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    sample, sign = _select_one_condition(task.sample, events, min_pairs=4, min_unpaired=1)
    if task.method == "little-jackknife":
        pivot = one_condition.compute_jackknife_pivot(sample)
    else:
        stream = task.stream if task.method == "little-bootstrap" else NO_RESAMPLING
        pivot = one_condition.run_little_test(sample, stream, task.progress)
    return _build_pivot_result(task, events, pivot.multiply(sign))


def _run_rank(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    covariance = task.covariance
    assert isinstance(covariance, CuiHarrarCovariance)
    contrast = Contrasts(covariance, np.array([[-1.0]]))
    estimate = contrast.estimate.item() if contrast.statistic.item() else 0.0
    pivot = Pivot(estimate, contrast.std_error.item(), contrast.get_sign_test_size(0))
    if covariance.is_understated.item():
        events.append(PairedEvent("understated-variance"))
    if 1 in task.sample.counts:
        events.append(PairedEvent("single-observation"))
    bootstrap = CuiHarrarBootstrap(covariance, task.stream)
    if bootstrap.draw_count:
        blocks = (block[0] for block in contrast.generate_draws(bootstrap))
        draws = collect_draws(blocks, bootstrap.draw_count, task.progress)
        pivot = replace(pivot, distribution=EmpiricalDistribution(draws, is_symmetric=True))
    result = _build_pivot_result(task, events, pivot, is_relative_effect=True)
    return replace(result, is_exhaustive=bootstrap.is_exhaustive)


def _run_bootstrap(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    sample, sign = _select_one_condition(task.sample, events, min_pairs=3, min_unpaired=2)
    covariance = one_condition.DifferenceCovariance(sample)
    reference = ReferenceDistribution(covariance)
    if task.stream.n_resamples:
        bootstrap = one_condition.DifferenceBootstrap(covariance, task.stream)
        reference = ResampledDistribution(bootstrap)
    hypothesis = Hypothesis(covariance, np.eye(2))
    (tests,) = reference.test_hypotheses([hypothesis], STATISTICS, task.progress)
    rows = {name: TestRow(test.statistic, test.p_value) for name, test in tests.items()}
    return MethodResult(
        sign * sample.mean_difference,
        *rows["ATS"],
        rows,
        draw_count=reference.draw_count,
        min_pvalue=reference.min_pvalue,
        has_symmetric_tails=True,
        omnibus=tests,
    )


def _run_multiplication(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    sample, is_relative = task.sample, task.hypothesis != "mean"
    if min(sample.counts) < 2:
        raise PairedDataError("multiplication-size")
    parts = both_conditions.build_multiplication_parts(sample, task.hypothesis)
    pivots = [part.run_test(task.stream, task.progress) for part in parts]
    rows = _test_parts(pivots, task.alternative, events, is_relative_effect=is_relative)
    if np.sign(pivots[0].estimate) * np.sign(pivots[1].estimate) < 0:
        events.append(PairedEvent("opposite-directions"))
    # Both parts must reject at the level √alpha.
    statistic = max(row.p_value for row in rows.values())
    p_value = max(statistic**2, _MIN_COMBINED_PVALUE)
    estimate = sample.relative_effect if is_relative else sample.mean_difference
    result = MethodResult(estimate, statistic, p_value, rows, is_relative_effect=is_relative)
    result = _add_resolution(result, pivots, task.alternative)
    return replace(result, min_pvalue=result.min_pvalue**2)


def _run_nct(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    sample, sign = _select_one_condition(task.sample, events, min_pairs=2, min_unpaired=1)
    pivot = one_condition.compute_combination_pivot(sample).multiply(sign)
    row = _test_pivot(pivot, "two-sided", is_relative_effect=True)
    events.extend(_find_degeneracy(pivot, pivot.estimate, "test"))
    estimate = (sample if sign > 0 else sample.swap_conditions()).relative_effect
    return MethodResult(estimate, *row, {"nct": row}, is_relative_effect=True)


def _run_fisher_pooling(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    sample, sign = _select_one_condition(task.sample, events, min_pairs=2, min_unpaired=1)
    draw_count = task.stream.n_resamples
    if draw_count < 2:
        raise PairedDataError("needs-resamples")
    statistic, p, scores = one_condition.run_fisher_pooling(sample, task.stream, task.progress)
    rows = {
        name: TestRow(0.0 - sign * score, float(StudentT().compute_pvalue(score, "two-sided")))
        for name, score in zip(("paired", "unpaired"), scores.tolist(), strict=True)
    }
    estimate = (sample if sign > 0 else sample.swap_conditions()).relative_effect
    return MethodResult(
        estimate, statistic, p, rows, is_relative_effect=True, draw_count=draw_count
    )


def _run_npc(task: PairedTask, events: list[PairedEvent]) -> MethodResult:
    """Combine two permutation tests by Fisher's method (Pesarin and Salmaso 2010)."""
    sample, sign = _select_one_condition(task.sample, events, min_pairs=2, min_unpaired=2)
    unpaired = Welch(sample.first_only, sample.second, sample.tolerance)
    parts = both_conditions.build_paired_t(sample), unpaired
    pivots = [part.run_test(task.stream, task.progress).multiply(sign) for part in parts]
    rows = _test_parts(pivots, "two-sided", events)
    p_values = [max(row.p_value, _MIN_COMBINED_PVALUE) for row in rows.values()]
    statistic = abs(2 * float(np.log(p_values).sum()))
    p_value = float(special.chdtrc(2 * len(p_values), statistic))
    result = MethodResult(sign * sample.mean_difference, statistic, p_value, rows)
    # The χ² p-value is not limited by the number of draws.
    return replace(_add_resolution(result, pivots, "two-sided"), min_pvalue=0.0)


_RANK_HYPOTHESES = ("distribution", "effect")
PAIRED_METHODS = frozendict(
    {
        "weighted-permutation": MethodCapabilities(_run_weighted, is_weighted=True),
        "little-jackknife": MethodCapabilities(_run_little),
        "little-bootstrap": MethodCapabilities(_run_little),
        "little": MethodCapabilities(_run_little),
        "rank": MethodCapabilities(_run_rank, ("effect",)),
        "bootstrap": MethodCapabilities(_run_bootstrap, is_one_sided=False),
        "multiplication": MethodCapabilities(
            _run_multiplication, ("mean", "effect", "shift", "distribution")
        ),
        "weighted-z": MethodCapabilities(_run_weighted, is_weighted=True),
        "lin-stivers": MethodCapabilities(_run_lin_stivers),
        "kim": MethodCapabilities(_run_kim),
        "complete-t": MethodCapabilities(_run_complete_t),
        "nct": MethodCapabilities(_run_nct, _RANK_HYPOTHESES, is_one_sided=False),
        "fisher-pooling": MethodCapabilities(
            _run_fisher_pooling, _RANK_HYPOTHESES, is_one_sided=False
        ),
        "npc": MethodCapabilities(_run_npc, is_one_sided=False),
    }
)

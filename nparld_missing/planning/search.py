"""Search for a sample size whose simulated power just reaches a target.

Sizes count steps, such as subjects or whole clusters. Their estimates are on the log scale, where
an error of 0.02 is one of 2%. See "The search for a size" in docs/methods.md.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import ceil, exp, hypot, log, sqrt
from statistics import NormalDist
from typing import NamedTuple

from ..stats.arrays import Floats

_NORMAL = NormalDist()
_MIN_NONCENTRALITY = 0.4
"""A smaller one, as where the power is near the significance level, says little about the size."""
_APPROXIMATION_ERROR = 0.025
"""Of a size from the normal approximation, as measured with 10 to 200 subjects in each group."""
_EXTRAPOLATION_ERROR = 0.3
"""Of a size that is extrapolated from another, as a proportion of their distance."""
_PREVIEW_TOLERANCE = 0.15
"""The largest error of a size that is shown before a full run confirms it."""
# Thresholds in standard errors.
_Z_CERTAIN, _Z_LIKELY_TOO_SMALL, _Z_TOO_LARGE = 3.0, 0.4, 1.5


class SizeEstimate(NamedTuple):
    log_size: float
    std_error: float


def _pool_estimates(estimates: Sequence[SizeEstimate]) -> SizeEstimate:
    precision = sum(error**-2 for _, error in estimates)
    mean = sum(value / error**2 for value, error in estimates) / precision
    return SizeEstimate(mean, precision**-0.5)


@dataclass(frozen=True)
class PowerTarget:
    """Estimates the size for `power`, from a noncentrality that grows as the root of the size."""

    power: float
    alpha: float

    def estimate_from_power(self, n: int, power: float, trial_count: int) -> SizeEstimate:
        """Estimate it from the `power` of `trial_count` trials of the size `n`."""
        # The continuity correction keeps the quantile of a power of 0 or 1 finite.
        power = (power * trial_count + 0.5) / (trial_count + 1)
        log_size = self._extrapolate_size(n, self._compute_noncentrality(power))
        return SizeEstimate(log_size, self.compute_std_error(trial_count, power))

    def estimate_from_variances(
        self, n: int, effect: float, variances: Floats, null_variance_ratio: float
    ) -> SizeEstimate:
        """Estimate it from the true `effect`, and its estimated `variances` at the size `n`.

        The test's variance under the null hypothesis is `null_variance_ratio` times as large.
        """
        variance, required = float(variances.mean()), self._compute_noncentrality(self.power)
        widening = self._critical_value * (sqrt(null_variance_ratio) - 1)
        noncentrality = effect / sqrt(variance) * (required / (required + widening))
        sampling_error = float(variances.std()) / variance / sqrt(len(variances))
        log_size = self._extrapolate_size(n, max(noncentrality, _MIN_NONCENTRALITY))
        return SizeEstimate(log_size, hypot(sampling_error, _APPROXIMATION_ERROR))

    def compute_std_error(self, trial_count: int, power: float | None = None) -> float:
        """Return that of a log size from `trial_count` trials, by the delta method."""
        power = self.power if power is None else power
        slope = _NORMAL.pdf(_NORMAL.inv_cdf(power)) * self._compute_noncentrality(power)
        return 2 * sqrt(power * (1 - power) / trial_count) / slope

    @property
    def _critical_value(self) -> float:
        return -_NORMAL.inv_cdf(self.alpha / 2)

    def _compute_noncentrality(self, power: float) -> float:
        return max(self._critical_value + _NORMAL.inv_cdf(power), _MIN_NONCENTRALITY)

    def _extrapolate_size(self, n: int, noncentrality: float) -> float:
        return log(n) + 2 * log(self._compute_noncentrality(self.power) / noncentrality)


class SizeSearch:
    """A sequential search, which decides after each stage whether to continue at the same size.

    Parameters
    ----------
    simulate : callable
        `simulate(n, count)` returns the power in the first `count` trials of the size `n`.
    stages : iterable of int
        The cumulative numbers of trials at one size. The last is a full run.

    Attributes
    ----------
    prior : SizeEstimate or None
        An estimate that does not use the rejections. It counts unless they contradict it.
    """

    def __init__(
        self,
        simulate: Callable[[int, int], float],
        target: PowerTarget,
        sizes: range,
        stages: Iterable[int],
    ) -> None:
        self._simulate, self.target, self.sizes = simulate, target, sizes
        self._stages = sorted(stages)
        self._full_count = self._stages[-1]
        self._powers: dict[int, float] = {}
        self.trial_counts: dict[int, int] = {}
        self.prior: SizeEstimate | None = None

    @property
    def cost(self) -> float:
        """The number of trials so far, in full runs."""
        return sum(self.trial_counts.values()) / self._full_count

    @property
    def min_confirmed_size(self) -> int:
        """The smallest size whose full run reached the target; if none did, one past the range."""
        full_runs = (n for n, count in self.trial_counts.items() if count == self._full_count)
        confirmed = (n for n in full_runs if self._powers[n] >= self.target.power)
        return min(confirmed, default=self.sizes.stop)

    def run_stage(self, n: int) -> None:
        """Run the next stage at the size `n`, if one is left."""
        completed = self.trial_counts.get(n, 0)
        if completed < self._full_count:
            self.trial_counts[n] = next(count for count in self._stages if count > completed)
            self._powers[n] = self._simulate(n, self.trial_counts[n])

    def clip_size(self, n: float) -> int:
        return min(max(ceil(n), self.sizes[0]), self.sizes[-1])

    def estimate_size(self) -> SizeEstimate:
        """Combine the rejections with the `prior`."""
        pooled = self._pool_trials()
        if (prior := self.prior) is None:
            return pooled
        tolerance = 2 * hypot(prior.std_error, pooled.std_error)
        is_contradicted = abs(prior.log_size - pooled.log_size) > tolerance
        return pooled if is_contradicted else _pool_estimates([prior, pooled])

    def preview_size(self) -> int | None:
        """Return the estimated size; None while its error may exceed `_PREVIEW_TOLERANCE`."""
        # The prior is biased in small groups, so only the rejections count towards the precision.
        size, std_error = exp(self.estimate_size().log_size), self._pool_trials().std_error
        is_precise = _Z_CERTAIN * std_error + 0.5 / size <= _PREVIEW_TOLERANCE
        return self.clip_size(size) if is_precise and size <= self.sizes[-1] else None

    def _pool_trials(self) -> SizeEstimate:
        """Pool the trials of all sizes, with less weight for those far from the estimate."""
        by_size = {log(n): self._estimate_from(n) for n in self.trial_counts}

        def pool_around(*centers: float) -> SizeEstimate:
            widened = []
            for size, (value, error) in by_size.items():
                distance = max(abs(center - size) for center in (value, *centers))
                widened.append(SizeEstimate(value, hypot(error, _EXTRAPOLATION_ERROR * distance)))
            return _pool_estimates(widened)

        # The weights depend on the pooled estimate, so it is refined twice.
        pooled = pool_around()
        for _ in range(2):
            pooled = pool_around(pooled.log_size)
        return pooled

    def propose_size(self) -> int:
        """Return the next size to try, by the estimate alone."""
        return self.clip_size(exp(self.estimate_size().log_size + self._compute_margin(self.cost)))

    def find_size(self, n: int, on_stage: Callable[[], None] = lambda: None) -> int | None:
        """Return a size whose full run reaches the target, starting at `n`; None if none does.

        It terminates because each iteration runs new trials, and no size that failed is retried.
        """
        while True:
            self.run_stage(n)
            on_stage()
            lower, upper = self._find_bracket()
            if lower == self.sizes[-1]:
                return None
            proposal = n
            if n <= lower or self._is_likely_too_small(n):
                proposal = max(self.propose_size(), n + 1)
            elif self._is_too_large(n):
                proposal = min(self.propose_size(), n - 1)
            n = min(max(proposal, lower + 1), upper)
            if abs(n - proposal) > 1 and {lower, upper} <= self.trial_counts.keys():
                # The extrapolation does not hold for this test, so bisect instead.
                n = ceil(sqrt(lower * upper))
            if self.trial_counts.get(n) == self._full_count:
                if n - 1 == lower or not self._is_too_large(n):
                    return n
                n -= 1

    def _estimate_from(self, n: int) -> SizeEstimate:
        return self.target.estimate_from_power(n, self._powers[n], self.trial_counts[n])

    def _find_bracket(self) -> tuple[int, int]:
        """Return the largest insufficient size, and the next one that appears to be sufficient."""
        target, insufficient, sufficient = self.target.power, [self.sizes[0] - 1], [self.sizes[-1]]
        for n, count in self.trial_counts.items():
            tolerance = 0.0
            if count < self._full_count:
                tolerance = _Z_CERTAIN * sqrt(target * (1 - target) / count) + 1 / count
            if self._powers[n] < target - tolerance:
                insufficient.append(n)
            elif self._powers[n] >= target + tolerance:
                sufficient.append(n)
        lower = max(n for n in insufficient if n < self.min_confirmed_size)
        return lower, min((n for n in sufficient if n > lower), default=lower)

    def _compute_margin(self, cost: float) -> float:
        """Return how far above the estimate to aim, after `cost` full runs.

        A run at exactly the right size fails half of the time. Subjects cost more than computing
        time, so the margin stays near the error of one run.
        """
        return (0.5 + 0.5 * cost) * self.target.compute_std_error(self._full_count)

    def _is_too_large(self, n: int) -> bool:
        """Return whether n − 1 is clearly sufficient, by all trials or by those of the size `n`."""
        count = self.trial_counts[n]
        if self._powers[n] == 1 and count * (1 - self.target.power) >= _Z_CERTAIN:
            # If every trial rejects, the estimates cannot show by how much the size is too large.
            return True
        pooled, at_size = self.estimate_size(), self._estimate_from(n)
        limit = min(
            pooled.log_size + _Z_TOO_LARGE * pooled.std_error,
            at_size.log_size + _Z_CERTAIN * at_size.std_error,
        )
        return log(n - 1) > limit + self._compute_margin(self.cost - count / self._full_count)

    def _is_likely_too_small(self, n: int) -> bool:
        """Return whether the run at `n` will probably fail, given its trials and the estimate."""
        remaining_count = self._full_count - self.trial_counts[n]
        if not remaining_count:
            return False
        pooled, weight = self.estimate_size(), remaining_count / self._full_count
        predicted = (1 - weight) * self._estimate_from(n).log_size + weight * pooled.log_size
        std_error = weight * hypot(pooled.std_error, self.target.compute_std_error(remaining_count))
        return predicted - _Z_LIKELY_TOO_SMALL * std_error > log(n)

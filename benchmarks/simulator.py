"""The simulator of all benchmarks. It does not import the package, so it serves any release."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

type Array = NDArray[Any]
type Table = dict[str, Array]
type Matrix = tuple[tuple[float, ...], ...]

_LOGNORMAL_SD = np.sqrt(np.e * (np.e - 1))
_CLAYTON_PARAMETER = 1.5
_REPLICATE_CORRELATION = 0.8
_CROSSOVER_SUBJECT_VARIANCE = 0.6
_POPULATION_SIZE = 500_000


def _build_binary_scale(risk: float) -> Callable[[Array], Array]:
    return lambda latent: (latent > special.ndtri(1 - risk)).astype(float)


def _build_point_scale(point_count: int) -> Callable[[Array], Array]:
    return lambda latent: np.rint((latent / 5 + 0.5) * (point_count - 1)).clip(0, point_count - 1)


SCALES: Mapping[str, Callable[[Array], Array]] = frozendict(
    {
        "continuous": np.positive,
        "lognormal": np.exp,
        "rounded": np.round,
        "four-point": lambda latent: np.digitize(latent, special.ndtri([0.25, 0.5, 0.75])) * 1.0,
        # With triangular errors, this is the ordinal scale of Amro, Konietschke and Pauly (2021).
        "four-interval": lambda latent: np.digitize(latent, np.array([-1, 0, 1]) * 1.5**0.5) * 1.0,
        "floor": lambda latent: np.maximum(latent - special.ndtri(0.8), 0),
        "binary": _build_binary_scale(0.5),
        "risk 10%": _build_binary_scale(0.1),
        **{f"{count} points": _build_point_scale(count) for count in (5, 11, 40)},
    }
)
"""Monotone maps from a latent value, of mean 0 and variance 1, to the recorded one."""


@dataclass(frozen=True)
class TrialModel:
    """The distribution of a trial. An occasion is one period, visit and replicate of a subject.

    Attributes
    ----------
    sizes : tuple of int
        The number of subjects in each group; in a crossover, in each sequence.
    has_baseline : bool
        The first visit precedes treatment: it has no `spread`, no `effect` and no missing value.
    errors : str
        The distribution of the latent values. "Clayton" has normal margins and that copula.
    scale : str
        A key of `SCALES`.
    correlation : float or tuple of float
        Of consecutive visits in an AR(1) process, for all groups or for each.
    covariance : matrix, optional
        Replaces `correlation`. It covers the visits and outcomes, the outcome fastest.
    spread : float
        The standard deviation of the first group.
    effect : float
        The latent shift of the last group, or of a crossover's treatment B. With `is_gradual`,
        it grows linearly from 0 at the first visit.
    intermittent : float
        The probability that a value is missing completely at random.
    dropout : (float, float)
        The probability of leaving before each visit, after a low and after a high value.
    dropout_groups : {"all", "first"}
        With "first", the other groups have the probability of a low value throughout.
    is_mnar : bool
        Dropout depends on the value that is then missing, and not on the preceding one.
    patterns : tuple of (int, str)
        Fixed missingness, as counts of subjects with a mask such as "10" over `covariance`'s rows.
    mar_mechanism : {1, 2}, optional
        MAR1 or MAR2 of Amro, Konietschke and Pauly (2021), for 4 or 8 visits.
    stratum_count : int
        Clusters, or else subjects, alternate between strata whose means run from −0.5 to 0.5.
    cluster_sizes : tuple of int
        Repeated within each group until it is full. `icc` is the intracluster correlation.
    mortality : float
        The probability of death between two visits, times 1.6 after a low value and else 0.4.
        `hazard_ratio` multiplies it in the last group.
    censoring : float
        The proportion of the first group that is censored, at a uniform time.
    sequences : tuple of str
        The treatments of a crossover, such as ("AB", "BA"). Each period adds `period_effect`,
        and a period after treatment B adds `carry_over`.
    nesting : tuple of int
        The level of the factor "season" that each group is nested in. `spread` is the first's.
    max_replicates : int
        Each cell has a uniform number of replicates, from 1 to this.
    imputation : str, optional
        A fault in the data: missing values are filled in, or the last visit is not a real one.
    """

    sizes: tuple[int, ...] = (20, 20)
    visit_count: int = 4
    outcome_count: int = 1
    has_baseline: bool = False
    errors: Literal["normal", "exponential", "lognormal", "Cauchy", "Clayton", "triangular"] = (
        "normal"
    )
    scale: str = "continuous"
    correlation: float | tuple[float, ...] = 0.6
    covariance: Matrix | None = None
    spread: float = 1
    effect: float = 0
    is_gradual: bool = True
    intermittent: float = 0
    dropout: tuple[float, float] = (0, 0)
    dropout_groups: Literal["all", "first"] = "all"
    is_mnar: bool = False
    patterns: tuple[tuple[int, str], ...] = ()
    mar_mechanism: Literal[1, 2] | None = None
    stratum_count: int = 1
    cluster_sizes: tuple[int, ...] = ()
    icc: float = 0.2
    mortality: float = 0
    hazard_ratio: float = 1
    censoring: float = 0
    sequences: tuple[str, ...] = ()
    period_effect: float = 0.5
    carry_over: float = 0
    nesting: tuple[int, ...] = ()
    max_replicates: int = 1
    imputation: Literal["LOCF", "BOCF", "means", "early termination", "endpoint"] | None = None

    def describe(self) -> dict[str, Any]:
        """Return the sizes, and every other field that differs from its default."""
        pairs = ((field, getattr(self, field.name)) for field in fields(self))
        return {f.name: value for f, value in pairs if f.name == "sizes" or value != f.default}

    @property
    def outcome_names(self) -> list[str]:
        return ["y"] if self.outcome_count == 1 else [f"y{k}" for k in range(self.outcome_count)]

    @property
    def arm_factor(self) -> str:
        return "treatment" if self.sequences else "group"

    @property
    def design_formula(self) -> str:
        """The right side of `formula`."""
        if self.nesting:
            return "season / group | id"
        counts = {self.arm_factor: len(self.sizes), "time": self.visit_count}
        return " * ".join(name for name, count in counts.items() if count > 1) + " | id"

    @property
    def formula(self) -> str:
        return f"{' + '.join(self.outcome_names)} ~ {self.design_formula}"

    @property
    def design_options(self) -> dict[str, Any]:
        """The keywords that declare the design to `rank_rm`."""
        events = {"events": "died", "status": "status", "followup": "followup", "better": "higher"}
        candidates: list[tuple[object, dict[str, Any]]] = [
            (self.has_baseline, {"baseline": 0}),
            (self.stratum_count > 1, {"strata": "stratum"}),
            (self.cluster_sizes, {"cluster": "cluster"}),
            (self.mortality, events),
            (self.sequences, {"period": "period"}),
        ]
        return {
            key: value for applies, pairs in candidates if applies for key, value in pairs.items()
        }

    def draw_table(self, rng: np.random.Generator) -> Table:
        """Return the columns of one trial in long format, with NaN for a missing value."""
        latent = self._draw_errors(rng) * self._spreads + self._means
        values = SCALES[self.scale](latent)
        is_high = values[..., 0] > SCALES[self.scale](np.zeros(1))
        is_missing = self._draw_missingness(rng, values, is_high)
        columns = dict(self._design_columns)
        if self.mortality:
            died, followup = self._draw_events(rng, is_high)
            is_missing |= (followup[:, None] < np.arange(self.visit_count))[..., None]
            columns["status"] = np.where(died, "died", "alive").repeat(self.visit_count)
            columns["followup"] = followup.repeat(self.visit_count)
        values[is_missing] = np.nan
        if self.imputation:
            _impute_values(values[..., 0], self.imputation)
        by_outcome = values.reshape(-1, self.outcome_count).T
        return columns | dict(zip(self.outcome_names, by_outcome, strict=True))

    @cached_property
    def true_effects(self) -> tuple[float, float]:
        """The last arm's win probability and difference in means over the first, at the last visit.

        With an effect, they come from `_POPULATION_SIZE` subjects a group without missing values.
        """
        if not self.effect and self.hazard_ratio == 1:
            return 0.5, 0.0
        sizes = (_POPULATION_SIZE,) * len(self.sizes)
        population = replace(
            self, sizes=sizes, intermittent=0, dropout=(0, 0), censoring=0, cluster_sizes=()
        )
        table = population.draw_table(np.random.default_rng(0))
        values, arm = table["y"], table[self.arm_factor]
        if self.mortality:
            values = np.where(table["status"] == "died", table["followup"] - 1e6, values)
        last_arm = "B" if self.sequences else len(sizes) - 1
        is_last_visit, effects = table["time"] == self.visit_count - 1, []
        for stratum in range(self.stratum_count):
            is_compared = is_last_visit & (table.get("stratum", 0) == stratum)
            control = np.sort(values[is_compared & (arm == ("A" if self.sequences else 0))])
            treated = np.sort(values[is_compared & (arm == last_arm)])
            ranks = control.searchsorted(treated, "left") + control.searchsorted(treated, "right")
            effects.append((ranks.mean() / (2 * len(control)), treated.mean() - control.mean()))
        win_probability, difference = np.mean(effects, axis=0).tolist()
        return win_probability, difference

    # The layout. Arrays are by subject, or broadcast to (subjects, occasions, outcomes).

    @cached_property
    def _group(self) -> Array:
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @cached_property
    def _occasions(self) -> tuple[Array, Array, Array]:
        """The period, the visit and the replicate of each occasion."""
        period_count = len(self.sequences[0]) if self.sequences else 1
        shape = period_count, self.visit_count, self.max_replicates
        period, visit, replicate = np.indices(shape).reshape(3, -1)
        return period, visit, replicate

    @cached_property
    def _unit(self) -> Array:
        """Each subject's cluster, or else the subject itself, numbered within its group."""
        cluster_sizes = self.cluster_sizes or (1,)
        ends = (np.resize(cluster_sizes, size).cumsum() for size in self.sizes)
        pairs = zip(ends, self.sizes, strict=True)
        return np.concatenate([end.searchsorted(np.arange(size), "right") for end, size in pairs])

    @cached_property
    def _cluster(self) -> Array:
        return np.unique(self._group * len(self._group) + self._unit, return_inverse=True)[1]

    @cached_property
    def _treatments(self) -> Array:
        """(subjects, periods): the treatments of a crossover."""
        return np.array([list(sequence) for sequence in self.sequences])[self._group]

    @cached_property
    def _design_columns(self) -> Table:
        period, visit, _ = self._occasions
        by_subject = {"id": np.arange(len(self._group))}
        if not self.sequences:
            by_subject["group"] = self._group
        if self.stratum_count > 1:
            by_subject["stratum"] = self._unit % self.stratum_count
        if self.cluster_sizes:
            by_subject["cluster"] = self._cluster
        if self.nesting:
            by_subject["season"] = np.take(self.nesting, self._group)
        columns = {name: column.repeat(len(visit)) for name, column in by_subject.items()}
        columns["time"] = np.tile(visit, len(self._group))
        if self.sequences:
            columns["period"] = np.tile(period, len(self._group))
            columns["treatment"] = self._treatments[:, period].ravel()
        return columns

    @cached_property
    def _is_after_baseline(self) -> Array:
        return self._occasions[1] >= self.has_baseline

    @cached_property
    def _spreads(self) -> Array:
        level = np.take(self.nesting, self._group) if self.nesting else self._group
        return np.where(np.outer(level == 0, self._is_after_baseline), self.spread, 1)[..., None]

    @cached_property
    def _means(self) -> Array:
        period, visit, _ = self._occasions
        shift = self.effect * self._is_after_baseline
        if self.is_gradual and self.visit_count > 1:
            shift = self.effect * visit / (self.visit_count - 1)
        if self.sequences:
            is_treated = self._treatments == "B"
            means = is_treated[:, period] * shift + self.period_effect * (period - period.mean())
            means += self.carry_over * (is_treated[:, period - 1] & (period > 0))
        else:
            means = np.outer(self._group == len(self.sizes) - 1, shift).astype(float)
        if self.stratum_count > 1:
            means += np.linspace(-0.5, 0.5, self.stratum_count)[
                self._unit % self.stratum_count, None
            ]
        return means[..., None]

    @cached_property
    def _covariance_roots(self) -> list[Array]:
        """For each group, a matrix R such that the covariance of its occasions is R Rᵀ."""
        if self.covariance is not None:
            eigenvalues, vectors = np.linalg.eigh(self.covariance)
            return [vectors * np.sqrt(eigenvalues) @ vectors.T] * len(self.sizes)
        period, visit, _ = self._occasions
        roots = []
        for correlation in np.broadcast_to(self.correlation, len(self.sizes)):
            matrix = correlation ** abs(visit[:, None] - visit) * (period[:, None] == period)
            if self.sequences:
                matrix = matrix + _CROSSOVER_SUBJECT_VARIANCE * (1 - matrix)
            if self.max_replicates > 1:
                matrix = _REPLICATE_CORRELATION * matrix
                np.fill_diagonal(matrix, 1)
            roots.append(np.linalg.cholesky(matrix))
        return roots

    # The random parts.

    def _draw_errors(self, rng: np.random.Generator) -> Array:
        """Return the latent errors (subjects, occasions, outcomes)."""
        shape = len(self._group), len(self._occasions[0]), self.outcome_count
        by_subject = shape[0], 1, 1
        if self.errors == "Clayton":
            ratios = rng.exponential(size=shape) / rng.gamma(1 / _CLAYTON_PARAMETER, 1, by_subject)
            return special.ndtri((1 + ratios) ** (-1 / _CLAYTON_PARAMETER))
        if self.errors == "triangular":
            return (rng.random(by_subject) + rng.random(shape) - 1) * np.sqrt(6)
        errors = (
            rng.exponential(size=shape) - 1
            if self.errors == "exponential"
            else rng.normal(size=shape)
        )
        if self.cluster_sizes:
            common = rng.normal(size=shape)[self._cluster]
            errors = np.sqrt(1 - self.icc) * errors + np.sqrt(self.icc) * common
        blocks = np.split(errors, np.cumsum(self.sizes)[:-1])
        for block, root in zip(blocks, self._covariance_roots, strict=True):
            block[...] = (root @ block.reshape(len(block), len(root), -1)).reshape(block.shape)
        if self.errors == "Cauchy":
            return errors / abs(rng.normal(size=by_subject))
        return np.exp(errors) / _LOGNORMAL_SD if self.errors == "lognormal" else errors

    def _draw_missingness(self, rng: np.random.Generator, values: Array, is_high: Array) -> Array:
        """Return a mask of the shape of `values`. `is_high` is (subjects, occasions)."""
        is_missing = rng.random(values.shape) < self.intermittent
        is_missing &= (self._is_after_baseline | bool(self.sequences))[:, None]
        if any(self.dropout):
            is_at_risk = is_high[:, 1:] if self.is_mnar else is_high[:, :-1]
            if self.dropout_groups == "first":
                is_at_risk = is_at_risk & (self._group == 0)[:, None]
            leaves = rng.random(is_at_risk.shape) < np.take(self.dropout, is_at_risk.astype(int))
            is_missing[:, 1:] |= np.logical_or.accumulate(leaves, axis=1)[..., None]
        if self.patterns:
            masks = [
                [bit == "0" for bit in mask] for count, mask in self.patterns for _ in range(count)
            ]
            is_missing |= np.reshape(masks, values.shape)
        if self.mar_mechanism:
            causes, affected = {4: ([0, 2], [1, 3]), 8: ([0, 0, 5, 5], [1, 2, 6, 7])}[
                self.visit_count
            ]
            cause = values[:, causes]
            if self.mar_mechanism == 1:
                is_central = abs(cause - cause.mean(axis=0)) < 2 * cause.std(axis=0, ddof=1)
                probability = np.where(is_central, 0.3, 0.15)
            else:
                probability = np.where(cause > np.median(cause, axis=0), 0.3, 0.1)
            is_missing[:, affected] |= rng.random(cause.shape) < probability
        if self.max_replicates > 1:
            _, visit, replicate = self._occasions
            counts = rng.integers(self.max_replicates, size=(len(values), self.visit_count)) + 1
            is_missing = is_missing[:, visit * self.max_replicates]
            is_missing |= (replicate >= counts[:, visit])[..., None]
        return is_missing

    def _draw_events(self, rng: np.random.Generator, is_high: Array) -> tuple[Array, Array]:
        """Return whether each subject is known to have died, and its time of follow-up."""
        count, end = len(self._group), self.visit_count - 1
        ratio = np.where(self._group == len(self.sizes) - 1, self.hazard_ratio, 1)[:, None]
        dies = rng.random((count, end)) < self.mortality * ratio * np.where(
            is_high[:, :-1], 0.4, 1.6
        )
        death_time = np.where(dies.any(axis=1), dies.argmax(axis=1) + rng.random(count), np.inf)
        is_censored = (self._group == 0) & (rng.random(count) < self.censoring)
        contact_time = np.where(is_censored, end * rng.random(count), end)
        return death_time <= contact_time, np.minimum(death_time, contact_time)


def _impute_values(values: Array, method: str) -> None:
    """Apply `TrialModel.imputation` in place to `values` (subjects, visits) with dropout."""
    if method in ("early termination", "endpoint"):
        scheduled = values[:, :-1]
        last = scheduled[np.arange(len(values)), np.isfinite(scheduled).sum(axis=1) - 1]
        has_left = np.isnan(scheduled[:, -1])
        values[:, -1] = last if method == "endpoint" else np.where(has_left, last + 1, np.nan)
        return
    for visit in range(1, values.shape[1]):
        column = values[:, visit]
        fills = {"LOCF": values[:, visit - 1], "BOCF": values[:, 0], "means": np.nanmean(column)}
        np.copyto(column, fills[method], where=np.isnan(column))

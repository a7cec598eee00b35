"""Simulated missing values and deaths. See "Simulated trials" in docs/methods.md.

Arrays of scores are (trials, subjects, visits), with the subjects sorted by group.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
lazy from scipy.optimize import brentq

from ..diagnostics import DesignError, ManualStep, Option, SetOption
from ..stats.arrays import Bools, Floats, find_unique_rows
from .spec import SimulationSpec, build_conflict_error, build_group_count_error, build_removal

FIXED_RATE_MECHANISMS = ("mar1", "mar2")

_MAR_VISITS = frozendict({4: ([0, 2], [1, 3]), 8: ([0, 0, 5, 5], [1, 2, 6, 7])})
"""By the number of visits: the predictors, and the visits whose missingness they determine.

From section 5 of Amro, Konietschke and Pauly (2021).
"""
_DROPOUT_RISK_RATIO = 15
"""Of "outcome-dropout", after a value above the median against any other."""


@dataclass(frozen=True)
class RandomMissingness:
    """One of the named mechanisms.

    `rates` are the probabilities of a missing value, or of dropping out at a visit, after a value
    up to the median and after one above it.
    """

    mechanism: str
    rates: tuple[float, float] = (0.0, 0.0)

    @property
    def is_dropout(self) -> bool:
        return self.mechanism in ("dropout", "outcome-dropout")

    @property
    def depends_on_values(self) -> bool:
        return self.mechanism in FIXED_RATE_MECHANISMS or self.rates[0] != self.rates[1]

    @property
    def is_monotone(self) -> bool:
        return self.is_dropout or not (self.depends_on_values or self.rates[0])

    def draw_mask(self, scores: Floats, rng: np.random.Generator) -> Bools:
        """Return True where a score goes missing."""
        mask = rng.random(scores.shape) < self._compute_probabilities(scores)
        return np.logical_or.accumulate(mask, axis=-1) if self.is_dropout else mask

    def compute_proportions(self, scores: Floats) -> Floats:
        """Return the expected missing proportion at each visit."""
        probabilities = self._compute_probabilities(scores)
        if self.is_dropout:
            probabilities = 1 - np.cumprod(1 - probabilities, axis=-1)
        return probabilities.mean(axis=(0, 1))

    def _compute_probabilities(self, scores: Floats) -> Floats:
        low, high = self.rates
        if self.mechanism == "mcar":
            return np.broadcast_to(low, scores.shape)
        probabilities = np.zeros(scores.shape)
        if self.is_dropout:
            is_high = low != high and _is_above_median(scores[..., :-1])
            probabilities[..., 1:] = np.where(is_high, high, low)
            return probabilities
        predictor_visits, affected_visits = _MAR_VISITS[scores.shape[-1]]
        predictors = scores[..., predictor_visits]
        if self.mechanism == "mar2":
            probabilities[..., affected_visits] = np.where(_is_above_median(predictors), 0.3, 0.1)
        else:
            distance = np.abs(predictors - predictors.mean(axis=1, keepdims=True))
            is_central = distance < 2 * predictors.std(axis=1, ddof=1, keepdims=True)
            probabilities[..., affected_visits] = np.where(is_central, 0.3, 0.15)
        return probabilities


@dataclass(frozen=True)
class ResampledMissingness:
    """Each simulated subject has the pattern of a random pilot subject of its group."""

    patterns: Sequence[Bools]
    """For each group, (pilot subjects, visits)."""
    sizes: Sequence[int]
    mechanism = "pilot"
    depends_on_values = False

    @property
    def is_monotone(self) -> bool:
        return not any((masks[:, :-1] > masks[:, 1:]).any() for masks in self.patterns)

    def draw_mask(self, scores: Floats, rng: np.random.Generator) -> Bools:
        groups = zip(self.patterns, self.sizes, strict=True)
        return np.hstack(
            [masks[rng.integers(len(masks), size=(len(scores), size))] for masks, size in groups]
        )

    def compute_proportions(self, scores: Floats) -> Floats:
        proportions = [masks.mean(axis=0) for masks in self.patterns]
        return np.average(proportions, axis=0, weights=self.sizes)


def _is_above_median(scores: Floats) -> Bools:
    return scores > np.median(scores, axis=1, keepdims=True)


def build_random_missingness(
    spec: SimulationSpec, visit_count: int, draw_scores: Callable[[], Floats]
) -> RandomMissingness:
    """Return the mechanism of `spec`. `draw_scores` gives complete data to calibrate dropout on."""
    mechanism = str(spec.mechanism)
    _check_mechanism(spec, visit_count)
    if isinstance(spec.missing, Sequence):
        return RandomMissingness(mechanism, (spec.missing[0], spec.missing[1]))
    proportion = float(spec.lost or spec.missing or 0)
    if spec.lost is not None:
        # With one visit, a dropout is a missing value.
        if not proportion or visit_count == 1:
            return RandomMissingness("mcar", (proportion, proportion))
        mechanism = "dropout" if mechanism == "mcar" else mechanism
    elif not proportion or mechanism == "mcar":
        return RandomMissingness(mechanism, (proportion, proportion))
    elif proportion >= (maximum := (visit_count - 1) / visit_count):
        raise DesignError(
            code="invalid-option",
            message=t"{Option('missing')} must be below {maximum:.3g}, because dropout starts "
            t"after the first of the {visit_count} visits; got {proportion:g}.",
            remedies=[ManualStep(t"lower {Option('missing')}, or add visits")],
            fields={"option": "missing", "maximum": maximum},
        )

    # A history says, for each visit after the first, whether the previous value was high.
    risk_ratio, histories, weights = 1, np.zeros((1, visit_count - 1), dtype=bool), np.ones(1)
    if mechanism == "outcome-dropout":
        is_high = _is_above_median(draw_scores()[..., :-1]).reshape(-1, visit_count - 1)
        histories, history_index = find_unique_rows(is_high)
        risk_ratio, weights = _DROPOUT_RISK_RATIO, np.bincount(history_index) / len(history_index)

    def compute_excess(low_rate: float) -> float:
        rates = np.where(histories, min(risk_ratio * low_rate, 1.0), low_rate)
        by_visit = 1 - weights @ np.cumprod(1 - rates, axis=-1)
        return (by_visit[-1] if spec.lost else by_visit.sum() / visit_count) - proportion

    low_rate = brentq(compute_excess, 0, 1, xtol=1e-9)
    return RandomMissingness(mechanism, (low_rate, min(risk_ratio * low_rate, 1.0)))


def _check_mechanism(spec: SimulationSpec, visit_count: int) -> None:
    option = Option("mechanism", spec.mechanism)
    is_outcome_dropout = spec.mechanism == "outcome-dropout"
    if isinstance(spec.missing, Sequence) and not (is_outcome_dropout and len(spec.missing) == 2):
        raise DesignError(
            code="invalid-option",
            message=t"{Option('missing')} must be one proportion, or two dropout rates for "
            t"{Option('mechanism', 'outcome-dropout')}; got {list(spec.missing)}.",
            fields={"option": "missing"},
        )
    if is_outcome_dropout and spec.lost is not None and visit_count == 1:
        remedies = [build_removal(["mechanism"]), ManualStep(t"add visits with {Option('times')}")]
        raise build_conflict_error(option, ["times"], "one visit has no previous value", remedies)
    if spec.mechanism not in FIXED_RATE_MECHANISMS:
        return
    dropout = SetOption("mechanism", "dropout", description="simulate dropout at random")
    outcome_dropout = SetOption(
        "mechanism", "outcome-dropout", description="simulate dropout after high values"
    )
    reason = "it has fixed rates, for 4 or 8 visits"
    if spec.lost is not None:
        raise build_conflict_error(option, ["lost"], reason, [dropout, build_removal(["lost"])])
    if spec.missing:
        remedies = [build_removal(["missing"]), outcome_dropout]
        raise build_conflict_error(option, ["missing"], reason, remedies)
    if visit_count not in _MAR_VISITS:
        remedies = [SetOption("times", 4, description="simulate four visits"), outcome_dropout]
        raise build_conflict_error(option, ["times"], f"{reason} and not {visit_count}", remedies)


@dataclass(frozen=True)
class Mortality:
    """Deaths at a constant hazard after the first visit, independent of values and missingness."""

    survival: Floats
    """(groups, visits): the probability of being alive."""

    @classmethod
    def from_proportions(cls, deaths: Sequence[float], group_count: int, visit_count: int) -> Self:
        """Build it from the proportion dead by the last visit, in all groups or in each."""
        if len(deaths) not in (1, group_count):
            remedy = ManualStep(t"give one proportion in {Option('deaths')}, or one for each group")
            expected = f"one group for each of its {len(deaths)} proportions"
            raise build_group_count_error(Option("deaths"), expected, group_count, remedy)
        elapsed = np.linspace(0, 1, visit_count) if visit_count > 1 else np.ones(1)
        return cls((1 - np.broadcast_to(deaths, group_count))[:, None] ** elapsed)

    def draw_mask(self, rng: np.random.Generator, count: int, sizes: Sequence[int]) -> Bools:
        """Return True where a subject is dead, in `count` trials."""
        return rng.random((count, sum(sizes), 1)) >= self.survival.repeat(sizes, axis=0)

    def compute_win_probability(self, group: int, among_survivors: float) -> float:
        """Return that of `group` over the first. Deaths between the same two visits are tied."""
        survival, mass = self.survival, -np.diff(self.survival, prepend=1)
        by_deaths = mass[0] @ (survival[group] + mass[group] / 2)
        return float(by_deaths + survival[0, -1] * survival[group, -1] * among_survivors)

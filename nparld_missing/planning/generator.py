"""Generate simulated trials. See "Simulated trials" in docs/methods.md.

A crossover's sequences take the role of the groups, and its periods that of the visits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..design import MAX_CELLS, quote_name
from ..diagnostics import DesignError, ManualStep, Option, SetOption
from ..options import validate_option
from ..stats.arrays import Bools, Floats, compute_symmetric_root
from .attrition import (
    FIXED_RATE_MECHANISMS,
    Mortality,
    RandomMissingness,
    ResampledMissingness,
    build_random_missingness,
)
from .populations import (
    ContinuousPopulation,
    EmpiricalPopulation,
    OrdinalPopulation,
    Population,
    build_correlation_matrix,
)
from .spec import (
    WIN_PROBABILITY_REMEDY,
    SimulationSpec,
    Sizes,
    build_group_count_error,
    build_removal,
    build_requirement_error,
)

MAX_VALUES = 50_000_000
DEATH_LABEL = "died"
DEATH_SCORE = np.finfo(np.float64).min
"""Marks a dead subject in an array of scores."""
PERIOD_COLUMN, TREATMENT_COLUMN = "period", "treatment"

_SECOND_TREATMENT = np.array([[0, 1], [1, 0]])
"""(sequences, periods): 1 where a crossover gives the second treatment."""
_TWO_SIZES_REMEDY = ManualStep(t"give two sizes in {Option('n')}, or one for both")


@dataclass(frozen=True)
class TrialColumns:
    """The names and levels of a simulated table."""

    group_levels: tuple[Any, ...] = ()
    visit_levels: tuple[Any, ...] = ()
    subject: str = "subject"
    group: str = "group"
    time: str = "time"
    score: str = "score"
    cluster: str = "cluster"
    covariates: Mapping[str, pd.CategoricalDtype | None] = frozendict()
    """The type of each categorical covariate, whose simulated values are codes; else None."""


@dataclass(frozen=True)
class Pilot:
    """What a simulation takes from the fit of real data."""

    population: EmpiricalPopulation
    columns: TrialColumns
    patterns: Sequence[Bools]
    """For each group, (subjects, visits): True where a value is missing."""
    win_probabilities: Floats
    """(groups, visits): the probability of a higher value than in the first group."""
    options: Mapping[str, Any]
    """The options of the fit that a rank or mean analysis inherits."""
    better: str | None
    margins: Mapping[str, float | None]
    """The fit's margin by its test, because a margin of ranks does not apply to means."""

    @property
    def subject_count(self) -> int:
        return sum(map(len, self.patterns))


@dataclass(frozen=True, eq=False)
class TrialModel:
    """The distribution of a simulated trial, apart from its sample size.

    Attributes
    ----------
    better : {"higher", "lower"}
        Which values win, in a win probability that is specified or reported.
    min_group_count : int
        The number of groups that one size stands for, unless the effect implies another.
    """

    spec: SimulationSpec
    pilot: Pilot | None = None
    better: str = "higher"
    min_group_count: int = 1

    @property
    def visit_count(self) -> int:
        if self.pilot:
            return len(self.pilot.columns.visit_levels)
        return 2 if self.spec.is_crossover else int(self.spec.times or 0)

    @property
    def group_count(self) -> int:
        """The number of groups that one size stands for."""
        if self.shifts.ndim == 2:
            return len(self.shifts)
        return max(len(self.spec.deaths or ()), self.min_group_count)

    @cached_property
    def population(self) -> Population:
        if self.pilot:
            return self.pilot.population
        if self.spec.distribution == "ordinal":
            return OrdinalPopulation()
        root = compute_symmetric_root(build_correlation_matrix(self.spec, self.visit_count))
        return ContinuousPopulation(str(self.spec.distribution), root)

    @cached_property
    def shifts(self) -> Floats:
        """The shifts (groups, visits); or else `spec.shift`, which each generator broadcasts."""
        spec, shift = self.spec, np.array(self.spec.shift, dtype=np.float64)
        if spec.is_crossover:
            if spec.win_probability is not None:
                shift = np.array(self.population.solve_shift(0, self._solve_value_probability()))
            if shift.size != 1:
                raise DesignError(
                    code="invalid-option",
                    message=t"In a crossover, {Option('shift')} must be one number: the second "
                    t"treatment's shift over the first, in standard deviations.",
                    fields={"option": "shift"},
                )
            return shift.item() * _SECOND_TREATMENT + np.array([0, spec.period_effect])
        if spec.win_probability is not None:
            by_visit = np.linspace(self._solve_value_probability(), 0.5, self.visit_count)[::-1]
            targets = np.array([np.full(self.visit_count, 0.5), by_visit])
        elif self.pilot:
            targets = self.pilot.win_probabilities
        else:
            return shift
        solve_shift = self.population.solve_shift
        return np.array([[solve_shift(*item) for item in enumerate(row)] for row in targets])

    def orient_probability(self, probability: float) -> float:
        """Convert the probability of a higher value to that of a win, or back."""
        return probability if self.better == "higher" else 1 - probability

    def _solve_value_probability(self) -> float:
        """Return the survivors' probability of a higher value that gives `spec.win_probability`."""
        target, scope = self.spec.win_probability, ""
        assert target is not None
        if self.spec.deaths:
            mortality = Mortality.from_proportions(self.spec.deaths, 2, self.visit_count)
            low, high = (mortality.compute_win_probability(1, bound) for bound in (0, 1))
            _require_attainable(target, low, high, "with these deaths")
            # Rounding keeps 0.5 exact where the groups have the same mortality.
            target, scope = round((target - low) / (high - low), 12), " among the survivors"
        if target != 0.5:
            win_range = self.population.compute_win_range(self.visit_count - 1)
            low, high = sorted(map(self.orient_probability, win_range))
            _require_attainable(target, low, high, f"with the ties at the scale's ends{scope}")
        return self.orient_probability(target)


def _require_attainable(target: float, low: float, high: float, condition: str) -> None:
    if not low < target < high:
        raise DesignError(
            code="unattainable-win-probability",
            message=f"A win probability of {target:g} is unattainable: {condition}, it must be "
            f"between {low:.4g} and {high:.4g}.",
            fields={"minimum": low, "maximum": high},
        )


class TrialGenerator:
    """Draws trials of one `model` with the group sizes `n`, as arrays or as tables."""

    def __init__(self, model: TrialModel, n: Sizes) -> None:
        self.model, self.spec, self.visit_count = model, model.spec, model.visit_count
        n = validate_option("n", n, Sizes)
        self.sizes = tuple(n) if isinstance(n, Sequence) else (n,) * model.group_count
        self._check_sizes()
        self.shifts = self._broadcast_shifts()
        self.columns = self._build_columns()
        self.missingness = self._build_missingness()
        self.mortality = None
        if deaths := self.spec.deaths:
            self.mortality = Mortality.from_proportions(deaths, *self.shifts.shape)

    @property
    def value_count(self) -> int:
        """The size of one trial's array."""
        return sum(self.sizes) * (self.visit_count + len(self.columns.covariates))

    @property
    def cluster_counts(self) -> tuple[int, ...]:
        """The number of clusters in each group, whose last may be smaller; empty without any."""
        if not self.spec.is_clustered:
            return ()
        return tuple(-(-size // (self.spec.cluster_size or 1)) for size in self.sizes)

    @cached_property
    def cluster(self) -> Any:
        """Each subject's cluster, numbered from 0 across the groups."""
        offsets = np.cumsum([0, *self.cluster_counts[:-1]]).repeat(self.sizes)
        positions = np.concatenate([np.arange(size) for size in self.sizes])
        return offsets + positions // self.spec.cluster_size

    @property
    def formula(self) -> str:
        """The formula of the full factorial model."""
        columns = self.columns
        levels = {columns.group: columns.group_levels, columns.time: columns.visit_levels}
        factors = [quote_name(name) for name in levels if len(levels[name]) > 1]
        if not factors:
            raise DesignError(
                code="no-testable-term",
                message="One group at one visit has no term to test.",
                remedies=[
                    ManualStep(t"give two sizes in {Option('n')}, or more {Option('times')}")
                ],
            )
        terms = TREATMENT_COLUMN if self.spec.is_crossover else " * ".join(factors)
        return f"{quote_name(columns.score)} ~ {terms} | {quote_name(columns.subject)}"

    @cached_property
    def missing_proportions(self) -> Floats:
        """The expected proportion missing at each visit."""
        return self.missingness.compute_proportions(self._draw_typical_trials())

    def compute_win_probabilities(self, *, among_survivors: bool = False) -> list[float]:
        """Return the true win probability of each later group over the first, at the last visit.

        In a crossover, it is that of the second treatment in the first period.
        """
        model, last_visit = self.model, self.visit_count - 1
        first, *others = self.shifts[:, 0 if self.spec.is_crossover else last_visit]
        wins = [
            model.orient_probability(model.population.compute_win_probability(last_visit, first, s))
            for s in others
        ]
        if among_survivors or self.mortality is None:
            return wins
        return [self.mortality.compute_win_probability(*item) for item in enumerate(wins, 1)]

    def draw_trials(self, rng: np.random.Generator, count: int) -> Floats:
        """Return (count, subjects, visits and covariates), with NaN and `DEATH_SCORE`."""
        population, shift = self.model.population, self.shifts.repeat(self.sizes, axis=0)
        if self.spec.is_clustered:
            icc = self.spec.icc or 0.0
            values = population.draw_clustered_values(rng, count, shift, self.cluster, icc)
        else:
            values = population.draw_values(rng, count, shift)
        scores = values[..., : self.visit_count]
        scores[self.missingness.draw_mask(scores, rng)] = np.nan
        if self.mortality:
            scores[self.mortality.draw_mask(rng, count, self.sizes)] = DEATH_SCORE
        return values

    def to_frame(self, values: Floats) -> pd.DataFrame:
        """Return the long table of one trial of `draw_trials`."""
        columns, subject_count, visit_count = self.columns, sum(self.sizes), self.visit_count
        values = values.reshape(subject_count, -1)
        table: dict[str, Any] = {columns.subject: np.arange(subject_count).repeat(visit_count) + 1}
        if self.spec.is_clustered:
            table[columns.cluster] = self.cluster.repeat(visit_count) + 1
        group_row_counts = np.multiply(self.sizes, visit_count)
        table[columns.group] = _to_ordered_array(columns.group_levels).repeat(group_row_counts)
        visit = np.tile(np.arange(visit_count), subject_count)
        table[columns.time] = _to_ordered_array(columns.visit_levels).take(visit)
        if self.spec.is_crossover:
            table[TREATMENT_COLUMN] = _SECOND_TREATMENT.repeat(self.sizes, axis=0).ravel() + 1
        table[columns.score] = scores = values[:, :visit_count].ravel()
        if self.mortality:
            table[columns.score] = pd.Series(scores, dtype=object).mask(
                scores == DEATH_SCORE, DEATH_LABEL
            )
        for index, (name, dtype) in enumerate(columns.covariates.items(), visit_count):
            table[name] = values[:, index].repeat(visit_count)
            if dtype is not None:
                table[name] = pd.Categorical.from_codes(table[name].astype(np.intp), dtype=dtype)
        return pd.DataFrame(table)

    def _check_sizes(self) -> None:
        group_count, pilot = len(self.sizes), self.model.pilot
        cell_count, value_count = group_count * self.visit_count, sum(self.sizes) * self.visit_count
        if not 0 < cell_count <= MAX_CELLS or value_count > MAX_VALUES:
            raise DesignError(
                code="limit-exceeded",
                message=f"A simulated trial must have 1 to {MAX_CELLS:,} cells and at most "
                f"{MAX_VALUES:,} values; got {cell_count:,} and {value_count:,}.",
                remedies=[ManualStep(t"change {Option('n')} or {Option('times')}")],
                fields={"limit": "simulated-trial-size"},
            )
        if self.spec.is_crossover and group_count != 2:
            option = Option("periods", 2)
            raise build_group_count_error(option, "two sequences", group_count, _TWO_SIZES_REMEDY)
        if 1 in self.cluster_counts:
            cluster_size = self.spec.cluster_size or 1
            remedy = SetOption(
                "n",
                [size * cluster_size for size in self.sizes],
                condition="you counted clusters",
                description="count subjects",
            )
            raise DesignError(
                code="too-few-clusters",
                message=t"Each group needs two clusters. {Option('n')} counts subjects, and "
                t"{min(self.sizes):,} make one cluster of {cluster_size:,}.",
                remedies=[remedy],
                fields={"count": 1},
            )
        if self.spec.win_probability is not None:
            if group_count != 2:
                option = Option("win_probability")
                remedies = _TWO_SIZES_REMEDY, ManualStep(t"give the effect as {Option('shift')}")
                raise build_group_count_error(option, "two groups", group_count, *remedies)
        elif pilot and group_count != len(pilot.patterns):
            expected = f"one size for each of its groups ({len(pilot.patterns)})"
            remedies = ManualStep(t"give those sizes in {Option('n')}"), WIN_PROBABILITY_REMEDY
            raise build_group_count_error(Option("pilot"), expected, group_count, *remedies)

    def _broadcast_shifts(self) -> Floats:
        shifts, shape = self.model.shifts, (len(self.sizes), self.visit_count)
        is_zero = shifts.ndim == 0 and shifts == 0
        if not is_zero and shifts.shape not in (shape, shape[1:], (1, shape[1])):
            raise DesignError(
                code="invalid-option",
                message=t"{Option('shift')} must be 0, or a table of {shape[0]} groups × "
                t"{shape[1]} visits, or one row of it.",
                remedies=[
                    ManualStep(t"check it against {Option('n')} and {Option('times')}"),
                    WIN_PROBABILITY_REMEDY,
                ],
                fields={"option": "shift", "shape": shape},
            )
        return np.broadcast_to(shifts, shape)

    def _build_columns(self) -> TrialColumns:
        groups, visits = (tuple(range(1, count + 1)) for count in self.shifts.shape)
        if self.spec.is_crossover:
            return TrialColumns(groups, visits, group="sequence", time=PERIOD_COLUMN)
        if self.model.pilot is None:
            return TrialColumns(groups, visits)
        columns = self.model.pilot.columns
        is_same_count = len(columns.group_levels) == len(groups)
        return columns if is_same_count else replace(columns, group_levels=groups)

    def _build_missingness(self) -> RandomMissingness | ResampledMissingness:
        spec, pilot = self.spec, self.model.pilot
        has_rates = spec.lost is not None or spec.missing or spec.mechanism in FIXED_RATE_MECHANISMS
        if pilot is None or has_rates:
            if spec.lost is not None or self.model.population.is_discrete:
                return build_random_missingness(spec, self.visit_count, self._draw_typical_trials)
            return build_random_missingness(spec, self.visit_count, self._draw_large_trial)
        if spec.mechanism != "mcar":
            option = Option("mechanism", spec.mechanism)
            raise build_requirement_error(option, "lost", build_removal(["mechanism"]))
        if len(pilot.patterns) == len(self.sizes):
            return ResampledMissingness(pilot.patterns, self.sizes)
        # The groups are not the pilot's, so each resamples from all of its subjects.
        return ResampledMissingness([np.vstack(pilot.patterns)] * len(self.sizes), self.sizes)

    def _draw_large_trial(self) -> Floats:
        """Return one trial of 80,000 scores, which represents the population."""
        return self._draw_reference_trials(1, 80_000 / self.visit_count)

    def _draw_typical_trials(self) -> Floats:
        """Return trials of about the planned size, with 200,000 scores in all.

        With ties, the proportion above a trial's median differs from that in the population.
        """
        subject_count = min(sum(self.sizes), max(1000 / self.visit_count, 20))
        count = int(np.ceil(200_000 / self.visit_count / subject_count))
        return self._draw_reference_trials(count, subject_count)

    def _draw_reference_trials(self, count: int, subject_count: float) -> Floats:
        sizes = np.ceil(np.multiply(self.sizes, subject_count / sum(self.sizes))).astype(int)
        # The seed is fixed, so that the dropout rates depend on the options alone.
        rng, shift = np.random.default_rng(0), self.shifts.repeat(sizes, axis=0)
        return self.model.population.draw_values(rng, count, shift)[..., : self.visit_count]


def _to_ordered_array(levels: tuple[Any, ...]) -> np.ndarray | pd.Categorical:
    """Return `levels` in a type from which an analysis reads the same order."""
    if all(isinstance(level, Real) for level in levels) and (np.diff(levels) > 0).all():
        return np.array(levels)
    return pd.Categorical(levels, levels, ordered=True)

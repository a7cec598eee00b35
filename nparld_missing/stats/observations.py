"""The input of every estimate: observed values, events and subject-level arrays.

A *group* is a combination of the between-subject factors, an *occasion* one of the within-subject
factors, and a *cell* one of each. Shapes use n for subjects and d for occasions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Bools, Floats, Ints

NO_EVENT = -1


class Observations:
    """The observed values of one outcome, with their subjects and cells.

    See "Effects, intervals and contrasts" in docs/methods.md.

    Parameters
    ----------
    values, subject, cell : (n_values,)
        Each value with the index of its subject and of its cell. NaN values are dropped.
    group : (n,)
        The group of each subject.
    cells : (n_groups, d)
        The index of the cell of each group and occasion.
    weight_by_value : bool
        Give all values of a cell equal weights. By default its subjects have equal weights, which
        their replicates share. The two differ only with replicates.

    Attributes
    ----------
    observed : (n, d)
        λ: whether the subject has a value on the occasion.
    value_counts, subject_counts : (n_cells,)
        The values of each cell, and the subjects that have one.
    weights : (n_values,)
        They sum to 1 in each cell.
    """

    def __init__(
        self,
        values: Floats,
        subject: Ints,
        cell: Ints,
        group: Ints,
        cells: Ints,
        *,
        weight_by_value: bool = False,
    ) -> None:
        present = ~np.isnan(values)
        if not present.all():
            values, subject, cell = values[present], subject[present], cell[present]
        self.values, self.subject, self.cell = values, subject, cell
        self.group, self.cells = group, cells
        n, d = len(group), cells.shape[1]
        self.cell_occasion = np.argsort(cells.ravel()) % d
        # Each value's index in a flattened (n, d) table.
        self._table_index = subject * d + self.cell_occasion[cell]
        replicate_counts = np.bincount(self._table_index, minlength=n * d)
        self.observed = replicate_counts.reshape(n, d) > 0
        self.value_counts = np.bincount(cell, minlength=cells.size)
        self.subject_counts = np.bincount(cells[group][self.observed], minlength=cells.size)
        if weight_by_value:
            self.weights = 1 / self.value_counts[cell]
        else:
            self.weights = 1 / (self.subject_counts[cell] * replicate_counts[self._table_index])

    @cached_property
    def _unique(self) -> tuple[Floats, Ints]:
        return np.unique(self.values, return_inverse=True)

    @property
    def dense_ranks(self) -> Ints:
        """Each value's index among the sorted distinct values, (n_values,)."""
        return self._unique[1]

    @cached_property
    def indices_by_cell(self) -> list[Ints]:
        """The indices of each cell's values, in ascending order of value."""
        order = np.argsort(self.cell * len(self.values) + self.dense_ranks, kind="stable")
        return np.split(order, self.value_counts.cumsum()[:-1])

    def to_table(self, scores: Floats) -> Floats:
        """Arrange `scores` (n_values,) as (n, d), with NaN where missing. No replicates."""
        table = np.full(self.observed.size, np.nan)
        table[self._table_index] = scores
        return table.reshape(self.observed.shape)

    def compute_cell_means(self, scores: Floats) -> Floats:
        """Return each cell's weighted mean of `scores`: (n_values,) -> (n_cells,)."""
        return np.bincount(self.cell, self.weights * scores, minlength=self.cells.size)

    def compute_residuals(self, scores: Floats) -> Floats:
        """Return z, `scores` (n_values,) less their cell's mean, as (n, d) with 0 where missing."""
        centred = scores - self.compute_cell_means(scores)[self.cell]
        weighted = self.subject_counts[self.cell] * self.weights * centred
        table = np.bincount(self._table_index, weighted, minlength=self.observed.size)
        return table.reshape(self.observed.shape)

    def find_near_tie(self) -> tuple[float, float] | None:
        """Return two values that differ only by rounding error, such as 0.3 − 0.2 and 0.1."""
        values = self._unique[0][np.isfinite(self._unique[0])]
        if len(values) < 2:
            return None
        tolerance = np.minimum(1e-12 * np.abs(values[1:]), 1e-10 * (values[-1] - values[0]))
        near = np.flatnonzero(np.diff(values) <= tolerance)
        # Among very many continuous values, a few lie that close by chance.
        if len(near) <= 1e-10 * len(values) ** 2 + 0.9:
            return None
        return float(values[near[0]]), float(values[near[0] + 1])


@dataclass(frozen=True, eq=False)
class EventHistory:
    """Deaths and other events that end the measurements, and rank as the worst outcomes.

    See "Deaths and other events" in docs/methods.md.

    Parameters
    ----------
    time : (n,)
        The time of the first event, or else of censoring.
    grade : (n, d)
        The rank of the worst event up to each occasion, from 0 for the worst; or NO_EVENT.
    type_of_grade : (n_grades,)
        The event type of each grade. Within a type, the earlier event is worse.
    sign : {1, −1}
        1 if higher values are better, so that events rank below them.
    """

    time: Floats
    grade: Ints
    type_of_grade: Ints
    sign: int


@dataclass(frozen=True, eq=False)
class CrossoverPeriods:
    """The periods of a crossover, whose values all come from subjects with two periods or more.

    See "Crossovers" in docs/methods.md.

    Parameters
    ----------
    period : (n_values,)
        The period of each value.
    period_count : int
    cells : (n_treatments, n_times)
        The cell of each treatment and each time within a period.
    baseline : (n, period_count), optional
        Each period's baseline value, with NaN where missing.
    """

    period: Ints
    period_count: int
    cells: Ints
    baseline: Floats | None = None


@dataclass(frozen=True, eq=False)
class TrialData:
    """All arrays of one study. Its m estimates run through the outcomes, then through the cells.

    Parameters
    ----------
    outcomes : sequence of Observations
        They share `group` and `cells`. `events` and `stratum` of ranks require a single outcome.
    covariates : sequence of (n, n_columns)
        The encoded columns of each covariate, baselines included, with NaN where missing.
    baselines : sequence of (n, n_columns)
        The baseline columns of each outcome, for the dropout check. Empty without a baseline.
    stratum, cluster : (n,), optional
        Codes from 0.
    events : EventHistory, optional
        No value of `outcomes` may follow an event.
    crossover : CrossoverPeriods, optional
        It requires a single outcome, and excludes all other optional fields.
    """

    outcomes: Sequence[Observations]
    covariates: Sequence[Floats] = ()
    baselines: Sequence[Floats] = ()
    stratum: Ints | None = None
    cluster: Ints | None = None
    events: EventHistory | None = None
    crossover: CrossoverPeriods | None = None

    @property
    def group(self) -> Ints:
        """The group of each subject, (n,)."""
        return self.outcomes[0].group

    @cached_property
    def cells(self) -> Ints:
        """The index among the m estimates of each group and column, (n_groups, n_outcomes · d)."""
        cells = self.outcomes[0].cells
        return np.hstack([cells + index * cells.size for index in range(len(self.outcomes))])

    @cached_property
    def cell_positions(self) -> tuple[Ints, Ints]:
        """The group and the column of each estimate, both (m,): the inverse of `cells`."""
        return np.divmod(np.argsort(self.cells.ravel()), self.cells.shape[1])

    @cached_property
    def covariate_matrix(self) -> Floats:
        """All columns of `covariates`, (n, p)."""
        return np.hstack([np.empty((len(self.group), 0)), *self.covariates])

    @cached_property
    def observed(self) -> Bools:
        """Whether the subject has a value, (n, n_outcomes · d)."""
        return np.hstack([outcome.observed for outcome in self.outcomes])

    @cached_property
    def event_free(self) -> Bools:
        """Whether the subject is not known to have had an event, (n, n_outcomes · d)."""
        if self.events is None:
            return np.ones_like(self.observed)
        return self.events.grade == NO_EVENT

    @cached_property
    def known(self) -> Bools:
        """Whether the subject has a value or an event, (n, n_outcomes · d)."""
        return self.observed | ~self.event_free

    def append_subjects(self, group: Ints, cluster: Ints | None = None) -> TrialData:
        """Return the data with further subjects, who have neither a value nor a covariate.

        `group` and `cluster` are theirs; the code −1 puts a subject in a cluster of its own. The
        data must have no strata, events or replicates.
        """
        if not len(group):
            return self
        groups, padding = np.append(self.group, group), [(0, len(group)), (0, 0)]
        if self.cluster is not None and cluster is not None:
            unused_codes = len(groups) + np.arange(len(group))
            codes = np.append(self.cluster, np.where(cluster < 0, unused_codes, cluster))
            cluster = np.unique(codes, return_inverse=True)[1]
        return replace(
            self,
            outcomes=[
                Observations(outcome.values, outcome.subject, outcome.cell, groups, outcome.cells)
                for outcome in self.outcomes
            ],
            covariates=[np.pad(x, padding, constant_values=np.nan) for x in self.covariates],
            baselines=[np.pad(x, padding, constant_values=np.nan) for x in self.baselines],
            cluster=cluster,
        )

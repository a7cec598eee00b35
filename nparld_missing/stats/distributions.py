"""Step 1 of an analysis: each cell as a weighted distribution of values and events.

Every estimate consists of sums Σ weight · φ over these distributions. An unstratified cell has one
stratum. Events are weighted as by Aalen and Johansen (1978). See "Influence", "Strata",
"Nested factors" and "Deaths and other events" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .arrays import Bools, Floats, Ints
from .imputation.model import FittedMeans, ImputationModel
from .observations import NO_EVENT, EventHistory, TrialData
from .segments import Segments, build_sort_keys
from .weights import InfluenceAccumulator, Move, WeightedValues

MIN_VALUES_TO_TILT_STRATUM = 3
_MIN_VALUES_TO_TILT_CELL = 2
# The distances from the measured values, on their worse side, as tiers of `build_sort_keys`.
_WORST_VALUE_TIER, _EVENT_TIER = 1, 2


class Component(NamedTuple):
    """One cell of a distribution. The members' values share the weight that the events leave."""

    measured: WeightedValues
    events: WeightedEvents | None = None
    proportion: float = 1.0

    def list_entries(self) -> list[tuple[Floats, Floats]]:
        """Return the sort keys and the weights of the values, then those of any events."""
        measured, events = self.measured, self.events
        keys = build_sort_keys(measured.segments.labels, measured.values, measured.tiers)
        if events is None:
            return [(keys, self.proportion * measured.weights)]
        survival = measured.segments.expand_values(self.proportion * events.survival)
        tier = -events.sign * _EVENT_TIER
        event_keys = build_sort_keys(events.segments.labels, events.sign * events.grades, tier)
        return [(keys, survival * measured.weights), (event_keys, self.proportion * events.weights)]


@dataclass(frozen=True, eq=False)
class WeightedDistribution:
    """A distribution in each segment, on k entries that are values or events.

    Parameters
    ----------
    components : sequence of Component
        One cell, or several that are mixed, as the levels of a nested factor are.
    subject_shape : (n,) or (trials, n)
    is_imputed : bool
        Whether it represents all subjects (MAR), and not only those with a value or an event.
    """

    components: Sequence[Component]
    subject_shape: tuple[int, ...]
    is_imputed: bool

    @classmethod
    def from_mixture(cls, cells: Sequence[Self], weights: Sequence[float]) -> Self:
        """Mix the distributions `cells` in proportion to `weights`."""
        components = [
            component._replace(proportion=component.proportion * weight / sum(weights))
            for cell, weight in zip(cells, weights, strict=True)
            for component in cell.components
        ]
        return replace(cells[0], components=components)

    @property
    def measured(self) -> WeightedValues:
        """The members' values, in a distribution of one cell."""
        (component,) = self.components
        return component.measured

    @cached_property
    def _entries(self) -> tuple[Floats, Floats, list[Ints] | None]:
        """The sorted keys and weights, and the positions among them of each of `list_entries`."""
        entries = [entry for component in self.components for entry in component.list_entries()]
        if len(entries) == 1:
            return *entries[0], None
        keys, weights = map(np.concatenate, zip(*entries, strict=True))
        order = np.argsort(keys, kind="stable")
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        ends = np.cumsum([len(entry_keys) for entry_keys, _ in entries]).tolist()
        by_entry = [positions[start:end] for start, end in zip([0, *ends], ends, strict=False)]
        return keys[order], weights[order], by_entry

    @property
    def keys(self) -> Floats:
        """The ascending keys (k,) from `build_sort_keys`, comparable between distributions."""
        return self._entries[0]

    @property
    def weights(self) -> Floats:
        """The weights (k,), which sum to 1 in each segment."""
        return self._entries[1]

    @cached_property
    def segments(self) -> Segments:
        """The segments of the entries."""
        if self._entries[2] is None:
            return self.measured.segments
        value_counts = sum(component.measured.segments.sizes for component in self.components)
        return Segments(value_counts + self._event_counts)

    @cached_property
    def cumulative_weights(self) -> Floats:
        """The weight below each slot of `segments`."""
        return self.segments.accumulate_entries(self.weights)

    @cached_property
    def placements(self) -> Floats:
        """The distribution function at its own entries (k,), with ties as one half."""
        bounds = np.flatnonzero(np.r_[True, self.keys[1:] != self.keys[:-1], True])
        segment, cumulative = self.segments.labels[bounds[:-1]], self.cumulative_weights
        by_run = (cumulative[bounds[:-1] + segment] + cumulative[bounds[1:] + segment]) / 2
        return by_run.repeat(np.diff(bounds))

    @cached_property
    def subjects(self) -> Ints:
        """The subject of each entry, (k,)."""
        if (positions := self._entries[2]) is None:
            return self.measured.subjects
        sources = (source for component in self.components for source in component[:2] if source)
        subjects = np.empty(len(self.keys), dtype=np.intp)
        subjects[np.concatenate(positions)] = np.concatenate([x.subjects for x in sources])
        return subjects

    @cached_property
    def event_types(self) -> Ints:
        """The event type of each entry (k,), or −1 for a value."""
        types, positions = np.full(len(self.keys), -1), self._entries[2]
        for index, (_, events, _) in enumerate(self.components):
            if events is not None and positions is not None:
                types[positions[2 * index + 1]] = events.types
        return types

    @cached_property
    def is_measured(self) -> Bools:
        """Whether each entry (k,) is a value, and not an event."""
        return self.event_types < 0

    @property
    def measured_values(self) -> Floats:
        """The values without the events, ascending within each segment."""
        return self.keys.imag[self.is_measured]

    @property
    def measured_weights(self) -> Floats:
        """The weights of `measured_values`."""
        return self.weights[self.is_measured]

    def compute_event_proportions(self, type_count: int) -> Floats:
        """Return the cumulative incidence of each type of event, (type_count,)."""
        return np.bincount(self.event_types + 1, self.weights, type_count + 1)[1:]

    @cached_property
    def known_subjects(self) -> Ints:
        """The subjects with a value or an event, in ascending order."""
        return np.flatnonzero(np.bincount(self.subjects))

    @cached_property
    def _event_counts(self) -> Ints:
        counts = np.zeros_like(self.components[0].measured.observed_counts)
        return sum((events.segments.sizes for _, events, _ in self.components if events), counts)

    @cached_property
    def known_counts(self) -> Ints:
        """The subjects with a value or an event, summed over the components, (n_segments,)."""
        return sum((x.measured.observed_counts for x in self.components), self._event_counts)

    @property
    def subject_counts(self) -> Ints:
        """All subjects of one cell, (n_segments,)."""
        return self.measured.member_counts + self._event_counts

    @property
    def sizes(self) -> Ints:
        """The subjects that one cell represents, (n_segments,)."""
        return self.subject_counts if self.is_imputed else self.known_counts

    @cached_property
    def is_estimable(self) -> Bools:
        """Whether a segment of one cell has a distribution: a value, or an event for everyone."""
        has_only_events = (self.measured.member_counts == 0) & (self._event_counts > 0)
        return (self.measured.observed_counts > 0) | has_only_events

    def add_influence(self, scores: Floats, total: InfluenceAccumulator) -> None:
        """Add to `total` the influence on Σ weight · φ, for the r columns φ of `scores` (k, r)."""
        if self._entries[2] is None:
            self.measured.add_influence(scores, total)
            return
        positions = iter(self._entries[2])
        for measured, events, proportion in self.components:
            of_values = proportion * scores[next(positions)]
            if events is not None:
                means = measured.segments.project_columns(measured.weights[None], of_values)[:, 0].T
                events.add_influence(proportion * scores[next(positions)], means, total)
                of_values *= measured.segments.expand_values(events.survival)[:, None]
            measured.add_influence(of_values, total)

    def compute_influence(self, scores: Floats) -> Floats:
        """Return the influence (..., n, r) on Σ weight · φ, for fixed `scores` φ (k, r)."""
        total = InfluenceAccumulator(self.subject_shape, scores.shape[1])
        self.add_influence(scores, total)
        return total.compute_total()

    def move_predictions(self, move: Move) -> Self:
        """Return the cell in which the missing members have the mean score τ + `move`."""
        if not np.any(move) or self.measured.prediction is None:
            return self
        return self._replace_measured(replace(self.measured, move=move))

    def impute_worst_value(self, sign: int) -> Self:
        """Return the cell whose missing members tie, between the values and the events.

        `sign` is 1 if higher values are better, and otherwise −1.
        """
        return self._replace_measured(self.measured.impute_extreme(-sign * _WORST_VALUE_TIER))

    def _replace_measured(self, measured: WeightedValues) -> Self:
        return replace(self, components=[self.components[0]._replace(measured=measured)])


def compute_van_elteren_weights(first_sizes: Ints, second_sizes: Ints) -> Floats:
    """Return n₁n₂ / (n₁ + n₂ + 1), not normalised (van Elteren 1960)."""
    return first_sizes * (second_sizes / (first_sizes + second_sizes + 1))


def compute_stratum_weights(first: WeightedDistribution, second: WeightedDistribution) -> Floats:
    """Return the weights (n_segments,) of the strata in comparing two cells, not normalised."""
    is_estimable = first.is_estimable & second.is_estimable
    return is_estimable * compute_van_elteren_weights(first.sizes, second.sizes)


def find_parts(group: Ints, stratum: Ints) -> tuple[Ints, Ints]:
    """Return each subject's *part* (n,), and the sizes (n_groups, n_strata) of all combinations.

    The parts number the combinations of `group` and `stratum` that occur, in row-major order.
    """
    shape = group.max() + 1, stratum.max() + 1
    keys = group * shape[1] + stratum
    sizes = np.bincount(keys, minlength=shape[0] * shape[1])
    return (sizes > 0).cumsum()[keys] - 1, sizes.reshape(shape)


class DistributionBuilder:
    """Builds the cells of one trial, or of a batch whose subjects are numbered through its trials.

    Parameters
    ----------
    group, stratum : (n,)
        The same in every trial. `stratum` is all 0 without strata.
    observed : (..., n, columns)
        Who has a value.
    members : (..., n, columns)
        Who could have one.
    model : ImputationModel, optional
        Its columns are those of `observed`.
    events : EventHistory, optional
    leverage_units : (n,), optional
        As in `WeightedValues`.
    """

    def __init__(
        self,
        group: Ints,
        stratum: Ints,
        observed: Bools,
        members: Bools,
        model: ImputationModel | None = None,
        events: EventHistory | None = None,
        leverage_units: Ints | None = None,
    ) -> None:
        self._model, self._events, self._leverage_units = model, events, leverage_units
        self._shape, column_count = observed.shape[:-1], observed.shape[-1]
        self._observed = observed.reshape(-1, column_count)
        self._missing = (members & ~observed).reshape(-1, column_count)
        trials = np.arange(len(self._observed) // len(group))[:, None]
        self._part, part_sizes = find_parts(group, stratum)
        self._part_indices = (part_sizes > 0).cumsum().reshape(part_sizes.shape) - 1
        self._segment = (trials * part_sizes.shape[1] + stratum).ravel()
        # Each group's subjects in all trials, sorted by segment.
        order = np.argsort(self._part, kind="stable")
        by_group = np.split(order, part_sizes.sum(axis=1).cumsum()[:-1])
        self._cohorts = [
            ((trials * len(group) + subjects).ravel(), Segments(np.tile(sizes, len(trials))))
            for subjects, sizes in zip(by_group, part_sizes, strict=True)
        ]

    @cached_property
    def _means(self) -> FittedMeans:
        assert self._model is not None
        is_stratified = self._part_indices.shape[1] > 1
        return FittedMeans(self._model, self._part) if is_stratified else self._model.group_means

    def build_cell(
        self, group: int, column: int, values: Floats, subjects: Ints, weights: Floats
    ) -> WeightedDistribution:
        """Return the distribution of `group` in `column`.

        `values`, their `subjects` and their relative `weights` are (k,), sorted by segment and then
        by value.
        """
        cohort, cohort_segments = self._cohorts[group]
        flags = np.array([self._observed[cohort, column], self._missing[cohort, column]])
        observed_counts, missing_counts = cohort_segments.sum_entries(flags.astype(float)).astype(
            np.intp
        )
        segments = Segments(np.bincount(self._segment[subjects], None, cohort_segments.count))
        measured = WeightedValues(
            values=values,
            subjects=subjects,
            base_weights=weights / segments.expand_values(segments.sum_entries(weights)),
            segments=segments,
            observed_counts=observed_counts,
            missing_subjects=cohort[flags[1]],
            missing_segments=Segments(missing_counts),
            leverage_units=self._leverage_units,
        )
        if self._model is not None:
            parts, completed = self._part_indices[group], self._model.completed[:, column].ravel()
            min_values = MIN_VALUES_TO_TILT_STRATUM if len(parts) > 1 else _MIN_VALUES_TO_TILT_CELL
            measured = measured.attach_prediction(completed, self._means, column, parts, min_values)
        events = None
        if self._events is not None:
            events = WeightedEvents(self._events, column, cohort, cohort_segments)
        is_imputed = self._model is not None
        return WeightedDistribution([Component(measured, events)], self._shape, is_imputed)


def build_distributions(
    data: TrialData, model: ImputationModel | None, stratum: Ints | None = None
) -> list[WeightedDistribution]:
    """Return the distributions of the m cells of `data`, outcome by outcome.

    `model` is None under MCAR. Without `stratum` (n,), each cell has one stratum.
    """
    # An adjustment's slopes come from the influence, and clusters must not change an estimate.
    is_adjusted = data.stratum is not None or data.covariate_matrix.size > 0
    builder = DistributionBuilder(
        data.group,
        np.zeros_like(data.group) if stratum is None else stratum,
        data.observed,
        data.event_free,
        model,
        data.events,
        leverage_units=None if is_adjusted else data.cluster,
    )
    positions = zip(*(indices.tolist() for indices in data.cell_positions), strict=True)
    cells = []
    for outcome in data.outcomes:
        for rows in outcome.indices_by_cell:
            if stratum is not None:
                rows = rows[np.argsort(stratum[outcome.subject[rows]], kind="stable")]
            group, column = next(positions)
            entries = outcome.values[rows], outcome.subject[rows], outcome.weights[rows]
            cells.append(builder.build_cell(group, column, *entries))
    return cells


@dataclass(frozen=True, eq=False)
class CellDistributions:
    """What an estimand is computed from: `data`, its imputation `model` and the m distributions."""

    data: TrialData
    model: ImputationModel | None

    @cached_property
    def cells(self) -> list[WeightedDistribution]:
        """The distributions over all strata, which are built on first use."""
        return build_distributions(self.data, self.model)

    @cached_property
    def sizes(self) -> Ints:
        """The subjects that each cell represents, (n_outcomes, n_cells)."""
        data = self.data
        if self.model is not None:
            sizes = np.bincount(data.group)[data.cell_positions[0]]
        elif data.events is not None:
            sizes = np.bincount(data.cells[data.group][data.known], minlength=data.cells.size)
        else:
            return np.array([outcome.subject_counts for outcome in data.outcomes])
        return sizes.reshape(len(data.outcomes), -1)


class WeightedEvents:
    """The e events that some subjects have had by one occasion, in order of segment and time.

    A subject's first event gives its weight, and its worst event its grade. Each event is a step
    of the Kaplan–Meier curve. Taking tied events one at a time changes neither the weights nor
    their influence.

    Parameters
    ----------
    history : EventHistory
    occasion : int
    subjects : (n_i,)
        The subjects of one group, sorted by segment.
    subject_segments : Segments
        Of `subjects`.

    Attributes
    ----------
    subjects, grades, types : (e,)
    segments : Segments
        Of the events.
    weights : (e,)
        S(s−) / Y(s), for an event at time s.
    survival : (n_segments,)
        S(T), the probability of no event by the occasion.
    sign : {1, −1}
        As in `history`.
    """

    def __init__(
        self, history: EventHistory, occasion: int, subjects: Ints, subject_segments: Segments
    ) -> None:
        self.sign, self._cohort = history.sign, subjects
        grades, segment = history.grade[subjects, occasion], subject_segments.labels
        times = build_sort_keys(segment, history.time[subjects])
        rows = np.flatnonzero(grades != NO_EVENT)
        self._rows = rows = rows[np.argsort(times[rows], kind="stable")]
        self.subjects, self.grades = subjects[rows], grades[rows]
        self.types = history.type_of_grade[self.grades]
        self.segments = steps = Segments(np.bincount(segment[rows], None, subject_segments.count))

        # The slot at which each subject leaves the risk set. One censored at s is at risk at s.
        self._exits = times[rows].searchsorted(times, "right") + segment
        self._exits[rows] = steps.slots + 1
        exit_counts = np.bincount(self._exits, minlength=len(rows) + steps.count).cumsum()
        at_risk = steps.expand_values(exit_counts[steps.last_slots]) - exit_counts[steps.slots]
        # Only a segment's last step can leave nobody at risk, and 0 has no logarithm.
        is_final = at_risk == 1
        survival = np.exp(steps.accumulate_entries(np.log1p(-1.0 * ~is_final / at_risk)))
        survival[steps.slots[is_final] + 1] = 0.0
        self._survival_before, self.survival = survival[steps.slots], survival[steps.last_slots]
        self.weights = self._survival_before / at_risk

    def add_influence(
        self, scores: Floats, survivor_means: Floats, total: InfluenceAccumulator
    ) -> None:
        """Add to `total` the influence on Σ weight · φ + S(T) · `survivor_means`.

        `scores` (e, r) holds φ at the events. `survivor_means` (n_segments, r) is held fixed.
        """
        steps, weights = self.segments, self.weights[:, None]
        if not len(weights):
            return
        partial_sums = steps.accumulate_entries(weights * scores)
        totals = partial_sums[steps.last_slots] + self.survival[:, None] * survivor_means
        # R, (slots, r): the expected φ of a subject who is still at risk at that slot.
        before = (totals[steps.labels] - partial_sums[steps.slots]) / self._survival_before[:, None]
        expected = np.empty_like(partial_sums)
        expected[steps.slots], expected[steps.last_slots] = before, survivor_means
        after = expected[steps.slots + 1]
        # Being at risk at a step takes some weight from its event.
        influence = steps.accumulate_entries(weights * (after - before))[self._exits]
        influence[self._rows] += weights * (scores - after)
        total.direct[self._cohort] += influence

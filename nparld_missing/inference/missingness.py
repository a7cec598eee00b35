"""Count the subjects, values, events and missing values of a design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..design import Design, Factor
from ..stats.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class Flow:
    """The state of every subject on every occasion, including subjects without any value.

    Attributes
    ----------
    design : Design
        For a crossover, the groups are its sequences and the occasions run through its periods.
    group : (subjects,)
        −1 for a subject without a value whose group is unknown.
    observed, has_event : (subjects, outcomes, occasions)
        Whether there is a value, and whether an event replaces it.
    """

    design: Design
    group: Ints
    observed: Bools
    has_event: Bools

    @classmethod
    def from_design(cls, design: Design) -> Self:
        design = design.as_scheduled
        group = np.concatenate([design.group, design.excluded_groups])
        observed = np.zeros((len(group), len(design.outcomes), design.cells.shape[1]), dtype=bool)
        for index, outcome in enumerate(design.outcomes):
            rows = ~np.isnan(outcome.values)
            observed[design.subject[rows], index, design.occasion[rows]] = True
        has_event = np.zeros_like(observed)
        if design.events is not None:
            has_event[: design.subject_count, 0] = design.events.has_occurred
        return cls(design, group, observed, has_event)

    @property
    def missing(self) -> Bools:
        """Whether there is neither a value nor an event, (subjects, outcomes, occasions)."""
        return ~(self.observed | self.has_event)

    @property
    def has_returned(self) -> Bools:
        """Whether each subject has a value after a missing one."""
        return np.asarray((self.observed[..., 1:] > self.observed[..., :-1]).any(axis=(1, 2)))

    @property
    def has_no_value(self) -> Bools:
        """Whether each subject has neither a value nor an event on any occasion."""
        return np.asarray(self.missing.all(axis=(1, 2)))

    @property
    def is_complete(self) -> Bools:
        """Whether each subject has every value."""
        return np.asarray(self.observed.all(axis=(1, 2)))

    def count_by_group(self, mask: Bools | bool = True) -> Ints:
        """Return the number of subjects in `mask` for each group, followed by their total."""
        group = self.group[np.broadcast_to(mask, self.group.shape)]
        counts = np.bincount(group[group >= 0], minlength=len(self.design.cells))
        return np.append(counts, len(group))


def count_events(design: Design) -> Ints:
    """Return the subjects of each cell by their worst event so far, (cells, event types)."""
    events, cell_count = design.events, design.cells.size
    if events is None:
        return np.zeros((cell_count, 0), dtype=np.intp)
    type_count = len(events.types)
    indices = (design.cells[design.group] * type_count + events.type_index)[events.has_occurred]
    return np.bincount(indices, minlength=cell_count * type_count).reshape(cell_count, type_count)


def count_observed_subjects(design: Design, names: Sequence[str]) -> Ints:
    """Return the number of subjects with a value, as (outcomes, *levels of each named factor)."""
    codes, shape = design.get_level_codes(design.cell), [len(design.get_factor(n)) for n in names]
    size = design.count_combinations(names)
    keys = design.subject * size + np.ravel_multi_index([codes[name] for name in names], shape)
    counts = [
        np.bincount(np.unique(keys[~np.isnan(outcome.values)]) % size, minlength=size)
        for outcome in design.outcomes
    ]
    return np.reshape(counts, (-1, *shape))


def find_multi_period_subjects(design: Design) -> Bools:
    """Return whether each subject of a crossover has values in two periods or more."""
    return find_observed_periods(design).sum(axis=1) > 1


def find_observed_periods(design: Design) -> Bools:
    """Return whether each subject of a crossover has a value in each period."""
    assert design.crossover is not None
    observed = np.zeros((design.subject_count, len(design.crossover.periods)), dtype=bool)
    observed[design.subject, design.crossover.period] = True
    return observed


def find_visit_factor(design: Design) -> Factor | None:
    """Return the within-subject factor of the visits; None if no factor or several qualify."""
    if design.baseline is not None:
        return design.single_visit or design.get_factor(design.baseline.name)
    names = design.visit_factors
    return design.get_factor(names[0]) if len(names) == 1 else None


def find_visit_occasions(design: Design, visits: Factor, index: int) -> Bools:
    """Return which occasions belong to the level `index` of `visits`; all for a single visit."""
    if visits.name not in design.within:
        return np.ones(design.cells.shape[1], dtype=bool)
    return design.get_level_codes(design.cells[0])[visits.name] == index


def build_occasion_index(design: Design, by_outcome: bool) -> pd.Index:
    """Return the labels of the occasions. Without within-subject factors, they are the outcomes."""
    return design.build_index(design.within, outcomes=by_outcome or not design.within)

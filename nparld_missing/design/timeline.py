"""The times of a design's visits, with which the times of events are compared."""

from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np

from ..diagnostics import (
    DesignError,
    DropRows,
    Identifiers,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_levels,
    format_list,
)
from ..preprocessing.columns import Codes
from ..preprocessing.times import UNITS
from ..stats.arrays import Bools, Floats
from .baseline import locate_baseline
from .factors import Factor
from .model import Design
from .rows import Rows
from .visit_labels import find_time_unit, parse_visit_time

SPECIFY_MEASUREMENT_TIME = SetOption("at", description="give the time of the measurement")


@dataclass(frozen=True)
class Timeline:
    """The visits of a design. Without a factor of visits, there is one visit.

    Attributes
    ----------
    baseline : int or None
        An index of `visits`.
    times : (visits,)
        In the unit of the time columns if `is_timed`, and otherwise the visits' indices.
    """

    visits: Factor | None
    baseline: int | None
    visit_of_occasion: Codes
    times: Floats
    is_timed: bool

    @classmethod
    def from_design(cls, rows: Rows, design: Design) -> Self:
        visits, baseline = _locate_visits(rows, design)
        visit_of_occasion = np.zeros(design.cells.shape[1], dtype=np.intp)
        if visits:
            visit_of_occasion = design.get_level_codes(design.cells[0])[visits.name]
        if not rows.time_columns:
            times = np.arange(visit_of_occasion.max() + 1, dtype=np.float64)
        elif visits:
            times = _parse_visit_times(visits, baseline, rows.spec.followup_unit)
        else:
            times = np.array([_parse_measurement_time(rows)])
        return cls(visits, baseline, visit_of_occasion, times, bool(rows.time_columns))

    @property
    def occasion_times(self) -> Floats:
        return self.times[self.visit_of_occasion]

    def reject_events_at_baseline(self, design: Design, has_occurred: Bools) -> None:
        """Raise if `has_occurred` (subjects, occasions) is true at the baseline."""
        is_early = has_occurred[:, self.visit_of_occasion == self.baseline].any(axis=1)
        if self.visits and self.baseline is not None and is_early.any():
            raise _build_early_event_error(design, self.visits.phrases[self.baseline], is_early)


def _locate_visits(rows: Rows, design: Design) -> tuple[Factor | None, int | None]:
    """Return the factor that holds the visits, and the index of the baseline in it."""
    factors = [design.get_factor(name) for name in design.within]
    if design.spec.baseline is not None:
        return locate_baseline(rows, design)
    if len(factors) <= 1:
        return next(iter(factors), None), None
    if design.spec.at is not None:
        return design.find_levels("at", design.spec.at)[0], None
    raise DesignError(
        code="missing-option",
        message="An event applies to all later visits, and it is unknown which of "
        f"{format_levels(design.within)} holds the visits.",
        remedies=[
            SetOption(
                "at",
                {factor.name: factor.levels[-1]},
                condition=f"{factor.name!r} holds them",
                description="name its last visit",
            )
            for factor in factors
        ],
        fields={"option": "at", "factors": list(design.within)},
    )


def _parse_visit_times(visits: Factor, baseline: int | None, followup_unit: str | None) -> Floats:
    """Return the visits' times in `followup_unit`, or else their numbers, which must share a unit.

    A baseline without such a number is at 0.
    """
    numbers, units = zip(*map(parse_visit_time, visits.levels), strict=True)
    times = np.array(numbers)
    distinct_units = {unit for i, unit in enumerate(units) if numbers[i] and i != baseline}
    if baseline is not None and (
        np.isnan(times[baseline]) or units[baseline] not in distinct_units
    ):
        times[baseline] = 0
    if followup_unit is not None:
        default_unit = find_time_unit(visits.name) or find_time_unit(visits.title)
        if None in distinct_units and not default_unit:
            raise DesignError(
                code="invalid-visit-times",
                message=t"{Option('followup_unit')} needs the unit of the visits, which neither "
                t"the name nor the levels of {visits.name!r} state.",
                remedies=[ManualStep("rename that column after its unit, such as 'week'")],
                fields={"factor": visits.name},
            )
        seconds = [unit or UNITS.get(default_unit, 0) for unit in units]
        times, distinct_units = times * seconds / UNITS[followup_unit], set()
    if np.isnan(times).any() or len(distinct_units) > 1 or len(set(times)) < len(times):
        raise DesignError(
            code="invalid-visit-times",
            message="The times of the events are compared with those of the visits, and "
            f"{visits.name!r} does not give each visit its own number in one unit: "
            f"{format_list(visits.labels, 12)}.",
            remedies=[ManualStep("replace it with a numeric column of the visits' planned times")],
            fields={"factor": visits.name},
        )
    return times


def _parse_measurement_time(rows: Rows) -> float:
    """Return the option `at` of a design without visits; by default a time after all events."""
    at = rows.spec.at
    if at is None:
        return np.inf
    try:
        time = float(str(at)) if isinstance(at, str | Real) else np.nan
    except ValueError:
        time = np.nan
    if not 0 < time < np.inf:
        raise DesignError(
            code="invalid-option",
            message=t"Without visits, {Option('at')} must be the time of the measurement: a "
            t"positive number in the unit of {rows.time_columns[0].name!r}; got {at!r}.",
            remedies=[SPECIFY_MEASUREMENT_TIME],
            fields={"option": "at"},
        )
    return time


def _build_early_event_error(design: Design, baseline: str, is_early: Bools) -> DesignError:
    ids = design.get_subject_ids(np.flatnonzero(is_early))
    remedies: list[Remedy] = [
        ManualStep("record it after the baseline", condition="it occurred after treatment began")
    ]
    if len(design.ids) == 1:
        name, condition = design.ids[0].name, "it occurred before"
        remedies.append(
            DropRows(name, tuple(ids), condition=condition, description="drop those subjects")
        )
    return DesignError(
        code="event-at-baseline",
        message=t"There is an event at or before the baseline, {baseline}, for {Identifiers(ids)}.",
        remedies=remedies,
        fields={"subjects": ids},
    )

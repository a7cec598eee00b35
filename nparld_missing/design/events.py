"""Read each subject's event times, and apply them to its values. See docs/events.md.

Words in the outcome, a status with or without a follow-up time, and time columns all become one
matrix of times, subjects by types of event. `Events` derives the ranks from it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..diagnostics import (
    DesignError,
    Diagnostic,
    Identifiers,
    ManualStep,
    Option,
    SetOption,
    combine_changes,
    format_count,
    format_levels,
)
from ..options import AnalysisSpec
from ..options.compatibility import build_direction_error
from ..options.types import Censoring
from ..preprocessing.columns import Codes, remap_codes
from ..stats.arrays import Bools, Floats
from ..stats.observations import NO_EVENT
from .arrangement import reduce_column
from .factors import Factor
from .model import Design, Events, IntercurrentEvent
from .outcomes import EventTypes, Outcome
from .rows import Rows
from .subject_columns import SubjectColumn
from .timeline import SPECIFY_MEASUREMENT_TIME, Timeline

ASSUME_NO_CENSORING = SetOption(
    "censoring",
    "none",
    condition="every event is known",
    description="count all other subjects as free of events",
)
CENSOR_AT_LAST_VALUE = SetOption(
    "censoring",
    "last-value",
    condition="nothing is known of a subject after its last value",
    description="censor each subject there",
)


def attach_intercurrent_events(rows: Rows, design: Design) -> Design:
    """Return the design with these events, and without the values after a hypothetical one."""
    timeline, strategies = Timeline.from_design(rows, design), rows.spec.intercurrent or {}
    has_value = np.logical_or.reduce([~np.isnan(outcome.values) for outcome in design.outcomes])
    is_removed, events = np.zeros_like(has_value), []
    for column in rows.get_subject_columns("intercurrent"):
        has_occurred = _read_time_column(column, rows, design)[:, None] < timeline.occasion_times
        timeline.reject_events_at_baseline(design, has_occurred)
        is_later = has_value & has_occurred[design.subject, design.occasion]
        strategy = strategies[column.source_text]
        events.append(IntercurrentEvent(column.title, strategy, has_occurred, int(is_later.sum())))
        if strategy == "hypothetical":
            is_removed |= is_later
    design = design.take_observations(np.flatnonzero(~is_removed))
    return replace(design, intercurrent=tuple(events))


def attach_events(rows: Rows, design: Design, recorded: Outcome) -> Design:
    """Return the design with its ranked events, and with only the values from before one.

    `recorded` has a value for each row of the table, including those that a strategy removed.
    """
    spec = design.spec
    if spec.better is None and not recorded.is_placeholder:
        raise build_direction_error(Option("events"))
    events = _read_events(rows, design, recorded)
    has_value = ~np.isnan(design.outcomes[0].values)
    is_replaced = has_value & events.terminal.has_occurred[design.subject, design.occasion]
    notes = []
    if is_replaced.any() and not recorded.is_placeholder:
        count, ids = int(is_replaced.sum()), _get_ids(design, design.subject[is_replaced])
        note = Diagnostic(
            code="values-replaced-by-event",
            message=t"The event replaced {format_count(count, 'value')} at a visit on or "
            t"after it ({Identifiers(ids)}).",
            fields={"subjects": ids, "count": count},
        )
        notes.append(note)
    is_kept = has_value & ~events.has_occurred[design.subject, design.occasion]
    design = design.take_observations(np.flatnonzero(is_kept)).with_diagnostics(notes)
    return replace(design, events=events, spec=replace(spec, better=spec.better or "higher"))


def _get_ids(design: Design, subjects: Codes) -> list[Any]:
    return design.get_subject_ids(np.unique(subjects))


def _read_events(rows: Rows, design: Design, recorded: Outcome) -> Events:
    spec, timeline = rows.spec, Timeline.from_design(rows, design)
    _reject_events_without_subject(rows, design)
    last_value_time = _find_last_value_times(rows, design, timeline, recorded)
    followup = np.full(design.subject_count, np.inf)
    for column in rows.get_subject_columns("followup"):
        followup = reduce_column(column, rows, design).values

    types: tuple[str, ...]
    if spec.events is None:
        types, times = (), np.empty((design.subject_count, 0))
    elif spec.event_columns:
        types, times = _read_event_columns(rows, design)
    elif spec.status is None:
        types, times = recorded.event_types, _read_words(design, timeline)
    elif spec.followup is None:
        types = rows.event_names
        times = _read_untimed_statuses(rows, design, timeline, last_value_time)
    else:
        types, times = rows.event_names, _read_statuses(rows, design, followup)
    composites = [
        column
        for column in rows.get_subject_columns("intercurrent")
        if column.source_text in spec.composite_columns
    ]
    censoring = spec.censoring or ("followup" if spec.followup else _get_default_censoring(rows))
    contacts: dict[str, Floats | float] = {
        "followup": followup,
        "last-value": last_value_time,
        "none": np.inf,
    }
    events = Events(
        types=(*types, *(column.title for column in composites)),
        times=np.column_stack([times, *(_read_time_column(c, rows, design) for c in composites)]),
        terminal_count=len(types),
        last_contact=np.broadcast_to(contacts[censoring], design.subject_count),
        last_value_time=last_value_time,
        occasion_time=timeline.occasion_times,
        time_column=rows.time_columns[0].name if timeline.is_timed else None,
        censoring=censoring,
        visit_factor=timeline.visits.name if timeline.visits else None,
    )
    _require_last_contacts(design, events)
    if censoring == "followup" and np.isinf(timeline.times).all():
        _require_complete_followup(design, events)
        events = replace(events, last_contact=np.full(design.subject_count, np.inf))
    timeline.reject_events_at_baseline(design, events.has_occurred)
    if rows.has_event is not None:
        _require_consistent_words(design, events)
    return events


def _find_last_value_times(
    rows: Rows, design: Design, timeline: Timeline, recorded: Outcome
) -> Floats:
    """Return the time of each subject's last value, or minus infinity."""
    last_times = np.full(design.subject_count, -np.inf)
    if not recorded.is_placeholder:
        row = np.flatnonzero(~np.isnan(recorded.values) & (design.subject_of_row >= 0))
        visit = rows.encode(timeline.visits)[row] if timeline.visits else 0
        np.maximum.at(last_times, design.subject_of_row[row], timeline.times[visit])
    return last_times


def _get_default_censoring(rows: Rows) -> Censoring:
    """A blank time, or a flag such as 'Died: No', excludes an event. 'Withdrawn' does not."""
    if rows.status_event is not None:
        other_statuses = rows.get_subject_columns("status")[0].codes[rows.status_event == NO_EVENT]
        return "none" if len(np.unique(other_statuses)) <= 1 else "last-value"
    return "last-value" if isinstance(rows.spec.events, tuple) else "none"


def _read_time_column(column: SubjectColumn, rows: Rows, design: Design) -> Floats:
    """Return each subject's time of one event, or NaN."""
    times = reduce_column(column, rows, design).values
    if times.min() == 0:
        raise DesignError(
            code="invalid-followup-time",
            message=f"{column.name!r} is 0 for some subjects and blank for none, so it seems to be "
            "a flag, or to use 0 for no event.",
            remedies=[ManualStep("give the time of the event, and a blank where there was none")],
            fields={"column": column.name},
        )
    return times


def _read_event_columns(rows: Rows, design: Design) -> tuple[tuple[str, ...], Floats]:
    names = rows.spec.event_columns
    types, columns = EventTypes(list(names)), rows.get_subject_columns("events")
    by_text = {column.source_text: _read_time_column(column, rows, design) for column in columns}
    times = np.full((design.subject_count, len(types.labels)), np.nan)
    for event, text in names.items():
        index = types.get_index(event)
        times[:, index] = np.fmin(times[:, index], by_text[text])
    return types.get_names(None), times


def _read_words(design: Design, timeline: Timeline) -> Floats:
    """Read events that are words in the outcome's cells, and occurred by that visit."""
    (outcome,), visits = design.outcomes, timeline.visits
    assert outcome.event is not None
    is_event = outcome.event != NO_EVENT
    subject, visit = design.subject[is_event], timeline.visit_of_occasion[design.occasion[is_event]]
    if visits:
        _require_scheduled_visits(visits, np.unique(visit))
        visits.require_order("That an event applies to all later visits")
    times = np.full((design.subject_count, len(outcome.event_types)), np.nan)
    np.fmin.at(times, (subject, outcome.event[is_event]), timeline.times[visit])
    return times


def _read_statuses(rows: Rows, design: Design, followup: Floats) -> Floats:
    """Read each subject's first event from its status and its follow-up time."""
    status = reduce_column(rows.get_subject_columns("status")[0], rows, design)
    event_type, name = remap_codes(status.codes, rows.status_types), rows.spec.followup
    if ids := design.get_subject_ids(np.flatnonzero(np.isnan(followup) & (event_type != NO_EVENT))):
        raise DesignError(
            code="missing-event-time",
            message=t"{name!r} has no time for the event of {Identifiers(ids)}.",
            remedies=[ManualStep("fill it in, as precisely as it is known")],
            fields={"column": name, "subjects": ids},
        )
    return _spread_times(rows, event_type, followup)


def _read_untimed_statuses(
    rows: Rows, design: Design, timeline: Timeline, last_value_time: Floats
) -> Floats:
    """Locate each subject's event at the visit that follows its last value."""
    visits, event_of_row = timeline.visits, rows.status_event
    assert event_of_row is not None
    # The status may be given on every row of a subject, or only on that of the event.
    is_event = event_of_row != NO_EVENT
    event_type = np.full(design.subject_count, len(rows.event_names))
    np.minimum.at(event_type, design.subject_of_row[is_event], event_of_row[is_event])
    times = np.sort(timeline.times)
    if visits:
        visits.require_order("That an event follows the subject's last value")
        last_times = last_value_time[event_type < len(rows.event_names)].clip(times[0])
        _require_scheduled_visits(visits, np.flatnonzero(np.isin(timeline.times, last_times)))
    elif np.isinf(times).all():
        raise DesignError(
            code="missing-option",
            message=t"Without {Option('followup')}, the events in {rows.spec.status!r} cannot be "
            t"ordered with those in {rows.time_columns[0].name!r}.",
            remedies=[SPECIFY_MEASUREMENT_TIME],
            fields={"option": "at"},
        )
    if timeline.baseline is not None:
        last_value_time = last_value_time.clip(timeline.times[timeline.baseline])
    next_times = np.append(times, times[-1] + 1)[times.searchsorted(last_value_time, "right")]
    return _spread_times(rows, event_type, next_times)


def _spread_times(rows: Rows, event_type: Codes, time: Floats) -> Floats:
    """Return (subjects, types) with each subject's `time` in the column of its `event_type`."""
    is_type: Bools = event_type[:, None] == np.arange(len(rows.event_names))
    return np.where(is_type, time[:, None], np.nan)


def _require_scheduled_visits(visits: Factor, indices: Codes) -> None:
    if levels := [visits.levels[i] for i in indices if visits.levels[i] in visits.unscheduled]:
        raise DesignError(
            code="event-at-unscheduled-visit",
            message=f"There are events at {format_levels(levels)}, which seems not to be a "
            "scheduled visit. So it is unknown by which visit they occurred.",
            remedies=[ManualStep("record each event at the subject's next scheduled visit")],
            fields={"factor": visits.name, "levels": levels},
        )


def _reject_events_without_subject(rows: Rows, design: Design) -> None:
    if rows.has_event is None:
        return
    if len(orphans := np.flatnonzero((design.subject_of_row < 0) & rows.has_event)):
        raise DesignError(
            code="event-without-subject",
            message=f"There is an event in {rows.describe_rows(orphans)}, but no subject with a "
            "value or a group. Omitting it would hide that event.",
            remedies=[ManualStep("fill in the subject and its group")],
            fields={"rows": rows.get_row_labels(orphans)},
        )


def _require_last_contacts(design: Design, events: Events) -> None:
    spec = design.spec
    if design.outcomes[0].is_placeholder and events.censoring == "last-value":
        raise DesignError(
            code="invalid-option",
            message=t"{Option('censoring', 'last-value')} requires an outcome in the formula.",
            remedies=[SetOption("followup", description="name the column of the last contact")],
            fields={"option": "censoring"},
        )
    if ids := design.get_subject_ids(np.flatnonzero(np.isnan(events.time))):
        raise DesignError(
            code="missing-followup-time",
            message=t"{spec.followup!r} has no time of the last contact for {Identifiers(ids)}.",
            remedies=[ManualStep("fill it in"), ASSUME_NO_CENSORING, CENSOR_AT_LAST_VALUE],
            fields={"column": spec.followup, "subjects": ids},
        )


def _require_complete_followup(design: Design, events: Events) -> None:
    """Raise unless everyone was followed until the last event, which the measurement follows."""
    last_event_time = events.time[events.had_event].max(initial=-np.inf)
    is_censored = ~events.had_event & (events.time < last_event_time)
    if ids := design.get_subject_ids(np.flatnonzero(is_censored)):
        raise DesignError(
            code="missing-option",
            message=t"The follow-up of {Identifiers(ids)} ends before the last event, at "
            t"{design.spec.followup} {last_event_time:g}. So the result depends on the time at "
            t"which the subjects are compared.",
            remedies=[SPECIFY_MEASUREMENT_TIME, ASSUME_NO_CENSORING],
            fields={"option": "at", "subjects": ids},
        )


def _require_consistent_words(design: Design, events: Events) -> None:
    """Raise for a word in the outcome whose event the status or the time columns lack."""
    spec, (outcome,) = design.spec, design.outcomes
    if outcome.event is None:
        return
    is_word = outcome.event != NO_EVENT
    subject = design.subject[is_word]
    times = events.times[subject, outcome.event[is_word]]
    if ids := _get_ids(design, subject[~(times <= events.occasion_time[design.occasion[is_word]])]):
        source = format_levels(
            [spec.status] if spec.status else spec.event_columns.values(), 5, "or"
        )
        raise DesignError(
            code="conflicting-events",
            message=t"{outcome.name!r} contains an event for {Identifiers(ids)} that {source} does "
            t"not record by that visit.",
            remedies=[
                ManualStep("correct those rows"),
                combine_changes(
                    _remove_event_columns(spec), "read the events from the outcome alone"
                ),
            ],
            fields={"column": spec.status, "subjects": ids},
        )


def _remove_event_columns(spec: AnalysisSpec) -> list[SetOption]:
    options = (
        ("status", "followup") if spec.intercurrent else ("status", "followup", "followup_unit")
    )
    changes = [SetOption(name, None) for name in options if getattr(spec, name) is not None]
    return (
        [*changes, SetOption("events", list(spec.event_columns))] if spec.event_columns else changes
    )

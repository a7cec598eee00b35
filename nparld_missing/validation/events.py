"""Checks for deaths that count as missing values, and of declared events. See docs/events.md."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
from scipy.special import bdtrc

from ..design.arrangement import reduce_column
from ..design.codes import reduce_to_units
from ..design.events import ASSUME_NO_CENSORING, CENSOR_AT_LAST_VALUE
from ..design.factors import Factor
from ..design.model import Design, Events
from ..design.outcomes import EventTypes, Outcome, build_events_remedy
from ..design.patterns import NamePattern
from ..design.rows import Rows, cache_per_table
from ..design.timeline import Timeline
from ..design.visit_labels import find_time_unit, is_visit_factor, parse_visit_time
from ..diagnostics import (
    DesignError,
    Diagnostic,
    Identifiers,
    ManualStep,
    Message,
    Option,
    Remedy,
    SetOption,
    Severity,
    combine_changes,
    format_count,
    format_level,
    format_levels,
    format_list,
    quote_level,
)
from ..preprocessing.columns import Codes, fold_text
from ..preprocessing.keywords import mentions_death
from ..preprocessing.times import UNITS
from ..stats.arrays import Bools, Floats
from ..stats.observations import NO_EVENT
from .auxiliary import AuxiliaryColumn, find_named_columns, read_columns, sample_texts
from .registry import OUTCOME_CHECKS, SUBJECT_CHECKS, TABLE_CHECKS
from .series import compute_log_overlap_pvalue

_MAX_SEARCHED_COLUMNS = 20
_MAX_STATUS_VALUES = 50
# With fewer of the dead lacking the last value, most of them died after the measurements ended.
_MIN_STOPPED_PROPORTION = 1 / 3
# This many late events in subjects who lack the last measurement get at least a note.
_MIN_LATE_EVENTS = 4
# See "Warnings about rows and visits" in docs/validation.md.
_UNIT_ERROR_ALPHA = 1e-4
_UNIT_WARNING_ALPHA = 1e-3
_COPY_ALPHA = 1e-4
_FOLLOWUP_UNITS = ("hours", "days", "weeks", "months", "years")
_USE_FOLLOWUP = SetOption("followup", condition="they were earlier", description="give their times")
_CONVERT_TIMES = ManualStep(
    "convert the follow-up times", condition="their unit is not that of the visits"
)


def _build_death_diagnostic(
    cause: str,
    remedies: Sequence[Remedy],
    outcome: Outcome,
    severity: Severity = "error",
    **fields: Any,
) -> Diagnostic:
    return Diagnostic(
        code="deaths-as-missing",
        message=f"{cause} Not ranking deaths as outcomes favours a group with more of them.",
        remedies=remedies,
        fields={"column": outcome.name, **fields},
        severity=severity,
    )


@OUTCOME_CHECKS.register
def check_deaths_in_other_columns(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Report that another column records the death of subjects whose values are incomplete."""
    outcome = outcomes[0]
    has_events = outcome.event is not None and (outcome.event != NO_EVENT).any()
    if rows.has_event is not None or has_events:
        return
    if death_column := _find_death_column(rows):
        yield from _check_recorded_deaths(rows, outcome, *death_column)
    elif rows.spec.events is not None:
        has_event = _reduce_to_subjects(rows, _find_event_rows(rows)) > 0
        if count := int((has_event & _find_incomplete_subjects(rows, outcome)).sum()):
            cause = (
                f"{outcome.name!r} contains no event, but another column records one for "
                f"{format_count(count, 'subject')} with missing values."
            )
            remedy = ManualStep("write the events in each outcome")
            yield _build_death_diagnostic(cause, [remedy], outcome, count=count)


def _check_recorded_deaths(
    rows: Rows, outcome: Outcome, column: AuxiliaryColumn, values: list[Any], is_dead: Bools
) -> Iterator[Diagnostic]:
    has_died = _reduce_to_subjects(rows, is_dead) > 0
    is_incomplete = _find_incomplete_subjects(rows, outcome)
    previous, final = _get_last_two_values(rows, outcome)
    status = SetOption("status", column.name)
    with_times = build_events_remedy(values, rows.spec, status, SetOption("followup"))
    remedies = [
        build_events_remedy(values, rows.spec, status),
        replace(with_times, condition="a column has their times", description="rank them by time"),
    ]
    if NamePattern.DEATH_DATE_COLUMN.matches(column.name):
        remedies = [ManualStep(t"derive a flag from it, and name that in {Option('status')}")]
    elif NamePattern.DEATH_TIME_COLUMN.matches(column.name):
        changes = [SetOption("events", {"died": column.name})]
        if rows.spec.test != "rank":
            changes.insert(0, SetOption("test", "rank"))
        remedies = [combine_changes(changes, "rank the deaths by their times")]

    def estimate_rate_in_living(mask: Bools) -> float:
        return float((mask[~has_died].sum() + 0.5) / ((~has_died).sum() + 1))

    is_copy = previous == final
    copy_count = int(is_copy[has_died].sum())
    copy_pvalue = bdtrc(copy_count - 1, has_died.sum(), estimate_rate_in_living(is_copy))
    severity: Severity = "error"
    # One value for all of the dead is a worst score, and not a value that was carried forward.
    if copy_pvalue < _COPY_ALPHA and len(np.unique(final[is_copy & has_died])) > 2:
        count, remedies = copy_count, [replace(remedies[-1], condition="")]
        subjects = f"whose values of {outcome.name!r} were carried forward"
    elif count := int((has_died & is_incomplete).sum()):
        subjects = f"with missing values of {outcome.name!r}"
        # Deaths after the last visit coincide with missing values only as often as survival does.
        has_stopped = is_incomplete & np.isnan(final)
        min_proportion = max(_MIN_STOPPED_PROPORTION, estimate_rate_in_living(has_stopped))
        severity = "error" if has_stopped[has_died].mean() > min_proportion else "warning"
    else:
        return
    cause = f"According to {column.name!r}, {format_count(count, 'subject')} {subjects} died."
    yield _build_death_diagnostic(
        cause, remedies, outcome, severity, status_column=column.name, count=count
    )


@cache_per_table
def _find_death_column(rows: Rows) -> tuple[AuxiliaryColumn, list[Any], Bools] | None:
    """Return the first unused column that records deaths, its values for them, and their rows."""
    is_flag, is_date = NamePattern.DEATH_FLAG_COLUMN.matches, NamePattern.DEATH_DATE_COLUMN.matches
    is_time = NamePattern.DEATH_TIME_COLUMN.matches
    names = [
        *find_named_columns(rows, NamePattern.STATUS_COLUMN)[:_MAX_SEARCHED_COLUMNS],
        *filter(is_flag, find_named_columns(rows, NamePattern.DEATH_FLAG_COLUMN)),
        *(
            name
            for name, texts in sample_texts(rows).items()
            if len(texts) <= _MAX_STATUS_VALUES and any(map(mentions_death, texts))
        ),
        *filter(is_date, find_named_columns(rows, NamePattern.DEATH_DATE_COLUMN)),
        *filter(is_time, find_named_columns(rows, NamePattern.DEATH_TIME_COLUMN)),
    ]
    declared_names = {column.name for column in rows.time_columns}
    for column in read_columns(rows, [name for name in names if name not in declared_names]):
        if is_date(column.name) or is_time(column.name):
            deaths, is_dead = ["died"], column.codes >= 0
            # Without a blank, it also holds a censoring time or a code for each survivor.
            if is_time(column.name) and _reduce_to_subjects(rows, is_dead).all():
                continue
        elif len(column.values) > _MAX_STATUS_VALUES:
            continue
        else:
            deaths, is_dead = column.select_values(mentions_death)
            if not deaths and is_flag(column.name) and len(column.values) <= 2:
                deaths, is_dead = column.select_values(NamePattern.YES_VALUE.matches)
        if is_dead.any():
            return column, deaths, is_dead
    return None


@cache_per_table
def _find_event_rows(rows: Rows) -> Bools:
    """Return the rows in which any text column contains one of the listed events."""
    types, columns = EventTypes(rows.spec.events or ()), rows.columns
    has_event = np.zeros(len(columns.rows), dtype=bool)
    for name in columns.frame.select_dtypes(exclude="number").columns[:_MAX_SEARCHED_COLUMNS]:
        with suppress(DesignError):
            has_event |= types.extract(columns[str(name)], words_only=True)[1] != NO_EVENT
    return has_event


def _reduce_to_subjects(rows: Rows, is_selected: Bools) -> Floats:
    """Count the selected rows of each subject."""
    is_identified = rows.subject >= 0
    return np.bincount(rows.subject[is_identified], is_selected[is_identified]).astype(np.float64)


def _find_incomplete_subjects(rows: Rows, outcome: Outcome) -> Bools:
    value_counts = _reduce_to_subjects(rows, ~np.isnan(outcome.values))
    return value_counts < value_counts.max(initial=0)


def _get_last_two_values(rows: Rows, outcome: Outcome) -> list[Floats]:
    """Return each subject's value at each of the last two visits; NaN if those are unknown."""
    visits = [f for f in rows.factors if f.is_order_known and is_visit_factor(f)]
    codes = rows.codes[visits[-1].name] if visits else np.full(len(rows.subject), -1)
    last = codes[~np.isnan(outcome.values)].max(initial=1)
    return [
        reduce_to_units(rows.subject, np.where(codes == visit, outcome.values, np.nan))[0]
        for visit in (last - 1, last)
    ]


@TABLE_CHECKS.register
def check_censoring_flag(rows: Rows) -> Iterator[Diagnostic]:
    """Report a status such as ADaM's CNSR, in which 0 is the event, if 0 is not listed."""
    name = rows.spec.status
    if name is None or not NamePattern.CENSORING_FLAG_COLUMN.occurs_in(name):
        return
    assert rows.status_event is not None
    for column in read_columns(rows, [name]):
        events, is_event = column.select_values(NamePattern.NO_VALUE.matches)
        if events and (rows.status_event[is_event] == NO_EVENT).all():
            description = f"take {quote_level(events[0])} as the event"
            yield Diagnostic(
                code="inverted-censoring-flag",
                message=t"{name!r} flags censoring, so {quote_level(events[0])} is the event and "
                t"any other value is none; got {Option('events', rows.spec.events)}.",
                remedies=[SetOption("events", events[:1], description=description)],
                fields={"column": name},
                severity="error",
            )


@SUBJECT_CHECKS.register
def check_death_category(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Report that death is a category of the outcome, but is not repeated at the later visits."""
    if len(design.within) != 1 or not design.get_factor(design.within[0]).is_order_known:
        return
    for outcome in design.outcomes:
        deaths = {score: text for score, text in outcome.categories.items() if mentions_death(text)}
        if not deaths:
            continue
        visit, has_value = design.occasion, ~np.isnan(outcome.values)
        last_visit = np.zeros(design.subject_count, dtype=np.intp)
        np.maximum.at(last_visit, design.subject[has_value], visit[has_value])
        ends_series = (visit == last_visit[design.subject]) & (visit < visit.max())
        if count := int((ends_series & np.isin(outcome.values, list(deaths))).sum()):
            words = list(deaths.values())
            cause = (
                f"After {format_levels(words, conjunction='or')}, {outcome.name!r} has no more "
                f"values for {format_count(count, 'subject')}."
            )
            remedies = [
                build_events_remedy(words, rows.spec),
                ManualStep("repeat it at each visit"),
            ]
            yield _build_death_diagnostic(cause, remedies, outcome, count=count)


@SUBJECT_CHECKS.register
def check_event_words(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Report an outcome without any of the listed events, or censoring that was assumed."""
    events, name = design.events, design.outcomes[0].name
    if events is None or not events.terminal_count or rows.spec.followup or rows.spec.event_columns:
        return
    if not events.terminal.had_event.any() and rows.spec.status is None:
        words = format_levels(events.terminal.types, conjunction="or")
        yield Diagnostic(
            code="no-events",
            message=f"{name!r} does not contain {words}.",
            fields={"column": name},
        )
    elif rows.spec.censoring is None and (count := int(events.is_censored.any(axis=1).sum())):
        columns = [SetOption("status"), SetOption("followup")]
        use_columns = combine_changes(columns, "use them", "you have each status and its time")
        yield Diagnostic(
            code="assumed-censoring",
            message=f"The values of {format_count(count, 'subject')} stop without an event. "
            f"Whether they had one later counts as unknown: they are censored at their last value.",
            remedies=[use_columns, ASSUME_NO_CENSORING, CENSOR_AT_LAST_VALUE],
            fields={"count": count},
            severity="warning",
        )


@SUBJECT_CHECKS.register
def check_status_values(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """List the statuses that are not events, with a warning if one may have been meant as one."""
    if design.events is None or rows.status_types is None:
        return
    status = rows.get_subject_columns("status")[0]
    assert status.levels is not None
    # A status may be given on only some rows of its subject.
    subject, had_event = design.subject_of_row, design.events.terminal.had_event
    is_selected = (subject >= 0) & ~had_event[subject] & (status.codes >= 0)
    values = status.levels[np.unique(status.codes[is_selected])].tolist()
    has_blanks = len(np.unique(subject[is_selected])) < int((~had_event).sum())
    listed = EventTypes(rows.spec.events or ()).labels
    absent = [event for index, event in enumerate(listed) if index not in rows.status_types]
    texts = [*map(quote_level, values), *(["a blank"] if has_blanks else [])]
    sentences = []
    if absent:
        sentences.append(f"{status.name!r} never is {format_levels(absent, conjunction='or')}.")
    if texts:
        sentences.append(f"In {status.name!r}, {format_list(texts, 12)} counted as no event.")
    if not sentences:
        return
    absent_labels = [fold_text(format_level(event)) for event in absent]
    similar = [
        value
        for value in values
        if mentions_death(value) or get_close_matches(fold_text(format_level(value)), absent_labels)
    ]
    is_suspect = similar or (len(absent) == len(listed) and len(texts) > 1)
    severity: Severity = "warning" if is_suspect else "note"
    description = "list the events as that column spells them"
    remedies: list[Remedy] = [
        SetOption("events", [...], condition="that is wrong", description=description)
    ]
    if deaths := list(filter(mentions_death, similar)):
        present = [event for event in listed if event not in absent]
        description = f"rank {format_levels(deaths)} as the worst outcome"
        severity, remedies = (
            "error",
            [SetOption("events", [*deaths, *present], description=description)],
        )
    yield Diagnostic(
        code="non-event-status" if severity == "note" else "unmatched-status",
        message=" ".join(sentences),
        remedies=[] if severity == "note" else remedies,
        fields={
            "column": status.name,
            "values": values,
            "has_blanks": has_blanks,
            "absent_events": absent,
        },
        severity=severity,
    )


@SUBJECT_CHECKS.register
def check_event_times(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Report follow-up times in another unit, values after an event, and late events."""
    if design.events is None:
        return
    events = design.events.terminal
    name = events.time_column if rows.spec.followup or rows.spec.event_columns else None
    ratios = _list_unit_ratios(design, events) if name else {}
    # The unit in which the follow-up is shortest, without contradicting any subject's values.
    consistent = [u for u, r in ratios.items() if not _find_contradictions(events, r).any()]
    named = [unit for unit in ratios if UNITS[unit] == UNITS.get(find_time_unit(name or ""))]
    unit = next(iter(named + consistent), None)
    remedies: list[Remedy] = [_CONVERT_TIMES] if name else []
    if unit is not None:
        remedies = [_build_unit_remedy(unit)]

    is_contradicted = _find_contradictions(events, 1.0)
    if len(subjects := np.flatnonzero(is_contradicted & events.had_event)):
        yield _build_late_value_error(design, events, name, subjects, remedies)
    elif name and (
        mismatch := _find_unit_mismatch(design, events, ratios.get(unit or ""), bool(named))
    ):
        cause, fields, severity = mismatch
        visits = repr(events.visit_factor) if events.visit_factor else "the time of the measurement"
        yield Diagnostic(
            code="followup-unit-mismatch",
            message=t"{cause} {name!r} and {visits} may have different units.",
            remedies=remedies,
            fields={"column": name, **fields},
            severity=severity,
        )
    if count := events.late_count:
        # Without times, values that were carried past the deaths would hide every one of them.
        is_suspect = not name and not events.has_occurred.any()
        yield Diagnostic(
            code="events-after-last-visit",
            message=f"{format_count(count, 'subject')} had an event after the last visit. Such an "
            "event does not enter the ranking.",
            remedies=[_USE_FOLLOWUP] if is_suspect else [],
            fields={"count": count},
            severity="warning" if is_suspect else "note",
        )


@SUBJECT_CHECKS.register
def check_time_columns(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Report a column of event times that seems to have another unit, or other times too."""
    columns = [column for column in rows.time_columns if column.role != "followup"]
    if not columns:
        return
    timeline, unit = Timeline.from_design(rows, design), rows.spec.followup_unit
    seconds = UNITS[unit] if unit else timeline.visits and _find_visit_unit(timeline.visits)
    # Without a declared unit, the columns' names must at least agree with each other.
    named_units = [UNITS.get(find_time_unit(column.name)) for column in rows.time_columns]
    seconds = seconds or next(filter(None, named_units), None)
    for column in columns:
        name, times = column.name, reduce_column(column, rows, design).values
        known_times, own_unit = times[~np.isnan(times)], UNITS.get(find_time_unit(name))
        late_count = int((known_times > 2 * timeline.times.max()).sum())
        severity: Severity = "warning"
        remedies: list[Remedy] = [_CONVERT_TIMES]
        if own_unit and own_unit != seconds:
            cause, severity = f"The name says {find_time_unit(name)!r}.", "error"
            if timeline.visits and _find_visit_unit(timeline.visits) and len(set(named_units)) == 1:
                remedies = [
                    _build_unit_remedy(unit) for unit in _FOLLOWUP_UNITS if UNITS[unit] == own_unit
                ] or remedies
        elif column.role == "intercurrent" and not own_unit and 2 * late_count > len(known_times):
            cause = (
                f"{late_count:,} of its {len(known_times):,} times are long after the last visit."
            )
        else:
            cause = ""
        if cause:
            yield Diagnostic(
                code="followup-unit-mismatch",
                message=f"{name!r} may not have the unit of the visits and other times. {cause}",
                remedies=remedies,
                fields={"column": name},
                severity=severity,
            )
        if len(known_times) == len(times):
            yield Diagnostic(
                code="event-in-every-subject",
                message=f"{name!r} has a time for every subject, so every subject had that event.",
                remedies=[
                    ManualStep("leave it blank where there was none", condition="that is wrong")
                ],
                fields={"column": name},
                severity="warning",
            )


def _build_unit_remedy(unit: str) -> Remedy:
    return SetOption("followup_unit", unit, description=f"take the follow-up times to be in {unit}")


def _find_visit_unit(visits: Factor) -> int | None:
    """Return the visits' unit in seconds, if their labels or their name state it."""
    return parse_visit_time(visits.levels[-1])[1] or UNITS.get(find_time_unit(visits.name))


def _list_unit_ratios(design: Design, events: Events) -> dict[str, float]:
    """Return the other units that the follow-up may have, and their length in the visits' unit.

    Shorter units come first.
    """
    if events.visit_factor is None or design.spec.followup_unit:
        return {}
    if not (seconds := _find_visit_unit(design.get_factor(events.visit_factor))):
        return {}
    return {unit: UNITS[unit] / seconds for unit in _FOLLOWUP_UNITS if UNITS[unit] != seconds}


def _find_contradictions(events: Events, ratio: float) -> Bools:
    """Return the subjects with a value well after their time, if that is multiplied by `ratio`.

    Visits have windows, so the first visit after an event may precede it in fact.
    """
    times = np.sort(events.occasion_time)
    return (
        events.last_value_time > np.append(times, np.inf)[times.searchsorted(events.time * ratio)]
    )


def _build_late_value_error(
    design: Design,
    events: Events,
    followup: str | None,
    subjects: Codes,
    unit_remedies: Sequence[Remedy],
) -> Diagnostic:
    assert events.visit_factor is not None
    visits, ids = design.get_factor(events.visit_factor), design.get_subject_ids(subjects)
    event_time, value_time = events.time[subjects[0]], events.last_value_time[subjects[0]]
    visit_codes = design.get_level_codes(design.cells[0])[visits.name]
    visit_of_time = dict(zip(events.occasion_time, visit_codes, strict=True))
    visit = visit_of_time[value_time]
    when = f"{followup} {event_time:g}" if followup else visits.phrases[visit_of_time[event_time]]
    if columns := design.spec.event_columns:
        event = events.types[np.nanargmin(events.times[subjects[0]])]
        when = f"{columns.get(event, 'time')} {event_time:g}"
    message = (
        t"After its event at {when}, {Identifiers(ids[:1])} has a value of "
        t"{design.outcomes[0].name!r} at {visits.phrases[visit]}."
    )
    if len(ids) > 1:
        message += t" The same holds for {format_count(len(ids) - 1, 'more subject')}."
    # In a wrong unit, the last contacts of the subjects without an event contradict values too.
    has_wrong_unit = (_find_contradictions(events, 1.0) & ~events.had_event).any()
    if has_wrong_unit:
        message += t" {followup!r} and {visits.name!r} may have different units."
    remedies = [*(unit_remedies if has_wrong_unit else ()), ManualStep("correct those rows")]
    if columns:
        instruction = t"move its column to {Option('intercurrent')}, with the composite strategy"
        remedies.append(ManualStep(instruction, condition="measurements go on after that event"))
    return Diagnostic(
        code="value-after-event",
        message=message,
        remedies=remedies,
        fields={"subjects": ids, "level": visits.levels[visit]},
        severity="error",
    )


def _find_unit_mismatch(
    design: Design, events: Events, ratio: float | None, is_named: bool
) -> tuple[Message, dict[str, Any], Severity] | None:
    """Return the strongest evidence as a sentence, its fields and its severity.

    `ratio` is that of the most likely other unit, and `is_named` whether the column's name has it.
    """
    name, end = str(events.time_column), events.occasion_time.max()
    if is_named and design.spec.followup:
        unit = find_time_unit(name)
        return f"The name of the follow-up time says {unit!r}.", {"unit": unit}, "error"
    is_contradicted = _find_contradictions(events, 1.0)
    if ids := design.get_subject_ids(np.flatnonzero(is_contradicted)):
        is_certain = len(ids) > max(2, (~events.had_event).sum() / 2)
        message = t"There are values from well after the last contact of {Identifiers(ids)}."
        return message, {"subjects": ids}, "error" if is_certain else "warning"

    # In too small a unit, the events during the trial are late, yet precede any of a completer.
    is_late, is_completer = events.had_event & (events.time > end), events.last_value_time == end
    if ratio is not None and ratio < 1:
        is_candidate = is_late & (events.time * ratio <= end)
        is_hidden = is_candidate & ~is_completer
        contacts = events.time[~events.had_event] * ratio
        ends_with_visits = len(contacts) and abs(np.median(contacts) / end - 1) < 0.1
        is_notable = is_hidden.sum() >= (1 if ends_with_visits else _MIN_LATE_EVENTS)
    elif not _list_unit_ratios(design, events) and design.spec.followup_unit is None:
        # The visits state no unit, so no other unit can be tried.
        first_of_completers = events.time[is_late & is_completer].min(initial=np.inf)
        is_hidden = is_candidate = is_late & (events.time < first_of_completers)
        is_frequent = (is_hidden & (events.time > 2 * end)).sum() >= _MIN_LATE_EVENTS
        is_notable = is_frequent or (is_hidden.any() and not events.has_occurred.any())
    else:
        return None
    # Fisher's exact test, among the subjects without an event by the last visit.
    is_survivor, both_count = is_late | ~events.had_event, (is_candidate & is_completer).sum()
    log_p = compute_log_overlap_pvalue(
        is_survivor.sum(), is_candidate.sum(), (is_survivor & is_completer).sum(), both_count
    )
    severity: Severity = "note"
    if log_p < np.log(_UNIT_ERROR_ALPHA) and ratio is not None:
        severity = "error"
    elif log_p < np.log(_UNIT_WARNING_ALPHA) and not both_count:
        severity = "warning"
    elif not is_notable:
        return None
    times = events.time[is_hidden]
    cause = (
        f"{format_count(len(times), 'event')} from {name} {times.min():g} on would follow the last "
        f"measurement, at {end:g}, and not count. Yet those subjects lack that measurement."
    )
    return cause, {"count": len(times)}, severity

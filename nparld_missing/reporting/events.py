"""The plain values and tables of a trial in which deaths or other events rank as outcomes."""

from typing import Any

import numpy as np
import pandas as pd

from ..design import Design, Events
from ..design.model import IntercurrentEvent
from ..diagnostics import format_count, format_level, format_list
from ..inference.comparison import Comparison
from ..inference.comparison_result import ComparisonResult
from ..inference.describe import EventProportions
from ..inference.fit import Fit
from ..inference.missingness import count_events
from ..stats.arrays import Bools, Floats, Ints
from . import labels
from .columns import build_number_column, build_table
from .document import Column, RawColumn, Table
from .formatting import format_confidence
from .tables import PERCENT_ROUNDING, RATIO_ROUNDING, build_percent_column, repeat_index


def find_event_occasion(events: Events, comparison: Comparison | None) -> int:
    """Return the occasion by which events are counted: at the comparison's visit, or the last."""
    times = events.occasion_time
    if comparison and comparison.visits and comparison.visits.name == events.visit_factor:
        times = np.where(comparison.occasion_mask, times, -np.inf)
    return int(times.argmax())


def classify_subjects(
    design: Design, comparison: Comparison | None
) -> tuple[dict[str, Bools], Bools]:
    """Return a mask of the subjects by their worst event so far, and one of those censored.

    The masks include the excluded subjects, in the order of `Flow`.
    """
    events, padding = design.events, (0, len(design.excluded_groups))
    if events is None:
        return {}, np.pad(np.zeros(design.subject_count, dtype=bool), padding)
    occasion = find_event_occasion(events, comparison)
    worst = events.type_index[:, occasion]
    by_type = {name: np.pad(worst == index, padding) for index, name in enumerate(events.types)}
    return by_type, np.pad(events.is_censored[:, occasion], padding)


def describe_events(design: Design, comparison: Comparison | None) -> dict[str, Any] | None:
    """Return the events' names, their counts by arm and the censoring; None without events."""
    events = design.events
    if events is None:
        return None
    occasion = find_event_occasion(events, comparison)
    has_event = events.has_occurred[:, occasion]
    names = labels.quote_event_types(events)
    return {
        "names": names,
        "terminal_names": names[: events.terminal_count],
        "is_first_only": design.spec.status is not None,
        "has_outcome": not design.outcomes[0].is_placeholder,
        "is_timed": events.is_timed or events.visit_factor is not None,
        "measurement_time": _format_measurement_time(design),
        "horizon": _format_horizon(design, events, occasion),
        "count": int(has_event.sum()),
        "counts": _format_counts_by_arm(design, comparison, has_event),
        "late_count": events.terminal.late_count,
        "censoring": events.censoring,
        "censored_count": int(events.is_censored[:, occasion].sum()),
        "is_any_censored": bool(events.is_censored.any()),
    }


def _format_counts_by_arm(design: Design, comparison: Comparison | None, mask: Bools) -> list[str]:
    """Return "3 of 20 (15%) in the drug group" for each arm. `mask` may cover excluded subjects."""
    group = np.concatenate([design.group, design.excluded_groups])[: len(mask)]
    mask, group = mask[group >= 0], group[group >= 0]
    arm, names = np.zeros(len(mask), dtype=np.intp), ["all"]
    if comparison is not None:
        arm = design.get_level_codes(design.cells[group, 0])[comparison.arms.name]
        names = labels.format_arm_names(design, comparison.arms)
    counts = zip(np.bincount(arm, mask).astype(int), np.bincount(arm), names, strict=True)
    return [f"{labels.format_fraction(k, int(n))} in {name}" for k, n, name in counts]


def find_intercurrent_subjects(event: IntercurrentEvent, comparison: Comparison | None) -> Bools:
    """Return who had the event before the comparison's last visit, in the order of `Flow`."""
    occasions = comparison.occasion_mask if comparison else slice(None)
    return np.asarray(event.has_occurred[:, occasions].any(axis=1))


def describe_intercurrent_events(
    design: Design, comparison: Comparison | None
) -> list[dict[str, Any]]:
    """Return each intercurrent event's strategy and counts. Composite ones lead, worst first."""
    horizon = "the last visit" if design.unadjusted.within else "the measurement"
    if comparison and comparison.visits:
        horizon = labels.format_level_names(comparison.visits)[comparison.visit_indices[-1]]
    return [
        {
            "name": f"“{event.title}”",
            "strategy": event.strategy,
            "horizon": f"before {horizon}",
            "counts": _format_counts_by_arm(
                design, comparison, find_intercurrent_subjects(event, comparison)
            ),
            "later_value_count": event.later_value_count,
        }
        for event in sorted(design.intercurrent, key=lambda event: event.strategy != "composite")
    ]


def list_intercurrent_facts(design: Design, comparison: Comparison | None) -> list[tuple[str, str]]:
    """Return a row of the design table for each intercurrent event."""
    return [
        (
            "Intercurrent event",
            f"{event['name']}, {event['strategy']} strategy; {event['horizon']}: "
            f"{format_list(event['counts'], 8)}",
        )
        for event in describe_intercurrent_events(design, comparison)
    ]


def _format_measurement_time(design: Design) -> str | None:
    time = design.measurement_time
    return None if time is None else f"{design.spec.followup or 'time'} {format_level(time)}"


def _format_horizon(design: Design, events: Events, occasion: int) -> str:
    """Return "by week 12", or "in all" if the events have no times."""
    if time := _format_measurement_time(design):
        return f"by {time}"
    if events.visit_factor is None:
        return "in all"
    if design.single_visit is not None:
        return f"by {labels.format_level_names(design.single_visit)[0]}"
    index = design.get_level_codes(design.cells[0])[events.visit_factor][occasion]
    return f"by {labels.format_level_names(design.get_factor(events.visit_factor))[index]}"


def list_event_facts(design: Design) -> list[tuple[str, str]]:
    """Return the rows of the design table: all events by type, and the censoring."""
    events = design.events
    if events is None:
        return []
    by_type, is_censored = classify_subjects(design, None)
    counts = ", ".join(f"{name} ({mask.sum():,})" for name, mask in by_type.items())
    horizon = _format_horizon(design, events, find_event_occasion(events, None))
    censoring = {
        "followup": f"at the last contact, by {design.spec.followup}",
        "last-value": "at the last value",
        "none": "none: every event is taken to be known",
    }[events.censoring]
    if is_censored.any():
        censoring += f" ({format_count(int(is_censored.sum()), 'subject')})"
    late = (
        f"; {events.terminal.late_count:,} more after the last visit"
        if events.terminal.late_count
        else ""
    )
    heading = "Events" if design.spec.status is None else "First event"
    return [(heading, f"{counts} {horizon}; worst first{late}"), ("Censoring", censoring)]


def describe_win_decomposition(result: ComparisonResult) -> dict[str, Any] | None:
    """Return the wins and losses of a single comparison, and the part that events decided."""
    if result.fit.design.events is None or len(result.rows) > 1:
        return None
    values = result.rows[0].values
    limits = RATIO_ROUNDING.format_limits(values["win_ratio_low"], values["win_ratio_high"])
    ratio = RATIO_ROUNDING.format_value(values["win_ratio"])
    event_wins, event_losses = result.decompose_by_event_type()[0, :, :-1].sum(axis=1)
    return {
        "wins": _format_rounded_percent(values["wins"]),
        "losses": _format_rounded_percent(values["losses"]),
        "win_ratio": limits and f"{ratio}, {format_confidence(result.fit.settings.alpha)} {limits}",
        "event_wins": _format_rounded_percent(event_wins),
        "event_losses": _format_rounded_percent(event_losses),
    }


def _format_rounded_percent(proportion: float) -> str:
    return PERCENT_ROUNDING.format_value(100 * proportion)


def build_decomposition_table(result: ComparisonResult) -> Table | None:
    """Return each comparison's wins and losses by the type of event that decided them."""
    design = result.fit.design
    if design.events is None:
        return None
    names = [*labels.quote_event_types(design.events), f"the values of {design.outcomes[0].title}"]
    names = names[:-1] if design.outcomes[0].is_placeholder else names
    index = repeat_index(result.table.index, pd.Index(names, name="Decided by"))
    wins, losses = result.decompose_by_event_type()[..., : len(names)].swapaxes(0, 1).reshape(2, -1)
    proportions = {"Wins": wins, "Losses": losses, "Net": wins - losses}
    columns = [build_percent_column(*item) for item in proportions.items()]
    return build_table("", labels.build_label_columns(design, index), columns)


def build_incidence_table(fit: Fit) -> Table | None:
    """Return each cell's count and cumulative incidence of each type of event."""
    design, events = fit.design, fit.design.events
    if events is None:
        return None
    counts, incidences = count_events(design), EventProportions.from_fit(fit).events
    names = labels.quote_event_types(events)
    columns = [
        build_number_column("Subjects", design.cell_sizes),
        *map(_build_incidence_column, names, counts.T, incidences.T, strict=True),
    ]
    if events.is_censored.any():
        cells = design.cells[design.group][events.is_censored]
        columns.append(build_number_column("Censored", np.bincount(cells, minlength=len(counts))))
    index = design.build_table_index(design.factor_names)
    return build_table("", labels.build_label_columns(design, index), columns)


def _build_incidence_column(name: str, counts: Ints, incidences: Floats) -> Column:
    texts = [
        f"{n:,} ({_format_rounded_percent(p)}%)" for n, p in zip(counts, incidences, strict=True)
    ]
    raw = [
        RawColumn(f"{name}: n", counts.tolist()),
        RawColumn(f"{name}: %", (100 * incidences).tolist()),
    ]
    return Column(name, texts, raw)

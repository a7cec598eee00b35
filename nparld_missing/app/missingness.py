"""The steps that ask why values are absent: deaths, intercurrent events and dropout."""

from collections.abc import Sequence
from typing import Any

from ..design.patterns import NamePattern
from ..diagnostics import format_level
from ..preprocessing.columns import fold_text
from ..preprocessing.keywords import find_event_words, mentions_event
from .context import StepContext
from .form import UNSET, label_levels
from .table import Table

DEATH_CHECK = "deaths-as-missing"
_MAX_EVENT_CHOICES = 30


def ask_missingness(context: StepContext) -> None:
    form, roles = context.form, context.roles
    if roles.study in ("paired", "crossover"):
        return
    # Values that were carried past a death hide it, so a complete table is asked too.
    if roles.has_groups or form.get_entry("event_source", context.outcome_key, "none") != "none":
        _ask_events(context)
    if roles.visit is not None:
        _ask_intercurrent_events(context)
    if _has_event_times(context):
        form.ask_option("followup_unit", depends_on=context.outcome_key)
    if _has_missing_values(context) and (roles.visit is not None or roles.has_groups):
        assume = form.ask_option("assume", depends_on=context.outcome_key)
        if assume != "mcar" and roles.has_groups:
            form.ask_option("covariance")


def _list_suspected_codes(context: StepContext) -> list[Any]:
    codes = context.form.whole_table.suspected_codes
    return [code for name in context.roles.outcome_columns for code in codes.get(name, ())]


def _has_missing_values(context: StepContext) -> bool:
    form, roles, table = context.form, context.roles, context.form.table
    columns = roles.outcome_columns
    words = table.list_words(columns)
    if roles.visit is not None and not roles.is_wide:
        cell_count = table.count_combinations(*roles.ids) * table.count_values(roles.visit)
        if table.count_combinations(*roles.ids, roles.visit) < cell_count:
            return True
    return bool(
        (words and (any(map(table.is_numeric, columns)) or find_event_words(words)))
        or _list_suspected_codes(context)
        or any(table.columns[name].hasnans for name in columns)
        or _has_event_times(context)
        or form.options.get("events")
    )


def _mentions_events(table: Table) -> bool:
    return any(
        NamePattern.DEATH_FLAG_COLUMN.matches(name)
        or (
            table.count_values(name) <= _MAX_EVENT_CHOICES
            and any(map(mentions_event, table.list_words([name])))
        )
        for name in table.names
    )


def _has_event_times(context: StepContext) -> bool:
    options = context.form.options
    has_columns = isinstance(options.get("events"), dict)
    return has_columns or bool(options.get("followup") or options.get("intercurrent"))


def _is_time_column(context: StepContext, name: str) -> bool:
    table = context.form.table
    return table.is_numeric(name) and not table.compute_varying_proportion(name, context.roles.ids)


def _ask_events(context: StepContext) -> None:
    form, roles, table, key = context.form, context.roles, context.form.table, context.outcome_key
    words = table.list_words(roles.outcome_columns)[:_MAX_EVENT_CHOICES]
    words += _list_suspected_codes(context)
    choices = form.get_choices("event_source")
    if not words:
        del choices["words"]
    source = form.ask_choice(
        "event_source",
        choices,
        default=UNSET if _has_missing_values(context) or _mentions_events(table) else "none",
        guess_reason="no value is missing, and no column mentions a death",
        depends_on=key,
    )
    if source == "missing":
        _count_events_as_missing(context)
    elif source == "words":
        if roles.visit is not None:
            form.options["censoring"] = form.ask_choice("censoring", depends_on=key)
        _ask_event_values(context, words, None)
    elif source == "status":
        status = form.options["status"] = form.ask_column(
            "status",
            lambda name: (
                table.count_values(name) <= _MAX_EVENT_CHOICES
                and form.is_subject_level(name, roles.ids)
            ),
        )
        _ask_followup(context, "None: each event follows the subject's last value")
        if status is not None:
            _ask_event_values(context, table.list_levels(status), status)
    elif source == "times":
        _ask_event_columns(context)
        _ask_followup(context, "None")


def _count_events_as_missing(context: StepContext) -> None:
    options = context.form.options
    options["ignore_checks"] = [*(options["ignore_checks"] or ()), DEATH_CHECK]
    for name in context.roles.outcome_columns:
        if events := list(filter(mentions_event, context.form.table.list_words([name]))):
            options["na"] = [*(options["na"] or ()), {name: events}]


def _ask_followup(context: StepContext, none_label: str) -> None:
    form, roles = context.form, context.roles
    form.options["followup"] = form.ask_column(
        "followup",
        lambda name: form.table.is_numeric(name) and form.is_subject_level(name, roles.ids),
        none_label=none_label,
    )
    if roles.visit is None and _has_event_times(context):
        form.options["at"] = form.ask_number("measurement_time", depends_on=context.outcome_key)


def _ask_event_values(context: StepContext, values: Sequence[Any], status: str | None) -> None:
    form, depends_on = context.form, (context.outcome_key, status)
    # "Died" and "died" are one event. An entry keeps its spelling.
    spellings = {fold_text(format_level(value)): value for value in reversed(values)}
    for word in form.get_entry("events", depends_on, ()):
        if isinstance(word, str) and fold_text(word) in spellings:
            spellings[fold_text(word)] = word
    choices = label_levels(sorted(spellings.values(), key=format_level))
    selected = form.ask_subset("events", choices, is_required=True, depends_on=depends_on)
    form.options["events"] = _ask_event_order(context, selected) or None


def _ask_event_columns(context: StepContext) -> None:
    form = context.form
    columns = form.ask_columns(
        "event_columns", lambda name: _is_time_column(context, name), is_required=True
    )
    form.used_columns.update(columns)
    events: dict[str, str] = {}
    for column in _ask_event_order(context, columns):
        name = form.ask_text(f"event_name {column}") or column
        if events.setdefault(name, column) != column:
            form.fields[f"event_name {column}"].error = "Give each event a name of its own."
    form.options["events"] = events or None


def _ask_event_order(context: StepContext, events: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(events) < 2:
        return events
    return context.form.ask_order("event_order", events, is_known=True, depends_on=events)[0]


def _ask_intercurrent_events(context: StepContext) -> None:
    form = context.form
    columns = form.ask_columns("intercurrent", lambda name: _is_time_column(context, name))
    form.used_columns.update(columns)
    strategies = {
        name: form.ask_choice(f"strategy {name}", depends_on=context.outcome_key)
        for name in columns
    }
    form.options["intercurrent"] = {name: v for name, v in strategies.items() if v} or None

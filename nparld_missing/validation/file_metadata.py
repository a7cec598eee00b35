"""Checks of what a file says about its rows and values: filters, weights and missing values."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, filterfalse

import numpy as np

from ..design.outcomes import EventTypes, Outcome, build_events_remedy
from ..design.patterns import NamePattern
from ..design.rows import Rows
from ..diagnostics import (
    CombinedRemedy,
    Diagnostic,
    KeepRows,
    ManualStep,
    Option,
    Remedy,
    Reshape,
    SetOption,
    SetReadOption,
    Severity,
    format_count,
    format_level,
    format_levels,
)
from ..options.spec import split_missing_codes
from ..options.types import thaw_value
from ..preprocessing.columns import factorize_column
from ..preprocessing.counts import has_counts
from ..preprocessing.keywords import find_event_words, is_missing_label, mentions_death
from ..preprocessing.metadata import (
    DEATHS_READ_AS_MISSING,
    DEFAULT_SUBJECT,
    FREQUENCY_WEIGHTS,
    GENERATED_IDS,
    MISSING_REASONS,
    get_codes_by_label,
    get_metadata,
    get_missing_reasons,
    get_source_columns,
)
from ..preprocessing.missing_codes import build_missing_remedies
from ..stats.observations import NO_EVENT
from .registry import OUTCOME_CHECKS, TABLE_CHECKS

_DEATH_TAGS = (".d", ".D")


@TABLE_CHECKS.register
def check_saved_filter(rows: Rows) -> Iterator[Diagnostic]:
    """Report a table that has both the rows that a saved filter selects, and the others."""
    for name in filter(NamePattern.SAVED_FILTER_COLUMN.matches, rows.unused_names):
        column = rows.columns[name]
        codes, index = factorize_column(column, name)
        values, file_codes = index.tolist(), get_codes_by_label(column)
        texts = [format_level(file_codes.get(value, value)) for value in values]
        selected = [i for i, text in enumerate(texts) if NamePattern.SELECTED_VALUE.matches(text)]
        count = int((~np.isin(codes, selected)).sum())
        if selected and count and len(values) <= 2:
            yield Diagnostic(
                code="filtered-rows",
                message=f"The file was saved with a filter that excludes {count:,} of these "
                f"{len(codes):,} rows, as the column {name!r} shows.",
                remedies=[
                    KeepRows(name, [values[selected[0]]], description="apply the file's filter")
                ],
                fields={"column": name, "count": count},
                severity="error",
            )


@TABLE_CHECKS.register
def check_frequency_weights(rows: Rows) -> Iterator[Diagnostic]:
    """Report a table whose rows each stand for several subjects."""
    if DEFAULT_SUBJECT in rows.columns.attrs:
        yield Diagnostic(
            code="expanded-counts",
            message="The subjects were expanded from a table of counts, one for each count.",
        )
    if (name := rows.count_column) is None:
        return
    column, attrs = rows.columns[name], rows.columns.attrs
    severity: Severity = "error"
    if get_metadata(column.attrs, FREQUENCY_WEIGHTS, column.name):
        cause = f"The file weights its rows by {name!r}."
    elif not all(get_metadata(attrs, GENERATED_IDS, ids) for ids in rows.formula.subject):
        # The ids may be those of real subjects, whose rows differ by chance in a small trial.
        cause = f"The rows may be the cells of a table, in which {name!r} counts the subjects."
        severity = "warning"
    else:
        cause = f"The rows are the cells of a table, and {name!r} seems to count their subjects."
    remedy: Remedy = ManualStep(
        "give each row a whole number, since only counts of subjects can serve as weights"
    )
    if has_counts(column):
        remedy = Reshape(
            "expand_counts",
            name,
            {"subject": rows.formula.subject[-1]} if rows.formula.subject else {},
            description="make one subject for each count",
        )
    yield Diagnostic(
        code="frequency-weights",
        message=f"{cause} The tests weight no row.",
        remedies=[remedy],
        fields={"column": name},
        severity=severity,
    )


@OUTCOME_CHECKS.register
def check_missing_reasons(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Report the values of an outcome that the file or `na_values` declares as missing."""
    if rows.columns.attrs.keys().isdisjoint([MISSING_REASONS, DEATHS_READ_AS_MISSING]):
        return
    for name in dict.fromkeys(n for o in outcomes for n in rows.columns.find_mentioned(o.name)):
        if rows.has_event is None:
            yield from _check_unranked_events(rows, name)
            yield from _check_masked_deaths(rows, name)
        yield from _describe_masked_reasons(rows, name)


def _select_listed_events(rows: Rows, name: str, texts: list[str]) -> list[str]:
    if rows.spec.events is None:
        return []
    types = EventTypes(rows.spec.events).classify(texts, rows.columns[name])
    return [text for text, index in zip(texts, types, strict=True) if index != NO_EVENT]


def _build_death_error(name: str, words: list[str], cause: str, *remedies: Remedy) -> Diagnostic:
    return Diagnostic(
        code="deaths-as-missing",
        message=f"{cause} Counting such an event as a missing value favours a group that has more "
        "of them.",
        remedies=remedies,
        fields={"column": name, "values": words},
        severity="error",
    )


def _check_unranked_events(rows: Rows, name: str) -> Iterator[Diagnostic]:
    """Report the events that the reader kept as text, unless `events` lists them."""
    column = rows.columns[name]
    kept = [text for text, is_kept in get_missing_reasons(column).items() if is_kept]
    listed = _select_listed_events(rows, name, kept)
    if words := [text for text in kept if text not in listed and column.isin([text]).any()]:
        count = format_count(int(column.isin(words).sum()), "missing value")
        cause = f"The file marks {count} of {name!r} as {format_levels(words, conjunction='or')}."
        remedies = [build_events_remedy(words, rows.spec)]
        if rows.spec.censoring is None:
            uncensored = build_events_remedy(words, rows.spec, SetOption("censoring", "none"))
            description = "rank the events as worst, and count all other subjects as free of them"
            remedies.append(
                replace(uncensored, condition="every event is known", description=description)
            )
        yield _build_death_error(name, words, cause, *remedies)


def _check_masked_deaths(rows: Rows, name: str) -> Iterator[Diagnostic]:
    """Report the deaths that `na_values` made missing."""
    words = find_event_words(
        word
        for source in get_source_columns(rows.columns[name], name)
        for word in get_metadata(rows.columns.attrs, DEATHS_READ_AS_MISSING, source) or []
    )
    if words:
        cause = f"In {name!r}, {format_levels(words)} was read as a missing value."
        yield _build_death_error(name, words, cause, _build_unmasking_remedy(rows, words))


def _build_unmasking_remedy(rows: Rows, words: list[str]) -> Remedy:
    """Edit the key `na` if it has the words. The options of `read_data` are unknown here."""
    global_codes, codes_by_column = split_missing_codes(thaw_value(rows.spec.na))
    if not any(map(mentions_death, chain(global_codes, *codes_by_column.values()))):
        return ManualStep(
            t"remove it from {Option('na_values')}, and analyse with {Option('events', words)}"
        )
    by_column = {name: [*filterfalse(mentions_death, c)] for name, c in codes_by_column.items()}
    remaining = [
        *filterfalse(mentions_death, global_codes),
        *({name: codes} for name, codes in by_column.items() if codes),
    ]
    # New codes are merged into the current ones, so the option must be cleared first.
    changes = [SetReadOption("na_values", value) for value in (None, remaining) if value != []]
    return build_events_remedy(words, rows.spec, *changes)


def _describe_masked_reasons(rows: Rows, name: str) -> Iterator[Diagnostic]:
    """List the other tags and labels, since no list of words for an event is complete."""
    column = rows.columns[name]
    reasons = [
        text
        for text, is_kept in get_missing_reasons(column).items()
        if not is_kept and not is_missing_label(text)
    ]

    def build_remedy(text: str) -> Remedy:
        by_column = {source: [text] for source in get_source_columns(column, name)}
        changes = build_events_remedy([text], rows.spec).get_changes()
        return CombinedRemedy(
            (SetReadOption("keep_values", by_column), *changes),
            condition=f"{text!r} is a death or a similar event",
            description="rank it as worse than any value",
        )

    if listed := _select_listed_events(rows, name, reasons):
        cause = f"In {name!r}, the event {listed[0]!r} was read as a missing value."
        yield _build_death_error(name, listed, cause, build_remedy(listed[0]))
    elif reasons:
        yield Diagnostic(
            code="declared-missing-values",
            message=f"The file marks missing values of {name!r} as "
            f"{format_levels(reasons, 12, 'or')}.",
            remedies=[
                *map(build_remedy, reasons),
                *build_missing_remedies(column, name, reasons, "none is")[:1],
            ],
            fields={"column": name, "values": reasons},
            severity="warning" if set(reasons).intersection(_DEATH_TAGS) else "note",
        )

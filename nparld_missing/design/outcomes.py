"""Read an outcome's column or expression as numbers, and its events apart from them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    combine_changes,
    format_level,
    format_levels,
    format_list,
)
from ..options import AnalysisSpec
from ..preprocessing.columns import (
    MAX_EXACT_INTEGER,
    Codes,
    factorize_column,
    fold_text,
    get_categories,
    is_ordered_categorical,
    normalize_unicode,
    remap_codes,
)
from ..preprocessing.keywords import find_event_words, is_missing_label, is_plain_death
from ..preprocessing.level_order import has_obvious_order
from ..preprocessing.metadata import (
    get_codes_by_label,
    get_missing_reasons,
    get_value_labels,
    get_variable_label,
)
from ..preprocessing.missing_codes import build_missing_remedies, check_missing_codes
from ..preprocessing.numbers import (
    build_detection_limit_error,
    build_unordered_error,
    is_mostly_numeric,
    parse_numbers,
    parse_plain_numbers,
)
from ..stats.arrays import Floats
from ..stats.observations import NO_EVENT
from .columns import Columns
from .expressions import ColumnGetter, evaluate_expression
from .factors import build_incomplete_order_error, match_order
from .formula import Response
from .patterns import NamePattern

type Order = Sequence[Any] | None

# In a CDISC ADaM file, these columns hold whichever parameter the column PARAM names.
_ADAM_LABELS = frozendict(
    AVAL="{}",
    AVALC="{}",
    CHG="change from baseline in {}",
    PCHG="per cent change from baseline in {}",
)
_ADAM_COLUMNS_WITH_UNIT = ("AVAL", "CHG")


EVENT_OPTIONS = ("events", "intercurrent", "status", "followup", "followup_unit", "censoring")


@dataclass(frozen=True)
class Outcome:
    """The values of one outcome, with NaN where they are missing.

    Attributes
    ----------
    categories : dict
        The label of each value of an ordinal scale.
    is_positional : bool
        Whether some values are positions in an order, and not the user's own numbers.
    limits : dict
        The detection limit, such as '<0.5', for each value that only represents its rank.
    event : array or None
        In an analysis with events, each entry's index in `event_types`, or `NO_EVENT`.
    is_placeholder : bool
        Whether the formula has no outcome, so that all subjects without an event are tied.
    """

    name: str
    values: Floats
    categories: dict[float, str] = field(default_factory=dict)
    is_positional: bool = False
    variable_label: str = ""
    limits: dict[float, str] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    unit: str = ""
    event: Codes | None = None
    event_types: tuple[str, ...] = ()
    is_placeholder: bool = False

    @property
    def title(self) -> str:
        """The user's or the file's label, or else the name."""
        return self.variable_label or self.name

    @property
    def heading(self) -> str:
        """The title with the unit, for a caption or an axis."""
        if not self.unit or f"({self.unit})" in self.title:
            return self.title
        return f"{self.title} ({self.unit})"

    def take(self, indices: Codes) -> Outcome:
        event = None if self.event is None else self.event[indices]
        return replace(self, values=self.values[indices], event=event)

    def require_numbers(self, remedy: Remedy) -> None:
        """Raise for detection limits, which have a rank but no number."""
        if self.limits:
            consequence = "it has no mean. Treating it as missing would bias the result"
            raise build_detection_limit_error(self.name, self.limits, consequence, [remedy])


def build_placeholder_outcome(row_count: int) -> Outcome:
    """Return the constant outcome of an analysis of events alone."""
    return Outcome(
        "event-free survival", np.zeros(row_count), {0.0: "no event"}, is_placeholder=True
    )


def read_outcome(columns: Columns, response: Response, spec: AnalysisSpec) -> Outcome:
    """Return an outcome with one value for each row, and its events, label and unit."""
    name, order = response.text, (spec.order or {}).get(response.text)
    if spec.events is None:
        outcome = _read_response(columns, columns.__getitem__, response, order, spec)
    else:
        outcome = _read_with_events(columns, response, order, spec)

    label, unit = _get_text(spec.outcome_label, name), _get_text(spec.outcome_unit, name)
    if not label and name in _ADAM_LABELS and (parameter := _find_only_text(columns, "PARAM")):
        label = _ADAM_LABELS[name].format(parameter)
    if not label and response.is_expression:
        label = _format_expression(name)
    if unit is None and name in _ADAM_COLUMNS_WITH_UNIT:
        unit = _find_only_text(columns, "AVALU")
    if not (label or unit):
        return outcome
    return replace(outcome, variable_label=label or outcome.variable_label, unit=unit or "")


def _format_expression(text: str) -> str:
    """Return "post − pre" for "I(post - pre)", and "log(x)" for "np.log(x)"."""
    text = re.sub(r"^I\((.*)\)$", r"\1", text)
    return re.sub(r"\b(np|numpy)\.|`", "", text).replace(" - ", " − ").replace("**", "^")


def _get_text(texts: str | Mapping[str, str] | None, name: str) -> str | None:
    text = texts.get(name) if isinstance(texts, Mapping) else texts
    return text and text.strip()


def _find_only_text(columns: Columns, name: str) -> str | None:
    """Return the text that a column has in all of its non-blank rows, if there is one."""
    if name not in columns:
        return None
    texts = {str(value).strip() for value in columns[name].dropna().unique()} - {""}
    return texts.pop() if len(texts) == 1 else None


def _read_with_events(
    columns: Columns, response: Response, order: Order, spec: AnalysisSpec
) -> Outcome:
    types = EventTypes(spec.events or ())
    # With a status or time columns, a code such as 2 is an ordinary value of the outcome.
    words_only = spec.status is not None or bool(spec.event_columns)
    if types.codes and not words_only and len(columns.find_mentioned(response.text)) > 1:
        remedy = "write the events as words, or compute the outcome first and keep their codes"
        raise DesignError(
            code="ambiguous-event-code",
            message=f"{response.text!r} is computed from several columns, so it is unknown in "
            "which of them a number is the code of an event.",
            remedies=[ManualStep(remedy)],
        )
    own_column = None if response.is_expression else columns[response.text]
    if order is not None and own_column is not None and not words_only:
        order = list(compress(order, types.classify(order, own_column) == NO_EVENT))
    worst_event = np.full(len(columns.rows), NO_EVENT)

    def extract_events(name: str) -> pd.Series:
        column, event = types.extract(columns[name], words_only=words_only)
        is_worse = (event != NO_EVENT) & ((worst_event == NO_EVENT) | (event < worst_event))
        worst_event[is_worse] = event[is_worse]
        return column

    outcome = _read_response(columns, extract_events, response, order, spec)
    return replace(outcome, event=worst_event, event_types=types.get_names(own_column))


def _mask_declared_missing(column: pd.Series) -> pd.Series:
    """Mask the text that the reader kept for a declared missing value. A check reports it."""
    texts = [text for text, is_kept in get_missing_reasons(column).items() if is_kept]
    if not texts:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column.cat.categories.intersection(texts))
    return column.mask(column.isin(texts)).infer_objects()


def _read_response(
    columns: Columns, get_stored: ColumnGetter, response: Response, order: Order, spec: AnalysisSpec
) -> Outcome:
    def get_column(name: str) -> pd.Series:
        return _mask_declared_missing(get_stored(name))

    try:
        if not response.is_expression:
            return read_scores(get_column(response.text), response.text, order)
        column, diagnostics = evaluate_expression(response.text, columns, get_column)
        outcome = _convert_to_scores(column, response.text, order)
        return replace(outcome, diagnostics=(*diagnostics, *outcome.diagnostics))
    except DesignError:
        # A word for a death makes a column unreadable, and has its own remedy.
        if response.is_expression or response.text in columns:
            for name in columns.find_mentioned(response.text):
                _reject_event_words(get_column(name), name, order or (), spec)
        raise


def _reject_event_words(
    column: pd.Series, name: str, order: Sequence[Any], spec: AnalysisSpec
) -> None:
    if column.dtype.kind in "biufmM" or is_ordered_categorical(column):
        return
    values = factorize_column(column, name)[1].tolist()
    words = find_event_words(value for value in values if value not in order)
    if not words:
        return
    alternative: Remedy = SetOption(
        "order", {name: [...]}, condition="it is a step of the scale", description="rank all values"
    )
    if is_mostly_numeric(column, name):
        alternative = ManualStep("write it as the worst number, at that and every later visit")
    raise DesignError(
        code="undeclared-events",
        message=f"{name!r} contains {format_levels(words)}. Such an event is an outcome and not a "
        "missing value: omitting it would favour the group that has more of them.",
        remedies=[build_events_remedy(words, spec), alternative],
        fields={"column": name, "values": words},
    ) from None


def read_scores(column: pd.Series, name: str, order: Order = None) -> Outcome:
    """Return a column of numbers or ordered categories as numbers, with its file's label."""
    outcome = _convert_to_scores(column, name, order)
    label, diagnostics = get_variable_label(column), check_missing_codes(column, name)
    if not (label or diagnostics):
        return outcome
    return replace(outcome, variable_label=label, diagnostics=(*diagnostics, *outcome.diagnostics))


def _convert_to_scores(column: pd.Series, name: str, order: Order) -> Outcome:
    if order is not None or _has_categories(column, name):
        return _score_categories(column, name, order)
    numbers = parse_numbers(column, name)
    values, limits, diagnostics = numbers.values, numbers.limits, numbers.diagnostics
    if column.dtype.kind in "iu" and np.nanmax(np.abs(values), initial=0) >= MAX_EXACT_INTEGER:
        # As floats, consecutive integers of this size would be tied.
        codes = pd.factorize(column, sort=True)[0]
        return Outcome(name, np.where(codes < 0, np.nan, codes + 1.0), is_positional=True)
    return Outcome(
        name, values, is_positional=bool(limits), limits=limits, diagnostics=tuple(diagnostics)
    )


def _has_categories(column: pd.Series, name: str) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.cat.ordered or get_value_labels(column):
        return True
    # A Parquet dictionary may merely store numbers as text.
    return not (column.cat.categories.dtype.kind in "OU" and is_mostly_numeric(column, name))


def _score_categories(column: pd.Series, name: str, order: Order) -> Outcome:
    codes, index = factorize_column(column, name)
    values = index.tolist()
    scale = _resolve_scale(column, name, values, order)
    # A scale keeps its own numbers, or its file's codes, if they increase along it.
    file_codes = get_codes_by_label(column)
    numbers = [file_codes.get(value, value) for value in scale]
    keeps_numbers = all(isinstance(n, Real) for n in numbers) and numbers == sorted(numbers)
    scores = np.array(numbers if keeps_numbers else range(1, len(scale) + 1), dtype=np.float64)
    positions = {value: position for position, value in enumerate(scale)}
    by_row = np.append(scores, np.nan)[remap_codes(codes, [positions[value] for value in values])]
    labels = dict(zip(scores.tolist(), map(format_level, scale), strict=True))
    diagnostics: tuple[Diagnostic, ...] = ()
    if order is None and not column.cat.ordered:
        diagnostics = (_build_assumed_order_warning(name, scale),)
    elif order is None and keeps_numbers and file_codes:
        diagnostics = _check_alphabetical_codes(name, labels)
    return Outcome(name, by_row, labels, is_positional=not keeps_numbers, diagnostics=diagnostics)


def _resolve_scale(column: pd.Series, name: str, values: list[Any], order: Order) -> list[Any]:
    """Return the categories from lowest to highest."""
    if order is None:
        if column.cat.ordered or get_value_labels(column):
            return get_categories(column)
        raise build_unordered_error(column, name, values, "categories without an order")
    scale, unlisted = match_order(name, values, order)
    if missing_labels := [value for value in unlisted if is_missing_label(value)]:
        remedies = build_missing_remedies(
            column, name, missing_labels, "nothing was measured there"
        )
        raise DesignError(
            code="incomplete-order",
            message=f"The order of {name!r} omits {format_levels(missing_labels)}.",
            remedies=[*remedies, ManualStep("list every value")],
            fields={"column": name, "values": missing_labels},
        )
    if unlisted:
        raise build_incomplete_order_error(name, unlisted)
    return scale


def _build_assumed_order_warning(name: str, scale: list[Any]) -> Diagnostic:
    return Diagnostic(
        code="assumed-outcome-order",
        message=f"The file declares no order for {name!r}, so it was ranked as stored: "
        f"{format_list(map(format_level, scale), 12)}.",
        remedies=[
            SetOption(
                "order", {name: scale}, condition="that is its scale", description="confirm it"
            ),
            SetOption("order", {name: [...]}, description="correct it"),
        ],
        fields={"column": name},
        severity="warning",
    )


def _check_alphabetical_codes(name: str, labels: dict[float, str]) -> tuple[Diagnostic, ...]:
    """Detect the codes 1, 2, 3, ... that Stata's encode assigns in alphabetical order."""
    words = list(labels.values())
    if len(words) < 3 or words != sorted(words) or list(labels) != [*range(1, len(words) + 1)]:
        return ()
    scales = NamePattern.SEVERITY_VALUE, NamePattern.IMPROVEMENT_VALUE
    if any(all(map(scale.matches, words)) for scale in scales) or has_obvious_order(words):
        return ()
    remedy = SetOption(
        "order",
        {name: [...]},
        condition="that is not its scale",
        description="list it from lowest to highest",
    )
    diagnostic = Diagnostic(
        code="alphabetical-outcome-order",
        message=f"The file's codes rank {name!r} alphabetically: {format_list(words, 12)}.",
        remedies=[remedy],
        fields={"column": name},
        # Three words are in alphabetical order by chance one time in six.
        severity="warning" if len(words) > 3 else "note",
    )
    return (diagnostic,)


class EventTypes:
    """The listed events, worst first. All plain words for death are one type.

    Attributes
    ----------
    labels : list
        The first spelling of each type.
    codes : list of float
        The events that are numbers.
    """

    def __init__(self, events: Collection[Any]) -> None:
        if not events or not all(map(_is_valid_event, events)):
            raise DesignError(
                code="invalid-option",
                message=t"{Option('events')} must list words or codes, worst event first.",
                remedies=[SetOption("events", [...], description="list the events")],
                fields={"option": "events"},
            )
        self.labels: list[Any] = []
        self.codes = [float(normalize_event(event)) for event in events if _is_code(event)]
        self._indices: dict[str, int] = {}
        death_index = None
        for event in events:
            is_death = is_plain_death(event)
            index = death_index if is_death and death_index is not None else len(self.labels)
            if self._indices.setdefault(normalize_event(event), index) == len(self.labels):
                self.labels.append(event)
            death_index = index if is_death else death_index

    def get_index(self, event: Any) -> int:
        """Return the type of an event, or `NO_EVENT`."""
        return self._indices.get(normalize_event(event), NO_EVENT)

    def classify(self, values: Sequence[Any], column: pd.Series) -> Codes:
        """Return the type of each value, or `NO_EVENT`. A value label stands for its code."""
        aliases: dict[Any, Any] = {**get_value_labels(column), **get_codes_by_label(column)}
        types = list(map(self.get_index, values))
        for index, value in enumerate(values):
            if types[index] == NO_EVENT and value in aliases:
                types[index] = self.get_index(aliases[value])
        return np.array(types, dtype=np.intp)

    def get_names(self, column: pd.Series | None) -> tuple[str, ...]:
        """Return each type's name. A code is named by its value label, or else by its column.

        'Yes' is named by its column alone, such as 'Died'.
        """
        value_labels = {} if column is None else get_value_labels(column)
        labels = {normalize_event(code): text for code, text in value_labels.items()}
        prefix = "code" if column is None else str(column.name)
        is_flag = column is not None and len(self.labels) == 1

        def get_name(event: Any) -> str:
            if _is_code(event):
                return labels.get(normalize_event(event), f"{prefix} {format_level(event)}")
            is_yes = is_flag and NamePattern.YES_VALUE.matches(event.strip())
            return prefix if is_yes else str(event).strip()

        return tuple(map(get_name, self.labels))

    def extract(self, column: pd.Series, *, words_only: bool) -> tuple[pd.Series, Codes]:
        """Return the column with its events made missing, and each row's type of event.

        With `words_only`, a number without a value label is never an event.
        """
        event_codes = [] if words_only else self.codes
        value_labels, no_events = get_value_labels(column), np.full(len(column), NO_EVENT)
        if column.dtype.kind in "biuf" and not (event_codes or value_labels):
            return column, no_events
        try:
            codes, values = pd.factorize(column.astype(object))
        except TypeError:
            # The outcome's reader reports lists and other unhashable values.
            return column, no_events
        # Most of the distinct values may be numbers, which are too many to classify one by one.
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        is_candidate = np.isnan(numbers) | values.isin(value_labels) | np.isin(numbers, event_codes)
        type_of_value = np.full(len(values), NO_EVENT)
        type_of_value[is_candidate] = self.classify(values[is_candidate].tolist(), column)
        is_event = type_of_value != NO_EVENT
        if not is_event.any():
            return column, no_events

        event = remap_codes(codes, type_of_value)
        remaining = column.mask(event != NO_EVENT)
        if isinstance(column.dtype, pd.CategoricalDtype):
            remaining = remaining.cat.remove_categories(values[is_event])
        elif (parsed := parse_plain_numbers(np.where(is_event, 0, values))) is not None:
            # Only the events made this column text, which would be slow to parse as such.
            by_row = np.append(np.where(is_event, np.nan, parsed), np.nan)[codes]
            remaining = pd.Series(by_row, column.index, name=column.name)
        remaining.attrs = column.attrs
        return remaining, event


def normalize_event(value: Any) -> str:
    """Return a key that is equal for 'Died' and ' died', and for 1, 1.0, '1' and True."""
    if isinstance(value, str):
        value = fold_text(normalize_unicode(value))
        value = {"true": "1", "false": "0"}.get(value, value)
    try:
        return repr(float(value))
    except TypeError, ValueError:
        return str(value)


def _is_valid_event(event: Any) -> bool:
    return isinstance(event, str | Real) and not pd.isna(event) and bool(str(event).strip())


def _is_code(event: Any) -> bool:
    return bool(re.fullmatch(r"-?\d[\d.e+-]*", normalize_event(event)))


def build_events_remedy(events: Sequence[Any], spec: AnalysisSpec, *others: SetOption) -> Remedy:
    """Return the remedy that adds `events` to the listed ones, and makes `others` changes too."""
    if spec.event_columns:
        return ManualStep(t"add the column of each such event's time to {Option('events')}")
    listed = sorted(
        dict.fromkeys([*(spec.events or ()), *events]), key=lambda event: not is_plain_death(event)
    )
    changes = [SetOption("events", listed), *others]
    if spec.test != "rank":
        changes.insert(0, SetOption("test", "rank"))
    condition = "that is their order, worst first" if len(EventTypes(listed).labels) > 1 else ""
    return combine_changes(changes, "rank the events as worse than any value", condition)

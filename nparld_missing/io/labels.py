"""Apply a file's value labels: mask its missing-value codes, and convert codes to categories."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import pandas as pd

from ..diagnostics import (
    ManualStep,
    Option,
    SetReadOption,
    format_count,
    format_level,
    format_levels,
    quote_level,
)
from ..preprocessing.keywords import is_missing_label, mentions_event
from ..preprocessing.metadata import MISSING_REASONS, VALUE_LABELS
from ..preprocessing.missing_codes import find_suspected_codes
from ..preprocessing.numbers import is_number
from .base import RawTable, ReadContext, ValueLabels
from .cells import downcast_to_integers, strip_spaces

_MAX_COLUMNS_IN_REMEDY = 4


def apply_value_labels(
    table: RawTable, context: ReadContext
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a typed table with its codes masked, and the `attrs` that describe its codes."""
    columns, labels = {}, {}
    for name, column in table.frame.items():
        stored_labels = table.value_labels.get(name, {})
        if table.cell_type == "coded":
            ranges = table.missing_ranges.get(name, ())
            columns[name], remaining = _mask_coded_column(column, stored_labels, ranges, context)
        else:
            columns[name], remaining = _mask_typed_column(column, stored_labels, context)
        if remaining:
            labels[name] = remaining
    if table.cell_type == "coded" and context.labels:
        for name in _select_categorical_columns(columns, labels, table.value_labels):
            # Text codes imply no order.
            is_ordered = all(map(is_number, labels[name]))
            dtype = pd.CategoricalDtype(list(labels[name].values()), ordered=is_ordered)
            columns[name] = columns[name].map(labels[name]).astype(dtype)
    if not context.for_analysis:
        _report_labelled_codes(columns, labels, context)
    reasons = {}
    for name in table.missing_ranges:
        if texts := _find_missing_reasons(table, name, context):
            listed = context.get_kept_values(name)
            kept = {
                code: text
                for code, text in texts.items()
                if mentions_event(text) or listed & {text, format_level(code)}
            }
            columns[name] = _restore_as_text(columns[name], table.frame[name], kept)
            reasons[name] = {text: code in kept for code, text in texts.items()}
    if not context.for_analysis:
        _report_kept_events(reasons, context)
    attrs = {VALUE_LABELS: labels, MISSING_REASONS: reasons}
    return pd.DataFrame(columns, table.frame.index), {k: v for k, v in attrs.items() if v}


def _is_in_ranges(code: Any, ranges: Sequence[Mapping[str, Any]]) -> bool:
    return any(
        (is_number(code) if is_number(bounds["lo"]) else isinstance(code, str))
        and bounds["lo"] <= code <= bounds["hi"]
        for bounds in ranges
    )


def _find_missing_reasons(table: RawTable, name: str, context: ReadContext) -> ValueLabels:
    """Return the label, or else the text, of each declared missing code that the column has.

    The codes that `na_values` lists need no further attention, and are omitted.
    """
    labels = {code: strip_spaces(text) for code, text in table.value_labels.get(name, {}).items()}
    texts = {
        code: labels.get(code) or strip_spaces(code)
        for code in table.frame[name].dropna().unique().tolist()
        if (labels.get(code) or isinstance(code, str))
        and _is_in_ranges(code, table.missing_ranges[name])
    }
    is_listed = context.na.match_values(name, texts, labels)
    return {c: texts[c] for c, flag in zip(texts, is_listed, strict=True) if texts[c] and not flag}


def _restore_as_text(column: pd.Series, stored: pd.Series, texts: ValueLabels) -> pd.Series:
    """Fill the cells of `column` whose `stored` code is among `texts`."""
    if not texts:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = [text for text in dict.fromkeys(texts.values()) if text not in column.cat.categories]
        column = column.cat.add_categories(new)
    else:
        column = column.astype(object)
    for code, text in texts.items():
        column[stored == code] = text
    return column


def _report_kept_events(reasons: Mapping[str, Mapping[str, bool]], context: ReadContext) -> None:
    events = {name: list(filter(mentions_event, texts)) for name, texts in reasons.items()}
    if words := list(dict.fromkeys(word for texts in events.values() for word in texts)):
        names = [name for name, texts in events.items() if texts]
        context.add_note(
            code="events-kept-as-text",
            message=f"it declares {format_levels(words)} as missing in {format_levels(names)}. "
            "Such an event is an outcome, so it was kept as text.",
            remedies=[ManualStep(t"analyse with {Option('events', words)}")],
            fields={"columns": names, "values": words},
        )


def _mask_typed_column(
    column: pd.Series, labels: ValueLabels, context: ReadContext
) -> tuple[pd.Series, ValueLabels]:
    """Apply `na_values` to a column that may hold either the codes or their labels."""
    if labels:
        is_code = context.na.match_values(str(column.name), labels, labels)
        missing = {code: labels[code] for code, flag in zip(labels, is_code, strict=True) if flag}
        labels = {code: label for code, label in labels.items() if code not in missing}
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = [label for label in column.cat.categories if label in missing.values()]
            column = column.cat.remove_categories(categories)
        elif missing:
            column = column.mask(column.isin(list(missing)))
    return context.na.mask_column(column), labels


def _mask_coded_column(
    column: pd.Series,
    labels: ValueLabels,
    missing_ranges: Sequence[Mapping[str, Any]],
    context: ReadContext,
) -> tuple[pd.Series, ValueLabels]:
    """Apply `na_values` and the missing-value codes that the file declares."""
    if column.dtype.kind in "iuf" and not labels and not missing_ranges:
        return downcast_to_integers(context.na.mask_column(column)), {}

    missing_texts = context.get_missing_texts(column.name)

    def is_declared_missing(code: Any) -> bool:
        is_default = isinstance(code, str) and strip_spaces(code) in missing_texts
        return is_default or _is_in_ranges(code, missing_ranges)

    name, observed = str(column.name), column.dropna().unique().tolist()
    labels = {code: strip_spaces(label) for code, label in labels.items()}
    codes = list(dict.fromkeys([*observed, *labels]))
    is_user_code = context.na.match_values(name, codes, labels)
    missing = set(compress(codes, is_user_code))
    for code in missing.intersection(observed, labels):
        context.na.record_death(name, labels[code])
    missing.update(filter(is_declared_missing, codes))
    column = column.mask(column.isin(list(missing))).infer_objects()
    remaining = [code for code in observed if code not in missing] or labels.keys() - missing
    is_numeric = not any(isinstance(code, str) for code in remaining)
    labels = {
        code: label
        for code, label in labels.items()
        if is_number(code) == is_numeric and code not in missing
    }
    if not is_numeric:
        column = column.map(strip_spaces, na_action="ignore")
        labels = {strip_spaces(code): label for code, label in labels.items()}
        # Labelled codes that are stored as text may all be integers.
        texts = [*labels, *column.dropna().unique()]
        if labels and all(re.fullmatch(r"0|-?[1-9]\d{0,8}", text) for text in texts):
            column = column.astype(float)
            labels = {int(code): label for code, label in labels.items()}
    return downcast_to_integers(column), _sort_and_disambiguate(labels)


def _sort_and_disambiguate(labels: ValueLabels) -> ValueLabels:
    """Sort by code, with "V2" before "V12", and append its code to an empty or shared label."""

    def get_sort_key(code: Any) -> Any:
        if is_number(code):
            return code
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", code))]

    label_counts = Counter(labels.values())
    result = {}
    for code in sorted(labels, key=get_sort_key):
        label = labels[code]
        if not label or label_counts[label] > 1:
            label = f"{label} ({format_level(code)})".strip()
        result[int(code) if is_number(code) and code % 1 == 0 else code] = label
    return result


def _select_categorical_columns(
    columns: Mapping[str, pd.Series],
    labels: Mapping[str, ValueLabels],
    stored_labels: Mapping[str, ValueLabels],
) -> list[str]:
    """Return the columns in which every value has a label.

    Columns with the same labels, such as the visits of a wide table, are decided together. So the
    labelled ends of a 0 to 10 scale leave it numeric, even in a column that has only those values.
    """
    groups = defaultdict(list)
    for name in labels:
        scale = frozenset(i for i in stored_labels[name].items() if not is_missing_label(i[1]))
        if scale:
            groups[scale].append(name)
    selected = []
    for scale, names in groups.items():
        covered = [name for name in names if columns[name].dropna().isin(list(labels[name])).all()]
        # Unrelated columns share "no" and "yes", so a third value in one does not affect the rest.
        codes = [code for code, _ in scale]
        is_binary = len(codes) == 2 and all(map(is_number, codes)) and max(codes) - min(codes) == 1
        has_values = any(columns[name].notna().any() for name in covered)
        if has_values and (covered == names or is_binary):
            selected += covered
    return selected


def _report_labelled_codes(
    columns: Mapping[str, pd.Series], labels: Mapping[str, ValueLabels], context: ReadContext
) -> None:
    """Add a note for each code that only its label shows to be missing.

    An analysis detects the other codes, but would miss these after a merge has dropped the labels.
    """
    counts: defaultdict[tuple[Any, str], dict[str, int]] = defaultdict(dict)
    for name, column_labels in labels.items():
        column = columns[name]
        missing = {code: label for code, label in column_labels.items() if is_missing_label(label)}
        if not missing or isinstance(column.dtype, pd.CategoricalDtype):
            continue
        detectable = find_suspected_codes(pd.Series(column.array))
        for code, label in missing.items():
            if code not in detectable and (count := int((column == code).sum())):
                counts[code, label][name] = count
    for (code, label), by_column in counts.items():
        # The code may be a real value in other columns, but its label is not.
        is_short = len(by_column) <= _MAX_COLUMNS_IN_REMEDY
        remedy = SetReadOption(
            "na_values",
            {name: [code] for name in by_column} if is_short else [label],
            condition="it marks a missing value",
            description="read it as missing",
        )
        context.add_note(
            code="labelled-missing-code",
            message=f"the code {quote_level(code)}, labelled {label!r}, was read as a value in "
            f"{format_count(sum(by_column.values()), 'cell')} of {format_levels(by_column)}.",
            remedies=[remedy],
            fields={"value": code, "label": label, "columns": list(by_column)},
        )

"""Read the columns that have one value per subject, whatever their role.

A role is the option that names the column. `ROLES` says how the columns of each role are read.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Literal, NamedTuple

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
    format_levels,
    format_list,
)
from ..preprocessing.columns import Codes, factorize_column, remap_codes
from ..preprocessing.level_order import get_coded_labels, is_ordinal_scale
from ..preprocessing.metadata import (
    get_ordered_measurement_level,
    get_value_labels,
    get_variable_label,
)
from ..preprocessing.missing_codes import check_missing_levels
from ..preprocessing.numbers import is_mostly_numeric, parse_numbers
from ..preprocessing.visit_windows import require_numeric_times
from ..stats.arrays import Floats
from .columns import Columns
from .expressions import evaluate_expression
from .factors import MAX_CELLS, read_factor, read_ids
from .formula import CallEditor
from .outcomes import Order, normalize_event, read_scores
from .patterns import NamePattern

# Text with at most this many distinct values is categorical, even if it spells numbers.
_MAX_TEXT_CODES = 10
_MAX_SUBGROUP_LEVELS = 30


@dataclass(frozen=True)
class SubjectColumn:
    """A covariate, or another column with one value per subject. Missing values are NaN.

    In `Rows` it has an entry for each row of the table, and in a `Design` one for each subject.

    Attributes
    ----------
    values : array
        Numbers, or the keys of `labels`, or indices of `levels`.
    role : str
        The option that names it.
    source_text : str
        Its entry in that option, such as 'C(site)'.
    levels : Index or None
        The distinct values of a column of categories.
    baseline_of : int or None
        The index of the outcome whose baseline this is.
    ranks : array or None
        What to rank in place of `values`, where those are means of replicates.
    limits : dict
        As in `Outcome`.
    """

    name: str
    title: str
    scale: Literal["number", "ordered", "category"]
    values: Floats
    labels: dict[float, str] = field(default_factory=dict)
    role: str = "covariates"
    source_text: str = ""
    levels: pd.Index | None = None
    baseline_of: int | None = None
    ranks: Floats | None = None
    limits: dict[float, str] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def codes(self) -> Codes:
        """The values of categories as integers, with -1 where they are missing."""
        return np.where(np.isnan(self.values), -1, self.values).astype(np.intp)

    @property
    def distinct_count(self) -> int:
        return len(np.unique(self.values[~np.isnan(self.values)]))

    @property
    def column_count(self) -> int:
        """The number of columns that it takes in a model matrix."""
        contrast_count = max(self.distinct_count - 1, 0)
        return contrast_count if self.scale == "category" else min(contrast_count, 1)


class _Entry(NamedTuple):
    """One column of an option, with the `text` that names it and its user-specified `order`."""

    text: str
    name: str
    columns: Columns
    order: Order
    editor: CallEditor

    @property
    def column(self) -> pd.Series:
        return self.columns[self.name]

    @property
    def is_declared_categorical(self) -> bool:
        return self.text != self.name and self.text.startswith("C(")


def read_subject_columns(columns: Columns, editor: CallEditor) -> tuple[SubjectColumn, ...]:
    """Read the columns of every role, with one entry for each row of the table."""
    orders, results = editor.spec.order or {}, []
    for option, role in ROLES.items():
        entries = _list_entries(option, columns, editor)
        for name, text in entries.items():
            role.check_conflicts(option, name, entries, editor)
            column = role.read(_Entry(text, name, columns, orders.get(name), editor))
            results.append(replace(column, role=option, source_text=text))
    return tuple(results)


def _list_entries(option: str, columns: Columns, editor: CallEditor) -> dict[str, str]:
    """Return the text that names each column of an option."""
    entries: dict[str, str] = {}
    texts = editor.spec.event_columns.values() if option == "events" else editor.get_names(option)
    for text in texts:
        # 'centre:stage' names the combinations of two columns.
        is_product = ROLES[option].defines_sets and columns.resolve_name(text) not in columns
        for part in map(str.strip, text.split(":")) if is_product and ":" in text else [text]:
            name = columns.resolve_name(part)
            if name in entries and option == "covariates":
                raise DesignError(
                    code="invalid-option",
                    message=t"{Option(option)} names {name!r} twice.",
                    remedies=[ManualStep("name each column once")],
                    fields={"option": option, "column": name},
                )
            entries[name] = part
    return entries


def _check_covariate_conflicts(
    option: str, name: str, entries: dict[str, str], editor: CallEditor
) -> None:
    formula = editor.formula
    remedies = [combine_changes([editor.remove_names(option, entries[name])], "give it one role")]
    if name in formula.factors:
        role = "a factor of the formula"
    elif name in formula.subject:
        role = "the subject"
    elif option == "covariates" and name == editor.spec.baseline_column:
        role = "the baseline"
    elif name in formula.outcome_names:
        role = "an outcome"
        condition = "you mean its first visit"
        remedies.append(SetOption("baseline", condition=condition, description="name that visit"))
    else:
        return
    raise _build_conflict_error(option, name, role, remedies)


def _check_characteristic_conflicts(
    option: str, name: str, entries: dict[str, str], editor: CallEditor
) -> None:
    if name in (*editor.formula.factors, *editor.formula.subject):
        raise _build_characteristic_error(name, "is part of the design")


def _check_set_conflicts(
    option: str, name: str, entries: dict[str, str], editor: CallEditor
) -> None:
    factors = editor.formula.factors
    if name in editor.formula.outcome_names:
        remedy = ManualStep("name a column that was known before treatment")
        raise _build_conflict_error(option, name, "the outcome", [remedy])
    # Beside another column, a factor only says that the clusters' labels restart in each level.
    if name not in factors or (option == "cluster" and not set(entries) <= set(factors)):
        return
    remedies: list[Remedy] = []
    if changes := editor.remove_factors(name):
        description = f"remove {name!r} from the formula"
        remedies.append(combine_changes(changes, description, "its levels are not to be compared"))
    others = [other for other in entries if other != name] or None
    condition = "its levels are to be compared"
    remedies.append(SetOption(option, others, condition=condition, description="keep the factor"))
    raise _build_conflict_error(option, name, "a factor of the formula", remedies)


def _allow_any_column(option: str, name: str, entries: dict[str, str], editor: CallEditor) -> None:
    """Accept a column whatever other role it has."""


def _build_conflict_error(option: str, name: str, role: str, remedies: list[Remedy]) -> DesignError:
    return DesignError(
        code="conflicting-roles",
        message=t"{name!r} cannot be in {Option(option)}, as it is {role}.",
        remedies=remedies,
        fields={"column": name, "option": option},
    )


def _build_characteristic_error(name: str, problem: str) -> DesignError:
    return DesignError(
        code="invalid-characteristic",
        message=t"{name!r} {problem}, so it cannot be in {Option('characteristics')}.",
        remedies=[ManualStep("remove it from that option")],
        fields={"column": name},
    )


def _reject_dates(entry: _Entry, noun: str, instruction: str) -> None:
    if entry.column.dtype.kind in "mM":
        raise DesignError(
            code="unsupported-value-type",
            message=f"The {noun} {entry.name!r} contains dates or durations.",
            remedies=[ManualStep(instruction)],
            fields={"column": entry.name},
        )


def _read_covariate(entry: _Entry) -> SubjectColumn:
    _reject_dates(entry, "covariate", "convert it to numbers first")
    name, column = entry.name, entry.column
    if entry.is_declared_categorical or (entry.order is None and not _has_order(column, name)):
        return _read_categories(entry)
    if entry.order is not None:
        return _read_scale(entry.name, entry.column, entry.order)
    is_centre, labels = NamePattern.CENTRE_COLUMN.occurs_in(name), get_coded_labels(column)
    # With two values, a scale and categories give the same adjustment.
    if len(labels) > 2 and column.nunique() > 2:
        return _read_labelled_covariate(entry, labels, is_centre=is_centre)
    covariate = _read_scale(entry.name, entry.column, entry.order)
    if not is_centre or covariate.distinct_count <= 2:
        return covariate
    note = _build_numeric_note(entry, "a number", "its values only identify centres or strata")
    return replace(covariate, diagnostics=(*covariate.diagnostics, note))


def _read_baseline(entry: _Entry) -> SubjectColumn:
    """Read the baseline on the outcome's scale: with its order, or with its transformation."""
    _reject_dates(entry, "baseline", "name the column of the outcome's value before treatment")
    if len(outcomes := entry.editor.formula.outcomes) != 1:
        changes = [
            SetOption("baseline_column", None),
            entry.editor.add_names("covariates", entry.name),
        ]
        raise DesignError(
            code="invalid-option",
            message=t"{Option('baseline_column', entry.name)} is the baseline of one outcome, and "
            t"this analysis has several.",
            remedies=[combine_changes(changes, "adjust for it as a covariate")],
            fields={"option": "baseline_column"},
        )
    (response,), column, title = outcomes, entry.column, None
    order = entry.order or (entry.editor.spec.order or {}).get(response.text)
    sources = entry.columns.find_mentioned(response.text)
    if response.is_expression and len(sources) == 1:
        column, _ = evaluate_expression(response.text, entry.columns, lambda _: entry.column)
        pattern = rf"(?<!\w){re.escape(sources[0])}(?!\w)"
        title = re.sub(pattern, lambda _: entry.name, response.text)
    baseline = _read_scale(entry.name, column, order)
    # A mean takes the positions of ordered words as numbers, in the outcome and in its baseline.
    scale: Literal["ordered", "number"] = "ordered" if baseline.limits else "number"
    return replace(baseline, title=title or baseline.title, scale=scale, baseline_of=0)


def _read_labelled_covariate(entry: _Entry, labels: list[str], *, is_centre: bool) -> SubjectColumn:
    """Read labelled codes as a scale if their labels or their file say so, and else categories."""
    name, label_list = entry.name, format_list(labels, 8)
    # Centres may be labelled 'C1' or '101', which only look like a scale.
    if is_ordinal_scale(labels) and not is_centre:
        reason = "its labels form one"
    elif level := get_ordered_measurement_level(entry.column):
        reason = f"the file gives its measurement level as {level!r}"
    else:
        order = entry.column.dropna().drop_duplicates().sort_values().tolist()
        as_scale = SetOption(
            "order",
            {name: order},
            condition="they are a scale, in that order",
            description="treat it as a scale",
        )
        note = Diagnostic(
            code="covariate-as-categorical",
            message=f"{name!r} was adjusted for as categories, since nothing indicates that its "
            f"labelled codes are a scale: {label_list}.",
            remedies=[as_scale],
            fields={"column": name},
        )
        return replace(_read_categories(entry), diagnostics=(note,))
    note = _build_numeric_note(entry, f"a scale, as {reason}: {label_list}", "they have no order")
    # Some programs mark every numeric column as a scale, which is implausible for centres.
    if is_centre and not is_ordinal_scale(labels):
        note = note.copy_with(severity="warning")
    covariate = _read_scale(entry.name, entry.column, entry.order)
    return replace(covariate, diagnostics=(*covariate.diagnostics, note))


def _build_numeric_note(entry: _Entry, treatment: str, condition: str) -> Diagnostic:
    listed = entry.editor.get_names("covariates")
    texts = [f"C({entry.name})" if text == entry.text else text for text in listed]
    description = "treat them as categories"
    return Diagnostic(
        code="covariate-as-numeric",
        message=f"{entry.name!r} was adjusted for as {treatment}.",
        remedies=[SetOption("covariates", texts, condition=condition, description=description)],
        fields={"column": entry.name},
    )


def _read_characteristic(entry: _Entry) -> SubjectColumn:
    if entry.column.dtype.kind in "mM":
        raise _build_characteristic_error(entry.name, "contains dates or durations")
    if entry.order is None and (
        entry.is_declared_categorical or not _has_order(entry.column, entry.name)
    ):
        return _read_categories(entry)
    column = _read_scale(entry.name, entry.column, entry.order)
    # A suspect value affects one row of a descriptive table, and not the conclusion.
    notes = tuple(diagnostic.copy_with(severity="note") for diagnostic in column.diagnostics)
    return replace(column, diagnostics=notes)


def _has_order(column: pd.Series, name: str) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(column.cat.ordered)
    if column.dtype.kind in "biuf":
        return column.dtype.kind != "b"
    values = factorize_column(column, name)[1].tolist()
    texts = [value.strip() for value in values if isinstance(value, str)]
    if not texts:
        return all(isinstance(v, Real | Decimal) and not isinstance(v, bool) for v in values)
    # Text such as '1', '2', '3' or '007' is categorical; only a measurement is not.
    is_coded = len(values) <= _MAX_TEXT_CODES or any(re.fullmatch(r"0\d+", text) for text in texts)
    return not is_coded and is_mostly_numeric(column, name)


def _read_scale(name: str, column: pd.Series, order: Order) -> SubjectColumn:
    scores = read_scores(column, name, order)
    return SubjectColumn(
        name,
        scores.title,
        # With a detection limit, only the order of the values is known.
        "ordered" if scores.categories or scores.limits else "number",
        scores.values,
        scores.categories,
        limits=scores.limits,
        diagnostics=scores.diagnostics,
    )


def _read_categories(entry: _Entry) -> SubjectColumn:
    name, count = entry.name, entry.column.nunique()
    if count > MAX_CELLS:
        raise DesignError(
            code="limit-exceeded",
            message=f"The column {name!r} has {count:,} categories; the limit is {MAX_CELLS:,}.",
            remedies=[
                ManualStep("merge them into a few"),
                ManualStep("convert it to numbers", condition="it is a measurement"),
            ],
            fields={"limit": "categories", "column": name},
        )
    factor, codes = read_factor(entry.column, name, entry.order)
    factor.select(np.bincount(codes[codes >= 0], minlength=len(factor)) > 0).require_valid_levels()
    labels = {float(code): label for code, label in enumerate(factor.labels)}
    values, levels = _convert_to_floats(codes), factor.to_index()
    return SubjectColumn(name, factor.title, "category", values, labels, levels=levels)


def _read_subgroup(entry: _Entry) -> SubjectColumn:
    name, count = entry.name, entry.column.nunique()
    if not 2 <= count <= _MAX_SUBGROUP_LEVELS:
        instruction = "cut it into a few classes" if count > 1 else "remove it from that option"
        raise DesignError(
            code="invalid-option",
            message=t"A column of {Option('subgroups')} must have 2 to {_MAX_SUBGROUP_LEVELS} "
            t"levels; {name!r} has {count:,}.",
            remedies=[ManualStep(instruction)],
            fields={"option": "subgroups", "column": name},
        )
    return _read_categories(entry)


def _read_set_labels(entry: _Entry) -> SubjectColumn:
    ids, labels = read_ids(entry.column, entry.name), get_value_labels(entry.column)
    return SubjectColumn(
        entry.name,
        get_variable_label(entry.column) or entry.name,
        "category",
        _convert_to_floats(ids.codes),
        levels=ids.values.map(lambda value: labels.get(value, value)) if labels else ids.values,
        diagnostics=tuple(check_missing_levels(entry.column, entry.name)),
    )


def _read_status(entry: _Entry) -> SubjectColumn:
    codes, values = factorize_column(entry.column, entry.name)
    # Two spellings of one status must not count as a status that varies.
    merged, _ = pd.factorize(pd.Index([normalize_event(value) for value in values.tolist()]))
    levels = values[np.unique(merged, return_index=True)[1]]
    by_row = _convert_to_floats(remap_codes(codes, merged))
    return SubjectColumn(entry.name, entry.name, "category", by_row, levels=levels)


def _read_times(entry: _Entry) -> SubjectColumn:
    require_numeric_times(entry.column, entry.name)
    numbers = parse_numbers(entry.column, entry.name)
    times = numbers.values
    if invalid := [*numbers.limits.values(), *np.unique(times[(times < 0) | np.isinf(times)])]:
        raise DesignError(
            code="invalid-followup-time",
            message=f"The time {entry.name!r} contains {format_levels(invalid)}.",
            remedies=[ManualStep("give each time as a finite number of at least 0")],
            fields={"column": entry.name},
        )
    return SubjectColumn(
        entry.name, get_variable_label(entry.column) or entry.name, "number", times
    )


def _convert_to_floats(codes: Codes) -> Floats:
    return np.where(codes < 0, np.nan, codes)


class Role(NamedTuple):
    """How the columns of one option are read.

    Attributes
    ----------
    noun : str
        What messages call such a column.
    varying_remedy : Remedy or None
        The remedy for a column that varies within subjects, besides correcting the rows.
    defines_sets : bool
        Whether the combinations of the columns' values are sets of subjects.
    """

    noun: str
    read: Callable[[_Entry], SubjectColumn]
    check_conflicts: Callable[[str, str, dict[str, str], CallEditor], None]
    varying_remedy: Remedy | None = None
    defines_sets: bool = False


_USE_INITIAL_VALUE = ManualStep("use its value before treatment", condition="it changes over time")
_USE_FIRST_TIME = ManualStep("give the time of the first such event, or else a blank")
_USE_FIRST_EVENT = ManualStep("give the first event and its time, or else the last contact")

COVARIATE_ROLES = ("baseline_column", "covariates")

ROLES = frozendict(
    baseline_column=Role("baseline", _read_baseline, _check_covariate_conflicts),
    covariates=Role("covariate", _read_covariate, _check_covariate_conflicts, _USE_INITIAL_VALUE),
    characteristics=Role(
        "characteristic", _read_characteristic, _check_characteristic_conflicts, _USE_INITIAL_VALUE
    ),
    strata=Role(
        "stratum", _read_set_labels, _check_set_conflicts, _USE_INITIAL_VALUE, defines_sets=True
    ),
    cluster=Role("cluster", _read_set_labels, _check_set_conflicts, defines_sets=True),
    subgroups=Role("subgroup", _read_subgroup, _check_set_conflicts, _USE_INITIAL_VALUE),
    status=Role("status", _read_status, _allow_any_column, _USE_FIRST_EVENT),
    followup=Role("follow-up time", _read_times, _allow_any_column, _USE_FIRST_EVENT),
    events=Role("event time", _read_times, _allow_any_column, _USE_FIRST_TIME),
    intercurrent=Role("event time", _read_times, _allow_any_column, _USE_FIRST_TIME),
)

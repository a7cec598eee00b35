"""`Rows`: the design columns of a table as read, before any outcome is attached."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from itertools import permutations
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
    format_count,
    format_levels,
    format_list,
    suggest_names,
)
from ..options import AnalysisSpec
from ..preprocessing.columns import Codes, remap_codes, to_dataframe
from ..preprocessing.metadata import DEFAULT_SUBJECT
from ..preprocessing.missing_codes import check_missing_levels
from ..preprocessing.times import Stage
from ..stats.arrays import Bools
from ..stats.observations import NO_EVENT
from .codes import (
    Ids,
    combine_codes,
    combine_known_codes,
    count_distinct,
    find_varying_units,
    reduce_to_units,
)
from .columns import Columns
from .counts import find_count_column
from .factors import Factor, read_factor, read_ids
from .formula import CallEditor, ParsedFormula
from .outcomes import EventTypes
from .patterns import NamePattern
from .subject_columns import COVARIATE_ROLES, SubjectColumn, read_subject_columns
from .visit_labels import is_visit_factor, parse_stage


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    """The design columns of a table. Every array has one entry for each row of the table.

    Attributes
    ----------
    formula : ParsedFormula
        With the subject filled in from `spec`.
    factors : tuple of Factor
        The formula's factors, with all levels whether or not they have a value.
    periods : Factor or None
        A crossover's periods.
    codes : dict
        Each row's level of each factor, and its period.
    filled_factors : frozenset
        The factors whose level some rows took from their subject's other rows.
    status_types : array or None
        For each level of the status column, its index in `event_names`, or `NO_EVENT`.
    unused_names : list of str
        The columns that neither the formula nor `period` names.
    baseline_candidate : str or None
        An unused column, such as BASE, that seems to hold the outcome's baseline value.
    count_column : str or None
        A column that seems to say how many subjects each row stands for.
    outcome_count : int
        The number of outcomes, each of which can give a check a false positive.
    """

    formula: ParsedFormula
    spec: AnalysisSpec
    columns: Columns
    factors: tuple[Factor, ...]
    periods: Factor | None
    codes: dict[str, Codes]
    ids: tuple[Ids, ...]
    subject_columns: tuple[SubjectColumn, ...]
    filled_factors: frozenset[str]
    status_types: Codes | None
    event_names: tuple[str, ...]
    unused_names: list[str]
    baseline_candidate: str | None
    count_column: str | None
    outcome_count: int
    diagnostics: tuple[Diagnostic, ...]
    cache: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def edits(self) -> CallEditor:
        return CallEditor(self.formula, self.spec)

    @property
    def covariates(self) -> list[SubjectColumn]:
        return [column for column in self.subject_columns if column.role in COVARIATE_ROLES]

    @cached_property
    def subject(self) -> Codes:
        """Each row's subject, or -1 if its id is missing."""
        return number_subjects(self.ids, self.formula)

    @cached_property
    def status_event(self) -> Codes | None:
        """Each row's type of event according to the status column, if there is one."""
        if self.status_types is None:
            return None
        return remap_codes(self.get_subject_columns("status")[0].codes, self.status_types)

    @cached_property
    def has_event(self) -> Bools | None:
        """Whether each row has an event by the status or a time column; None without either."""
        if columns := self.get_subject_columns("events"):
            return np.asarray(
                np.logical_or.reduce([~np.isnan(column.values) for column in columns])
            )
        return None if self.status_event is None else self.status_event != NO_EVENT

    @property
    def time_columns(self) -> list[SubjectColumn]:
        """The columns of times, which are compared with those of the visits."""
        roles = ("followup", "events", "intercurrent")
        return [*self.get_subject_columns(role) for role in roles]

    def get_subject_columns(self, role: str) -> list[SubjectColumn]:
        return [column for column in self.subject_columns if column.role == role]

    def get_factor(self, name: str) -> Factor:
        if self.periods and name == self.periods.name:
            return self.periods
        return self.factors[self.formula.factors.index(name)]

    def encode(self, factor: Factor) -> Codes:
        """Return each row's level of a factor that has lost some levels; -1 for those."""
        return factor.encode(self.codes[factor.name], self.get_factor(factor.name).levels)

    def find_baseline(self, factor: Factor) -> int | None:
        """Return the index of the baseline among a factor's levels, if it is one of them."""
        return _find_baseline(self.spec, factor)

    def get_row_labels(self, positions: Codes) -> list[Any]:
        """Return the table's index at these positions, in table order."""
        return self.columns.rows[np.sort(positions)].tolist()

    def describe_rows(self, positions: Codes) -> str:
        """Return text such as "rows 3 and 7"."""
        noun = "row" if len(positions) == 1 else "rows"
        if self.columns.rows.is_unique:
            return f"{noun} {format_list(self.get_row_labels(positions))}"
        return f"the {noun} at position {format_list(np.sort(positions))}"


def cache_per_table[T](function: Callable[[Rows], T]) -> Callable[[Rows], T]:
    """Compute a function of `Rows` once, however many outcomes the table has."""
    key = f"{function.__module__}.{function.__qualname__}"

    @wraps(function)
    def get_cached(rows: Rows) -> T:
        if key not in rows.cache:
            rows.cache[key] = function(rows)
        result: T = rows.cache[key]
        return result

    return get_cached


def read_rows(formula: ParsedFormula, data: Any, spec: AnalysisSpec) -> Rows:
    """Read every column that the formula and the options name, except the outcomes."""
    data = to_dataframe(data)
    formula = replace(
        formula, subject=_resolve_subject(formula, spec) or _get_default_subject(data)
    )
    editor, columns = CallEditor(formula, spec), Columns(data, formula)
    count_column = find_count_column(columns, formula, spec)
    # Only counts, nested or clustered data may omit the subject. Elsewhere it was forgotten.
    needs_nesting = not (formula.subject or spec.cluster or count_column)
    if needs_nesting and len(formula.factors) < 2:
        raise _build_missing_subject_error(formula)
    _check_roles(editor, columns)
    columns.set_variable_labels(spec.variable_labels or {})

    factors, codes = {}, {}
    for name in formula.factors:
        factors[name], codes[name] = _read_design_factor(name, columns, editor)
    if needs_nesting and not _has_nested_pair(list(codes.values())):
        raise _build_missing_subject_error(formula)
    row_count = len(columns.rows)
    ids = [read_ids(columns[name], name) for name in formula.subject]
    ids = ids or [Ids("row", pd.RangeIndex(1, row_count + 1), np.arange(row_count))]

    diagnostics = _complete_groups(factors, codes, ids, spec)
    filled_factors = frozenset(diagnostic.fields["factor"] for diagnostic in diagnostics)
    subject_columns = read_subject_columns(columns, editor)
    diagnostics += [
        d for name in formula.factors for d in check_missing_levels(columns[name], name)
    ]
    diagnostics += [d for column in subject_columns for d in column.diagnostics]
    periods = None
    if spec.period is not None:
        order = (spec.order or {}).get(spec.period)
        periods, codes[spec.period] = read_factor(columns[spec.period], spec.period, order)
    status_types, event_names = _classify_statuses(subject_columns, columns, spec)
    used_names = {*codes, *formula.subject, *formula.outcome_names}
    unused_names = [name for name in columns.names if name not in used_names]
    return Rows(
        formula=formula,
        spec=spec,
        columns=columns,
        factors=tuple(factors.values()),
        periods=periods,
        codes=codes,
        ids=tuple(ids),
        subject_columns=subject_columns,
        filled_factors=filled_factors,
        status_types=status_types,
        event_names=event_names,
        unused_names=unused_names,
        baseline_candidate=_find_baseline_column(formula, columns, unused_names, ids),
        count_column=count_column,
        outcome_count=max(len(formula.outcomes), 1),
        diagnostics=tuple(diagnostics),
    )


def number_subjects(ids: Sequence[Ids], formula: ParsedFormula) -> Codes:
    """Return each row's subject, numbered in the order of the ids; -1 if an id is missing."""
    # The id sorts first, so that '| group:id' and '| id' agree where the ids do not restart.
    columns = sorted(ids, key=lambda column: column.name in formula.factors)
    return combine_known_codes([column.codes for column in columns])


def _find_baseline(spec: AnalysisSpec, factor: Factor) -> int | None:
    baseline = spec.baseline
    if baseline is None:
        return None
    return factor.find(baseline.get(factor.name) if isinstance(baseline, Mapping) else baseline)


def _read_design_factor(name: str, columns: Columns, editor: CallEditor) -> tuple[Factor, Codes]:
    def suggest_remedies() -> list[Remedy]:
        return [editor.convert_continuous_factor(name, is_within=role) for role in (False, True)]

    return read_factor(columns[name], name, (editor.spec.order or {}).get(name), suggest_remedies)


def _has_nested_pair(codes: Sequence[Codes]) -> bool:
    """Return whether each level of one factor lies in one level of another, which has fewer."""
    is_labelled = np.minimum.reduce(codes) >= 0
    return bool(is_labelled.any()) and any(
        1 < count_distinct(outer) < count_distinct(inner) == count_distinct(inner, outer)
        for outer, inner in permutations([column[is_labelled] for column in codes], 2)
    )


def _complete_groups(
    factors: dict[str, Factor], codes: dict[str, Codes], ids: list[Ids], spec: AnalysisSpec
) -> list[Diagnostic]:
    """Replace placeholders and blanks in place, in every factor that may be between subjects."""
    notes = []
    for name in [name for name in factors if name not in (spec.within or ())]:
        original_codes = codes[name]
        for visits in [factor for factor in factors.values() if factor.name != name]:
            visit, baseline = codes[visits.name], _find_baseline(spec, visits)
            result = _replace_placeholders(factors[name], codes[name], visits, visit, ids, baseline)
            if result:
                factors[name], codes[name], note = result
                notes.append(note)
                break
        if filled := _fill_blanks(name, codes[name], ids):
            codes[name], note = filled
            notes.append(note)
        if codes[name] is not original_codes:
            completed = Ids(name, pd.Index(factors[name].levels), codes[name])
            ids[:] = [completed if column.name == name else column for column in ids]
    return notes


def _classify_statuses(
    subject_columns: Sequence[SubjectColumn], columns: Columns, spec: AnalysisSpec
) -> tuple[Codes | None, tuple[str, ...]]:
    for status in subject_columns:
        if status.role == "status" and status.levels is not None:
            types, column = EventTypes(spec.events or ()), columns[status.name]
            return types.classify(status.levels.tolist(), column), types.get_names(column)
    return None, ()


def _find_baseline_column(
    formula: ParsedFormula, columns: Columns, names: Sequence[str], ids: Sequence[Ids]
) -> str | None:
    """Return the only column named like BASE or 'pain_bl', if it has one number per subject."""
    if len(formula.outcomes) != 1:
        return None
    baseline = NamePattern.BASELINE_COLUMN
    names = [name for name in names if baseline.occurs_in(name)]
    if not names:
        return None
    stem = re.escape(NamePattern.CHANGE_AFFIX.regex.sub("", formula.outcomes[0].text))
    pattern = rf"({stem}[\W_]*)?({baseline.regex.pattern})([\W_]*({stem}|value|score))?"
    names = [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
    if len(names) != 1 or columns[names[0]].dtype.kind not in "iuf":
        return None
    values = columns[names[0]].to_numpy(dtype=float, na_value=np.nan)
    subject = combine_codes([column.codes + 1 for column in ids])
    is_valid = not np.isnan(values).all() and not len(find_varying_units(subject, values))
    return names[0] if is_valid else None


def _resolve_subject(formula: ParsedFormula, spec: AnalysisSpec) -> tuple[str, ...]:
    """Return the subject's columns, from the formula or from `spec`; none if neither has them."""
    specified = tuple(spec.subject or ())
    if specified and formula.subject and set(specified) != set(formula.subject):
        raise DesignError(
            code="conflicting-subject",
            message=t"The formula names the subject {':'.join(formula.subject)!r}, but "
            t"{Option('subject')} names {':'.join(specified)!r}.",
            remedies=[SetOption("subject", None, description="use the formula's subject")],
        )
    return formula.subject or specified


def _get_default_subject(frame: pd.DataFrame) -> tuple[str, ...]:
    name = frame.attrs.get(DEFAULT_SUBJECT)
    return (name,) if isinstance(name, str) and name in frame else ()


def _build_missing_subject_error(formula: ParsedFormula) -> DesignError:
    example = Option("formula", f"{formula.text} | subject")
    return DesignError(
        code="missing-option",
        message="The formula does not say which column identifies the subjects.",
        remedies=[ManualStep(t"write {example}, with that column's name"), SetOption("subject")],
        fields={"option": "subject"},
    )


def _check_roles(editor: CallEditor, columns: Columns) -> None:
    """Raise if a column has two roles, or an option names one that lacks the required role."""
    formula, spec = editor.formula, editor.spec
    outcomes = formula.outcome_names
    if spec.period is not None:
        _check_period(spec.period, editor)
    for name in sorted({*formula.factors, *formula.subject}.intersection(outcomes)):
        raise DesignError(
            code="conflicting-roles",
            message=f"{name!r} is both an outcome and part of the design.",
            remedies=[ManualStep("name it on one side of the '~' only")],
            fields={"column": name},
        )
    if isinstance(spec.outcome_label, str) and len(outcomes) > 1:
        labels = {outcomes[0]: spec.outcome_label}
        raise DesignError(
            code="invalid-option",
            message=t"{Option('outcome_label')} is one label for {len(outcomes)} outcomes.",
            remedies=[
                SetOption("outcome_label", labels, description="say which outcome it labels")
            ],
            fields={"option": "outcome_label"},
        )
    options = "baseline_column", "covariates", "characteristics", "subgroups"
    described = [columns.resolve_name(text) for name in options for text in editor.get_names(name)]
    ordered = [*formula.factors, *outcomes, *described, *editor.get_names("period")]
    _require_known_names("order", spec, ordered, "a factor, an outcome or a covariate")
    for option in ("outcome_label", "outcome_unit"):
        _require_known_names(option, spec, outcomes, "an outcome")
    for option in ("between", "within"):
        _require_known_names(option, spec, formula.factors, "a factor")
    for name in spec.within or ():
        if name in (*(spec.between or ()), *formula.subject):
            raise DesignError(
                code="conflicting-roles",
                message=f"{name!r} cannot be within subjects and also between subjects or part of "
                "their id.",
                remedies=[ManualStep("give it one role")],
                fields={"column": name, "option": "within"},
            )


def _require_known_names(
    option: str, spec: AnalysisSpec, known_names: Sequence[str], role: str
) -> None:
    names = getattr(spec, option)
    for name in names if isinstance(names, Mapping | tuple) else ():
        if name not in known_names:
            raise DesignError(
                code="invalid-option",
                message=t"{Option(option)} names {name!r}, which is not {role} of this analysis."
                t"{suggest_names(name, known_names)}",
                remedies=[ManualStep(f"remove it, or use {format_levels(known_names, 10, 'or')}")],
                fields={"option": option, "column": name},
            )


def _check_period(name: str, editor: CallEditor) -> None:
    formula = editor.formula
    remedy: Remedy
    if name in formula.factors:
        role = "a factor of the formula. The period is adjusted for and tested without being one"
        remedy = ManualStep("replace it with the treatment")
        if changes := editor.remove_factors(name):
            remedy = combine_changes(changes, "remove it from the formula")
    elif name in (*formula.subject, *formula.outcome_names):
        role = "the subject or the outcome"
        remedy = ManualStep("name the column that says in which period each value was measured")
    else:
        return
    raise DesignError(
        code="conflicting-roles",
        message=f"The period {name!r} is also {role}.",
        remedies=[remedy],
        fields={"column": name, "option": "period"},
    )


def _look_up_subject_levels(
    name: str, codes: Codes, ids: Sequence[Ids]
) -> tuple[Codes, Codes, bool]:
    """Return each row's subject, that subject's level, and whether any subject has two levels."""
    # In '| arm:id', only the id can link a row without an arm to its subject.
    other_ids = [column for column in ids if column.name != name] or ids
    subject = combine_known_codes([column.codes for column in other_ids])
    levels, varying = reduce_to_units(subject, codes)
    return subject, np.append(levels, -1)[subject], len(varying) > 0


def _fill_blanks(name: str, codes: Codes, ids: Sequence[Ids]) -> tuple[Codes, Diagnostic] | None:
    """Give each blank row its subject's level, unless some subject has two levels."""
    if codes.min() >= 0:
        return None
    subject, subject_level, is_varying = _look_up_subject_levels(name, codes, ids)
    is_filled = (codes < 0) & (subject_level >= 0)
    if is_varying or not is_filled.any():
        return None
    row_count, subject_count = int(is_filled.sum()), len(np.unique(subject[is_filled]))
    remedy = ManualStep(
        t"fill it in yourself, and set {Option('within', name)}",
        condition="it can change within a subject",
    )
    return np.where(is_filled, subject_level, codes), Diagnostic(
        code="group-filled-from-subject",
        message=f"{name!r} was blank in {format_count(row_count, 'row')} of "
        f"{format_count(subject_count, 'subject')}, and was filled in from their other rows, as no "
        "subject has two values of it.",
        remedies=[remedy],
        fields={"factor": name, "count": row_count, "subject_count": subject_count},
    )


def _replace_placeholders(
    arms: Factor, arm: Codes, visits: Factor, visit: Codes, ids: Sequence[Ids], baseline: int | None
) -> tuple[Factor, Codes, Diagnostic] | None:
    """Replace an arm such as 'Baseline', in the rows before randomisation, with the subject's arm.

    `arm` and `visit` are each row's level, and `baseline` an index of `visits`. A placeholder's
    cells at the later visits are empty, so the design could not be tested with it.
    """
    if len(arms) < 3 or (baseline is None and not is_visit_factor(visits)):
        return None
    is_labelled = (arm >= 0) & (visit >= 0)
    occurs = np.zeros((len(arms), len(visits)), dtype=bool)
    occurs[arm[is_labelled], visit[is_labelled]] = True
    if occurs.all():
        return None
    is_placeholder = _find_placeholders(arms, visits, occurs, baseline)
    if not is_placeholder.any() or occurs[~is_placeholder].any(axis=1).sum() < 2:
        return None

    real_arms = arms.restrict(~is_placeholder)
    real_arm = real_arms.encode(arm, arms.levels)
    subject, subject_arm, is_varying = _look_up_subject_levels(arms.name, real_arm, ids)
    has_placeholder = (real_arm < 0) & (arm >= 0) & (subject >= 0)
    is_replaced = has_placeholder & (subject_arm >= 0)
    count = int(is_replaced.sum())
    # If few of its subjects move on to another level, it is a real group that ended early.
    if 2 * count <= has_placeholder.sum():
        return None
    placeholders = format_levels(arms.select(is_placeholder).levels, conjunction="or")
    cause = f"{arms.name!r} is {placeholders} in {format_count(count, 'row')} at the first visits."
    if is_varying and any(column.name == arms.name for column in ids):
        raise DesignError(
            code="ambiguous-placeholder-rows",
            message=f"{cause} The same ids occur at several of its other levels, so it is unknown "
            "whose rows those are.",
            remedies=[ManualStep(f"write each subject's own {arms.name} in those rows")],
            fields={"factor": arms.name},
        )
    if is_varying:
        return None
    note = Diagnostic(
        code="placeholder-level-replaced",
        message=f"{cause} Each of those rows was given the level that its subject has later.",
        remedies=[ManualStep("correct those rows", condition="that is wrong")],
        fields={"factor": arms.name, "count": count},
    )
    return real_arms, np.where(is_replaced, subject_arm, real_arm), note


def _find_placeholders(arms: Factor, visits: Factor, occurs: Bools, baseline: int | None) -> Bools:
    """Return which arms are placeholders, given where each `occurs` (arms, visits)."""
    is_early = np.array([_is_pretreatment_label(label) for label in visits.labels])
    if baseline is not None:
        is_early[baseline] = True
    if visits.is_order_known:
        is_early[: max([occurs.any(axis=0).argmax(), *np.flatnonzero(is_early)]) + 1] = True
    is_only_early = occurs.any(axis=1) & ~occurs[:, ~is_early].any(axis=1)
    has_placeholder_name = np.array(
        [_is_pretreatment_label(t) or NamePattern.UNASSIGNED_ARM.matches(t) for t in arms.labels]
    )
    # A level with any other name must share no visit with the real arms.
    shares_visits = occurs[:, occurs[~is_only_early].any(axis=0)].any(axis=1)
    return is_only_early & (has_placeholder_name | ~shares_visits)


def _is_pretreatment_label(label: str) -> bool:
    stage = parse_stage(label)
    return label == "0" or (stage is not None and stage <= Stage.PRE)

"""Fit the secondary outcomes of an analysis: its design again, with another outcome."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..design import CallEditor, ParsedFormula, Response, parse_formula, quote_name
from ..diagnostics import (
    DesignError,
    Diagnostic,
    KeepRows,
    ManualStep,
    Option,
    Remedy,
    RowFilter,
    SetOption,
    SetReadOption,
    emit_warning,
    format_levels,
    suggest_names,
)
from ..inference.fit import Fit
from ..inference.fit_diagnostics import list_warnings
from ..inference.models import fit_design
from ..options import AnalysisSpec, check_compatibility
from ..preprocessing.filters import Filter, parse_filters
from ..results.factorial import FactorialResult
from ..validation import build_design
from .preparation import PreparedTable, prepare_table
from .source import LocatedSpec, resolve_levels

_TEXT_OPTIONS = ("outcome_label", "outcome_unit")
_PRIMARY_ONLY_OPTIONS = ("margin", "reference", "characteristics")
"""A secondary outcome takes its control from the primary fit's comparison."""


def list_secondary_outcomes(spec: AnalysisSpec) -> dict[str, str | None]:
    """Return, by name, the filtered column whose rows each outcome selects; None for a column."""
    filtered_columns = {row_filter.column for row_filter in parse_filters(spec.where or ())}
    outcomes: dict[str, str | None] = {}
    for text in spec.secondary or ():
        column, operator, value = map(str.strip, text.partition("="))
        outcomes |= {value: column} if operator and column in filtered_columns else {text: None}
    return outcomes


def check_secondary_options(spec: AnalysisSpec) -> None:
    """Raise for secondary outcomes that are invalid whatever the data are."""
    if not spec.secondary:
        return
    outcomes = list_secondary_outcomes(spec)
    for name in spec.secondary_better or ():
        if name not in outcomes:
            raise DesignError(
                code="invalid-option",
                message=t"{Option('secondary_better')} names {name!r}, which is not among the "
                t"secondary outcomes {format_levels(outcomes, 10)}.{suggest_names(name, outcomes)}",
                fields={"option": "secondary_better", "value": name},
            )
    primary = [response.text for response in parse_formula(str(spec.formula)).outcomes]
    row_filters = {Filter(column, "=", (name,)) for name, column in outcomes.items() if column}
    selects_primary_rows = not row_filters.isdisjoint(parse_filters(spec.where or ()))
    if selects_primary_rows or len({*primary, *outcomes}) < len(primary) + len(spec.secondary):
        raise DesignError(
            code="duplicate-outcome",
            message=t"{Option('secondary', spec.secondary)} repeats an outcome, or names the "
            t"primary one.",
            remedies=[ManualStep("name each outcome once")],
        )
    if spec.wide and spec.wide_pattern is None and None in outcomes.values():
        raise DesignError(
            code="incompatible-options",
            message=t"{Option('wide')} reshapes one outcome, so it cannot serve "
            t"{Option('secondary')}.",
            remedies=[
                ManualStep(
                    t"reshape with {Option('wide_pattern')}, and put {{outcome}} in the pattern"
                )
            ],
            fields={"options": ("wide", "secondary")},
        )


def remove_secondary_options[Spec: AnalysisSpec](spec: Spec) -> Spec:
    """Return `spec` without the labels, units and orders of the secondary outcomes."""
    names = set(list_secondary_outcomes(spec))
    # A column may be both a secondary outcome and a characteristic.
    names_by_option = dict.fromkeys(_TEXT_OPTIONS, names) | {
        "order": names - set(spec.characteristics or ())
    }
    changes: dict[str, Any] = {
        option: _remove_keys(value, removed_names)
        for option, removed_names in names_by_option.items()
        if names and isinstance(value := getattr(spec, option), Mapping)
    }
    return replace(spec, **changes)


def prepare_secondary_tables(spec: LocatedSpec, table: PreparedTable) -> dict[str, PreparedTable]:
    """Return the table of each outcome that selects rows, whose filter replaces the primary's."""
    tables = {}
    for name, column in list_secondary_outcomes(spec).items():
        if column is None:
            continue
        where = dict.fromkeys(
            f"{column}={name}" if Filter.from_text(text).column == column else text
            for text in spec.where or ()
        )
        with _attribute_errors(name):
            tables[name] = rows = prepare_table(replace(spec, where=list(where)), table.source)
        rows.diagnostics = [_remove_filter_remedy(item, column) for item in rows.diagnostics]
    return tables


def fit_secondary_outcomes(
    spec: AnalysisSpec,
    table: PreparedTable,
    secondary_tables: Mapping[str, PreparedTable],
    primary: Fit,
) -> list[FactorialResult]:
    """Fit each outcome, and emit the warnings that the primary outcome does not share."""
    results = []
    for name, column in list_secondary_outcomes(spec).items():
        with _attribute_errors(name):
            fit = _fit_outcome(spec, secondary_tables.get(name, table), primary, name, column)
        for warning in list_warnings(fit):
            if warning not in list_warnings(primary):
                emit_warning(_attribute_diagnostic(warning, name))
        results.append(FactorialResult(fit))
    return results


def _fit_outcome(
    spec: AnalysisSpec, table: PreparedTable, primary: Fit, name: str, column: str | None
) -> Fit:
    formula = parse_formula(str(table.formula))
    if column is None:
        # The name is never parsed, so that it cannot inject an expression into the formula.
        text = f"{quote_name(name)} ~{formula.text.partition('~')[2]}"
        formula = replace(formula, text=text, outcomes=(Response(name),))

    changes: dict[str, Any] = dict.fromkeys(_PRIMARY_ONLY_OPTIONS)
    if column is None:
        # Only an outcome that is a selection of rows has its own values in that column.
        changes["baseline_column"] = None
    changes["better"] = (spec.secondary_better or {}).get(name)
    for option in _TEXT_OPTIONS:
        value = getattr(spec, option)
        changes[option] = value.get(name) if isinstance(value, Mapping) else None
    if column is not None and "PARAM" not in table.frame:
        changes["outcome_label"] = changes["outcome_label"] or name
    if spec.order:
        unused = {
            *primary.design.outcome_names,
            *list_secondary_outcomes(spec),
            *(spec.characteristics or ()),
        }
        order = _remove_keys(spec.order, unused.difference(spec.covariates or ())) or {}
        if name in spec.order:
            order[formula.outcomes[0].text] = spec.order[name]
        changes["order"] = order or None

    outcome_spec = resolve_levels(replace(spec, **changes), table.frame).with_defaults()
    fit = _fit_available_visits(formula, table, outcome_spec, primary)
    fit.add_diagnostics(table.fit_diagnostics)
    return fit


def _fit_available_visits(
    formula: ParsedFormula, table: PreparedTable, spec: AnalysisSpec, primary: Fit
) -> Fit:
    """Fit an outcome without the options that name a visit at which it has no value."""
    check_compatibility(spec)
    try:
        fit = fit_design(build_design(formula, table.frame, spec), primary.settings)
    except DesignError as error:
        option, comparison = error.fields.get("option"), primary.comparison
        if error.code == "unknown-level" and option in ("baseline", "at"):
            return _fit_available_visits(formula, table, spec.with_changes({option: None}), primary)
        visits = comparison.visits if comparison and not spec.events else None
        if error.code != "too-few-levels" or not visits or error.fields["factor"] != visits.name:
            raise
        # An outcome that was measured once after the baseline is compared at that visit.
        index = visits.find(level := error.fields["level"])
        if index is None:
            raise
        text = CallEditor(formula, spec).remove_factors(visits.name)[0].value
        label = f"{spec.outcome_label or formula.outcomes[0].text} at {visits.level_titles[index]}"
        order = _remove_keys(spec.order or {}, [visits.name])
        spec = replace(spec, baseline=None, at=None, within=None, order=order, outcome_label=label)
        formula = replace(parse_formula(text), outcomes=formula.outcomes)
        visit_filter = Filter.from_remedy(KeepRows(visits.name, [level]))
        frame = table.frame[visit_filter.compute_mask(table.frame[visits.name])]
        fit = fit_design(build_design(formula, frame, spec), primary.settings)
    assert isinstance(fit, Fit)
    return fit


def _remove_keys(mapping: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any] | None:
    return {key: value for key, value in mapping.items() if key not in keys} or None


def _remove_filter_remedy(diagnostic: Diagnostic, column: str) -> Diagnostic:
    """Another filter on `column` would change the rows of the primary outcome."""
    for remedy in diagnostic.remedies:
        if isinstance(remedy, RowFilter) and remedy.column == column:
            return diagnostic.copy_with(
                remedies=[ManualStep("correct those rows", condition=remedy.condition)]
            )
    return diagnostic


@contextmanager
def _attribute_errors(outcome: str) -> Iterator[None]:
    try:
        yield
    except DesignError as error:
        raise DesignError.from_diagnostic(
            _attribute_diagnostic(error.diagnostic, outcome)
        ) from None


def _attribute_diagnostic(diagnostic: Diagnostic, outcome: str) -> Diagnostic:
    """Name the secondary outcome, and drop the remedies that would change the primary analysis."""
    remedies: list[Remedy] = []
    for remedy in diagnostic.remedies:
        match remedy:
            case (
                ManualStep() | SetReadOption() | RowFilter() | SetOption("order" | "ignore_checks")
            ):
                remedies.append(remedy)
            case SetOption("better", value):
                remedies.append(replace(remedy, name="secondary_better", value={outcome: value}))
    attributed = diagnostic.copy_with(
        prefix=f"For the secondary outcome {outcome!r}: ", remedies=remedies
    )
    attributed.fields["secondary"] = outcome
    return attributed

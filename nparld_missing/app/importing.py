"""Convert a saved analysis, or the change that a remedy makes, to entries of the form.

The conversion runs once, and need not be complete. Each option that the form then fails to
reproduce becomes an `Override`, so the analysis that runs is the one that was imported.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..design import parse_formula, quote_name
from ..diagnostics import CombinedRemedy, NparldError, Remedy, SetOption, format_level
from ..options.spec import split_missing_codes
from ..options.syntax import join_list
from ..pipeline.analysis import Analysis
from ..pipeline.preparation import ROW_NUMBER
from ..pipeline.source import get_id_columns, is_wide
from ..pipeline.storage import get_explicit_options
from ..preprocessing.columns import fold_text
from ..preprocessing.numbers import parse_number
from ..preprocessing.patterns import Pattern
from ..preprocessing.reshape import group_columns_by_outcome
from .form import Entries
from .missingness import DEATH_CHECK
from .roles import (
    ASSIGNED_VISITS,
    MAX_SWITCHING_PROPORTION,
    AnalysisForm,
    OptionPath,
    Override,
    flatten_options,
)
from .steps import AVERAGED_VISITS, DEFAULT_SEED, PAIRED_OPTIONS, run_steps
from .table import Table, Upload

_FILE_OPTIONS = ("sheet", "sep", "decimal", "encoding")
_COPIED_OPTIONS = (
    *(*_FILE_OPTIONS, "period", "status", "followup", "followup_unit", "censoring", "assume"),
    *("sequence", "assign_visits", "visit_window", "means"),
    *("better", "title", "replicates", "covariance", "multiplicity", "alpha", "resamples", "seed"),
)
_LIST_OPTIONS = ("where", "strata", "cluster", "secondary", "characteristics", "subgroups")
_FORMULA = ("formula", None)
_INITIAL_OPTIONS = flatten_options(Analysis())


@dataclass(frozen=True)
class Import:
    """An analysis to take over.

    Attributes
    ----------
    previous : Analysis or None
        For a remedy, the analysis without it. Only the difference is imported.
    edited_names : frozenset of str
        The fields that the import must not set: those that the user changed while it waited for
        a table, and those that a remedy leaves to the user.
    """

    analysis: Analysis
    previous: Analysis | None = None
    edited_names: frozenset[str] = frozenset()


def split_remedy(remedy: Remedy) -> tuple[Remedy, frozenset[str]]:
    """Return `remedy` without the placeholders that a required field then asks for, and those."""
    if not isinstance(remedy, CombinedRemedy) or SetOption("followup") not in remedy.changes:
        return remedy, frozenset()
    changes = tuple(change for change in remedy.changes if change != SetOption("followup"))
    return replace(remedy, changes=changes), frozenset({"followup"})


def build_imported_form(
    upload: Upload, entries: Entries, overrides: Mapping[OptionPath, Override], source: Import
) -> AnalysisForm:
    """Return the form with the entries and overrides that reproduce `source.analysis`."""
    edited = {key[0]: entry for key, entry in entries.items() if key[0] in source.edited_names}
    analysis = _normalize_options(upload, source.analysis)
    analysis = replace(analysis, **{n: v for n, v in edited.items() if n in _FILE_OPTIONS})
    target, presets = flatten_options(analysis), _list_presets(upload, analysis)
    paths = set(target)
    if source.previous is not None:
        before = flatten_options(source.previous)
        paths = {path for path in {*target, *before} if target.get(path) != before.get(path)}
        unchanged = _list_presets(upload, source.previous)
        if unchanged.get("outcome") != presets.get("outcome"):
            # The remedy names another column of the same outcome, for which all entries hold.
            unchanged = {}
        elif source.previous.status != analysis.status:
            del unchanged["followup"]
        presets = {n: v for n, v in presets.items() if n not in unchanged or unchanged[n] != v}
    presets = {name: value for name, value in presets.items() if name not in source.edited_names}

    # Options without a field, such as `split`, must be in effect while the fields are asked.
    retained = {path: item for path, item in overrides.items() if path not in paths}
    form = run_steps(
        AnalysisForm(
            upload, entries, retained | _create_overrides(target, paths - {_FORMULA}), presets
        )
    )
    if analysis.formula is not None and not _has_same_model(Analysis(**form.options), analysis):
        presets = {n: v for n, v in _list_presets(upload, analysis).items() if n not in edited}
        spelling = {name: getattr(source.analysis, name) for name in ("formula", "subject")}
        target = flatten_options(replace(analysis, **spelling))
        target.setdefault(("seed", None), DEFAULT_SEED)
        retained, paths = {}, set(target)
        form = run_steps(AnalysisForm(upload, entries, _create_overrides(target, paths), presets))

    own = form.flatten_own_options()
    if source.previous is None:
        # An option that the file omits must stay unset, but for a guessed control and the seed.
        paths |= own.keys() - {("reference", None), ("seed", None)}
    # A saved file states the defaults, and some of those depend on the test.
    explicit = Analysis(**get_explicit_options(Analysis(test=analysis.test)))
    defaults = flatten_options(explicit) | flatten_options(Analysis().with_defaults())
    form.overrides = retained | {
        path: Override(target.get(path), own.get(path))
        for path in paths
        if (defaults | target).get(path) != (defaults | own).get(path) and path[0] not in edited
    }
    return form


def _create_overrides(
    values: Mapping[OptionPath, Any], paths: set[OptionPath]
) -> dict[OptionPath, Override]:
    return {path: Override(values.get(path), _INITIAL_OPTIONS.get(path)) for path in paths}


def _normalize_options(upload: Upload, analysis: Analysis) -> Analysis:
    """Return an equivalent analysis that can be read without its formula, and names no file."""
    analysis = replace(analysis, file=None)
    if analysis.formula is None:
        return analysis
    formula = parse_formula(analysis.formula)
    if analysis.subject and not formula.subject:
        ids = ":".join(map(quote_name, analysis.subject))
        analysis = replace(analysis, formula=f"{analysis.formula} | {ids}", subject=None)
    global_codes, codes_by_column = split_missing_codes(analysis.na)
    if not (codes_by_column and is_wide(analysis) and formula.outcomes):
        return analysis
    # A missing-value code may name a wide table's outcome, which exists only after reshaping.
    try:
        table = upload.load_table(replace(analysis, na=None, where=None))
        groups = group_columns_by_outcome(
            table.names,
            outcome=formula.outcomes[0].text,
            columns=analysis.wide,
            pattern=analysis.wide_pattern,
        )
    except NparldError:
        return analysis
    for name in codes_by_column.keys() & groups.keys() - set(table.names):
        codes = codes_by_column.pop(name)
        for column in groups[name]:
            # The reader reports a code that is in none of its column's cells.
            values = set(map(_fold_value, table.count_rows_by_value(column)))
            if present := [code for code in codes if _fold_value(code) in values]:
                codes_by_column[column] = [*codes_by_column.get(column, ()), *present]
    return replace(analysis, na=[*global_codes, frozendict(codes_by_column)])


def _fold_value(value: Any) -> float | str:
    number = parse_number(value)
    return fold_text(format_level(value)) if number is None else number


def _has_same_model(first: Analysis, second: Analysis) -> bool:
    def describe_model(analysis: Analysis) -> object:
        if analysis.formula is None:
            return None
        formula = parse_formula(analysis.formula)
        return (
            formula.outcomes,
            set(map(frozenset, formula.terms)),
            set(get_id_columns(analysis)) - {ROW_NUMBER},
            analysis.test,
            set(analysis.wide or ()),
            analysis.wide_pattern,
        )

    return describe_model(first) == describe_model(second)


def _list_presets(upload: Upload, analysis: Analysis) -> dict[str, Any]:
    """Return the value of each field by name. An option that is None is an entry too."""
    presets = {name: getattr(analysis.with_defaults(), name) for name in _COPIED_OPTIONS}
    presets |= {name: getattr(analysis, name) or () for name in _LIST_OPTIONS}
    global_codes, codes_by_column = split_missing_codes(analysis.na)
    presets["na"] = (
        *((None, code) for code in global_codes),
        *((name, code) for name, codes in codes_by_column.items() for code in codes),
    )
    presets["seed"] = DEFAULT_SEED if analysis.seed is None else analysis.seed
    presets["labels"] = analysis.labels is not False
    presets["skiprows"], presets["all_rows"] = analysis.skiprows, False
    if isinstance(analysis.skiprows, tuple):
        is_leading = analysis.skiprows == tuple(range(len(analysis.skiprows)))
        presets["all_rows"] = is_leading and analysis.header == (0,)
        presets["skiprows"] = len(analysis.skiprows) if presets["all_rows"] else None
    if analysis.formula is None:
        return presets
    try:
        table = upload.load_table(analysis)
        return presets | _list_model_presets(analysis, table) | _infer_roles(analysis, table)
    except NparldError:
        # The form reports the error, or else the analysis runs as written and the review does.
        return presets


def _list_model_presets(analysis: Analysis, table: Table) -> dict[str, Any]:
    covariates = {table.columns.resolve_name(text): text for text in analysis.covariates or ()}
    test: str | None = analysis.test
    if test == "paired":
        specified = {n: v for n in ("method", "hypothesis") if (v := getattr(analysis, n))}
        test = next((name for name, item in PAIRED_OPTIONS.items() if item == specified), "other")
    presets = {
        "test": test,
        "covariates": tuple(covariates),
        "categories": tuple(n for n, text in covariates.items() if n != text and text[:2] == "C("),
        "margin": None if isinstance(analysis.margin, tuple) else analysis.margin,
        "posthoc": analysis.posthoc if isinstance(analysis.posthoc, tuple) else (),
        "sensitivity": {True: "always", False: "never"}.get(analysis.sensitivity),  # type: ignore[arg-type]
        "excludes_earlier": False,
        "rows_are_subjects": True,
        "visit_times": ", ".join(
            name if name == format_level(time) else f"{name}={format_level(time)}"
            for name, time in (analysis.visit_times or {}).items()
        ),
    }
    for name, direction in (analysis.secondary_better or {}).items():
        presets[f"secondary_better {name}"] = direction
    return presets | _list_event_presets(analysis)


def _list_event_presets(analysis: Analysis) -> dict[str, Any]:
    ignored, strategies = analysis.ignore_checks or (), analysis.intercurrent or {}
    sources = {
        "times": analysis.event_columns,
        "status": analysis.status,
        "words": analysis.events,
        "missing": DEATH_CHECK in ignored,
    }
    source = next((name for name, applies in sources.items() if applies), "none")
    events = tuple(analysis.event_columns.values() or analysis.events or ())
    return {
        "event_source": source,
        "event_columns" if source == "times" else "events": events,
        "event_order": events,
        "intercurrent": tuple(strategies),
        "ignore_checks": tuple(c for c in ignored if (c, source) != (DEATH_CHECK, "missing")),
        **{f"event_name {column}": name for name, column in analysis.event_columns.items()},
        **{f"strategy {column}": strategy for column, strategy in strategies.items()},
    }


def _list_sequence_presets(analysis: Analysis, outcome: str, treatment: str) -> dict[str, Any]:
    """Return the presets of a crossover with one row for each subject."""
    reference = analysis.reference
    presets = {
        "column_meaning": "periods" if analysis.wide_pattern is None else "treatments",
        "outcome_columns": analysis.wide,
        "period_order": analysis.wide,
        "wide_names": (outcome, treatment),
        "reference": reference.get(treatment) if isinstance(reference, Mapping) else reference,
    }
    for text, order in (analysis.sequence_treatments or {}).items():
        presets[f"sequence_columns {text}"] = order
        presets[f"sequence_treatments {text}"] = join_list(order)
    return presets


def _infer_roles(analysis: Analysis, table: Table) -> dict[str, Any]:
    """Return the presets that depend on the formula. `_has_same_model` verifies the result."""
    formula = parse_formula(str(analysis.formula))
    ids = [name for name in get_id_columns(analysis) if name != ROW_NUMBER]
    if not (formula.outcomes and formula.factors) or not set(ids) <= set(table.names):
        return {}
    outcome = formula.outcomes[0].text

    def is_within(name: str, units: list[str]) -> bool:
        if name not in table.names or name in (analysis.within or ()) or analysis.test == "paired":
            return True
        if name in (analysis.between or ()):
            return False
        return table.compute_varying_proportion(name, units) > MAX_SWITCHING_PROPORTION

    # In a crossover, the visit varies within a period, and the treatment between periods.
    periods = [name for name in table.names if name == analysis.period]
    factors = sorted(formula.factors, key=lambda name: name not in table.names)
    visit = next((name for name in factors[::-1] if is_within(name, [*ids, *periods])), None)
    groups = [name for name in factors if name != visit and name in table.names]
    is_nested = len(formula.terms) < 2 ** len(factors) - 1 and len(groups) > 1
    inner = groups.pop(1) if is_nested else None
    compared = [name for name in groups if periods or not is_within(name, ids)]

    def get_level(option: str, factor: str | None) -> Any:
        value = getattr(analysis, option)
        return value.get(factor) if isinstance(value, Mapping) else value

    def has_control(name: str) -> bool:
        labels = map(format_level, table.list_levels(name))
        return format_level(get_level("reference", name)) in labels

    arms = next(filter(has_control, compared), compared[0]) if compared else None
    studies = {
        "paired": analysis.test == "paired",
        "crossover": analysis.period,
        "nested": inner,
        "clustered": analysis.cluster,
        "stratified": analysis.strata,
        "parallel": arms,
    }
    # The fields identify a visit of a wide table by its column.
    columns = {name: name for name in analysis.wide or ()}
    if analysis.wide and analysis.wide_pattern:
        matches = Pattern.from_text(analysis.wide_pattern).match_columns(
            analysis.wide, require_all=True
        )
        columns = {m.visit[0]: name for name, m in matches.items() if m.outcome == outcome}
    order = analysis.order or {}
    visits = [columns.get(format_level(v), v) for v in order.get(visit or "", columns)]
    baseline, at = (get_level(option, visit) for option in ("baseline", "at"))
    baselines = {"visit": columns.get(baseline, baseline), "column": analysis.baseline_column}
    averaged = tuple(columns.get(v, v) for v in at) if isinstance(at, tuple) else ()
    has_one_row = visit is None and table.count_combinations(*ids) == len(table.frame)
    presets = {
        "study": next((study for study, applies in studies.items() if applies), "single"),
        "subject": ids[-1] if ids else None,
        "id_scope": ids[0] if len(ids) > 1 else None,
        "arms": arms,
        "inner": inner,
        "factors": tuple(name for name in groups if name != arms),
        "reference": get_level("reference", arms),
        "layout": "wide" if columns or has_one_row else "long",
        "outcome": outcome,
        "outcome_columns": tuple(columns.values()) or (outcome,),
        "wide_names": (outcome, visit),
        "visit": ASSIGNED_VISITS if analysis.assign_visits else visit,
        "visit_order": tuple(visits),
        "baseline": next((item for item in baselines.items() if item[1] is not None), None),
        "at": AVERAGED_VISITS if averaged else columns.get(at, at),
        "averaged_visits": averaged,
        "measurement_time": None if averaged else at,
        "outcome_label": get_level("outcome_label", outcome),
        "outcome_unit": get_level("outcome_unit", outcome),
        **{f"scale {name}": order.get(name, ()) for name in (outcome, *(analysis.secondary or ()))},
    }
    if analysis.sequence and analysis.wide:
        presets |= _list_sequence_presets(analysis, outcome, factors[0])
    return presets

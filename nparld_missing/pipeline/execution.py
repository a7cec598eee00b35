"""Fit a prepared table and run its follow-ups. All interfaces share these steps."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..design import parse_formula
from ..diagnostics import DesignError, SetOption, emit_warnings
from ..diagnostics.progress import ProgressMode
from ..inference.fit import Fit
from ..inference.fit_diagnostics import list_warnings
from ..inference.models import check_formula, create_builder, fit_model
from ..options import AnalysisSpec, check_compatibility
from ..options.types import thaw_value
from ..preprocessing.filters import Filter
from ..reporting.provenance import Provenance
from ..results.display import RunRecord
from ..results.factorial import FactorialResult
from ..results.paired import PairedResult
from ..results.sensitivity import SensitivityResult
from . import follow_ups, secondary
from .preparation import PreparedTable
from .source import LocatedSpec, SourceTable, resolve_levels
from .storage import format_toml, get_explicit_options

type Result = FactorialResult | PairedResult

_REPORT_OPTIONS = ("title", "multiplicity", "sensitivity")


@dataclass(frozen=True, eq=False)
class AnalysisRun[Spec: LocatedSpec]:
    """A finished analysis.

    `analysis` has the seed that was drawn, and the path and digest of the file that was read. The
    report of `result` includes the follow-ups, and says where the data came from.
    """

    analysis: Spec
    result: Result
    win_tables: Sequence[pd.DataFrame] = ()
    posthoc_tables: Sequence[pd.DataFrame] = ()
    sensitivities: Sequence[SensitivityResult] = ()


def check_analysis(spec: AnalysisSpec) -> None:
    """Raise for what is invalid whatever the data are."""
    if spec.formula is None:
        raise DesignError(
            code="missing-option",
            message="The analysis has no formula.",
            remedies=[SetOption("formula", description="give one")],
            fields={"option": "formula"},
        )
    check_compatibility(spec)
    secondary.check_secondary_options(spec)
    check_formula(parse_formula(spec.formula), spec.with_defaults())


def fit_table(spec: AnalysisSpec, table: PreparedTable, progress: ProgressMode = "auto") -> Result:
    """Fit the primary outcome and emit its warnings. The table's warnings join its notes."""
    check_analysis(spec)
    spec = replace(secondary.remove_secondary_options(spec), formula=table.formula)
    spec = resolve_levels(spec, table.frame).with_defaults()
    design = create_builder(parse_formula(str(table.formula)), table.frame, spec).build()
    spec = replace(
        spec, reference=follow_ups.select_control(spec, design), better=design.spec.better
    )
    fit = fit_model(spec, table.frame, design=replace(design, spec=spec), progress=progress)
    emit_warnings(list_warnings(fit))
    fit.add_diagnostics(table.fit_diagnostics)
    return FactorialResult(fit) if isinstance(fit, Fit) else PairedResult(fit)


def run_follow_ups[Spec: LocatedSpec](
    spec: Spec, table: PreparedTable, result: Result
) -> AnalysisRun[Spec]:
    """Run the follow-ups and secondary outcomes. `result` is copied, so it can serve again."""
    check_analysis(spec)
    source, result = table.source, copy.copy(result)
    run = AnalysisRun(replace(record_source(spec, source), seed=result.seed), result)
    secondary_tables = secondary.prepare_secondary_tables(spec, table)
    report_options = {
        name: value for name, value in spec.get_specified().items() if name in _REPORT_OPTIONS
    }
    if isinstance(result, FactorialResult):
        resolved = resolve_levels(spec, table.frame)
        run = replace(
            run,
            win_tables=follow_ups.compute_win_tables(resolved, result),
            posthoc_tables=follow_ups.compute_posthoc_tables(resolved, result),
            sensitivities=follow_ups.compute_sensitivities(resolved, result),
        )
        report_options["posthoc"] = [*run.win_tables, *run.posthoc_tables]
        report_options["secondary"] = secondary.fit_secondary_outcomes(
            spec, table, secondary_tables, result._fit
        )
        if spec.sensitivity:
            report_options["sensitivity"] = run.sensitivities

    reported_spec = replace(run.analysis, file=_get_reported_path(spec, source))
    options = _redact_id_filters(reported_spec, table)
    specified = reported_spec.get_specified().keys() - {"file", "sha256"}
    provenance = Provenance(
        file_name=source.name,
        sha256=source.sha256,
        sheet=source.sheet,
        row_count=len(source.frame),
        filters=table.filter_effects,
        secondary_filters={name: rows.filter_effects for name, rows in secondary_tables.items()},
        diagnostics=table.notes,
        options={name: thaw_value(value) for name, value in options.items() if name in specified},
        toml=format_toml(options),
    )
    result._record = RunRecord(provenance, report_options, list_input_paths(spec, source.path))
    return run


def record_source[Spec: AnalysisSpec](spec: Spec, source: SourceTable) -> Spec:
    """Return `spec` with the path and the digest of the file that was read."""
    return replace(spec, file=str(source.path) if source.path else None, sha256=source.sha256)


def list_input_paths(spec: LocatedSpec, data_path: Path | None) -> list[Path]:
    """Return the data files and the analysis file, which no output may replace."""
    return [path.absolute() for path in (data_path, spec._get_data_path(), spec._origin) if path]


def _get_reported_path(spec: LocatedSpec, source: SourceTable) -> str | None:
    """Return the data file's name or relative path. A report is shared, so it has no full path."""
    path = spec._get_data_path()
    if path is None or path.name != source.name:
        return source.name if source.path else None
    is_relative_key = path.absolute() == source.path and not Path(str(spec.file)).is_absolute()
    return spec.file if is_relative_key else source.name


def _redact_id_filters(spec: AnalysisSpec, table: PreparedTable) -> dict[str, Any]:
    """Return the options with each filter on ids made invalid, so that a copy of them raises."""

    def redact_filter(text: str) -> str:
        row_filter = Filter.from_text(text)
        noun = table.id_filter_nouns.get(row_filter.column)
        return (
            f"(a filter on {noun} ids, omitted from this report)"
            if noun and any(row_filter.values)
            else text
        )

    return get_explicit_options(spec) | (
        {"where": tuple(map(redact_filter, spec.where))} if spec.where else {}
    )

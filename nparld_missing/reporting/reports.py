"""Assemble the context of each text that has a template, and render it to a `Document`."""

import platform
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy

from .._version import __version__
from ..diagnostics import REPORT_FORMATTER, Diagnostic, format_list
from ..inference.comparison_result import ComparisonResult, compare_groups_unadjusted
from ..inference.describe import Description, MissingnessSummary, summarize_missingness
from ..inference.fit import Fit
from ..inference.fit_diagnostics import list_notes, list_warnings
from ..inference.missingness import Flow
from ..inference.sensitivity import Sensitivity
from ..inference.subgroups import SubgroupAnalysis
from ..options.types import Multiplicity
from . import labels, observed, tables
from .columns import build_count_column, build_number_column, build_table, tabulate_frame
from .context import (
    Context,
    build_context,
    check_reference,
    describe_dropout_check,
    describe_tests,
    list_report_warnings,
)
from .document import (
    Block,
    Column,
    Document,
    Heading,
    Paragraph,
    Table,
    build_list_section,
    number_captions,
)
from .events import build_decomposition_table, build_incidence_table
from .flow import SubjectFlow
from .follow_ups import describe_follow_up, is_adjusted_family
from .formatting import PROBABILITY_ROUNDING
from .groupings import MAX_TABULATED_STRATA, build_grouping_tables
from .plots.flow_chart import draw_flow_chart
from .rendering import TEMPLATE_DIRECTORY, render_blocks
from .scenarios import (
    describe_overview,
    describe_sensitivity,
    describe_uniform_grid,
    plot_tipping_map,
)
from .subgroups import describe_subgroups
from .summaries import (
    assemble_summary,
    build_omission_note,
    format_analysis_title,
    format_effect_note,
    format_missing_counts,
    list_comparison_facts,
    list_design_facts,
)
lazy from ..inference.paired import PairedFit
lazy from . import pairs
lazy from .plots.fit import (
    choose_data_style,
    plot_comparison,
    plot_data,
    plot_effects,
    plot_events,
    plot_missing,
)

_MAX_PATTERNS = 20
_MAX_TITLE_ITEMS = 3
_SENSITIVITY_TITLE = "Sensitivity to the assumption about missing values"


@dataclass(frozen=True, eq=False, kw_only=True)
class ReportContents:
    """What a report holds besides the fit.

    Attributes
    ----------
    result : ComparisonResult or None
        None if the design has no groups to compare.
    unrelated : list
        Each follow-up of another fit or comparison, with the clauses that say how it differs.
    filters : list of str
        The filters that selected the rows, in words.
    """

    result: ComparisonResult | None
    follow_ups: Sequence[pd.DataFrame]
    sensitivities: Sequence[Sensitivity]
    subgroups: SubgroupAnalysis | None
    unrelated: Sequence[tuple[pd.DataFrame | Sensitivity, list[str]]]
    secondary: Sequence[ComparisonResult]
    multiplicity: Multiplicity
    filters: Sequence[str]


def format_conclusion(fit: Fit, result: ComparisonResult | None) -> str:
    """Return the warnings, without their remedies, and then the conclusion, in one paragraph."""
    warnings = [
        REPORT_FORMATTER.format_message(w.message) for w in list_report_warnings(fit, result)
    ]
    blocks = render_blocks("conclusion", build_context(fit, result) | {"has_table": False})
    paragraphs = [block.text for block in blocks if isinstance(block, Paragraph)]
    return " ".join([*(["Caution:"] if warnings else []), *warnings, *paragraphs])


def build_fit_report(fit: Fit, contents: ReportContents, title: str | None) -> Document:
    result = contents.result
    comparison = result.comparison if result else None
    context, flow = build_context(fit, result), SubjectFlow(fit.design, comparison, fit.assume)
    missing = context["study"]["missing"]
    has_patterns = missing["count"] > 0 and not missing["has_one_occasion"]
    context |= {
        "version": __version__,
        "warnings": list_report_warnings(fit, result),
        "notes": [note for note in list_notes(fit) if note not in list_warnings(fit)],
        "filters": contents.filters,
        "flow": flow.describe(),
        "missing_counts": format_missing_counts(missing),
        "missingness": _describe_patterns(summarize_missingness(fit)) if has_patterns else None,
        "tests": context["tests"] or describe_tests(fit),
        "effect_note": format_effect_note(fit),
        "omission_note": build_omission_note(fit),
        "baseline": observed.describe_baseline(fit.design.as_scheduled),
        "cell_values": observed.describe_cell_values(Description.from_fit(fit)),
        "period_values": fit.design.crossover
        and observed.describe_cell_values(Description.from_fit(fit, by_period=True)),
        "data_style": choose_data_style(fit),
        "max_strata": MAX_TABULATED_STRATA,
        "primary": result and _describe_primary_result(result),
        "secondary": _describe_secondary(result, contents.secondary, contents.multiplicity),
        "sensitivities": [_describe_sensitivity_section(x, result) for x in contents.sensitivities],
        "overview": contents.sensitivities and describe_overview(contents.sensitivities),
        "sensitivity_notes": _list_sensitivity_notes(contents.sensitivities),
        "subgroups": contents.subgroups and describe_subgroups(contents.subgroups),
        "follow_ups": [describe_follow_up(fit, comparison, table) for table in contents.follow_ups],
        "has_families": any(map(is_adjusted_family, contents.follow_ups)),
        "unrelated": [_describe_unrelated(fit, *item) for item in contents.unrelated],
        "tables": {
            "design": Table.from_facts(list_design_facts(fit, comparison, for_report=True)),
            "flow": flow.build_table(),
            "incidence": build_incidence_table(fit),
            "primary_tests": tables.build_primary_test_table(fit),
            "statistics": tables.build_statistics_table(fit),
            "effects": _build_effect_table(fit),
            **build_grouping_tables(fit, comparison),
        },
        "figures": {
            "flow": partial(draw_flow_chart, stages=flow.build_stages()),
            "data": partial(plot_data, fit=fit),
            "effects": partial(plot_effects, fit=fit),
            "events": partial(plot_events, fit=fit),
            "missing": partial(plot_missing, fit=fit),
        },
    }
    return _render_report("report", context, title or _format_report_title(fit, context))


def _format_report_title(fit: Fit, context: Context) -> str:
    if not (comparison := context["comparison"]):
        return format_analysis_title(fit)
    outcomes = format_list((outcome.title for outcome in fit.design.outcomes), _MAX_TITLE_ITEMS)
    levels = format_list(comparison["levels"], _MAX_TITLE_ITEMS)
    return f"Analysis of {outcomes}: {levels} against {comparison['reference_level']}"


def _build_effect_table(fit: Fit) -> Table:
    frame = tables.select_effect_columns(fit)
    if fit.is_rank_based:
        return tables.build_frame_table(fit, frame, "Relative effect", PROBABILITY_ROUNDING)
    return tables.build_frame_table(fit, frame, "Mean")


def _describe_primary_result(result: ComparisonResult) -> Context:
    fit = result.fit
    unadjusted = compare_groups_unadjusted(fit, result.comparison)
    as_risks = all(values.binary for values in result.arm_values)
    return {
        "arm_values": list(observed.describe_arm_values(result)),
        "table": tables.build_primary_table(result, unadjusted),
        "measures": tables.list_measures(result),
        "has_unadjusted": unadjusted is not None,
        "notes": result.diagnostics,
        "visit_table": tables.build_visit_table(result),
        "visit_measures": tables.list_measures(result, all_visits=True),
        "has_omitted_limits": result.has_omitted_limits,
        "figure": len(result.visit_table) > 1
        and partial(plot_comparison, fit=fit, result=result, as_risks=as_risks),
        "win_table": tables.build_win_table(result),
        "decomposition_table": build_decomposition_table(result),
    }


def _describe_secondary(
    primary: ComparisonResult | None,
    secondary: Sequence[ComparisonResult],
    multiplicity: Multiplicity,
) -> Context | None:
    if primary is None or not secondary:
        return None
    results, outcomes = [primary, *secondary], []
    titles = [labels.format_titles(r.fit.design, r.fit.design.outcome_names) for r in results]
    shared_warnings = list_report_warnings(primary.fit, primary)
    for result, title in zip(secondary, titles[1:], strict=True):
        timing = labels.format_timing(result.comparison)
        warnings = [w for w in list_report_warnings(result.fit, result) if w not in shared_warnings]
        outcomes.append(
            build_context(result.fit, result)
            | {
                "name": f"{title} {timing}" if timing and titles.count(title) > 1 else title,
                "deviations": _describe_deviations(primary, result),
                "warnings": [*warnings, *_check_unranked_events(primary.fit, result.fit, title)],
                "subject_count": len(Flow.from_design(result.fit.design).group),
                "arm_values": list(observed.describe_arm_values(result)),
            }
        )
    directions = (
        f"{result.comparison.direction} values of {outcome.title}"
        for result in results
        for outcome in result.fit.design.outcomes
    )
    return {
        "outcomes": outcomes,
        "multiplicity": multiplicity,
        "comparison_count": sum(len(result.rows) for result in secondary),
        "table": tables.build_outcome_table(results, is_adjusted=multiplicity != "none"),
        "measures": tables.list_measures(*results),
        "directions": list(dict.fromkeys(directions)),
        "with_margin": [t for t, r in zip(titles, results, strict=True) if r.comparison.margin],
    }


def _describe_deviations(primary: ComparisonResult, secondary: ComparisonResult) -> Context:
    """Return which of the primary outcome's baseline and visits a secondary outcome lacks."""
    design, visits, absent = secondary.fit.design.unadjusted, primary.comparison.visits, []
    if visits is not None and visits.name in design.within:
        own_visits = design.get_factor(visits.name)
        indices = primary.comparison.visit_indices
        absent = [
            visits.level_titles[i] for i in indices if own_visits.find(visits.levels[i]) is None
        ]
    return {
        "absent_visits": absent,
        "lacks_baseline": bool(primary.fit.design.baseline_covariates)
        and not secondary.fit.design.baseline_covariates,
    }


def _check_unranked_events(primary: Fit, secondary: Fit, title: str) -> list[Diagnostic]:
    flow = Flow.from_design(secondary.design)
    has_primary_events = Flow.from_design(primary.design).has_event.any()
    if not has_primary_events or flow.has_event.any() or not flow.missing.any():
        return []
    message = (
        f"The events of the primary outcome are not ranked in {title}. Its values after them "
        "count as missing, which favours a group with more events."
    )
    return [Diagnostic(code="unranked-events", message=message, severity="warning")]


def build_secondary_summary(
    primary: ComparisonResult, secondary: Sequence[ComparisonResult], multiplicity: Multiplicity
) -> Document:
    context = build_context(primary.fit, primary)
    context["secondary"] = _describe_secondary(primary, secondary, multiplicity)
    return Document("Secondary outcomes", render_blocks("secondary_summary", context))


def _describe_sensitivity_section(
    analysis: Sensitivity, result: ComparisonResult | None
) -> Context:
    context, uniform_grid = describe_sensitivity(analysis), describe_uniform_grid(analysis)
    rows = [row for row in result.rows if row.arm_index == analysis.arm_index] if result else []
    is_significant = context["mar"]["significant_side"] is not None
    return context | {
        # Its model can differ from the fit's, in the assumption and in the subjects without values.
        "departs_from_primary": len(rows) == 1 and rows[0].is_significant != is_significant,
        "uniform_grid": uniform_grid,
        "figure": not uniform_grid and partial(plot_tipping_map, analysis=analysis),
    }


def _list_sensitivity_notes(analyses: Sequence[Sensitivity]) -> list[Diagnostic]:
    varied = [analysis for analysis in analyses if any(analysis.missing_counts)]
    return list(dict.fromkeys(note for analysis in varied for note in analysis.diagnostics))


def build_sensitivity_summary(analysis: Sensitivity) -> Document:
    context = describe_sensitivity(analysis)
    context["table"] = tabulate_frame(analysis.scenarios, analysis.fit.settings.alpha)
    context["comparison_facts"] = list_comparison_facts(context["comparison"])
    blocks = render_blocks("sensitivity_summary", {"analysis": context})
    warnings = [*check_reference(analysis.comparison), *list_warnings(analysis.fit)]
    return assemble_summary(_SENSITIVITY_TITLE, blocks, warnings, analysis.diagnostics)


def _describe_unrelated(
    fit: Fit, follow_up: pd.DataFrame | Sensitivity, mismatches: list[str]
) -> Context:
    if isinstance(follow_up, Sensitivity):
        origin = Table.from_facts([("Made from", follow_up.fit.call)])
        analysis = describe_overview([follow_up])
        return {"mismatches": mismatches, "origin": origin, "analysis": analysis}
    # This report's labels and measures need not be those of the table, so it keeps its own names.
    return {
        "mismatches": mismatches,
        "origin": Table.from_facts([("Made from", follow_up.attrs["call"])]),
        "analysis": None,
        "title": follow_up.attrs["title"],
        "method": follow_up.attrs.get("method", ""),
        "table": tabulate_frame(follow_up, fit.settings.alpha),
    }


def _describe_patterns(summary: MissingnessSummary) -> Context:
    patterns = summary.patterns.head(_MAX_PATTERNS)
    columns = [
        build_count_column(
            "Subjects", patterns["n_subjects"], summary.patterns["n_subjects"].sum()
        ),
        build_number_column("Missing values", patterns["n_missing"]),
    ]
    return {
        "table": build_table("", [Column("Pattern", patterns.index.tolist())], columns),
        "occasions": summary.occasions,
        "has_events": any("+" in pattern for pattern in summary.patterns.index),
        "is_monotone": summary.monotone,
        "omitted_count": len(summary.patterns) - len(patterns),
    }


def build_missingness_summary(summary: MissingnessSummary) -> Document:
    context = {
        "missingness": _describe_patterns(summary),
        "dropout_check": describe_dropout_check(summary.dropout_pvalue),
        "cell_table": tabulate_frame(summary.cells),
        "pattern_table": tabulate_frame(summary.patterns.head(_MAX_PATTERNS)),
    }
    return Document("Missing values", render_blocks("missingness_summary", context))


def build_paired_report(fit: PairedFit, filters: Sequence[str], title: str | None) -> Document:
    test = pairs.describe_paired_test(fit)
    context = {
        "version": __version__,
        "test": test,
        "warnings": list_warnings(fit),
        "notes": [note for note in list_notes(fit) if note not in list_warnings(fit)],
        "filters": filters,
        "baseline": observed.describe_baseline(fit.design),
        "cell_values": observed.describe_cell_values(pairs.describe_paired_values(fit)),
        "tables": {
            "result": pairs.build_paired_table(fit),
            "design": Table.from_facts(pairs.list_paired_facts(fit, test)),
            "parts": pairs.build_part_table(fit),
        },
        "figures": {
            "flow": partial(draw_flow_chart, stages=pairs.build_paired_stages(fit)),
            "pairs": partial(pairs.plot_pairs, fit=fit),
        },
    }
    return _render_report("paired_report", context, title or pairs.PAIRED_TITLE)


def _render_report(name: str, context: Context, title: str) -> Document:
    """Render the templates `name` and `name`_appendix, with the references between them."""
    body, appendix = render_blocks(name, context), render_blocks(f"{name}_appendix", context)
    blocks = [
        *number_captions(body),
        *build_list_section("References", _find_references([*body, *appendix])),
        *number_captions(appendix, "A"),
    ]
    return Document(title, blocks)


def build_reproduction_section(call: str, seed: int | None, filters: Sequence[str]) -> list[Block]:
    """Return the end of a report. `call` applies the `filters`, which are given in words."""
    versions = (
        f"nparld-missing {__version__}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}, pandas {pd.__version__}"
    )
    facts = [
        ("Call", call),
        *([("Rows analysed", f"those where {format_list(filters, len(filters))}")] * bool(filters)),
        ("Seed", "not known, as a random generator was given" if seed is None else str(seed)),
        ("Versions", versions),
    ]
    return [Heading("To repeat this analysis"), Table.from_facts(facts)]


def _find_references(blocks: Sequence[Block]) -> list[str]:
    """Return the sources whose keys occur in the paragraphs, captions and notes."""
    texts = [block.text for block in blocks if isinstance(block, Paragraph)]
    texts += [f"{block.caption} {block.note}" for block in blocks if isinstance(block, Table)]
    text = " ".join(texts)
    sources = tomllib.loads((TEMPLATE_DIRECTORY / "references.toml").read_text(encoding="utf-8"))
    return sorted((source for key, source in sources.items() if key in text), key=str.casefold)

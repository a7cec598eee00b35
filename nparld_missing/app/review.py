"""Check a complete form against the data before any fit, and then run its analysis."""

from dataclasses import dataclass, replace

import numpy as np

from ..design import Design, format_index, parse_formula
from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    SetOption,
    combine_changes,
    format_count,
    format_level,
)
from ..inference.comparison import Comparison, resolve_comparison
from ..inference.missingness import Flow
from ..inference.models import create_builder
from ..pipeline.analysis import Analysis
from ..pipeline.execution import check_analysis, fit_table, run_follow_ups
from ..pipeline.follow_ups import select_control
from ..pipeline.preparation import PreparedTable, prepare_table
from ..pipeline.secondary import remove_secondary_options
from ..pipeline.source import resolve_levels
from ..pipeline.storage import get_explicit_options
from ..reporting.document import Document, WarningBox
from ..reporting.writers.report import encode_latex_archive, encode_report
from .roles import AnalysisForm, Roles
from .table import to_option_level
from .tasks import PLOT_LOCK, ReportProgress, collect_warnings

REPORT_FORMATS = frozendict(docx="Word", html="HTML", xlsx="Excel", md="Markdown", zip="LaTeX")
"""By file extension. A LaTeX report is an archive that includes its figures."""
_MAX_CONTROL_REMEDIES = 12


@dataclass(frozen=True)
class Review:
    """An analysis whose design is valid for the data.

    Attributes
    ----------
    analysis : Analysis
        With the file's name and digest, as it is saved.
    subject_counts : list of list of str
        A header, and then one row for all subjects and one for each visit.
    blocker : Diagnostic or None
        A choice that the user must make before the analysis runs.
    """

    analysis: Analysis
    table: PreparedTable
    design: Design
    comparison: Comparison | None
    subject_counts: list[list[str]]
    has_missing_values: bool
    blocker: Diagnostic | None

    def list_diagnostics(self, severity: str) -> list[Diagnostic]:
        diagnostics = (*self.table.diagnostics, *self.design.diagnostics)
        return [item for item in diagnostics if item.severity == severity]

    def to_python(self) -> str:
        example = "from nparld_missing import load_example\n\ndata = load_example()\n\n"
        return (example if self.analysis.file is None else "") + self.analysis.to_python()


@dataclass(frozen=True)
class Results:
    """A report, and the `warnings` that it does not start with, such as a secondary outcome's."""

    document: Document
    warnings: list[Diagnostic]

    def encode_report(self, extension: str) -> bytes:
        if extension == "zip":
            return encode_latex_archive(self.document)
        return encode_report(self.document, extension)  # type: ignore[arg-type]


def review_form(form: AnalysisForm) -> Review:
    """Build the design of a complete form, or raise the error that running it would raise."""
    analysis = form.to_analysis()
    check_analysis(analysis)
    source = form.upload.load_source(analysis)
    table = prepare_table(analysis, source)
    spec = replace(remove_secondary_options(analysis), formula=table.formula)
    spec = resolve_levels(spec, table.frame).with_defaults()
    design = create_builder(parse_formula(str(table.formula)), table.frame, spec).build()
    if form.roles is not None:
        _check_roles(form.roles, design)
    comparison, blocker = None, None
    if spec.test != "paired":
        design = replace(design, spec=replace(spec, reference=select_control(spec, design)))
        comparison = resolve_comparison(design)
    if comparison is not None:
        is_visit_guessed = "at" in form.fields and bool(form.fields["at"].guess_reason)
        blocker = _find_blocker(comparison, is_visit_guessed)
    flow = Flow.from_design(design)
    has_missing = bool((~flow.observed[:, 0] & ~flow.has_event[:, 0]).any())
    saved = replace(analysis, file=source.name, sha256=source.sha256)
    return Review(saved, table, design, comparison, _count_subjects(design), has_missing, blocker)


def run_analysis(review: Review, report_progress: ReportProgress) -> Results:
    # With the defaults that its saved file states, the report equals that of `nparld run`.
    analysis = replace(review.analysis, **get_explicit_options(review.analysis))
    with collect_warnings() as warnings:
        result = fit_table(analysis, review.table, progress=False)
        report_progress("Running the follow-ups", None)
        result = run_follow_ups(analysis, review.table, result).result
        report_progress("Drawing the tables and plots", None)
        with PLOT_LOCK:
            document = result._build_report()
    boxes = (block for block in document.blocks if isinstance(block, WarningBox))
    reported = {item for box in boxes for item in box.items}
    return Results(document, [item for item in dict.fromkeys(warnings) if item not in reported])


def _check_roles(roles: Roles, design: Design) -> None:
    """The design infers each factor's role from the data, which must agree with the user's."""
    arms, visit = roles.arms, roles.visit
    if arms is not None and arms not in design.arm_factors:
        if roles.study == "crossover":
            raise DesignError(
                code="invalid-crossover-treatment",
                message=f"{arms!r} cannot be the treatment of this crossover.",
                fields={"factor": arms},
            )
        raise DesignError(
            code="subjects-in-several-arms",
            message=f"The same subjects occur in several arms of {arms!r}.",
            remedies=[
                combine_changes(
                    design.edits.nest_ids(arms),
                    "let the numbers start again in each arm",
                    condition="they are different subjects",
                ),
                ManualStep(
                    "make the kind of study a crossover", condition="each had several treatments"
                ),
            ],
            fields={"factor": arms},
        )
    if visit in design.unadjusted.between:
        raise DesignError(
            code="visit-not-repeated",
            message=f"No subject has more than one value of {visit!r}, so those are groups and not "
            "visits.",
            remedies=[ManualStep(t"check {Option('visit')} and {Option('subject')}")],
            fields={"factor": visit},
        )


def _find_blocker(comparison: Comparison, is_visit_guessed: bool) -> Diagnostic | None:
    arms = comparison.arms
    if comparison.is_reference_uncertain:
        return Diagnostic(
            code="missing-option",
            message=f"The analysis does not say which arm of {arms.name!r} is the control.",
            remedies=[
                SetOption(
                    "reference",
                    {arms.name: to_option_level(level)},
                    description=f"take {format_level(level)}",
                )
                for level in arms.levels[:_MAX_CONTROL_REMEDIES]
            ],
            fields={"option": "reference"},
            severity="error",
        )
    if is_visit_guessed and comparison.visits is None:
        return Diagnostic(
            code="missing-option",
            message="No visit is known to be the last scheduled one.",
            remedies=[ManualStep(t"follow the advice below, or choose the {Option('at')}")],
            fields={"option": "at"},
            severity="error",
        )
    return None


def _count_subjects(design: Design) -> list[list[str]]:
    """Tabulate the subjects by arm and visit; in a crossover, by sequence and period."""
    design = design.as_scheduled.unadjusted
    flow = Flow.from_design(design)

    def list_labels(factors: tuple[str, ...], fallback: str) -> list[str]:
        if len(factors) == 1:
            return design.get_factor(factors[0]).phrases
        return list(format_index(design.build_index(factors))) if factors else [fallback]

    rows = [
        ["", *list_labels(design.between, "All")],
        ["Subjects", *map(str, flow.count_by_group()[:-1])],
    ]
    for index, visit in enumerate(list_labels(design.within, "With a value")):
        masks = flow.observed[:, 0, index], flow.has_event[:, 0, index]
        counts = np.transpose([flow.count_by_group(mask)[:-1] for mask in masks]).tolist()
        cells = (
            f"{n} + {format_count(events, 'event')}" if events else str(n) for n, events in counts
        )
        rows.append([visit, *cells])
    return rows

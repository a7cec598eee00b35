"""The summaries that results print: labelled values and tables under their Python column names.

They have no sentences and so need no template, which keeps `print(fit)` fast.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from ..design import Design
from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    capitalize_first,
    format_count,
    format_list,
    select_ignored,
)
from ..inference.comparison import Comparison
from ..inference.comparison_result import ComparisonResult, compare_groups
from ..inference.describe import Description
from ..inference.fit import Fit
from ..inference.fit_diagnostics import list_notes, list_warnings
from ..inference.tables import build_anova_table, build_term_table
from . import labels
from .columns import tabulate_frame
from .context import Context, describe_comparison, describe_method, describe_study, list_factors
from .document import (
    Block,
    Document,
    Heading,
    OptionText,
    Paragraph,
    Table,
    WarningBox,
    build_list_section,
)
from .events import list_event_facts, list_intercurrent_facts
from .formatting import format_percent
from .groupings import list_grouping_facts
from .observed import build_summary_table
from .tables import select_effect_columns

type Facts = list[tuple[str, str]]

_COMPARISON_COLUMNS = ["estimate", "conf_low", "conf_high", "p_value", "p_adjusted"]
_MAX_TABLE_ROWS = 80
_MAX_LISTED_LEVELS = 12
_ASSUMPTIONS = frozendict(
    mcar="missing completely at random",
    mar="missing at random, given the observed data",
)
_IMPUTATION_COVARIANCES = frozendict(
    {
        "shrinkage": "each group's covariance is shrunk towards the others'",
        "pooled": "the groups share one covariance",
        "by-group": "each group has its own covariance",
    }
)
_RESAMPLING_NAMES = frozendict(
    wild="wild bootstrap", parametric="parametric bootstrap", permutation="permutation"
)


def build_fit_summary(fit: Fit) -> Document:
    alpha, spec, method = fit.settings.alpha, fit.spec, describe_method(fit)
    resampled_columns = "p_value", "p_bootstrap", "p_permutation", "p_adjusted"
    min_pvalues = dict.fromkeys(resampled_columns, fit.bounding_pvalue)
    tabulate = partial(tabulate_frame, alpha=alpha, min_pvalues=min_pvalues)
    source = f"{_RESAMPLING_NAMES.get(fit.reference.method, 'asymptotic')} p-values"
    if fit.reference.method == "f":
        source = "p-values from an F distribution"
    # The tests of the terms need no comparison, so it is shown only if the user specified one.
    is_specified = any(v is not None for v in (spec.reference, spec.better, spec.at, spec.margin))
    effects = select_effect_columns(fit)
    estimates = "Relative effects" if fit.is_rank_based else "Means"
    description = Description.from_fit(fit, by_period=fit.design.crossover is not None)
    cell_count = len(description.outcomes) * description.design.cells.size
    comparison, leading_blocks, diagnostics = fit.comparison if is_specified else None, [], []
    if comparison is not None:
        # The tests of the terms remain valid where the groups cannot be compared.
        with suppress(DesignError):
            result = compare_groups(fit, comparison)
            leading_blocks, diagnostics = _build_comparison_section(result), result.diagnostics
    blocks = [
        *leading_blocks,
        Table.from_facts(list_design_facts(fit, comparison)),
        Heading(f"{capitalize_first(method['statistic_name'])} ({method['statistic']}), {source}"),
        tabulate(build_anova_table(fit)),
        *_build_permutation_note(method["permuted_terms"]),
        Heading("All tests"),
        tabulate(build_term_table(fit.affordable_tests).dropna(axis=1, how="all")),
        *build_omission_note(fit),
        Heading(f"{estimates}, with {format_percent(1 - alpha)} intervals"),
        *([Paragraph(note)] if (note := format_effect_note(fit)) else []),
        tabulate(effects.head(_MAX_TABLE_ROWS)),
        *_build_truncation_note("effects", len(effects)),
    ]
    if not fit.design.outcomes[0].is_placeholder:
        scope = " of subjects without an event" if fit.design.events else ""
        blocks += [
            Heading(f"Observed values{scope}"),
            build_summary_table(description, _MAX_TABLE_ROWS),
            *_build_truncation_note("describe()", cell_count),
        ]
    notes = [*list_notes(fit), *diagnostics]
    return assemble_summary(format_analysis_title(fit), blocks, list_warnings(fit), notes)


def _build_comparison_section(result: ComparisonResult) -> list[Block]:
    fit, comparison = result.fit, result.comparison
    table = result.table.filter(_COMPARISON_COLUMNS).head(_MAX_TABLE_ROWS)
    if len(result.table) == 1:
        table = table.drop(columns="p_adjusted")
    measure = "Win probability" if fit.is_rank_based else "Difference in means"
    timing, level = labels.format_timing(comparison), format_percent(1 - fit.settings.alpha)
    return [
        Heading(f"{measure} {timing}".strip() + f", with {level} intervals"),
        tabulate_frame(table, fit.settings.alpha),
        *_build_truncation_note("compare_groups()", len(result.table)),
        Paragraph(describe_primary_table(result)),
        Heading("Design"),
    ]


def describe_primary_table(result: ComparisonResult) -> str:
    """Return the key to the estimates and p-values of `result.table`."""
    comparison, row_count = result.comparison, len(result.table)
    sentences = ["Each estimate is treatment minus reference."]
    if result.fit.is_rank_based:
        sentences = [f"An estimate above 0.5 means {comparison.direction} values under treatment."]
    if comparison.margin is not None:
        sentences.append("The p-values are those of non-inferiority.")
    if row_count > 1:
        sentences.append(f"p_adjusted is Holm's, over {row_count:,} rows; intervals are pointwise.")
    return " ".join(sentences)


def assemble_summary(
    title: str,
    blocks: Sequence[Block],
    warnings: Sequence[Diagnostic],
    diagnostics: Sequence[Diagnostic],
) -> Document:
    """Return `blocks` after the warnings, and before the remaining `diagnostics`."""
    notes = build_list_section("Notes", [note for note in diagnostics if note not in warnings])
    return Document(title, [*([WarningBox(warnings)] if warnings else []), *blocks, *notes])


def format_analysis_title(fit: Fit) -> str:
    if fit.design.crossover:
        if fit.is_rank_based:
            return "Rank-based analysis of a crossover"
        return "Analysis of the means of a crossover"
    if fit.is_joint:
        return "Joint rank-based analysis of several outcomes"
    if fit.is_rank_based:
        return "Rank-based repeated-measures analysis"
    return "Repeated-measures analysis of means"


def format_effect_note(fit: Fit) -> str:
    """Return the note that a table of effects needs where its direction is not evident."""
    if fit.is_two_condition:
        first, second = fit.design.factors[0].phrases
        return (
            f"Above ½, values tend to be larger at {second} than at {first}. Each interval is for "
            "one outcome alone; the adjusted p-values allow for all of them."
        )
    if fit.design.events:
        return f"Events rank {'below' if fit.spec.better == 'higher' else 'above'} all values."
    return ""


def build_omission_note(fit: Fit) -> list[Block]:
    if not fit.are_all_tests_slow:
        return []
    others = format_list(name for name in fit.statistics if name != fit.primary_statistic)
    note = Diagnostic(
        code="bootstrap-pvalues-omitted",
        message=f"The bootstrap p-values of {others} are omitted, since they are slow to compute "
        "for a design of this size.",
        remedies=[ManualStep("read the table `tests`, which computes them", python_only=True)],
    )
    return [Paragraph(note)]


def _build_permutation_note(permuted: Context | None) -> list[Block]:
    if permuted is None:
        return []
    text = (
        f"The groups are very small or unequal, so p for {permuted['titles']} is the larger of the "
        f"bootstrap's and that of a permutation test with {permuted['draws']}."
    )
    return [Paragraph(text)]


def _build_truncation_note(name: str, row_count: int) -> list[Block]:
    excess = row_count - _MAX_TABLE_ROWS
    return [Paragraph(f"The table `{name}` has {excess:,} more rows.")] if excess > 0 else []


def list_design_facts(
    fit: Fit, comparison: Comparison | None, *, for_report: bool = False
) -> Facts:
    """Return the rows of the design table. That of a report has labels, and no formula."""
    design, study = fit.design, describe_study(fit, None)
    observations = f"{fit.cell_counts[0].sum():,}"
    if study["replicates"]:
        observations += f"; replicates weighted by {study['replicates']}"
    facts = [
        ("Outcome", study["outcomes"]) if for_report else ("Formula", design.formula.text),
        ("Between subjects", _format_factors(design, "between", for_report)),
        ("Within subjects", _format_factors(design, "within", for_report)),
        ("Subjects", _format_subject_counts(design)),
        ("Observations", observations),
        ("Missing", format_missing_counts(study["missing"])),
        *_list_adjustment_facts(design, study),
        *list_event_facts(design),
        *list_intercurrent_facts(design, comparison or fit.comparison),
        *list_grouping_facts(fit, comparison or fit.comparison),
        *_list_crossover_facts(design),
    ]
    if nested := study["nested_factors"]:
        facts.append(("Nested", "; ".join(f"{f['inner']} in {f['outer']}" for f in nested)))
    if comparison is not None:
        facts += list_comparison_facts(describe_comparison(fit, comparison))
    hypothesis = describe_method(fit)["null_hypothesis"]
    if fit.is_rank_based and not fit.is_two_condition:
        hypothesis += f"; {fit.weighting} effects"
    resampling = "none"
    if draw_count := fit.reference.draw_count:
        name = _RESAMPLING_NAMES[fit.reference.method]
        resampling = append_seed(f"{name}, {draw_count:,} resamples", fit.settings.seed)
    if ignored := select_ignored([*design.diagnostics, *fit.input_diagnostics]):
        facts.append(("Ignored checks", ", ".join(dict.fromkeys(item.code for item in ignored))))
    return [*facts, ("Null hypothesis", hypothesis), ("Resampling", resampling)]


def append_seed(text: str, seed: int | None) -> str:
    return text if seed is None else OptionText(text, Option("rng", seed))


def _format_factors(design: Design, role: str, use_titles: bool) -> str:
    texts = []
    for factor in map(design.get_factor, list_factors(design, role)):
        levels = list(factor.labels)
        if len(levels) > _MAX_LISTED_LEVELS:
            levels[_MAX_LISTED_LEVELS - 2 : -1] = ["..."]
        texts.append(f"{factor.title if use_titles else factor.name} ({', '.join(levels)})")
    return "; ".join(texts) or "none"


def _format_subject_counts(design: Design) -> str:
    excluded_count = len(design.excluded_groups)
    text = f"{design.subject_count + excluded_count:,}"
    if 1 < len(design.group_sizes) <= _MAX_LISTED_LEVELS:
        sizes = [str(size) for size in design.group_sizes]
        if unknown_count := (design.excluded_groups < 0).sum():
            sizes.append(f"{unknown_count} in none of these groups")
        text += f" ({' + '.join(sizes)})"
    return f"{text}, of whom {excluded_count:,} had no value" if excluded_count else text


def format_missing_counts(missing: Context) -> str:
    """Return "80 of 688 values (11.6%), in 43 subjects"."""
    if not missing["count"]:
        return "none"
    fraction = f"{missing['count']:,} of {missing['scheduled_count']:,}"
    if missing["has_one_occasion"]:
        subjects = "subjects without an event" if missing["has_events"] else "subjects"
        return f"the values of {fraction} {subjects} ({missing['percent']})"
    values = (
        f"values{missing['scope']}{' that no event ruled out' if missing['has_events'] else ''}"
    )
    subjects = format_count(missing["subject_count"], "subject")
    if empty_count := missing["empty_subject_count"]:
        subjects += f", {empty_count:,} of whom had none"
    return f"{fraction} {values} ({missing['percent']}), in {subjects}"


def _list_adjustment_facts(design: Design, study: Context) -> Facts:
    assume, reason = study["assume"], study["assumption_reason"]
    facts: Facts = [("Assumption", OptionText(_ASSUMPTIONS[assume], Option("assume", assume)))]
    is_explained = reason and study["missing"]["count"]
    if is_explained:
        facts.append(("Selected because", reason))
    if not study["is_adjusted"]:
        return facts if is_explained else []
    facts.insert(0, ("Adjusted for", study["covariates"] or "nothing"))
    if design.single_visit:
        facts.insert(0, ("Visit", design.single_visit.phrases[0]))
    if (name := study["imputation_covariance"]) and design.between:
        model = OptionText(_IMPUTATION_COVARIANCES[name], Option("covariance", name))
        facts.append(("Imputation model", model))
    covariance = "from each subject's influence on the estimates"
    return [*facts, ("Covariance", covariance + (", by cluster" if study["clusters"] else ""))]


def _list_crossover_facts(design: Design) -> Facts:
    if design.crossover is None:
        return []
    periods, scheduled = design.crossover.periods, design.as_scheduled
    sequences = zip(scheduled.factors[0].labels, scheduled.group_sizes, strict=True)
    adjustment = "subject and period"
    if design.crossover.baseline is not None and design.baseline:
        adjustment = f"subject, period and each period's baseline ({design.baseline.phrases[0]})"
    return [
        ("Periods", f"{periods.name} ({', '.join(periods.labels)})"),
        ("Sequences", "; ".join(f"{name} ({size:,})" for name, size in sequences)),
        ("Adjusted for", adjustment),
        ("Assumption", "no carry-over"),
    ]


def list_comparison_facts(comparison: Context) -> Facts:
    parts = [f"against {comparison['qualified_reference']}"]
    if comparison["location"]:
        parts[0] += f" {comparison['location']}"
    if comparison["is_reference_uncertain"]:
        parts.append("no control was named, so that one is a guess")
    if comparison["better"]:
        parts.append(f"{comparison['better']} values are better")
    margin = [("Non-inferiority margin", comparison["margin"])] if comparison["margin"] else []
    return [("Comparison", "; ".join(parts)), *margin]

"""The documents that `nparld run` prints for a result and its follow-ups."""

from collections.abc import Iterator, Sequence

import pandas as pd

from ..diagnostics import DesignError, Diagnostic, emit_warning
from ..inference.comparison_result import compare_groups
from ..inference.subgroups import analyze_subgroups
from ..reporting.columns import tabulate_frame
from ..reporting.context import check_reference
from ..reporting.document import BulletList, Document, Paragraph, build_list_section
from ..reporting.reports import build_secondary_summary
from ..reporting.subgroups import build_subgroup_summary
from .outputs import FactorialOutputs, compare_secondary_results
from .sensitivity import SensitivityResult
lazy from .paired import PairedResult

_WIN_COLUMNS_PER_TABLE = 6
"""The columns of a table of win probabilities that fit the width of a terminal."""


def build_run_documents(
    result: FactorialOutputs | PairedResult,
    win_tables: Sequence[pd.DataFrame],
    posthoc_tables: Sequence[pd.DataFrame],
    sensitivities: Sequence[SensitivityResult],
    *,
    include_grids: bool,
) -> Iterator[Document]:
    """Yield what the filters removed, the summary, each follow-up and the secondary outcomes."""
    alpha, record = result._fit.settings.alpha, result._record
    if record is not None and record.provenance.filters:
        yield Document("Filters", record.provenance.build_filter_tables())
    yield result._build_summary()
    for table in win_tables:
        yield _build_follow_up_document(table, _split_columns(table), alpha)
    for table in posthoc_tables:
        yield _build_follow_up_document(table, [table], alpha)
    for sensitivity in sensitivities:
        yield sensitivity._build_summary()
        if include_grids:
            yield Document("Deltas", [tabulate_frame(sensitivity._analysis.grid, alpha)])
    if isinstance(result, FactorialOutputs) and result._fit.spec.subgroups:
        yield build_subgroup_summary(analyze_subgroups(result._fit, result._fit.comparison))
    options = record.report_options if record else {}
    if isinstance(result, FactorialOutputs) and options.get("secondary"):
        fit, multiplicity = result._fit, options.get("multiplicity", "holm")
        primary = compare_groups(fit, fit.comparison) if fit.comparison else None
        secondary = compare_secondary_results(primary, options["secondary"], multiplicity)
        assert primary is not None
        yield build_secondary_summary(primary, secondary, multiplicity)


def _split_columns(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Split a wide table. Its first columns are always shown, and the others unless empty."""
    first, rest = table.iloc[:, :_WIN_COLUMNS_PER_TABLE], table.iloc[:, _WIN_COLUMNS_PER_TABLE:]
    rest = rest.dropna(axis=1, how="all")
    starts = range(0, rest.shape[1], _WIN_COLUMNS_PER_TABLE)
    return [first, *(rest.iloc[:, start : start + _WIN_COLUMNS_PER_TABLE] for start in starts)]


def _build_follow_up_document(
    table: pd.DataFrame, parts: Sequence[pd.DataFrame], alpha: float
) -> Document:
    tables = [tabulate_frame(part, alpha) for part in parts]
    method, notes = Paragraph(table.attrs["method"]), BulletList(table.attrs["notes"])
    return Document(table.attrs["title"], [method, *tables, notes])


def build_conclusion_document(result: FactorialOutputs | PairedResult) -> Document | None:
    """Return the conclusion; None for pairs, whose summary has it, or if there can be none."""
    if not isinstance(result, FactorialOutputs):
        return None
    try:
        text = result.conclusion()
    except DesignError as error:
        # The tests of the terms remain valid, so this is a warning.
        message = ("There is no conclusion. ", *error.diagnostic.message)
        emit_warning(Diagnostic("no-conclusion", message, fields={"cause": error.code}))
        return None
    # The remedies of all other warnings were printed when they were emitted.
    comparison = result._fit.comparison
    notes = check_reference(comparison) if comparison else []
    return Document("Conclusion", [Paragraph(text), *build_list_section("Notes", notes)])

"""Form a `Design` step by step, and run each stage's checks between the steps."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from ..design.arrangement import (
    arrange_all_rows,
    arrange_observations,
    attach_subject_columns,
    find_observed_rows,
    restrict_arrangement,
)
from ..design.baseline import adjust_for_baseline
from ..design.crossover import attach_periods, attach_sequences, extract_period_baselines
from ..design.events import attach_events, attach_intercurrent_events
from ..design.formula import ParsedFormula, Response
from ..design.model import Design
from ..design.nesting import merge_nested_factors
from ..design.outcomes import Outcome, build_placeholder_outcome, read_outcome
from ..design.rows import Rows, read_rows
from ..diagnostics import MISREADING_CHECKS, DesignError, Diagnostic, enforce_checks
from ..options import AnalysisSpec
from ..stats.arrays import Bools
from . import registry
from .auxiliary import list_auxiliary_columns
from .qualifiers import attach_missing_reasons
from .series import iterate_visit_series
from .structure import add_split_remedy
from .visits import mark_unscheduled_visits

# A diagnostic is omitted where the other one explains the same data better.
_SUPERSEDED_BY = frozendict({"multiple-within-factors": "undeclared-crossover"})


class DesignBuilder:
    """Reads the design columns of a table once, and builds the design of any of its outcomes.

    `data` is a data frame or a dict of arrays, and `spec` has its defaults filled in.
    """

    def __init__(self, formula: ParsedFormula, data: Any, spec: AnalysisSpec) -> None:
        rows = read_rows(formula, data, spec)
        diagnostics = (*registry.TABLE_CHECKS.run(rows), *rows.diagnostics)
        self.rows: Rows = replace(rows, diagnostics=diagnostics)
        self._cached_arrangement: tuple[tuple[bytes, int], Design] | None = None
        self._complete_arrangements: dict[int, Design | None] = {}

    def without_table(self) -> DesignBuilder:
        """Return a builder that is cheap to pickle, and can only `build` from given outcomes."""
        names = list_auxiliary_columns(self.rows)
        builder = copy(self)
        builder.rows = replace(
            self.rows,
            formula=replace(self.rows.formula, outcomes=()),
            columns=self.rows.columns.select(names),
            unused_names=names,
        )
        builder._cached_arrangement, builder._complete_arrangements = None, {}
        return builder

    def require_outcome_columns(self) -> None:
        """Raise for an outcome that is not a column, before any outcome is read."""
        for response in self.rows.formula.outcomes:
            if not response.is_expression and response.text not in self.rows.columns:
                raise self.rows.columns.build_unknown_error(response.text)

    def read_outcome(self, response: Response) -> Outcome:
        """Return one outcome, with the diagnostics of the columns that describe its rows."""
        return self._read_outcomes([response])[0]

    def _read_outcomes(self, responses: Sequence[Response]) -> list[Outcome]:
        rows = self.rows
        if not responses:
            return [build_placeholder_outcome(len(rows.columns.rows))]
        outcomes = [read_outcome(rows.columns, response, rows.spec) for response in responses]
        if found := registry.OUTCOME_CHECKS.run(rows, outcomes):
            outcomes[0] = replace(outcomes[0], diagnostics=(*found, *outcomes[0].diagnostics))
        return outcomes

    def build(
        self, outcomes: Sequence[Outcome] | None = None, *, is_simulated: bool = False
    ) -> Design:
        """Return the design of `outcomes`, which have one value for each row of the table.

        By default they are the formula's. `is_simulated` skips the checks of the visits, and
        ignores those for misread data.
        """
        rows = self.rows
        outcomes = outcomes or self._read_outcomes(rows.formula.outcomes)
        try:
            design = self._run_steps(outcomes, is_simulated=is_simulated)
        except DesignError as error:
            raise add_split_remedy(error, rows.diagnostics) from None
        found = self._collect_diagnostics(outcomes, design, is_simulated=is_simulated)
        return replace(design, diagnostics=_select_diagnostics(found)) if found else design

    def _collect_diagnostics(
        self, outcomes: Sequence[Outcome], design: Design, *, is_simulated: bool
    ) -> list[Diagnostic]:
        """Return the diagnostics so far, or raise the first error about misread data."""
        of_outcomes = (diagnostic for outcome in outcomes for diagnostic in outcome.diagnostics)
        found = [*self.rows.diagnostics, *of_outcomes, *design.diagnostics]
        ignored_codes = MISREADING_CHECKS if is_simulated else self.rows.spec.ignore_checks
        return enforce_checks(found, ignored_codes)

    def _run_steps(self, outcomes: Sequence[Outcome], *, is_simulated: bool) -> Design:
        rows, spec = self.rows, self.rows.spec
        design = self._arrange(outcomes)
        if not (is_simulated or outcomes[0].is_placeholder):
            design = _check_visits(rows, design)
        design = design.with_diagnostics(registry.OBSERVATION_CHECKS.run(rows, design))
        if design.crossover:
            design = attach_missing_reasons(rows, attach_sequences(rows, design))
            design = attach_subject_columns(rows, design)
            if spec.baseline is not None:
                design = extract_period_baselines(design)
        else:
            design = attach_missing_reasons(rows, design)
            if spec.intercurrent:
                design = attach_intercurrent_events(rows, design)
            design = attach_subject_columns(rows, design)
            if spec.has_ranked_events:
                design = attach_events(rows, design, outcomes[0])
            design = design.with_diagnostics(registry.SUBJECT_CHECKS.run(rows, design))
            # Misread data can cause errors in the later steps, such as a cell without values.
            self._collect_diagnostics(outcomes, design, is_simulated=is_simulated)
            design = merge_nested_factors(design)
            if spec.baseline is not None:
                design = adjust_for_baseline(rows, design)
        return design.with_diagnostics(registry.DESIGN_CHECKS.run(design))

    def _arrange(self, outcomes: Sequence[Outcome]) -> Design:
        """Arrange the rows, or derive the arrangement from an earlier one."""
        is_observed = find_observed_rows(self.rows, outcomes)
        key = is_observed.tobytes(), len(outcomes)
        if (cached := self._cached_arrangement) and cached[0] == key:
            design = cached[1]
            return replace(design, outcomes=tuple(outcome.take(design.row) for outcome in outcomes))
        # A builder that arranges a second set of rows is likely to arrange many more.
        if cached and (restricted := self._restrict_arrangement(outcomes, is_observed)):
            return restricted
        design = arrange_observations(self.rows, outcomes, is_observed)
        if self.rows.periods:
            design = attach_periods(self.rows, design)
        # Replicates are sorted by value, so their arrangement holds for one outcome only.
        if not design.has_replicates:
            self._cached_arrangement = key, design
        return design

    def _restrict_arrangement(
        self, outcomes: Sequence[Outcome], is_observed: Bools
    ) -> Design | None:
        by_outcome_count = self._complete_arrangements
        if len(outcomes) not in by_outcome_count:
            by_outcome_count[len(outcomes)] = arrange_all_rows(self.rows, outcomes)
        complete = by_outcome_count[len(outcomes)]
        return complete and restrict_arrangement(complete, outcomes, is_observed)


def build_design(formula: ParsedFormula, data: Any, spec: AnalysisSpec) -> Design:
    """Return the validated design of a formula's outcomes. It emits no warning itself."""
    return DesignBuilder(formula, data, spec).build()


def _check_visits(rows: Rows, design: Design) -> Design:
    """Return the design with its unscheduled visits marked, and the diagnostics of its visits."""
    for series in iterate_visit_series(rows, design):
        series, diagnostics = mark_unscheduled_visits(series)
        if diagnostics:
            factors = (series.visits if f.name == series.visits.name else f for f in design.factors)
            design = replace(design, factors=tuple(factors))
        design = design.with_diagnostics([*diagnostics, *registry.VISIT_CHECKS.run(series)])
    return design


def _select_diagnostics(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the diagnostics to report, warnings first. Every one of a design passes here."""
    diagnostics = sorted(diagnostics, key=lambda diagnostic: diagnostic.severity != "warning")
    codes = {diagnostic.code for diagnostic in diagnostics}
    return tuple(d for d in diagnostics if _SUPERSEDED_BY.get(d.code) not in codes)

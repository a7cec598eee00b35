"""Run the same test on each of many outcomes, and adjust its p-values for their number."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import batched, compress
from math import ceil, prod

import numpy as np
import pandas as pd
lazy from statsmodels.stats.multitest import multipletests, multitest_alias

from ..design import Outcome, ParsedFormula, Response, parse_formula
from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    emit_warnings,
    format_count,
    format_levels,
    format_list,
    suggest_names,
)
from ..options import AnalysisSpec
from ..options.compatibility import MAX_RESAMPLES
from ..stats.arrays import Floats
from ..stats.multiplicity import adjust_holm, combine_bonferroni
from ..validation import DesignBuilder
from .batch import run_in_parallel
from .checks.dropout import ASSUME_MAR, DROPOUT_LEVEL, check_dropout_pvalue
from .checks.tests import TOO_FEW_COMPLETE
from .fit import Fit
from .fit_diagnostics import list_screening_diagnostics
from .models import create_builder, fit_design
from .settings import RunSettings
lazy from .paired import PairedFit

_MAX_BATCH_SIZE = 64
_MIN_BATCH_COUNT = 8
# Fits beyond these limits gain nothing from a batch, which would keep them all in memory.
_MAX_BATCHED_ROWS, _MAX_BATCHED_CELLS = 20_000, 200
_CASE_FIELDS = ("factor", "column", "option", "side")
_ABSENT_TERM = "Apart from the baseline it has values at only one visit, so it has no such term."
_NEGATIVE_VARIANCE = f"Its variance is estimated as negative: {TOO_FEW_COMPLETE}."


@dataclass(frozen=True)
class _OutcomeResult:
    """What a worker returns for one outcome: its tests, or else its `error`.

    `tests` maps a term's name to its statistic and p-value. Outcomes may differ in their terms,
    because a baseline can leave one of them a single visit.
    """

    tests: dict[str, tuple[float, float]] = field(default_factory=dict)
    error: Diagnostic | None = None
    diagnostics: Sequence[Diagnostic] = ()
    dropout_pvalue: float = np.nan
    min_pvalue: float = np.nan
    is_exhaustive: bool = False

    def get_term_error(self, term: str) -> str | None:
        """Return the reason why `term` has no p-value, if it has none."""
        if self.error or term not in self.tests:
            return self.error or _ABSENT_TERM
        return _NEGATIVE_VARIANCE if np.isnan(self.tests[term][1]) else None


def screen_outcomes(
    formula_text: str,
    data: object,
    outcomes: Iterable[str] | None,
    spec: AnalysisSpec,
    settings: RunSettings,
    *,
    adjust: str,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Return the table of `screen`, and emit its warnings."""
    adjust = _validate_adjustment(adjust)
    if spec.margin is not None and spec.test != "paired":
        raise DesignError(
            code="unknown-option",
            message=t"screen does not take {Option('margin')}: it tests each term for a "
            t"difference, and cannot show non-inferiority.",
            remedies=[
                SetOption("margin", None, description="test for differences"),
                ManualStep("analyse each outcome alone, with its own margin"),
            ],
            fields={"option": "margin"},
        )
    formula = _add_outcomes(parse_formula(formula_text), outcomes)
    builder = create_builder(formula, data, spec)
    builder.require_outcome_columns()
    results = _test_outcomes(builder, formula.outcomes, settings, n_jobs)

    names = [response.text for response in formula.outcomes]
    terms = _list_terms(results) or [":".join(term) for term in formula.terms]
    tests = [[result.tests.get(term, (np.nan, np.nan)) for term in terms] for result in results]
    # Each of these arrays is (outcomes, terms).
    statistics, p_values = np.array(tests).transpose(2, 0, 1)
    adjusted = np.column_stack([_adjust_pvalues(p, adjust, settings.alpha) for p in p_values.T])
    errors = [result.get_term_error(term) for result in results for term in terms]
    codes = list(np.indices(p_values.shape).reshape(2, -1))
    table = pd.DataFrame(
        {
            "statistic": statistics.ravel(),
            "p_value": p_values.ravel(),
            "p_adjusted": adjusted.ravel(),
            "error": pd.array(errors, dtype=object),
        },
        pd.MultiIndex([names, terms], codes, names=["outcome", "term"]),
    )
    diagnostics = [
        *_merge_diagnostics(names, results),
        *_check_dropout(names, results),
        *_check_resolution(results, p_values, adjusted, adjust, settings),
    ]
    table.attrs = {"seed": settings.seed, "notes": emit_warnings(diagnostics)}
    return table


def _validate_adjustment(adjust: str) -> str:
    if isinstance(adjust, str) and adjust.lower() in multitest_alias:
        return adjust.lower()
    methods = format_levels(multitest_alias, len(multitest_alias), "or")
    raise DesignError(
        code="invalid-option",
        message=t"{Option('adjust')} must be {methods}; got {adjust!r}."
        t"{suggest_names(str(adjust), multitest_alias)}",
        fields={"option": "adjust"},
    )


def _add_outcomes(formula: ParsedFormula, outcomes: Iterable[str] | None) -> ParsedFormula:
    if outcomes is None and formula.outcomes:
        return formula
    is_list = isinstance(outcomes, Iterable) and not isinstance(outcomes, str)
    names = [] if outcomes is None else list(map(str, outcomes)) if is_list else [str(outcomes)]
    if formula.outcomes or not names:
        raise DesignError(
            code="invalid-option",
            message="Name the columns to test in outcomes=, and none before the '~': "
            'screen("~ tissue | patient", data, outcomes=[...]).',
            fields={"option": "outcomes"},
        )
    if (is_duplicate := pd.Index(names).duplicated()).any():
        name = names[is_duplicate.argmax()]
        raise DesignError(
            code="duplicate-outcome",
            message=f"outcomes= names {name!r} twice. Name each column once.",
            fields={"column": name},
        )
    return replace(formula, outcomes=tuple(map(Response, names)))


def _test_outcomes(
    builder: DesignBuilder, responses: Sequence[Response], settings: RunSettings, n_jobs: int | None
) -> list[_OutcomeResult]:
    """Read the outcomes in this process, and test them in the workers."""
    worker_settings = replace(
        settings,
        stream=replace(settings.stream, shared=True),
        progress=False,
        outcome_count=len(responses),
    )
    batch_size = min(_MAX_BATCH_SIZE, ceil(len(responses) / _MIN_BATCH_COUNT))
    # A builder caches its arrangements, so each batch gets its own copy.
    batches = (
        (
            builder.without_table(),
            worker_settings,
            [_read_outcome(builder, response) for response in batch],
        )
        for batch in batched(responses, batch_size, strict=False)
    )
    with settings.track_progress("Screening", " outcomes") as progress:
        return run_in_parallel(_test_batch, batches, len(responses), n_jobs, progress)


def _read_outcome(builder: DesignBuilder, response: Response) -> Outcome | Diagnostic:
    try:
        return builder.read_outcome(response)
    except DesignError as error:
        return error.diagnostic


def _test_batch(
    builder: DesignBuilder, settings: RunSettings, outcomes: Sequence[Outcome | Diagnostic]
) -> list[_OutcomeResult]:
    rows = builder.rows
    is_small = (
        len(rows.columns.rows) <= _MAX_BATCHED_ROWS
        and prod(map(len, rows.factors)) <= _MAX_BATCHED_CELLS
    )
    results: list[_OutcomeResult] = []
    for batch in batched(outcomes, _MAX_BATCH_SIZE if is_small else 1, strict=False):
        fits = [_fit_outcome(builder, settings, outcome) for outcome in batch]
        Fit.resample_together(fit for fit in fits if isinstance(fit, Fit))
        results += map(_summarize_fit, fits)
    return results


def _fit_outcome(
    builder: DesignBuilder, settings: RunSettings, outcome: Outcome | Diagnostic
) -> Fit | PairedFit | Diagnostic:
    """Return the fit, or the error that prevents it."""
    if isinstance(outcome, Diagnostic):
        return outcome
    try:
        return fit_design(builder.build([outcome]), settings)
    except DesignError as error:
        return error.diagnostic


def _summarize_fit(fit: Fit | PairedFit | Diagnostic) -> _OutcomeResult:
    if isinstance(fit, Diagnostic):
        return _OutcomeResult(error=fit)
    return _OutcomeResult(
        {term: (test.statistic, test.p_value) for term, test in fit.primary_tests.items()},
        diagnostics=list_screening_diagnostics(fit),
        dropout_pvalue=fit.dropout_pvalue if fit.assume == "mcar" else np.nan,
        min_pvalue=fit.min_pvalue,
        is_exhaustive=fit.is_exhaustive,
    )


def _list_terms(results: Sequence[_OutcomeResult]) -> list[str]:
    """Return all tested terms, in the order of the outcome that has the most."""
    by_term_count = sorted(results, key=lambda result: -len(result.tests))
    return list(dict.fromkeys(term for result in by_term_count for term in result.tests))


def _adjust_pvalues(p_values: Floats, adjust: str, alpha: float) -> Floats:
    """Adjust the p-values that are not NaN by the statsmodels method `adjust`."""
    adjusted, is_tested = np.full(len(p_values), np.nan), ~np.isnan(p_values)
    if multitest_alias[adjust] == "h":
        # In Holm's method statsmodels runs the garbage collector, which takes as long as 100 fits.
        adjusted[is_tested] = adjust_holm(p_values[is_tested])
    elif is_tested.any():
        with np.errstate(divide="ignore"):
            adjusted[is_tested] = multipletests(p_values[is_tested], alpha, adjust)[1]
    return adjusted


def _merge_diagnostics(
    names: Sequence[str], results: Sequence[_OutcomeResult]
) -> Iterator[Diagnostic]:
    """Yield the first diagnostic of each case, with all the outcomes that share that case."""
    if all(result.error for result in results):
        yield Diagnostic(
            code="no-testable-outcome",
            message=f"No outcome could be tested. {results[0].error}",
            severity="warning",
        )
    merged: dict[tuple[object, ...], tuple[Diagnostic, list[str]]] = {}
    for name, result in zip(names, results, strict=True):
        for item in result.diagnostics:
            # Diagnostics about different factors or covariates are different cases.
            subjects = (item.fields.get(key) for key in _CASE_FIELDS)
            case = item.code, item.severity, *(None if x == name else x for x in subjects)
            merged.setdefault(case, (item, []))[1].append(name)
    for item, outcomes in merged.values():
        first, *others = dict.fromkeys(outcomes)
        scope = f"{first} (and similarly {format_list(others)})" if others else first
        yield _attribute_to_outcomes(item, scope, [first, *others])


def _attribute_to_outcomes(item: Diagnostic, scope: str, outcomes: Sequence[str]) -> Diagnostic:
    attributed = item.copy_with(prefix=f"For {scope}: ")
    attributed.fields["outcomes"] = tuple(outcomes)
    return attributed


def _check_dropout(names: Sequence[str], results: Sequence[_OutcomeResult]) -> Iterator[Diagnostic]:
    """Apply the dropout check to all outcomes, with Bonferroni's correction."""
    p_values = np.array([result.dropout_pvalue for result in results])
    for warning in check_dropout_pvalue(combine_bonferroni(p_values), [ASSUME_MAR]):
        outcomes = list(compress(names, p_values * np.isfinite(p_values).sum() < DROPOUT_LEVEL))
        yield _attribute_to_outcomes(warning, format_list(outcomes), outcomes)


def _check_resolution(
    results: Sequence[_OutcomeResult],
    p_values: Floats,
    adjusted: Floats,
    adjust: str,
    settings: RunSettings,
) -> Iterator[Diagnostic]:
    """Warn if the number of resamples, and not the data, keeps outcomes from significance."""
    tested, alpha = [result for result in results if not result.error], settings.alpha
    min_pvalues = np.array([result.min_pvalue for result in results])
    if not tested or not np.nanmin(min_pvalues):
        return
    is_capped = (p_values <= min_pvalues[:, None] * (1 + 1e-9)) & (adjusted > alpha)
    if np.nanmin(np.append(_adjust_pvalues(min_pvalues, adjust, alpha), adjusted)) > alpha:
        problem = f"no adjusted p-value can reach alpha = {alpha:g}"
    elif count := int(is_capped.sum()):
        tests = format_count(count, "test")
        problem = f"{tests} with the smallest possible p-value missed alpha = {alpha:g}"
    else:
        return
    # The remedy lets a single outcome be significant under the strictest adjustment. Benjamini and
    # Yekutieli's has a harmonic sum as a further factor, and a doubled tail a factor of 2.
    penalty = len(tested) * ((1 / np.arange(1, len(tested) + 1)).sum() if "by" in adjust else 1)
    tail_count = min(max(round(np.nanmin(min_pvalues) * (settings.n_resamples + 1)), 1), 2)
    required_count = ceil(penalty * tail_count / alpha)
    asymptotic = SetOption("n_resamples", 0, description="use asymptotic p-values")
    remedies: list[Remedy] = [
        SetOption("n_resamples", required_count, description="use at least this many resamples"),
        asymptotic,
    ]
    if all(result.is_exhaustive for result in tested):
        problem += ", although every arrangement of the subjects was used"
        remedies = [ManualStep("test fewer outcomes"), ManualStep("add subjects")]
    elif required_count > MAX_RESAMPLES:
        remedies = [asymptotic, ManualStep("test fewer outcomes")]
    yield Diagnostic(
        code="too-few-resamples",
        message=f"With {format_count(settings.n_resamples, 'resample')} and "
        f"{format_count(len(tested), 'outcome')}, {problem}.",
        remedies=remedies,
        fields={"outcome_count": len(tested)},
        severity="warning",
    )

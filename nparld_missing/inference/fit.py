"""A fitted factorial model: its effects, its reference distribution and its omnibus tests."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..design import Design, Term
from ..diagnostics import (
    DesignError,
    Diagnostic,
    SetOption,
    SlowResamplingWarning,
    emit_warning,
    format_list,
)
from ..stats.arrays import Floats, Ints
from ..stats.effects import Effects
from ..stats.estimands import RelativeEffect, TwoConditionEffect
from ..stats.group_permutation import needs_permutation, run_group_permutation
from ..stats.multiplicity import combine_bonferroni
from ..stats.omnibus import STATISTICS, Hypothesis, TestResult
from ..stats.reference import (
    MULTIPLICATIONS_PER_SECOND,
    run_ats_batch,
    select_reference_distribution,
)
from .assumption import resolve_assumption
from .hypotheses import (
    build_main_effect_basis,
    build_term_basis,
    find_group_blocks,
    require_contrasts,
)
from .missingness import count_events
from .settings import RunSettings
lazy from .comparison import Comparison, resolve_comparison

type TestRows = dict[str, dict[str, TestResult]]
"""Test results by the name of the hypothesis, and then of the statistic."""

# Costs count multiplications and not seconds, so that a report does not depend on the machine.
_MAX_SECONDARY_COST = 3 * MULTIPLICATIONS_PER_SECOND
_MAX_PRIMARY_COST = 100 * MULTIPLICATIONS_PER_SECOND

# The longest duration for each unit, the unit's length, and its name.
_TIME_UNITS = ((90, 1, "seconds"), (5400, 60, "minutes"), (inf, 3600, "hours"))


class Fit:
    """The model of `design.spec`, fitted to `design`.

    The constructor estimates the effects. Tests are computed on first access, and all use the same
    draws. `fit_diagnostics` lists the warnings and notes.

    Attributes
    ----------
    assume : {"mcar", "mar"}
        The assumption about missing values under which `effects` were estimated.
    assumption : Assumption
        The same, with the reason for it.
    primary_statistic : str
        The statistic whose p-values the conclusions use. It is one of `statistics`.
    terms, term_names : sequence
        The terms of the formula, followed by a crossover's period.
    call : str
        The Python call that repeats the fit.
    input_diagnostics : list of Diagnostic
        Those that only the caller can know, such as warnings about the data file.
    """

    def __init__(self, design: Design, settings: RunSettings) -> None:
        self.design, self.spec, self.settings = design, design.spec, settings
        self.assumption, self.effects = resolve_assumption(design, settings)
        self.assume = self.assumption.name
        # The parametric bootstrap and the permutation test require unadjusted means.
        is_plain_mean = not (self.is_rank_based or self.effects.is_adjusted)
        self.reference = select_reference_distribution(
            self.effects.test_covariance,
            settings.stream,
            (self.spec.resampling or "parametric") if is_plain_mean else "wild",
        )
        self.primary_statistic = self._select_primary_statistic()
        requested = (self.primary_statistic, *(self.spec.statistics or ()))
        self.statistics = tuple(name for name in STATISTICS if name in requested)
        self.terms = list(design.terms)
        if design.crossover:
            self.terms.append((design.crossover.periods.name,))
        self.term_names = [design.format_term(term) for term in self.terms]
        self.call = ""
        self.input_diagnostics: list[Diagnostic] = []
        self._effects_by_term: dict[Term, Effects] = {}
        self._results_by_statistic: dict[str, list[TestResult]] = {}
        if any(getattr(self.spec, name) is not None for name in ("reference", "at", "margin")):
            # An invalid control or visit raises here, and not in the first follow-up.
            self.resolve_comparison()

    def _select_primary_statistic(self) -> str:
        if self.reference.method == "permutation":
            return "WTS"
        if not self.is_rank_based and len(self.design.outcomes) > 1:
            # The ATS would depend on the outcomes' units, and the MATS has no asymptotic form.
            return "MATS" if self.reference.draw_count else "WTS"
        return "ATS"

    # The estimand.

    @property
    def is_rank_based(self) -> bool:
        return self.effects.estimand.is_rank_based

    @property
    def is_joint(self) -> bool:
        """Whether this is the joint rank test, even of a single outcome."""
        return self.spec.test == "multivariate"

    @property
    def is_two_condition(self) -> bool:
        """Whether there is one estimate for each outcome, which compares the design's two cells."""
        return isinstance(self.effects.estimand, TwoConditionEffect)

    @property
    def by_outcome(self) -> bool:
        """Whether tables have an index level for the outcome."""
        return self.is_joint or len(self.design.outcomes) > 1

    @property
    def null_value(self) -> float | None:
        """Every estimate's value if the cells do not differ; None for means."""
        return self.effects.estimand.null_value

    @property
    def hypothesis(self) -> str:
        """What is equal under the null hypothesis: "distribution", "effect" or "mean"."""
        if isinstance(estimand := self.effects.estimand, RelativeEffect):
            return estimand.hypothesis
        return "effect" if self.is_rank_based else "mean"

    @property
    def weighting(self) -> str | None:
        """Whether relative effects are "weighted" or "unweighted"; None for other estimands."""
        if isinstance(estimand := self.effects.estimand, RelativeEffect):
            return "weighted" if estimand.weighted else "unweighted"
        return None

    @property
    def estimate_factors(self) -> Term:
        """The factors that index the estimates."""
        return () if self.is_two_condition else self.design.factor_names

    @property
    def index(self) -> pd.Index:
        """The labels of the estimates."""
        return self.design.build_table_index(self.estimate_factors, outcomes=self.by_outcome)

    # The data.

    @property
    def min_group_size(self) -> int:
        return int(np.bincount(self.design.group).min())

    @property
    def cell_counts(self) -> tuple[Ints, Ints]:
        """By outcome and cell: the analysed values, and the subjects without a value or event."""
        outcomes = self.effects.data.outcomes
        expected_counts = self.design.cell_sizes - count_events(self.design).sum(axis=1)
        return (
            np.concatenate([outcome.value_counts for outcome in outcomes]),
            np.concatenate([expected_counts - outcome.subject_counts for outcome in outcomes]),
        )

    @cached_property
    def dropout_pvalue(self) -> float:
        """The dropout check's p-value over all outcomes; NaN where it is not defined."""
        if self.assumption.dropout_pvalue is not None:
            return self.assumption.dropout_pvalue
        return combine_bonferroni(self.effects.compute_dropout_pvalues())

    @cached_property
    def fingerprint(self) -> str:
        """A digest that is equal for fits of the same model to the same data, whatever the seed."""
        design, covariance = self.design, self.effects.test_covariance
        labels = [(factor.name, factor.labels) for factor in design.factors]
        model = self.spec.test, self.settings.alpha, design.outcome_names, labels
        digest = hashlib.sha256(repr(model).encode())
        values = [outcome.values for outcome in design.outcomes]
        for array in (*values, design.cell, covariance.values, covariance.diagonal):
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def comparison(self) -> Comparison | None:
        """The comparison of groups that the options specify; None in a design without groups."""
        return self.resolve_comparison()

    def resolve_comparison(
        self, reference: Any = None, better: Any = None, at: Any = None
    ) -> Comparison | None:
        """Return `comparison`, with each argument that is not None in place of the fit's option."""
        return resolve_comparison(self.design, reference, better, at)

    def select_effects(self, term: Term) -> Effects:
        """Return the effects that are adjusted only for imbalance between the levels of `term`."""
        if term not in self._effects_by_term:
            blocks = find_group_blocks(self.design, term)
            self._effects_by_term[term] = self.effects.adjust_within_blocks(blocks)
        return self._effects_by_term[term]

    # Hypotheses.

    def build_basis(self, term: Term, at: Mapping[str, int] | None = None) -> Floats:
        """Return the orthonormal basis (m, df) of `term`. `at` fixes factors at a level's index."""
        if self.is_two_condition:
            return np.eye(len(self.design.outcomes))
        return build_term_basis(self.design, term, at)

    def require_contrasts(self, rows: Floats) -> Floats:
        """Return a user's `rows` (r, m) of weights, or raise if they are no hypothesis."""
        # Each two-condition estimate is a contrast already.
        return rows if self.is_two_condition else require_contrasts(rows, len(self.design.outcomes))

    def build_hypothesis(self, basis: Floats) -> Hypothesis:
        """Return the hypothesis of an orthonormal `basis` (m, df)."""
        between = False if self.is_two_condition else None
        return Hypothesis(self.effects.test_covariance, basis, between=between)

    def build_term_hypothesis(self, term: Term, at: Mapping[str, int] | None = None) -> Hypothesis:
        """Return the hypothesis that `term` has no effect; with `at`, no simple effect."""
        return Hypothesis(
            self.effects.test_covariance,
            self.build_basis(term, at),
            between=not (self.is_two_condition or any(map(self.design.is_within, term))),
            is_simple_effect=bool(at),
        )

    @cached_property
    def hypotheses(self) -> list[Hypothesis]:
        """One hypothesis for each of `terms`."""
        design = self.design
        hypotheses = [self.build_term_hypothesis(term) for term in design.terms]
        if (crossover := design.crossover) and (covariance := self.effects.period_covariance):
            time_count = design.cells.size // len(design.get_factor(crossover.treatment))
            basis = build_main_effect_basis(len(crossover.periods), time_count)
            hypotheses.append(Hypothesis(covariance, basis, between=False))
        return hypotheses

    # Tests. A property that may warn is not a `cached_property`, because the warning would then
    # point at functools and not at the user's line.

    def run_tests(
        self, hypotheses: Sequence[Hypothesis], statistics: Sequence[str] | None = None
    ) -> list[dict[str, TestResult]]:
        """Test each hypothesis by `statistics`, which default to the fit's."""
        statistics = self.statistics if statistics is None else statistics
        self._warn_if_slow(hypotheses, statistics)
        with self.settings.track_progress() as progress:
            return self.reference.test_hypotheses(hypotheses, statistics, progress)

    def compute_draws(
        self, hypotheses: Sequence[Hypothesis], statistic: str
    ) -> tuple[Floats, Floats]:
        """Return the draws (hypotheses, draws) of `statistic`, and its observed values."""
        if statistic not in self.reference.resampled_statistics:
            raise DesignError(
                code="not-resampled",
                message=f"The {statistic} of this fit is not resampled, so it has no draws.",
                fields={"statistic": statistic},
            )
        self._warn_if_slow(hypotheses, [statistic])
        observed = [hypothesis.observe(statistic).statistic for hypothesis in hypotheses]
        return self.reference.compute_draws(hypotheses, statistic), np.array(observed)

    def _warn_if_slow(self, hypotheses: Sequence[Hypothesis], statistics: Sequence[str]) -> None:
        primary, method = self.primary_statistic, self.reference.method
        cost = self.reference.estimate_cost(hypotheses, statistics)
        if cost > (_MAX_PRIMARY_COST if set(statistics) <= {primary} else _MAX_SECONDARY_COST):
            seconds = cost / MULTIPLICATIONS_PER_SECOND
            warning = _build_slow_resampling_warning(statistics, primary, method, seconds)
            emit_warning(warning, SlowResamplingWarning)

    def _test_terms(self, statistics: Sequence[str]) -> None:
        """Test every term by each of `statistics` that has no cached results."""
        if untested := [name for name in statistics if name not in self._results_by_statistic]:
            rows = self.run_tests(self.hypotheses, untested)
            for name in untested:
                self._store_results(name, [row[name] for row in rows])

    def _store_results(self, statistic: str, results: list[TestResult]) -> None:
        """Cache the `results` of all terms, with the permutation tests beside the primary ones."""
        if statistic == self.primary_statistic:
            pairs = zip(results, self.terms, strict=True)
            results = [self.add_permutation_test(result, term) for result, term in pairs]
        self._results_by_statistic[statistic] = results

    def is_term_permuted(self, term: Term) -> bool:
        """Return whether the bootstrap of `term` is accompanied by a permutation test."""
        return (
            self.reference.method in ("wild", "parametric")
            and not any(map(self.design.is_within, term))
            and needs_permutation(np.bincount(self.design.group))
        )

    def add_permutation_test(
        self, test: TestResult, term: Term, at: Mapping[str, int] | None = None
    ) -> TestResult:
        """Return the primary `test` of `term`, with the permutation test if that applies.

        `at` fixes factors at a level's index, for a simple effect.
        """
        if not self.is_term_permuted(term):
            return test
        design = self.design
        # The basis repeats one block for each outcome.
        basis = build_term_basis(design, term, at)
        basis = basis[: design.cells.size, : basis.shape[1] // len(design.outcomes)]
        # A main effect is permuted within the levels of the other factors, an interaction freely.
        blocks = find_group_blocks(design, term if len(term) == 1 else design.between)
        result = run_group_permutation(self.effects, basis, blocks, self.settings.stream)
        return replace(test, permutation=result)

    @property
    def secondary_statistics(self) -> tuple[str, ...]:
        return tuple(name for name in self.statistics if name != self.primary_statistic)

    @property
    def primary_tests(self) -> dict[str, TestResult]:
        """The primary test by term name."""
        primary = self.primary_statistic
        if primary not in self._results_by_statistic:
            is_joint_pass = self.secondary_statistics and self.reference.should_resample_jointly(
                self.hypotheses, primary, self.statistics
            )
            self._test_terms(self.statistics if is_joint_pass else [primary])
        return dict(zip(self.term_names, self._results_by_statistic[primary], strict=True))

    @property
    def all_tests(self) -> TestRows:
        """Every statistic of every term."""
        self._test_terms(self.statistics)
        return {
            term: {name: self._results_by_statistic[name][index] for name in self.statistics}
            for index, term in enumerate(self.term_names)
        }

    @property
    def are_all_tests_slow(self) -> bool:
        """Whether resampling the secondary statistics takes more than a few seconds."""
        cost = self.reference.estimate_cost(self.hypotheses, self.secondary_statistics)
        return cost > _MAX_SECONDARY_COST

    @property
    def affordable_tests(self) -> TestRows:
        """`all_tests`, but without the secondary statistics' resampling if that is slow."""
        if self.are_all_tests_slow:
            return self.observe_tests(self.secondary_statistics)
        return self.all_tests

    def observe_tests(self, secondary_statistics: Sequence[str]) -> TestRows:
        """Return the primary tests, together with other statistics that are not resampled."""
        rows = self.reference.test_without_resampling(self.hypotheses, secondary_statistics)
        for row, test in zip(rows, self.primary_tests.values(), strict=True):
            row[self.primary_statistic] = test
        return {
            term: {name: row[name] for name in self.statistics if name in row}
            for term, row in zip(self.term_names, rows, strict=True)
        }

    @property
    def min_pvalue(self) -> float:
        """The smallest p-value that the draws allow; 0 without resampling."""
        return self.reference.min_pvalue

    @property
    def is_exhaustive(self) -> bool:
        """Whether every sign vector or permutation was used once."""
        return self.reference.is_exhaustive

    @property
    def bounding_pvalue(self) -> float:
        """The p-value that is only an upper bound of the true one; 0 if every p-value is exact."""
        return 0.0 if self.is_exhaustive else self.min_pvalue

    @staticmethod
    def resample_together(fits: Iterable[Fit]) -> None:
        """Compute the primary tests of many fits in batches, where their designs allow it."""
        fits = [fit for fit in fits if fit.primary_statistic == "ATS"]
        batches = run_ats_batch([fit.reference for fit in fits], [fit.hypotheses for fit in fits])
        for fit, results in zip(fits, batches, strict=True):
            if results is not None:
                fit._store_results("ATS", results)

    def add_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> None:
        """Put `diagnostics` before the current `input_diagnostics`."""
        self.input_diagnostics[:0] = diagnostics


def cache_by_fit[T](compute: Callable[[Fit], T]) -> Callable[[Fit], T]:
    """Decorate `compute` to run once for each fit, like a `cached_property` outside the class."""
    results: WeakKeyDictionary[Fit, T] = WeakKeyDictionary()

    @wraps(compute)
    def get_result(fit: Fit) -> T:
        if fit not in results:
            results[fit] = compute(fit)
        return results[fit]

    return get_result


def _build_slow_resampling_warning(
    statistics: Sequence[str], primary: str, method: str, seconds: float
) -> Diagnostic:
    """Return the warning that precedes a long resampling of `statistics` by `method`."""
    duration, unit = next(
        (seconds / size, unit) for limit, size, unit in _TIME_UNITS if seconds < limit
    )
    if set(statistics) != {primary}:
        remedies = [SetOption("statistics", primary, description="compute only the primary test")]
    else:
        remedies = [SetOption("n_resamples", description="resample less")]
        if method != "wild":
            remedies.append(SetOption("resampling", "wild", description="use the faster bootstrap"))
    return Diagnostic(
        code="slow-resampling",
        message=f"Resampling the {format_list(statistics)} of this design takes a long time, very "
        f"roughly {float(f'{duration:.1g}'):g} {unit}.",
        remedies=remedies,
    )

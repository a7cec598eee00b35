"""Fit a test of incomplete pairs: select its method, check its options and run it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..design import Design, ParsedFormula
from ..diagnostics import (
    CombinedRemedy,
    DesignError,
    Diagnostic,
    KeepRows,
    ManualStep,
    Remedy,
    SetOption,
    format_list,
)
from ..options import AnalysisSpec
from ..stats.effects import Effects, estimate_effects
from ..stats.estimands import TwoConditionEffect
from ..stats.observations import TrialData
from ..stats.paired.methods import (
    MIN_PAIRS_FOR_LITTLE,
    PAIRED_METHODS,
    MethodResult,
    PairedDataError,
    PairedTask,
    TestRow,
    run_paired_test,
    select_mean_method,
)
from ..stats.paired.sample import PairedSample
from ..stats.pvalues import Alternative
from ..stats.wins import PROBABILITY_TOLERANCE
from ..validation import add_level_removal, add_split_remedy
from .checks.dropout import USE_RANK_TEST_UNDER_MAR, check_dropout_pvalue
from .checks.outcomes import check_near_ties, describe_category_scores
from .checks.paired import (
    PAIRS_ONLY_REMEDY,
    RANK_REMEDY,
    build_data_error,
    build_method_remedy,
    check_skewness,
    describe_events,
)
from .checks.tests import check_monte_carlo_error, check_resolution
from .estimation import build_observations, require_means, require_two_condition_variance
from .settings import RunSettings

_MEAN_HYPOTHESES = ("mean", "shift")
_METHOD_BY_HYPOTHESIS = frozendict(
    mean="auto", effect="rank", shift="multiplication", distribution="multiplication"
)
_MEAN_METHOD_REASONS = frozendict(
    {
        "unpaired-in-one": "only one condition has two or more unpaired observations",
        "few-pairs": f"there are fewer than {MIN_PAIRS_FOR_LITTLE} pairs for Little's test",
        "mostly-tied": "most values are tied, and too few pairs vary for Little's test",
        "no-unpaired": "neither condition has two unpaired observations, so the pairs are permuted",
        "unpaired-in-both": "both conditions have two or more unpaired observations",
    }
)
# Their p-values come from a continuous distribution, of which the draws are only an input.
_METHODS_WITHOUT_MONTE_CARLO_CHECK = ("npc", "fisher-pooling")


@dataclass(eq=False)
class PairedFit:
    """A fitted test of incomplete pairs.

    Attributes
    ----------
    method, hypothesis, alternative : str
        The options, with "auto" and the defaults resolved.
    reason : str
        Why that method was used.
    margin : (float, float) or None
        The limits of an equivalence test.
    method_diagnostics : list of Diagnostic
    call : str
        The Python call that repeats the test.
    """

    design: Design
    settings: RunSettings
    effects: Effects
    pairs: PairedSample
    method: str
    reason: str
    hypothesis: str
    alternative: Alternative
    margin: tuple[float, float] | None
    result: MethodResult
    method_diagnostics: list[Diagnostic]
    call: str = ""

    assume = "mcar"

    @property
    def spec(self) -> AnalysisSpec:
        return self.design.spec

    @property
    def labels(self) -> Sequence[str]:
        """The phrases for the first and the second condition."""
        return self.design.factors[0].phrases

    @property
    def estimand_formula(self) -> str:
        first, second = self.labels
        if self.result.is_relative_effect:
            return f"P({first} < {second}) + ½ P({first} = {second})"
        return f"mean of {first} - {second}"

    @property
    def larger_side(self) -> int | None:
        """The condition, 0 or 1, that the estimate shows to be larger; None if neither is."""
        excess, tolerance = self.result.estimate, 0.0
        if self.result.is_relative_effect:
            excess, tolerance = 0.5 - excess, PROBABILITY_TOLERANCE
        return None if abs(excess) <= tolerance else int(excess < 0)

    @property
    def has_excluded_values(self) -> bool:
        return self.result.has_exclusions

    @property
    def min_pvalue(self) -> float:
        return self.result.min_pvalue

    @property
    def is_exhaustive(self) -> bool:
        return self.result.is_exhaustive

    @property
    def term_names(self) -> list[str]:
        return list(self.design.factor_names)

    @property
    def primary_tests(self) -> dict[str, TestRow]:
        return {self.term_names[0]: TestRow(self.result.statistic, self.result.p_value)}

    @property
    def tests_table(self) -> pd.DataFrame:
        rows = self.result.rows
        index = pd.Index(list(rows), name="test")
        return pd.DataFrame(np.array(list(rows.values())), index, list(TestRow._fields))

    @cached_property
    def dropout_pvalue(self) -> float:
        return self.effects.compute_dropout_pvalues()[0]

    def get_confidence_level(self, alpha: float) -> float:
        """Return the level of the interval that is dual to the test at `alpha`."""
        return 1 - self._get_interval_alpha(alpha)

    def compute_interval(self, alpha: float) -> tuple[float, float] | None:
        """Return the interval that inverts the test at `alpha`; None if the method has none."""
        if self.result.pivot is None:
            return None
        return self.result.compute_interval(self._get_interval_alpha(alpha), self.alternative)

    def _get_interval_alpha(self, alpha: float) -> float:
        # Two one-sided tests at alpha are dual to the interval at twice alpha.
        return 2 * alpha if self.margin else alpha

    def add_diagnostics(self, diagnostics: Sequence[Diagnostic]) -> None:
        """Prepend diagnostics that only the caller knows, such as those of the data file."""
        self.method_diagnostics[:0] = diagnostics

    @property
    def screening_diagnostics(self) -> list[Diagnostic]:
        """All diagnostics but those of dropout and of the Monte Carlo error."""
        diagnostics = [*self.design.diagnostics, *self.method_diagnostics]
        if self.result.is_relative_effect:
            diagnostics += check_near_ties(self.design.outcome_names, self.effects.data.outcomes)
        diagnostics += check_resolution(self.min_pvalue, self.settings.alpha, self.is_exhaustive)
        return diagnostics

    @property
    def warnings(self) -> list[Diagnostic]:
        """The diagnostics that affect the result, and so precede the conclusion."""
        diagnostics = *self.screening_diagnostics, *self._check_dropout()
        return [diagnostic for diagnostic in diagnostics if diagnostic.severity == "warning"]

    @property
    def notes(self) -> list[Diagnostic]:
        """Every diagnostic."""
        return [*self._check_dropout(), *self.screening_diagnostics, *self._check_seed()]

    def _check_dropout(self) -> Iterator[Diagnostic]:
        return check_dropout_pvalue(self.dropout_pvalue, [USE_RANK_TEST_UNDER_MAR])

    def _check_seed(self) -> Iterator[Diagnostic]:
        """Report a p-value that another seed could put on the other side of alpha."""
        result, alpha = self.result, self.settings.alpha
        is_sampled = result.draw_count and not result.is_exhaustive
        if not is_sampled or self.method in _METHODS_WITHOUT_MONTE_CARLO_CHECK:
            return
        is_doubled = self.alternative == "two-sided" and not (
            result.has_symmetric_tails or self.margin
        )
        is_squared = self.method == "multiplication"
        # One draw's variance in a p-value near alpha. A doubled tail has about twice that of a
        # proportion, and the square of a p-value near √alpha has 4 alpha times that of its root.
        level = alpha**0.5 if is_squared else alpha
        variance = level * ((2 if is_doubled else 1) - level) * (4 * alpha if is_squared else 1)
        yield from check_monte_carlo_error({"the test": result.p_value}, self.settings, variance)


def check_paired_formula(formula: ParsedFormula, spec: AnalysisSpec) -> None:
    """Raise unless `formula` has one outcome and one factor, and the options suit the method."""
    if spec.method is not None and spec.method != "auto":
        _require_capabilities(spec, spec.method)
    if (count := len(formula.outcomes)) > 1:
        raise DesignError(
            code="multiple-outcomes",
            message=f"A test of pairs takes one outcome, and the formula has {count}.",
            remedies=[
                SetOption("test", "multivariate", description="test them jointly"),
                SetOption(
                    "wide", condition="they are the two conditions", description="reshape them"
                ),
                ManualStep("pass them as x= and y=", python_only=True),
            ],
            fields={"count": count},
        )
    if len(formula.factors) > 1:
        raise DesignError(
            code="too-many-factors",
            message="A test of pairs takes one factor, and the formula has "
            f"{format_list(formula.factors)}.",
            remedies=[SetOption("test", "rank", description="test all factors by ranks")],
            fields={"factors": tuple(formula.factors)},
        )


def fit_paired(design: Design, settings: RunSettings) -> PairedFit:
    """Run the paired test of `design.spec`. It emits no warning."""
    spec, (factor,) = design.spec, design.factors
    if len(factor) > 2:
        raise _build_condition_count_error(design)
    (observed,) = observations = build_observations(design)
    require_two_condition_variance(design, observations)
    effects = estimate_effects(TrialData(observations), TwoConditionEffect())
    pairs = PairedSample.from_values(
        observed.values, observed.subject, observed.cell, design.subject_count
    )
    method, reason = _select_method(design, pairs)
    hypothesis = spec.hypothesis or PAIRED_METHODS[method].hypotheses[0]
    _require_weightable_replicates(spec, method, hypothesis)
    diagnostics: list[Diagnostic] = []
    if hypothesis in _MEAN_HYPOTHESES or method == "fisher-pooling":
        require_means(design, RANK_REMEDY)
        diagnostics += describe_category_scores(design, RANK_REMEDY)

    alternative, margin = spec.alternative or "two-sided", _get_equivalence_limits(spec)
    with settings.track_progress() as progress:
        task = PairedTask(
            method,
            pairs,
            effects.test_covariance if method == "rank" else None,
            settings.stream,
            hypothesis,
            alternative,
            spec.weight,
            margin,
            progress,
        )
        try:
            result = run_paired_test(task)
        except PairedDataError as error:
            raise build_data_error(error, method, pairs, factor.phrases) from None
    diagnostics += describe_events(result, factor.phrases)
    if hypothesis == "mean":
        diagnostics += check_skewness(pairs, method, result.p_value, settings.alpha)
    options = method, reason, hypothesis, alternative, margin
    return PairedFit(design, settings, effects, pairs, *options, result, diagnostics)


def _get_equivalence_limits(spec: AnalysisSpec) -> tuple[float, float] | None:
    if spec.margin is None:
        return None
    low, high = spec.margin if isinstance(spec.margin, Sequence) else (-spec.margin, spec.margin)
    return float(low), float(high)


def _select_method(design: Design, pairs: PairedSample) -> tuple[str, str]:
    """Return the method, and the reason for it."""
    spec, (outcome,) = design.spec, design.outcomes
    if spec.method is not None and spec.method != "auto":
        _require_capabilities(spec, spec.method)
        return spec.method, "it was asked for"
    if spec.hypothesis == "effect":
        method, reason = "rank", "a test of the relative effect was asked for"
    elif outcome.categories and spec.hypothesis != "mean":
        method, reason = "rank", "the outcome is an ordered scale"
    elif outcome.limits and spec.hypothesis is None:
        method, reason = "rank", "some values are only known to lie past a limit"
    else:
        method, reason_code = select_mean_method(pairs)
        reason = _MEAN_METHOD_REASONS[reason_code]
    _require_capabilities(spec, method, f", which was chosen because {reason},")
    return method, f"chosen because {reason}"


def _require_capabilities(spec: AnalysisSpec, method: str, reason_clause: str = "") -> None:
    """Raise if `spec` has an option that `method` does not accept."""
    capabilities = PAIRED_METHODS[method]
    permutation = build_method_remedy("weighted-permutation", "use the weighted permutation test")
    remedies: list[Remedy]
    if spec.hypothesis is not None and spec.hypothesis not in capabilities.hypotheses:
        option, feature = "hypothesis", f"test of the hypothesis {spec.hypothesis!r}"
        remedies = [build_method_remedy(_METHOD_BY_HYPOTHESIS[spec.hypothesis], "use one that has")]
    elif spec.alternative in ("greater", "less") and not capabilities.is_one_sided:
        option, feature = "alternative", "one-sided test"
        little = build_method_remedy("little-jackknife", "use Little's test of means")
        remedies = [little, RANK_REMEDY]
    elif spec.weight is not None and not capabilities.is_weighted:
        option, feature = "weight", "weight"
        remedies = [SetOption("weight", None, description="test without a weight"), permutation]
    elif spec.margin is not None and method != "weighted-permutation":
        option, feature = "margin", "equivalence test"
        pairs_only = CombinedRemedy(
            (permutation, PAIRS_ONLY_REMEDY),
            condition="only one condition has unpaired observations",
            description=PAIRS_ONLY_REMEDY.description,
        )
        remedies = [permutation, pairs_only]
    else:
        return
    raise DesignError(
        code="incompatible-options",
        message=f"The method {method!r}{reason_clause} has no {feature}.",
        remedies=remedies,
        fields={"options": ("method", option)},
    )


def _require_weightable_replicates(spec: AnalysisSpec, method: str, hypothesis: str) -> None:
    """Only the rank test weights replicates. A test of means can average them."""
    can_average = hypothesis in _MEAN_HYPOTHESES
    if not spec.replicates or method == "rank" or (can_average and spec.replicates == "subjects"):
        return
    average = SetOption("replicates", "subjects", description="average each subject's values")
    raise DesignError(
        code="incompatible-options",
        message=f"The method {method!r} cannot weight replicates by {spec.replicates} for the "
        f"hypothesis {hypothesis!r}.",
        remedies=[RANK_REMEDY, average] if can_average else [RANK_REMEDY],
        fields={"options": ("method", "replicates")},
    )


def _build_condition_count_error(design: Design) -> DesignError:
    (factor,) = design.factors
    scheduled = [level for level in factor.levels if level not in factor.unscheduled]
    remedies = [
        KeepRows(factor.name, (scheduled[0], scheduled[-1])),
        SetOption("test", "rank", description="compare all conditions by ranks"),
    ]
    error = DesignError(
        code="too-many-conditions",
        message=f"{factor.name!r} has {len(factor)} conditions ({format_list(factor.labels)}), and "
        "a test of pairs compares two.",
        remedies=[] if len(scheduled) == 2 else remedies,
        fields={"factor": factor.name, "count": len(factor)},
    )
    if len(scheduled) == 2:
        unscheduled = np.array([factor.get_index(level) for level in factor.unscheduled])
        return add_level_removal(error, unscheduled, design)
    return add_split_remedy(error, design.diagnostics)

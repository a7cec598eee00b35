"""Diagnostics for outcome values that do not suit the estimand or the resampling method."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
from scipy import special

from ...design import Design
from ...diagnostics import (
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_levels,
    format_list,
)
from ...stats.arrays import Floats
from ...stats.covariance import CuiHarrarCovariance
from ...stats.observations import Observations
from ..estimation import build_rank_remedy
from ..fit import Fit
lazy from ...stats.paired.sample import is_skewed

# Standardised scores have unit spread, so their rounding error is far below this.
_SCORE_TOLERANCE = 1e-12
# See "The permutation test of means" in docs/validation.md.
_MAX_VARIANCE_RATIO = 4
_LARGE_GROUP_SIZE = 50
_VARIANCE_TEST_LEVEL = 0.01


def check_weighted_effects(fit: Fit) -> Iterator[Diagnostic]:
    """Note a hypothesis about relative effects that depend on the cell sizes."""
    if fit.hypothesis == "effect" and fit.weighting == "weighted":
        yield Diagnostic(
            code="sample-size-dependent-effects",
            message="Weighted relative effects depend on the numbers of values in the cells, and "
            "so does the hypothesis that they are equal.",
            remedies=[SetOption("effect", "unweighted", description="weight all cells equally")],
        )


def check_ranked_values(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of ranked values that differ only by rounding error."""
    if fit.is_rank_based:
        yield from check_near_ties(fit.design.outcome_names, fit.effects.data.outcomes)


def check_near_ties(
    names: Sequence[str], observations: Sequence[Observations]
) -> Iterator[Diagnostic]:
    """Warn of each named outcome that has values which differ only by rounding error."""
    for name, observed in zip(names, observations, strict=True):
        if pair := observed.find_near_tie():
            yield Diagnostic(
                code="near-ties",
                message=f"{name!r} has values that differ only by rounding error, such as "
                f"{pair[0]!r} and {pair[1]!r}. They are ranked as different.",
                remedies=[ManualStep("round the outcome first", condition="they are ties")],
                fields={"column": name},
                severity="warning",
            )


def check_cumulative_events(fit: Fit) -> Iterator[Diagnostic]:
    """Note that events alone produce an effect of the visits."""
    events = fit.design.events
    if events and events.has_occurred.any() and events.visit_factor in fit.design.within:
        yield Diagnostic(
            code="cumulative-events",
            message=f"Events accumulate, so {events.visit_factor!r} always has an effect. Its test "
            "does not show whether the values change.",
            fields={"factor": events.visit_factor},
        )


def check_unpaired_variance(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of two-condition estimates whose variance omits that of the unpaired observations."""
    covariance = fit.effects.test_covariance
    if isinstance(covariance, CuiHarrarCovariance) and covariance.is_understated.any():
        names = list(compress(fit.design.outcome_names, covariance.is_understated))
        yield build_unpaired_variance_warning(names)


def build_unpaired_variance_warning(names: Sequence[str]) -> Diagnostic:
    """Return the warning for the named outcomes, whose unpaired observations have no variance."""
    return Diagnostic(
        code="zero-variance-unpaired-observations",
        message=f"In {format_levels(names)}, a condition has only one unpaired observation, or "
        "several that are all tied. They affect the estimate but not its variance, so the p-value "
        "is too small.",
        remedies=[
            ManualStep("omit those observations"),
            ManualStep(t"use {Option('test', 'rank')}"),
        ],
        severity="warning",
    )


def check_category_scores(fit: Fit) -> Iterator[Diagnostic]:
    """Note the scores with which a test of means averaged ordered categories."""
    if not fit.is_rank_based:
        yield from describe_category_scores(fit.design, build_rank_remedy(fit.design))


def describe_category_scores(design: Design, rank_remedy: Remedy) -> Iterator[Diagnostic]:
    """Yield a note with the scores of each outcome that consists of ordered categories."""
    for outcome in design.outcomes:
        if outcome.is_positional:
            scores = {label: score for score, label in outcome.categories.items()}
            listed = format_list((f"{label} = {score:g}" for label, score in scores.items()), 12)
            yield Diagnostic(
                code="equally-spaced-scores",
                message=f"The ordered categories of {outcome.name!r} got equally spaced scores: "
                f"{listed}. The result depends on that spacing.",
                remedies=[rank_remedy],
                fields={"column": outcome.name, "scores": scores},
            )


def is_score_skewed(residuals: Floats) -> bool:
    """Return whether the `residuals` of standardised values are clearly skewed."""
    return is_skewed(residuals, _SCORE_TOLERANCE)


def check_skewed_means(fit: Fit) -> Iterator[Diagnostic]:
    """Note skewness, which makes the parametric bootstrap conservative, near significance."""
    if fit.reference.method != "parametric" or len(fit.design.outcomes) > 1:
        return
    (observations,), (residuals,) = fit.effects.data.outcomes, fit.effects.residuals
    alpha = fit.settings.alpha
    is_near_alpha = any(alpha < test.p_value < 3 * alpha for test in fit.primary_tests.values())
    if is_near_alpha and is_score_skewed(residuals[observations.observed]):
        yield Diagnostic(
            code="skewed-outcome",
            message="The values are clearly skewed. The p-values of this test of means are then "
            "too large, so it may miss an effect.",
            remedies=[build_rank_remedy(fit.design)],
        )


def check_permutation_variances(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of a small group with a much larger variance, which permuted data do not reproduce."""
    design = fit.design
    if fit.reference.method != "permutation" or len(design.cells) < 2:
        return
    (observations,), (residuals,) = fit.effects.data.outcomes, fit.effects.residuals
    sizes = np.bincount(design.group)
    squares = np.bincount(design.group, np.square(residuals).sum(axis=1))
    df = (observations.subject_counts[design.cells] - 1).sum(axis=1)
    is_other = np.arange(len(sizes)) != (index := np.argmax(squares / df))
    variance = squares[index] / df[index]
    other_variance = squares[is_other].sum() / df[is_other].sum()
    if sizes[index] >= _LARGE_GROUP_SIZE or variance <= _MAX_VARIANCE_RATIO * other_variance:
        return
    # The F test counts subjects and not values, because a subject's values are correlated.
    p_value = special.fdtr((sizes[is_other] - 1).sum(), sizes[index] - 1, other_variance / variance)
    if len(sizes) * p_value < _VARIANCE_TEST_LEVEL:
        yield Diagnostic(
            code="unequal-variances",
            message="One small group has over twice the standard deviation of the others. The "
            "permutation test can then reject a true null hypothesis about twice as often as it "
            "should.",
            remedies=[SetOption("resampling", None, description="use the bootstrap instead")],
            severity="warning",
        )

"""Diagnostics of a crossover. See "Crossovers" in docs/methods.md."""

from collections.abc import Iterator

import numpy as np

from ...diagnostics import USE_RANKS, Diagnostic, Identifiers, format_count
from ...stats.effects import Effects
from ..fit import Fit
from ..missingness import find_multi_period_subjects, find_observed_periods
from .outcomes import is_score_skewed
from .tests import MIN_DF

# With this many subjects, the interval of a mean difference has its coverage even on skewed data.
_LARGE_SUBJECT_COUNT = 60


def check_crossover(fit: Fit) -> Iterator[Diagnostic]:
    """Check the subjects, baselines, degrees of freedom and skewness of a crossover."""
    if (crossover := fit.design.crossover) is None:
        return
    is_analysed = find_multi_period_subjects(fit.design)
    if len(omitted := np.flatnonzero(~is_analysed)):
        subjects = Identifiers(tuple(fit.design.get_subject_ids(omitted)))
        yield Diagnostic(
            code="single-period-subjects",
            message=t"Without values in two periods, {subjects} added nothing to the estimates.",
            fields={"count": len(omitted)},
        )
    if crossover.baseline is not None:
        is_missing = find_observed_periods(fit.design) & np.isnan(crossover.baseline)
        if count := int(is_missing[is_analysed].sum()):
            yield Diagnostic(
                code="imputed-period-baseline",
                message=f"The baseline is missing in {format_count(count, 'period')} with later "
                "values. Each was imputed by the mean of its subject's other baselines.",
                fields={"count": count},
            )
    basis = fit.build_basis((crossover.treatment,))
    if (df := float(fit.effects.test_covariance.compute_df(basis @ basis.T).min())) < MIN_DF:
        yield Diagnostic(
            code="low-degrees-of-freedom",
            message="The comparison of the treatments depends on few subjects in one sequence "
            f"({df:.1f} degrees of freedom). Its interval is very wide, and its test can miss even "
            "a large effect.",
            fields={"df": df},
            severity="warning",
        )
    if not fit.is_rank_based:
        yield from _check_skewness(fit.effects)


def _check_skewness(effects: Effects) -> Iterator[Diagnostic]:
    (observations,), (scores,) = effects.data.outcomes, effects.scores
    if observations.subject_counts.max() >= _LARGE_SUBJECT_COUNT:
        return
    if is_score_skewed(scores - observations.compute_cell_means(scores)[observations.cell]):
        yield Diagnostic(
            code="skewed-outcome",
            message="The values are clearly skewed. In a crossover of this size, the interval of "
            "a difference in means can be too short.",
            remedies=[USE_RANKS],
            severity="warning",
        )

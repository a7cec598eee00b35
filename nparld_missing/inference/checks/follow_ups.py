"""The diagnostics of follow-up tables: degenerate rows, and rows that are liberal in small cells.

See "Notes on small samples" in docs/methods.md, and "Known failures" in docs/validation.md."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...design import Design, format_index
from ...diagnostics import Diagnostic, Severity, format_levels
from ...stats.arrays import Bools, Floats
from ...stats.contrasts import ContrastStatistics
from ...stats.wins import WinTest
from .tests import (
    build_negative_variance_warning,
    build_resampling_remedy,
    build_separation_note,
    is_borderline,
)

_VERY_SMALL_GROUP_SIZE = 6
_MIN_SIZE_WITHOUT_RESAMPLING = 20


def _format_rows(index: pd.Index, mask: Bools) -> str:
    return format_levels(format_index(index[mask]))


def _select_severity(is_warning: object) -> Severity:
    return "warning" if is_warning else "note"


def check_contrast_variances(
    index: pd.Index, contrasts: ContrastStatistics
) -> Iterator[Diagnostic]:
    """Report the contrasts with a negative variance, and those with a difference but none."""
    if contrasts.is_negative.any():
        yield build_negative_variance_warning(f"of {_format_rows(index, contrasts.is_negative)}")
    if (is_separated := np.isinf(contrasts.statistic)).any():
        yield build_separation_note(_format_rows(index, is_separated))


def check_asymptotic_family(
    min_group_size: int, p_adjusted: Floats, alpha: float
) -> Iterator[Diagnostic]:
    """Report a family of small groups that is adjusted without resampling."""
    is_small_family = min_group_size < _MIN_SIZE_WITHOUT_RESAMPLING and len(p_adjusted) > 1
    if is_small_family or min_group_size <= _VERY_SMALL_GROUP_SIZE:
        yield Diagnostic(
            code="small-sample-multiplicity",
            message=f"Without resampling, and with only {min_group_size} subjects in a group, the "
            "adjusted p-values can be too small and the intervals too short.",
            remedies=[build_resampling_remedy(alpha)],
            fields={"count": min_group_size},
            severity=_select_severity(is_borderline(p_adjusted, alpha)),
        )


def check_trend_size(min_group_size: int, p_values: Floats, alpha: float) -> Iterator[Diagnostic]:
    """Report a trend test in very small groups."""
    if min_group_size <= _VERY_SMALL_GROUP_SIZE:
        yield Diagnostic(
            code="small-sample-trend",
            message=f"With only {min_group_size} subjects in a group, the p-value of a trend can "
            "be too small and its interval too short.",
            fields={"count": min_group_size},
            severity=_select_severity(is_borderline(p_values, alpha)),
        )


def check_degenerate_wins(
    index: pd.Index, wins: Sequence[WinTest], design: Design, *, is_within: bool
) -> Iterator[Diagnostic]:
    """Report the win probabilities that were clipped to [0, 1], or have no variance."""
    if (is_clipped := np.array([win.is_clipped for win in wins])).any():
        yield Diagnostic(
            code="clipped-estimate",
            message=f"The adjustment took {_format_rows(index, is_clipped)} past 0 or 1, so it "
            "was clipped to that bound.",
        )
    if (is_regular := np.array([win.is_regular for win in wins])).all():
        return
    if design.crossover:
        explanation = (
            "the treatments differ by the same amount in every subject, so there is no standard "
            "error and no interval. The p-value is that of the sign test"
        )
    elif design.clusters is not None:
        explanation = (
            "the clusters show no variation, as where values are all tied or perfectly separated. "
            "The test and the interval then treat the clusters of the smaller cell as Bernoulli "
            "trials"
        )
    elif not is_within:
        explanation = (
            "the values are all tied or perfectly separated, so the standard error is 0. The test "
            "and the interval use a variance from the groups' sizes instead"
        )
    else:
        explanation = (
            "the values are all tied or perfectly separated. The test and the interval then treat "
            "the subjects of the smaller cell as Bernoulli trials"
        )
    message = f"In {_format_rows(index, ~is_regular)} {explanation}."
    yield Diagnostic(code="complete-separation", message=message)

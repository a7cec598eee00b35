"""The test of two conditions, with missing values in either or both."""

from collections.abc import Mapping

import pandas as pd
from numpy.typing import ArrayLike

from ..design import Columns
from ..diagnostics import DesignError, emit_warnings
from ..diagnostics.progress import ProgressMode
from ..inference.calls import build_spec, format_call
from ..inference.fit_diagnostics import list_warnings
from ..inference.models import fit_model
from ..inference.paired import PairedFit
from ..options.types import (
    Alternative,
    LevelOrder,
    Names,
    PairedHypothesis,
    PairedMethod,
    PairWeight,
    Replicates,
    Seed,
    TextByOutcome,
)
from ..preprocessing.reshape import PAIRED_CALL, pairs_to_long
from ..results.paired import PairedResult

_PAIRS_FORMULA = "value ~ condition | subject"


def paired_test(
    formula: str | None = None,
    data: object = None,
    *,
    x: ArrayLike | str | None = None,
    y: ArrayLike | str | None = None,
    method: PairedMethod = "auto",
    hypothesis: PairedHypothesis | None = None,
    alternative: Alternative = "two-sided",
    weight: PairWeight | None = None,
    margin: float | tuple[float, float] | None = None,
    subject: Names | None = None,
    order: LevelOrder | None = None,
    replicates: Replicates | None = None,
    outcome_label: TextByOutcome | None = None,
    outcome_unit: TextByOutcome | None = None,
    variable_labels: Mapping[str, str] | None = None,
    characteristics: Names | None = None,
    ignore_checks: Names | None = None,
    n_resamples: int = 9999,
    alpha: float = 0.05,
    rng: Seed | None = None,
    progress: ProgressMode = "auto",
) -> PairedResult:
    """Compare two conditions in matched pairs, using the incomplete pairs too.

    A mean difference is first minus second. A relative effect is P(first < second) + ½ P(equal).

    Parameters
    ----------
    formula : str, optional
        Such as ``"score ~ time | id"``, for long `data` with two levels of the factor.
    data : DataFrame, optional
        The table of `formula`, or of `x` and `y` if those are names of its columns.
    x, y : Series, array_like or str, optional
        The first and second values, in place of a formula. Two Series match by index, and
        anything else by position.
    method : str, default "auto"
        ``"auto"`` takes ``"rank"`` for an ordered scale or ``hypothesis="effect"``;
        ``"little-jackknife"`` where only one condition has two or more unpaired observations and
        there are at least 5 pairs, unless they are few and most values are tied; and else
        ``"weighted-permutation"``. There are also
        ``"multiplication"`` and, for unpaired observations in one condition, ``"little-bootstrap"``
        and ``"bootstrap"``. The Notes list the comparison tests.
    hypothesis : {"mean", "effect", "shift", "distribution"}, optional
        By default the method's own. ``"multiplication"`` has all four.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        ``"greater"`` always means that the first tends to be larger.
    weight : float or {"observations", "subjects"}, optional
        The pairs' weight in a weighted test: a number in [0, 1], or their proportion of all
        observations (the default) or of all subjects.
    margin : float or (float, float), optional
        Makes ``"weighted-permutation"`` a test of equivalence: that the mean difference lies
        within ± `margin`, or between its two limits.
    subject, order, replicates, ignore_checks, n_resamples, alpha, rng, progress
        As in `rank_rm`. Tests of means average a subject's replicates.
    outcome_label, outcome_unit, variable_labels, characteristics
        For reports, as in `rank_rm`.

    Returns
    -------
    PairedResult

    Notes
    -----
    These tests are for comparison with published work. The simulations of Amro and Pauly (2017)
    and of Amro, Pauly and Ramosaj (2021) found them unreliable as follows.

    - ``"weighted-z"`` and ``"kim"`` reject too often with few pairs.
    - ``"lin-stivers"`` rejects far too often with unequal variances, and depends on which
      condition is first.
    - ``"little"`` assumes normal data, and rejects too often with few skewed pairs.
    - ``"complete-t"`` ignores the unpaired observations, and has little power with few pairs.
    - ``"nct"`` rejects too often with few pairs, and far too often with skewed data of
      unequal variance.
    - ``"fisher-pooling"`` is conservative with many pairs, and fails like ``"nct"`` on skewed data.
    - ``"npc"`` rejects too often at any sample size.

    Examples
    --------
    >>> from nparld_missing import paired_test
    >>> pre = [12, 15, 11, 18, 14, 16, 13, 17, None, None, None]
    >>> post = [9, 14, 8, 13, 12, None, None, None, 10, 7, 11]
    >>> result = paired_test(x=pre, y=post, rng=1)
    >>> result.method, tuple(result.counts), round(result.pvalue, 4)
    ('weighted-permutation', (5, 3, 3), 0.0031)
    """
    keywords = locals()
    if x is None and y is None:
        if not isinstance(formula, str) or data is None:
            raise _build_input_error(
                f"Call {PAIRED_CALL} for long data, or paired_test(x=first, y=second)."
            )
    elif x is None or y is None or formula is not None or subject is not None:
        raise _build_input_error(f"Give either both x= and y=, or a formula as in {PAIRED_CALL}.")
    else:
        data, keywords["formula"] = _stack_pairs(x, y, data), _PAIRS_FORMULA
    spec = build_spec("paired", keywords)
    fit = fit_model(spec, data, rng=rng, progress=progress)
    assert isinstance(fit, PairedFit)
    fit.call = format_call(spec, fit.settings, formula)
    emit_warnings(list_warnings(fit))
    return PairedResult(fit)


def _stack_pairs(x: ArrayLike | str, y: ArrayLike | str, data: object) -> pd.DataFrame:
    """Return the long table of `_PAIRS_FORMULA`."""
    if data is None:
        return pairs_to_long(x, y)
    if not (isinstance(x, str) and isinstance(y, str)):
        raise _build_input_error("With data=, x= and y= must be names of its columns. Omit data=.")
    columns = Columns(data)
    return pairs_to_long(*(columns[name].reset_index(drop=True).rename(name) for name in (x, y)))


def _build_input_error(message: str) -> DesignError:
    return DesignError(code="invalid-paired-input", message=message)

"""`screen`: the same test on each of many outcomes."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..diagnostics.progress import ProgressMode
from ..inference.batch import TestFunction, build_primary_spec
from ..inference.screening import screen_outcomes
from ..inference.settings import RunSettings
from ..options.types import Seed
from .factorial import rank_rm


def screen(
    formula: str,
    data: object,
    outcomes: Iterable[str] | None = None,
    *,
    test: TestFunction = rank_rm,
    adjust: str = "holm",
    n_jobs: int | None = 1,
    n_resamples: int = 9999,
    alpha: float = 0.05,
    rng: Seed | None = None,
    progress: ProgressMode = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Test each of many outcome columns, and adjust the p-values within each term.

    With an integer `rng`, each row equals the single call with that `rng`, whatever `n_jobs`
    or the backend. Under joblib's Dask backend the same call runs on a cluster.

    Parameters
    ----------
    formula : str
        The design without an outcome, such as ``"~ tissue | patient"``.
    data : DataFrame
        Long data, with one column for each outcome. Each may have its own missing values.
    outcomes : list of str
        The columns to test.
    test : {rank_rm, mean_rm, paired_test}, default rank_rm
        The analysis.
    adjust : str, default "holm"
        Any method of `statsmodels.stats.multitest.multipletests`, such as ``"fdr_bh"``.
    n_jobs : int, default 1
        The number of joblib's workers; -1 for all cores.
    n_resamples, alpha, rng, progress
        As in `rank_rm`.
    **options
        Any other keywords of `test`, such as ``ignore_checks``.

    Returns
    -------
    DataFrame
        The primary ``statistic`` with ``p_value`` and ``p_adjusted``, indexed by ``outcome`` and
        ``term``. Where a test failed, ``error`` says why, and the adjustment leaves it out.
        ``attrs`` holds the ``seed`` and the ``notes``.

    Examples
    --------
    >>> from nparld_missing import load_example, screen
    >>> table = screen("~ group * time | subject", load_example(), ["score", "sleep"], rng=1)
    >>> table.shape, table.index[0]
    ((6, 4), ('score', 'group'))
    """
    spec = build_primary_spec(test, {**options, "n_resamples": n_resamples, "alpha": alpha})
    settings = RunSettings.from_spec(spec, rng, progress)
    return screen_outcomes(formula, data, outcomes, spec, settings, adjust=adjust, n_jobs=n_jobs)

"""The result of `paired_test`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ..diagnostics import DesignError, Diagnostic, SetOption
from ..inference.fit_diagnostics import list_notes
from ..inference.paired import PairedFit
from .display import Reportable
lazy from ..reporting.document import Document
lazy from ..reporting.pairs import build_paired_summary, plot_pairs
lazy from ..reporting.plots.canvas import Canvas
lazy from ..reporting.reports import build_paired_report
lazy from ..reporting.writers.report import Destination, ReportFormat
lazy from ..reporting.writers.summary import Summary


class Counts(NamedTuple):
    """The numbers of subjects with both values, and with only one."""

    pairs: int
    first_only: int
    second_only: int


class ConfidenceInterval(NamedTuple):
    """The limits of an interval, as in scipy."""

    low: float
    high: float


class PairedResult(Reportable):
    """The result of `paired_test`. Only that function makes one.

    A result can be pickled to pass it between processes, but not for storage.

    Examples
    --------
    >>> from nparld_missing import paired_test
    >>> result = paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3])
    >>> result.estimand, result.estimate, result.pvalue
    ('mean of x - y', 2.0, 0.03125)
    """

    _fit: PairedFit

    def __init__(self, fit: PairedFit) -> None:
        self._fit = fit

    @property
    def statistic(self) -> float:
        """The test statistic; for ``"multiplication"``, the larger of its parts' p-values."""
        return float(self._fit.result.statistic)

    @property
    def pvalue(self) -> float:
        """The p-value."""
        return float(self._fit.result.p_value)

    @property
    def estimate(self) -> float:
        """The estimate of `estimand`."""
        return float(self._fit.result.estimate)

    @property
    def estimand(self) -> str:
        """What is estimated, in words."""
        return self._fit.estimand_formula

    @property
    def method(self) -> str:
        """The method that was used; never ``"auto"``."""
        return self._fit.method

    @property
    def counts(self) -> Counts:
        """The numbers of complete pairs, of first values alone, and of second values alone."""
        return Counts(*self._fit.pairs.counts)

    @property
    def tests(self) -> pd.DataFrame:
        """``statistic`` and ``p_value`` for each statistic or part of the method."""
        return self._fit.tests_table

    @property
    def seed(self) -> int | None:
        """The integer ``rng`` that repeats this result; None if ``rng`` was a generator."""
        return self._fit.settings.seed

    @property
    def notes(self) -> list[Diagnostic]:
        """The warnings and notes of this test, as strings with a ``code``."""
        return list_notes(self._fit)

    def conf_int(self, alpha: float | None = None) -> ConfidenceInterval:
        """Return the interval that inverts the test, and so is one-sided for a one-sided test.

        Parameters
        ----------
        alpha : float, optional
            The level of the test; by default the fit's. An equivalence test's interval has
            confidence 1 − 2 alpha, and lies within the margins exactly when that test rejects.

        Examples
        --------
        >>> from nparld_missing import paired_test
        >>> paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3]).conf_int().low > 0
        True
        """
        fit = self._fit
        if (limits := fit.compute_interval(fit.settings.resolve_alpha(alpha))) is not None:
            return ConfidenceInterval(*limits)
        if fit.result.is_relative_effect:
            method = "rank"
        elif min(self.counts.first_only, self.counts.second_only) < 2:
            method = "little-jackknife"
        else:
            method = "weighted-permutation"
        raise DesignError(
            code="interval-not-available",
            message=f"The method {fit.method!r} has no interval.",
            remedies=[SetOption("method", method, description="use one that has")],
            fields={"method": fit.method},
        )

    def tidy(self) -> pd.DataFrame:
        """Return the result as one row, ready to export. The limits are NaN without an interval.

        Examples
        --------
        >>> from nparld_missing import paired_test
        >>> paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3]).tidy().loc[0, "method"]
        'weighted-permutation'
        """
        fit = self._fit
        low, high = fit.compute_interval(fit.settings.alpha) or (np.nan, np.nan)
        row = {
            "method": self.method,
            "estimand": self.estimand,
            "estimate": self.estimate,
            "conf_low": low,
            "conf_high": high,
            "statistic": self.statistic,
            "p_value": self.pvalue,
            "alternative": "equivalence" if fit.margin else fit.alternative,
            **{f"n_{name}": count for name, count in self.counts._asdict().items()},
            "n_neither": len(fit.design.excluded_groups),
        }
        return pd.DataFrame([row])

    def summary(self) -> Summary:
        """Return the counts, the method and its reason, and the result.

        Examples
        --------
        >>> from nparld_missing import paired_test
        >>> result = paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3])
        >>> "x is larger than y" in result.summary().as_text()
        True
        """
        return Summary(self._build_summary())

    def _build_summary(self) -> Document:
        return build_paired_summary(self._fit)

    def plot(self, *, ax: Axes | None = None, log: bool | None = None) -> Figure:
        """Draw the pairs, joined by lines, and the unpaired observations beside them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        log : bool, optional
            Whether the scale is logarithmic. By default it is for skewed data.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from nparld_missing import paired_test
        >>> len(paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3]).plot().axes)
        1
        """
        return plot_pairs(Canvas(ax), self._fit, log)

    def report(
        self,
        path: Destination,
        *,
        title: str | None = None,
        format: ReportFormat | None = None,
        overwrite: bool = False,
    ) -> Path | None:
        """Write a report with the result, its estimand, the subjects and the methods.

        Parameters
        ----------
        path : str, path or file object
            Ending in .html, .docx, .xlsx, .md or .tex. The last two keep their figures beside them.
        title : str, optional
            The report's heading.
        format : {"html", "docx", "xlsx", "md", "tex"}, optional
            For a file object whose name does not tell. Figures then stay inside the report,
            which rules out LaTeX.
        overwrite : bool, default False
            Replace any file at `path`. By default only an unedited report of this package, in the
            same format, is replaced.

        Returns
        -------
        pathlib.Path
            The file written; None for a file object.

        Examples
        --------
        >>> from nparld_missing import paired_test
        >>> paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3]).report("pairs.md").name
        'pairs.md'
        """
        return self._save_report(path, format, overwrite, title=title)

    def _render_report(self, filters: Sequence[str], title: str | None, **options: Any) -> Document:
        return build_paired_report(self._fit, filters, title, **options)

"""The result of `FactorialResult.sensitivity`."""

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ..diagnostics import Diagnostic
from ..inference.comparison import Comparison
from ..inference.sensitivity import Sensitivity
from .display import Displayable
lazy from ..reporting.document import Document
lazy from ..reporting.plots.canvas import Canvas
lazy from ..reporting.reports import build_sensitivity_summary
lazy from ..reporting.scenarios import plot_tipping_map
lazy from ..reporting.writers.summary import Summary


class SensitivityResult(Displayable):
    """How a comparison depends on the assumption about the dropouts.

    Only `FactorialResult.sensitivity` makes one. Its estimate is a win probability for ranks, and
    a difference for means.

    Examples
    --------
    >>> from nparld_missing import load_example, rank_rm
    >>> fit = rank_rm("score ~ group * time | subject", load_example(), baseline=0, rng=1)
    >>> fit.sensitivity("group", reference="placebo", better="lower").scenarios.index.tolist()
    ['mar', 'jump-to-reference', 'worst-value']
    """

    def __init__(self, analysis: Sensitivity) -> None:
        self._analysis = analysis

    @property
    def comparison(self) -> Comparison:
        """The control, the visit and the direction of this analysis, with what was guessed."""
        return self._analysis.comparison

    @property
    def scenarios(self) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``conf_low``, ``conf_high`` and ``p_value`` by scenario.

        With a margin, the p-value is that of non-inferiority. It is twice the one-sided one, and
        so at most alpha exactly when the interval excludes that loss. With several treated
        groups, ``p_adjusted`` is adjusted by Holm's method, as in ``compare_groups``.
        """
        return self._analysis.scenarios.copy()

    @property
    def grid(self) -> pd.DataFrame:
        """The same by ``delta`` and ``delta_reference``: how much worse each arm's dropouts do."""
        return self._analysis.grid.copy()

    @property
    def tipping_point(self) -> float:
        """The smallest delta, in the better arm alone, at which the adjusted p exceeds alpha.

        It is 0 if p already does, and infinite if no delta is large enough. With a margin, it is
        where the compared arm ceases to be shown non-inferior.
        """
        return float(self._analysis.tipping_point)

    @property
    def notes(self) -> list[Diagnostic]:
        """The warnings and notes of this analysis, as strings with a ``code``."""
        return list(self._analysis.diagnostics)

    def summary(self) -> Summary:
        """Return the scenarios and the tipping point, as a table and in words.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), baseline=0, rng=1)
        >>> varied = fit.sensitivity("group", reference="placebo", better="lower")
        >>> "Tipping point" in varied.summary().as_text()
        True
        """
        return Summary(self._build_summary())

    def _build_summary(self) -> Document:
        return build_sensitivity_summary(self._analysis)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the map of the deltas at which the difference is significant.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), baseline=0, rng=1)
        >>> len(fit.sensitivity("group", reference="placebo", better="lower").plot().axes)
        1
        """
        return plot_tipping_map(Canvas(ax), self._analysis)

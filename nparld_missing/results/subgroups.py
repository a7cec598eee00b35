"""The result of `FactorialResult.compare_subgroups`."""

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ..diagnostics import Diagnostic
from ..inference.subgroups import SubgroupAnalysis
from .display import Displayable
lazy from ..reporting.document import Document
lazy from ..reporting.plots.canvas import Canvas
lazy from ..reporting.subgroups import build_subgroup_summary, plot_subgroups
lazy from ..reporting.writers.summary import Summary


class SubgroupResult(Displayable):
    """The primary comparison within each level of each subgroup.

    Only `FactorialResult.compare_subgroups` makes one.

    Examples
    --------
    >>> from nparld_missing import load_example, rank_rm
    >>> trial = load_example().assign(site=lambda rows: rows["subject"].str[-1] > "4")
    >>> fit = rank_rm("score ~ group * time | subject", trial, subgroups="site", rng=1)
    >>> fit.compare_subgroups().table.index.names
    FrozenList(['subgroup', 'level', 'contrast'])
    """

    def __init__(self, analysis: SubgroupAnalysis) -> None:
        self._analysis = analysis

    @property
    def table(self) -> pd.DataFrame:
        """The rows of ``compare_groups``, by ``subgroup``, ``level`` and ``contrast``.

        ``n_treated`` and ``n_reference`` count the level's subjects. ``p_interaction`` tests that
        a contrast is the same in all levels of a subgroup, and is repeated in each. Nothing is
        adjusted for multiplicity. A level that is too small to fit has NaN.
        """
        return self._analysis.table.copy()

    @property
    def notes(self) -> list[Diagnostic]:
        """The warnings and notes of this analysis, as strings with a ``code``."""
        return list(self._analysis.diagnostics)

    def summary(self) -> Summary:
        """Return the table, with the tests of interaction in words.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> trial = load_example().assign(site=lambda rows: rows["subject"].str[-1] > "4")
        >>> fit = rank_rm("score ~ group * time | subject", trial, subgroups="site", rng=1)
        >>> "p for interaction" in fit.compare_subgroups().summary().as_text()
        True
        """
        return Summary(self._build_summary())

    def _build_summary(self) -> Document:
        return build_subgroup_summary(self._analysis)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the forest plot.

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
        >>> trial = load_example().assign(site=lambda rows: rows["subject"].str[-1] > "4")
        >>> fit = rank_rm("score ~ group * time | subject", trial, subgroups="site", rng=1)
        >>> fit.compare_subgroups().plot().axes[0].get_yticklabels()[0].get_text()
        'All subjects'
        """
        return plot_subgroups(Canvas(ax), self._analysis)

"""The result of `rank_rm`, `rank_mv` and `mean_rm`."""

from dataclasses import dataclass
from typing import Literal, Self, cast

import numpy as np
import pandas as pd

from ..diagnostics import Diagnostic
from ..inference.describe import MissingnessSummary, build_description_table, summarize_missingness
from ..inference.fit import Fit
from ..inference.fit_diagnostics import list_notes
from ..inference.missingness import Flow, build_occasion_index
from ..inference.tables import (
    build_anova_table,
    build_clusters_table,
    build_strata_table,
    build_term_table,
    compute_intracluster_correlations,
    get_effects_table,
)
from ..options import validate_option
from ..options.types import Level
from .display import Displayable
from .follow_ups import FollowUps
from .outputs import FactorialOutputs
lazy from ..reporting.document import Document
lazy from ..reporting.reports import build_missingness_summary

type TableName = Literal["tests", "effects", "anova_table"]


@dataclass(frozen=True, eq=False)
class DesignSummary:
    """The design as the analysis read it.

    Attributes
    ----------
    between, within : list of str
        The between-subject and within-subject factors, in formula order. A crossover's period
        comes last.
    subject : str
        The subject's column; ``"group:id"`` where ids restart in each group.
    levels : dict
        Each factor's levels, in order.
    n_subjects : int
        The subjects in the analysis: those with a value, a baseline or a covariate.
    observed : DataFrame
        True where a subject (row) has a value on an occasion (column).
    """

    between: list[str]
    within: list[str]
    subject: str
    levels: dict[str, list[Level]]
    n_subjects: int
    observed: pd.DataFrame

    @classmethod
    def from_fit(cls, fit: Fit) -> Self:
        """Summarise the design of `fit`, with nested factors under their own names."""
        design = fit.design
        factors = {factor.name: factor for factor in design.factors}
        if design.nesting:
            factors |= design.nesting.columns
        ordered = [(name, factors[name]) for name in design.formula.factors if name in factors]
        if design.crossover:
            ordered.append((design.crossover.periods.name, design.crossover.periods))
        levels = {name: list(factor.levels) for name, factor in ordered}
        flow = Flow.from_design(design)
        observed = flow.observed[: design.subject_count].reshape(design.subject_count, -1)
        occasions = build_occasion_index(flow.design, fit.by_outcome)
        return cls(
            between=[name for name in levels if not design.is_within(name)],
            within=[name for name in levels if design.is_within(name)],
            subject=":".join(ids.name for ids in design.ids),
            levels=levels,
            n_subjects=design.subject_count,
            observed=pd.DataFrame(observed, design.subject_index, occasions),
        )

    def __repr__(self) -> str:
        pairs = (f"{name}={value!r}" for name, value in vars(self).items() if name != "observed")
        return f"Design({', '.join(pairs)})"


class Missingness(Displayable, MissingnessSummary):
    """The missing values, and whether missingness seems to depend on the outcome.

    Attributes
    ----------
    cells : DataFrame
        ``n_subjects``, ``n_obs``, ``n_missing`` and ``fraction_missing`` for each cell; and
        with events ``n_events``, which are not missing.
    patterns : DataFrame
        ``n_subjects``, ``n_missing`` and ``monotone`` for each pattern, most frequent first. A
        pattern has one character for each occasion: ``x`` for a value, ``.`` for a missing value
        and ``+`` for an event. Subjects without any value count here, and in `cells`.
    occasions : list of str
        The occasions, in the order of a pattern's characters.
    monotone : bool
        Whether no subject has a value after a missing one, as with dropout alone.
    dropout_pvalue : float
        The p-value of the check that subjects with more missing values have neither higher nor
        lower values. NaN where it is not defined, as with complete data.
    """

    def _build_summary(self) -> Document:
        return build_missingness_summary(cast(MissingnessSummary, self))


class FactorialResult(FollowUps, FactorialOutputs):
    """The result of `rank_rm`, `rank_mv` or `mean_rm`. Only those functions create one.

    Every table is a new copy, and a follow-up call gives the same result each time. A result can
    be pickled to pass it between processes, but not for storage.

    Examples
    --------
    >>> from nparld_missing import load_example, rank_rm
    >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
    >>> fit.anova_table.index.tolist()
    ['group', 'time', 'group:time']
    """

    _fit: Fit

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def anova_table(self) -> pd.DataFrame:
        """The primary test of each term: ``statistic``, ``df`` and ``p_value``.

        Where `tests` has a ``p_permutation``, ``p_value`` is the larger of it and ``p_bootstrap``.
        """
        return build_anova_table(self._fit)

    @property
    def tests(self) -> pd.DataFrame:
        """Every statistic of every term, with asymptotic, bootstrap and Box's p-values.

        In very small or unequal groups, the primary statistic of a between-subject term also has
        a ``p_permutation``. The secondary statistics are resampled on first access, from the same
        draws. If that takes long, a warning precedes it.
        """
        return build_term_table(self._fit.all_tests)

    @property
    def effects(self) -> pd.DataFrame:
        """Each cell's counts, estimate, standard error and confidence interval."""
        return get_effects_table(self._fit).copy()

    @property
    def params(self) -> pd.Series:
        """The estimates: relative effects, or means."""
        return pd.Series(self._fit.effects.values, self._fit.index, name="estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self.effects["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """The primary p-value of each term."""
        return self.anova_table["p_value"]

    @property
    def nobs(self) -> int:
        """The number of observed values."""
        return int(self._fit.cell_counts[0].sum())

    @property
    def seed(self) -> int | None:
        """The integer ``rng`` that repeats this result; None if ``rng`` was a generator."""
        return self._fit.settings.seed

    @property
    def assume(self) -> str:
        """The assumption about missing values that the fit used: ``"mcar"`` or ``"mar"``."""
        return self._fit.assume

    @property
    def design(self) -> DesignSummary:
        """The factors with their roles and levels, and which values were observed."""
        return DesignSummary.from_fit(self._fit)

    @property
    def strata(self) -> pd.DataFrame | None:
        """Each stratum's ``n_treated``, ``n_reference`` and ``weight``; None without strata.

        The rows are by contrast, and the weights are those at the visit of `comparison`. A fit of
        means has no weights, since its strata are covariates.
        """
        fit = self._fit
        if fit.design.strata is None or fit.comparison is None:
            return None
        return build_strata_table(fit, fit.comparison)

    @property
    def clusters(self) -> pd.DataFrame | None:
        """The number of clusters in each group, and their sizes; None without clusters."""
        if self._fit.design.clusters is None:
            return None
        return build_clusters_table(self._fit.design)

    @property
    def intracluster_correlation(self) -> pd.Series | None:
        """The correlation of ranks or values within clusters, by visit; None without clusters."""
        if self._fit.design.clusters is None:
            return None
        return compute_intracluster_correlations(self._fit)

    @property
    def notes(self) -> list[Diagnostic]:
        """The warnings and notes of this fit. Each is a string with a ``code``."""
        return list_notes(self._fit)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`, which assumes no null hypothesis.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.cov_params().shape
        (8, 8)
        """
        covariance, index = self._fit.effects.interval_covariance, self._fit.index
        scale = np.ones(len(index)) if covariance.scale is None else covariance.scale
        return pd.DataFrame(covariance.matrix * np.outer(scale, scale), index, index)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the confidence intervals of `params`, without adjustment for multiplicity.

        Parameters
        ----------
        alpha : float, optional
            The confidence level is ``1 - alpha``. By default the fit's.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> bool((fit.conf_int(0.01)[0] < fit.conf_int(0.05)[0]).all())
        True
        """
        index, alpha = self._fit.index, self._fit.settings.resolve_alpha(alpha)
        limits = self._fit.effects.compute_intervals(np.eye(len(index)), alpha)
        return pd.DataFrame(np.column_stack(limits), index)

    def describe(self) -> pd.DataFrame:
        """Summarise the observed values by cell, including the baseline, without adjustment.

        Returns
        -------
        DataFrame
            ``n_obs``, ``n_missing``, ``median``, ``q1``, ``q3``, ``min`` and ``max``; ``mean`` and
            ``sd`` for a fit of means; and for a short scale ``n[category]`` and
            ``percent[category]``, of the observed values. ``n_missing`` includes subjects without
            any value. A quantile of text, or beyond a detection limit, is given as its text.
            With events there are ``n_events`` and ``n[event]``, which are not missing. The
            quantiles and percentages are then of those without an event, and their names start
            with ``survivors_``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.describe().columns[:7].tolist()
        ['n_obs', 'n_missing', 'median', 'q1', 'q3', 'min', 'max']
        """
        return build_description_table(self._fit)

    def missingness(self) -> Missingness:
        """Return the missing values by cell and by pattern, and the dropout check.

        Returns
        -------
        Missingness
            With ``cells``, ``patterns``, ``monotone`` and ``dropout_pvalue``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.missingness().patterns.index[0]
        'xxxx'
        """
        return Missingness(**vars(summarize_missingness(self._fit)))

    def tidy(self, table: TableName = "tests") -> pd.DataFrame:
        """Return a table with its index as plain columns, for export.

        Parameters
        ----------
        table : {"tests", "effects", "anova_table"}, default "tests"

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.tidy().columns[:3].tolist()
        ['term', 'test', 'statistic']
        """
        frame = getattr(self, validate_option("table", table, TableName))
        return frame.reset_index(allow_duplicates=True)

"""The follow-up analyses of a factorial result."""

from collections.abc import Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from ..inference.comparison import Comparison
from ..inference.fit import Fit
from ..inference.tables import build_effects_table
from ..options.types import (
    Adjustment,
    Alternative,
    ContrastFamily,
    Direction,
    FactorLevel,
    Level,
    Names,
    Scenario,
    Scenarios,
    Visits,
)
lazy from ..inference.means import tabulate_means
lazy from ..inference.posthoc import (
    compare_levels,
    compute_contrast_test,
    compute_simple_effects,
    compute_trend,
    tabulate_letters,
)
lazy from ..inference.sensitivity import analyze_sensitivity, resolve_sensitivity_comparison
lazy from ..inference.subgroups import analyze_subgroups
lazy from ..inference.win_probabilities import tabulate_win_probabilities
lazy from .sensitivity import SensitivityResult
lazy from .subgroups import SubgroupResult

type Weights = ArrayLike | pd.DataFrame | Mapping[Level, float]
type Contrast = ContrastFamily | Weights | Mapping[str, ContrastFamily | Weights]


class FollowUps:
    """The methods of `FactorialResult` that compute further results from the same fit."""

    _fit: Fit

    @property
    def comparison(self) -> Comparison | None:
        """The control, the visit and the direction, with what was guessed; None without groups."""
        return self._fit.comparison

    def contrast_matrix(self, term: Names) -> pd.DataFrame:
        """Return the projection matrix that a term's hypothesis sets to zero.

        Parameters
        ----------
        term : str
            A factor or an interaction, such as ``"group:time"``.

        Returns
        -------
        DataFrame
            Rows and columns are labelled like `params`.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.contrast_matrix("group").iloc[0].round(3).tolist()
        [0.125, 0.125, 0.125, 0.125, -0.125, -0.125, -0.125, -0.125]
        """
        fit = self._fit
        basis, index = fit.build_basis(fit.design.parse_term(term)), fit.index
        return pd.DataFrame(basis @ basis.T, index, index)

    def test_contrast(self, matrix: Weights) -> pd.DataFrame:
        """Test that all rows of your own contrast matrix are zero at once.

        Parameters
        ----------
        matrix : array_like or DataFrame
            One column for each row of `effects`; a DataFrame is matched by its labels. Each row
            sums to zero. For `rank_mv` with two conditions any rows will do: they weight each
            outcome's effect less ½.

        Returns
        -------
        DataFrame
            The columns of `tests`, indexed by ``test``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.test_contrast([0, 0, 0, -1, 0, 0, 0, 1]).index.tolist()
        ['WTS', 'ATS', 'MATS']
        """
        return compute_contrast_test(self._fit, matrix)

    def marginal_effects(self, term: Names) -> pd.DataFrame:
        """Return `effects` for the levels of a term, averaged evenly over the other factors.

        Parameters
        ----------
        term : str
            A factor or an interaction.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.marginal_effects("group").index.tolist()
        ['placebo', 'drug']
        """
        return build_effects_table(self._fit, self._fit.design.parse_term(term))

    def posthoc(
        self,
        factor: Names,
        by: Names | None = None,
        contrast: Contrast = "tukey",
        reference: FactorLevel | Sequence[Level] | None = None,
        alternative: Alternative = "two-sided",
        *,
        adjust: Adjustment = "max-t",
    ) -> pd.DataFrame:
        """Compare levels, with adjusted p-values and simultaneous intervals.

        All rows form one family. Each t becomes a normal score by its own Satterthwaite df, and is
        adjusted by the largest of correlated normal draws; with ``n_resamples=0``, by the
        multivariate t distribution. With resampling, each group's variance in a comparison of
        groups is shrunk towards a pooled one.

        Parameters
        ----------
        factor : str
            A factor; or an interaction such as ``"group:time"``, for differences of differences.
        by : str or list of str, optional
            Compare within each level of these factors, not on average over them.
        contrast : str, dict, array_like or DataFrame, default "tukey"
            ``"tukey"`` for all pairs, ``"dunnett"`` for each level against `reference`,
            ``"sequential"`` for each against the one before, or ``"average"`` for each against
            the average of all. For ordered doses, ``"williams"`` compares the first level with the
            highest, the two highest and so on, and ``"polynomial"`` gives the orthogonal
            polynomials of equally spaced levels. For an interaction, a dict may give each factor
            its own type. Or your own rows of weights over the levels: a matrix, or
            ``{name: weights}`` with a list or ``{level: weight}``, where an omitted level has 0.
        reference : level or dict, optional
            Dunnett's reference; ``{factor: level}`` for an interaction. By default the control
            that the fit was given, or else the first level.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            ``"greater"`` means that a difference is positive.
        adjust : {"max-t", "none"}, default "max-t"
            With ``"none"`` each interval is for its row alone, and ``p_adjusted`` is ``p_value``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``p_adjusted``, ``conf_low``
            and ``conf_high``, indexed by `by` and ``contrast``. Notes are in ``attrs["notes"]``.
            The means of an outcome such as ``log(y)`` add the ``ratio`` of geometric means, with
            ``ratio_low`` and ``ratio_high``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.posthoc("group:time", contrast="dunnett").index[-1]
        '(drug - placebo):(8 - 0)'
        """
        return compare_levels(
            self._fit, factor, by, contrast, reference, alternative, adjust=adjust
        )

    def get_compact_letters(self, factor: str, by: Names | None = None) -> pd.Series:
        """Return letters that two levels share unless they differ significantly in `posthoc`.

        Parameters
        ----------
        factor : str
            The factor whose levels are compared, in all pairs.
        by : str or list of str, optional
            Compare within each level of these factors. Letters are comparable only within one.

        Returns
        -------
        Series
            Text such as ``"ab"``, indexed by `by` and the levels.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.get_compact_letters("group").to_dict()
        {'placebo': 'a', 'drug': 'b'}
        """
        return tabulate_letters(self._fit, factor, by)

    def estimate_means(self, *, change: bool = False) -> pd.DataFrame:
        """Return each cell's least-squares mean, at the overall means of the covariates.

        Under ``"mar"`` they come from the imputation model. With ``covariance="pooled"`` they are
        those of the usual mixed model for repeated measures (MMRM).

        Parameters
        ----------
        change : bool, default False
            Subtract the baseline mean of all subjects. It needs `baseline` or `baseline_column`.

        Returns
        -------
        DataFrame
            The columns of `effects`. An outcome such as ``log(y)`` adds ``geometric_mean``, or
            with `change` its ``ratio`` to the baseline's, with limits in ``_low`` and ``_high``.

        Raises
        ------
        DesignError
            On a fit of ranks.

        Examples
        --------
        >>> from nparld_missing import load_example, mean_rm
        >>> fit = mean_rm("score ~ group * time | subject", load_example(), baseline=0, rng=1)
        >>> bool(fit.estimate_means(change=True).loc[("drug", 8), "conf_high"] < 0)
        True
        """
        return tabulate_means(self._fit, change=change)

    def simple_effects(self, term: Names, by: Names) -> pd.DataFrame:
        """Test a term within each level of another factor. The p-values are not adjusted.

        Parameters
        ----------
        term : str
            The factor or interaction to test.
        by : str or list of str
            The factors whose levels are taken one by one.

        Returns
        -------
        DataFrame
            The columns of `tests`, indexed by `by` and ``test``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.simple_effects("time", by="group").index[1]
        ('placebo', 'ATS')
        """
        return compute_simple_effects(self._fit, term, by)

    def trend(
        self,
        factor: str,
        weights: Weights | None = None,
        by: Names | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Test for a trend over a factor's levels, by Student's t with Satterthwaite's df.

        Parameters
        ----------
        factor : str
            A between- or within-subject factor. An interaction such as ``"group:time"`` asks
            whether the groups' trends differ, with one row for each pair of groups.
        weights : array_like or dict, optional
            The expected pattern, one number a level. By default 1, 2, 3, ... in level order. In
            an interaction they belong to the within-subject factor, or else to the last one.
        by : str or list of str, optional
            Test within each level of these factors. The p-values are not adjusted.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            ``"greater"`` means that values rise with the weights.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``p_value``; and ``estimate``, the least-squares slope for
            one unit of the weights, with ``std_error``, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> bool(fit.trend("time", by="group").loc["drug", "statistic"] < 0)
        True
        """
        return compute_trend(self._fit, factor, weights, by, alternative)

    def win_probability(
        self,
        factor: str | None = None,
        by: Names | None = None,
        *,
        reference: Level | None = None,
        better: Direction | None = None,
    ) -> pd.DataFrame:
        """Estimate the probability that a subject of one level does better than one of another.

        Ties count as one half, so ½ means no difference. Cells are compared directly, at equal
        levels of all other factors, with the fit's baseline, covariates and assumption.

        Parameters
        ----------
        factor : str, optional
            The factor to compare. By default that of the fit's ``comparison``, or the only one.
        by : str or list of str, optional
            Compare within each level of these factors, not on average over them.
        reference : level, optional
            The level to compare each other one with. By default the control that the fit was
            given; without one, every pair is compared.
        better : {"higher", "lower"}, optional
            Which values win. By default the fit's, or else the higher.

        Returns
        -------
        DataFrame
            Indexed by `by` and ``contrast``. ``estimate`` has ``std_error``, ``conf_low``,
            ``conf_high`` and ``p_value``, each for its row alone; ``p_adjusted`` allows for all
            rows. ``win_odds`` is θ / (1 − θ), and ``net_benefit`` 2θ − 1. ``difference``, with
            ``difference_low`` and ``difference_high``, is the Hodges–Lehmann shift: first minus
            second in the outcome's units, whatever `better` is, and NaN for a scale of words
            or where events decide it. ``wins``, ``losses`` and ``ties`` are proportions of all
            pairs. ``win_ratio``, with ``win_ratio_low`` and ``win_ratio_high``, is wins / losses.

        Raises
        ------
        DesignError
            On a fit of means.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> trial = load_example()
        >>> fit = rank_rm("score ~ group * time | subject", trial, baseline=0, assume="mar", rng=1)
        >>> wins = fit.win_probability("group", by="time", reference="placebo", better="lower")
        >>> bool(wins.loc[(8, "drug vs placebo"), "conf_low"] > 0.5)
        True
        """
        return tabulate_win_probabilities(self._fit, factor, by, reference, better)

    def compare_subgroups(
        self,
        reference: FactorLevel | None = None,
        better: Direction | None = None,
        at: Visits | None = None,
    ) -> SubgroupResult:
        """Repeat `compare_groups` within each level of the fit's ``subgroups``.

        Each level is fitted on its own subjects, with the fit's options and its ``assume``.

        Parameters
        ----------
        reference, better, at : optional
            As in `rank_rm`, and by default the fit's.

        Returns
        -------
        SubgroupResult
            With ``table``, which has the tests of interaction, and the forest ``plot()``.

        Raises
        ------
        DesignError
            If the fit has no ``subgroups``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> trial = load_example().assign(site=lambda rows: rows["subject"].str[-1] > "4")
        >>> fit = rank_rm("score ~ group * time | subject", trial, subgroups="site", rng=1)
        >>> int(fit.compare_subgroups().table["n_treated"].sum())
        24
        """
        comparison = self._fit.resolve_comparison(reference=reference, better=better, at=at)
        return SubgroupResult(analyze_subgroups(self._fit, comparison))

    def sensitivity(
        self,
        factor: str | None = None,
        *,
        reference: Level | None = None,
        at: Visits | None = None,
        better: Direction | None = None,
        deltas: ArrayLike | None = None,
        level: Level | None = None,
        scenarios: Scenario | Scenarios | None = None,
    ) -> SensitivityResult:
        """Show how a comparison of two groups changes if the dropouts did worse than predicted.

        It starts from ``assume="mar"``, whatever the fit assumed. Of `factor`, `reference`, `at`
        and `better`, each that is omitted is taken from the fit's ``comparison``.

        Parameters
        ----------
        factor : str, optional
            A between-subject factor.
        reference : level, optional
            The control group.
        at : level, list or dict, optional
            The visit, as ``8`` or ``{"week": 8}``; or visits to average, as ``[4, 8]``. Other
            factors are averaged over.
        better : {"higher", "lower"}, optional
            Which values are good for the subject. By default the fit's, or else the higher.
        deltas : array_like, optional
            How much worse than predicted the missing subjects of each arm may do: for ranks in
            standard deviations of normal scores, and for means in the outcome's units. By default
            11 steps of about a quarter of a standard deviation.
        level : level, optional
            The group to compare with `reference`. Required if `factor` has more than two.
        scenarios : list of str, optional
            The rows of ``scenarios`` that follow ``"mar"``: any of ``"jump-to-reference"``,
            ``"copy-reference"``, ``"copy-increments"`` and, for ranks, ``"worst-value"``. By
            default the first and the last of these.

        Returns
        -------
        SensitivityResult
            With ``scenarios``, ``grid``, ``tipping_point``, ``summary()`` and ``plot()``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), baseline=0, rng=1)
        >>> fit.sensitivity("group", reference="placebo", better="lower").grid.shape
        (121, 5)
        """
        comparison = resolve_sensitivity_comparison(self._fit, factor, reference, better, at)
        return SensitivityResult(
            analyze_sensitivity(self._fit, comparison, deltas, level, scenarios)
        )

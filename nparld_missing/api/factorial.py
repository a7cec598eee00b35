"""The tests of factorial designs: `rank_rm`, `mean_rm` and `rank_mv`."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..design import parse_formula
from ..diagnostics import emit_warnings
from ..diagnostics.progress import ProgressMode
from ..inference.calls import build_spec
from ..inference.fit import Fit
from ..inference.fit_diagnostics import list_warnings
from ..inference.models import fit_model
from ..options.types import (
    Assumption,
    Censoring,
    Covariance,
    Direction,
    FactorLevel,
    Level,
    LevelOrder,
    Levels,
    Names,
    RankHypothesis,
    Replicates,
    Resampling,
    Seed,
    Statistic,
    Strategy,
    TextByOutcome,
    TimeUnit,
    Visits,
    Weighting,
)
from ..results.factorial import FactorialResult


def rank_rm(
    formula: str,
    data: object,
    *,
    subject: str | Names | None = None,
    between: str | Names | None = None,
    within: str | Names | None = None,
    order: LevelOrder | None = None,
    replicates: Replicates | None = None,
    baseline: FactorLevel | None = None,
    baseline_column: str | None = None,
    covariates: str | Names | None = None,
    assume: Assumption = "auto",
    covariance: Covariance = "shrinkage",
    strata: str | Names | None = None,
    cluster: str | Names | None = None,
    subgroups: str | Names | None = None,
    events: Level | Levels | Mapping[str, str] | None = None,
    intercurrent: Mapping[str, Strategy] | None = None,
    status: str | None = None,
    followup: str | None = None,
    followup_unit: TimeUnit | None = None,
    censoring: Censoring | None = None,
    period: str | None = None,
    reference: FactorLevel | None = None,
    better: Direction | None = None,
    at: Visits | None = None,
    margin: float | None = None,
    hypothesis: RankHypothesis = "distribution",
    effect: Weighting | None = None,
    statistics: Statistic | Sequence[Statistic] = ("WTS", "ATS", "MATS"),
    outcome_label: TextByOutcome | None = None,
    outcome_unit: TextByOutcome | None = None,
    variable_labels: Mapping[str, str] | None = None,
    characteristics: str | Names | None = None,
    ignore_checks: str | Names | None = None,
    n_resamples: int = 9999,
    alpha: float = 0.05,
    rng: Seed | None = None,
    progress: ProgressMode = "auto",
) -> FactorialResult:
    """Test a repeated-measures design by ranks, using every observed value.

    The primary test is the ANOVA-type statistic with a wild-bootstrap p-value. For the primary
    comparison of a trial, pass `baseline`, `reference` and `better`, and call
    ``conclusion`` or ``win_probability`` on the result.

    Parameters
    ----------
    formula : str
        Such as ``"score ~ group * time | subject"``, with any number of factors. End it in
        ``| group:id`` if the ids restart in each group.
    data : DataFrame
        Long data from pandas or polars: one row for each subject and occasion. A missing value is
        an absent row or a NaN.
    subject : str, optional
        The subject's column, in place of ``| subject``.
    between, within : str or list of str, optional
        Factors whose role is not to be inferred from the data.
    order : dict, optional
        The order of a factor's levels, or of a text outcome's values from lowest to highest.
    replicates : {"subjects", "observations"}, optional
        Allow several values for a subject in a cell, and weight these units equally.
    baseline : level or dict, optional
        The visit before treatment, as ``0`` or ``{"week": 0}``. It leaves the cells, and its
        values become a covariate.
    baseline_column : str, optional
        In place of `baseline`: the column that holds each subject's baseline value, such as
        ``"BASE"``. An outcome such as ``log(score)`` transforms it likewise.
    covariates : str or list of str, optional
        Columns that are constant within a subject, and were known before treatment. Numbers and
        ordered categories enter as normal scores, and anything else as categories. Write
        ``"C(site)"`` for categories that are coded as numbers.
    assume : {"auto", "mcar", "mar"}, default "auto"
        Missing completely at random: missingness is unrelated to the data. Or missing at random:
        it may depend on the subject's group, covariates and observed values, but not on the
        missing value itself. ``"auto"`` takes ``"mar"`` with `baseline` or `covariates`, or if
        the dropout check has p < 0.025, unless ``"mar"`` would raise an error. The result's
        ``assume`` is the value that was used.
    covariance : {"shrinkage", "pooled", "by-group"}, default "shrinkage"
        The covariance of the imputation model under ``"mar"``: each group's own, shrunk towards
        that of the others; or one for all groups, which is biased where their correlations
        differ; or each group's own alone, which needs larger groups. Standard errors always
        allow for unequal covariances.
    strata : str or list of str, optional
        Columns such as the centre. A win probability then compares subjects only within each
        combination of them, and weights these strata by their size. For relative effects and the
        omnibus tests they are categories among the covariates.
    cluster : str or list of str, optional
        The independent unit, such as a school, a litter, or the patient of two eyes. Estimates
        stay as they are, every standard error allows for it, and F and t distributions replace
        the bootstrap. A label is one cluster in whichever groups it occurs. Where the labels
        restart in each group, name that too: ``["arm", "cage"]``.
    subgroups : str or list of str, optional
        Columns of categories that were known before treatment, such as sex. ``compare_subgroups``
        and the report repeat the comparison within each level. The fit does not adjust for them.
    events : label, list of labels or dict, optional
        Deaths and other events that end a subject's measurements, worst first, such as
        ``["died", "transplant"]``. Each is an outcome worse than any value, and within a type the
        earlier is worse. They are words in the outcome's cells, or else values of `status`; or
        each has a column of its time, blank if it did not occur: ``{"died": "death_day"}``. With
        such columns the formula may have no outcome. Beside an outcome, events need `better`.
    intercurrent : dict, optional
        The strategy for each intercurrent event, by the column of its time, such as
        ``{"rescue_week": "hypothetical"}``. Values at later visits are missing under
        ``"hypothetical"``, and kept under ``"treatment-policy"``. Under ``"composite"`` the event
        replaces them: it is worse than any value, and better than any of `events`.
    status, followup : str, optional
        Columns with one value a subject: its first event, and the time of that or of the last
        contact, in the units of the visits' numbers. Any other status is censoring. Without a
        factor of visits, `at` is the time of the measurement. With `status` alone, each event
        follows its subject's last value.
    followup_unit : {"minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit of `followup` and of the events' time columns, if it is not that of the visits.
        Their column's name or their labels must then state theirs.
    censoring : {"none", "last-value"}, optional
        That every event is known; or that nothing is known of a subject after its last value.
        By default `followup` tells, and without it the last value, with a warning. Where events
        have time columns, a blank means by default that there was none.
    period : str, optional
        The column of a crossover's periods. The formula then holds the treatment, and any factor
        for the times inside a period, of which `baseline` may name one. Each subject is compared
        with itself, by t and F tests that assume no carry-over; nothing is resampled.
    reference : level or dict, optional
        The control group, as ``"placebo"`` or ``{"arm": "placebo"}``. Without it the control is
        guessed from the levels' names, and the conclusion says so.
    better : {"higher", "lower"}, optional
        Which values are good for a subject. It is never guessed: without it, the conclusion only
        says which group has the higher values.
    at : level, list or dict, optional
        The visit at which the groups are compared, as ``8`` or ``{"week": 8}``. By default the
        last scheduled one. With ``[4, 8, 12]`` the estimand is the average over these visits.
    margin : float, optional
        For non-inferiority: the largest acceptable loss of net benefit. So 0.1 is a win
        probability of 0.45, or a risk difference of 10 percentage points. It needs `better`.
        These four are kept as the result's ``comparison``.
    hypothesis : {"distribution", "effect"}, default "distribution"
        Test equal distributions, or equal relative effects, which allows unequal spreads.
    effect : {"weighted", "unweighted"}, optional
        Ranks, or pseudo-ranks, whose effects do not depend on the cells' sizes. By default
        weighted for ``"distribution"`` and unweighted for ``"effect"``.
    statistics : sequence of str, default ("WTS", "ATS", "MATS")
        The statistics to compute besides the primary one.
    outcome_label, outcome_unit : str or dict, optional
        What conclusions, plots and reports call the outcome, and its unit; or a dict of these by
        outcome. By default the file's label of the column, or in an ADaM file its one ``PARAM``
        and ``AVALU``.
    variable_labels : dict, optional
        The factors, covariates and other columns in words, for reports and plots, as
        ``{"trt": "Treatment", "age": "Age (years)"}``. By default the file's variable labels.
    characteristics : str or list of str, optional
        Further columns for a report's baseline table. They are not adjusted for. Of one that
        changes over the visits, the value at `baseline` is taken.
    ignore_checks : str or list of str, optional
        Codes of errors about misread data, such as ``"imputed-rows"``. The data are then analysed
        as they are, and the summary and the report say what was ignored.
    n_resamples : int, default 9999
        The number of bootstrap draws. 0 gives only the asymptotic tests.
    alpha : float, default 0.05
        The significance level. Intervals have the confidence level ``1 - alpha``.
    rng : int or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`. Without it a seed is drawn, and kept as ``seed``.
    progress : bool or "auto", default "auto"
        ``"auto"`` shows a bar after two seconds, in a terminal or notebook.

    Returns
    -------
    FactorialResult

    Raises
    ------
    DesignError
        If the data, the formula or an option cannot be analysed as given.

    Examples
    --------
    >>> from nparld_missing import load_example, rank_rm
    >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
    >>> bool(fit.pvalues["group:time"] < 0.05)
    True
    """
    return _fit_factorial("rank", locals())


def mean_rm(
    formula: str,
    data: object,
    *,
    resampling: Resampling = "parametric",
    subject: str | Names | None = None,
    between: str | Names | None = None,
    within: str | Names | None = None,
    order: LevelOrder | None = None,
    replicates: Replicates | None = None,
    baseline: FactorLevel | None = None,
    baseline_column: str | None = None,
    covariates: str | Names | None = None,
    assume: Assumption = "auto",
    covariance: Covariance = "shrinkage",
    strata: str | Names | None = None,
    cluster: str | Names | None = None,
    subgroups: str | Names | None = None,
    events: Level | Levels | Mapping[str, str] | None = None,
    intercurrent: Mapping[str, Strategy] | None = None,
    status: str | None = None,
    followup: str | None = None,
    followup_unit: TimeUnit | None = None,
    censoring: Censoring | None = None,
    period: str | None = None,
    reference: FactorLevel | None = None,
    better: Direction | None = None,
    at: Visits | None = None,
    margin: float | None = None,
    statistics: Statistic | Sequence[Statistic] = ("WTS", "ATS", "MATS"),
    outcome_label: TextByOutcome | None = None,
    outcome_unit: TextByOutcome | None = None,
    variable_labels: Mapping[str, str] | None = None,
    characteristics: str | Names | None = None,
    ignore_checks: str | Names | None = None,
    n_resamples: int = 9999,
    alpha: float = 0.05,
    rng: Seed | None = None,
    progress: ProgressMode = "auto",
) -> FactorialResult:
    """Test the means of a repeated-measures design, using every observed value.

    The tests assume neither equal variances nor sphericity. The primary test is the ATS for one
    outcome. For several it is the MATS, which does not depend on their units, or the WTS if
    ``n_resamples=0``.

    Parameters
    ----------
    formula : str
        Such as ``"score ~ group * time | subject"``, or ``"pain + sleep ~ ..."`` for a joint test.
    data : DataFrame
        Long data, as in `rank_rm`.
    resampling : {"parametric", "wild", "permutation"}, default "parametric"
        Draw normal data with the estimated covariance and the same missing values; or draw
        random signs; or permute all values over the cells. The last is valid only for the WTS,
        which is then the primary test. It takes one outcome, and no replicates or adjustment.
    subject, between, within, order, replicates
        The design, as in `rank_rm`.
    baseline, baseline_column, covariates, assume
        As in `rank_rm`, but numbers enter as they are. Under ``"mar"`` the means are those of a
        mixed model with an unstructured covariance. Under ``"mar"``, or with a baseline or
        covariates, the bootstrap is the wild one.
    covariance
        As in `rank_rm`. With ``"by-group"`` the mixed model is fitted to each group alone.
    strata, cluster, subgroups
        As in `rank_rm`. Strata are categories among the covariates.
    period
        The periods of a crossover, as in `rank_rm`.
    intercurrent, followup_unit
        As in `rank_rm`, except for the strategy ``"composite"``.
    events, status, followup, censoring
        These raise an error: a death has a rank but no value, so only `rank_rm` takes them.
    reference, better, at
        The comparison, as in `rank_rm`.
    margin : float, optional
        For non-inferiority: the largest acceptable loss, a positive number in the outcome's
        units. It needs `better`.
    statistics, ignore_checks, n_resamples, alpha, rng, progress
        As in `rank_rm`.
    outcome_label, outcome_unit, variable_labels, characteristics
        For reports, as in `rank_rm`.

    Returns
    -------
    FactorialResult
        Its estimates are the cells' means.

    Examples
    --------
    >>> from nparld_missing import load_example, mean_rm
    >>> fit = mean_rm("sleep ~ group * time | subject", load_example(), rng=1)
    >>> fit.effects.columns.tolist()
    ['n_obs', 'n_missing', 'estimate', 'std_error', 'conf_low', 'conf_high']
    """
    return _fit_factorial("mean", locals())


def rank_mv(
    formula: str,
    data: object,
    *,
    subject: str | Names | None = None,
    between: str | Names | None = None,
    within: str | Names | None = None,
    order: LevelOrder | None = None,
    replicates: Replicates | None = None,
    reference: FactorLevel | None = None,
    better: Direction | None = None,
    at: Visits | None = None,
    statistics: Statistic | Sequence[Statistic] = ("WTS", "ATS", "MATS"),
    outcome_label: TextByOutcome | None = None,
    outcome_unit: TextByOutcome | None = None,
    variable_labels: Mapping[str, str] | None = None,
    characteristics: str | Names | None = None,
    ignore_checks: str | Names | None = None,
    n_resamples: int = 9999,
    alpha: float = 0.05,
    rng: Seed | None = None,
    progress: ProgressMode = "auto",
) -> FactorialResult:
    """Test several outcomes jointly, each ranked separately and with its own missing values.

    With one factor of two levels this is Cui and Harrar's test. ``effects`` then has a row for
    each outcome, with P(first < second) + ½ P(equal) and a max-t adjusted p-value. In any other
    design each term tests the unweighted relative effects of all outcomes at once. The primary
    test is the ANOVA-type statistic with a wild-bootstrap p-value.

    Parameters
    ----------
    formula : str
        Such as ``"pain + sleep ~ time | id"``.
    data : DataFrame
        Long data, with one column for each outcome.
    subject, between, within, order, replicates
        The design, as in `rank_rm`.
    reference, better, at
        The comparison, as in `rank_rm`, for all outcomes alike.
    statistics, ignore_checks, n_resamples, alpha, rng, progress
        As in `rank_rm`.
    outcome_label, outcome_unit, variable_labels, characteristics
        For reports, as in `rank_rm`.

    Returns
    -------
    FactorialResult

    Examples
    --------
    >>> from nparld_missing import load_example, rank_mv
    >>> trial = load_example().query("time in (0, 8)")
    >>> rank_mv("score + sleep ~ time | subject", trial, rng=1).effects.index.tolist()
    ['score', 'sleep']
    """
    return _fit_factorial("multivariate", locals())


def _fit_factorial(test: str, arguments: Mapping[str, Any]) -> FactorialResult:
    """Fit `test` with the `arguments` of its public function, and emit the warnings."""
    # The formula's parser has the more specific errors, so the spec does not validate it.
    spec = build_spec(test, {**arguments, "formula": None})
    fit = fit_model(
        spec,
        arguments["data"],
        rng=arguments["rng"],
        progress=arguments["progress"],
        formula=parse_formula(arguments["formula"]),
    )
    assert isinstance(fit, Fit)
    emit_warnings(list_warnings(fit))
    return FactorialResult(fit)

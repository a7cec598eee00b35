"""The public functions of simulation, power and sample size."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..inference.batch import TestFunction
from ..inference.settings import create_generator
from ..options.types import Seed
from ..results.factorial import FactorialResult
from .factorial import rank_rm
lazy from ..planning.generator import TrialGenerator
lazy from ..planning.plan import Plan, build_trial_model
lazy from ..planning.power import PlanProgress, SampleSizeFinder, compute_power
lazy from ..planning.results import SampleSizeResult
lazy from ..planning.runner import Generate
lazy from ..planning.spec import (
    Distribution,
    Mechanism,
    MissingRate,
    SimulationSpec,
    Sizes,
    Structure,
)


def load_example() -> pd.DataFrame:
    """Load a small **simulated** pain trial with dropouts. No real patient is in it.

    Returns
    -------
    DataFrame
        48 subjects in the ``group`` placebo or drug, at ``time`` 0, 2, 4 and 8 weeks. ``score``
        is pain from 0 to 10, and ``sleep`` is in hours. Subjects drop out at random.

    Examples
    --------
    >>> from nparld_missing import load_example
    >>> load_example().columns.tolist()
    ['subject', 'group', 'time', 'score', 'sleep']
    """
    path = resources.files("nparld_missing.planning") / "simulated_trial.csv"
    with path.open("rb") as file:
        trial = pd.read_csv(file)
    trial["group"] = pd.Categorical(trial["group"], ["placebo", "drug"])
    trial.attrs["description"] = "A simulated pain trial with dropouts; not real patients."
    return trial


def simulate_trial(
    n: Sizes,
    times: int = 4,
    shift: ArrayLike = 0,
    distribution: Distribution = "normal",
    correlation: Structure | ArrayLike = "ar",
    rho: float = 0.6,
    missing: MissingRate = 0,
    mechanism: Mechanism = "mcar",
    rng: Seed | None = None,
    *,
    win_probability: float | None = None,
    lost: float | None = None,
    pilot: FactorialResult | None = None,
    periods: int = 1,
    period_effect: float = 0,
    cluster_size: int | None = None,
    icc: float | None = None,
    deaths: float | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Simulate one trial with repeated measures and missing values.

    Parameters
    ----------
    n : int or sequence of int
        One size for each group. A single number serves both groups of `win_probability`, every
        row of `shift` or every group of `pilot`, and else makes one group.
    times : int, default 4
        The number of occasions.
    shift : array_like, default 0
        A groups × times table of shifts, in standard deviations. One row serves all groups.
    distribution : str, default "normal"
        ``"normal"``, ``"laplace"``, ``"lognormal"``, ``"chi-square"`` (15 df) or
        ``"exponential"``, joined by a normal copula. Or ``"ordinal"``: scores from 1 to 4, cut
        from a latent value whose correlation is always ½ and to which `shift` applies.
    correlation : str or array_like, default "ar"
        The copula's: ``"ar"`` for ``rho ** lag``, ``"cs"`` for `rho` throughout, ``"toeplitz"``
        for ``1 - lag / times``, ``"identity"``, or a matrix.
    rho : float, default 0.6
        The correlation of ``"ar"`` and ``"cs"``.
    missing : float, default 0
        The expected fraction of all values that is missing. ``"outcome-dropout"`` also takes
        two dropout probabilities for each visit: after a value up to the median, and above it.
    mechanism : str, default "mcar"
        ``"mcar"`` for independent missing values; ``"dropout"`` for dropout at random;
        ``"outcome-dropout"`` for dropout 15 times as often after a value above the median; or
        the paper's ``"mar1"`` and ``"mar2"``, which have fixed rates and need 4 or 8 occasions.
    rng : int or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`.
    win_probability : float, optional
        In place of `shift`, for two groups: the probability that a subject of the second has a
        higher value at the last visit than one of the first, ties counting half. It grows evenly
        from 0.5 at the first visit. For a treatment that lowers the values, give one below 0.5.
    lost : float, optional
        In place of `missing`: the proportion of subjects who drop out by the last visit. They do
        so at random, at the same rate after every visit, unless `mechanism` is
        ``"outcome-dropout"``.
    pilot : FactorialResult, optional
        A fit of real data, with at most one factor between and one within subjects. It gives the
        visits, the values of its first group, the correlation, the covariates, and the patterns
        of missing values unless `lost` or `missing` is given. Without `win_probability` the effect
        is the pilot's own, which a small pilot estimates poorly.
    periods : {1, 2}, default 1
        2 makes a crossover of two treatments, with one value in each period. `n` is then the size
        of each sequence, `rho` the correlation of the periods, and `lost` the proportion who drop
        out after the first. `shift`, one number, or `win_probability` is the second treatment's.
    period_effect : float, default 0
        A crossover's shift in its second period, in standard deviations.
    cluster_size : int, optional
        The subjects of a cluster, such as a school, which lies in one group. `n` still counts
        subjects; where it is no multiple of this, a group's last cluster is smaller.
    icc : float, optional
        With `cluster_size`: the correlation of two subjects of one cluster, at any one visit.
        For a continuous outcome it is that of the normal copula.
    deaths : float or sequence of float, optional
        The proportion who die by the last visit, for all groups or for each. They die at a constant
        rate, whatever their values, and every death is known. `win_probability` then counts a
        death as the worst outcome, and `missing` and `lost` are proportions of the living.

    Returns
    -------
    DataFrame
        ``subject``, ``group`` and ``time``, each counted from 1, and ``score``, NaN if missing.
        With `pilot`, the columns and levels have the pilot's names. A crossover has ``sequence``,
        ``period`` and ``treatment`` in place of ``group`` and ``time``. With `cluster_size` there
        is a column ``cluster``. From a death on, ``score`` holds "died": analyse it with
        ``events="died"`` and ``censoring="none"``.

    Examples
    --------
    >>> from nparld_missing import simulate_trial
    >>> trial = simulate_trial((10, 10), win_probability=0.7, lost=0.2, rng=1)
    >>> trial.shape, trial.columns.tolist()
    ((80, 4), ['subject', 'group', 'time', 'score'])
    """
    spec = SimulationSpec.from_keywords(locals())
    generator = TrialGenerator(build_trial_model(spec, pilot), n)
    return generator.to_frame(generator.draw_trials(create_generator(rng), 1)[0])


def power(
    n: Sizes,
    times: int = 4,
    shift: ArrayLike = 0,
    distribution: Distribution = "normal",
    correlation: Structure | ArrayLike = "ar",
    rho: float = 0.6,
    missing: MissingRate = 0,
    mechanism: Mechanism = "mcar",
    rng: Seed | None = None,
    *,
    win_probability: float | None = None,
    lost: float | None = None,
    pilot: FactorialResult | None = None,
    periods: int = 1,
    period_effect: float = 0,
    cluster_size: int | None = None,
    icc: float | None = None,
    deaths: float | Sequence[float] | None = None,
    term: str | None = None,
    n_simulations: int = 2000,
    generate: Generate | None = None,
    formula: str | None = None,
    test: TestFunction = rank_rm,
    n_resamples: int = 999,
    alpha: float = 0.05,
    n_jobs: int | None = 1,
    progress: PlanProgress = "auto",
    **options: object,
) -> pd.DataFrame:
    """Estimate power: the proportion of simulated trials in which the primary test rejects.

    A trial that cannot be analysed counts as one that did not reject. The result does not
    depend on `n_jobs`.

    Parameters
    ----------
    n, times, shift, distribution, correlation, rho, missing, mechanism, rng
        As in `simulate_trial`. With no shift, the power is the type-I error.
    win_probability, lost, pilot, periods, period_effect, cluster_size, icc, deaths
        As in `simulate_trial`.
    term : str, optional
        The one term to test, or ``"win_probability"`` for that of two groups at the last visit.
        By default all terms; and with `win_probability` or `pilot`, that one too.
    n_simulations : int, default 2000
        The number of trials.
    generate : callable, optional
        ``generate(n, rng)`` returns one data set, in place of `simulate_trial`. It must draw
        from that `rng` alone.
    formula : str, optional
        Required with `generate`. By default ``"score ~ group * time | subject"``.
    test : {rank_rm, mean_rm, rank_mv, paired_test}, default rank_rm
        The analysis.
    n_resamples : int, default 999
        For each trial.
    alpha : float, default 0.05
        The level of the test.
    n_jobs : int, default 1
        The number of joblib's workers; -1 for all cores.
    progress : bool, "auto" or callable, default "auto"
        As in `rank_rm`; or a function, which is called with the trials done and their total.
    **options
        Any other keywords of `test`, such as ``baseline=1`` (the first simulated visit) and
        ``assume``. ``covariates`` needs `pilot` or `generate`. With `pilot`, these three
        and ``covariance`` are by default those of its fit. With ``margin`` and ``better``, the one
        test is that of non-inferiority at the last visit.

    Returns
    -------
    DataFrame
        For each ``term``: ``power``; ``conf_low`` and ``conf_high``, its 95% Wilson interval for
        the error of simulation; and ``n_failed``, the trials that could not be analysed.
        Then, where they apply, what the assumptions imply for the last visit: the true
        ``win_probability`` of the second of two groups, and the proportion ``lost``.
        ``attrs`` holds the ``assumptions``, a ``paragraph`` for the protocol, the ``seed`` and
        the ``notes``.

    Examples
    --------
    >>> from nparld_missing import power
    >>> shift = [[0, 0, 0, 0], [0, 0.5, 1, 1.5]]
    >>> table = power((15, 15), shift=shift, missing=0.2, n_simulations=100, rng=1)
    >>> float(table.loc["group:time", "power"])
    0.7
    >>> table = power(60, win_probability=0.64, lost=0.2, n_simulations=100, rng=1)
    >>> table.index.tolist()
    ['group', 'time', 'group:time', 'win_probability']
    >>> table.attrs["assumptions"]["Outcome"]
    'a normal outcome'
    """
    return compute_power(_build_plan(locals()), n, progress)


def sample_size(
    times: int = 4,
    shift: ArrayLike = 0,
    distribution: Distribution = "normal",
    correlation: Structure | ArrayLike = "ar",
    rho: float = 0.6,
    missing: MissingRate = 0,
    mechanism: Mechanism = "mcar",
    rng: Seed | None = None,
    *,
    win_probability: float | None = None,
    lost: float | None = None,
    pilot: FactorialResult | None = None,
    periods: int = 1,
    period_effect: float = 0,
    cluster_size: int | None = None,
    icc: float | None = None,
    deaths: float | Sequence[float] | None = None,
    term: str | None = None,
    power: float = 0.8,
    ratio: float = 1,
    max_n: int = 1000,
    n_simulations: int = 2000,
    generate: Generate | None = None,
    formula: str | None = None,
    test: TestFunction = rank_rm,
    n_resamples: int = 999,
    alpha: float = 0.05,
    n_jobs: int | None = 1,
    progress: PlanProgress = "auto",
    **options: object,
) -> SampleSizeResult:
    """Search for the group size at which the simulated power reaches a target.

    A few trials give a first estimate, and all `n_simulations` at the size found confirm that it
    reaches the target. A smaller size may do so too, within the error of simulation: another
    `rng` can move the size by a few per cent. The smaller group has at least 5 subjects. With
    `cluster_size` the search counts whole clusters, from 4.

    Parameters
    ----------
    times, shift, distribution, correlation, rho, missing, mechanism, rng
        As in `simulate_trial`. There is one group for each row of `shift`.
    win_probability, lost, pilot, periods, period_effect, cluster_size, icc, deaths
        As in `simulate_trial`.
    term : str, optional
        The test that the study is for: a term such as ``"group:time"``, or
        ``"win_probability"`` for that of two groups at the last visit. The latter is the default
        with `win_probability` or `pilot`; otherwise name one. With ``margin`` among the options,
        it is non-inferiority at the last visit.
    power : float, default 0.8
        The target.
    ratio : float, default 1
        For two groups: the size of the second over that of the first. It is rounded up to whole
        subjects.
    max_n : int, default 1000
        The largest size to try for the first group.
    n_simulations, generate, formula, test, n_resamples, alpha, n_jobs, progress, **options
        As in `power`. `generate` is given the group size as one integer, or both sizes with
        `ratio`. A function given as `progress` gets an estimate as the total, until its last call.

    Returns
    -------
    SampleSizeResult
        With ``n``, the ``assumptions``, a ``paragraph`` for the protocol, the power ``curve``,
        and ``plot()``.

    Raises
    ------
    DesignError
        If `max_n` subjects in a group do not reach the target.

    Examples
    --------
    >>> from nparld_missing import sample_size
    >>> plan = sample_size(win_probability=0.75, lost=0.2, n_simulations=100, rng=1)
    >>> plan.power >= 0.8 and 15 < plan.n < 35
    True
    """
    return SampleSizeFinder(_build_plan(locals())).find_sample_size(progress)


def _build_plan(arguments: Mapping[str, Any]) -> Plan:
    names = "pilot", "generate", "formula", "test", "options", "rng"
    # A callback replaces the progress bar.
    progress = False if callable(arguments["progress"]) else arguments["progress"]
    spec = SimulationSpec.from_keywords(arguments)
    return Plan(spec, progress=progress, **{name: arguments[name] for name in names})

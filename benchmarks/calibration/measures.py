"""What a study records of each trial. A result is the mean of a measure over the analysed trials.

A test without a p-value does not reject, and an interval without limits does not cover.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np

from nparld_missing import DesignError
from nparld_missing.inference.fit_diagnostics import list_warnings
from nparld_missing.inference.models import fit_model
from nparld_missing.inference.posthoc import compare_levels, compute_trend
from nparld_missing.inference.subgroups import compute_interaction_pvalues, fit_levels
from nparld_missing.inference.win_probabilities import build_cell_comparisons
from nparld_missing.stats.wins import adjust_win_pvalues

from . import peers
from .trial import Trial

type Values = Mapping[str, Any]

ALPHA = 0.05


def measure_terms(trial: Trial) -> Values:
    """Record the rejections of each term's primary test."""
    return {term: test.p_value <= ALPHA for term, test in trial.fit.primary_tests.items()}


def measure_statistics(trial: Trial) -> Values:
    """Record the rejections of each term's asymptotic tests, and of its bootstrap tests (*)."""
    values = {}
    for term, tests in trial.fit.all_tests.items():
        values |= {f"{term} {name}": tests[name].p_asymptotic <= ALPHA for name in ("WTS", "ATS")}
        values |= {f"{term} {name}*": test.p_bootstrap <= ALPHA for name, test in tests.items()}
    return values


def measure_assumption(trial: Trial) -> Values:
    """Record whether `assume` resolved to "mar"."""
    return {"used mar": trial.fit.assume == "mar"}


def _get_visit_term(trial: Trial) -> tuple[str, ...]:
    return ("time",) if trial.fit.design.has_factor("time") else ()


def _compare_arms(trial: Trial) -> list[Any]:
    """Return the comparisons of all pairs of arms, by visit. The last is `true_effects`' one."""
    factor = trial.model.arm_factor
    arm_count = len(trial.fit.design.get_factor(factor))
    primary = (1 if trial.model.sequences else arm_count - 1, 0)
    others = [pair[::-1] for pair in combinations(range(arm_count), 2) if pair[::-1] != primary]
    return build_cell_comparisons(trial.fit, factor, _get_visit_term(trial), [*others, primary])


def measure_win(trial: Trial) -> Values:
    """Record the rejection of the win test at the last visit, and the estimate's bias."""
    win = _compare_arms(trial)[-1].win_probability
    return {"win": win.p_value <= ALPHA, "win bias": win.estimate - trial.model.true_effects[0]}


def measure_win_family(trial: Trial) -> Values:
    """Record `measure_win`'s rejection, and whether any adjusted p-value over the visits does."""
    wins = [comparison.win_probability for comparison in _compare_arms(trial)]
    p_value = np.fmin.reduce([win.p_value for win in wins])
    # The adjustment is slow, and never lowers a p-value.
    if p_value <= ALPHA:
        p_value = np.fmin.reduce(adjust_win_pvalues(wins))
    return {"win": wins[-1].p_value <= ALPHA, "win family": p_value <= ALPHA}


def measure_win_interval(trial: Trial) -> Values:
    """Record the coverage at the last visit, and non-inferiority at the true value (2.5%)."""
    win, expected = _compare_arms(trial)[-1].win_probability, trial.model.true_effects[0]
    low, high = win.compute_interval(ALPHA)
    return {"win coverage": low <= expected <= high, "non-inferior": expected < low}


def measure_win_ratio_interval(trial: Trial) -> Values:
    """Record the coverage of the win ratio, for a continuous outcome. No limits claim nothing."""
    result, theta = (
        _compare_arms(trial)[-1].estimate_proportions(ALPHA),
        trial.model.true_effects[0],
    )
    expected = theta / (1 - theta)
    is_missed = expected < result.win_ratio_low or result.win_ratio_high < expected
    return {"win ratio coverage": not is_missed}


def measure_effect_intervals(trial: Trial) -> Values:
    """Record the mean coverage of the cells' effects, in a model without an effect."""
    fit = trial.fit
    low, high = fit.effects.compute_intervals(np.eye(fit.design.cells.size), ALPHA)
    expected = 0.5 if fit.is_rank_based else 0.0
    return {"effect coverage": np.mean((low <= expected) & (expected <= high))}


def measure_difference_interval(trial: Trial) -> Values:
    """Record the coverage of the difference of two arms' means, at a single visit."""
    row = compare_levels(trial.fit, trial.model.arm_factor).iloc[0]
    return {"difference coverage": row.conf_low <= trial.model.true_effects[1] <= row.conf_high}


def _has_rejection(trial: Trial, factor: Any, by: Any = None) -> bool:
    return bool((compare_levels(trial.fit, factor, by)["p_adjusted"].to_numpy() <= ALPHA).any())


def measure_group_family(trial: Trial) -> Values:
    """Record any rejection in Tukey's family of the arms at each visit."""
    by = _get_visit_term(trial) or None
    return {"post hoc groups": _has_rejection(trial, trial.model.arm_factor, by)}


def measure_williams_family(trial: Trial) -> Values:
    """Record any rejection in Williams' family of the arms at each visit."""
    table = compare_levels(trial.fit, "group", _get_visit_term(trial) or None, "williams")
    return {"Williams": bool((table["p_adjusted"].to_numpy() <= ALPHA).any())}


def measure_subgroup_interaction(trial: Trial) -> Values:
    """Record the rejection of the first test of interaction, and whether every level was fitted."""
    fit = trial.fit
    levels = fit_levels(fit, fit.design.subgroups[0]).values()
    return {
        "subgroup interaction": compute_interaction_pvalues(fit.comparison, levels)[0] <= ALPHA,
        "all levels fitted": all(level.fit for level in levels),
    }


def measure_visit_families(trial: Trial) -> Values:
    """Record any rejection in Tukey's families of the visits in each group and the interaction."""
    return {
        "post hoc visits": _has_rejection(trial, "time", "group"),
        "post hoc interaction": _has_rejection(trial, ("group", "time")),
    }


def measure_trends(trial: Trial) -> Values:
    """Record the proportion of rejected rows in each table of linear trends."""
    arguments = {
        "trend": ("time", None),
        "trend by group": ("time", "group"),
        "trend difference": ("group:time", None),
    }
    return {
        name: (compute_trend(trial.fit, term, None, by, "two-sided")["p_value"] <= ALPHA).mean()
        for name, (term, by) in arguments.items()
    }


def measure_warnings(trial: Trial) -> Values:
    """Record the code of each warning or error of the complete call, with all of its checks."""
    setting = trial.setting
    try:
        design = setting.create_builder(trial.table).build()
        warnings = list_warnings(fit_model(setting.spec, None, rng=trial.rng, design=design))
    except DesignError as error:
        return {f"error {error.code}": True}
    return {"any warning": bool(warnings)} | {warning.code: True for warning in warnings}


def measure_release(trial: Trial) -> Values:
    """Record the rejections of the last release, under "mar" if there is a baseline."""
    release, setting, values = peers.import_release(), trial.setting, {}
    function = release.paired_test if setting.test == "paired" else release.rank_rm
    keywords = setting.keywords | ({"assume": "mar"} if trial.model.has_baseline else {})
    with suppress(release.DesignError):
        fit = function(trial.model.formula, trial.table, rng=trial.rng, **keywords)
        if setting.test == "paired":
            values["time"] = fit.pvalue
        else:
            values |= fit.pvalues.to_dict()
            values["win"] = fit.win_probability("group", "time")["p_value"].iloc[-1]
    return {f"release {name}": p_value <= ALPHA for name, p_value in values.items()}


def measure_mmrm(trial: Trial) -> Values:
    """Record the rejection at the last visit by a mixed model with an unstructured covariance."""
    return {"MMRM": peers.compute_mmrm_pvalue(trial.table) <= ALPHA}


def measure_interaction_peers(trial: Trial) -> Values:
    """Record the rejections of the interaction by the usual parametric tests."""
    return {
        "complete-case ANOVA": peers.compute_anova_pvalue(trial.table) <= ALPHA,
        "MixedLM": peers.compute_random_intercept_pvalue(trial.table) <= ALPHA,
    }


MEASURES: Mapping[str, Callable[[Trial], Values]] = frozendict(
    {
        name.removeprefix("measure_"): function
        for name, function in globals().copy().items()
        if name.startswith("measure_")
    }
)

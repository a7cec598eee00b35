"""The table of least-squares means. See "Least-squares means" in docs/methods.md."""

import re

import numpy as np
import pandas as pd

from ..design import Design
from ..design.patterns import NamePattern
from ..diagnostics import DesignError, Diagnostic, ManualStep, Option
from ..options import validate_option
from ..stats.arrays import Floats
from ..stats.least_squares import LeastSquaresMeans
from .fit import Fit
from .follow_up_origin import TableOrigin, annotate_table
from .tables import GEOMETRIC_MEAN_COLUMNS, RATIO_COLUMNS, add_antilogarithms, get_effects_table


def tabulate_means(fit: Fit, *, change: bool) -> pd.DataFrame:
    """Return the table of `FactorialResult.estimate_means`."""
    change, design, effects = validate_option("change", change, bool), fit.design, fit.effects
    if fit.is_rank_based:
        raise DesignError(
            code="means-required",
            message="Least-squares means require a fit of means, and this is a fit of ranks.",
            remedies=[ManualStep(t"fit again with {Option('test', 'mean')}")],
        )
    if effects.data.covariate_matrix.size or design.strata:
        effects = LeastSquaresMeans(effects)
    origin, diagnostics = np.zeros(len(effects.values)), []
    if change and _is_change_outcome(design):
        message = f"{design.outcome_names[0]!r} is a change already, so no baseline was subtracted."
        diagnostics.append(Diagnostic(code="outcome-is-change", message=message))
    elif change:
        origin = _compute_baseline_means(design)
    identity = np.eye(len(origin))
    low, high = effects.compute_intervals(identity, fit.settings.alpha)
    table = get_effects_table(fit)[["n_obs", "n_missing"]].assign(
        estimate=effects.values - origin,
        std_error=effects.compute_standard_errors(identity),
        conf_low=low - origin,
        conf_high=high - origin,
    )
    add_antilogarithms(table, design, RATIO_COLUMNS if change else GEOMETRIC_MEAN_COLUMNS)
    table.attrs = {"method": _describe_method(fit, origin)}
    table_origin = TableOrigin("changes" if change else "means", by=design.factor_names)
    return annotate_table(table, fit, table_origin, diagnostics)


def _is_change_outcome(design: Design) -> bool:
    """Return whether the outcome is named as a change, and lies nearer 0 than its baseline does."""
    if (column := design.spec.baseline_column) is None:
        return False
    outcome, baseline_mean = design.outcomes[0], np.nanmean(design.covariates[0].values)
    if re.search(rf"-\s*`?{re.escape(column)}(?!\w)", outcome.name):
        return True
    mean = outcome.values.mean()
    is_near_zero = abs(mean) < abs(mean - baseline_mean)
    return bool(is_near_zero and NamePattern.CHANGE_OUTCOME.occurs_in(outcome.name))


def _compute_baseline_means(design: Design) -> Floats:
    """Return the mean over all subjects of each estimate's baseline, (m,)."""
    baselines = design.baseline_covariates
    if not baselines or any(baseline.limits for baseline in baselines):
        raise DesignError(
            code="missing-option",
            message=t"A change requires parallel groups with a numeric baseline, from "
            t"{Option('baseline')} or {Option('baseline_column')}.",
            remedies=[ManualStep("estimate the means themselves")],
            fields={"option": "baseline"},
        )
    # A baseline visit has one value for each level of the other within-subject factors.
    others = [name for name in design.within if design.baseline and name != design.baseline.name]
    codes = design.get_level_codes(np.arange(design.cells.size))
    index = np.zeros(design.cells.size, dtype=np.intp)
    for name in others:
        index = index * len(design.get_factor(name)) + codes[name]
    means = np.array([np.nanmean(baseline.values) for baseline in baselines])
    return means.reshape(len(design.outcomes), -1)[:, index].ravel()


def _describe_method(fit: Fit, baseline_means: Floats) -> str:
    design, sentence = fit.design, "Least-squares means"
    if design.crossover:
        sentence += " of the regression on subject, period and treatment"
    elif fit.assume == "mar":
        sentence += " of a model for repeated measures with an unstructured covariance"
    else:
        sentence += " of the observed values"
    if design.covariates or design.strata:
        sentence += ", at the overall means of the covariates"
    if baseline_means.any():
        distinct = np.unique(baseline_means)
        sentence += ", minus the overall baseline mean"
        sentence += f" of {distinct[0]:.4g}" if len(distinct) == 1 else ""
    method = f"{sentence}. Each interval is for its row alone, from a sandwich standard error."
    if design.between and (design.covariates or design.strata):
        method += (
            " The comparison of groups has its own covariate adjustment, so its estimate can differ"
            " slightly from the difference of two rows."
        )
    return method

"""Resolve the option `assume`, and estimate the effects under the result.

See "Choosing the assumption" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..design import Design
from ..diagnostics import DesignError, Diagnostic, Option
from ..options import AnalysisSpec
from ..options.compatibility import check_conflicts
from ..stats.arrays import Bools
from ..stats.effects import Effects
from ..stats.multiplicity import combine_bonferroni
from ..validation import check_imputation_model
from .estimation import estimate_design_effects
from .settings import RunSettings
lazy from ..stats.batch import TrialBatch

MAR_SELECTION_LEVEL = 0.025
"""Below this p-value of the dropout check, "auto" selects "mar"."""


@dataclass(frozen=True)
class Assumption:
    """The assumption about missing values that a fit uses.

    Attributes
    ----------
    basis : str
        What selected `name`: the "option" itself, a "method" without an imputation model, the
        presence of "covariates", or the "dropout-check".
    dropout_pvalue : float or None
        The p-value that decided, if `basis` is "dropout-check".
    mar_error : Diagnostic or None
        The error that "mar" raised, where `basis` called for it and "mcar" replaced it.
    """

    name: Literal["mcar", "mar"]
    basis: Literal["option", "method", "covariates", "dropout-check"]
    dropout_pvalue: float | None = None
    mar_error: Diagnostic | None = None


def resolve_assumption(design: Design, settings: RunSettings) -> tuple[Assumption, Effects]:
    """Return the assumption that `design.spec.assume` selects, and the effects under it."""
    spec, mcar_effects = design.spec, None
    if design.crossover or spec.test == "multivariate":
        assumption = Assumption("mcar", "method")
    elif spec.assume == "mcar" or spec.assume == "mar":
        assumption = Assumption(spec.assume, "option")
    elif design.covariates:
        assumption = Assumption("mar", "covariates")
    else:
        mcar_effects = estimate_design_effects(design, settings, assume="mcar")
        p_value = combine_bonferroni(mcar_effects.compute_dropout_pvalues())
        is_significant = p_value < MAR_SELECTION_LEVEL / settings.outcome_count
        assumption = Assumption("mar" if is_significant else "mcar", "dropout-check", p_value)

    if assumption.name == "mar":
        try:
            check_conflicts(replace(spec, assume="mar"))
            check_imputation_model(design, (Option("assume", "mar"),))
            return assumption, estimate_design_effects(design, settings, assume="mar")
        except DesignError as error:
            if not _allows_mcar(design):
                raise
            assumption = replace(assumption, name="mcar", mar_error=error.diagnostic)
    return assumption, mcar_effects or estimate_design_effects(design, settings, assume="mcar")


def select_mar_in_batch(spec: AnalysisSpec, batch: TrialBatch) -> Bools:
    """Return for which trials of `batch` a fit would assume "mar".

    `spec` may have a baseline, but no option with which "mar" can raise.
    """
    if spec.assume == "auto" and spec.baseline is None:
        return batch.compute_dropout_pvalues() < MAR_SELECTION_LEVEL
    return np.full(len(batch.values), spec.assume != "mcar")


def _allows_mcar(design: Design) -> bool:
    """Return False if an option has no meaning without the imputation model."""
    spec, has_unused_covariates = design.spec, design.covariates and not design.between
    return not (spec.assume == "mar" or spec.covariance == "by-group" or has_unused_covariates)

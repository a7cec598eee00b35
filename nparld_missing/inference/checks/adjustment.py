"""Diagnostics of the covariate adjustment and of the imputation model."""

from collections.abc import Iterator

from ...design import Design, format_index
from ...diagnostics import (
    Diagnostic,
    FollowUp,
    ManualStep,
    format_levels,
    format_list,
    format_pvalue_clause,
)
from ...stats.checks import find_uneven_cells
from ...stats.effects import Effects
from ..fit import Fit

_IMBALANCE_LEVEL = 0.001
_MAX_LISTED_CELLS = 4


def check_covariate_balance(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if the groups differ in their covariates by more than randomisation explains."""
    design = fit.design
    is_reported = any(item.code == "covariate-determines-group" for item in design.diagnostics)
    if not design.covariates or is_reported:
        return
    effects = fit.effects
    if len(design.between) > 1 and fit.comparison is not None:
        effects = fit.select_effects((fit.comparison.factor,))
    if (p_value := effects.imbalance_pvalue) < _IMBALANCE_LEVEL:
        names = tuple(covariate.name for covariate in design.covariates)
        yield Diagnostic(
            code="covariate-imbalance",
            message=f"The groups differ in {format_list(names, 8)} by more than chance explains "
            f"({format_pvalue_clause(p_value, _IMBALANCE_LEVEL)}), so they may not have been "
            "randomised. The adjustment then assumes a linear relation between the covariates and "
            "the outcome, and a difference need not be caused by the treatment.",
            fields={"covariates": names, "p_value": float(p_value)},
            severity="warning",
        )


def check_clipped_estimates(fit: Fit) -> Iterator[Diagnostic]:
    """Note relative effects that the adjustment moved outside [0, 1]."""
    if not (fit.is_rank_based and fit.design.covariates):
        return
    if (is_clipped := fit.effects.values % 1 == 0).any():
        yield Diagnostic(
            code="clipped-estimate",
            message=f"The adjusted effect of {format_levels(format_index(fit.index[is_clipped]))} "
            "was outside [0, 1]. It was clipped to that range, and has no interval.",
        )


def check_fitted_imputation_model(fit: Fit) -> Iterator[Diagnostic]:
    """Check the imputation model of `fit`, and note a covariance that has no effect."""
    if fit.spec.covariance == "by-group" and len(fit.design.cells) == 1:
        yield Diagnostic(
            code="unused-option",
            message="There is only one group, so a covariance for each group has no effect.",
            fields={"option": "covariance"},
        )
    yield from check_imputation(fit.design, fit.effects)


def check_imputation(design: Design, effects: Effects) -> Iterator[Diagnostic]:
    """Warn if the imputation model of `effects` did not converge, or gave extreme weights."""
    if effects.imputation_model is None:
        return
    if not effects.imputation_model.converged:
        yield Diagnostic(
            code="no-convergence",
            message="The imputation model did not converge, so estimates and standard errors may "
            "be inaccurate.",
            remedies=[
                ManualStep("merge or drop the visits with the fewest values"),
                ManualStep("use fewer covariates"),
            ],
            severity="warning",
        )
    if effects.estimand.is_rank_based and (indices := find_uneven_cells(effects)):
        cells = tuple(map(design.describe_cell, indices[:_MAX_LISTED_CELLS]))
        others = "; and others" if len(indices) > len(cells) else ""
        yield Diagnostic(
            code="extreme-weights",
            message=f"At {'; '.join(cells)}{others}, a few values have most of the imputation "
            "weight: the effective sample size is under a third of the values. The dropouts differ "
            "from the other subjects, so the result depends on the imputation model.",
            remedies=[ManualStep(t"check the result with {FollowUp('sensitivity')}")],
            fields={"cells": cells},
            severity="warning",
        )

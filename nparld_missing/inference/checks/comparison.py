"""The diagnostics of a fit that concern its comparison: the margin, and unequal level sizes."""

from collections.abc import Iterator

import numpy as np

from ...design import Outcome
from ...diagnostics import (
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    combine_changes,
    format_levels,
)
from ...stats.checks import compute_reweighting_bias
from ..fit import Fit

_MAX_USUAL_MARGIN = 0.3
_MAX_REWEIGHTING_BIAS = 0.5
"""In standard errors."""


def check_margin(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of a margin so wide that it was probably meant in other units.

    See "Non-inferiority" in docs/methods.md.
    """
    if fit.spec.margin is None or fit.comparison is None or fit.comparison.margin is None:
        return
    if fit.is_rank_based:
        yield from _check_net_benefit_margin(fit.comparison.margin)
    else:
        yield from _check_mean_margin(fit.comparison.margin, fit.design.outcomes[0])


def _check_net_benefit_margin(margin: float) -> Iterator[Diagnostic]:
    if margin <= _MAX_USUAL_MARGIN:
        return
    remedies: list[Remedy] = [
        ManualStep(
            t"use {Option('test', 'mean')}", condition="the margin is in the outcome's units"
        )
    ]
    loss = round(abs(1 - 2 * margin), 10)
    if 0 < loss <= _MAX_USUAL_MARGIN:
        condition = f"you meant a win probability of {min(margin, 1 - margin):g}"
        remedies.insert(
            0, SetOption("margin", loss, condition=condition, description="give its loss")
        )
    yield Diagnostic(
        code="wide-margin",
        message=f"The margin of {margin:g} is very wide. As a loss of net benefit, it accepts a "
        f"win probability as low as {0.5 - margin / 2:.3g}.",
        remedies=remedies,
        fields={"margin": margin},
        severity="warning",
    )


def _check_mean_margin(margin: float, outcome: Outcome) -> Iterator[Diagnostic]:
    low, high = float(np.nanmin(outcome.values)), float(np.nanmax(outcome.values))
    if not 0 < high - low <= margin:
        return
    remedies: list[Remedy] = [ManualStep("give the margin in the outcome's units")]
    if margin / 100 < high - low <= 1:
        as_proportion = SetOption(
            "margin",
            margin / 100,
            condition="it is in percentage points",
            description="give it as a proportion",
        )
        remedies.insert(0, as_proportion)
    yield Diagnostic(
        code="margin-exceeds-range",
        message=f"The margin of {margin:g} spans all values of {outcome.title}, which run from "
        f"{low:g} to {high:g}. So it accepts any loss that these data could show.",
        remedies=remedies,
        fields={"margin": margin, "low": low, "high": high},
        severity="warning",
    )


def check_unequal_levels(fit: Fit) -> Iterator[Diagnostic]:
    """Warn where the equal weights of a second between-subject factor's levels move the estimate.

    See "Strata" in docs/methods.md.
    """
    design = fit.design
    if len(design.between) < 2 or design.nesting or (comparison := fit.comparison) is None:
        return
    blocks = comparison.primary_cells
    if fit.assume == "mar" or design.events is not None:
        sizes = np.tile(design.cell_sizes, len(design.outcomes))
    else:
        sizes = np.concatenate([outcome.subject_counts for outcome in fit.effects.data.outcomes])
    effects = fit.select_effects((comparison.factor,))
    bias = max(
        compute_reweighting_bias(effects, block[arm], block[comparison.reference_index], sizes)
        for block in blocks
        for arm in comparison.treated_indices
    )
    if bias > _MAX_REWEIGHTING_BIAS:
        others = [name for name in design.between if name != comparison.factor]
        yield Diagnostic(
            code="unequal-level-sizes",
            message=f"In comparing the levels of {comparison.factor!r}, those of "
            f"{format_levels(others)} have equal weights, though they differ in size. Weighting "
            f"them by their size would move the estimate by {bias:.1f} standard errors.",
            remedies=[_build_strata_remedy(fit, others)],
            fields={"factors": tuple(others), "standardized_shift": float(bias)},
            severity="warning",
        )


def _build_strata_remedy(fit: Fit, names: list[str]) -> Remedy:
    condition = "every subject is to have the same weight"
    if fit.is_joint:
        instruction = t"test each outcome alone, with {Option('strata', names)}"
        return ManualStep(instruction, condition=condition)
    edits = fit.design.edits
    changes = [*edits.remove_factors(*names), edits.add_names("strata", *names)]
    return combine_changes(changes, f"take {format_levels(names)} as strata", condition)

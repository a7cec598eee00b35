"""Estimate the effects of a crossover. See "Crossovers" in docs/methods.md."""

import numpy as np

from ..design import Design
from ..diagnostics import (
    USE_RANKS,
    DesignError,
    DropRows,
    Identifiers,
    ManualStep,
    Remedy,
    format_level,
)
from ..stats.arrays import Bools, Floats
from ..stats.crossover import CrossoverRankError
from ..stats.effects import Effects, estimate_effects
from ..stats.estimands import Estimand
from ..stats.observations import CrossoverPeriods, Observations, TrialData
from .missingness import find_multi_period_subjects


def estimate_crossover_effects(design: Design, estimand: Estimand) -> Effects:
    """Fit the regression on subject, period and treatment."""
    crossover, (outcome,) = design.crossover, design.outcomes
    assert crossover is not None
    # A subject with one period is omitted from the ranking too, so that it changes no estimate.
    is_analysed = find_multi_period_subjects(design)
    rows = is_analysed[design.subject]
    values, cell = outcome.values[rows], design.cell[rows]
    if np.bincount(cell, minlength=design.cells.size).min() < 2 or values.min() == values.max():
        raise DesignError(
            code="too-few-subjects",
            message=f"Too few subjects have different values of {outcome.name!r} in two periods. "
            "Each treatment requires two such subjects.",
            remedies=[ManualStep("check the columns of the subject and the period")],
            fields={"column": outcome.name},
        )
    observations = Observations(
        values, design.subject[rows], cell, design.group, design.cells, weight_by_value=True
    )
    treatment_axis = design.factor_names.index(crossover.treatment)
    cells = np.moveaxis(design.cells.reshape(design.shape), treatment_axis, 0)
    periods = CrossoverPeriods(
        crossover.period[rows],
        len(crossover.periods),
        cells.reshape(len(cells), -1),
        _select_baseline(design, is_analysed, estimand),
    )
    try:
        return estimate_effects(TrialData([observations], crossover=periods), estimand)
    except CrossoverRankError as error:
        raise _explain_rank_error(design, error) from None


def _select_baseline(design: Design, is_analysed: Bools, estimand: Estimand) -> Floats | None:
    """Return the analysed subjects' baselines (n, periods); None if they have none."""
    assert design.crossover is not None
    baseline, name = design.crossover.baseline, design.outcomes[0].name
    if baseline is None or np.isnan(baseline[is_analysed]).all():
        return None
    if not estimand.is_rank_based and np.isinf(baseline[is_analysed]).any():
        raise DesignError(
            code="infinite-value",
            message=f"A baseline of {name!r} is infinite, so it cannot adjust a mean.",
            remedies=[ManualStep("correct that value"), USE_RANKS],
            fields={"column": name},
        )
    return np.where(is_analysed[:, None], baseline, np.nan)


def _explain_rank_error(design: Design, error: CrossoverRankError) -> DesignError:
    assert design.crossover is not None
    treatment, period = design.crossover.treatment, design.crossover.periods.name
    prefix, fields = "", {}
    remedies: list[Remedy] = []
    if times := next((factor for factor in design.factors if factor.name != treatment), None):
        level = times.levels[error.time]
        prefix, fields = f"At {times.phrases[error.time]}: ", {"factor": times.name, "level": level}
        remedies = [
            ManualStep(
                f"let {times.name!r} restart in each period", condition="it continues across them"
            ),
            DropRows(times.name, [level], description="omit that time"),
        ]
    if error.reason == "treatment":
        return DesignError(
            code="treatment-confounded-with-period",
            message=f"{prefix}The effect of {treatment!r} is confounded with that of {period!r}, "
            "as when all subjects have the treatments in the same order.",
            remedies=[*remedies, ManualStep("add subjects who had them in another order")],
            fields=fields,
        )
    if error.reason == "period":
        return DesignError(
            code="disconnected-periods",
            message=f"{prefix}Some levels of {period!r} cannot be compared with the others, "
            "because no subject has values in both.",
            remedies=[*remedies, ManualStep("number the periods 1, 2, ... within each subject")],
        )
    ids = tuple(design.get_subject_ids(np.flatnonzero(error.subjects)))
    return DesignError(
        code="single-subject-sequence",
        message=t"{prefix}The treatment effect is separated from the period effect only by "
        t"{Identifiers(ids)}, as in a sequence of one subject. With a leverage of 1, no standard "
        t"error can be estimated.",
        remedies=[
            *remedies[1:],
            ManualStep("add subjects to that sequence, or check their periods"),
        ],
        fields={"subjects": tuple(map(format_level, ids))},
    )

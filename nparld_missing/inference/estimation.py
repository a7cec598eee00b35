"""Convert a `Design` to the arrays of `stats`, and estimate its effects.

The functions named `require_` raise for data that the selected estimand cannot take.
"""

from collections.abc import Sequence

import numpy as np

from ..design import Design, SubjectColumn
from ..diagnostics import (
    USE_RANKS,
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    emit_warning,
    format_count,
)
from ..options import AnalysisSpec
from ..stats.adjustment import encode_covariate
from ..stats.arrays import Floats
from ..stats.effects import Effects, estimate_effects
from ..stats.estimands import Estimand, Mean, RelativeEffect, TwoConditionEffect
from ..stats.imputation.model import Imputation
from ..stats.observations import EventHistory, Observations, TrialData
from .grouping import require_estimable_groupings
from .missingness import count_events
from .settings import RunSettings
lazy from .crossover import estimate_crossover_effects

# See "The groups' covariances" in docs/methods.md.
_MIN_SUBJECTS_PER_COLUMN = 3
_MIN_RESIDUAL_DF = 2
# Outside this range, the fourth powers in the degrees of freedom overflow or underflow.
_MIN_MAGNITUDE, _MAX_MAGNITUDE = 1e-60, 1e60


def select_estimand(design: Design) -> Estimand:
    """Return the estimand of `design.spec.test`."""
    spec = design.spec
    if spec.test == "mean":
        return Mean()
    if spec.test == "multivariate":
        if design.shape == (2,):
            return TwoConditionEffect()
        return RelativeEffect(weighted=False, hypothesis="effect")
    return select_relative_effect(spec)


def select_relative_effect(spec: AnalysisSpec) -> RelativeEffect:
    """Return the estimand of the rank test of one outcome."""
    if spec.hypothesis == "effect":
        return RelativeEffect(weighted=spec.effect == "weighted", hypothesis="effect")
    return RelativeEffect(weighted=spec.effect != "unweighted", hypothesis="distribution")


def estimate_design_effects(
    design: Design, settings: RunSettings, *, assume: str, data: TrialData | None = None
) -> Effects:
    """Estimate the effects of `design` under the assumption `assume`, "mcar" or "mar".

    `data` replaces `build_trial_data(design)`, for instance to add subjects without values.
    """
    estimand = select_estimand(design)
    if not estimand.is_rank_based:
        require_means(design, build_rank_remedy(design))
    if design.crossover:
        return estimate_crossover_effects(design, estimand)
    if data is None:
        data = build_trial_data(design, is_ranked=estimand.is_rank_based)
    if isinstance(estimand, TwoConditionEffect):
        require_two_condition_variance(design, data.outcomes)
    effects = estimate_effects(data, estimand, _select_imputation(design, assume))
    require_estimable_groupings(design, effects)
    if (model := effects.imputation_model) is not None:
        if model.is_slow:
            message = (
                "With this many visits and patterns of missing values, the imputation model may "
                "take several minutes. Fewer visits would be much faster."
            )
            emit_warning(Diagnostic(code="slow-imputation-model", message=message))
        # The jackknife is the slow step. Run it here, where it has a progress bar.
        with settings.track_progress("Fitting the imputation model", " subjects") as progress:
            model.run_jackknife(progress)
    return effects


def build_observations(design: Design) -> list[Observations]:
    """Return the observed values of each outcome."""
    layout = design.subject, design.cell, design.group, design.cells
    weight_by_value = design.spec.replicates == "observations"
    return [
        Observations(outcome.values, *layout, weight_by_value=weight_by_value)
        for outcome in design.outcomes
    ]


def build_trial_data(design: Design, *, is_ranked: bool) -> TrialData:
    """Return the arrays of a design without periods. `is_ranked` selects the covariates' scores."""
    columns = [_encode_covariate(covariate, is_ranked) for covariate in design.covariates]
    baselines = [np.empty((design.subject_count, 0))] * len(design.outcomes)
    for covariate, block in zip(design.covariates, columns, strict=True):
        if (index := covariate.baseline_of) is not None:
            baselines[index] = np.hstack([baselines[index], block])
    history = None
    if events := design.events:
        sign = 1 if design.spec.better == "higher" else -1
        history = EventHistory(events.time, events.grade, events.type_of_grade, sign)
    return TrialData(
        build_observations(design),
        columns,
        baselines if design.baseline_covariates else (),
        stratum=None if design.strata is None else design.strata.codes,
        cluster=None if design.clusters is None else design.clusters.codes,
        events=history,
    )


def _encode_covariate(covariate: SubjectColumn, is_ranked: bool) -> Floats:
    """Return the columns (n, columns) of a covariate. See "Covariates" in docs/methods.md."""
    values = covariate.values
    if not covariate.column_count:
        return np.empty((len(values), 0))
    if covariate.scale == "category":
        return encode_covariate(values, "indicators")
    if is_ranked or covariate.scale == "ordered":
        ranks = values if covariate.ranks is None else covariate.ranks
        return encode_covariate(ranks, "normal-scores")
    if np.isinf(values).any():
        raise DesignError(
            code="infinite-value",
            message=f"The covariate {covariate.name!r} has an infinite value, so it cannot adjust "
            "a mean.",
            remedies=[
                ManualStep("correct that value"),
                USE_RANKS,
            ],
            fields={"column": covariate.name},
        )
    return encode_covariate(values, "linear")


def _select_imputation(design: Design, assume: str) -> Imputation | None:
    """Return the covariance structure of the imputation model, or None for no model."""
    if assume == "mcar":
        return None
    if design.spec.covariance == "by-group" and len(design.cells) > 1:
        _require_large_groups(design)
    return design.spec.covariance


def _require_large_groups(design: Design) -> None:
    """Raise for a group that is too small to estimate a covariance alone."""
    column_count = design.cells.shape[1] * len(design.outcomes)
    column_count += sum(covariate.column_count for covariate in design.covariates)
    if design.strata is not None:
        column_count += len(design.strata) - 1

    def build_error(shortage: str, fields: dict[str, object]) -> DesignError:
        return DesignError(
            code="too-few-subjects-for-covariance",
            message=t"With {format_count(column_count, 'column')} of visits and covariates in the "
            t"imputation model, {Option('covariance', 'by-group')} requires {shortage}.",
            remedies=[
                SetOption("covariance", None, description="let each group borrow from the others"),
                ManualStep("use fewer visits or covariates"),
            ],
            fields=fields,
        )

    sizes, min_count = np.bincount(design.group), _MIN_SUBJECTS_PER_COLUMN * column_count
    if (count := int(sizes.min())) < min_count:
        group = design.describe_group(int(sizes.argmin()))
        raise build_error(
            f"{min_count:,} subjects in each group; {group} has {count:,}",
            {"group": group, "count": count, "min_count": min_count},
        )
    expected_counts = design.cell_sizes - count_events(design).sum(axis=1)
    min_count = column_count + _MIN_RESIDUAL_DF
    for outcome in design.outcomes:
        counts = np.bincount(design.cell[~np.isnan(outcome.values)], minlength=design.cells.size)
        sparse_cells = np.flatnonzero((counts < expected_counts) & (counts < min_count))
        if len(sparse_cells):
            index = int(sparse_cells[counts[sparse_cells].argmin()])
            cell, count = design.describe_cell(index), int(counts[index])
            raise build_error(
                f"{min_count:,} values in each cell that has missing values; {outcome.name!r} has "
                f"{count:,} at {cell}",
                {"cell": cell, "count": count, "min_count": min_count},
            )


def build_rank_remedy(design: Design) -> SetOption:
    """Return the remedy that replaces a test of means with the rank test of the same outcomes."""
    test = "multivariate" if len(design.outcomes) > 1 else "rank"
    return SetOption("test", test, description="analyse the ranks")


def require_means(design: Design, rank_remedy: Remedy) -> None:
    """Raise if an outcome has no mean, or none that floating-point arithmetic can compute."""
    for outcome in design.outcomes:
        outcome.require_numbers(rank_remedy)
        name = outcome.name
        if (is_infinite := np.isinf(outcome.values)).any():
            index = is_infinite.argmax()
            subject = design.subject_index[design.subject[index]]
            raise DesignError(
                code="infinite-value",
                message=f"{name!r} is infinite for subject {subject} at "
                f"{design.describe_cell(design.cell[index])}, so it has no mean.",
                remedies=[ManualStep("correct that value"), rank_remedy],
                fields={"column": name, "subjects": (subject,)},
            )
        if not _MIN_MAGNITUDE < (magnitude := np.nanmax(np.abs(outcome.values))) < _MAX_MAGNITUDE:
            raise DesignError(
                code="extreme-magnitude",
                message=f"The largest absolute value of {name!r} must be between "
                f"{_MIN_MAGNITUDE:g} and {_MAX_MAGNITUDE:g}; got {magnitude:g}.",
                remedies=[ManualStep("change its unit"), rank_remedy],
                fields={"column": name},
            )
        if outcome.is_positional and not outcome.categories:
            raise DesignError(
                code="integer-precision-loss",
                message=f"{name!r} has integers too large to average exactly.",
                remedies=[ManualStep("subtract a constant from them"), rank_remedy],
                fields={"column": name},
            )


def require_two_condition_variance(design: Design, observations: Sequence[Observations]) -> None:
    """Raise unless each of two conditions has two complete pairs or two unpaired observations."""
    for name, observed in zip(design.outcome_names, observations, strict=True):
        pair_count = np.count_nonzero(observed.observed.sum(axis=1) == 2)
        if observed.subject_counts.min() == 2 and pair_count == 1:
            cell = design.describe_cell(int(observed.subject_counts.argmin()))
            raise DesignError(
                code="too-few-subjects",
                message=f"{name!r} has one complete pair and one unpaired observation at {cell}. "
                "A variance requires two of either.",
                remedies=[ManualStep("add subjects")],
                fields={"column": name},
            )

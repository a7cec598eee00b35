"""The test that the number of missing values is unrelated to the outcome."""

import numpy as np

from .arrays import Bools, Floats, Ints, average_by_label, sum_by_label
from .sampling_units import SamplingUnits


def compute_dropout_pvalue(
    residuals: Floats,
    observed: Bools,
    units: SamplingUnits,
    *,
    expected: Bools | None = None,
    baseline: Floats | None = None,
) -> Floats:
    """Test whether subjects with more missing values have higher or lower scores.

    See "The dropout check" in docs/methods.md.

    Parameters
    ----------
    residuals, observed : (..., n, d)
        The scores minus their cell's mean, with 0 for a missing value, and the indicators.
    units : SamplingUnits
    expected : (..., n, d), optional
        False where an absent value does not count as missing, as after a death.
    baseline : (..., n, columns), optional
        The baseline scores, with NaN where missing. They count as further occasions.

    Returns
    -------
    (...)
        NaN if the number of missing values varies in no group.
    """
    group = units.group
    if baseline is not None and baseline.size:
        has_baseline = ~np.isnan(baseline)
        # The baseline has its own scale. It gets that of the other visits, to count equally.
        baseline_residuals = _standardize_baseline(baseline, has_baseline, group)
        baseline_residuals *= _compute_spread(residuals, observed)
        residuals = np.concatenate([baseline_residuals, residuals], axis=-1)
        observed = np.concatenate([has_baseline, observed], axis=-1)
        if expected is not None:
            expected = observed | np.concatenate([has_baseline, expected], axis=-1)

    # A subject without any value has no mean score, and is excluded.
    value_counts = observed.sum(axis=-1)
    is_included = (value_counts > 0)[..., None]
    expected = is_included if expected is None else expected & is_included
    if (observed == expected).all():
        return np.full(observed.shape[:-2], np.nan)[()]
    # The proportion observed in each cell gives each subject's expected number of values.
    group_count = len(units.group_sizes)
    proportions = sum_by_label(group, observed, group_count)
    proportions /= np.maximum(sum_by_label(group, expected, group_count), 1)
    expected_counts = np.einsum("...d,...d->...", proportions.take(group, axis=-2), expected)
    mean_residuals = np.einsum("...d->...", residuals) / np.maximum(value_counts, 1)
    return units.compute_score_pvalue(mean_residuals * (expected_counts - value_counts))


def _standardize_baseline(baseline: Floats, observed: Bools, group: Ints) -> Floats:
    """Centre `baseline` (..., n, columns) within groups, with unit spread and 0 where missing."""
    filled = np.where(observed, baseline, 0.0)
    means = average_by_label(group, filled) / average_by_label(group, observed).clip(1e-300)
    residuals = np.where(observed, filled - means.take(group, axis=-2), 0.0)
    return residuals / _compute_spread(residuals, observed).clip(1e-300)


def _compute_spread(residuals: Floats, observed: Bools) -> Floats:
    """Return the standard deviation (..., 1, 1) of the observed `residuals`; 1 without any."""
    axes = (-2, -1)
    count = observed.sum(axis=axes, keepdims=True)
    mean = residuals.sum(axis=axes, keepdims=True) / count.clip(1)
    squares = np.square((residuals - mean) * observed).sum(axis=axes, keepdims=True)
    return np.where(count > 0, np.sqrt(squares / count.clip(1)), 1.0)

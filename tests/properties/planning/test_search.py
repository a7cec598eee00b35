"""The sample size search, through `sample_size`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nparld_missing import mean_rm, power, sample_size


def test_size_matches_noether_and_power_is_reproducible():
    plan = sample_size(times=1, win_probability=0.6, ratio=2, rng=0)
    noether_size = (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2 * 3 / (12 * 2 * 0.1**2)
    # The standard error of the size from 2,000 trials is 2.3%.
    assert plan.sizes == pytest.approx((noether_size, 2 * noether_size), rel=0.07)
    table = power(plan.sizes, 1, win_probability=0.6, term="win_probability", rng=0)
    assert table["power"].iloc[0] == plan.power >= 0.8


@pytest.mark.parametrize("threshold", [5, 6, 41])
def test_step_in_power_curve_is_found_exactly(threshold):
    def generate_trial(n, rng):
        """The groups are identical below `threshold`, and separated from there on."""
        group = np.repeat([0, 1], n)
        score = np.tile(rng.normal(size=n), 2) + 100 * group * (n >= threshold)
        return pd.DataFrame({"subject": np.arange(2 * n), "group": group, "score": score})

    plan = sample_size(
        generate=generate_trial,
        formula="score ~ group | subject",
        term="group",
        test=mean_rm,
        # With 15 trials or fewer, a power of 1 is not clearly above the target of 0.8.
        n_simulations=20,
        n_resamples=0,
        rng=0,
    )
    assert (plan.n, plan.power) == (threshold, 1)


def test_exception_in_progress_callback_stops_search():
    class Cancelled(BaseException):
        pass

    completed_counts = []

    def cancel_search(completed_count, total_count):
        completed_counts.append(completed_count)
        raise Cancelled

    with pytest.raises(Cancelled):
        sample_size(win_probability=0.64, rng=0, progress=cancel_search)
    assert len(completed_counts) == 1

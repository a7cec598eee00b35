"""A trial without an effect, whose arms may differ in their correlations."""

import numpy as np
from support import build_long_table

MAR = {"baseline": 0, "assume": "mar", "n_resamples": 0, "progress": False}


def generate_unequal_covariance_trial(n=300, rho=(0.1, 0.85), seed=0, *, at_random=False):
    """Four visits. In the second arm, a subject with a high value drops out with p = 0.4."""
    rng = np.random.default_rng(seed)
    group = np.repeat([0, 1], n)
    y, rho = rng.normal(size=(2 * n, 4)), np.array(rho)[group]
    for visit in range(1, 4):
        y[:, visit] = rho * y[:, visit - 1] + np.sqrt(1 - rho**2) * y[:, visit]
    probability = 0.1 if at_random else np.where((y[:, :-1] > 0) & (group[:, None] == 1), 0.4, 0.02)
    y[:, 1:][np.logical_or.accumulate(rng.random((2 * n, 3)) < probability, axis=1)] = np.nan
    return build_long_table(y.round(3), group)

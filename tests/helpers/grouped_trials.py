"""A small trial with strata and clusters, for the tests of both."""

import numpy as np
import pandas as pd

FORMULA = "y ~ arm * week | id"
QUICK = {"n_resamples": 0, "progress": False}


def generate_grouped_trial(per_school=6, schools=12, lost=0.1, icc=0.3, seed=0):
    """Each school lies in one arm and one region. Each ward reaches across the arms."""
    rng = np.random.default_rng(seed)
    school = np.arange(schools).repeat(per_school)
    n, region = len(school), school // 2 % 2
    own = (rng.normal(size=(n, 3)) + rng.normal(size=(n, 1))) * np.sqrt((1 - icc) / 2)
    y = own + np.sqrt(icc) * rng.normal(size=(schools, 1))[school] + region[:, None]
    y[:, 1:] += 0.5 * (school % 2)[:, None]
    y[:, 1:][np.logical_or.accumulate(rng.random((n, 2)) < lost, axis=1)] = np.nan
    subjects = {
        "id": np.arange(n),
        "arm": np.where(school % 2, "drug", "placebo"),
        "school": school + 101,
        "region": np.where(region, "south", "north"),
        "ward": np.arange(n) % per_school + 1,
        "age": rng.integers(20, 70, n),
    }
    long = {name: values.repeat(3) for name, values in subjects.items()}
    return pd.DataFrame({**long, "week": np.tile([0, 4, 8], n), "y": y.ravel().round(2)})


def with_deaths(trial):
    """Every seventh subject dies in week 6."""
    dies = trial["id"] % 7 == 0
    return trial.assign(
        y=trial["y"].mask(dies & (trial["week"] == 8)),
        status=np.where(dies, "died", "alive"),
        followup=np.where(dies, 6, 9),
    )


DEATHS = {"events": "died", "status": "status", "followup": "followup", "better": "higher"}
DEATHS_AS_DROPOUTS = {"ignore_checks": "deaths-as-missing"}

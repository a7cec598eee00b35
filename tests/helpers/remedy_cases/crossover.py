"""Crossovers, nested factors and the permutation test."""

import pandas as pd
from remedy_case import INPUTS, Case

from remedy_cases.design import MORE

TRIAL = pd.read_csv(INPUTS / "crossover.csv")
ID, PERIOD = TRIAL["id"], TRIAL["period"]
TIMES = pd.concat(
    [TRIAL.assign(hour=hour, y=TRIAL["y"] + ID * PERIOD % (hour + 2)) for hour in (1, 2, 3)],
    ignore_index=True,
)
ONE_SEQUENCE_LATE = TIMES[(TIMES["hour"] < 3) | (TIMES["seq"] == "TR")]
SITES = MORE.assign(site=MORE["arm"] + (MORE["id"] // 13).astype(str)).query("visit == 'Week 4'")


def build_crossover_case(code, data=TRIAL, formula="y ~ trt | id", **keys):
    return Case(code, data, formula, period="period", **keys)


CASES = [
    build_crossover_case("unsupported-design", sensitivity=True),
    Case(
        "unsupported-permutation",
        SITES.assign(z=SITES["id"]),
        "y + z ~ arm | id",
        test="mean",
        resampling="permutation",
    ),
    Case(
        "unequal-variances",
        SITES.assign(y=SITES["y"].where(SITES["arm"] == "A", 20 * SITES["y"])),
        "y ~ arm | id",
        test="mean",
        resampling="permutation",
        resamples=99,
    ),
    build_crossover_case("skewed-outcome", TRIAL.assign(y=3 ** TRIAL["y"]), test="mean"),
    build_crossover_case("incompatible-options", at=2),
    build_crossover_case("incompatible-options", test="mean", resampling="wild"),
    build_crossover_case("incompatible-options", hypothesis="effect"),
    build_crossover_case("incompatible-options", assume="mar"),
    build_crossover_case("invalid-crossover-baseline", baseline=1),
    build_crossover_case("conflicting-roles", formula="y ~ trt + period | id"),
    build_crossover_case("missing-design-value", TRIAL.assign(period=PERIOD.mask(ID == 1))),
    build_crossover_case("too-few-levels", TRIAL.assign(period=1)),
    build_crossover_case(
        "invalid-crossover-factors", TRIAL.assign(visit=PERIOD * 4), "y ~ trt + visit | id"
    ),
    build_crossover_case("not-a-crossover", formula="y ~ seq | id"),
    build_crossover_case("unsupported-design", formula="y ~ seq * trt | id"),
    build_crossover_case(
        "treatment-confounded-with-period", ONE_SEQUENCE_LATE, "y ~ trt * hour | id"
    ),
    Case("unsupported-permutation", test="mean", resampling="permutation", baseline="Baseline"),
    Case(
        "incompatible-options",
        SITES,
        "y ~ arm / site | id",
        posthoc="site",
        by="arm",
        contrast="average",
    ),
]

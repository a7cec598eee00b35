"""The formula, the roles of factors, their levels, the baseline and the covariates."""

import numpy as np
import pandas as pd
from remedy_case import CLEAN, Case

from remedy_cases.files import build_sav_writer

ID, VISIT = CLEAN["id"], CLEAN["visit"]
RESTARTING = CLEAN.assign(id=CLEAN.groupby("arm")["id"].rank(method="dense").astype(int))
TWICE = pd.concat([CLEAN.assign(side="left"), CLEAN.assign(side="right", y=CLEAN["y"] + ID % 3)])
THRICE = pd.concat([TWICE, CLEAN.assign(side="back", y=CLEAN["y"] - 1)])
WEEKS = TWICE.assign(visit=TWICE["visit"].map({"Baseline": 0, "Week 4": 1, "Week 8": 2}))
WEEKS["side"] = WEEKS["side"].map({"left": 0, "right": 1})
MORE = pd.concat([CLEAN, CLEAN.assign(id=ID + 12, y=CLEAN["y"] + ID % 4)], ignore_index=True)
MORE = MORE.assign(site=MORE["id"] // 2 % 3 + 1, age=30 + MORE["id"] * 7 % 41)
GRADES = CLEAN.assign(y=pd.cut(CLEAN["y"], 3, labels=["red", "blue", "green"], ordered=False))
GRADES.attrs = {"value_labels": {"y": {1: "red", 2: "blue", 3: "green"}}}
NESTED = MORE.assign(site=MORE["arm"] + (MORE["id"] // 13).astype(str))
STAGED = pd.concat([CLEAN.assign(stage="a"), CLEAN.assign(stage="b", visit=VISIT + "b")])
SCREENED_OUT = CLEAN[VISIT == "Baseline"].assign(id=ID + 100, arm="Screen Failure")
TINY = CLEAN[CLEAN.groupby("arm")["id"].rank(method="dense") <= 2].fillna({"y": 20})


def order_visits(*levels, ordered):
    return CLEAN.assign(visit=pd.Categorical(VISIT, levels, ordered=ordered))


CASES = [
    Case("invalid-formula", formula="y ~ arm * visit + (1 | id)"),
    Case("invalid-formula", CLEAN.rename(columns={"y": "my y"}), "my y ~ arm * visit | id"),
    Case("invalid-formula", CLEAN.assign(z=1, **{"y - z": CLEAN["y"]}), "y - z ~ arm * visit | id"),
    Case("conflicting-subject", subject="arm"),
    Case("duplicate-rows", pd.concat([CLEAN, CLEAN.head(1)])),
    Case("duplicate-rows", TWICE),
    Case("duplicate-rows", THRICE, where=["side=left,right", "id!=1"]),
    Case("duplicate-rows", THRICE, where="side!=back"),
    Case("missing-design-value", CLEAN.assign(arm=CLEAN["arm"].mask(ID == 1)), where="id!=2"),
    Case("too-few-levels", where="arm=A"),
    Case("ambiguous-factor-role", CLEAN.assign(id=ID.mask(ID == 12, 1))),
    Case("ids-reused-across-groups", RESTARTING, between="arm"),
    Case("multiple-within-factors", RESTARTING),
    Case("inferred-within-factor", RESTARTING, within="visit"),
    Case("too-few-subjects", CLEAN.assign(copy=CLEAN["arm"]), "y ~ arm * copy * visit | id"),
    Case("too-few-subjects", "crossover.csv", "y ~ seq + period + trt | id"),
    Case("too-few-subjects", MORE, "y ~ arm * age * visit | id"),
    Case("too-few-subjects", pd.concat([CLEAN, SCREENED_OUT]), "y ~ arm * visit | id"),
    Case("too-few-subjects", NESTED, "y ~ arm * site * visit | id"),
    Case(
        "factors-not-crossed",
        NESTED,
        "y ~ arm / site | id",
        where="visit=Week 4",
        win_probability="site",
        by="arm",
    ),
    Case("unsupported-design", STAGED, "y ~ arm * (stage / visit) | id", baseline="Baseline"),
    Case(
        "undeclared-subject",
        NESTED.rename(columns={"id": "subject"}),
        "y ~ arm / site",
        next_error="duplicate-rows",
    ),
    Case(
        "level-order-not-chronological", order_visits("Week 8", "Baseline", "Week 4", ordered=True)
    ),
    Case("assumed-outcome-order", GRADES),
    Case("ambiguous-level", WEEKS, "y ~ arm * visit * side | id", baseline=0),
    Case("no-testable-term", formula="y ~ visit | id", where="visit!=Week 4", baseline="Baseline"),
    Case("no-groups", formula="y ~ visit | id", baseline="Baseline", assume="mcar"),
    Case("too-many-covariates", TINY, baseline="Baseline"),
    Case("constant-covariate", CLEAN.assign(same=1), covariates="same"),
    Case("conflicting-roles", MORE, covariates=["age", "arm"]),
    Case("covariate-as-numeric", MORE, covariates=["age", "site"]),
    Case(
        "covariate-as-categorical",
        build_sav_writer(MORE, site={1: "North", 2: "East", 3: "South"}),
        covariates="site",
    ),
    Case(
        "covariate-as-numeric",
        build_sav_writer(
            MORE.rename(columns={"site": "x"}), x={1: "mild", 2: "moderate", 3: "severe"}
        ),
        covariates="x",
    ),
    Case("infinite-value", CLEAN.assign(x=ID.mask(ID == 1, np.inf)), test="mean", covariates="x"),
]

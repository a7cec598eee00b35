"""The types of test, their methods, the comparison and the follow-ups."""

import numpy as np
import pandas as pd
from remedy_case import CLEAN, Case
from support import build_long_table, generate_incomplete_pairs

from remedy_cases.design import MORE, TWICE, order_visits

ID, VISIT = CLEAN["id"], CLEAN["visit"]
BY_TIME = "score ~ time | subject"
# The higher a subject's values, the sooner they stop.
LEVELS = np.linspace(0, 5, 60)[:, None] + np.random.default_rng(0).normal(size=(60, 3)) / 4
LEVELS[35:, 2] = LEVELS[50:, 1] = np.nan
DROPOUT = build_long_table(LEVELS, np.arange(60) % 2)
THREE_ARMS = MORE.assign(arm=MORE["site"])
SAME_CODES = MORE.assign(arm=MORE["arm"].map({"A": 1, "B": 2}), site=MORE["id"] // 13 + 1)


def build_pairs(*counts):
    values = np.column_stack(generate_incomplete_pairs(0, counts))
    return build_long_table(values, np.zeros(len(values)))


def build_paired_case(code, data, **keys):
    return Case(code, data, BY_TIME, test="paired", **keys)


CASES = [
    Case("multiple-outcomes", CLEAN.assign(z=ID), "y + z ~ arm * visit | id"),
    Case("detection-limit-not-numeric", "detection-limit.csv", test="mean"),
    Case("sample-size-dependent-effects", hypothesis="effect", effect="weighted"),
    Case("outcome-dependent-dropout", DROPOUT, "score ~ group * time | subject", assume="mcar"),
    Case("limit-exceeded", resamples=10**8),
    Case("too-few-resamples", resamples=9),
    Case("monte-carlo-error", resamples=29),
    Case("incompatible-options", method="rank"),
    Case("missing-option", by="visit"),
    Case("no-groups", formula="y ~ visit | id", reference="A"),
    Case("ambiguous-level", SAME_CODES, "y ~ arm * site * visit | id", reference=1),
    Case("ranks-required", test="mean", win_probability="arm"),
    Case("invalid-option", THREE_ARMS, reference=1, sensitivity=True, level=1, deltas=0),
    Case("invalid-option", sensitivity=True, deltas=range(102)),
    Case(
        "missing-option",
        TWICE.rename(columns={"visit": "drug"}).replace({"Baseline": "x", "Week 4": "z"}),
        "y ~ arm * drug * side | id",
        where="drug=x,z",
        sensitivity=True,
        deltas=0,
    ),
    Case(
        "zero-variance-comparison",
        CLEAN.assign(y=CLEAN["y"].mask(VISIT == "Week 8", (CLEAN["arm"] == "A") * 1.0)),
        test="mean",
        sensitivity=True,
        deltas=0,
    ),
    Case(
        "assumed-sensitivity-visit",
        order_visits("Week 8", "Baseline", "Week 4", ordered=True),
        sensitivity=True,
        deltas=0,
    ),
    Case("too-many-factors", test="paired"),
    Case("multiple-outcomes", CLEAN.assign(z=ID + CLEAN["y"]), "y + z ~ visit | id", test="paired"),
    Case("too-many-conditions", formula="y ~ visit | id", test="paired"),
    Case(
        "too-many-conditions",
        formula="y ~ visit | id",
        test="paired",
        where=["visit=Baseline,Week 4", "id!=1", "visit=Week 8"],
    ),
    build_paired_case("incompatible-options", build_pairs(8, 3, 3), margin=1, alternative="less"),
    build_paired_case("incompatible-options", build_pairs(8, 3, 3), method="rank", weight=0.5),
    build_paired_case("incompatible-options", build_pairs(8, 3, 3), method="rank", margin=1),
    build_paired_case(
        "incompatible-options", build_pairs(8, 4, 0), method="bootstrap", alternative="less"
    ),
    build_paired_case(
        "unsuitable-paired-method", build_pairs(8, 4, 0), method="weighted-permutation"
    ),
    build_paired_case("incompatible-options", build_pairs(8, 4, 0), method="fisher-pooling"),
    build_paired_case(
        "incompatible-options", pd.concat([build_pairs(8, 3, 3)] * 2), replicates="observations"
    ),
]

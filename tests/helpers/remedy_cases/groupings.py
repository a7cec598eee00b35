"""Strata and clusters."""

from grouped_trials import FORMULA, generate_grouped_trial
from remedy_case import Case

TRIAL = generate_grouped_trial(lost=0)
ID, SCHOOL = TRIAL["id"], TRIAL["school"]
RANK = TRIAL.groupby("arm")["id"].rank(method="dense")
SITES = {"formula": "y ~ arm * site * visit | id", "baseline": "Baseline"}


def build_case(code, data=TRIAL, formula=FORMULA, **keys):
    return Case(code, data, formula, **keys)


CASES = [
    build_case("conflicting-roles", formula="y ~ arm * region * week | id", strata="region"),
    build_case(
        "varies-within-subject",
        TRIAL.assign(id=ID % 6, week=TRIAL.index),
        "y ~ arm | id",
        cluster="school",
        replicates="subjects",
    ),
    build_case("missing-design-value", TRIAL.assign(school=SCHOOL.mask(ID == 3)), cluster="school"),
    build_case("no-groups", formula="y ~ week | id", strata="region"),
    build_case("no-groups", formula="y ~ week | id", subgroups="region"),
    build_case("strata-without-overlap", strata="school"),
    build_case("sparse-strata", TRIAL.assign(site=RANK.clip(upper=9)), strata="site"),
    build_case("too-many-strata", TRIAL.assign(pair=RANK), strata="pair"),
    build_case(
        "too-few-clusters-in-strata",
        TRIAL.assign(pair=(SCHOOL - 101) // 2),
        strata="pair",
        cluster="school",
    ),
    build_case("cluster-confounded-with-covariates", covariates=["C(school)"], cluster="school"),
    build_case("covariate-determines-group", covariates=["C(school)"]),
    build_case("clusters-span-groups", cluster="ward"),
    Case("unequal-level-sizes", "unequal-sites.csv", **SITES),
]

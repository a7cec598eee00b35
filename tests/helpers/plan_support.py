"""Plans that several test modules share."""

import re

from support import FORMULA

from nparld_missing import load_example, rank_rm

QUICK = {"n_simulations": 2, "n_resamples": 0, "rng": 0}
TWO_GROUPS = {"n": (8, 8), **QUICK}
PYTHON_NAMES = re.compile(r"\w=|[a-z]_[a-z]|\(\)|lambda|[~|]")
MAR = {"baseline": 1, "assume": "mar"}
# (n, options) of plans whose trials are tested in vectorised batches.
VECTORISED_PLANS = [
    (30, {"lost": 0.25}),
    ((12, 20), {"times": 1, "lost": 0.3, "distribution": "ordinal"}),
    (20, {"times": 2, "missing": 0.3}),
    (20, {"times": 2, "missing": 0.3, "baseline": 1}),
    (25, {"lost": 0.3, "mechanism": "outcome-dropout", **MAR}),
    ((15, 30), {"lost": 0.3, "assume": "mar", "distribution": "ordinal"}),
    (20, {"times": 3, **MAR}),
    (30, {"lost": 0.3, "mechanism": "outcome-dropout"}),
    (20, {"lost": 0.3, "baseline": 1, "covariance": "pooled"}),
    (20, {"lost": 0.05, "baseline": 4, "assume": "mar"}),
    (25, {"missing": 0.25, **MAR}),
    (25, {"times": 3, "missing": 0.3, "assume": "mar", "distribution": "ordinal"}),
    (25, {"times": 7, "missing": 0.1, **MAR}),
    # Enough values for the linearisation in some of these trials, and not in others.
    ((110, 140), {"lost": 0.2, **MAR}),
    (130, {"times": 3, "lost": 0.2, "assume": "mar"}),
    (150, {"missing": 0.1, **MAR}),
    (30, {"lost": 0.2, "margin": 0.2, "better": "lower", **MAR}),
    (30, {"lost": 0.2, "margin": 0.2, "better": "higher"}),
]
# Each raises an error with a remedy that a program can apply.
INVALID_PLANS = [
    {"win_probability": 0.6, "shift": [0, 0, 0, 1]},
    {"lost": 0.1, "missing": 0.1},
    {"mechanism": "mar1", "missing": 0.1},
    {"mechanism": "mar2", "times": 3},
    {"mechanism": "mar1", "lost": 0.1},
    {"mechanism": "outcome-dropout", "lost": 0.1, "times": 1},
    {"distribution": "ordinal", "rho": 0.2, "correlation": "cs"},
    {"baseline": 0},
    {"baseline": 1, "times": 1},
    {"baseline": 1, "times": 2, "term": "group:time"},
    {"covariates": ["age"]},
    {"n_resamples": 5},
    {"pilot": True, "rho": 0.2, "times": 5},
    {"pilot": True, "mechanism": "dropout"},
]


def build_plan_options(overrides):
    """Return the keywords of `power`. The key "pilot" is replaced by a fit of the example."""
    options = TWO_GROUPS | overrides
    if "pilot" in options:
        options |= {"n": 15, "pilot": rank_rm(FORMULA, load_example(), n_resamples=0)}
    return options

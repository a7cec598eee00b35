"""The imputation model and its scenarios."""

from grouped_trials import FORMULA as BY_WEEK
from grouped_trials import generate_grouped_trial
from remedy_case import Case

BY_GROUP = {"covariance": "by-group"}

CASES = [
    Case("ranks-required", test="mean", sensitivity=True, scenarios=["worst-value"]),
    Case("incompatible-options", generate_grouped_trial(), BY_WEEK, assume="mcar", **BY_GROUP),
    Case("too-few-subjects-for-covariance", assume="mar", **BY_GROUP),
]

"""The control group that is inferred from the names of the levels."""

import pytest
from support import FORMULA, generate_trial

from nparld_missing import rank_rm

PARTIAL_MATCH = "x ctrl"
"""It contains a keyword, so it is selected unless exactly one other level is a full match."""


def infer_reference_index(labels):
    data = generate_trial(sizes=[5] * len(labels), d=2, missing=0)
    data["group"] = data["group"].map(dict(enumerate(labels)))
    result = rank_rm(FORMULA, data, order={"group": labels}, n_resamples=0)
    return labels.index(result.comparison.reference)


@pytest.mark.parametrize(
    ("labels", "index"),
    [
        (["BtheB", "TAU"], 1),
        (["drug and usual care", "usual care"], 1),
        (["anti-tau", "Matching placebo"], 1),
        (["arm_control", "arm_drug"], 0),
        (["arm_drug", "arm_control"], 1),
        (["Drug", "continuous", "taurine"], 0),
    ],
)
def test_control_is_inferred_from_keyword(labels, index):
    assert infer_reference_index(labels) == index


FULL_MATCHES = """
    PBO | Placebo | PLACEBO  | control group | Controls | usual care | Usual_Care | UsualCare
    | arm_control | Placebo arm | Matching placebo | Treatment as usual (TAU) | wait-list control
    | vehicle-treated | Standard of care | 0 = Placebo | 1. Control | [2] Sham | Arm 2: Placebo
    | Group B (control) | B: placebo | Placebo (n = 30) | normal saline | 0.9% saline
    | Kontrollgruppe | no treatment | placebo + usual care | Control 1
"""
NON_MATCHES = """
    tight control | hypertonic saline | standard dose | 3% saline | saline 3% | saline 7.5
    | anti-tau | Drug + placebo | A + placebo | placebo-A | Placebo/Drug | non-control
    | controlled release | drug and usual care | pain control | positive control | group | 1
"""


@pytest.mark.parametrize("name", FULL_MATCHES.split("|"))
def test_full_match_outranks_keyword(name):
    assert infer_reference_index([PARTIAL_MATCH, name, "High dose"]) == 1


@pytest.mark.parametrize("name", NON_MATCHES.split("|"))
def test_keyword_within_name_is_not_a_full_match(name):
    assert infer_reference_index([name, "PBO"]) == 1


def test_two_full_matches_fall_back_to_keyword():
    assert infer_reference_index(["Placebo", PARTIAL_MATCH, "Usual care"]) == 1

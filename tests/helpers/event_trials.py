"""A small trial with deaths, in both of the forms that users bring."""

import numpy as np
import pandas as pd

FORMULA = "y ~ arm * week | id"
WEEKS = [0, 4, 8, 12]
BY_WORDS = {"events": ["died", "transplant"], "better": "higher", "reference": "placebo"}
BY_STATUS = {**BY_WORDS, "status": "status", "followup": "followup"}
FATES = {
    1: ("died", 3),
    2: ("transplant", 7),
    3: ("died", 11),
    13: ("died", 6),
    14: ("died", 8),
    15: ("transplant", 2),
    16: ("died", 20),
}


def with_status(fates=FATES):
    """12 subjects an arm, complete. All others are followed to week 26."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(1, 25), 4), "week": WEEKS * 24})
    data["arm"] = np.where(data["id"] <= 12, "placebo", "drug")
    data["y"] = (50 + 6 * rng.normal(size=96) + 6 * rng.normal(size=24).repeat(4)).round(1)
    fate = [fates.get(subject, ("alive", 26)) for subject in data["id"]]
    data[["status", "followup"]] = pd.DataFrame(fate)
    return data.assign(y=data["y"].where(data["week"] < data["followup"]))


def with_words(fates=FATES):
    """Each event stands once, at the first visit from its time on. All entries are text."""
    data = with_status(fates)
    first = (data["week"] >= data["followup"]) & (data["week"] - 4 < data["followup"])
    marked = first & data["status"].isin(BY_WORDS["events"])
    text = data["y"].map(str, na_action="ignore").astype(object)
    return data.assign(y=text.mask(marked, data["status"])).drop(columns=["status", "followup"])


def score_events_manually(data, *, exact_times):
    """From `with_status`: a death is −1000 and a transplant −500, plus its time or its visit."""
    time = data["followup"] if exact_times else np.ceil(data["followup"] / 4) * 4
    score = data["status"].map({"died": -1000, "transplant": -500}) + time
    scored = data["y"].where(data["week"] < data["followup"], score)
    return data.assign(y=scored).drop(columns=["status", "followup"])


def replace_values(data, subject, week=None, **values):
    """A copy, with new entries for a subject at one visit or at all."""
    data, rows = data.copy(), data["id"] == subject
    if week is not None:
        rows &= data["week"] == week
    for name, value in values.items():
        data[name] = data[name].mask(rows, value)
    return data

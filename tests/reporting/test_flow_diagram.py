"""The boxes of the flow diagram. These tests read private report objects."""

import event_trials
import numpy as np
import pandas as pd
from support import FORMULA

from nparld_missing import load_example, rank_rm
from nparld_missing.reporting.flow import SubjectFlow

TRIAL = load_example()
NUMBER = pd.factorize(TRIAL["subject"])[0]
OPTIONS = {"baseline": 0, "reference": "placebo", "better": "lower", "n_resamples": 0}


def build_stages(result):
    return SubjectFlow(result._fit.design, result._fit.comparison, result.assume).build_stages()


def test_flow_diagram_counts_each_subject_once():
    stages = build_stages(rank_rm(FORMULA, TRIAL, assume="mar", at=4, **OPTIONS))
    wide = TRIAL.pivot(index=["group", "subject"], columns="time", values="score")
    for index, arm in enumerate(("placebo", "drug")):
        is_missing = wide.loc[arm].isna()
        missing, analysed = (stage.boxes[index] for stage in stages[-2:])
        assert missing[0] == f"No value at time 4 (n = {is_missing[4].sum()})"
        assert f"Last seen at time 2: {(is_missing[4] & ~is_missing[2]).sum()}" in missing
        assert sum(int(line.split(": ")[1]) for line in missing[1:]) == is_missing[4].sum()
        assert analysed[:2] == [
            "In the analysis (n = 24)",
            f"With a value at time 4: {(~is_missing[4]).sum()}",
        ]


def test_flow_diagram_counts_clusters_by_group():
    size = np.where(TRIAL["group"] == "drug", 3, 4)
    data = TRIAL.assign(ward=TRIAL["group"].astype(str) + (NUMBER // size).astype(str))
    result = rank_rm(FORMULA, data, cluster="ward", n_resamples=0)
    boxes = build_stages(result)[-1].boxes
    wards = data.groupby("group", observed=True)["ward"].nunique()
    assert [box[1] for box in boxes] == [f"In {n} clusters" for n in wards]


def test_flow_diagram_separates_events_from_dropouts():
    data = event_trials.replace_values(
        event_trials.with_status(event_trials.FATES | {4: ("left", 5)}), 17, 12, y=np.nan
    )
    options = {"baseline": 0, "assume": "mar", "n_resamples": 0}
    result = rank_rm(event_trials.FORMULA, data, **event_trials.BY_STATUS, **options)
    *_, with_event, missing, _ = build_stages(result)
    assert with_event.boxes[1] == [
        "With a first event by week 12 (n = 3)",
        "died: 2",
        "transplant: 1",
    ]
    assert [(box[0], box[-1]) for box in missing.boxes] == [
        ("No value at week 12 (n = 1)", f"Of all these, censored: {count}") for count in (0, 1)
    ]

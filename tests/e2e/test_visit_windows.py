"""Rows at irregular times are assigned to planned visits."""

import numpy as np
import pandas as pd
import pytest

from nparld_missing import Analysis, DesignError, FileWarning, rank_rm
from nparld_missing.cli import main

VISIT_TIMES = {"Baseline": 0, "Week 4": 28, "Week 12": 84}


def build_rows():
    rng = np.random.default_rng(3)
    rows = [
        (subject, "AB"[subject % 2], day, rng.normal())
        for subject in range(30)
        for day in [0, *rng.choice(np.arange(1, 100), 12, replace=False)]
    ]
    return pd.DataFrame(rows, columns=["id", "arm", "day", "y"]).sample(frac=1, random_state=1)


def select_nearest_rows(rows):
    labels = {}
    for _, own_rows in rows.groupby("id"):
        for label, time in VISIT_TIMES.items():
            distance, _, index = min((abs(d - time), d, i) for i, d in own_rows["day"].items())
            if distance <= 7:
                labels[index] = label
    return rows.assign(visit=pd.Series(labels)).dropna()


ROWS = build_rows()
EXPECTED = select_nearest_rows(ROWS)


def test_accessor_keeps_the_nearest_row_and_counts_the_others():
    with pytest.warns(FileWarning) as caught:
        assigned = ROWS.nparld.assign_visits("day", VISIT_TIMES, subject="id", window=7)
    pd.testing.assert_frame_equal(assigned.astype({"visit": str}), EXPECTED)
    assert assigned["visit"].cat.categories.tolist() == list(VISIT_TIMES)
    outside_count = sum(all(abs(d - t) > 7 for t in VISIT_TIMES.values()) for d in ROWS["day"])
    fields = caught[0].message.fields
    assert (fields["count"], fields["outside_count"]) == (len(ROWS) - len(EXPECTED), outside_count)


def test_overlapping_windows_blank_values_and_lost_subjects():
    rows = pd.DataFrame({"id": [1, 2, 2, 3, 3], "t": [2, 4, 5, 30, None], "y": [1, None, 3, 4, 5]})
    with pytest.warns(FileWarning) as caught:
        assigned = rows.nparld.assign_visits("t", {0: 0, 4: 4}, subject="id", window=3, outcome="y")
    assert assigned[["y", "visit"]].values.tolist() == [[1, 0], [3, 4]]
    summary, lost = (warning.message.fields for warning in caught)
    assert [summary[f"{name}_count"] for name in ("outside", "surplus", "untimed")] == [1, 1, 1]
    assert list(lost["subjects"]) == [3]


def test_dropping_a_death_warns():
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "day": [0, 15, 0, 28], "y": [3, "died", 4, "died"]})
    with pytest.warns(FileWarning) as caught:
        rows.nparld.assign_visits("day", VISIT_TIMES, subject="id", window=7)
    warning = caught[-1].message
    assert (warning.code, list(warning.fields["subjects"])) == ("events-outside-windows", [1])


@pytest.mark.parametrize(
    ("code", "rows", "visit_times"),
    [
        ("duplicate-measurement-times", pd.concat([ROWS, ROWS.query("day == 0")]), VISIT_TIMES),
        ("column-exists", EXPECTED, VISIT_TIMES),
        ("no-rows-in-windows", ROWS, {"Year 1": 365}),
        ("invalid-option", ROWS, {"Week 4": 28, "Month 1": 28}),
        ("missing-design-value", ROWS.replace({"id": {0: None}}), VISIT_TIMES),
        ("unsupported-value-type", ROWS.assign(day=pd.to_datetime(ROWS["day"])), VISIT_TIMES),
    ],
)
def test_invalid_input_raises(code, rows, visit_times):
    with pytest.raises(DesignError) as error:
        rows.nparld.assign_visits("day", visit_times, subject="id", window=7)
    assert error.value.code == code


@pytest.mark.filterwarnings("ignore:Visits were assigned")
def test_flags_reach_the_saved_analysis_and_the_report(tmp_path):
    data, saved, report = (tmp_path / name for name in ("trial.csv", "trial.toml", "trial.md"))
    ROWS.to_csv(data, index=False)
    formula = "y ~ arm * visit | id"
    flags = ["--assign-visits", "day", "--visit-window", "7", "--resamples", "0"]
    flags += ["--visit-times", "Baseline=0,Week 4=28", "--visit-times", "Week 12=84"]
    main(["run", str(data), formula, *flags, "--save", str(saved), "--report", str(report)])
    assert f"kept {len(EXPECTED)} of {len(ROWS)} rows" in " ".join(
        report.read_text("utf-8").split()
    )
    np.testing.assert_allclose(
        Analysis.load(saved).run().effects, rank_rm(formula, EXPECTED, n_resamples=0).effects
    )

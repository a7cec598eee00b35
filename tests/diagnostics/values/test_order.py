"""The order of a factor's levels. Each list below is written from first to last."""

import random
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_codes,
    get_remedy_options,
    raises_code,
    record_warnings,
    warns_code,
)
from numpy.testing import assert_array_equal
from support import FORMULA, ROOT, generate_trial

from nparld_missing import paired_test, rank_rm, read_data

TIMES = [
    "Day -14|Day -7|Baseline|Day 7",
    "Day −14|Day –7|Day 0|Day +7",
    "D-14|D-7|D0|D7",
    "day_minus_7|day_0|day_7",
    "Day-1|Day-7|Day-14",
    "-2 weeks|-3 days|baseline|6 weeks|3M|1 year|18 mo|2y",
    "BL|W2|W12|M6|Y1",
    "30m|1h|1.5 h|2 hrs|1d",
    "24h|1w|3m|6m",
    "0,25 h|0,5 h|1 h",
    "30 s|1 min|1 h 30 min|2 h",
    "baseline_arm_1|week_4_arm_1|week_12_arm_1|followup_arm_1",
    "Screening|Run-in|Baseline|Week 4|End of treatment|Follow-up|End of study",
    "Screening|Day -1|Day 1|EOT",
    "screening|baseline|pre|post|end of treatment|follow-up",
    "Pre-treatment|End of treatment|Post-treatment",
    ".5 h|1 h|2 h",
    "3 days ago|1 day ago",
    "28/12/19|15/01/20|02/02/20",
    "19/12/28|20/01/15|20/02/02",
    "Pre-op|Intra-op|Post-op|Discharge|Follow-up",
    "Preoperative|Postoperative|6 weeks post-op|3 months post-op",
    "pretest|posttest|3-month follow-up|12-month follow-up",
    "PRE|MID|POST|FU1|FU2|FU10",
    "Before|During|After",
    "Pre-CPAP|Post-CPAP",
    "Baseline|Treatment|Follow up",
    "2 weeks before surgery|1 day before surgery|2 days after surgery",
    "Pre-dose|30 min post-dose|2 h post-dose",
    "Day 1 pre-dose|Day 1 post-dose|Day 2 pre-dose|Day 2 post-dose",
    "Screening|C1D1|C1D15|C2D1|C10D1",
    "Week 1 Day 5|Week 2 Day 1|Week 2 Day 3",
    "Week 4 (Day 28)|Week 6|Week 10",
    "Visit 1 (Screening)|Visit 2 (Week 0)|Visit 10 (Week 24)",
    "1. Baseline|2. Week 4|10. Follow-up",
    "Baseline|V1|V2|V12",
    "Baseline|2|10",
    "first visit|second visit|third visit|fourth visit",
    "one week|two weeks|three months",
    "bdi.pre|bdi.2m|bdi.12m",
    "Pain Baseline|Pain Week 4|Pain Week 12",
    "28/12/2019|03/01/2020|01/02/2020",
    "12/28/2019|01/03/2020|02/01/2020",
    "28 Dec 2019|3 Jan 2020|1 Feb 2020",
    "28DEC2019|03JAN2020|01FEB2020",
    "December 2019|January 2020|April 2020",
    "Dec 28th, 2019|Jan 3rd, 2020",
]
AMBIGUOUS_TIMES = [
    "Week 12|Month 3|Month 6",
    "Pre|Post|3 months",
    "Baseline|End of treatment|Month 6",
    "Week 12|Follow-up week 4",
    "Baseline|Week 4|Unscheduled",
    "Visit 2|Week 4",
    "24h|3m|6m",
    "01/03/2020|02/02/2020|03/01/2020",
    "Nov|Dec|Jan",
    "Pre-op day 3|Pre-op day 1|Post-op day 1",
    "Baseline|Post|Month 6|Follow-up",
    "Day 500|Day 1,000",
    "week_4_arm_1|week_4_arm_2|baseline_arm_1",
]
GROUPS = [
    "Control|10 mg|Pre-treated",
    "Pre-treated|Post-treated",
    "Pre-menopausal|Post-menopausal",
    "Prednisone|Placebo",
    "20 mg|10 mg|5 mg",
    "Treatment|Control",
    "M|F",
    "Low|Mid|High",
    "1|0",
]


ORDER_CODES = {
    "assumed-level-order",
    "level-order-not-chronological",
    "levels-sorted-by-time",
    "uncertain-level-order",
    "undeclared-level-order",
}


def fit_groups(labels, ordered=False):
    data = generate_trial(sizes=[6] * len(labels))
    return fit_ranks(
        data.assign(group=pd.Categorical.from_codes(data["group"], labels, ordered=ordered))
    )


def create_trial_with_visits(labels, column=lambda values: values):
    data = generate_trial(d=len(labels))
    return data.assign(time=column(data["time"].map(dict(enumerate(labels)))))


def fit_ranks(data, formula=FORMULA, **options):
    return rank_rm(formula, data, n_resamples=0, **options)


def compute_expected_trend(d):
    return fit_ranks(generate_trial(d=d)).trend("time")


@pytest.mark.parametrize("text", TIMES)
def test_time_labels_determine_order_for_any_dtype(text):
    labels = text.split("|")
    data = generate_trial(d=len(labels), sizes=[6], missing=0)
    for seed in range(4):
        shuffled = random.Random(seed).sample(labels, len(labels))
        visits = data["time"].map(dict(enumerate(shuffled)))
        for values in (
            visits,
            pd.Categorical(visits, shuffled),
            pd.Categorical(visits, ordered=True),
        ):
            result = fit_ranks(data.assign(time=values), "score ~ time | subject")
            assert result.design.levels["time"] == labels
            assert "assumed-level-order" not in get_codes(result.notes)


@pytest.mark.parametrize("text", AMBIGUOUS_TIMES)
def test_ambiguous_time_labels_require_order(text):
    result = fit_ranks(create_trial_with_visits(text.split("|")))
    find_diagnostic(result.notes, "assumed-level-order", factor="time")
    with raises_code("level-order-required", factor="time") as caught:
        result.trend("time")
    assert get_remedy_options(caught.value) == [("order", {"time": [...]})]


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("text", GROUPS)
def test_group_order_is_kept_without_diagnostic(text, ordered):
    labels = text.split("|")
    result = fit_groups(labels, ordered)
    assert result.design.levels["group"] == labels
    assert ORDER_CODES.isdisjoint(get_codes(result.notes))
    with record_warnings() as recorded:
        fit_ranks(
            create_trial_with_visits(
                labels, lambda values: pd.Categorical(values, labels, ordered=ordered)
            )
        )
    assert ORDER_CODES.isdisjoint(get_codes(recorded))


def test_assumed_order_follows_times_not_alphabet():
    labels = ["Pre-treatment", "Week 4", "Post-treatment"]
    result = fit_ranks(create_trial_with_visits(labels))
    assert result.design.levels["time"] == labels
    find_diagnostic(result.notes, "assumed-level-order", factor="time")


def test_baseline_follows_negative_numbers_in_any_language():
    result = fit_ranks(create_trial_with_visits(["Tag 7", "Baseline", "Tag -7"]))
    assert result.design.levels["time"] == ["Tag -7", "Baseline", "Tag 7"]


@pytest.mark.parametrize(
    ("name", "dtype", "expected"),
    [
        ("order-run-in.csv", None, -20.38),
        ("order-pre-post-op.csv", "category", -8.84),
        ("order-stata-encode.dta", None, -8.84),
    ],
)
def test_trend_statistic_of_sample_files(name, dtype, expected):
    data = read_data(ROOT / "tests" / "inputs" / name)
    data = data.astype({"visit": dtype}) if dtype else data
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trend = fit_ranks(data, "y ~ arm * visit | id").trend("visit")
    assert trend["statistic"].item() == pytest.approx(expected, abs=0.005)


def test_reversed_parquet_dictionary_does_not_flip_trend(tmp_path):
    frame = pl.from_pandas(create_trial_with_visits(["Week 0", "Week 4", "Week 12"])[::-1])
    frame.with_columns(pl.col("time").cast(pl.Categorical)).write_parquet(tmp_path / "a.parquet")
    assert_array_equal(
        fit_ranks(read_data(tmp_path / "a.parquet")).trend("time"), compute_expected_trend(3)
    )


def test_trend_over_unordered_categories_warns():
    labels = ["rest", "walk", "run"]
    data = create_trial_with_visits(labels, lambda values: pd.Categorical(values, labels))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fit_ranks(data)
        fit_ranks(data, order={"time": labels}).trend("time")
    with warns_code("undeclared-level-order", factor="time", levels=labels) as recorded:
        assert_array_equal(result.trend("time"), compute_expected_trend(3))
    assert ("order", {"time": labels}) in get_remedy_options(recorded[0])


@pytest.mark.parametrize("text", ["Placebo|Low dose|High dose", "Control|5 mg|10 mg", "A|B|C"])
def test_evident_group_order_does_not_warn(text):
    labels = text.split("|")
    with record_warnings() as recorded:
        fit_groups(labels).trend("group")
    assert ORDER_CODES.isdisjoint(get_codes(recorded))


def test_order_option_overrides_times():
    labels = ["Week 8", "Baseline", "Week 4"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fit_ranks(create_trial_with_visits(labels), order={"time": labels})
        assert_array_equal(result.trend("time"), compute_expected_trend(3))


def test_order_of_x_and_y_or_listed_columns_is_kept():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"post": rng.normal(size=12) + 3, "pre": rng.normal(size=12)})
    expected = pytest.approx((wide["post"] - wide["pre"]).mean())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert paired_test(x=wide["post"], y=wide["pre"], rng=0).estimate == expected
    long = wide.nparld.to_long(["post", "pre"])
    assert paired_test("score ~ time | subject", long, rng=0).estimate == expected


def test_declared_order_contradicting_times_is_kept_with_warning():
    labels = ["Week 8", "Baseline", "Week 4"]
    data = create_trial_with_visits(
        labels, lambda values: pd.Categorical(values, labels, ordered=True)
    )
    with warns_code(
        "level-order-not-chronological", chronological=["Baseline", "Week 4", "Week 8"]
    ):
        assert fit_ranks(data).design.levels["time"] == labels


@pytest.mark.parametrize("ordered", [False, True])
def test_sorting_categories_by_time_adds_a_note(ordered):
    labels = ["Week 2", "Week 4", "Week 12"]
    data = create_trial_with_visits(labels, lambda values: pd.Categorical(values, ordered=ordered))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fit_ranks(data)
        assert_array_equal(result.trend("time"), compute_expected_trend(3))
    find_diagnostic(result.notes, "levels-sorted-by-time", factor="time", levels=labels)


@pytest.mark.parametrize("column", [lambda values: values, pd.Categorical])
def test_empty_level_does_not_affect_order(column):
    data = create_trial_with_visits(["Screening", "Day -1", "Week 2"])
    empty = data[:2].assign(time=["Unscheduled", "Other"], score=np.nan)
    data = pd.concat([empty, empty.assign(time=["A", "B"]), data], ignore_index=True)
    assert_array_equal(
        fit_ranks(data.assign(time=column(data["time"]))).trend("time"), compute_expected_trend(3)
    )

"""An unscheduled visit gives a warning with a row filter, and is never the primary visit."""

import pandas as pd
import pytest
from diagnostic_support import (
    get_codes,
    get_remedy_filters,
    raises_code,
)
from trial_rows import (
    AS_PLANNED,
    PLAIN,
    TRIAL,
    fit_after_remedy,
    fit_with_warnings,
    get_last_win_probability,
    get_warnings,
    read_sample,
)

from nparld_missing import mean_rm, paired_test, rank_mv, screen

UNSCHEDULED = "unscheduled-visits"
VISITS = ["Baseline", "Week 4", "Week 8", "Week 12"]
DROPOUTS = read_sample("visit-of-dropouts")
ENDPOINT = pd.concat([TRIAL, TRIAL.groupby("id").tail(1).assign(visit="End of Treatment")])
EXTRA_VISITS = pd.concat(
    [TRIAL, TRIAL.iloc[::12].assign(visit="End of Treatment", y=lambda t: t.y - 5)]
)


def rename_visits(data, level, visits=VISITS):
    names = dict(zip([*VISITS, "End of Treatment"], [*visits, level], strict=True))
    return data.assign(visit=data["visit"].map(names))


def assert_unscheduled_visit(data, level, baseline="Baseline"):
    options = AS_PLANNED | {"baseline": baseline}
    result, recorded = fit_with_warnings(PLAIN, data, **options)
    (warning,) = [warning for warning in recorded if warning.code == UNSCHEDULED]
    assert get_remedy_filters(warning) == [("drop", "visit", [level])]
    assert result.comparison.at != level
    assert get_last_win_probability(
        fit_after_remedy(warning.remedies[0], UNSCHEDULED, PLAIN, data, **options)
    ) == (0.71, 0.028)


def test_sample_files_warn():
    assert_unscheduled_visit(DROPOUTS, "End of Treatment")
    assert_unscheduled_visit(read_sample("visit-code-99"), 99, baseline=0)
    (warning,) = get_warnings(UNSCHEDULED, PLAIN, DROPOUTS)
    assert warning.fields["levels"] == ["End of Treatment"]
    assert "10 subjects" in str(warning) and "Week 12" in str(warning)
    assert (
        fit_with_warnings(PLAIN, DROPOUTS, at="End of Treatment")[0].comparison.at
        == "End of Treatment"
    )


@pytest.mark.parametrize("data", [DROPOUTS, ENDPOINT], ids=["dropouts", "copies"])
@pytest.mark.parametrize(
    ("level", "visits"),
    [
        *(
            (level, VISITS)
            for level in ("EARLY_TERM", "ET", "Endpoint", "Final", "Follow-up", "Xyz")
        ),
        ("Week 16", VISITS),
        (5, [1, 2, 3, 4]),
        (201.0, [0.0, 4.0, 8.0, 12.0]),
        ("V99", ["V1", "V2", "V3", "V4"]),
        ("Abschluss", ["Beginn", "Woche 4", "Woche 8", "Woche 12"]),
    ],
)
def test_unscheduled_visit_is_detected_from_data(data, level, visits):
    assert_unscheduled_visit(rename_visits(data, level, visits), level, visits[0])


@pytest.mark.parametrize(
    ("level", "visits"),
    [
        *((level, VISITS) for level in ("Unscheduled", "UNSCHED 1.1", "unplanned visit")),
        (999, [0, 4, 8, 12]),
        (2.1, [1, 2, 3, 4]),
    ],
)
def test_unscheduled_visit_is_detected_from_label(level, visits):
    assert_unscheduled_visit(rename_visits(EXTRA_VISITS, level, visits), level, visits[0])


@pytest.mark.parametrize(
    ("level", "visits"),
    [
        *((level, VISITS) for level in ("Week 52", "Week 99", "End of study", "Week 52/ET")),
        ("Follow-up", VISITS),
        (104, [0, 4, 8, 12]),
    ],
)
def test_sparse_last_visit_stays_primary(level, visits):
    few = TRIAL[TRIAL["visit"] == "Week 12"].groupby("arm").head(3)
    data = pd.concat([TRIAL, few.assign(visit="End of Treatment", y=few["y"] - 2)])
    result, recorded = fit_with_warnings(PLAIN, rename_visits(data, level, visits))
    assert UNSCHEDULED not in get_codes(recorded)
    assert result.comparison.at == level or level == "Week 52/ET"


def test_constant_final_visit_is_not_a_copy():
    data = ENDPOINT.assign(y=ENDPOINT["y"].where(ENDPOINT["visit"].isin(VISITS[:3]), 0))
    assert not get_warnings(UNSCHEDULED, PLAIN, data)


def test_incomplete_block_treatments_do_not_warn():
    pairs = [("ET", "RT"), ("ET", "none"), ("RT", "none")] * 10
    rows = [(k, drug, (7 * k + len(drug)) % 11) for k, pair in enumerate(pairs) for drug in pair]
    assert not get_warnings(
        UNSCHEDULED, "y ~ drug | id", pd.DataFrame(rows, columns=["id", "drug", "y"])
    )


@pytest.mark.parametrize("code", [-1, 9])
def test_dropout_visit_code_need_not_be_max(code):
    assert_unscheduled_visit(rename_visits(DROPOUTS, code, [0, 4, 8, 12]), code, 0)


def test_several_levels_share_one_filter():
    extra = TRIAL.iloc[::12].assign(visit="Unscheduled")
    data = pd.concat([DROPOUTS, extra])
    (warning,) = get_warnings(UNSCHEDULED, PLAIN, data, **AS_PLANNED)
    assert (
        get_last_win_probability(
            fit_after_remedy(warning.remedies[0], UNSCHEDULED, PLAIN, data, **AS_PLANNED)
        )[0]
        == 0.71
    )


ONE_DROPOUT = DROPOUTS[(DROPOUTS["visit"] != "End of Treatment") | (DROPOUTS["id"] == 101)]
DUPLICATED = pd.concat([EXTRA_VISITS, EXTRA_VISITS.tail(2)])


@pytest.mark.parametrize(
    ("data", "options", "code"),
    [
        (ONE_DROPOUT, {}, "too-few-subjects"),
        (rename_visits(ONE_DROPOUT, "Xyz"), {}, "too-few-subjects"),
        (rename_visits(DUPLICATED, "Unscheduled"), {}, "duplicate-rows"),
        (rename_visits(EXTRA_VISITS, None), {}, "missing-design-value"),
        (DROPOUTS, {"order": {"visit": VISITS}}, "incomplete-order"),
    ],
    ids=["sparse", "sparse and unknown", "duplicates", "blank", "not in the order"],
)
def test_error_from_unscheduled_visit_offers_filter(data, options, code):
    options = AS_PLANNED | options
    with raises_code(code) as caught:
        fit_with_warnings(PLAIN, data, **options)
    (remedy,) = [remedy for remedy in caught.value.remedies if hasattr(remedy, "column")]
    assert get_last_win_probability(
        fit_after_remedy(remedy, UNSCHEDULED, PLAIN, data, **options)
    ) == (0.71, 0.028)


def test_every_model_warns():
    data = DROPOUTS.assign(z=DROPOUTS["y"] % 7)
    assert get_warnings(UNSCHEDULED, PLAIN, data, test=mean_rm)
    assert get_warnings(UNSCHEDULED, f"z + {PLAIN}", data, test=rank_mv)
    assert get_warnings(UNSCHEDULED, "~ arm * visit | id", data, test=screen, outcomes=["y", "z"])
    eyes = pd.concat([ENDPOINT.assign(eye="left"), ENDPOINT.assign(eye="right", y=ENDPOINT.y % 9)])
    assert get_warnings(UNSCHEDULED, "y ~ arm * visit * eye | id", eyes)


def test_paired_test_offers_filter_for_third_condition():
    data = DROPOUTS[~DROPOUTS["visit"].isin(["Week 4", "Week 8"])]
    with raises_code("too-many-conditions") as caught:
        fit_with_warnings("y ~ visit | id", data, paired_test)
    fit_after_remedy(
        caught.value.remedies[0], UNSCHEDULED, "y ~ visit | id", data, test=paired_test
    )

"""One column that holds an arm and a visit: the warning, its remedy, and the split."""

import re

import pandas as pd
import pytest
from diagnostic_support import (
    get_codes,
    get_remedy_filters,
    get_remedy_options,
    raises_code,
    record_warnings,
    warns_code,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from remedy_support import follow_remedy
from support import ROOT

from nparld_missing import Analysis, DesignError, paired_test, rank_rm, read_data

INPUTS = ROOT / "tests" / "inputs"
TRIAL = pd.read_csv(INPUTS / "trial.csv")
FORMULA = "y ~ event | id"
COMPOUND_FACTOR = "compound-factor"
REDCAP = "{visit}_arm_{arm}"
NUMBER = {"Placebo": 1, "Drug": 2}
GERMAN = {"Baseline": "Aufnahme", "Week 4": "Mitte", "Week 8": "Ende", "Week 12": "Katamnese"}
SPELLINGS = {
    "REDCap": lambda arm, visit: f"{visit.lower().replace(' ', '_')}_arm_{NUMBER[arm]}",
    "in capitals": lambda arm, visit: f"{visit.upper().replace(' ', '_')}_ARM_{NUMBER[arm]}",
    "labels": lambda arm, visit: f"{visit} (Arm {NUMBER[arm]}: {arm})",
    "brackets twice": lambda arm, visit: f"Visit ({visit}) (Arm {NUMBER[arm]}: {arm} (oral))",
    "cleaned": lambda arm, visit: f"{visit} Arm {NUMBER[arm]}",
    "arm first": lambda arm, visit: f"{arm}_{visit.replace(' ', '')}",
    "many separators": lambda arm, visit: f"{arm}_low_dose_{visit.replace(' ', '_')}",
    "spaces": lambda arm, visit: f"{'Usual care' if arm == 'Placebo' else arm} {visit}",
    "dash": lambda arm, visit: f"{visit} - {arm}",
    "R's interaction": lambda arm, visit: f"{arm}.{visit}",
    "no separator": lambda arm, visit: f"{arm}{visit.replace(' ', '')}",
    "letter and number": lambda arm, visit: f"{arm[0]}{list(GERMAN).index(visit)}",
    "German": lambda arm, visit: f"{arm}/{GERMAN[visit]}",
    "no arm at first": lambda arm, visit: visit if visit == "Baseline" else f"{arm}_{visit}",
}


def join_arm_and_visit(spell, trial=TRIAL):
    events = list(map(spell, trial["arm"], trial["visit"], strict=False))
    return trial.drop(columns=["arm", "visit"]).assign(event=events)


def fit_ranks(formula, data, **options):
    return rank_rm(formula, data, n_resamples=0, **options)


def get_compound_notes(result):
    return [note for note in result.notes if note.code == COMPOUND_FACTOR]


def get_statistics(result):
    """They do not depend on the order or the names of the levels."""
    return sorted(result.tests.xs("ATS", level="test")["statistic"])


@pytest.fixture(scope="module")
def expected():
    return get_statistics(fit_ranks("y ~ arm * visit | id", TRIAL))


def fit_after_split(remedy, *call, **options):
    formula, data, options = follow_remedy(remedy, *call, **options)
    result = fit_ranks(formula, data, **options)
    assert not get_compound_notes(result)
    return result


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_split_remedy_reproduces_trial(spelling, expected):
    data = join_arm_and_visit(SPELLINGS[spelling])
    with warns_code(COMPOUND_FACTOR, factor="event"):
        (note,) = get_compound_notes(fit_ranks(FORMULA, data))
    result = fit_after_split(note.remedies[0], FORMULA, data)
    assert (result.design.between, result.design.within) == (["arm"], ["visit"])
    assert_allclose(get_statistics(result), expected)


def test_split_labels_give_identical_tables():
    data = join_arm_and_visit(SPELLINGS["labels"]).astype({"event": "category"})
    (note,) = get_compound_notes(fit_ranks(FORMULA, data))
    result, clean = (
        fit_after_split(note.remedies[0], FORMULA, data),
        fit_ranks("y ~ arm * visit | id", TRIAL),
    )
    assert_frame_equal(result.tests, clean.tests)
    assert_frame_equal(result.effects, clean.effects)


@pytest.mark.parametrize("baseline", ["Baseline", "baseline_arm_1"])
def test_failed_analysis_is_corrected_by_one_remedy(baseline):
    analysis = Analysis(
        file=str(INPUTS / "redcap-events.csv"),
        formula="y ~ redcap_event_name | record_id",
        baseline=baseline,
        assume="mar",
        reference=1,
        better="lower",
        seed=1,
    )
    with pytest.raises(DesignError) as caught:
        analysis.run()
    assert get_remedy_options(caught.value)[0][0] == "split"
    corrected = analysis.with_remedy(caught.value.remedies[0])
    conclusion = (
        Analysis.from_toml(corrected.to_toml()).run(INPUTS / "redcap-events.csv").conclusion()
    )
    assert "week_12" in conclusion
    assert re.search(r"0\.71\b.*0\.52\b.*0\.85\b.*0\.028", conclusion)


@pytest.mark.parametrize(
    ("formula", "column", "factors"),
    [
        ("y ~ arm * event | id", "arm", ["arm", "visit"]),
        ("y ~ event + arm + event:arm | id", "arm", ["arm", "visit"]),
        (FORMULA, "arm", ["event_arm", "visit"]),
        (FORMULA, "visit", ["arm", "event_visit"]),
    ],
)
def test_split_keeps_existing_columns(formula, column, factors, expected):
    data = join_arm_and_visit(SPELLINGS["REDCap"]).assign(**{column: TRIAL[column]})
    try:
        (diagnostic,) = get_compound_notes(fit_ranks(formula, data, within="event"))
    except DesignError as error:
        diagnostic = error
    result = fit_after_split(diagnostic.remedies[0], formula, data, within="event")
    assert list(result.design.levels) == factors
    assert_allclose(get_statistics(result), expected)


def test_reused_ids_or_crossover_give_note_only():
    data = join_arm_and_visit(SPELLINGS["arm first"], TRIAL.assign(id=TRIAL["id"] % 20))
    with record_warnings() as recorded:
        assert get_compound_notes(fit_ranks(FORMULA, data))
    assert COMPOUND_FACTOR not in get_codes(recorded)


@pytest.mark.parametrize(
    "events",
    [
        ["baseline_arm_1", "week_4_arm_1", "week_8_arm_1", "week_12_arm_1"],
        ["Day 1 pre", "Day 1 post", "Day 2 pre", "Day 2 post"],
        ["left_near", "left_far", "right_near", "right_far"],
        ["2020-01-01", "2020-06-01", "2021-01-01", "2021-06-01"],
        ["Baseline", "Week 1", "Month 1", "Year 1"],
    ],
    ids=str,
)
def test_two_part_visits_do_not_warn(events):
    data = TRIAL.assign(event=TRIAL["visit"].map(dict(zip(GERMAN, events, strict=True))))
    assert not get_compound_notes(fit_ranks("y ~ arm * event | id", data))


def test_two_part_groups_do_not_warn():
    data = TRIAL.assign(group=TRIAL["arm"] + "_" + (TRIAL["id"] % 2).astype(str))
    assert not get_compound_notes(fit_ranks("y ~ group * visit | id", data))


def test_paired_test_offers_only_split():
    data = join_arm_and_visit(
        SPELLINGS["arm first"], TRIAL[TRIAL["visit"].isin(["Baseline", "Week 4"])]
    )
    with raises_code("too-many-conditions") as caught:
        paired_test(FORMULA, data)
    assert len(caught.value.remedies) == 1
    assert get_remedy_options(caught.value)[0][0] == "split"


def test_subject_number_in_levels_is_not_an_arm():
    with raises_code("too-few-subjects") as caught:
        fit_ranks(FORMULA, TRIAL.assign(event=TRIAL["visit"] + "_" + TRIAL["id"].astype(str)))
    assert "split" not in dict(get_remedy_options(caught.value))


def make_crossed_labels(arms, visits):
    return "{arm}_{visit}", {f"{arm}_{visit}": [arm, visit] for arm in arms for visit in visits}


@pytest.mark.parametrize(
    ("pattern", "parts"),
    [
        make_crossed_labels(
            ["New_treatment", "Standard_treatment", "Placebo"], ["Week_4", "Day_4", "Follow_up"]
        ),
        make_crossed_labels(["Low_dose", "High_dose"], ["Baseline", "Week_4", "End_of_treatment"]),
        make_crossed_labels(["Drug", "Placebo"], ["Pre_treatment", "Post_treatment"]),
        make_crossed_labels(
            ["A", "B"], ["Visit_1_pre", "Visit_1_post", "Visit_2_pre", "Visit_2_post"]
        ),
        make_crossed_labels(["Arm_1", "Arm_2"], ["Week_1", "Week_2"]),
        (
            REDCAP,
            {
                "phone_call_arm_1": ["phone_call", 1],
                "phone_call_arm_1b": ["phone_call_b", 1],
                "upper_arm_scan_arm_2": ["upper_arm_scan", 2],
            },
        ),
    ],
)
def test_split_positions(pattern, parts):
    table = pd.DataFrame({"event": list(parts)}).nparld.split("event", pattern)
    assert table.iloc[:, 1:].to_numpy().tolist() == list(parts.values())


def test_split_preserves_rows_missing_values_attrs_and_input():
    table = pd.DataFrame({"event": ["w10_arm_2", None, " ", "w2_arm_1"]}, index=[7, 7, 3, 1])
    table.attrs = {"variable_labels": {"event": "Event"}}
    split = table.nparld.split("event", REDCAP)
    assert list(table) == ["event"]
    assert split.index.tolist() == [7, 7, 3, 1] and split.attrs == table.attrs
    assert split["arm"].fillna(0).tolist() == [2, 0, 0, 1]
    assert split["visit"].cat.categories.tolist() == ["w2", "w10"]


@pytest.mark.parametrize(
    ("column", "pattern", "code"),
    [
        ("redcap_event", REDCAP, "unknown-column"),
        ("redcap_event_name", "visit_arm", "invalid-pattern"),
        ("redcap_event_name", "{y}_arm_{arm}", "column-exists"),
        ("redcap_event_name", "{arm}: {visit}", "pattern-mismatch"),
    ],
)
def test_invalid_split_raises(column, pattern, code):
    with raises_code(code):
        read_data(INPUTS / "redcap-events.csv").nparld.split(column, pattern)


def test_unmatched_value_raises_with_filter():
    table = pd.DataFrame({"event": ["w2_arm_1", "w2_arm_2", "consent form"]})
    with raises_code("pattern-mismatch", values=["consent form"]) as caught:
        table.nparld.split("event", REDCAP)
    assert get_remedy_filters(caught.value) == [("drop", "event", ["consent form"])]
    _, kept, _ = follow_remedy(caught.value.remedies[1], FORMULA, table)
    assert kept.nparld.split("event", REDCAP)["arm"].tolist() == [1, 2]

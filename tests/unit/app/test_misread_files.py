"""Each misread file shows its error, and its buttons lead to the file's known win probability."""

import pytest

LONG = {"subject": "id", "arms": "arm", "outcome": "y", "visit": "week"}
WIDE = {
    "subject": "id",
    "arms": "arm",
    "outcome_columns": ["Baseline", "Week 4", "Week 8", "Week 12"],
    "outcome_label": "pain",
}
STATA = {"subject": "subject", "arms": "group", "outcome": "score", "visit": "time"}
COUNTS = {"subject": None, "arms": "arm", "outcome_columns": ["grade"]}
DIED = {"event_source": "status", "status": "Died", "followup": "futime", "events": ["Yes"]}
CNSR = {"event_source": "status", "status": "CNSR", "followup": "AVAL_OS", "events": [1]}
HIGHER = {"better": "higher"}


def enter_remaining(user):
    usual = {"better": "lower", "baseline": None, "event_source": "none"}
    return user.enter(**{name: usual[name] for name in usual if name in user.pending_names})


def fill_form(user, file, entries):
    return enter_remaining(user.upload(file).enter(study="parallel", **entries, resamples=0))


def get_win_probability(user):
    return user.fit_model().compare_groups()["estimate"].iloc[-1]


@pytest.mark.parametrize(
    ("file", "entries", "button", "expected"),
    [
        ("stata-deaths.dta", STATA | {"baseline": "The visit 0"}, "free of them", 0.5),
        ("autofilter.xlsx", LONG, "Apply the file's filter", 0.575),
        ("frequency-weights.sav", COUNTS, "one subject for each count", 0.745),
        ("detection-limit-column.csv", LONG | {"outcome": "LBSTRESN"}, "LBSTRESC", 0.842),
        ("incomplete-forms.csv", LONG | {"outcome": "pain___1"}, "Leave out", 0.512),
        ("date-serials.csv", LONG | HIGHER, "day.month", 0.536),
        ("followup-in-days.csv", WIDE | DIED, "to be in days", 0.666),
        ("death-flag.csv", WIDE, "Rank the events", 0.66),
        ("cnsr.csv", LONG | HIGHER | CNSR, "Take 0 as the event", 0.226),
        ("humane-endpoint.csv", LONG | {"outcome": "vol", "visit": "day"}, "as worse", 0.715),
    ],
)
def test_button_corrects_the_file_and_is_saved(user, file, entries, button, expected):
    assert fill_form(user, file, entries).state.review_task.error
    assert set(user.click_remedy(button).pending_names) <= {"event_source"}
    saved = enter_remaining(user).analysis
    assert get_win_probability(user) == pytest.approx(expected, abs=0.005)
    assert user.open_analysis(saved.to_toml()).analysis == saved


def test_values_after_death_lead_to_the_follow_up_field(user):
    fill_form(user, "values-after-death.csv", WIDE).click_remedy("Rank them by time")
    assert user.pending_names == ["followup"]
    user.enter(followup="weeks").click_remedy("Drop the values after each event")
    assert get_win_probability(user) == pytest.approx(0.66, abs=0.01)


def test_ignored_check_returns_for_another_file(user):
    fill_form(user, "two-units.csv", LONG | {"outcome": "LBORRES"})
    assert "'LBORRESU'" in user.get_text("question")
    assert user.click_remedy("without converting").analysis.ignore_checks == ("mixed-units",)
    enter_remaining(user.upload(user.state.upload.content + b"\n"))
    assert user.state.review_task.error.code == "mixed-units"


def test_restarting_blocks_are_asked_about(user):
    user.upload("restarting-blocks.csv").enter(study="single", subject="rep", outcome="sev")
    user.enter(visit="day", factors=["trt"], id_scope="trial")
    assert user.state.runnable_review.design.subject_count == 8


def test_setting_for_an_absent_column_can_be_removed(user):
    fill_form(user, "frequency-weights.sav", COUNTS).click_remedy("one subject for each count")
    assert "expand_counts" in user.upload("trial.csv").get_text("file")
    assert user.send("remove-override", value="expand_counts").state.form.has_table

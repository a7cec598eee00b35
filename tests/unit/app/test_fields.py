"""Each entry reaches the analysis, and gives the numbers of a direct call with that keyword."""

import numpy as np
import pandas as pd
import pytest
from app_driver import INPUTS, build_input_actions
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from nparld_missing import Analysis, load_example, mean_rm, paired_test, rank_rm

TRIAL = load_example()
NUMBER = pd.factorize(TRIAL["subject"])[0]
TRIAL = TRIAL.assign(
    group=TRIAL["group"].astype(str),
    age=30 + NUMBER * 7 % 31,
    site=NUMBER % 3,
    cage=NUMBER // 3,
    sleep=TRIAL["score"] + np.random.default_rng(0).normal(size=len(TRIAL)).round(1),
)
WIDE = TRIAL.pivot(index=["subject", "group"], columns="time", values=["score", "sleep"])
WIDE = WIDE.set_axis([f"{name}_w{week}" for name, week in WIDE.columns], axis=1).reset_index()
FORMULA = "score ~ group * time | subject"
CALL = {"baseline": 0, "assume": "mar", "reference": "placebo", "better": "lower"}


def fill_form(user, data=TRIAL, **entries):
    user.upload(data).enter(study="parallel", subject="subject", arms="group", outcome="score")
    user.enter(
        visit="time", better="lower", baseline="The visit 0", event_source="none", assume="mar"
    )
    return user.enter(resamples=0).enter(**entries)


def get_numbers(result):
    return result.conclusion(), result.anova_table.to_numpy().round(10).tolist()


@pytest.mark.parametrize(
    ("entries", "keywords"),
    [
        ({"assume": "mcar"}, {"assume": "mcar"}),
        ({"better": "higher"}, {"better": "higher"}),
        ({"reference": "drug"}, {"reference": "drug"}),
        ({"at": 4}, {"at": 4}),
        ({"at": "An average over several visits", "averaged_visits": [8, 4]}, {"at": [4, 8]}),
        ({"baseline": "No baseline"}, {"baseline": None}),
        ({"baseline": "The column age"}, {"baseline": None, "baseline_column": "age"}),
        ({"covariates": ["age", "site"]}, {"covariates": ["age", "site"]}),
        ({"covariates": ["site"], "categories": ["site"]}, {"covariates": "C(site)"}),
        ({"study": "stratified", "strata": ["site"]}, {"strata": "site"}),
        ({"study": "clustered", "cluster": ["cage"]}, {"cluster": "cage"}),
        ({"visit_order": (0, 2, 8, 4)}, {"order": {"time": [0, 2, 8, 4]}}),
        ({"margin": 0.1}, {"margin": 0.1}),
        ({"covariance": "by-group"}, {"covariance": "by-group"}),
        ({"alpha": 0.2}, {"alpha": 0.2}),
        ({"resamples": 199, "seed": 7}, {"n_resamples": 199, "rng": 7}),
        ({"outcome_label": "pain"}, {"outcome_label": "pain"}),
        ({"test": "mean"}, {"test": mean_rm}),
        ({"factors": ["site"]}, {"formula": "score ~ group * site * time | subject"}),
    ],
    ids=" ".join,
)
def test_entry_matches_keyword(user, entries, keywords):
    before = get_numbers(fill_form(user).fit_model())
    after = get_numbers(user.enter(**entries).fit_model())
    call = {**CALL, "n_resamples": 0, **keywords}
    test, formula = call.pop("test", rank_rm), call.pop("formula", FORMULA)
    assert after == get_numbers(test(formula, TRIAL, **call))
    assert after != before


def test_the_entries_for_the_report_reach_the_analysis(user):
    fill_form(
        user, outcome_unit="points", characteristics=["age"], title="A trial", secondary=["sleep"]
    )
    user.enter(**{"secondary_better sleep": "higher"}, multiplicity="sequence", sensitivity="never")
    user.enter(posthoc=["The arms, at each visit"])
    assert user.analysis == Analysis(
        file="data.csv",
        sha256=user.analysis.sha256,
        formula=FORMULA,
        **CALL,
        resamples=0,
        seed=1,
        outcome_unit="points",
        characteristics=["age"],
        title="A trial",
        secondary=["sleep"],
        secondary_better={"sleep": "higher"},
        multiplicity="sequence",
        sensitivity=False,
        posthoc=[{"factor": "group", "by": "time"}],
    )


def test_dependent_entries_are_asked_again(user):
    fill_form(user, outcome_label="pain", secondary=["sleep"], multiplicity="none")
    assert user.enter(covariance="by-group", assume="mcar").analysis.covariance is None
    user.enter(study="stratified", strata=["site"]).enter(study="parallel", outcome="sleep")
    assert user.pending_names == ["better", "baseline", "event_source"]
    user.enter(better="higher", baseline="The visit 4", event_source="none", assume="mar")
    analysis = user.analysis
    assert (analysis.strata, analysis.outcome_label) == (None, None)
    assert (analysis.secondary, analysis.multiplicity) == (None, None)


def test_filters_and_unfinished_filter_blocks_analysis(user):
    data = TRIAL.assign(note=np.where(NUMBER % 8 == 0, "late", None))
    fill_form(user, data).add_filter("note", "(blank)").add_filter("site", 2, mode="drop")
    kept = data[data["note"].isna() & (data["site"] != 2)]
    assert get_numbers(user.fit_model()) == get_numbers(
        rank_rm(FORMULA, kept, **CALL, n_resamples=0)
    )
    assert "note is blank: removes 24 rows and 6 subjects" in user.get_text("question")
    user.enter(filter_column="site", filter_values=[0], filter_mode="keep")
    assert user.show_results().state.results_task.result is None
    user.enter(filter_column=None).send("navigate", value="question").enter(where=["site!=2"])
    assert user.analysis.where == ("site!=2",)


def test_a_wide_table_with_a_secondary_outcome(user):
    user.upload(WIDE).enter(study="parallel", subject="subject", arms="group")
    user.enter(outcome_columns=["score_w8", "score_w0", "score_w2", "score_w4"], better="lower")
    user.enter(baseline="The visit score_w2", event_source="none", assume="mar", resamples=0)
    call = {**CALL, "baseline": 2, "n_resamples": 0}
    expected = rank_rm(FORMULA, TRIAL[TRIAL["time"] > 0], **call)
    assert_allclose(user.fit_model().params, expected.params)
    assert_allclose(user.enter(secondary=["sleep"]).fit_model().params, expected.params)
    saved = user.analysis
    assert {"sleep_w2", "sleep_w8"} < set(saved.wide)
    assert user.open_analysis(saved.to_toml()).analysis == saved
    assert user.enter(secondary=[]).analysis.baseline == "score_w2"


def test_an_order_that_the_file_does_not_settle_must_be_confirmed(user):
    words = TRIAL["score"].floordiv(4).map({0: "slight", 1: "marked", 2: "bad"})
    visits = TRIAL["time"].map({0: "Anfang", 2: "Mitte", 4: "Spät", 8: "Ende"})
    roles = {"study": "parallel", "subject": "subject", "arms": "group", "outcome": "score"}
    user.upload(TRIAL.assign(score=words, time=visits)).enter(**roles, visit="time")
    user.enter(better="lower", baseline="The visit Anfang", event_source="none", assume="mar")
    assert user.pending_names == ["scale score", "visit_order"]
    user.enter(**{"scale score": ("slight", "marked", "bad")}).enter(better="“slight” is best")
    user.enter(visit_order=("Anfang", "Mitte", "Spät", "Ende"))
    assert "(from best to worst: slight, marked and bad)" in user.get_text("question")
    expected = rank_rm(FORMULA, TRIAL.eval("score = score // 4"), **CALL, n_resamples=0)
    assert_allclose(user.enter(resamples=0).fit_model().params, expected.params)


def test_events_from_a_status_and_a_follow_up(user):
    last = TRIAL.dropna().groupby("subject")["time"].transform("max").groupby(TRIAL["subject"])
    last = TRIAL["subject"].map(last.first())
    status = np.where(last == 8, "alive", np.where(NUMBER % 2, "died", "transplant"))
    data = TRIAL.assign(fate=status, until=last + 1)
    fill_form(
        user,
        data,
        event_source="status",
        status="fate",
        followup="until",
        events=["transplant", "died"],
    )
    user.enter(event_order=["died", "transplant"])
    events = {"events": ["died", "transplant"], "status": "fate", "followup": "until"}
    assert get_numbers(user.fit_model()) == get_numbers(
        rank_rm(FORMULA, data, **CALL, **events, n_resamples=0)
    )
    assert "12 subjects with missing values" in user.enter(event_source="none").get_text("question")
    assert user.enter(event_source="missing").analysis.status is None


@pytest.mark.parametrize(
    ("test", "keywords"), [("rank", {"method": "rank"}), ("mean", {"hypothesis": "mean"})]
)
def test_pairs(user, test, keywords):
    user.upload(WIDE).enter(study="paired", subject=None, outcome_columns=["score_w0", "score_w8"])
    user.enter(test=test, resamples=199)
    expected = paired_test(x=WIDE["score_w0"], y=WIDE["score_w8"], **keywords, n_resamples=0)
    assert user.fit_model().statistic == pytest.approx(expected.statistic)


def test_one_group_with_replicates(user):
    twice = pd.concat([TRIAL, TRIAL.assign(score=TRIAL["sleep"])])
    user.upload(twice).enter(study="single", subject="subject", outcome="score", visit="time")
    user.enter(assume="mcar", replicates="subjects", resamples=0)
    expected = rank_rm("score ~ time | subject", twice, replicates="subjects", n_resamples=0)
    assert_frame_equal(user.fit_model().anova_table, expected.anova_table)
    assert not {"arms", "better", "baseline", "margin"} & set(user.fields)


def test_a_nested_design(user):
    data = pd.read_csv(INPUTS / "nested.csv")
    user.upload(data).enter(
        study="nested", subject=None, arms="season", inner="site", outcome_columns=["y"]
    )
    user.enter(reference=data["season"][0], better=None, baseline=None, resamples=0)
    expected = rank_rm("y ~ season / site", data, n_resamples=0)
    assert_frame_equal(user.fit_model().anova_table, expected.anova_table)


def test_the_options_for_reading(user):
    text = "A title\nid;Größe\n1;1,5\n2;-9\n3;2,5\n4;3\n"
    user.upload(text.encode("cp1252")).enter(encoding="cp1251", sep=";", decimal=",", skiprows=1)
    user.enter(other_codes="-9").enter(na=["-9 in “GrцЯe” means missing"], all_rows=True)
    frame = user.state.form.table.frame
    assert_allclose(frame["GrцЯe"], [1.5, np.nan, 2.5, 3])
    assert user.state.form.to_analysis().skiprows == (0,)
    assert not user.state.form.overrides


def test_direction_and_label_depend_on_the_parameter_filter(user):
    both = pd.concat([TRIAL.assign(PARAMCD="PAIN"), TRIAL.assign(PARAMCD="QOL")])
    user.upload(both).enter(study="parallel", subject="subject").add_filter("PARAMCD", "PAIN")
    fill_form(user, both, outcome_label="Pain", margin=0.1)
    assert user.add_filter("site", 2, mode="drop").analysis.better == "lower"
    user.enter(where=[]).add_filter("PARAMCD", "QOL")
    assert "better" in user.pending_names
    user.enter(better="higher", baseline="The visit 0", event_source="none", assume="mar")
    assert (user.analysis.outcome_label, user.analysis.margin) == (None, None)
    assert "Reset or not used: The outcome in words; Non-inferiority margin" in user.get_text()
    analysis = user.enter(where=[]).add_filter("PARAMCD", "PAIN").analysis
    assert (analysis.better, analysis.outcome_label, analysis.margin) == ("lower", "Pain", 0.1)


def test_direction_and_label_depend_on_the_wide_columns(user):
    user.upload(WIDE).enter(study="parallel", subject="subject", arms="group")
    user.enter(outcome_columns=["score_w0", "score_w8"], better="lower", outcome_label="Pain")
    user.enter(outcome_columns=["sleep_w0", "sleep_w8"])
    assert "better" in user.pending_names
    assert user.state.form.to_analysis().outcome_label is None


def test_direction_and_label_depend_on_the_file(user):
    fill_form(user, outcome_label="Pain").upload(TRIAL.assign(score=TRIAL["sleep"]))
    assert "better" in user.pending_names
    assert user.state.form.to_analysis().outcome_label is None
    assert user.fields["arms"].value == "group"


def test_delayed_input_applies_to_the_field_that_was_shown(user):
    actions = build_input_actions(fill_form(user).fields["better"], "higher")
    assert "better" in user.enter(outcome="sleep").send_actions(*actions).pending_names


def test_long_table_without_subject_column_needs_confirmation(user):
    user.upload(TRIAL).enter(study="parallel", subject=None)
    assert "rows_are_subjects" in user.pending_names
    assert "48 values of “subject” repeat over “time”" in user.get_text("question")
    assert "rows_are_subjects" not in user.upload(WIDE).fields


def test_covariate_survives_a_filter_that_makes_it_constant(user):
    fill_form(user, covariates=["site"]).add_filter("site", 1)
    assert user.state.form.to_analysis().covariates == ("site",)
    assert user.enter(where=[]).analysis.covariates == ("site",)


def test_columns_are_inspected_in_all_rows(user):
    data = pd.DataFrame({"arm": np.repeat(["A", "B"], [6000, 10]), "y": np.arange(6010)})
    assert "arm" in user.upload(data).enter(study="parallel", subject=None).fields["arms"].choices


def test_one_paired_column_asks_for_another(user):
    user.upload(WIDE).enter(study="paired", subject=None, outcome_columns=["score_w0"])
    assert user.pending_names == ["outcome_columns"]
    assert "Tick a column for each visit or condition" in user.get_text("question")


@pytest.mark.parametrize("text", ["5", "0,05", "nan"])
def test_invalid_number_stays_and_blocks_the_analysis(user, text):
    fill_form(user, alpha=text)
    assert (user.fields["alpha"].value, user.pending_names) == (text, ["alpha"])
    assert user.state.review_task.result is None


def assert_round_trip(user):
    """The saved file sets the same fields, and leaves no setting without one."""
    saved, values = user.analysis, {name: field.value for name, field in user.fields.items()}
    assert user.open_analysis(saved.to_toml()).analysis == saved
    assert set(user.state.form.get_active_overrides()) == {("sha256", None)}
    assert {name: field.value for name, field in user.fields.items()} == values


def test_baseline_column_and_average_return_after_saving(user):
    fill_form(user, baseline="The column age", covariates=["site"])
    assert_round_trip(user.enter(at="An average over several visits", averaged_visits=[4, 8]))
    expected = "on average over time 4 and time 8, allowing for age as the baseline and site,"
    assert expected in user.get_text("question")


def test_subgroups_include_a_stratum(user):
    fill_form(user, study="stratified", strata=["site"], subgroups=["site"])
    assert user.analysis.subgroups == ("site",)
    assert_round_trip(user)
    assert "Subgroups" in user.show_results().get_text("report")


def test_range_filter(user):
    fill_form(user).add_filter("age", 35, mode=">=").add_filter("age", 55, mode="<")
    expected = rank_rm(FORMULA, TRIAL.query("35 <= age < 55"), **CALL, n_resamples=0)
    assert get_numbers(user.fit_model()) == get_numbers(expected)
    assert_round_trip(user)


def test_button_merges_spellings_of_an_arm(user):
    typed = TRIAL["group"].mask((TRIAL["group"] == "drug") & (NUMBER % 5 == 0), "Drug ")
    fill_form(user, TRIAL.assign(group=typed)).click_remedy("Merge them")
    expected = rank_rm(FORMULA, TRIAL, **CALL, n_resamples=0)
    assert get_numbers(user.fit_model()) == get_numbers(expected)


@pytest.mark.parametrize("is_coded", [False, True])
@pytest.mark.parametrize(("column", "meaning"), [("period", "periods"), ("trt", "treatments")])
def test_crossover_with_one_row_for_each_subject(user, column, meaning, is_coded):
    long = pd.read_csv(INPUTS / "crossover.csv")
    wide = long.pivot(index=["id", "seq"], columns=column, values="y").add_prefix("pain_")
    data = wide.reset_index().replace({"seq": {"TR": 1, "RT": 2} if is_coded else {}})
    user.upload(data).enter(study="crossover", subject="id", sequence="seq")
    user.enter(outcome_columns=list(wide), column_meaning=meaning)
    is_by_period = meaning == "periods"
    if is_coded:
        name = "sequence_treatments" if is_by_period else "sequence_columns"
        orders = ("T,R", "R,T") if is_by_period else (("pain_T", "pain_R"), ("pain_R", "pain_T"))
        assert {f"{name} 1", f"{name} 2"} <= set(user.pending_names)
        user.enter(**{f"{name} 1": orders[0], f"{name} 2": orders[1]})
    user.enter(reference="R" if is_by_period else "pain_R", better="lower")
    expected = rank_rm("y ~ trt | id", long, period="period", reference="R", better="lower")
    numbers = ["estimate", "conf_low", "conf_high", "p_value"]
    assert_allclose(user.fit_model().compare_groups()[numbers], expected.compare_groups()[numbers])
    assert_round_trip(user)


def test_visit_windows(user):
    data = TRIAL.assign(day=7 * TRIAL["time"] + NUMBER % 5 - 2).drop(columns="time")
    user.upload(data).enter(study="parallel", subject="subject", arms="group", outcome="score")
    user.enter(visit="Assign the rows to visits by their actual times", assign_visits="day")
    assert user.enter(visit_times="0, two", visit_window=3).pending_names == ["visit_times"]
    user.enter(visit_times="Baseline=0, Week 2=14, Week 4=28, Week 8=56", better="lower")
    user.enter(event_source="none", resamples=0)
    expected = rank_rm(FORMULA, TRIAL, **CALL, n_resamples=0)
    assert_allclose(user.fit_model().params, expected.params)
    assert_round_trip(user)


@pytest.mark.parametrize("strategy", ["hypothetical", "composite"])
def test_intercurrent_event(user, strategy):
    data = TRIAL.assign(rescue=np.where(NUMBER % 6 == 0, 3, np.nan))
    fill_form(user, data, intercurrent=["rescue"])
    assert user.pending_names == ["strategy rescue"]
    user.enter(**{"strategy rescue": strategy})
    expected = rank_rm(FORMULA, data, **CALL, intercurrent={"rescue": strategy}, n_resamples=0)
    assert get_numbers(user.fit_model()) == get_numbers(expected)
    assert get_numbers(expected) != get_numbers(rank_rm(FORMULA, data, **CALL, n_resamples=0))
    assert_round_trip(user)


def test_events_with_a_time_column_each(user):
    last = TRIAL["subject"].map(TRIAL.dropna().groupby("subject")["time"].max())
    data = TRIAL.assign(week=(last + 1).where((last < 8) & (NUMBER % 2 == 0)))
    fill_form(user, data, event_source="times", event_columns=["week"], followup=None)
    user.enter(**{"event_name week": "death"})
    expected = rank_rm(FORMULA, data, **CALL, events={"death": "week"}, n_resamples=0)
    assert get_numbers(user.fit_model()) == get_numbers(expected)
    assert_round_trip(user)

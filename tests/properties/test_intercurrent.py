"""Intercurrent events and time columns, against tables that were recoded by hand."""

import numpy as np
import pandas as pd
import pytest
from literal_events import EventTrial

from nparld_missing import Analysis, DesignError, mean_rm, rank_rm
from nparld_missing.cli import main

FORMULA = "y ~ arm * week | id"
OPTIONS = {"reference": "placebo", "better": "higher", "n_resamples": 0}
EVENT_COLUMNS = {"died": "death_week", "transplant": "transplant_week"}
ESTIMATES = ["estimate", "conf_low", "conf_high", "p_value"]


def build_subjects(count=60):
    rng = np.random.default_rng(5)
    subjects = pd.DataFrame({"id": range(count), "arm": np.tile(["placebo", "drug"], count // 2)})
    subjects["rescue_week"] = rng.choice([2, 4, 6, 8, 12, *[np.nan] * 10], count)
    subjects["transplant_week"] = rng.choice([3, 4, 7, *[np.nan] * 12], count)
    subjects["death_week"] = rng.choice([7.5, 8, 11, 13, *[np.nan] * 12], count)
    subjects["last_week"] = rng.choice([7.8, 9, *[14] * 6], count)
    return subjects


SUBJECTS = build_subjects()
TRIAL = SUBJECTS.merge(pd.DataFrame({"week": [0, 4, 8, 12]}), how="cross")
TRIAL["y"] = np.random.default_rng(6).normal(size=len(TRIAL)) + TRIAL["id"] % 3
IS_RESCUED = TRIAL["week"] > TRIAL["rescue_week"]
WITH_EVENTS = TRIAL.assign(
    y=TRIAL["y"].mask(TRIAL["week"] >= TRIAL[[*EVENT_COLUMNS.values()]].min(axis=1))
)


def score_events(data, columns):
    """Return a score below all values for each row's worst event so far, or NaN."""
    scores = pd.Series(np.nan, data.index)
    for depth, column in enumerate(reversed(columns), start=1):
        has_occurred = IS_RESCUED if column == "rescue_week" else data["week"] >= data[column]
        scores = scores.mask(has_occurred, data[column] - 100 * depth)
    return scores


def assert_same_comparison(fit, expected_fit):
    actual, expected = (f.compare_groups()[ESTIMATES].to_numpy() for f in (fit, expected_fit))
    np.testing.assert_allclose(actual, expected, rtol=1e-8)


@pytest.mark.parametrize("test", [rank_rm, mean_rm])
@pytest.mark.parametrize("baseline", [0, None])
def test_hypothetical_equals_masking_the_later_values(test, baseline):
    # Without the baseline, a subject who was rescued in week 2 has no value left.
    data = (TRIAL if baseline == 0 else TRIAL.query("week > 0")).drop(columns="death_week")
    options = {**OPTIONS, "baseline": baseline}
    fit = test(FORMULA, data, intercurrent={"rescue_week": "hypothetical"}, **options)
    expected = test(FORMULA, data.assign(y=data["y"].mask(IS_RESCUED)), **options)
    assert_same_comparison(fit, expected)
    pd.testing.assert_frame_equal(fit.effects, expected.effects)


def test_treatment_policy_keeps_the_later_values():
    fit = rank_rm(FORMULA, TRIAL, intercurrent={"rescue_week": "treatment-policy"}, **OPTIONS)
    assert_same_comparison(fit, rank_rm(FORMULA, TRIAL, **OPTIONS))


@pytest.mark.parametrize("at", [4, 8, 12])
def test_composite_ranks_between_the_values_and_the_worst_event_so_far(at):
    options = {**OPTIONS, "at": at}
    composite = {"rescue_week": "composite"}
    fit = rank_rm(FORMULA, WITH_EVENTS, events=EVENT_COLUMNS, intercurrent=composite, **options)
    scores = score_events(TRIAL, [*EVENT_COLUMNS.values(), "rescue_week"]).fillna(TRIAL["y"])
    drug, placebo = (
        scores[(TRIAL["week"] == at) & (TRIAL["arm"] == arm)].to_numpy()
        for arm in ("drug", "placebo")
    )
    expected = (np.sign(drug[:, None] - placebo).mean() + 1) / 2
    assert fit.compare_groups()["estimate"].item() == pytest.approx(expected)
    scored = TRIAL.assign(y=scores).drop(columns=list(EVENT_COLUMNS.values()))
    assert_same_comparison(fit, rank_rm(FORMULA, scored, **options))


def test_words_and_time_columns_combine_with_a_composite_alike():
    deaths = TRIAL.assign(death_week=np.ceil(TRIAL["death_week"] / 4) * 4).query("week > 0")
    is_dead = deaths["week"] >= deaths["death_week"]
    options = {**OPTIONS, "intercurrent": {"rescue_week": "composite"}}
    words = deaths.assign(y=deaths["y"].astype(object).mask(is_dead, "died"))
    assert_same_comparison(
        rank_rm(FORMULA, words, events="died", **options),
        rank_rm(FORMULA, words, events={"died": "death_week"}, **options),
    )


def test_events_alone_are_weighted_for_censoring():
    subjects = SUBJECTS.assign(week=12)
    time = subjects[[*EVENT_COLUMNS.values()]].min(axis=1).fillna(subjects["last_week"])
    scores = score_events(subjects, [*EVENT_COLUMNS.values()]).to_numpy()[:, None]
    values = np.where(np.isnan(scores), 0.0, np.nan)
    group, no_covariates = (subjects["arm"] == "drug").to_numpy(int), np.empty((len(time), 0))
    literal = EventTrial(values, no_covariates, group, "mcar", scores, time.to_numpy())
    drug, placebo = (1, 0), (0, 0)
    wins = (np.sign(literal.get_values(drug)[:, None] - literal.get_values(placebo)) + 1) / 2
    expected = literal.compute_weights(drug)[0] @ wins @ literal.compute_weights(placebo)[0]

    options = {"events": EVENT_COLUMNS, "followup": "last_week", "at": 12, "n_resamples": 0}
    for better in (None, "lower"):
        fit = rank_rm("~ arm | id", SUBJECTS, reference="placebo", better=better, **options)
        assert fit.compare_groups()["estimate"].item() == pytest.approx(expected)
        assert "any value" not in fit.conclusion()


def test_hypothetical_does_not_censor_at_the_event():
    options = {**OPTIONS, "events": EVENT_COLUMNS, "censoring": "last-value"}
    fit = rank_rm(FORMULA, WITH_EVENTS, intercurrent={"rescue_week": "hypothetical"}, **options)
    masked = WITH_EVENTS.assign(y=WITH_EVENTS["y"].mask(IS_RESCUED))
    assert_same_comparison(fit, rank_rm(FORMULA, masked, **options | {"censoring": "none"}))


def test_status_reports_first_events_and_time_columns_the_worst(tmp_path):
    first_time = TRIAL[[*EVENT_COLUMNS.values()]].min(axis=1)
    status = np.select(
        [first_time == TRIAL[c] for c in EVENT_COLUMNS.values()], [*EVENT_COLUMNS], ""
    )
    data = WITH_EVENTS.assign(status=status, time=first_time.fillna(12))
    by_status = rank_rm(
        FORMULA, data, events=[*EVENT_COLUMNS], status="status", followup="time", **OPTIONS
    )
    by_columns = rank_rm(FORMULA, data, events=EVENT_COLUMNS, **OPTIONS)
    is_dead = SUBJECTS["death_week"] <= 12
    for fit, is_counted in (
        (by_status, is_dead & SUBJECTS["transplant_week"].isna()),
        (by_columns, is_dead),
    ):
        assert fit.describe().xs(12, level="week")["n[died]"].sum() == is_counted.sum()
    assert "first event" in by_status.report(tmp_path / "status.md").read_text("utf-8")
    assert "first event" not in by_columns.conclusion()


def test_flags_reach_the_saved_analysis_and_the_report(tmp_path, capsys):
    data, saved, report = (tmp_path / name for name in ("trial.csv", "trial.toml", "trial.md"))
    WITH_EVENTS.to_csv(data, index=False)
    flags = "--events died=death_week,transplant=transplant_week --better higher --resamples 0"
    flags += " --intercurrent rescue_week=hypothetical --reference placebo --no-sensitivity"
    main(["run", str(data), FORMULA, *flags.split(), "--save", str(saved), "--report", str(report)])
    analysis, text = Analysis.load(saved), report.read_text("utf-8")
    assert list(analysis.events.items()) == list(EVENT_COLUMNS.items())
    assert analysis.intercurrent == {"rescue_week": "hypothetical"}
    assert "Hypothetical strategy" in text
    summary = " ".join(capsys.readouterr().out.split())
    for arm, count in SUBJECTS.query("rescue_week < 12").groupby("arm").size().items():
        expected = f"{count} of 30 ({count / 30:.0%}) in the {arm} group"
        assert expected in summary
        assert expected in " ".join(text.split())


def test_times_in_another_unit_are_converted():
    data = TRIAL.assign(rescue_day=7 * TRIAL["rescue_week"])
    assert_same_comparison(
        rank_rm(
            FORMULA, data, intercurrent={"rescue_day": "composite"}, followup_unit="days", **OPTIONS
        ),
        rank_rm(FORMULA, data, intercurrent={"rescue_week": "composite"}, **OPTIONS),
    )


@pytest.mark.parametrize(
    ("code", "options"),
    [
        (
            "followup-unit-mismatch",
            {"intercurrent": {"rescue_day": "hypothetical"}, "ignore_checks": "deaths-as-missing"},
        ),
        ("invalid-followup-time", {"intercurrent": {"rescued": "hypothetical"}}),
        ("varies-within-subject", {"intercurrent": {"visit_week": "hypothetical"}}),
        ("unsupported-value-type", {"intercurrent": {"date": "hypothetical"}}),
        ("unknown-column", {"events": {"died": "absent"}}),
        ("invalid-option", {"intercurrent": {"rescue_week": "while-on-treatment"}}),
        ("missing-option", {"intercurrent": {"rescue_week": "composite"}, "better": None}),
        ("missing-option", {"events": EVENT_COLUMNS, "better": None}),
        ("incompatible-options", {"events": EVENT_COLUMNS, "status": "arm"}),
        ("value-after-event", {"events": {"died": "rescue_week"}}),
        ("event-at-baseline", {"intercurrent": {"rescue_week": "hypothetical"}, "baseline": 4}),
    ],
)
def test_invalid_input_raises(code, options):
    data = WITH_EVENTS.assign(
        rescue_day=7 * TRIAL["rescue_week"],
        rescued=TRIAL["rescue_week"].notna().astype(int),
        visit_week=TRIAL["week"],
        date="2024-05-31",
    )
    data = data[data["week"] >= options.get("baseline", 0)]
    with pytest.raises(DesignError) as error:
        rank_rm(FORMULA, data, **OPTIONS | options)
    assert error.value.code == code

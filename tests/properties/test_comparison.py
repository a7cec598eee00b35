"""The specified and inferred parts of a comparison, and the calls that inherit them."""

import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import find_diagnostic, get_codes, raises_code, record_warnings, warns_code
from pandas.testing import assert_frame_equal
from report_text import (
    SECTIONS,
    find_claim_index,
    get_section,
    get_text_before,
    has_claim,
    normalize_whitespace,
    parse_claims,
    render_report,
)
from scipy import stats
from support import FORMULA, build_long_table

from nparld_missing import Comparison, InferenceWarning, mean_rm, rank_mv, rank_rm

NOISE = np.random.default_rng(0).normal(size=20)


def make_trial(arms=("drug", "placebo"), visits=(0, 4, 8)):
    """The first arm is 2 lower at the second visit, and 2 higher at the third."""
    base = np.column_stack([np.roll(NOISE, k) for k in range(3)])
    values = np.vstack([np.add(base, [0, -2, 2]), *(base for _ in arms[1:])])
    data = build_long_table(values, np.repeat(arms, 20))
    return data.assign(time=np.take(visits, data["time"]))


def fit_trial(data=None, analysis=rank_rm, **options):
    return analysis(FORMULA, make_trial() if data is None else data, n_resamples=0, **options)


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm, rank_mv])
def test_comparison_records_specified_options(analysis):
    result = fit_trial(analysis=analysis, reference="drug", better="lower", at="4")
    assert result.comparison == Comparison("group", "drug", 4, "lower", None, ())
    assert pickle.loads(pickle.dumps(result)).comparison == result.comparison
    assert parse_claims(result.conclusion(), "visit") == ["time 4"]
    assert parse_claims(result.conclusion(), "arm-direction") == [("placebo", "worse", "drug")]
    assert_frame_equal(result.tests, fit_trial(analysis=analysis).tests)


def test_inferred_reference_and_visit_are_recorded():
    result = fit_trial(make_trial(["Drug", "PBO"]), better="higher")
    assert result.comparison == Comparison("group", "PBO", 8, "higher", None, ("reference", "at"))
    text = result.conclusion()
    assert parse_claims(text, "arm-direction") == [("Drug", "better", "PBO")]
    assert parse_claims(text, "last-visit") == [8]
    assert parse_claims(text, "reference-by-name") == ["PBO"] and not has_claim(text, "caution")


@pytest.mark.parametrize(
    ("arms", "taken"),
    [
        (["Tight control", "Liberal"], "Tight control"),
        (["new", "old"], "new"),
        (["sham", "PBO"], "sham"),
    ],
)
def test_ambiguous_reference_caution_comes_first(arms, taken):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fit_trial(make_trial(arms))
    assert result.comparison.reference == taken
    assert has_claim(result.conclusion(), "caution")
    for text in (result.conclusion(), render_report(result)):
        assert parse_claims(text, "assumed-reference") == [taken]
        assert find_claim_index(text, "assumed-reference") < find_claim_index(text, "visit")
    assert not has_claim(result.conclusion(reference=taken), "assumed-reference")


def test_data_warning_precedes_results():
    data = make_trial()
    data.loc[data.index[:1], "score"] = 888
    result = fit_trial(data, reference="placebo")
    find_diagnostic(result.notes, "suspected-missing-code")
    assert has_claim(result.conclusion(), "caution")
    for text in (result.conclusion(), normalize_whitespace(render_report(result))):
        assert text.index("888") < find_claim_index(text, "visit")
    assert str(result).index("888") < str(result).index("ATS")


def test_unknown_order_has_no_last_visit():
    data = make_trial(visits=["Aufnahme", "Kontrolle", "Entlassung"])
    result = fit_trial(data, reference="placebo")
    assert (result.comparison.at, result.comparison.guessed) == (None, ())
    assert not has_claim(result.conclusion(), "last-visit-any")
    assert set(parse_claims(result.conclusion(), "visit")) == set(data["time"])
    assert fit_trial(data, at="Kontrolle").comparison.at == "Kontrolle"


def test_final_baseline_leaves_no_last_visit():
    assert fit_trial(baseline=8).comparison.at is None


def test_only_post_baseline_visit_is_primary():
    data = make_trial().query("time < 8")
    assert fit_trial(data, baseline=0).comparison.at == 4
    assert fit_trial(data, baseline=0, at=4, reference="placebo").comparison.guessed == ()
    with raises_code("unknown-level"):
        fit_trial(data, baseline=0, at=0)


def test_ambiguous_visit_is_recorded_with_its_factor():
    data = pd.concat([make_trial().assign(side=4), make_trial().assign(side=5)])
    result = rank_rm("score ~ group * time * side | subject", data, at={"time": 4}, n_resamples=0)
    assert result.comparison.at == {"time": 4}
    assert parse_claims(result.conclusion(), "visit") == ["time 4"]
    assert parse_claims(result.conclusion(), "arm-order") == [("higher", "placebo", "drug")]


@pytest.mark.parametrize(
    ("options", "code", "value"),
    [
        ({"reference": "plcebo"}, "unknown-level", "plcebo"),
        ({"at": 6}, "unknown-level", "6"),
        ({"better": "down"}, "invalid-option", "lower"),
        ({"baseline": 0, "at": 0}, "baseline-not-comparable", "0"),
    ],
)
def test_invalid_comparison_option_raises(options, code, value):
    with raises_code(code) as caught:
        fit_trial(**options)
    assert value in str(caught.value)


def test_without_groups_there_is_no_comparison():
    def fit_without_groups(**options):
        return rank_rm("score ~ time | subject", make_trial(), n_resamples=0, **options)

    assert fit_without_groups().comparison is None
    assert fit_without_groups(better="lower").win_probability("time").attrs["better"] == "lower"
    for options in ({"reference": 0}, {"at": 8}):
        with raises_code("no-groups"):
            fit_without_groups(**options)


def test_argument_overrides_comparison_for_one_call():
    result = fit_trial(reference="placebo", better="lower", at=8)
    for options, visit, direction in [
        ({"at": 4}, "time 4", "better"),
        ({"better": "higher"}, "time 8", "better"),
        ({}, "time 8", "worse"),
    ]:
        text = result.conclusion(**options)
        assert parse_claims(text, "visit") == [visit]
        assert parse_claims(text, "arm-direction") == [("drug", direction, "placebo")]


def test_tables_inherit_specified_options():
    data = make_trial(["drug", "placebo", "another"])
    specified = fit_trial(data, reference="placebo", better="lower", at=4)
    wins = specified.win_probability("group", by="time")
    assert wins.loc[8].index.tolist() == ["another vs placebo", "drug vs placebo"]
    drug, placebo = (data.query("group == @g and time == 8")["score"] for g in ("drug", "placebo"))
    lower = stats.mannwhitneyu(placebo, drug).statistic / 20**2
    assert wins.loc[(8, "drug vs placebo"), "estimate"] == pytest.approx(lower)
    dunnett = specified.posthoc("group", contrast="dunnett")
    assert dunnett.index.tolist() == ["another - placebo", "drug - placebo"]
    changes = specified.posthoc("group:time", contrast="dunnett", reference=4)
    assert changes.index[-1] == "(drug - placebo):(8 - 4)"
    assert specified.posthoc("time", contrast="dunnett").index[0] == "4 - 0"
    assert len(specified.posthoc("group")) == 3


def test_tables_ignore_inferred_reference():
    guessed = fit_trial(
        make_trial(["drug", "placebo", "x"]), order={"group": ["x", "drug", "placebo"]}
    )
    assert len(guessed.win_probability("group")) == 3
    assert guessed.posthoc("group", contrast="dunnett").index[0] == "drug - x"


def test_plot_inherits_comparison():
    axis = fit_trial(reference="drug", better="lower").plot("wins").axes[0].get_ylabel()
    assert parse_claims(axis, "wins-axis") == [("lower", "placebo", "drug")]


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_sensitivity_inherits_comparison(analysis):
    data, options = make_trial().iloc[:-2], {"reference": "drug", "better": "lower", "at": 4}
    inherited = fit_trial(data, analysis, **options).sensitivity(deltas=[1])
    given = fit_trial(data, analysis).sensitivity("group", deltas=[1], **options)
    assert_frame_equal(inherited.grid, given.grid)
    assert inherited.comparison == given.comparison == Comparison("group", "drug", 4, "lower")


def test_sensitivity_states_inferred_options():
    text = normalize_whitespace(fit_trial(make_trial(["B", "A"])).sensitivity(deltas=[0]))
    assert find_claim_index(text, "assumed-reference") < text.index("estimate")
    assert parse_claims(text, "last-visit") == [8]
    assert has_claim(text, "assumed-direction")


COMPARISON = {"reference": "placebo", "better": "lower"}
UNRELATED_FITS = {
    "other-fit": lambda: fit_trial(make_trial().iloc[3:], **COMPARISON),
    "other-reference": lambda: fit_trial(reference="drug", better="lower"),
    "other-direction": lambda: fit_trial(reference="placebo"),
}


@pytest.mark.parametrize("reason", UNRELATED_FITS)
@pytest.mark.parametrize("keyword", ["posthoc", "sensitivity"])
def test_unrelated_follow_up_is_reported_separately(keyword, reason):
    other = UNRELATED_FITS[reason]()
    if keyword == "posthoc":
        follow_up = other.win_probability("group", by="time")
    else:
        follow_up = other.sensitivity(deltas=[0])
    with warns_code("unrelated-follow-up") as caught:
        text = render_report(fit_trial(**COMPARISON), **{keyword: follow_up})
    section = get_section(text, "unrelated")
    assert has_claim(caught[0], reason) and has_claim(section, reason)
    if reason == "other-direction":
        assert parse_claims(section, reason) == [("higher", "lower")]
    assert re.search(r"rank\\?_rm\(", section)
    before = get_text_before(text, "unrelated")
    assert not re.search("tipping|After adjustment|[Jj]ump", before)


def test_other_visit_model_or_reference_is_unrelated():
    result = fit_trial(**COMPARISON)
    follow_ups = {
        "sensitivity": result.sensitivity(at=4, deltas=[0]),
        "posthoc": [
            result.posthoc("group", contrast="dunnett", reference="drug"),
            fit_trial(baseline=0).posthoc("group"),
            fit_trial(analysis=mean_rm).trend("time"),
        ],
    }
    with record_warnings() as caught:
        render_report(result, **follow_ups)
    assert get_codes(caught) == ["unrelated-follow-up"] * 4
    assert parse_claims(caught[0], "other-reference") == [("drug", "placebo")]
    assert has_claim(caught[1], "other-fit") and has_claim(caught[2], "other-fit")
    assert parse_claims(caught[3], "other-visit") == [(4, 8)]


def test_follow_ups_of_equal_fit_are_related():
    again = fit_trial(make_trial().sample(frac=1, random_state=0), rng=5, **COMPARISON)
    tables = [
        again.win_probability("group", by="time").loc[[8]],
        again.posthoc("time", contrast="dunnett", reference=4),
        again.posthoc("group"),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error", InferenceWarning)
        text = render_report(
            fit_trial(), posthoc=tables, sensitivity=again.sensitivity(deltas=[0]), **COMPARISON
        )
    assert SECTIONS["unrelated"] not in text
    assert "| drug vs placebo |" in get_section(text, "wins")


def test_follow_up_table_round_trips_through_parquet():
    table = fit_trial(**COMPARISON).posthoc("group", contrast="dunnett")
    stored = pd.read_parquet(io.BytesIO(table.to_parquet()))
    assert stored.attrs["call"] == table.attrs["call"]


def test_empty_last_visit_is_mentioned():
    data = make_trial()
    for empty, claim, visit in [(8, "last-observed-visit", 4), (4, "last-visit", 8)]:
        blanked = data.assign(score=data["score"].mask(data["time"] == empty))
        assert parse_claims(rank_rm(FORMULA, blanked, n_resamples=0).conclusion(), claim) == [visit]


def test_two_group_joint_fit_has_sensitivity_of_rank_fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(30), "group": ["placebo", "drug"] * 15})
    data["score"] = np.where(data["id"] < 4, np.nan, rng.normal(size=30))
    joint, single = (
        analysis("score ~ group | id", data, rng=1).sensitivity() for analysis in (rank_mv, rank_rm)
    )
    assert_frame_equal(joint.scenarios, single.scenarios)


def test_win_probability_rejects_number_as_by():
    with raises_code("unknown-term"):
        fit_trial().win_probability("group", by=3)

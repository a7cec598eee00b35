"""What a conclusion, a report and a plot say of deaths, against counts of all pairs."""

import re

import event_trials
import numpy as np
import pytest
from diagnostic_support import raises_code
from event_trials import BY_STATUS, FATES, FORMULA, replace_values, score_events_manually
from numpy.testing import assert_allclose
from report_text import has_claim, parse_claims, render_report

from nparld_missing import rank_rm

STATUS = event_trials.with_status(FATES | {18: ("died", 10)})
WITH_MISSING = replace_values(event_trials.with_status(FATES | {4: ("left", 5)}), 17, 12, y=np.nan)


def fit_trial(data, formula=FORMULA, **options):
    return rank_rm(formula, data, n_resamples=0, **BY_STATUS | options)


def test_win_decomposition_matches_pair_counts():
    scored = score_events_manually(STATUS, exact_times=True).query("week == 12")
    drug, placebo = (arm["y"].to_numpy() for _, arm in scored.groupby("arm"))
    lead, loser = np.subtract.outer(drug, placebo), np.minimum.outer(drug, placebo)
    deciders = {"died": loser < -900, "transplant": abs(loser + 500) < 100, "y": loser > 0}
    proportions = {
        name: [100 * (pairs & side).mean() for side in (lead > 0, lead < 0)]
        for name, pairs in deciders.items()
    }
    result = fit_trial(STATUS)
    text, report = result.conclusion(), render_report(result)
    for name, (won, lost) in proportions.items():
        row = rf"\b{name}\W? \| {won:.1f} \| {lost:.1f} \| {won - lost:.1f} \|"
        assert re.search(row, report)
    by_events = np.add(proportions["died"], proportions["transplant"])
    assert parse_claims(text, "event-contribution") == [tuple(by_events.round(1))]
    totals = 100 * np.array([(lead > 0).mean(), (lead < 0).mean()])
    assert parse_claims(text, "wins-and-losses") == [tuple(totals.round(1))]
    assert parse_claims(text, "arm-count") == [(4, 12, 33, "drug"), (3, 12, 25, "placebo")]
    assert parse_claims(result.conclusion(at=4), "event-count") == [(4, 1, 12)]
    assert not has_claim(text, "missing-count") and not has_claim(text, "shift")
    assert "| drug | 12 | 3 | 1 | 8 |" in report
    assert "Lachin" in report and not has_claim(report, "death-as-dropout")


def test_flow_separates_events_from_dropouts():
    report = render_report(fit_trial(WITH_MISSING, baseline=0, assume="mar"))
    assert parse_claims(report, "flow-events") == [(6, 25, 12)]
    assert parse_claims(report, "flow-missing") == [(2, 8, 12)]
    assert set(parse_claims(report, "missing-of-due")) == {(3, 59)}
    assert "| Intercurrent event: “died” | Composite strategy" in report
    assert parse_claims(report, "censored-count") == [1]


@pytest.mark.parametrize(
    ("formula", "options", "claim", "expected"),
    [
        ("y ~ arm | id", {"at": 12}, "measurement-time", 12),
        ("y ~ week | id", {"reference": None}, "event-count", (12, 6, 24)),
        (FORMULA, {"baseline": 0, "margin": 0.2}, "non-inferior", ("placebo", "y")),
    ],
)
def test_event_report_for_other_designs(formula, options, claim, expected):
    data = WITH_MISSING if "week" in formula else WITH_MISSING[WITH_MISSING["week"] == 12]
    assert set(parse_claims(render_report(fit_trial(data, formula, **options)), claim)) == {
        expected
    }


def test_binary_outcome_with_events_has_no_risk_difference():
    data = STATUS.assign(y=STATUS["y"] // 50)
    assert not has_claim(fit_trial(data).conclusion(), "risk-difference")


def test_unranked_events_caution_for_secondary_outcome():
    other = rank_rm(
        "z ~ arm * week | id", STATUS.assign(z=STATUS["y"]).drop(columns="status"), n_resamples=0
    )
    assert parse_claims(render_report(fit_trial(STATUS), secondary=other), "unranked-events") == [
        "z"
    ]


def test_event_plot_sums_to_100_percent():
    figure = fit_trial(WITH_MISSING, baseline=0).plot("events")
    heights = np.array([[bar.get_height() for bar in bars] for bars in figure.axes[1].containers])
    assert_allclose(heights.sum(axis=0), 100)
    # On placebo: a death at 3, a loss at 5, a transplant at 7 among ten, and a death at 11.
    later = 100 * (11 / 12) / 10
    assert_allclose(heights[:2], [[100 / 12, 100 / 12, 100 / 12 + later], [0, later, later]])
    assert [text.get_text() for text in figure.legends[0].get_texts()][-2:] == [
        "transplant",
        "died",
    ]
    with raises_code("plot-not-available", plot="events"):
        rank_rm(FORMULA, STATUS.drop(columns="status"), n_resamples=0).plot("events")


@pytest.mark.parametrize(("better", "best"), [("higher", "3"), ("lower", "1")])
def test_event_plot_stacks_best_values_on_top(better, best):
    data = STATUS.assign(y=(STATUS["y"] // 10 - 3).clip(1, 3))
    figure = fit_trial(data, better=better).plot("events")
    at_the_start = data.query("arm == 'drug' and week == 0")["y"] == int(best)
    assert figure.legends[0].get_texts()[0].get_text() == best
    assert_allclose(figure.axes[0].containers[-1][0].get_height(), 100 * at_the_start.mean())

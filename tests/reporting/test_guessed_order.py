"""Where the order of the visits is a guess, no text states what only that order could show."""

import pandas as pd
import pytest
from diagnostic_support import raises_code
from report_text import (
    find_temporal_sentences,
    get_figure_texts,
    has_claim,
    parse_claims,
    render_report,
)
from support import ROOT

from nparld_missing import rank_rm

TRIAL = pd.read_csv(ROOT / "tests" / "inputs" / "trial.csv")
NAMES = {"Baseline": "Aufnahme", "Week 4": "Mitte", "Week 8": "Ende", "Week 12": "Katamnese"}
GERMAN = TRIAL.assign(visit=TRIAL["visit"].map(NAMES))
UNDECLARED = GERMAN.assign(visit=pd.Categorical(GERMAN["visit"], list(NAMES.values())))


def fit_trial(data, **options):
    options = {"baseline": "Aufnahme", "assume": "mar", "n_resamples": 0} | options
    return rank_rm("y ~ arm * visit | id", data, **options)


def collect_texts(result, **options):
    """Return the report, the text of its figures, and the result's other text outputs."""
    figures = []
    report = render_report(result, figures=figures, **options)
    labels = [f"{text}." for figure in figures for text in get_figure_texts(figure)]
    assert labels
    return [report, *labels, result.summary(), result.conclusion(), result.missingness()]


def test_known_order_gives_temporal_sentences():
    text = " ".join(find_temporal_sentences(*collect_texts(fit_trial(TRIAL, baseline="Baseline"))))
    assert has_claim(text, "last-visit-any") and has_claim(text, "after-baseline")


@pytest.mark.parametrize("at", [None, "Katamnese"])
def test_alphabetical_order_gives_no_temporal_sentences(at):
    result = fit_trial(GERMAN, at=at)
    assert find_temporal_sentences(*collect_texts(result)) == []
    with raises_code("level-order-required"):
        result.trend("visit")


def test_unordered_categorical_gives_conditional_trend():
    result = fit_trial(UNDECLARED)
    table = result.trend("visit")
    texts = collect_texts(result, posthoc=table)
    assert all(table.attrs["title"] in text for text in find_temporal_sentences(*texts))
    assert parse_claims(texts[0], "conditional-trend") == [("Mitte", "Ende", "Katamnese")]


def test_visit_before_baseline_is_conditional():
    conclusion = fit_trial(UNDECLARED, baseline="Mitte").conclusion()
    assert parse_claims(conclusion, "conditional-order") == ["Aufnahme"]
    assert find_temporal_sentences(conclusion) == []


@pytest.mark.parametrize("kind", ["effects", "wins"])
@pytest.mark.parametrize(("data", "joined"), [(GERMAN, 0), (UNDECLARED, 0), (GERMAN, 1)])
def test_lines_join_visits_only_in_a_known_order(data, joined, kind):
    result = fit_trial(data, order={"visit": list(NAMES.values())} if joined else None)
    assert (result.plot(kind).axes[0].lines[0].get_linestyle() != "None") == joined

"""A report states the primary table, makes no rival claim, and reads as a paper does."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from report_text import get_section, get_text_before, parse_claims, render_report

from nparld_missing import Analysis, DesignError, load_example, mean_rm, rank_rm

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.InferenceWarning")

INPUTS = Path(__file__).parents[1] / "inputs"
EXAMPLE = "score ~ group * time | subject"
PAIN = "pain ~ arm * visit | id"
PAIN_OPTIONS = {"baseline": "Baseline", "reference": "Placebo", "better": "lower"}


@pytest.mark.parametrize("name", ["three-arms-a", "three-arms-b"])
def test_three_arms_have_one_conclusion(name):
    fit = rank_rm(PAIN, pd.read_csv(INPUTS / f"{name}.csv"), n_resamples=0, **PAIN_OPTIONS)
    table, report = fit.compare_groups(), render_report(fit, posthoc="arm")
    adjusted = [f"{p:.4f}" for p in table["p_adjusted"]]
    assert parse_claims(fit.conclusion(), "adjusted-pvalue") == list(map(float, adjusted))
    main = get_section(report, "main")
    for contrast, p_value in zip(table.index, adjusted, strict=True):
        assert re.search(rf"{contrast} .*{p_value}", str(fit))
        # One row is in the primary table, and the other in that of the sensitivity analysis.
        assert len(re.findall(rf"\| {contrast} \|.* {p_value} \|", main)) == 2
    assert not parse_claims(main, "mar-significance")
    posthoc = get_section(report, "posthoc")
    assert "exploratory" in posthoc
    assert "significant" not in posthoc
    assert not re.search(r"(effect of arm|interaction) was", report)


def test_report_reverses_rows_that_start_with_the_reference():
    options = {"order": {"group": ["drug", "placebo"]}, "better": "lower", "n_resamples": 0}
    fit = rank_rm(EXAMPLE, load_example(), **options)
    posthoc, wins = fit.posthoc("group"), fit.win_probability()
    assert [*posthoc.index, *wins.index] == ["placebo - drug", "placebo vs drug"]
    report = render_report(fit, posthoc=[posthoc, wins])
    expected = render_report(
        fit,
        posthoc=[
            fit.posthoc("group", contrast="dunnett", reference="placebo"),
            fit.win_probability(reference="placebo"),
        ],
    )
    assert "| drug - placebo |" in report
    assert report == expected


def test_notebook_shows_the_win_probability_and_an_escaped_paragraph():
    fit = rank_rm(EXAMPLE, load_example(), better="lower", outcome_label="<b>", n_resamples=0)
    first_table = fit._repr_html_().partition("</table>")[0]
    assert f"{fit.compare_groups()['estimate'].iloc[0]:.4f}" in first_table
    conclusion = fit.conclusion()
    assert isinstance(conclusion, str)
    assert "<b>" not in conclusion._repr_html_()
    assert f"<p>{conclusion}</p>" in html.unescape(conclusion._repr_html_())


def test_report_has_labels_and_no_python():
    data = load_example().assign(age_y=lambda table: table["subject"].factorize()[0] % 7 + 40)
    labels = {"group": "Treatment", "time": "week", "age_y": "Age"}
    options = {"baseline": 0, "covariates": "age_y", "n_resamples": 0}
    formula = "np.log(score + 1) ~ group * time | subject"
    text = get_text_before(
        render_report(mean_rm(formula, data, variable_labels=labels, **options)), "call"
    )
    assert "the baseline (log(score + 1) at week 0) and Age" in text.replace("\\", "")
    assert not re.search(r"np\.|age\\?_y|~|time \d|\| group \|", text)
    assert "variable_labels" not in data.attrs
    with pytest.raises(DesignError, match="'grup'"):
        mean_rm(formula, data, variable_labels={"grup": "Treatment"}, **options)


def test_report_gives_no_remedy():
    data = load_example().astype({"group": str}).replace({"placebo": "A", "drug": "B"})
    report = render_report(rank_rm(EXAMPLE, data, n_resamples=0))
    assert "No control was named" in report
    assert "Name the control" not in report


def test_call_repeats_the_filters_and_the_visit_of_the_report():
    data = load_example()
    result = Analysis(formula=EXAMPLE, where="time!=8", resamples=0).run(data)
    page = render_report(result, suffix="html", at=2, better="lower")
    call = html.unescape(re.search(r">Call</td><td[^>]*>(.*?)</td>", page)[1])
    repeated = eval(call, {"Analysis": Analysis, "data": data})
    assert repeated.conclusion() == result.conclusion(at=2, better="lower")
    assert repeated.nobs == data.query("time != 8")["score"].count()


def test_secondary_outcomes_are_analysed_with_the_visits_that_they_have():
    data = pd.read_csv(INPUTS / "secondary-outcomes.csv")
    data["once"] = data["qol"].where(data["visit"] == "Week 8")
    options = {"at": "Week 12", "resamples": 0, "secondary": ["qol2", "sleep", "once"]}
    report = render_report(Analysis(formula=PAIN, **options, **PAIN_OPTIONS).run(data))
    sections = dict(re.findall(r"^### ([^\n]*)\n(.*?)(?=^##)", report, flags=re.M | re.S))
    assert "not adjusted for a baseline" in sections["qol2"]
    assert "no values at Week 12" in sections["sleep"]
    for name, outcome, keywords in [
        ("qol2", "qol2 ~ arm * visit | id", {"data": data}),
        ("sleep", "sleep ~ arm * visit | id", {"data": data, "baseline": "Baseline"}),
        ("once at Week 8", "qol ~ arm | id", {"data": data.query("visit == 'Week 8'")}),
    ]:
        table = rank_rm(outcome, reference="Placebo", n_resamples=0, **keywords).compare_groups()
        assert re.search(
            rf"{name}[^|]*, secondary \| High dose[^|]*\| {table.iloc[0, 0]:.2f} ", report
        )


def test_map_without_a_tipping_point_becomes_a_sentence():
    fit = mean_rm(EXAMPLE, load_example(), baseline=0, better="lower", n_resamples=0)
    uniform, tipping = (render_report(fit, sensitivity={"deltas": [0, d]}) for d in (0.1, 20))
    assert "Tipping-point map" in tipping
    assert "Tipping-point map" not in uniform
    assert "was significant at every point of a grid" in uniform


def test_baseline_table_of_four_arms_stays_whole():
    rng = np.random.default_rng(0)
    arms = np.repeat(["Placebo", "Low dose", "Middle dose", "High dose"], 10)
    data = pd.DataFrame({"id": range(40), "arm": arms, "y": rng.normal(size=40)})
    data["birth_weight"] = rng.normal(3400, 400, 40).round(1)
    fit = mean_rm("y ~ arm | id", data, characteristics="birth_weight", n_resamples=0)
    for suffix in ("html", "docx", "tex"):
        assert "Continued." not in render_report(fit, suffix=suffix)


def test_no_interval_contradicts_the_test():
    omitted_count = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        cluster = np.repeat(range(8), 5)
        y = rng.normal(0, 12, 8)[cluster] + rng.normal(0, 6, 40) + 30 * (cluster >= 4)
        data = pd.DataFrame({"cluster": cluster, "arm": cluster >= 4, "y": y})
        row = rank_rm("y ~ arm", data, cluster="cluster", reference=False).compare_groups().iloc[0]
        for name, null_value in ("difference", 0), ("win_ratio", 1):
            low, high = row[[f"{name}_low", f"{name}_high"]]
            omitted_count += np.isnan(low) and np.isfinite(row[name])
            assert np.isnan(low) or (low < null_value < high) == (row["p_value"] > 0.05)
    assert omitted_count

"""From an upload to the downloaded report.

The expected numbers are worked out with scipy, or are those of a direct call with the same design.
"""

import re
import zipfile

import docx
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
from playwright.sync_api import expect
from scipy import stats
from steps import (
    check_boxes,
    check_radios,
    click_button,
    download_file,
    get_conclusion,
    get_selected_option,
    get_sentence,
    open_step,
    run_analysis,
    run_python,
    run_shown_python,
    select_options,
    start_study,
    upload_data,
)
from support import ROOT

from nparld_missing import load_example, rank_rm

INPUTS = ROOT / "tests" / "inputs"
TRIAL = load_example()
WIDE = TRIAL.pivot(index=["subject", "group"], columns="time", values="score").reset_index()
PARALLEL = "Parallel arms: each"


def compute_plain_win(week):
    """The chance of a lower score on the drug, among those who were seen."""
    drug, placebo = (WIDE.loc[WIDE["group"] == arm, week].dropna() for arm in ("drug", "placebo"))
    return stats.mannwhitneyu(placebo, drug).statistic / len(drug) / len(placebo)


def format_last_win(formula, data, factor, by=None, **options):
    fit = rank_rm(formula, data, n_resamples=0, **options)
    row = fit.win_probability(factor, by=by).iloc[-1]
    return f"{row.estimate:.2f} (95% CI {row.conf_low:.2f} to {row.conf_high:.2f}"


def read_tables(path):
    return re.findall(r"<table.*?</table>", path.read_text(encoding="utf-8"), flags=re.DOTALL)


def test_an_adam_file_is_saved_run_by_the_command_and_opened_again(page, open_tab, tmp_path):
    adam = pd.read_csv(INPUTS / "adam-locf.csv")
    both = pd.concat([adam, adam.assign(PARAMCD="SLEEP", AVAL=60 - adam["AVAL"])])
    pyreadstat.write_xport(both, path := tmp_path / "adqs.xpt")
    start_study(page, path, PARALLEL)
    select_options(page, Subject="USUBJID", **{"Choose rows by": "PARAMCD"})
    select_options(page, **{"Which rows": "Keep those with the ticked values"})
    check_boxes(page, "Values", "TOTAL")
    click_button(page, "Add this filter")
    expect(page.locator("[data-name=where]")).to_contain_text("PARAMCD is TOTAL: removes 240 rows")
    select_options(page, Arms="TRTP", Outcome="AVAL", Visit="AVISIT")
    expect(get_selected_option(page, "Control")).to_have_text("Placebo")
    expect(page.locator("[data-name=reference] .guess")).to_be_visible()
    check_radios(page, "Lower is better")
    expect(page.locator("#review .error")).to_contain_text("34 of the 240")
    click_button(page, "Use only the observed rows")
    expect(page.locator("#review .pending")).to_contain_text("Deaths and other events")
    check_radios(page, "There were none", "At random")
    page.get_by_text("Secondary outcomes", exact=True).first.click()
    check_boxes(page, "Secondary outcomes", "SLEEP in PARAMCD")
    page.get_by_role("radiogroup", name="Which values of SLEEP").get_by_label(
        "Higher is better"
    ).click()
    expect(page.locator(".counts tbody tr").last).to_have_text(re.compile(r"Week 12\s*28\s*14"))
    run_analysis(page, "DTYPE is blank")
    options = {"baseline": "Baseline", "reference": "Placebo", "better": "lower"}
    observed, formula = adam[adam["DTYPE"].isna()], "AVAL ~ TRTP * AVISIT | USUBJID"
    expected = format_last_win(formula, observed, "TRTP", "AVISIT", **options)
    expect(page.locator("#report .main-result")).to_contain_text(expected)
    expect(page.locator("#report")).to_contain_text("SLEEP")

    from_page = read_tables(download_file(page, "HTML", tmp_path))
    saved = download_file(page, "Save analysis", tmp_path)
    run_python(tmp_path, "-m", "nparld_missing", "run", saved.name, "--report", "command.html")
    assert len(from_page) > 10
    assert from_page == read_tables(tmp_path / "command.html")

    again = open_tab()
    again.set_input_files("#analysis_file", saved)
    expect(again.locator(".opened")).to_contain_text("adqs.xpt")
    upload_data(again, path)
    open_step(again, "Next: the question")
    expect(get_selected_option(again, "Visit")).to_contain_text("AVISIT")
    run_analysis(again, "PARAMCD is TOTAL and DTYPE is blank")
    assert read_tables(download_file(again, "HTML", tmp_path)) == from_page


def test_a_wide_workbook_with_a_baseline_column(page, open_tab, tmp_path):
    wide = WIDE.rename(columns={0: "Entry", 2: "Pain week 2", 4: "Pain week 4", 8: "Pain week 8"})
    with pd.ExcelWriter(path := tmp_path / "clinic.xlsx") as book:
        pd.DataFrame({"About": ["A trial"], "Year": [2024]}).to_excel(book, index=False)
        wide.fillna(999).to_excel(book, sheet_name="Scores", index=False)
    upload_data(page, path)
    select_options(page, Sheet="Scores")
    for week in (2, 4, 8):
        if wide[f"Pain week {week}"].isna().any():
            page.get_by_label(f"999 in “Pain week {week}” means missing").click()
    expect(page.locator(".preview")).not_to_contain_text("999")
    open_step(page, "Next: the question")
    check_radios(page, PARALLEL)
    select_options(page, Subject="subject", Arms="group")
    check_boxes(page, "Columns of the outcome", "Pain week 2", "Pain week 4", "Pain week 8")
    expect(page.locator("[data-name=visit_order] li")).to_have_count(3)
    check_radios(page, "Lower is better", "There were none", "At random")
    expect(page.locator("#review .pending li")).to_have_text(["Baseline"])
    click_button(page, "Analyse")
    expect(page.locator(".shows-required [data-name=baseline] .required")).to_be_visible()
    select_options(page, Baseline="The column Entry")
    run_analysis(page, "allowing for Entry")

    later = TRIAL[TRIAL["time"] > 0].merge(wide[["subject", "Entry"]])
    options = {
        "baseline_column": "Entry",
        "assume": "mar",
        "reference": "placebo",
        "better": "lower",
    }
    expected = format_last_win("score ~ group * time | subject", later, "group", "time", **options)
    expect(get_conclusion(page)).to_contain_text(expected)
    paragraphs = [p.text for p in docx.Document(download_file(page, "Word", tmp_path)).paragraphs]
    assert get_conclusion(page).text_content() in paragraphs

    again = open_tab()
    again.set_input_files("#analysis_file", download_file(page, "Save analysis", tmp_path))
    expect(again.locator(".opened")).to_contain_text("clinic.xlsx")
    upload_data(again, path)
    open_step(again, "Next: the question")
    expect(get_selected_option(again, "Baseline")).to_contain_text("The column Entry")
    expect(again.locator("[data-name=covariates] :checked")).to_have_count(0)


def test_a_crossover_with_one_row_for_each_patient(page, tmp_path):
    long = pd.read_csv(INPUTS / "crossover.csv")
    wide = long.pivot(index=["id", "seq"], columns="period", values="y").add_prefix("pain_")
    wide.to_csv(path := tmp_path / "wide.csv")
    start_study(page, path, "Crossover")
    select_options(page, Subject="id", Sequence="seq")
    check_boxes(page, "Columns of the outcome", "pain_1", "pain_2")
    check_radios(page, "One period each")
    expect(page.get_by_label("Treatments of the sequence TR")).to_have_value("T,R")
    select_options(page, Control="R")
    check_radios(page, "Lower is better")
    run_analysis(page, "allowing for the period")
    options = {"period": "period", "reference": "R", "better": "lower"}
    expected = format_last_win("y ~ trt | id", long, "trt", **options)
    expect(get_conclusion(page)).to_contain_text(expected)


def test_a_trial_with_deaths(page, tmp_path):
    start_study(page, INPUTS / "deaths.csv", PARALLEL)
    select_options(page, Subject="id", Arms="arm", Outcome="y", Visit="visit")
    check_radios(page, "Lower is better", "They are written")
    page.get_by_role("checkbox", name=re.compile("died", re.I)).first.click()
    check_radios(page, "They had no event", "At random")
    expect(page.locator(".counts tbody tr").last).to_contain_text("7 events")
    run_analysis(page, "worse than any value")
    book = openpyxl.load_workbook(download_file(page, "Excel", tmp_path))
    numbers = [v for sheet in book for row in sheet.values for v in row if isinstance(v, float)]
    assert 0.662 in np.round(numbers, 3)
    expect(get_conclusion(page)).to_contain_text("0.66 (95% CI")


def test_a_clustered_trial_without_ids(page, tmp_path):
    rng, school = np.random.default_rng(1), np.repeat(np.arange(12), 8)
    marks = (rng.normal(size=12)[school] + rng.normal(size=96)).round(2)
    data = pd.DataFrame(
        {"school": school, "course": np.where(school % 2, "new", "old"), "y": marks}
    )
    data.to_csv(path := tmp_path / "schools.csv", index=False)
    start_study(page, path, "Parallel arms, with subjects in clusters")
    select_options(page, Subject="None", Arms="course")
    check_boxes(page, "Columns of the outcome", "y")
    expect(get_selected_option(page, "Control")).to_have_text("Choose…")
    select_options(page, Control="old")
    check_boxes(page, "Clusters", "school")
    check_radios(page, "Higher is better")
    select_options(page, Baseline="No baseline")
    run_analysis(page, "with clusters by school")
    options = {"cluster": "school", "reference": "old", "better": "higher"}
    expected = format_last_win("y ~ course | index", data.reset_index(), "course", **options)
    expect(get_conclusion(page)).to_contain_text(expected)
    assert expected in download_file(page, "Markdown", tmp_path).read_text(encoding="utf-8")


def test_a_crossover_and_a_follow_up(page, tmp_path):
    data = pd.read_csv(INPUTS / "crossover.csv")
    control = sorted(data["trt"].unique())[-1]
    start_study(page, INPUTS / "crossover.csv", "Crossover")
    select_options(page, Subject="id", Arms="trt", Period="period")
    select_options(page, Outcome="y", Visit="None", Control=control)
    check_radios(page, "Lower is better")
    run_analysis(page, "allowing for the period")
    options = {"period": "period", "reference": control, "better": "lower"}
    expect(get_conclusion(page)).to_contain_text(
        format_last_win("y ~ trt | id", data, "trt", **options)
    )
    check_boxes(page, "Post-hoc comparisons", "The arms")
    expect(page.locator("#report .python")).to_contain_text("posthoc")
    with zipfile.ZipFile(download_file(page, "LaTeX", tmp_path)) as archive:
        text = archive.read("report.tex").decode()
        assert "carry-over" in text
        assert all(name in text for name in archive.namelist() if name.endswith(".png"))


def test_names_and_labels_stay_text(page, tmp_path):
    outcome, arm = 'pain`s "score" ~ x + __import__("os")', "<img src=x onerror=alert(1)>'\\"
    names = {"score": outcome, "group": "<b>group</b> | a", "time": "time\\{{7*7}}"}
    data = TRIAL.assign(group=TRIAL["group"].astype(str).replace("drug", arm))
    data.rename(columns=names).to_csv(path := tmp_path / "it's <i>.csv", index=False)
    start_study(page, path, PARALLEL)
    select_options(page, Subject="subject", Arms=names["group"], Outcome=outcome.replace("`", "'"))
    select_options(page, Visit=names["time"], Baseline="No baseline")
    check_radios(page, "Lower is better", "There were none", "Completely at random")
    expect(get_sentence(page)).to_contain_text(arm)
    run_analysis(page, "completely at random")
    expect(get_conclusion(page)).to_contain_text(f"{compute_plain_win(8):.2f} (95% CI")
    expect(get_conclusion(page)).to_contain_text(arm)
    assert page.locator("img[src=x], main i, .field b:text('group')").count() == 0
    assert get_conclusion(page).inner_text() in run_shown_python(page, tmp_path)


def test_a_plan_and_the_python_that_repeats_it(page, tmp_path):
    open_step(page, "Plan a trial")
    page.get_by_label("Win probability").fill("1.2")
    click_button(page, "Find the sample size")
    expect(page.locator("[data-name=win_probability] .invalid")).to_contain_text("less than 1")
    page.get_by_label("Win probability").fill("0.8")
    page.get_by_text("A margin, deaths").click()
    page.get_by_label("Simulated trials").fill("100")
    click_button(page, "Find the sample size")
    expect(page.locator("#sample-size img")).to_be_visible()
    assert page.locator("#paragraph").inner_text() in run_shown_python(page, tmp_path)
    page.get_by_label("Power (%)").fill("90")
    page.keyboard.press("Enter")
    expect(page.locator("#sample-size")).to_have_count(0)


def test_a_long_plan_shows_a_first_estimate_and_can_be_stopped(page):
    open_step(page, "Plan a trial")
    page.get_by_text("A margin, deaths").click()
    page.get_by_label("Simulated trials").fill("100000")
    click_button(page, "Find the sample size")
    expect(page.locator("#plan-output")).to_contain_text("First estimate, not yet confirmed: about")
    click_button(page, "Stop")
    expect(page.locator("#plan-output .working")).to_have_count(0)
    page.get_by_label("Simulated trials").fill("100")
    click_button(page, "Find the sample size")
    expect(page.locator("#sample-size h2")).to_contain_text("Recruit")

"""Errors, stale results, the keyboard, narrow screens, and what happens to patients' data."""

import re
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pandas as pd
import pytest
from playwright.sync_api import expect
from steps import (
    check_boxes,
    check_radios,
    click_button,
    get_conclusion,
    get_select,
    get_selected_option,
    get_sentence,
    open_step,
    run_analysis,
    select_options,
    start_study,
    upload_data,
)

from nparld_missing import load_example

COUNT_OVERFLOWS = "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).length"


@pytest.fixture
def trial(tmp_path):
    load_example().to_csv(path := tmp_path / "trial.csv", index=False)
    return path


def test_a_bad_file_is_explained_and_loses_no_answer(page, trial, tmp_path):
    start_study(page, trial, "Parallel arms: each")
    select_options(page, Subject="subject", Arms="group", Outcome="score", Visit="time")
    select_options(page, Control="drug")
    expect(page.locator("[data-name=reference] .guess")).to_have_count(0)
    open_step(page, "Data")
    (broken := tmp_path / "broken.xlsx").write_bytes(b"PK\x03\x04 and no more")
    upload_data(page, broken)
    expect(page.locator("#region-file .error")).to_contain_text("broken.xlsx")
    expect(page.locator(".preview")).to_have_count(0)
    upload_data(page, trial)
    expect(page.locator(".error")).to_have_count(0)
    open_step(page, "Next: the question")
    expect(get_selected_option(page, "Control")).to_have_text("drug")


def test_results_go_when_an_answer_changes_and_nothing_is_cut_off(page):
    click_button(page, "Use the example")
    open_step(page, "Next: the question")
    run_analysis(page, "lower is better")
    expect(get_conclusion(page)).to_contain_text("did better")
    for width in (390, 768, 1366):
        page.set_viewport_size({"width": width, "height": 900})
        for step in ("Data", "Question", "Plan a trial", "Results"):
            open_step(page, step)
            assert (
                page.locator("html" if width < 768 else "html, .main-result .table").evaluate_all(
                    COUNT_OVERFLOWS
                )
                == 0
            )
    open_step(page, "Question")
    check_radios(page, "Higher is better")
    expect(get_sentence(page)).to_contain_text("higher is better")
    expect(page.locator("#report")).to_have_count(0)


def test_a_file_over_the_limit_is_never_sent(page, tmp_path):
    with (large := tmp_path / "large.csv").open("wb") as file:
        file.truncate(200 * 2**20 + 1)
    methods = []
    page.on("request", lambda request: methods.append(request.method))
    page.set_input_files("#data_file", large)
    expect(page.locator("#region-alert .error")).to_contain_text("200 MB")
    assert "POST" not in methods


@pytest.mark.parametrize("file_name", ["trial.csv", "trial.xlsx", "trial.dta", "é & ü #1.csv"])
def test_upload_writes_no_temporary_file(page, server, tmp_path, file_name):
    def get_modification_times():
        # A file that is created and deleted again changes the time of its directory.
        return {path: path.stat().st_mtime_ns for path in server.temporary_directory.glob("**")}

    path, data = tmp_path / file_name, load_example()
    if path.suffix == ".dta":
        data.to_stata(path, write_index=False)
    else:
        (data.to_csv if path.suffix == ".csv" else data.to_excel)(path, index=False)
    times_before = get_modification_times()
    upload_data(page, path)
    expect(page.locator("#preview")).to_contain_text(f"{len(data)} rows")
    assert get_modification_times() == times_before


def test_failed_upload_is_reported(page, trial):
    page.evaluate("() => { window.fetch = () => Promise.reject(new TypeError()); }")
    page.set_input_files("#data_file", trial)
    expect(page.locator("#region-alert .error")).to_contain_text(trial.name)


def test_tabs_share_no_data(open_tab, trial):
    upload_data(open_tab(), trial)
    second = open_tab()
    open_step(second, "Question")
    expect(second.get_by_text("There is no table yet.")).to_be_visible()


@pytest.mark.parametrize(
    ("headers", "status"),
    [({}, 200), ({"Host": "clinic.example"}, 403), ({"Origin": "http://clinic.example"}, 403)],
)
def test_only_local_names_and_origins_are_answered(server, headers, status):
    assert urlsplit(server.url).hostname == "127.0.0.1"
    connection = HTTPConnection(urlsplit(server.url).netloc, timeout=60)
    connection.request("GET", "/", headers=headers)
    assert connection.getresponse().status == status
    connection.close()


def test_it_works_by_keyboard(page):
    def focus_and_press(target, key):
        expect(target).to_be_visible()
        for _ in range(80):
            if target.evaluate("element => element === document.activeElement"):
                return page.keyboard.press(key)
            page.keyboard.press("Tab")
        raise AssertionError(f"Tab does not reach {target}")

    focus_and_press(page.get_by_role("button", name="Use the example"), "Enter")
    focus_and_press(page.get_by_role("link", name="Next: the question"), "Enter")
    focus_and_press(page.get_by_role("radio", name="Lower is better"), "ArrowUp")
    expect(get_sentence(page)).to_contain_text("higher is better")
    expect(page.get_by_role("radio", name="Higher is better")).to_be_focused()
    focus_and_press(page.get_by_role("button", name="Move 8 up"), "Enter")
    expect(page.locator("[data-name=visit_order] li span")).to_have_text(["0", "2", "8", "4"])
    expect(page.get_by_role("button", name="Move 8 up")).to_be_focused()
    expect(get_sentence(page)).to_contain_text("at time 4")
    focus_and_press(page.get_by_role("button", name="Analyse"), "Space")
    expect(get_conclusion(page)).to_contain_text("time 4")
    with page.expect_download():
        focus_and_press(page.get_by_role("link", name="Word"), "Enter")


def test_back_button_returns_to_the_previous_step(page):
    click_button(page, "Use the example")
    open_step(page, "Next: the question")
    run_analysis(page, "lower is better")
    page.go_back()
    expect(get_sentence(page)).to_be_visible()
    expect(page.get_by_role("radio", name="Lower is better")).to_be_checked()
    page.go_back()
    expect(page.locator(".preview")).to_be_visible()


def test_another_outcome_has_no_direction_or_label(page):
    click_button(page, "Use the example")
    open_step(page, "Next: the question")
    expect(get_sentence(page)).to_contain_text("in pain (lower is better)")
    select_options(page, Outcome="sleep")
    expect(page.locator("#review .pending")).to_contain_text("Which values are better")
    expect(page.get_by_role("radio", name="Lower is better")).not_to_be_checked()
    expect(page.get_by_label("The outcome in words")).to_have_value("")
    select_options(page, Outcome="score")
    expect(get_sentence(page)).to_contain_text("in pain (lower is better)")


def test_invalid_power_stays_and_starts_no_search(page):
    open_step(page, "Plan a trial")
    page.get_by_label("Power (%)").fill("0.9")
    click_button(page, "Find the sample size")
    expect(page.locator("[data-name=power] .invalid")).to_contain_text("from 50 to 99")
    expect(page.locator("main")).to_have_attribute("aria-busy", "false")
    expect(page.get_by_label("Power (%)")).to_have_value("0.9")
    expect(page.locator("#plan-output")).to_contain_text("needs a valid number for Power")


def test_long_list_of_columns_can_be_searched(page, tmp_path):
    data = load_example().query("time == 0")
    data = data.assign(**{f"item{number}": data["score"] + number for number in range(20)})
    data.to_csv(path := tmp_path / "items.csv", index=False)
    start_study(page, path, "Parallel arms: each")
    select_options(page, Subject="subject", Arms="group")
    page.get_by_label("Search Columns of the outcome").fill("item17")
    expect(page.locator("[data-name=outcome_columns] .choice:visible")).to_have_count(1)


def test_another_parameter_asks_for_the_direction_again(page, tmp_path):
    trial = load_example()
    both = pd.concat(
        [trial.assign(PARAMCD="PAIN"), trial.assign(PARAMCD="QOL", score=-trial.score)]
    )
    both.to_csv(path := tmp_path / "parameters.csv", index=False)

    def keep_parameter(name):
        select_options(page, **{"Choose rows by": "PARAMCD"})
        select_options(page, **{"Which rows": "Keep those with the ticked values"})
        check_boxes(page, "Values", name)
        click_button(page, "Add this filter")

    start_study(page, path, "Parallel arms: each")
    select_options(page, Subject="subject")
    keep_parameter("PAIN")
    select_options(page, Arms="group", Outcome="score", Visit="time", Baseline="The visit 0")
    check_radios(page, "Lower is better", "There were none")
    expect(get_sentence(page)).to_contain_text("lower is better")
    click_button(page, "Remove the filter PARAMCD=PAIN")
    keep_parameter("QOL")
    expect(page.locator("[data-name=where]")).to_contain_text("PARAMCD is QOL")
    expect(page.locator("#review .pending")).to_contain_text("Which values are better")
    expect(page.get_by_role("radio", name="Lower is better")).not_to_be_checked()


def test_visits_are_not_counted_as_subjects(page, trial):
    start_study(page, trial, "Parallel arms: each")
    select_options(page, Subject="None")
    expect(page.locator("[data-name=rows_are_subjects]")).to_contain_text("“subject” repeat over")
    expect(page.locator("#review .pending")).to_contain_text("Every row is a different subject")


def test_misspelled_long_arm_names_are_merged_and_hide_no_count(page, tmp_path):
    data = load_example().astype({"group": str})
    data["group"] += " given twice daily with standard care and physiotherapy"
    data.loc[data["subject"] == data["subject"].iloc[0], "group"] += " "
    data.to_parquet(path := tmp_path / "arms.parquet")
    start_study(page, path, "Parallel arms: each")
    select_options(page, Subject="subject", Arms="group", Outcome="score", Visit="time")
    get_select(page, "Control").select_option(index=1)
    select_options(page, Baseline="The visit 0")
    check_radios(page, "Lower is better", "There were none")
    click_button(page, "Merge them")
    expect(page.locator(".counts tbody tr").first).to_have_text(re.compile(r"Subjects\s*24\s*24"))
    for width in (1366, 390):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.locator("html, .review .table").evaluate_all(COUNT_OVERFLOWS) == 0

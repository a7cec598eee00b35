"""What a user does on the page."""

import re
import subprocess
import sys

from playwright.sync_api import expect


def click_button(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def open_step(page, step):
    page.get_by_role("link", name=step).first.click()


def upload_data(page, path):
    page.set_input_files("#data_file", path)
    expect(page.locator(".name")).to_have_text(path.name)
    expect(page.locator("#region-file .working")).to_have_count(0)


def start_study(page, path, study):
    upload_data(page, path)
    open_step(page, "Next: the question")
    check_radios(page, study)


def _match_label(text):
    """A column's option goes on after its name, with its label and its values."""
    return re.compile(rf"^\s*{re.escape(text).replace('/', '[/]')}($|:| \()")


def get_select(page, label):
    return page.get_by_role("combobox", name=label, exact=True)


def select_options(page, **options):
    """Each keyword is the label of a list."""
    for label, text in options.items():
        option = get_select(page, label).locator("option").filter(has_text=_match_label(text))
        get_select(page, label).select_option(value=option.get_attribute("value"))


def get_selected_option(page, label):
    return get_select(page, label).locator("option:checked")


def check_radios(page, *starts):
    """Radio buttons, each by the start of its text."""
    for text in starts:
        page.get_by_role("radio", name=re.compile(rf"^\s*{re.escape(text)}")).click()


def check_boxes(page, label, *texts):
    for text in texts:
        group = page.get_by_role("group", name=label, exact=True)
        group.get_by_role("checkbox", name=_match_label(text)).click()


def get_sentence(page):
    return page.locator(".sentence")


def run_analysis(page, expected_text):
    """Once the question has these words."""
    expect(get_sentence(page)).to_contain_text(expected_text)
    click_button(page, "Analyse")
    expect(get_conclusion(page)).to_be_visible()


def get_conclusion(page):
    return page.locator("#report .main-result .nparld > p").first


def download_file(page, name, directory):
    link = page.get_by_role("link", name=name, exact=True)
    with page.expect_download() as started:
        link.click()
    started.value.save_as(path := directory / f"page-{started.value.suggested_filename}")
    return path


def run_python(directory, *arguments):
    command = [sys.executable, "-X", "utf8", *arguments]
    done = subprocess.run(
        command, cwd=directory, capture_output=True, encoding="utf-8", check=False
    )
    assert done.returncode == 0, done.stderr
    return " ".join(done.stdout.split())


def run_shown_python(page, directory):
    (directory / "shown.py").write_text(page.locator(".python").text_content(), encoding="utf-8")
    return run_python(directory, "shown.py")

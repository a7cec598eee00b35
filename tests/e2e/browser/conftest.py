"""One `nparld app` for all tests, and a Chromium tab that must meet no error and no other host."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from playwright.sync_api import expect, sync_playwright
from support import skip_unless

TIMEOUT_MILLISECONDS = 60_000
expect.set_options(timeout=TIMEOUT_MILLISECONDS)


class Server(NamedTuple):
    url: str
    temporary_directory: Path


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    temporary_directory = tmp_path_factory.mktemp("server")
    command = [
        sys.executable,
        "-W",
        "default::DeprecationWarning",
        "-m",
        "nparld_missing",
        "app",
        "--no-browser",
        "--port",
        "0",
    ]
    environment = {**os.environ, "TMPDIR": str(temporary_directory)}
    log_path = tmp_path_factory.mktemp("log") / "stderr.txt"
    with (
        log_path.open("wb") as log,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=log, text=True, env=environment
        ) as process,
    ):
        try:
            yield Server(re.search(r"http\S+", process.stdout.readline())[0], temporary_directory)
        finally:
            # Unlike SIGTERM, Ctrl+C lets joblib remove the temporary directory of a stopped plan.
            process.send_signal(signal.SIGTERM if sys.platform == "win32" else signal.SIGINT)
    # Tracebacks and deprecation warnings of the server appear only here.
    assert log_path.read_text(errors="replace") == ""


@pytest.fixture(scope="session")
def browser():
    names = "chromium", "chromium-browser", "google-chrome"
    path = next(filter(None, map(shutil.which, names)), None)
    skip_unless(path, "Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def open_tab(browser, server):
    context, errors = browser.new_context(viewport={"width": 1366, "height": 768}), []
    context.set_default_timeout(TIMEOUT_MILLISECONDS)
    own = server.url, "data:", "blob:"
    context.on("request", lambda sent: sent.url.startswith(own) or errors.append(sent.url))
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("console", lambda line: line.type == "error" and errors.append(line.text))

    def open_tab():
        page = context.new_page()
        page.goto(server.url)
        # The plan is drawn as soon as the session has started.
        expect(page.locator("#plan-form .field").first).to_be_attached()
        return page

    yield open_tab
    context.close()
    assert not errors


@pytest.fixture
def page(open_tab):
    return open_tab()

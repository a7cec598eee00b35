"""The examples in docstrings and docs run, and print what they show."""

import doctest
import inspect
import re
import shutil

import pytest
from support import ROOT

import nparld_missing
from nparld_missing.accessor import Accessor

PUBLIC = [getattr(nparld_missing, name) for name in nparld_missing.__all__ if name != "__version__"]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_doctests(examples):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for example in examples:
        runner.run(example)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize(
    "item",
    [
        item
        for item in (*PUBLIC, Accessor)
        if not (inspect.isclass(item) and issubclass(item, Exception))
    ],
    ids=lambda item: item.__name__,
)
def test_docstring_examples(item):
    parts = item.__mro__[:-1] if inspect.isclass(item) else [item]
    run_doctests([test for part in parts for test in doctest.DocTestFinder().find(part, globs={})])


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if ">>> " in page.read_text(encoding="utf-8")],
    ids=lambda page: page.name,
)
def test_page_examples(page):
    for file in ("redcap-events.csv", "adqs.xpt"):
        shutil.copy(ROOT / "tests" / "inputs" / file, ".")
    text = page.read_text(encoding="utf-8")
    run_doctests([doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)])


def list_anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_link_targets_exist(page):
    for link in re.findall(r"\]\((?!http)([^)]+)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in list_anchors(target), link


def test_manual_mentions_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    members = [*dir(nparld_missing.FactorialResult), *dir(nparld_missing.PairedResult)]
    for name in [*(item.__name__ for item in PUBLIC), *members]:
        assert name.startswith("_") or f"`{name}" in text

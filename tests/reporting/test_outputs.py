"""Summaries, plots and reports."""

import http.server
import io
import os
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from html.parser import HTMLParser

import docx
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from diagnostic_support import raises_code
from markdown_it import MarkdownIt
from matplotlib.text import Text
from numpy.testing import assert_allclose
from report_text import SECTIONS, has_claim, render_report
from support import FORMULA, generate_incomplete_pairs, generate_trial, skip_unless

from nparld_missing import (
    MissingExtraError,
    load_example,
    mean_rm,
    paired_test,
    rank_mv,
    rank_rm,
)

LABELS = ["<script>alert(1)</script>", "50% & _x_", "$5 or $6", "a|b", "=1+1", "_\\{[*]}#"]
KINDS = ["effects", "missing", "data", "bootstrap", "contrasts", "wins"]


@pytest.fixture(scope="module")
def markup_fit():
    data = generate_trial(sizes=(8, 8, 8))
    data = data.assign(
        group=np.take(LABELS[3:], data["group"]), time=np.take(LABELS[:3], data["time"])
    )
    return rank_rm(
        "`a<b` ~ group * time | subject",
        data.rename(columns={"score": "a<b"}),
        n_resamples=99,
        rng=0,
    )


@pytest.fixture(scope="module")
def example():
    return rank_rm(FORMULA, load_example(), rng=1)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_summary_content_and_order(example):
    text, missing_count = str(example), load_example()["score"].isna().sum()
    parts = [
        "group (placebo, drug)",
        "time (0, 2, 4, 8)",
        f"{missing_count} of 192 values",
        "ATS",
        "WTS",
        f"{example.params.iloc[0]:.4f}",
    ]
    assert [text.index(part) for part in parts] == sorted(text.index(part) for part in parts)
    assert f"{example.pvalues['group:time']:.4f}" in text
    assert example._repr_html_() == example.summary().as_html()


def test_labels_stay_text_in_html_and_markdown(markup_fit, tmp_path):
    markdown = markup_fit.report(tmp_path / "r.md", posthoc="time").read_text(encoding="utf-8")
    rendered = MarkdownIt("commonmark").enable("table").render(markdown)
    report = markup_fit.report(tmp_path / "r.html").read_text(encoding="utf-8")
    for page in map(Page, (markup_fit.summary().as_html(), report, rendered)):
        assert set(LABELS) <= set(page.texts)
        assert not {"script", "em", "a"} & set(page.tags)
    assert len(Page(rendered).links) == 6
    assert all(
        (tmp_path / link).read_bytes().startswith(b"\x89PNG") for link in Page(rendered).links
    )


def test_labels_stay_text_in_latex(markup_fit, tmp_path):
    escaped = [
        r"\textless{}script\textgreater{}",
        r"50\% \& \_x\_",
        r"\$5 or \$6",
        r"a\textbar{}b",
        r"\_\textbackslash{}\{{[}{*}{]}\}\#",
    ]
    for text in (
        markup_fit.summary().as_latex(),
        markup_fit.report(tmp_path / "r.tex").read_text(encoding="utf-8"),
    ):
        assert all(label in text for label in escaped)


def test_docx_report_has_labels_and_figures(markup_fit, tmp_path):
    file = docx.Document(
        markup_fit.report(tmp_path / "r.docx", posthoc={"factor": "time", "by": "group"})
    )
    cells = {cell.text for table in file.tables for row in table.rows for cell in row.cells}
    assert set(LABELS) | {f"{markup_fit.pvalues['time']:.4f}", str(markup_fit.seed)} <= cells
    assert {f"{p:.4f}" for p in markup_fit.posthoc("time", by="group")["p_adjusted"]} <= cells
    assert len(file.inline_shapes) == 6


@pytest.mark.parametrize("kind", KINDS)
def test_plots_keep_labels_literal_and_rcparams_unchanged(markup_fit, kind):
    before = dict(matplotlib.rcParams)
    figure = markup_fit.plot(kind)
    figure.savefig(io.BytesIO())
    assert dict(matplotlib.rcParams) == before
    texts = [text for text in figure.findobj(Text) if "$" in text.get_text()]
    assert not any(text.get_parse_math() for text in texts)
    shown = "".join("".join(text.get_text().split()) for text in figure.findobj(Text))
    assert kind == "bootstrap" or all(label.replace(" ", "") in shown for label in LABELS)


def test_effects_plot_draws_estimates_on_given_axes(example):
    figure, ax = plt.subplots()
    assert example.plot(ax=ax) is figure
    placebo, drug, half = ax.lines
    assert_allclose(np.r_[placebo.get_ydata(), drug.get_ydata()], example.params)
    assert_allclose(np.diff(drug.get_xdata()), [2, 2, 4])
    assert_allclose(
        [segment[:, 1] for segment in ax.collections[1].get_segments()],
        example.conf_int().loc["drug"],
    )
    assert list(half.get_ydata()) == [0.5, 0.5]
    assert (
        placebo.get_marker() != drug.get_marker()
        and placebo.get_linestyle() != drug.get_linestyle()
    )


def test_data_plot_stacks_ordinal_scale(example):
    last = load_example().query("group == 'drug' and time == 8")["score"]
    bars = [container[-1].get_height() for container in example.plot("data").axes[1].containers]
    assert_allclose(
        [height for height in bars if height], 100 * last.value_counts(normalize=True).sort_index()
    )


def test_paired_plot_shows_pairs_and_unpaired_observations():
    x, y = generate_incomplete_pairs(0)
    ax = paired_test(x=x, y=y).plot().axes[0]
    assert len(ax.collections[0].get_segments()) == 12
    assert_allclose(
        np.r_[ax.lines[1].get_ydata(), ax.lines[2].get_ydata()], np.r_[x[12:19], y[19:]]
    )


def test_invalid_plot_request_raises(example):
    with raises_code("invalid-option", option="ax", count=3):
        example.plot("bootstrap", ax=plt.gca())
    with raises_code("unknown-option", option="colour"):
        example.plot(colour="red")
    with raises_code("plot-not-available", option="n_resamples"):
        rank_rm(FORMULA, generate_trial(), n_resamples=0).plot("bootstrap")


ANALYSES = {
    "means": lambda: mean_rm(
        "y0 + y1 ~ group * time | subject", generate_trial(outcomes=2), n_resamples=0
    ),
    "two conditions": lambda: rank_mv("y0 + y1 ~ time | subject", generate_trial(d=2, outcomes=2)),
    "no repeats": lambda: rank_rm("score ~ group | subject", generate_trial(d=1)),
    "separated": lambda: rank_rm(
        FORMULA, generate_trial(sizes=(20, 20), missing=0).eval("score = time")
    ),
    "pairs": lambda: paired_test(
        x=generate_incomplete_pairs(0)[0], y=generate_incomplete_pairs(0)[1]
    ),
    "equivalence": lambda: paired_test(
        x=generate_incomplete_pairs(0)[0], y=generate_incomplete_pairs(0)[1], margin=2
    ),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_has_a_report(name, tmp_path):
    result = ANALYSES[name]()
    page = Page(result.report(tmp_path / "r.html").read_text(encoding="utf-8"))
    text = " ".join(page.texts)
    assert {SECTIONS[k] for k in ("appendix", "main", "methods", "references")} <= set(page.texts)
    assert "img" in page.tags and not plt.get_fignums()
    assert f"rng={result.seed})" in text and np.__version__ in text
    assert not re.search(r"p = 0(\.0*)?(?![.\d])|no effect|\bnan\b", text, re.IGNORECASE)


@pytest.mark.parametrize(("method", "all_used"), [("auto", True), ("complete-t", False)])
def test_report_states_whether_all_values_were_used(method, all_used, tmp_path):
    data = generate_trial(d=2)
    data["score"] = np.where(data["score"] > 0, "included", "left out")
    data = data.mask(generate_trial(d=2).isna())
    order = {"score": ["left out", "included"]}
    result = paired_test(
        "score ~ time | subject", data, method=method, hypothesis="mean", order=order, rng=0
    )
    assert min(result.counts) >= 2
    assert has_claim(render_report(result), "all-values-used") == all_used


def test_call_in_report_reproduces_result(tmp_path):
    data = generate_trial()
    result = rank_rm(FORMULA, data, hypothesis="effect", order={"time": [2, 1, 0]}, n_resamples=499)
    call = next(
        t
        for t in Page(result.report(tmp_path / "r.html").read_text(encoding="utf-8")).texts
        if t.startswith("rank_rm(")
    )
    assert eval(call, {"rank_rm": rank_rm, "data": data}).tests.equals(result.tests)


def test_failed_write_preserves_existing_report(tmp_path, monkeypatch):
    def raise_disk_full(descriptor):
        raise OSError("No space left on device")

    result, path = ANALYSES["pairs"](), tmp_path / "r.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with raises_code("write-failed", OSError) as caught:
        result.report(path, overwrite=True)
    assert "No space" in str(caught.value)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_invalid_report_path_or_missing_extra_raises(example, tmp_path, monkeypatch):
    with raises_code("unknown-output-format"):
        example.report(tmp_path / "r.pdf")
    with raises_code("directory-not-found"):
        example.report(tmp_path / "absent" / "r.md")
    monkeypatch.setitem(sys.modules, "docx", None)
    with raises_code("missing-extra", MissingExtraError, extra="word"):
        example.report(tmp_path / "r.docx")


def test_html_report_opens_in_browser_without_requests(markup_fit, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    skip_unless(browser, "Chromium is not installed")
    markup_fit.report(tmp_path / "r.html")
    requested = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *details):
            requested.append(self.path)

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(Handler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        flags = (
            "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
        )
        flags += " --disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
        flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [
            browser,
            *flags.split(),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={tmp_path / 'profile'}",
            f"http://127.0.0.1:{server.server_port}/r.html",
        ]
        done = subprocess.run(
            command, capture_output=True, encoding="utf-8", timeout=120, check=True
        )
        server.shutdown()
    page = Page(done.stdout)
    assert set(LABELS) | {SECTIONS["main"], f"{markup_fit.pvalues['time']:.4f}"} <= set(page.texts)
    assert page.tags.count("img") == 5 and "script" not in page.tags
    assert requested == ["/r.html"]
    # The page forbids all other requests, and the browser would log any attempt.
    assert "default-src 'none'" in done.stdout and "Content Security Policy" not in done.stderr


@pytest.mark.parametrize("kind", [io.BytesIO, io.StringIO])
def test_file_object_and_path_get_the_same_report(kind, tmp_path):
    result = paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3], rng=1)
    buffer, expected = kind(), result.report(tmp_path / "a.html").read_bytes()
    assert result.report(buffer, format="html") is None
    assert buffer.getvalue() in (expected, expected.decode())


def test_open_file_gives_format_and_embeds_figures(tmp_path):
    fit = rank_rm(FORMULA, generate_trial(), n_resamples=0)
    with (tmp_path / "a.md").open("wb") as file:
        fit.report(file)
    assert [path.name for path in tmp_path.iterdir()] == ["a.md"]
    assert b"](data:image/png;base64," in (tmp_path / "a.md").read_bytes()


@pytest.mark.parametrize(
    ("kind", "format", "code"),
    [
        (io.BytesIO, None, "missing-option"),
        (io.StringIO, "docx", "invalid-option"),
        (io.BytesIO, "tex", "incompatible-options"),
    ],
)
def test_unsuitable_file_object_raises(kind, format, code):
    with raises_code(code):
        rank_rm(FORMULA, generate_trial(), n_resamples=0).report(kind(), format=format)

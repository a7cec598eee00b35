"""The template renderer, the citations, and what a summary may import."""

import re
import subprocess
import sys
import tomllib

import pytest
from jinja2 import DictLoader
from report_text import render_report
from support import FORMULA, build_long_table, generate_values

from nparld_missing import rank_rm
from nparld_missing.reporting import rendering
from nparld_missing.reporting.document import BulletList, Heading, Paragraph, Table

CITATION = re.compile(r"[(;] ?(?:after )?((?:van )?[A-Z][\w ,.]*?, (?:19|20)\d\d)(?=[);])")


@pytest.fixture
def render_source(monkeypatch):
    def render(source, **context):
        environment = rendering._create_environment().overlay(
            loader=DictLoader({"test.jinja": source}), cache_size=0
        )
        monkeypatch.setattr(rendering, "_create_environment", lambda: environment)
        return rendering.render_blocks("test", context)

    return render


def test_text_belongs_to_the_preceding_call(render_source):
    source = """
    {{ heading() }} Title
    {{ paragraph() }}
      First
      % if false
        omitted
      % endif
      sentence.
    {{ paragraph() }}
    {{ item() }} a {{ item() }} b
    {{ table(data) }} Caption. {{ note() }} Note.
    """
    data = Table.from_rows(["x"], [["1"]], 1)
    assert render_source(source, data=data) == [
        Heading("Title"),
        Paragraph("First sentence."),
        BulletList(["a", "b"]),
        Table.from_rows(["x"], [["1"]], 1, "Caption.", "Note."),
    ]


@pytest.mark.parametrize("label", ["{{ heading() }}", "% endif", "a\nb", "<b>&amp;"])
def test_values_are_not_interpreted(render_source, label):
    blocks = render_source("{{ paragraph() }} In {{ label }}.", label=label)
    assert blocks == [Paragraph(f"In {label}.")]


def test_text_outside_a_block_raises(render_source):
    with pytest.raises(ValueError, match="stray"):
        render_source("stray {{ paragraph() }} Text.")


@pytest.mark.parametrize(("name", "expected"), [("drug", "Drug won."), ("mAb", "mAb won.")])
def test_sentence_filter_keeps_mixed_case_names(render_source, name, expected):
    source = "{{ paragraph() }} {{ (name ~ ' won') | sentence }}"
    assert render_source(source, name=name) == [Paragraph(expected)]


def test_every_citation_has_a_reference_and_every_reference_is_cited():
    directory = rendering.TEMPLATE_DIRECTORY
    keys = set(tomllib.loads((directory / "references.toml").read_text(encoding="utf-8")))
    paths = [*directory.glob("*.jinja"), directory.parent / "pairs.py"]
    text = " ".join(" ".join(path.read_text(encoding="utf-8").split()) for path in paths)
    cited = set(CITATION.findall(text))
    assert len(cited) > 20 and cited <= keys
    assert {key for key in keys if key not in text} == set()


def test_report_has_no_spacing_errors():
    values, group = generate_values(0, sizes=(12, 12, 12))
    fit = rank_rm(FORMULA, build_long_table(values, group), baseline=0, assume="mar", n_resamples=0)
    text = render_report(fit, posthoc=True, sensitivity={"deltas": [0]})
    prose = [line for line in text.splitlines() if not line.startswith("|")]
    assert [line for line in prose if re.search(r" [.,;:)]|\( |  |\.\.|None\b", line)] == []


def test_printing_a_fit_loads_no_template_engine():
    script = (
        "import sys; from nparld_missing import load_example, rank_rm; "
        f"repr(rank_rm({FORMULA!r}, load_example(), n_resamples=0)); "
        "print([name for name in ('jinja2', 'matplotlib') if name in sys.modules])"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert output.stdout.strip() == b"[]"

"""Render a tab's state as HTML. The templates escape all text, as the report's writer does."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, override

import jinja2
import pandas as pd
from markupsafe import Markup

from .._version import __version__
from ..diagnostics import (
    CombinedRemedy,
    Diagnostic,
    Option,
    OptionFormatter,
    Remedy,
    SetOption,
    capitalize_first,
    format_count,
    format_level,
    format_list,
    format_literal,
)
from ..pipeline.analysis import Analysis
from ..pipeline.remedies import is_applicable
from ..reporting.document import Block, BulletList, Document, Heading, WarningBox
from ..reporting.writers.html import encode_data_url, render_html
from .form import FIELD_TEXTS, compute_token
from .guard import MAX_UPLOAD_BYTES
from .importing import split_remedy
from .review import REPORT_FORMATS
from .state import TabState
from .table import Table

_REGIONS = ("file", "table", "question", "sidebar", "report", "plan", "alert")
"""Each has a template, and an element in shell.html."""
_MAX_CELL_CHARACTERS = 60
_REPLACED_SECTION = "To repeat this analysis"
"""The web app shows its own Python, which also reads and filters the file."""


@dataclass(frozen=True)
class FieldFormatter(OptionFormatter):
    """Name an option by the label of its field. `labels` is by keyword."""

    labels: Mapping[str, str]

    @override
    def format_option(self, option: Option) -> str:
        if option.name == "formula" and isinstance(option.value, str):
            return f"“{option.value}”"
        if option.name == "test" or option.name not in self.labels:
            return super().format_option(option)
        label = f"“{self.labels[option.name]}”"
        values = option.value if isinstance(option.value, tuple) else [option.value]
        has_scalars = all(isinstance(value, str | int | float) for value in values)
        return f"{label} ({format_list(map(format_level, values))})" if has_scalars else label

    @override
    def format_set_option(self, change: SetOption) -> str:
        return f"see “{self.labels[change.name]}”" if change.name in self.labels else ""

    @override
    def format_instruction(self, remedy: Remedy) -> str:
        if isinstance(remedy, CombinedRemedy):
            # The field of the first change leads the user to the others.
            return next(filter(None, map(self.format_instruction, remedy.changes)), "")
        return super().format_instruction(remedy)


def _create_formatter(form_name: str) -> FieldFormatter:
    texts = FIELD_TEXTS[form_name].items()
    return FieldFormatter(
        {
            item.get("keyword", name): item["label"]
            for name, item in texts
            if "{}" not in item["label"]
        }
    )


ANALYSIS_FORMATTER, PLAN_FORMATTER = map(_create_formatter, ("analysis", "plan"))


class RemedyView(NamedTuple):
    """`button_id` is empty if only the user can apply the remedy."""

    condition: str
    text: str
    button_id: str


def render_shell() -> str:
    template = _ENVIRONMENT.get_template("shell.html")
    return template.render(version=__version__, max_upload_bytes=MAX_UPLOAD_BYTES)


def render_regions(state: TabState, download_url: str) -> dict[str, str]:
    """Return the HTML of each region, and record its fields and remedies in `state`."""
    fields = [item for form in (state.form, state.plan_form) if form for item in form.sort_fields()]
    state.rendered_fields |= {item.id: item for item in fields}
    context = {
        "state": state,
        "form": state.form,
        "fields": fields,
        "review": state.review_task.result,
        "download_url": download_url,
    }
    return {name: _ENVIRONMENT.get_template(f"{name}.html").render(context) for name in _REGIONS}


def list_remedy_views(
    diagnostic: Diagnostic, formatter: FieldFormatter, buttons: dict[str, Remedy]
) -> list[RemedyView]:
    """Return the remedies to show, and add those that are buttons to `buttons`."""
    views: list[RemedyView] = []
    for remedy in diagnostic.remedies:
        text, button_id = formatter.format_remedy(remedy), ""
        if formatter is ANALYSIS_FORMATTER and is_applicable(split_remedy(remedy)[0]):
            text = capitalize_first(remedy.description or formatter.format_instruction(remedy))
            button_id = hashlib.sha256(ascii(remedy).encode()).hexdigest()[:16]
            buttons[button_id] = remedy
        elif text and not remedy.condition:
            text = f"Or {text}" if views else capitalize_first(text)
        if text:
            views.append(RemedyView(remedy.condition, text, button_id))
    return views


def _list_preview_rows(table: Table, names: list[str], row_count: int) -> list[tuple[str, ...]]:
    columns = (map(_format_cell, table.columns[name].iloc[:row_count]) for name in names)
    return list(zip(*columns, strict=True))


def _format_cell(value: Any) -> str:
    text = "" if pd.api.types.is_scalar(value) and pd.isna(value) else format_level(value)
    return text if len(text) <= _MAX_CELL_CHARACTERS else f"{text[:_MAX_CELL_CHARACTERS]}…"


def _split_sections(document: Document) -> Iterator[tuple[str, list[Block]]]:
    sections: list[tuple[str, list[Block]]] = [("Main result", [])]
    for block in document.blocks:
        if isinstance(block, Heading) and not block.is_minor:
            sections.append((block.text, []))
        else:
            sections[-1][1].append(block)
    return ((title, blocks) for title, blocks in sections if blocks and title != _REPLACED_SECTION)


def _has_remedies(block: Block) -> bool:
    items = block.items if isinstance(block, BulletList) else ()
    return any(isinstance(item, Diagnostic) and item.remedies for item in items)


def _render_block(block: Block) -> Markup:
    html = render_html(Document("", [block]).format_diagnostics(ANALYSIS_FORMATTER))
    # A table that scrolls must be reachable by keyboard.
    return Markup(html.replace('<div class="table', '<div tabindex="0" role="group" class="table'))


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__ or ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters |= {
    "token": compute_token,
    "with_noun": format_count,
    "level": format_level,
    "as_list": format_list,
    "literal": format_literal,
    "data_url": encode_data_url,
    "sections": _split_sections,
    "block": _render_block,
}
_ENVIRONMENT.tests |= {
    "diagnostic": lambda value: isinstance(value, Diagnostic),
    "warning_box": lambda block: isinstance(block, WarningBox),
    "with_remedies": _has_remedies,
}
_ENVIRONMENT.globals |= {
    "ANALYSIS_FORMATTER": ANALYSIS_FORMATTER,
    "PLAN_FORMATTER": PLAN_FORMATTER,
    "REPORT_FORMATS": REPORT_FORMATS,
    "DECLARATIONS": Analysis.get_declarations(),
    "list_preview_rows": _list_preview_rows,
    "list_remedy_views": list_remedy_views,
}

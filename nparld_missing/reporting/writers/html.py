"""Render a document as HTML."""

import base64
import re
from functools import cache

lazy import jinja2

from ..document import Document, Table
from .page_layout import fit_table
from .text import escape_control_characters


def render_html(document: Document) -> str:
    """Return a fragment for a notebook or the web app."""
    return _create_environment().get_template("body.html").render(document=document, is_page=False)


def render_html_page(document: Document) -> str:
    """Return a self-contained, printable page."""
    return _create_environment().get_template("page.html").render(document=document, is_page=True)


def encode_data_url(png: bytes) -> str:
    """Return a URL that embeds the image."""
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _compute_decimal_paddings(table: Table) -> list[list[float]]:
    """Return, by column and row, the digit widths on the right that align the decimal points."""
    paddings = []
    for column in table.columns:
        # A decimal point is half as wide as a digit.
        widths = [
            len(match[1]) + 0.5 if (match := re.search(r"\.(\d+)$", text)) else 0
            for text in column.texts
        ]
        max_width = max(widths, default=0)
        paddings.append([max_width - width for width in widths])
    return paddings


@cache
def _create_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: escape_control_characters(str(value)),
    )
    environment.filters.update(
        type_name=lambda block: type(block).__name__,
        fit_table=fit_table,
        compute_decimal_paddings=_compute_decimal_paddings,
        data_url=encode_data_url,
    )
    return environment

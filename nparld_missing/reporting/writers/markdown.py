"""Render a document as GitHub Flavored Markdown."""

import re
from collections.abc import Iterable, Iterator

from ..document import (
    Block,
    BulletList,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    Verbatim,
    WarningBox,
)
from .text import escape_control_characters

# An underscore between two letters or digits is not emphasis, and is more readable unescaped.
_INLINE_MARKUP = re.compile(r"[\\`*\[\]<>|$&#~^@]|(?<![^\W_])_|_(?![^\W_])")
_LIST_MARKER = re.compile(r"^(\s*\d*)([-+.)])(?=\s|$|--)")


def escape_markdown(text: str) -> str:
    """Return Markdown that renders as exactly `text`."""
    escaped = _INLINE_MARKUP.sub(r"\\\g<0>", escape_control_characters(text))
    return _LIST_MARKER.sub(r"\1\\\2", escaped)


def render_markdown(document: Document, figure_urls: Iterable[str]) -> str:
    """Return the document, with one of `figure_urls` for each of its pictures."""
    urls = iter(figure_urls)
    blocks = [_render_block(block, urls) for block in document.blocks]
    return "\n\n".join([f"# {escape_markdown(document.title)}", *blocks]) + "\n"


def _render_block(block: Block, figure_urls: Iterator[str]) -> str:
    match block:
        case Heading(text, is_minor):
            return f"{'###' if is_minor else '##'} {escape_markdown(text)}"
        case Paragraph(text):
            return escape_markdown(text)
        case BulletList(items):
            return "\n".join(f"- {escape_markdown(item)}" for item in items)
        case WarningBox(items, title):
            paragraphs = [f"**{escape_markdown(title)}**", *map(escape_markdown, items)]
            return "\n>\n".join(f"> {paragraph}" for paragraph in paragraphs)
        case Verbatim(text):
            # The fence is longer than any run of backticks, so that the text cannot close it.
            fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
            return "\n".join([fence, *map(escape_control_characters, block.lines), fence])
        case Table():
            parts = [_render_caption(block), _render_rows(block), escape_markdown(block.note)]
            return "\n\n".join(filter(None, parts))
        case Picture():
            return f"![{block.label or 'Figure'}]({next(figure_urls)})\n\n{_render_caption(block)}"


def _render_rows(table: Table) -> str:
    rows = [
        [escape_markdown(column.heading) for column in table.columns],
        [":--"] * table.label_count + ["--:"] * len(table.value_columns),
        *(map(escape_markdown, row) for row in table.rows),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _render_caption(block: Table | Picture) -> str:
    caption = escape_markdown(block.caption)
    return f"**{block.label}.** {caption}" if block.label else caption

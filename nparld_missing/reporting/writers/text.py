"""Render a document as plain text."""

import re
import sys
import textwrap
import unicodedata

from ..document import (
    Block,
    BulletList,
    Document,
    Heading,
    Paragraph,
    Table,
    Verbatim,
    WarningBox,
)

_MIN_LINE_WIDTH = 78
_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def escape_control_characters(text: str) -> str:
    """Replace the characters that act on a terminal or corrupt a file with Python escapes."""
    return _CONTROL_CHARACTER.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def measure_text(text: str) -> int:
    """Return the width of `text` in terminal columns."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if not unicodedata.combining(character)
    )


def render_text(document: Document) -> str:
    """Return the document without its pictures. Prose is wrapped to the widest table."""
    tables = {
        index: _render_table(block)
        for index, block in enumerate(document.blocks)
        if isinstance(block, Table)
    }
    width = max(
        [_MIN_LINE_WIDTH, *(measure_text(line) for table in tables.values() for line in table)]
    )
    lines = [escape_control_characters(document.title).center(width).rstrip(), "=" * width]
    for index, block in enumerate(document.blocks):
        lines += tables[index] if index in tables else _render_prose(block, width)
    return _replace_unencodable_symbols("\n".join([*lines, "=" * width]))


def _replace_unencodable_symbols(text: str) -> str:
    # Redirected output on Windows is cp1252, in which print would raise for these symbols.
    try:
        "≤∞".encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeError, LookupError:
        return re.sub(r"≤ (?=\d)", "<=", text).replace("∞", "inf")
    return text


def _wrap_text(text: str, width: int, prefix: str = "") -> list[str]:
    return textwrap.wrap(
        escape_control_characters(text),
        width,
        initial_indent=escape_control_characters(prefix),
        subsequent_indent=" " * len(prefix),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _render_prose(block: Block, width: int) -> list[str]:
    match block:
        case Heading(text, is_minor):
            return ["", *_wrap_text(text, width), *([] if is_minor else ["-" * width])]
        case Paragraph(text):
            return _wrap_text(text, width)
        case BulletList(items):
            return [line for item in items for line in _wrap_text(item, width, "* ")]
        case WarningBox(items, title):
            lines = _wrap_text(title, width - 2) + _render_prose(BulletList(items), width - 2)
            return [*(f"! {line}" for line in lines), ""]
        case Verbatim():
            return list(map(escape_control_characters, block.lines))
    return []


def _render_table(table: Table) -> list[str]:
    if not table.header:
        return _render_facts(table)
    padded_columns = []
    for index, column in enumerate(table.columns):
        cells = list(map(escape_control_characters, [column.heading, *column.texts]))
        width = max(map(measure_text, cells))
        justify = str.ljust if index < table.label_count else str.rjust
        # str.ljust counts characters, of which some take two terminal columns or none.
        padded_columns.append(
            [justify(cell, width + len(cell) - measure_text(cell)) for cell in cells]
        )
    lines = ["  ".join(row).rstrip() for row in zip(*padded_columns, strict=True)]
    return lines + _wrap_text(table.note, _MIN_LINE_WIDTH)


def _render_facts(table: Table) -> list[str]:
    indent = max((len(name) for name, _ in table.rows), default=0) + 3
    return [
        line
        for name, value in table.rows
        for line in _wrap_text(value, _MIN_LINE_WIDTH, f"{name}:".ljust(indent))
    ]

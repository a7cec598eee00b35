"""Render the Jinja templates in `templates/` to the blocks of a `Document`.

A template starts a block by calling a method of `BlockBuilder`. The text up to the next such call
belongs to that block:

    {{ heading() }} Methods
    {{ paragraph() }}
    % if study.is_rank_based
      Groups were compared by the win probability.
    % endif
    {{ table(tables.primary) }} The caption.
    {{ note() }} The note under the table.

The output is never parsed, so a user's label cannot become markup; the writers escape it. Jinja
buffers a macro's output, so a macro can return text but cannot start a block. Use `include`.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, override

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from jinja2.ext import Extension
from jinja2.lexer import TOKEN_DATA, Token, TokenStream
lazy from matplotlib.figure import Figure

from ..diagnostics import capitalize_first, format_count, format_list
from .document import Block, BulletList, Heading, Paragraph, Table, WarningBox
from .formatting import format_percent
lazy from .plots.canvas import Canvas, render_figure

TEMPLATE_DIRECTORY = Path(__file__).with_name("templates")


def render_blocks(template_name: str, context: Mapping[str, Any]) -> list[Block]:
    """Return the blocks that a template, named without ".jinja", produces from `context`."""
    builder = BlockBuilder()
    template = _create_environment().get_template(f"{template_name}.jinja")
    # Rendering is lazy, so each chunk arrives after the call that started its block.
    for chunk in template.generate({**context, **builder.functions}):
        builder.chunks.append(chunk)
    builder.finish_block()
    return builder.blocks


class BlockBuilder:
    """Collect a template's output into blocks. A block without text is omitted."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.chunks: list[str] = []
        self._add_block: Callable[[str], None] = _reject_text

    @property
    def functions(self) -> dict[str, Callable[..., str]]:
        """The functions that a template calls. Each returns an empty string."""
        return {
            "heading": lambda: self._start_block(Heading),
            "subheading": lambda: self._start_block(lambda text: Heading(text, is_minor=True)),
            "paragraph": lambda: self._start_block(Paragraph),
            "table": lambda table: self._start_block(lambda text: replace(table, caption=text)),
            "note": lambda: self._start_text(self._set_note),
            "figure": self._start_figure,
            "facts": lambda: self._start_block(lambda text: Table.from_facts([], text)),
            "fact": lambda name: self._start_text(lambda text: self._add_fact(name, text)),
            "item": lambda: self._start_text(self._add_item),
            "warning_box": self._start_warning_box,
            "bullets": lambda items: self._insert_blocks([BulletList(items)] if items else []),
            "insert": self._insert_blocks,
        }

    def finish_block(self) -> None:
        if text := re.sub(" +", " ", "".join(self.chunks)).strip(" "):
            self._add_block(text)
        self.chunks.clear()

    def _start_text(self, add_block: Callable[[str], None]) -> str:
        self.finish_block()
        self._add_block = add_block
        return ""

    def _start_block(self, build_block: Callable[[str], Block]) -> str:
        return self._start_text(lambda text: self.blocks.append(build_block(text)))

    def _start_figure(self, draw: Callable[[Canvas], Figure]) -> str:
        return self._start_block(lambda caption: render_figure(draw, caption))

    def _start_warning_box(self, items: list[str]) -> str:
        # Diagnostics stay objects, since each interface formats their options and ids itself.
        return self._start_block(lambda title: WarningBox(items, title))

    def _insert_blocks(self, blocks: Iterable[Block]) -> str:
        self._start_text(_reject_text)
        self.blocks += blocks
        return ""

    def _pop_table(self) -> Table:
        table = self.blocks.pop()
        if not isinstance(table, Table):
            raise TypeError(f"note() and fact() must follow a table; got {table!r}.")
        return table

    def _set_note(self, text: str) -> None:
        self.blocks.append(replace(self._pop_table(), note=text))

    def _add_fact(self, name: str, text: str) -> None:
        table = self._pop_table() if self.blocks else Table.from_facts([])
        rows = [(row_name, value) for row_name, value in table.rows]
        self.blocks.append(Table.from_facts([*rows, (name, text)], table.caption))

    def _add_item(self, text: str) -> None:
        if isinstance(previous := self.blocks[-1], BulletList):
            self.blocks[-1] = BulletList([*previous.items, text])
        else:
            self.blocks.append(BulletList([text]))


def _reject_text(text: str) -> None:
    raise ValueError(f"A template has text outside any block: {text!r}.")


class _LineJoiner(Extension):
    """Turn the line breaks of a template's own text into spaces, but not those in its values."""

    @override
    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        for token in stream:
            is_text = token.type == TOKEN_DATA
            yield token._replace(value=re.sub(r"\s+", " ", token.value)) if is_text else token


def _format_sentence(text: str) -> str:
    """Add a capital and a full stop. A first word with its own capital, as "mAb", is unchanged."""
    text = text.strip(" ")
    return f"{capitalize_first(text) if text.split(' ')[0].islower() else text}. "


@cache
def _create_environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(TEMPLATE_DIRECTORY),
        extensions=[_LineJoiner],
        line_statement_prefix="%",
        undefined=StrictUndefined,
        auto_reload=False,
    )
    environment.filters |= {
        "sentence": _format_sentence,
        "capitalize_first": capitalize_first,
        "as_list": format_list,
        "with_noun": format_count,
        "integer": "{:,}".format,
        "percent": format_percent,
    }
    return environment

"""The format-independent model of summaries and reports.

All text in a `Document` is literal: each writer escapes it for its own format. A `Diagnostic` may
stand for the text of a paragraph, a list item, a table cell or a table note.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ..diagnostics import PYTHON_FORMATTER, Diagnostic, Option, OptionFormatter, ReportFormatter


class OptionText(str):
    """A text followed by the option that selects it, in the terms of each interface.

    A report shows the text alone.
    """

    text: str
    option: Option

    def __new__(cls, text: str, option: Option) -> Self:
        self = super().__new__(cls, f"{text} ({PYTHON_FORMATTER.format_option(option)})")
        self.text, self.option = text, option
        return self

    def __reduce__(self) -> tuple[type[Self], tuple[str, Option]]:
        return type(self), (self.text, self.option)

    def to_text(self, formatter: OptionFormatter) -> str:
        if isinstance(formatter, ReportFormatter):
            return self.text
        return f"{self.text} ({formatter.format_option(self.option)})"


@dataclass(frozen=True)
class Heading:
    """The heading of a section or, with `is_minor`, of a subsection."""

    text: str
    is_minor: bool = False


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class BulletList:
    items: Sequence[str]


@dataclass(frozen=True)
class WarningBox:
    """Warnings about the results that follow. Every format highlights them."""

    items: Sequence[str]
    title: str = "Read this first"


@dataclass(frozen=True)
class Verbatim:
    """Text for copying, such as a file's content. Its line breaks, spaces and quotes are kept."""

    text: str

    @property
    def lines(self) -> list[str]:
        return self.text.replace("\r\n", "\n").rstrip("\n").split("\n")


class RawColumn(NamedTuple):
    """A spreadsheet column: unrounded numbers, or a label in every row."""

    heading: str
    values: Sequence[object]
    is_pvalue: bool = False


@dataclass(frozen=True)
class Column:
    """One column of a `Table`.

    Attributes
    ----------
    texts : sequence of str
        The formatted cells, such as "0.61 (0.52 to 0.70)".
    raw : sequence of RawColumn
        What a spreadsheet gets instead, such as the estimates and both limits. By default it gets
        `texts`.
    """

    heading: str
    texts: Sequence[str]
    raw: Sequence[RawColumn] = ()

    @classmethod
    def concatenate(cls, columns: Sequence[Self]) -> Self:
        """Stack columns of one structure vertically, under the headings of the first."""
        texts = [text for column in columns for text in column.texts]
        if not any(column.raw for column in columns):
            return cls(columns[0].heading, texts)
        raw = [
            parts[0]._replace(values=[value for part in parts for value in part.values])
            for parts in zip(*(column.spreadsheet_columns for column in columns), strict=True)
        ]
        return cls(columns[0].heading, texts, raw)

    @property
    def spreadsheet_columns(self) -> Sequence[RawColumn]:
        return self.raw or [RawColumn(self.heading, self.texts)]

    def take(self, rows: Iterable[int]) -> Self:
        """Return the column with only the rows at these indices."""
        rows = list(rows)
        raw = [part._replace(values=[part.values[row] for row in rows]) for part in self.raw]
        return replace(self, texts=[self.texts[row] for row in rows], raw=raw)


class _Captioned:
    caption: str
    label: str

    @property
    def full_caption(self) -> str:
        return f"{self.label}. {self.caption}" if self.label else self.caption


@dataclass(frozen=True)
class Table(_Captioned):
    """Left-aligned columns that identify each row, then right-aligned columns of values.

    `label`, such as "Table 2", is set by `number_captions`.
    """

    label_columns: Sequence[Column]
    value_columns: Sequence[Column] = ()
    caption: str = ""
    note: str = ""
    label: str = ""

    @classmethod
    def from_rows(
        cls,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        label_count: int,
        caption: str = "",
        note: str = "",
    ) -> Self:
        """Build a table whose first `label_count` columns are label columns."""
        columns = [Column(heading, texts) for heading, *texts in zip(header, *rows, strict=True)]
        return cls(columns[:label_count], columns[label_count:], caption, note)

    @classmethod
    def from_facts(cls, facts: Sequence[tuple[str, str]], caption: str = "") -> Self:
        """Build a table of (name, value) pairs, which has no header."""
        return cls.from_rows(("", ""), facts, label_count=2, caption=caption)

    @property
    def columns(self) -> list[Column]:
        return [*self.label_columns, *self.value_columns]

    @property
    def label_count(self) -> int:
        return len(self.label_columns)

    @property
    def header(self) -> list[str]:
        """The headings of the columns; empty for a table of facts."""
        headings = [column.heading for column in self.columns]
        return headings if any(headings) or self.value_columns else []

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.texts for column in self.columns), strict=True))


@dataclass(frozen=True)
class Picture(_Captioned):
    """A rendered figure. `width` and `height` are in inches, and `label` is as in `Table`."""

    png: bytes
    width: float
    height: float
    caption: str
    label: str = ""


type Block = Heading | Paragraph | BulletList | WarningBox | Verbatim | Table | Picture


@dataclass(frozen=True)
class Document:
    title: str
    blocks: Sequence[Block]

    @property
    def pictures(self) -> list[Picture]:
        return [block for block in self.blocks if isinstance(block, Picture)]

    def format_diagnostics(self, formatter: OptionFormatter) -> Self:
        """Return a copy in which each `Diagnostic` is plain text in the terms of `formatter`."""
        return replace(self, blocks=[_format_block(block, formatter) for block in self.blocks])


def _format_block(block: Block, formatter: OptionFormatter) -> Block:
    def format_text(text: str) -> str:
        return text.to_text(formatter) if isinstance(text, Diagnostic | OptionText) else text

    def format_column(column: Column) -> Column:
        return replace(column, texts=list(map(format_text, column.texts)))

    match block:
        case Paragraph(text):
            return Paragraph(format_text(text))
        case BulletList(items) | WarningBox(items):
            return replace(block, items=list(map(format_text, items)))
        case Table():
            return replace(
                block,
                label_columns=list(map(format_column, block.label_columns)),
                value_columns=list(map(format_column, block.value_columns)),
                note=format_text(block.note),
            )
    return block


def number_captions(blocks: Iterable[Block], prefix: str = "") -> list[Block]:
    """Label each block that has a caption: "Table 1", "Figure 1", or "Table S1" with a prefix."""
    counts = Counter[str]()
    numbered_blocks: list[Block] = []
    for block in blocks:
        if isinstance(block, Table | Picture) and block.caption:
            noun = "Table" if isinstance(block, Table) else "Figure"
            counts[noun] += 1
            block = replace(block, label=f"{noun} {prefix}{counts[noun]}")
        numbered_blocks.append(block)
    return numbered_blocks


def build_list_section(heading: str, items: Sequence[str]) -> list[Block]:
    """Return a heading and a list, or no block if `items` is empty."""
    return [Heading(heading), BulletList(items)] if items else []

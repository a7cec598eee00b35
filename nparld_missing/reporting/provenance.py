"""Where the rows of a saved analysis came from, for the end of its report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..diagnostics import Diagnostic, format_list, format_literal
from .columns import build_number_column
from .document import Block, BulletList, Column, Heading, Paragraph, Table, Verbatim
lazy from ..preprocessing.filters import FilterEffect

_FILTER_NOTE = (
    "A filter with = keeps the rows with those values, and one with != removes them; no value "
    "means a blank. A comparison removes blanks too. Each acts on the rows that the filters above "
    "it kept. A subject counts as removed when none of their rows remains."
)


@dataclass(frozen=True)
class Provenance:
    """The data file, the filters and the analysis file of one run.

    Attributes
    ----------
    file_name : str or None
        Without its directory. None for a table in memory, which has no digest either.
    row_count : int
        The number of rows read, before any filter.
    secondary_filters : dict
        The filters of each secondary outcome that has rows of its own.
    diagnostics : list of Diagnostic
        The notes from reading, filtering and reshaping.
    options : dict
        The user-specified keys of the analysis, but for the data file and any subject's id.
    """

    file_name: str | None
    sha256: str | None
    sheet: str | None
    row_count: int
    filters: Sequence[FilterEffect]
    secondary_filters: Mapping[str, Sequence[FilterEffect]]
    diagnostics: Sequence[Diagnostic]
    options: Mapping[str, Any]
    toml: str

    def format_call(self, changes: Mapping[str, Any]) -> str:
        """Return the Python call that repeats the run, with `changes` to its keys."""
        options = {"formula": self.options["formula"], **self.options, **changes}
        pairs = (f"{key}={format_literal(value)}" for key, value in options.items())
        return f"Analysis({', '.join(pairs)}).run(data)"

    def to_blocks(self, changed_keys: Sequence[str] = ()) -> list[Block]:
        facts = {
            "File": self.file_name or "none: the table was in memory, so no digest was checked",
            "SHA-256": self.sha256,
            "Sheet": self.sheet,
            "Rows read": f"{self.row_count:,}",
            "Filters": None if self.filters else "none",
        }
        keys = format_list(f"“{key}”" for key in changed_keys)
        exception = f" For this report, the call above replaces {keys}." if keys else ""
        return [
            Heading("The data"),
            Table.from_facts([(name, text) for name, text in facts.items() if text is not None]),
            *self.build_filter_tables(),
            *([BulletList(self.diagnostics)] if self.diagnostics else []),
            Heading("The analysis file"),
            Paragraph(f"Every choice of this run, in the format of a saved analysis.{exception}"),
            Verbatim(self.toml.rstrip("\n")),
        ]

    def build_filter_tables(self) -> list[Block]:
        by_caption = {"What each filter removed.": self.filters} | {
            f"What each filter removed, for the secondary outcome {name}.": filters
            for name, filters in self.secondary_filters.items()
        }
        return [_build_filter_table(*item) for item in by_caption.items() if item[1]]


def _build_filter_table(caption: str, filters: Sequence[FilterEffect]) -> Table:
    names = [
        f"{effect.text} (after reshaping)" if effect.is_after_reshaping else effect.text
        for effect in filters
    ]
    counts = [
        build_number_column("Rows removed", [effect.removed_row_count for effect in filters]),
        build_number_column("Subjects removed", [e.removed_subject_count for e in filters]),
    ]
    return Table([Column("Filter", names)], counts, caption, _FILTER_NOTE)

"""Record which fit and comparison a follow-up belongs to, so that a report can check it."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Literal

import pandas as pd

from ..diagnostics import Diagnostic, emit_warnings, format_list
from ..options.types import Direction
from .fit import Fit

type TableType = Literal[
    "posthoc", "wins", "trend", "simple effects", "contrast", "letters", "means", "changes"
]

_TITLE_PREFIXES = frozendict(
    {
        "posthoc": "Comparisons",
        "wins": "Win probabilities",
        "simple effects": "Simple effects",
        "letters": "Compact letter display",
        "means": "Least-squares means",
        "changes": "Least-squares mean changes from baseline",
    }
)


@dataclass(frozen=True)
class TableOrigin:
    """Which factors a follow-up table compares, and how."""

    kind: TableType
    term: tuple[str, ...] = ()
    """The factors compared. That of a trend comes last."""
    by: tuple[str, ...] = ()
    references: tuple[tuple[str, str], ...] = ()
    """Each factor whose levels are compared with one of them, and that level's label."""
    better: Direction | None = None
    """Which values win."""
    is_pointwise: bool = False
    """Whether a post-hoc table is not adjusted for multiplicity."""

    def format_title(self, name_of: Callable[[str], str] = str) -> str:
        """Return the table's title. `name_of` may replace a factor's name with its label."""
        term = [name_of(name) for name in self.term]
        if self.kind == "contrast":
            return "Test of a contrast"
        if not term:
            title = _TITLE_PREFIXES[self.kind]
        elif self.kind != "trend":
            title = f"{_TITLE_PREFIXES[self.kind]} of {':'.join(term)}"
        elif len(term) == 1:
            title = f"Trend over {term[0]}"
        else:
            title = f"Trend over {term[-1]}, compared between levels of {':'.join(term[:-1])}"
        return f"{title} by {format_list(map(name_of, self.by))}" if self.by else title


def annotate_table(
    table: pd.DataFrame, fit: Fit, origin: TableOrigin, diagnostics: Iterable[Diagnostic]
) -> pd.DataFrame:
    """Emit the warnings, and return `table` with its origin and notes in `attrs`.

    They are plain values, which Parquet can store.
    """
    table.attrs |= {
        "title": origin.format_title(),
        "comparison": asdict(origin),
        "call": fit.call,
        "fit": fit.fingerprint,
        "notes": emit_warnings(diagnostics),
    }
    return table


def get_origin(table: pd.DataFrame) -> TableOrigin | None:
    """Return None for a table that no follow-up call made, or that has lost its `attrs`."""
    return TableOrigin(**table.attrs["comparison"]) if "fit" in table.attrs else None

"""Find the column names in a grid of cells: below any title, and in one row or several."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise, zip_longest

import pandas as pd

from ..diagnostics import ManualStep, Option, SetReadOption, format_count, format_levels
from .base import CellIndex, ReadContext, format_rows, quote_cells
from .cells import is_measurement_text, is_numeric_text
from .error_cells import is_error_text

type Row = Sequence[str]

_MAX_DESCRIPTION_ROWS = 3
_MIN_NUMERIC_PROPORTION = 0.8
# What people type in a numeric column instead of a number.
_PLACEHOLDER = re.compile(
    r"[-–—?*x]+|n[./]?[da]\.?|missing|unknown|not \w+|withdr\w+|drop\w*( ?out)?|lost.*|refused"
    r"|died|dead|absent|b[dl]?l?o?[qld]|#.+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Header:
    """The column names, the first row of data, and the skipped rows of units, both from 0."""

    names: list[str]
    data_start: int
    description_rows: Sequence[int] = ()


def find_header(
    rows: Sequence[Row], context: ReadContext, merged: Mapping[CellIndex, str] = frozendict()
) -> Header:
    """Find the header among the first `rows` of a file.

    The cells are stripped, and skipped rows are empty. `merged` has the text of each cell that
    lies in a merged range.
    """
    return _HeaderFinder(rows, context, merged).find_header()


class _HeaderFinder:
    def __init__(
        self, rows: Sequence[Row], context: ReadContext, merged: Mapping[CellIndex, str]
    ) -> None:
        self._rows, self._context, self._merged = rows, context, merged
        self._start = context.leading_row_count or 0
        self._nonempty = [index for index in range(self._start, len(rows)) if any(rows[index])]

    def find_header(self) -> Header:
        rows, context = self._rows, self._context
        if not self._nonempty:
            raise context.build_error(
                code="empty-file",
                message="it contains no data.",
                remedies=[ManualStep("check that it is the right file")],
            )
        if context.header is not None:
            name_rows = self._resolve_header_option(context.header)
            return Header(_join_rows(rows, name_rows, self._merged), name_rows[-1] + 1)

        is_start_given = context.leading_row_count is not None
        main_row = self._nonempty[0] if is_start_given else self._skip_titles()
        name_rows = self._find_name_rows(main_row)
        names = _join_rows(rows, name_rows, self._merged)
        below = [index for index in self._nonempty if index > name_rows[-1]]
        if not is_start_given and len(name_rows) == 1:
            self._check_is_header(main_row, below)
        self._report_titles(name_rows[0])
        if len(name_rows) > 1:
            self._report_joined_rows(names, name_rows, main_row)
            # Below two rows of names, pandas writes the name of the index in a row of its own.
            first, *others = rows[below[0]] if below else [""]
            if not any(others) and context.find_id_columns([first]):
                return Header([first, *names[1:]], below[0] + 1)
        descriptions = self._find_descriptions(names, below) if context.skipped_rows is None else []
        if descriptions:
            self._report_descriptions(descriptions, name_rows)
        return Header(names, max(name_rows + descriptions) + 1, descriptions)

    def _get_rows(self, indices: Sequence[int]) -> list[Row]:
        return [self._rows[index] for index in indices]

    def _resolve_header_option(self, positions: Sequence[int]) -> list[int]:
        """Return the rows at `positions`, which count from the rows that `skiprows` leaves."""
        skipped = self._context.skipped_rows or ()
        remaining = [index for index in range(self._start, len(self._rows)) if index not in skipped]
        name_rows: list[int] = []
        for position in positions:
            earliest = remaining[position] if position < len(remaining) else len(self._rows)
            candidates = [i for i in self._nonempty if i >= earliest and i not in name_rows]
            if not candidates:
                raise self._context.build_error(
                    code="invalid-option",
                    message=t"{Option('header', position)} is below its last row. Rows count "
                    t"from 0.",
                    remedies=[SetReadOption("header", None, description="detect the header")],
                    fields={"option": "header"},
                )
            name_rows.append(candidates[0])
        return name_rows

    def _build_header_remedy(
        self, name_rows: Sequence[int], condition: str, description: str
    ) -> SetReadOption:
        skipped = self._context.skipped_rows or ()
        positions = [
            index - self._start - sum(row < index for row in skipped) for index in name_rows
        ]
        value = positions if len(positions) > 1 else positions[0]
        return SetReadOption("header", value, condition=condition, description=description)

    def _skip_titles(self) -> int:
        """Return the first row of the table. Titles fill fewer cells, and may have fewer fields."""
        rows, nonempty = self._rows, self._nonempty
        filled_counts = [sum(map(bool, row)) for row in rows]
        lengths = Counter(map(len, self._get_rows(nonempty[-max(len(nonempty) // 2, 2) :])))
        field_count = max(lengths, key=lambda length: (lengths[length], length))
        width = max(filled_counts[index] for index in nonempty if len(rows[index]) == field_count)
        wide_rows = [
            index
            for index in nonempty
            if 2 * filled_counts[index] > width and not rows[index][0].startswith("# ")
        ]
        first, *later = wide_rows or nonempty
        # Two rows of names may each fill half of the columns.
        upper, lower = first - 2, first - 1
        if upper in nonempty and 2 * filled_counts[upper] == 2 * filled_counts[lower] == width:
            are_complementary = sum(map(any, zip_longest(rows[upper], rows[lower]))) == width
            if are_complementary and _has_number(rows[first]):
                return upper
        # A title of several cells precedes a full row of words that has numbers below it.
        is_title = (
            later
            and filled_counts[first] < width <= filled_counts[later[0]]
            and not _has_number(rows[later[0]])
            and any(map(_has_number, self._get_rows(later)))
        )
        return later[0] if is_title else first

    def _find_name_rows(self, main_row: int) -> list[int]:
        """Add an adjacent row to `main_row`, if names are empty or duplicated without it."""
        if main_row - 1 in self._nonempty and self._is_upper_header(main_row):
            name_rows = [main_row - 1, main_row]
        elif main_row + 1 in self._nonempty and self._is_lower_header(main_row):
            name_rows = [main_row, main_row + 1]
        else:
            return [main_row]
        return [main_row] if _has_duplicates(_join_rows(self._rows, name_rows, {})) else name_rows

    def _is_upper_header(self, main_row: int) -> bool:
        """Test whether the row above distinguishes equal names, or supplies absent ones."""
        upper, names = self._rows[main_row - 1], self._rows[main_row]
        if _has_duplicates(names):
            return sum(map(bool, upper)) > 1
        supplied = [cell for cell, name in zip_longest(upper, names) if cell and not name]
        if self._context.find_id_columns(supplied):
            return True
        return len(supplied) > 1 and _has_spanning_name(upper, names)

    def _is_lower_header(self, main_row: int) -> bool:
        names, lower = self._rows[main_row], self._rows[main_row + 1]
        pairs = list(zip_longest(names, lower, fillvalue=""))
        unnamed_count = sum(bool(cell) and not name for name, cell in pairs)
        if not (_has_spanning_name(names, lower) or unnamed_count > 1):
            return False
        # A row of data would have an id in the first column.
        body = self._get_rows([index for index in self._nonempty if index > main_row + 1])
        id_column = next(index for index, pair in enumerate(pairs) if any(pair))
        id_count = sum(any(row[id_column : id_column + 1]) for row in body)
        lacks_id = not pairs[id_column][1] and 2 * id_count > len(body)
        return lacks_id or self._is_description(lower, body)

    def _find_descriptions(self, names: list[str], below: list[int]) -> list[int]:
        """Return the rows of units or descriptions at the start of `below`."""
        for count in range(min(_MAX_DESCRIPTION_ROWS, len(below) - 1), 0, -1):
            head, body = self._get_rows(below[:count]), self._get_rows(below[count:])
            # Qualtrics marks the last of its header rows, and its answers may all be words.
            if any(cell.startswith('{"ImportId"') for cell in head[-1]) or all(
                row != names and self._is_description(row, body) for row in head
            ):
                return below[:count]
        return []

    def _is_description(self, row: Row, body: Sequence[Row]) -> bool:
        """Test whether `row` has words above numbers, and nothing like a value of its column."""
        # Dashes may mean "no unit", or draw a rule below the names.
        if all(re.fullmatch("[-–—=_]*", text) for text in row):
            body_cells = {cell for other in body for cell in other if cell}
            return body_cells.isdisjoint(row) and any(map(is_measurement_text, body_cells))
        missing = self._context.missing_texts | {code.text for code in self._context.na.codes}
        texts = {i: text for i, text in enumerate(row) if text not in missing and _is_value(text)}
        if any(map(is_measurement_text, texts.values())):
            return False
        is_above_numbers = False
        for index, text in texts.items():
            cells = [other[index] for other in body if index < len(other)]
            cells = [cell for cell in cells if cell not in missing]
            if _mask_digits(text) in map(_mask_digits, cells):
                return False
            values = list(filter(_is_value, cells))
            # A word in the first column alone may be an id among numeric ids.
            if values and (index or len(texts) > 1) and not is_above_numbers:
                numeric_count = sum(map(is_measurement_text, values))
                is_above_numbers = numeric_count >= _MIN_NUMERIC_PROPORTION * len(values)
        return is_above_numbers

    def _check_is_header(self, main_row: int, below: list[int]) -> None:
        """Raise if the names are all numbers, or are numbers and words that recur below."""
        names = self._rows[main_row]
        body = [row for row in self._get_rows(below) if row != names]
        has_recurring_word = _has_number(names) and any(
            sum(row[index : index + 1] == [name] for row in body) > 1
            for index, name in enumerate(names)
            if name and not is_numeric_text(name)
        )
        if has_recurring_word or all(map(is_numeric_text, filter(None, names))):
            number = main_row + 1
            raise self._context.build_error(
                code="missing-header",
                message=f"row {number} looks like data ({format_levels(filter(None, names), 4)}), "
                "not like column names.",
                remedies=[
                    ManualStep("add a row of names"),
                    self._build_header_remedy(
                        [main_row], "it is one", f"take the names from row {number}"
                    ),
                ],
                fields={"row": number},
            )

    def _report_titles(self, first_name_row: int) -> None:
        if not (titles := [index for index in self._nonempty if index < first_name_row]):
            return
        title = quote_cells([next(filter(None, self._rows[titles[0]]))])
        remedy = SetReadOption(
            "header", condition="that is wrong", description="give the row of the names, from 0"
        )
        self._context.add_note(
            code="skipped-title-rows",
            message=t"the column names were taken from row {first_name_row + 1}, skipping "
            t"{format_count(len(titles), 'row')} above it ({title}).",
            remedies=[remedy],
            fields={"rows": [index + 1 for index in titles]},
        )

    def _report_joined_rows(self, names: list[str], name_rows: list[int], main_row: int) -> None:
        columns = zip_longest(names, *self._get_rows(name_rows), fillvalue="")
        example = next((name for name, *parts in columns if name not in parts), names[-1])
        numbers = [index + 1 for index in name_rows]
        condition = f"row {main_row + 1} alone contains the names"
        self._context.add_note(
            code="joined-header-rows",
            message=f"{format_rows(numbers)} were joined into names such as {example!r}.",
            remedies=[self._build_header_remedy([main_row], condition, "take them from that row")],
            fields={"rows": numbers},
        )

    def _report_descriptions(self, descriptions: list[int], name_rows: list[int]) -> None:
        numbers = [index + 1 for index in descriptions]
        cells = quote_cells(filter(None, self._rows[descriptions[0]]))
        description = "read every row below the names as data"
        self._context.add_note(
            code="skipped-description-rows",
            message=t"units or descriptions in {format_rows(numbers)} were skipped ({cells}).",
            remedies=[self._build_header_remedy(name_rows, "that is wrong", description)],
            fields={"rows": numbers},
        )


def _has_number(row: Row) -> bool:
    return any(map(is_numeric_text, row))


def _has_duplicates(names: Row) -> bool:
    nonempty = list(filter(None, names))
    return len(set(nonempty)) < len(nonempty)


def _has_spanning_name(upper: Row, lower: Row) -> bool:
    """Test whether a name in `upper` is above two adjacent names in `lower`."""
    columns = zip_longest(upper, lower, fillvalue="")
    return any(
        top and bottom and next_bottom and next_top in ("", top)
        for (top, bottom), (next_top, next_bottom) in pairwise(columns)
    )


def _is_value(text: str) -> bool:
    return not (_PLACEHOLDER.fullmatch(text) or is_error_text(text))


def _mask_digits(text: str) -> str:
    return re.sub(r"\d+", "0", text)


def _join_rows(
    rows: Sequence[Row], name_rows: list[int], merged: Mapping[CellIndex, str]
) -> list[str]:
    """Join the rows of a header. A name above several columns is written only above the first."""
    if len(name_rows) == 1:
        return list(rows[name_rows[0]])
    columns = zip_longest(*(rows[index] for index in name_rows), fillvalue="")
    levels = [list(column) for column in columns]
    rows_with_merges = {row for row, _ in merged}
    for level, row in enumerate(name_rows):
        for index, parts in enumerate(levels):
            parts[level] = merged.get((row, index), parts[level])
        # Merged cells state exactly how far each name extends.
        if row in rows_with_merges:
            continue
        for left, parts in pairwise(levels):
            have_subnames = any(left[level + 1 :]) and any(parts[level + 1 :])
            if not parts[level] and have_subnames and left[:level] == parts[:level]:
                parts[level] = left[level]
    return [" ".join(part for part, _ in groupby(filter(None, parts))) for parts in levels]


def name_columns(frame: pd.DataFrame, names: Sequence[str], context: ReadContext) -> pd.DataFrame:
    """Replace positional column labels with `names`, and drop the unnamed empty columns."""
    by_position = {index: name for index, name in enumerate(names) if name}
    kept = [index for index in frame if index in by_position or frame[index].notna().any()]
    labels = [by_position.get(index, f"column {index + 1}") for index in kept]
    for name, count in Counter(labels).items():
        if count > 1:
            raise context.build_error(
                code="duplicate-columns",
                message=f"several columns are named {name!r}.",
                remedies=[ManualStep("rename all but one")],
                fields={"column": name},
            )
    return (frame if len(kept) == frame.shape[1] else frame[kept]).set_axis(labels, axis=1)

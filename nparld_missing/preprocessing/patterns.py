"""Split names into fields by a pattern such as "{outcome}_{week}".

The names are the columns of a wide table, or the values of a column that combines two factors.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import Any, NamedTuple, Self

from ..diagnostics import DesignError, Diagnostic, ManualStep, Reshape, format_levels
from .columns import MAX_LISTED_COLUMNS
from .times import REFERENCE_EVENTS, is_time_label, tokenize_label

OUTCOME_FIELD = "outcome"
EXAMPLE_PATTERN = '"{outcome}_{week}"'
_MAX_FIELDS = 5
_MAX_SPLITS_PER_NAME = 200
_MAX_NAME_LENGTH = 256
# Adjacent placeholders are split between letters and digits, before a capital, or at a space.
_WORD_BOUNDARY = r"(?<=\D)(?=\d)|(?<=\d)(?=\D)|(?<=[a-z])(?=[A-Z])|(?=\s)"

type Parts = tuple[str, ...]
"""The text of each field."""
type SplitScorer = Callable[[Parts, list[int]], tuple[int, ...]]
"""Scores a candidate split, given for each part the number of names that can have it."""


class WideColumn(NamedTuple):
    """A column's outcome, which is None without {outcome}, and its level of each factor."""

    outcome: str | None
    visit: Parts


@dataclass(frozen=True)
class Pattern:
    """A parsed pattern. `literals` are the texts before, between and after the `fields`."""

    text: str
    fields: Parts
    literals: Parts

    @classmethod
    def from_text(cls, text: Any, example: str = EXAMPLE_PATTERN) -> Self:
        """Parse `text`, or raise an error that shows `example`."""
        pieces = re.split(r"\{([^{}]*)\}", text) if isinstance(text, str) else [""]
        pattern = cls(text, tuple(field.strip() for field in pieces[1::2]), tuple(pieces[::2]))
        has_distinct_names = len(set(pattern.fields) - {""}) == len(pattern.fields) <= _MAX_FIELDS
        has_stray_brace = re.search("[{}]", "".join(pattern.literals))
        if not (pattern.factors and has_distinct_names) or has_stray_brace:
            raise DesignError(
                code="invalid-pattern",
                message=f"The pattern {text!r} is invalid.",
                remedies=[
                    ManualStep(
                        f"write it like {example}, with the name of each new factor once in "
                        f"braces, and at most {_MAX_FIELDS}"
                    )
                ],
            )
        return pattern

    @property
    def factors(self) -> Parts:
        return tuple(field for field in self.fields if field != OUTCOME_FIELD)

    def _split_names(self, names: Sequence[str], score: SplitScorer) -> dict[str, Parts]:
        """Return the best-scoring split of each name that fits. A separator may occur twice."""
        candidates = {
            name: list(islice(self._generate_splits(name), _MAX_SPLITS_PER_NAME)) for name in names
        }
        name_counts: Counter[tuple[int, str]] = Counter()
        for splits in candidates.values():
            name_counts.update({field_part for parts in splits for field_part in enumerate(parts)})

        def score_candidate(parts: Parts) -> tuple[int, ...]:
            counts = [name_counts[field_part] for field_part in enumerate(parts)]
            return score(tuple(map(str.strip, parts)), counts)

        return {
            name: tuple(map(str.strip, max(splits, key=score_candidate)))
            for name, splits in candidates.items()
            if splits
        }

    def _generate_splits(self, name: str) -> Iterator[Parts]:
        prefix, *separators, suffix = self.literals
        if name.startswith(prefix) and name.endswith(suffix) and len(name) <= _MAX_NAME_LENGTH:
            yield from _split_text(name[len(prefix) : len(name) - len(suffix)], separators)

    def match_columns(self, names: Sequence[str], *, require_all: bool) -> dict[str, WideColumn]:
        """Return the columns of a wide table that belong to a visit.

        With `require_all`, the user listed the `names`, and each must fit.
        """
        splits = self._split_names(names, self._score_column_split)
        columns = {name: self._to_wide_column(parts) for name, parts in splits.items()}
        if not require_all:
            columns = _drop_unrelated_columns(columns)
        elif mismatches := [name for name in names if name not in columns]:
            raise DesignError(
                code="pattern-mismatch",
                message=f"The pattern {self.text!r} does not fit {format_levels(mismatches)}.",
                remedies=[
                    ManualStep("change the pattern"),
                    ManualStep("leave those columns out of the list"),
                ],
                fields={"values": mismatches},
            )
        if len({column.visit for column in columns.values()}) < 2:
            raise DesignError(
                code="pattern-mismatch",
                message=f"The pattern {self.text!r} does not fit the columns of two or more "
                f"visits. The columns are {format_levels(names, MAX_LISTED_COLUMNS)}.",
                remedies=[
                    ManualStep(
                        f"change it: the pattern for 'pain_w0' and 'pain_w4' is {EXAMPLE_PATTERN}"
                    )
                ],
            )
        return columns

    def _to_wide_column(self, parts: Parts) -> WideColumn:
        by_field = dict(zip(self.fields, parts, strict=True))
        return WideColumn(by_field.pop(OUTCOME_FIELD, None), tuple(by_field.values()))

    def _score_column_split(self, parts: Parts, name_counts: list[int]) -> tuple[int, ...]:
        """Prefer pain at week_4 for "pain_week_4", and pain_max at w4 for "pain_max_w4"."""
        outcome, visit = self._to_wide_column(parts)
        shared_count = sum(count > 1 for count in name_counts)
        time_length = sum(len(level) for level in visit if is_time_label(level))
        return shared_count, time_length, prod(name_counts), len(outcome or "")

    def check_visit_levels(self, columns: Mapping[str, WideColumn]) -> list[Diagnostic]:
        """Return a note for each factor that has a level such as "mean" among its times."""
        diagnostics = []
        for axis, factor in enumerate(self.factors):
            levels = {column.visit[axis] for column in columns.values()}
            non_times = {level for level in levels if not _may_be_time(level)}
            if not non_times or len(levels - non_times) < 2:
                continue
            suspects = [name for name, column in columns.items() if column.visit[axis] in non_times]
            remedy = Reshape(
                "wide",
                [name for name in columns if name not in suspects],
                {"pattern": self.text},
                condition="they are not visits",
                description="list the visits' columns as well",
            )
            diagnostics.append(
                Diagnostic(
                    code="non-visit-columns",
                    message=f"The pattern {self.text!r} also fits {format_levels(suspects)}, so "
                    f"{factor!r} has levels that are not times: "
                    f"{format_levels(sorted(non_times))}.",
                    remedies=[remedy],
                    fields={"factor": factor, "columns": suspects, "levels": sorted(non_times)},
                )
            )
        return diagnostics

    def split_values(self, texts: Sequence[str]) -> dict[str, tuple[str | None, ...]]:
        """Return the level of each field, for the texts that fit or are a visit alone.

        A visit before randomisation may have no arm, such as "Baseline" beside "Drug_Week4". Its
        other levels are None.
        """
        if len(self.fields) > 1 and self.literals[-2].casefold() == "_arm_":
            splits = self._split_redcap_events(texts)
        else:
            splits = self._split_names(texts, _score_value_split)
        axes = range(len(self.fields))
        time_axes = [
            axis
            for axis in axes
            if 2 * sum(is_time_label(parts[axis]) for parts in splits.values()) > len(splits)
        ]
        levels: dict[str, tuple[str | None, ...]] = dict(splits)
        if len(time_axes) == 1:
            for text in filter(is_time_label, texts):
                if text not in splits or not is_time_label(splits[text][time_axes[0]]):
                    levels[text] = tuple(text if axis in time_axes else None for axis in axes)
        return levels

    def _split_redcap_events(self, texts: Sequence[str]) -> dict[str, Parts]:
        """Split at the last "_arm_", as in "upper_arm_scan_arm_2".

        REDCap truncates event names, and distinguishes equal ones as "x_arm_1" and "x_arm_1b".
        The letter belongs to the visit, so the second is the visit "x_b" of arm 1.
        """
        splits = self._split_names(texts, lambda parts, _: (-len(parts[-1]),))
        arms = {parts[-1] for parts in splits.values()}
        for text, (*others, visit, arm) in splits.items():
            if re.fullmatch(r"\d+[A-Za-z]", arm) and arm[:-1] in arms:
                splits[text] = (*others, f"{visit}_{arm[-1]}", arm[:-1])
        return splits


def _split_text(text: str, separators: Sequence[str]) -> Iterator[Parts]:
    """Yield every split of `text` at the successive `separators` that leaves no blank part."""
    if not separators:
        if text.strip():
            yield (text,)
        return
    separator, *later_separators = separators
    for match in re.finditer(f"(?={re.escape(separator)})" if separator else _WORD_BOUNDARY, text):
        head, tail = text[: match.start()], text[match.start() + len(separator) :]
        if head.strip():
            yield from ((head, *parts) for parts in _split_text(tail, later_separators))


def _score_value_split(parts: Parts, name_counts: list[int]) -> tuple[int, ...]:
    """Prefer the split whose factors are most crossed: Low_dose at Week_4."""
    times = list(filter(is_time_label, parts))
    shared_count = sum(count > 1 for count in name_counts)
    non_time_count = sum(
        count for part, count in zip(parts, name_counts, strict=True) if part not in times
    )
    # "dose_Baseline" is a time too, but in "Low_dose_Baseline" the word belongs to the arm.
    time_length = sum(len(part) for part in times if not _has_event_affix(part))
    return shared_count, bool(times), prod(name_counts), non_time_count, time_length


def _has_event_affix(label: str) -> bool:
    tokens = tokenize_label(label)
    return tokens[0] in REFERENCE_EVENTS or tokens[-1] in REFERENCE_EVENTS


def _may_be_time(level: str) -> bool:
    return bool(re.search(r"\d", level)) or is_time_label(level)


def _drop_unrelated_columns(columns: dict[str, WideColumn]) -> dict[str, WideColumn]:
    """Drop "birth_date" and "birth_place", which fit the pattern but belong to no visit."""
    visits_by_outcome: defaultdict[str | None, set[Parts]] = defaultdict(set)
    for outcome, visit in columns.values():
        visits_by_outcome[outcome].add(visit)
    repeated = [visits for visits in visits_by_outcome.values() if len(visits) > 1]
    schedules = [
        visits for visits in repeated if sum(any(map(_may_be_time, visit)) for visit in visits) > 1
    ]
    if repeated and not schedules:
        # No level is a time, so take the visits that most outcomes share.
        counts = Counter(column.visit for column in columns.values())
        schedules = [max(repeated, key=lambda visits: sum(counts[visit] for visit in visits))]
    scheduled = set().union(*schedules)
    return {
        name: column
        for name, column in columns.items()
        if visits_by_outcome[column.outcome] & scheduled
    }

"""Infer the order of a factor's levels, and whether labelled codes form an ordinal scale.

"The order of visits" and "Value labels" in docs/data.md state the rules.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

import pandas as pd

from ..diagnostics import Diagnostic, Remedy, SetOption, format_list
from .chronology import Chronology, infer_chronology
from .keywords import is_missing_label
from .metadata import get_codes_by_label, get_value_labels

type OrderSource = Literal[
    "user",  # The option `order`.
    "listed",  # A list of wide columns.
    "ordered",  # An ordered Categorical.
    "ordinal-codes",  # Labelled codes that the file declares as ordered.
    "codes",  # Other labelled codes.
    "categories",  # An unordered Categorical.
    "values",  # The column stores no order.
]
type Confidence = Literal["known", "uncertain", "guessed", "alphabetical-categories"]

_MAX_LISTED_LEVELS = 12


@dataclass(frozen=True)
class LevelOrder:
    """`indices` are the positions of the levels in the stored order, from first to last."""

    indices: tuple[int, ...]
    confidence: Confidence = "known"
    diagnostic: Diagnostic | None = None


def infer_level_order(
    name: str, levels: Sequence[Any], labels: Sequence[str], source: OrderSource
) -> LevelOrder:
    """Return the order of a factor's `levels`, which are in the order that `source` gave them.

    `labels` are the levels as text, or their value labels.
    """
    factor = _StoredLevels(name, tuple(labels), source)
    if source == "user" or len(levels) < 2:
        return LevelOrder(factor.stored_order)
    if (ascending := _sort_non_text(levels)) is not None:
        return factor.order_non_text(ascending, is_numeric=isinstance(levels[0], Real))
    chronology = infer_chronology(factor.labels)
    match source:
        case "values":
            return factor.order_text(chronology)
        case "categories":
            return factor.order_categories(chronology)
    return factor.order_declared(chronology)


def _sort_non_text(levels: Sequence[Any]) -> tuple[int, ...] | None:
    """Return the ascending order of numbers or dates; None for text and for mixed types."""
    if any(isinstance(level, str) for level in levels):
        return None
    try:
        return tuple(sorted(range(len(levels)), key=levels.__getitem__))
    except TypeError:
        return None


@dataclass(frozen=True)
class _StoredLevels:
    """A factor's labels in their stored order, with one ordering rule for each type of column."""

    name: str
    labels: tuple[str, ...]
    source: OrderSource

    @property
    def stored_order(self) -> tuple[int, ...]:
        return tuple(range(len(self.labels)))

    def order_non_text(self, ascending: tuple[int, ...], *, is_numeric: bool) -> LevelOrder:
        if self.source == "values":
            return LevelOrder(ascending)
        if self.source != "categories" or ascending == self.stored_order:
            return LevelOrder(self.stored_order)
        return self._keep_unordered_categories() if is_numeric else self._sort_by_time(ascending)

    def order_text(self, chronology: Chronology) -> LevelOrder:
        if chronology.is_complete:
            return LevelOrder(chronology.order)
        natural_order, level_count = _sort_naturally(self.labels), len(self.labels)
        are_mostly_times = 2 * len(chronology.order) > level_count and not chronology.is_numeric
        if are_mostly_times and not chronology.is_consistent_with(natural_order):
            # The times come first, and labels such as "Unscheduled" follow.
            others = (index for index in natural_order if index not in chronology.order)
            return LevelOrder((*chronology.order, *others), "guessed")
        if _depends_on_alphabet(self.labels):
            has_full_guess = len(chronology.likely_order) == level_count
            indices = chronology.likely_order if has_full_guess else natural_order
            return LevelOrder(indices, "guessed")
        if chronology.time_count < level_count:
            return LevelOrder(natural_order)
        levels = self._get_labels(natural_order)
        diagnostic = Diagnostic(
            code="uncertain-level-order",
            message=f"The labels of {self.name!r} do not determine their order. It was taken to "
            f"be {_format_order(levels)}.",
            remedies=build_order_remedies(self.name, levels),
            fields={"factor": self.name, "levels": levels},
        )
        return LevelOrder(natural_order, "uncertain", diagnostic)

    def order_categories(self, chronology: Chronology) -> LevelOrder:
        is_alphabetical = list(self.labels) == sorted(self.labels)
        # Two bare numbers in a chosen order are more often two groups than two visits.
        may_be_groups = len(self.labels) == 2 and chronology.is_numeric and not is_alphabetical
        if chronology.is_complete and not may_be_groups:
            if chronology.order == self.stored_order:
                return LevelOrder(self.stored_order)
            return self._sort_by_time(chronology.order)
        if is_alphabetical and not is_naturally_sorted(self.labels):
            return LevelOrder(self.stored_order, "alphabetical-categories")
        if self._is_self_evident(chronology):
            return LevelOrder(self.stored_order)
        return self._keep_unordered_categories()

    def order_declared(self, chronology: Chronology) -> LevelOrder:
        """Keep a declared order, unless it is alphabetical and contradicts the chronology."""
        labels = list(self.labels)
        is_alphabetical = labels in (sorted(labels), sorted(labels, key=str.casefold))
        is_coded = self.source in ("codes", "ordinal-codes")
        if chronology.is_consistent_with(self.stored_order) or (
            chronology.is_numeric and not is_alphabetical
        ):
            if is_coded and len(labels) > 2:
                return self._keep_coded_order(chronology, is_alphabetical=is_alphabetical)
            return LevelOrder(self.stored_order)
        # Any two labels are in alphabetical order half of the time.
        may_be_coincidence = len(labels) == 2 and not is_coded
        is_users_list = may_be_coincidence and self.source == "listed"
        if chronology.is_complete and is_alphabetical and not is_users_list:
            reason = "its declared order is merely alphabetical"
            return self._sort_by_time(chronology.order, reason, is_uncertain=may_be_coincidence)
        return self._keep_against_chronology(chronology)

    def _keep_coded_order(self, chronology: Chronology, *, is_alphabetical: bool) -> LevelOrder:
        # Stata's `encode` numbers the labels alphabetically.
        if is_alphabetical and not (chronology.is_complete or self._is_self_evident(chronology)):
            return self._keep_undeclared("the file's codes, which follow the alphabet")
        if self.source == "codes" and not self._supports_code_order(chronology):
            return self._keep_undeclared("the file's codes, which may only number its categories")
        return LevelOrder(self.stored_order)

    def _is_self_evident(self, chronology: Chronology) -> bool:
        return has_obvious_order(self.labels) and chronology.is_consistent_with(self.stored_order)

    def _supports_code_order(self, chronology: Chronology) -> bool:
        """Return True if most labels are times, or they form a scale, or their numbers rise."""
        labels = self.labels
        are_mostly_times = 2 * chronology.time_count > len(labels)
        if are_mostly_times or is_ordinal_scale(labels) or has_obvious_order(labels):
            return True
        # This covers other languages: "Aufnahme", "Woche 4", "Woche 8".
        numbers = [parts[1] for parts in map(_split_at_numbers, labels) if len(parts) > 1]
        return 2 * len(numbers) > len(labels) and numbers == sorted(set(numbers))

    def _get_labels(self, indices: Sequence[int]) -> list[str]:
        return [self.labels[index] for index in indices]

    def _sort_by_time(
        self,
        indices: tuple[int, ...],
        reason: str = "its categories have no declared order",
        *,
        is_uncertain: bool = False,
    ) -> LevelOrder:
        levels = self._get_labels(indices)
        set_other_order = SetOption(
            "order", {self.name: [...]}, condition="that is wrong", description="set another order"
        )
        diagnostic = Diagnostic(
            code="levels-sorted-by-time",
            message=f"The levels of {self.name!r} were sorted chronologically, because {reason}: "
            f"{_format_order(levels)}.",
            remedies=build_order_remedies(self.name, levels) if is_uncertain else [set_other_order],
            fields={"factor": self.name, "levels": levels},
            severity="warning" if is_uncertain else "note",
        )
        return LevelOrder(indices, diagnostic=diagnostic)

    def _keep_unordered_categories(self) -> LevelOrder:
        return self._keep_undeclared("its categories, which are not declared as ordered")

    def _keep_undeclared(self, origin: str) -> LevelOrder:
        diagnostic = Diagnostic(
            code="undeclared-level-order",
            message=f"The order of {self.name!r} is that of {origin}: "
            f"{_format_order(self.labels)}.",
            remedies=build_order_remedies(self.name, self.labels),
            fields={"factor": self.name, "levels": list(self.labels)},
        )
        return LevelOrder(self.stored_order, "uncertain", diagnostic)

    def _keep_against_chronology(self, chronology: Chronology) -> LevelOrder:
        by_time = self._get_labels(chronology.order)
        remedies = build_order_remedies(self.name, self.labels)
        if chronology.is_complete and len(self.labels) <= _MAX_LISTED_LEVELS:
            description = "sort them chronologically"
            remedies[-1] = SetOption("order", {self.name: by_time}, description=description)
        diagnostic = Diagnostic(
            code="level-order-not-chronological",
            message=f"The declared order of {self.name!r} was kept: {_format_order(self.labels)}. "
            f"The chronological order of its labels is {_format_order(by_time)}.",
            remedies=remedies,
            fields={"factor": self.name, "levels": list(self.labels), "chronological": by_time},
            severity="warning",
        )
        return LevelOrder(self.stored_order, "uncertain", diagnostic)


def _format_order(levels: Sequence[str]) -> str:
    return format_list(levels, _MAX_LISTED_LEVELS)


def build_order_remedies(name: str, levels: Sequence[str]) -> list[Remedy]:
    """Return the remedies that confirm the order of `levels`, or set another."""
    if len(levels) > _MAX_LISTED_LEVELS:
        return [SetOption("order", {name: [...]}, description="confirm the order or set another")]
    return [
        SetOption(
            "order", {name: list(levels)}, condition="that order is right", description="confirm it"
        ),
        SetOption("order", {name: [...]}, description="set another order"),
    ]


# Natural sorting.

_BASELINE_WORDS = ("baseline", "pre", "before")
# A hyphen is a minus sign only where it does not join a word to a number.
_SIGNED_NUMBER = re.compile(r"((?:(?<![^\s(=_])-)?\d+(?:\.\d+)?)")
# A decimal comma, a date or a fraction.
_COMPOUND_NUMBER = re.compile(r"\d,\d|(?<!\d)\d{1,2}[./-]\d{1,2}[./-]\d|\d/\d")
_ZERO_DOSE = re.compile(r"placebo|control|vehicle|sham|saline|untreated|none|usual care")
_DOSE_WORDS = ("low", "medium|mid|moderate", "high")


def _split_at_numbers(label: str) -> list[Any]:
    """Return alternating words and numbers. The first and the last are words, possibly empty."""
    parts = _SIGNED_NUMBER.split(label.casefold().replace("−", "-"))
    return [float(part) if index % 2 else part.strip() for index, part in enumerate(parts)]


def _singularize_words(parts: list[Any]) -> tuple[str, ...]:
    """Return the words among `parts`, so that "1 week" and "2 weeks" have the same."""
    return tuple(word.rstrip("s") for word in parts[::2])


def _is_baseline_word(label: str) -> bool:
    return label.strip().casefold() in _BASELINE_WORDS


def _sort_naturally(labels: Sequence[str]) -> tuple[int, ...]:
    """Sort "week 2" before "week 10", and a baseline before all but negative numbers."""
    has_baseline = any(map(_is_baseline_word, labels))

    def get_sort_key(index: int) -> tuple[Any, ...]:
        label = labels[index]
        parts = _split_at_numbers(label)
        if len(parts) > 1:
            parts[::2] = _singularize_words(parts)
        precedes_baseline = has_baseline and len(parts) > 1 and parts[1] < 0
        return not precedes_baseline, not _is_baseline_word(label), parts, label

    return tuple(sorted(range(len(labels)), key=get_sort_key))


def is_naturally_sorted(labels: Sequence[str]) -> bool:
    return _sort_naturally(labels) == tuple(range(len(labels)))


def _depends_on_alphabet(labels: Sequence[str]) -> bool:
    """Return True unless the numbers in the labels alone determine their natural order."""
    others = [label for label in labels if not _is_baseline_word(label)]
    split_labels = list(map(_split_at_numbers, others))
    if len(labels) - len(others) > 1 or len(set(map(_singularize_words, split_labels))) > 1:
        return True
    if len(others) < 2:
        return False
    # If several numbers vary, as in "Q4 2020", only a leading year shows which has priority.
    number_fields = list(zip(*(parts[1::2] for parts in split_labels), strict=True))
    varying_count = sum(len(set(numbers)) > 1 for numbers in number_fields)
    if varying_count > 1 and min(number_fields[0]) < 1000:
        return True
    return any(map(_COMPOUND_NUMBER.search, others))


def has_obvious_order(labels: Sequence[str]) -> bool:
    """Return True for ascending numbers, letters or doses, after an optional control."""
    texts = [label.casefold() for label in labels]
    if _ZERO_DOSE.search(texts[0]):
        del texts[0]
    if len(texts) < 2:
        return True
    differ_in_last_letter = len({text[:-1] for text in texts}) == 1  # "Arm A", "Arm B"
    if differ_in_last_letter and re.search(r"\b[a-z]$", texts[0]):
        return texts == sorted(texts)
    doses = [
        dose for text in texts for dose, words in enumerate(_DOSE_WORDS) if re.match(words, text)
    ]
    if len(doses) == len(texts):
        return doses == sorted(set(doses))
    are_numbered = all(re.match(r"\d+ ?[.:=)-] ?[^\W\d]", text) for text in texts)  # "1. Drug"
    return is_naturally_sorted(texts) and (are_numbered or not _depends_on_alphabet(texts))


# Ordinal scales. SPSS and Stata store "North, East, South" as 1, 2, 3, just like "mild, moderate,
# severe", so only the labels can distinguish them.

_WORD_SCALES = [
    [re.compile(rf"\b(?:{synonyms})\b") for synonyms in scale.split(" < ")]
    for scale in (
        "none|no|not|absent|normal|asymptomatic|nil < minimal|trace|borderline < "
        "mild(?:ly)?|slight(?:ly)?|little|light < moderate(?:ly)?|some(?:what)? < "
        "marked(?:ly)?|quite|much|a lot < severe(?:ly)?|heavy|vigorous|very(?! mild| slight) < "
        "extreme(?:ly)?|critical|life.threatening|unbearable",
        "none|no|placebo|control|vehicle < low(?:er|est)?|small|short|young(?:er)?|early|below < "
        "medium|mid(?:dle)?|moderate|intermediate|average|normal < "
        "high(?:er|est)?|upper|large|long|old(?:er)?|elderly|late|advanced|above",
        "poor|bad < fair|moderate|average|satisfactory < good < excellent",
        "disagree|dissatisfied < neutral|neither|undecided < agree|satisfied",
        "never < rarely|seldom < sometimes|occasionally|monthly < often|frequently|usually|weekly"
        " < always|daily",
        "worse(?:ned)? < same|unchanged|no change|stable < better|improved",
        "none|no < primary|elementary < secondary|high school < tertiary|college|university|"
        "bachelor < master|postgraduate|graduate < doctorate|phd",
        "underweight < normal|healthy < overweight < obese|obesity",
    )
]
_GRADE_WORDS = r"stage|grade|class|level|score|ecog|nyha|asa|\w+[rn]tile|decile"
_UNIT_WORDS = r"%|[mµμ]?g|mcg|kg|ml|iu|[cm]m|y|yrs?|years?|months?|weeks?|days?|hours?|times?"
_NUMBER = r"\d+(?:[.,]\d+)?"
# A number is a quantity in "18-29", "<5", "65+", "10 mg" and "grade 2", but not in "Site 2".
_QUANTITY = re.compile(
    rf"{_NUMBER}\s*(?:[-–]|to)\s*<?\d|[<>≤≥]=?\s*\d|\d\s*(?:\+|(?:or|and) (?:more|over|older))"
    rf"|\b(?:under|over|than|{_GRADE_WORDS})\s*\d|\d\s*(?:{_UNIT_WORDS})(?!\w)"
    rf"|\d\w\w (?:{_GRADE_WORDS})"
)
_ROMAN_GRADE = re.compile(rf"(?:\w+ )??(?:{_GRADE_WORDS}) (iv|v|i+)[a-c]?\b.*|(iv|v|i+)[a-c]?")
_ROMAN_NUMERALS = frozendict(i=1, ii=2, iii=3, iv=4, v=5)
_MIN_GRADED_PROPORTION = 0.75


def get_coded_labels(column: pd.Series) -> list[str]:
    """Return the value labels in the order of their codes, if `column` consists of labelled codes.

    The result is empty for a few labels among plain numbers, as at the ends of a 0 to 10 scale,
    and for categories that the user has reordered.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, categories = get_codes_by_label(column), column.cat.categories.tolist()
        is_labelled = column.cat.ordered and all(label in codes for label in categories)
        if is_labelled and categories == sorted(categories, key=codes.__getitem__):
            return categories
        return []
    labels_by_code = get_value_labels(column)
    if not labels_by_code or column.dtype.kind not in "iuf":
        return []
    observed = sorted(column.dropna().unique().tolist())
    labels = [labels_by_code[code] for code in observed if code in labels_by_code]
    labels = [label for label in labels if not is_missing_label(label)]
    return labels if 3 * len(labels) > 2 * len(observed) else []


def is_ordinal_scale(labels: Sequence[str]) -> bool:
    """Return True if the labels rise or fall as times, quantities or the words of a scale."""
    labels = [label for label in labels if not is_missing_label(label)]
    texts = [label.casefold().strip() for label in labels]
    chronology = infer_chronology(tuple(labels))
    gradings: list[Sequence[float | None]] = [
        () if chronology.is_numeric else chronology.order,
        list(map(_parse_quantity, texts)),
        *([_find_word_grade(text, scale) for text in texts] for scale in _WORD_SCALES),
    ]
    return any(_is_monotonic(grades, len(labels)) for grades in gradings)


def _is_monotonic(grades: Sequence[float | None], label_count: int) -> bool:
    known = [grade for grade in grades if grade is not None]
    if len(known) < _MIN_GRADED_PROPORTION * label_count or len(set(known)) < 2:
        return False
    steps = [second - first for first, second in pairwise(known)]
    return min(steps) >= 0 or max(steps) <= 0


def _find_word_grade(text: str, scale: Sequence[re.Pattern[str]]) -> int | None:
    """Return the grade of the first graded word: "neither agree nor disagree" is neutral."""
    matches = [
        (match.start(), grade)
        for grade, pattern in enumerate(scale)
        if (match := pattern.search(text))
    ]
    return min(matches)[1] if matches else None


def _parse_quantity(text: str) -> float | None:
    if text in ("none", "placebo", "control", "vehicle"):
        return 0
    number = re.search(_NUMBER, text)
    if number and (number[0] == text or _QUANTITY.search(text)):
        return float(number[0].replace(",", "."))
    numeral = _ROMAN_GRADE.fullmatch(text)
    return _ROMAN_NUMERALS.get(numeral[1] or numeral[2]) if numeral else None

"""What the name and the labels of a factor say about its visits."""

import re
from enum import Enum, auto
from functools import lru_cache
from numbers import Real

import numpy as np

from ..preprocessing.times import (
    UNITS,
    Stage,
    is_time_label,
    normalize_label,
    parse_time,
    tokenize_label,
)
from .factors import Factor
from .patterns import NamePattern

_NUMBER = re.compile(r"(?<![a-z\d])-\d+(?:\.\d+)?|\d+(?:\.\d+)?")


class VisitType(Enum):
    """The type of visit that a label suggests."""

    NUMBERED = auto()
    """'Week 4', or 4."""
    NAMED = auto()
    """'Follow-up', or an unknown word."""
    FINAL = auto()
    """'End of treatment', or day 98: the last visit of everyone, or one that only dropouts have."""
    CODE = auto()
    """'ET', or 99: unscheduled, unless most of the subjects who complete the study have it."""
    UNSCHEDULED = auto()
    """'Early termination', or 'Unscheduled 2'."""
    DERIVED = auto()
    """'Week 12 LOCF', or 'Minimum post-baseline'."""


def is_time_column(name: str) -> bool:
    return NamePattern.VISIT_COLUMN.occurs_in(name) or NamePattern.TIME_UNIT.occurs_in(name)


def is_visit_factor(factor: Factor) -> bool:
    """Return whether a within-subject factor holds times, and not treatments or body sites."""
    return _has_time_labels(factor.name, tuple(factor.labels))


@lru_cache(maxsize=256)
def _has_time_labels(name: str, labels: tuple[str, ...]) -> bool:
    if is_time_column(name):
        return True
    return 2 * sum(bool(_NUMBER.search(text) or is_time_label(text)) for text in labels) > len(
        labels
    )


@lru_cache(maxsize=4096)
def parse_stage(label: str) -> Stage | None:
    """Return the stage of a study that a label names, as 'Screening' and 'Run-in week 2' do."""
    time = parse_time(tokenize_label(label))
    return time.stage if time else None


def is_baseline_label(label: str) -> bool:
    return label == "0" or parse_stage(label) is Stage.BASELINE


@lru_cache(maxsize=256)
def is_endpoint_label(label: str) -> bool:
    return NamePattern.ENDPOINT_VISIT.occurs_in(_replace_punctuation(label))


def find_earlier_visits(visits: Factor, baseline: int) -> list[int]:
    """Return the indices of the scheduled visits that precede the visit at index `baseline`."""
    is_scheduled = np.array([level not in visits.unscheduled for level in visits.levels])
    # A label such as 'Unscheduled' makes an order uncertain that is clear without it.
    scheduled = visits if is_scheduled.all() else visits.restrict(is_scheduled)
    if scheduled.is_order_known:
        position = scheduled.encode(np.arange(len(visits)), visits.levels)
        return np.flatnonzero(is_scheduled & (position < position[baseline])).tolist()
    own_stage = parse_stage(visits.labels[baseline])
    limit = Stage.BASELINE if own_stage is None else min(own_stage, Stage.BASELINE)
    stages = enumerate(map(parse_stage, visits.labels))
    return [index for index, stage in stages if stage is not None and stage < limit]


def classify_visits(visits: Factor) -> tuple[VisitType, ...]:
    """Return the type of visit that each label suggests."""
    return _classify_labels(visits.name, tuple(visits.labels))


@lru_cache(maxsize=256)
def _classify_labels(name: str, labels: tuple[str, ...]) -> tuple[VisitType, ...]:
    found = (_NUMBER.findall(normalize_label(label)) for label in labels)
    numbers = {index: float(texts[0]) for index, texts in enumerate(found) if len(texts) == 1}
    codes = {i: n for i, n in numbers.items() if NamePattern.VISIT_CODE.matches(f"{abs(n):g}")}
    largest = max((abs(n) for i, n in numbers.items() if i not in codes), default=np.inf)
    texts = [_replace_punctuation(label) for label in labels]
    types = [_classify_words(text) for text in texts]
    for index, number in codes.items():
        if types[index] is VisitType.NUMBERED and abs(number) >= 2 * largest:
            # Day 98 and week 99 can be real visits.
            has_unit = NamePattern.TIME_UNIT.occurs_in(f"{name} {texts[index]}")
            types[index] = VisitType.FINAL if has_unit and 0 < number < 100 else VisitType.CODE
    return tuple(types)


def _replace_punctuation(label: str) -> str:
    return re.sub(r"[\W_]+", " ", normalize_label(label)).strip()


def _classify_words(text: str) -> VisitType:
    has_number = bool(_NUMBER.search(text))
    if NamePattern.DERIVED_VISIT.occurs_in(text):
        return VisitType.DERIVED
    if NamePattern.UNSCHEDULED_VISIT.occurs_in(text):
        return VisitType.UNSCHEDULED
    # Completers have 'Week 12 / early termination' and 'EOT or withdrawal' too.
    if NamePattern.FINAL_VISIT.occurs_in(NamePattern.TERMINATION_VISIT.regex.sub("", text)):
        return VisitType.FINAL
    is_termination = NamePattern.TERMINATION_VISIT.occurs_in(text)
    if is_termination or NamePattern.POSSIBLE_TERMINATION_VISIT.occurs_in(text):
        if has_number and NamePattern.TIME_UNIT.occurs_in(text):
            return VisitType.FINAL
        return VisitType.UNSCHEDULED if is_termination else VisitType.CODE
    return VisitType.NUMBERED if has_number else VisitType.NAMED


def has_extra_visit_number(visits: Factor, index: int) -> bool:
    """Return whether a level is numbered as SDTM numbers an unscheduled visit: 4.1, after 4."""
    match = re.fullmatch(r"(\D*\d+)\.(0\d|[1-4])", visits.labels[index])
    if match is None or match[1] not in visits.labels:
        return False
    context = f"{visits.name} {match[1]}"
    return "vis" in context.casefold() and not NamePattern.TIME_UNIT.occurs_in(context)


def find_time_unit(text: str) -> str:
    """Return the key of `UNITS` that a column's name or a label contains, or else empty text."""
    # One or two letters can mean anything, and 'min' and 'sec' are also 'minimum' and 'secondary'.
    words = [token for token in tokenize_label(text) if isinstance(token, str) and len(token) > 2]
    return next((word for word in words if word in UNITS and word not in ("min", "sec")), "")


def parse_visit_time(level: object) -> tuple[float, int | None]:
    """Return a visit's number and unit: 0 for 'Baseline', and NaN without exactly one number."""
    if isinstance(level, Real):
        return float(level), None
    tokens = tokenize_label(level) if isinstance(level, str) else []
    numbers = [token for token in tokens if isinstance(token, float)]
    if len(numbers) == 1:
        return numbers[0], next((UNITS[token] for token in tokens if token in UNITS), None)
    time = parse_time(tokens)
    is_start = not numbers and time is not None and time.stage in (Stage.BASELINE, Stage.PRE)
    return 0.0 if is_start else np.nan, None

"""Parse one label as a time: "Day -7", "3M", "Cycle 2 Day 8", "pre-op", "6-month follow-up"."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

type Token = str | float


class Stage(IntEnum):
    """The stages of a study, in chronological order."""

    PRESCREENING = 0
    SCREENING = 1
    RUN_IN = 2
    BASELINE = 3
    PRE = 4
    DURING = 5
    POST = 6
    END_OF_TREATMENT = 7
    DISCHARGE = 8
    FOLLOW_UP = 9
    FINAL = 10
    END_OF_STUDY = 11


def _index_by_synonym[T](synonyms: Mapping[T, str]) -> frozendict[str, T]:
    return frozendict({word: key for key, words in synonyms.items() for word in words.split()})


SECOND, MINUTE, HOUR, DAY, WEEK = 1, 60, 3600, 86400, 7 * 86400
YEAR = 365 * DAY + 6 * HOUR
MONTH = YEAR // 12
UNITS = _index_by_synonym(
    {
        SECOND: "sec secs second seconds",
        MINUTE: "min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d dy day days pod",
        WEEK: "w wk wks week weeks",
        MONTH: "m mo mos mon mth mths mnth month months",
        YEAR: "y yr yrs year years",
    }
)
"""The length in seconds of each unit."""
REFERENCE_EVENTS = _index_by_synonym(
    {
        "op": "op operative operatively operation surgery surgical",
        "treatment": "treatment treat tx trt rx therapy intervention",
        "dose": "dose dosing",
        **{word: word for word in ("test", "training", "exercise", "infusion", "procedure")},
    }
)
"""The events to which "pre" and "post" commonly refer."""
_COUNTERS = _index_by_synonym(
    {
        "visit": "v vis visit",
        "time": "t tp time timepoint",
        "cycle": "c cycle",
        **{word: word for word in ("session", "period", "wave", "occasion", "assessment")},
    }
)
_STAGES = _index_by_synonym(
    {
        Stage.PRESCREENING: "prescreening prescreen",
        Stage.SCREENING: "screening screen scr scrn",
        Stage.RUN_IN: "runin leadin",
        Stage.BASELINE: "baseline base bl bsl basal randomisation randomization enrolment "
        "enrollment admission initial start",
        Stage.PRE: "pre before prior ago",
        Stage.DURING: "during mid intra interim midpoint midline",
        Stage.POST: "post after",
        Stage.END_OF_TREATMENT: "eot",
        Stage.DISCHARGE: "discharge",
        Stage.FOLLOW_UP: "followup fu fup",
        Stage.FINAL: "final last end endpoint endline exit",
        Stage.END_OF_STUDY: "eos",
    }
)
_NUMERALS = _index_by_synonym(
    {
        1.0: "one first",
        2.0: "two second",
        3.0: "three third",
        4.0: "four fourth",
        5.0: "five fifth",
        6.0: "six sixth",
        7.0: "seven seventh",
        8.0: "eight eighth",
        9.0: "nine ninth",
        10.0: "ten tenth",
        11.0: "eleven",
        12.0: "twelve",
    }
)
_ORDINAL_SUFFIXES = ("st", "nd", "rd", "th")
_STOP_WORDS = frozenset(
    {"at", "of", "the", "to", "immediate", "immediately", *_ORDINAL_SUFFIXES}
    | {"visit", "time", "point", "timepoint", "assessment", "study", "period", "phase"}
)
_SUBSTITUTIONS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"(?<=\d)-(?=\d)", " "),  # A range, not a minus sign.
        (r"[\W_]arm[\W_]*\d+$", ""),  # The suffix of a REDCap event.
        (r"follow[\W_]*up|\bf/u\b", " followup "),
        (r"(run|lead)[\W_]*in(?![a-z])", " runin "),
        (r"pre[\W_]*screen(ing)?", " prescreening "),
        (r"base[\W_]+line", " baseline "),
        (r"end[\W_]*(of)?[\W_]*(the )?(treatment|therapy|intervention|trt|tx)", " eot "),
        (r"end[\W_]*(of)?[\W_]*(the )?(study|trial)|study[\W_]*(end|exit|completion)", " eos "),
        (rf"(?<![a-z])(pre|post|mid|intra)({'|'.join(REFERENCE_EVENTS)})(?![a-z])", r"\1 \2"),
        (r"(?<![a-z])(minus|neg)[\s_]*(?=\d)", " -"),
        (r"(?<![a-z])plus[\s_]*(?=\d)", " "),
    )
]
_TOKEN = re.compile(
    r"""
      (?P<sign>-?) (?P<digits> \d+ (?: \.\d+ | ,\d\d?(?!\d) )? | (?<!\w)\.\d+ )
    | (?P<word> [^\W\d_]+ | [<>≤≥%/] | ,(?=\d) )   # These symbols make a label unparseable.
    """,
    re.VERBOSE,
)
AMBIGUOUS_HYPHEN = re.compile(r"(?<=[^\W\d_])-(?=\d)")
"""The hyphen of "Day-7", which may be a separator or a minus sign. "Day -7" is unambiguous."""


@dataclass(frozen=True)
class Time:
    """The parts of a time label, each of which may be absent.

    Attributes
    ----------
    seconds, unit : float, int or None
        The elapsed time, and the length in seconds of its first unit.
    counter : str or None
        What `count` counts, such as "visit". It is empty for a number without a word.
    event : str
        What "pre" or "post" refers to.
    """

    seconds: float | None = None
    unit: int | None = None
    counter: str | None = None
    count: float = 0
    stage: Stage | None = None
    event: str = ""

    @property
    def is_bare_number(self) -> bool:
        return self.counter == "" and self.seconds is None and self.stage is None

    @property
    def has_unknown_event(self) -> bool:
        return bool(self.event) and self.event not in REFERENCE_EVENTS and self.seconds is None

    @property
    def number(self) -> float:
        """The elapsed seconds, or else the count."""
        return self.count if self.seconds is None else self.seconds


def normalize_label(label: str) -> str:
    """Return `label` case-folded and in NFKC, with every dash as a hyphen."""
    return re.sub("[−–—\u2010]", "-", unicodedata.normalize("NFKC", label)).casefold().strip()


def tokenize_label(label: str, *, hyphen_is_minus: bool = False) -> list[Token]:
    """Split a label into words and signed numbers. `hyphen_is_minus` reads "D-7" as day -7."""
    text = normalize_label(label)
    if not hyphen_is_minus:
        text = AMBIGUOUS_HYPHEN.sub(" ", text)
    for pattern, replacement in _SUBSTITUTIONS:
        text = pattern.sub(replacement, text)
    return [
        word or float(sign + digits.replace(",", "."))
        for sign, digits, word in _TOKEN.findall(text)
    ]


def is_time_label(label: str) -> bool:
    """Return True for an explicit time, such as "w4" or "baseline", but not for "4"."""
    time = parse_time(tokenize_label(label))
    return time is not None and not time.is_bare_number and not time.event


def parse_time(tokens: list[Token], *, unit_of_m: int = MONTH) -> Time | None:
    """Return the time that `tokens` denote; None unless every token is part of it.

    `unit_of_m` is MONTH or MINUTE, the meaning of the unit "m".
    """
    parts = _group_tokens(tokens, unit_of_m)
    stage_and_event = _parse_stage(parts.words)
    is_empty = not (parts.durations or parts.counts or parts.words)
    if stage_and_event is None or is_empty or len(parts.counts) > 1:
        return None
    stage, event = stage_and_event
    counter, count = parts.counts[0] if parts.counts else (None, 0)
    if not parts.durations:
        return Time(None, None, counter, count, stage, event)
    seconds = _sum_durations(parts.durations)
    if stage is Stage.PRE:
        if len(parts.durations) > 1:  # "Day 2, 1 h pre-dose"
            start, offset = (number * unit for number, unit in parts.durations[:2])
            seconds = start - abs(offset)
        elif parts.has_number_before_unit:  # "2 days before"
            seconds = -abs(seconds)
        elif seconds > 0 and (event == "op" or "pre" not in parts.words):
            return None  # "Pre-op day 3" may count up to the operation or back from it.
    return Time(seconds, parts.durations[0][1], counter, count, stage, event)


@dataclass
class _LabelParts:
    """`durations` are pairs (number, seconds per unit), and `counts` pairs (counter, number)."""

    durations: list[tuple[float, int]] = field(default_factory=list)
    counts: list[tuple[str, float]] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    has_number_before_unit: bool = False


def _group_tokens(tokens: list[Token], unit_of_m: int) -> _LabelParts:
    """Pair each number with the adjacent unit or counter, from left to right."""
    parts = _LabelParts()
    remaining = _replace_numerals(tokens)

    def get_unit(word: str) -> int:
        return unit_of_m if word == "m" else UNITS.get(word, SECOND)

    while remaining:
        match remaining:
            case [str(word), float(number), *rest] if word in UNITS:
                parts.durations.append((number, get_unit(word)))
            case [float(number), str(word), *rest] if _starts_with_duration(remaining):
                parts.durations.append((number, get_unit(word)))
                parts.has_number_before_unit = True
            case [str(word), float(number), *rest] if word in _COUNTERS and not (
                _starts_with_duration(remaining[1:])
            ):
                parts.counts.append((_COUNTERS[word], number))
            case [float(number), str(word), *rest] if word in _COUNTERS and not (
                rest and isinstance(rest[0], float)
            ):
                parts.counts.append((_COUNTERS[word], number))
            case [float(number), *rest]:
                parts.counts.append(("", number))
            case [str(word), *rest]:
                if word not in _STOP_WORDS:
                    parts.words.append(word)
        remaining = rest
    return parts


def _replace_numerals(tokens: list[Token]) -> list[Token]:
    """Convert "week two" to "week 2", and "2nd visit" to "2 visit". "Two" alone stays a word."""
    if len(tokens) < 2 or any(isinstance(token, float) for token in tokens):
        return [token for token in tokens if token not in _ORDINAL_SUFFIXES]
    return [_NUMERALS.get(str(token), token) for token in tokens]


def _starts_with_duration(tokens: list[Token]) -> bool:
    """Return True for "6 weeks" and "1 h 30 min", but not for the list number of "2. Week 4"."""
    number, unit, next_number, next_unit = [*tokens[:4], None, None, None][:4]
    if not isinstance(number, float) or not (unit in UNITS or unit == "s"):
        return False
    return not isinstance(next_number, float) or next_unit in UNITS


def _parse_stage(words: list[str]) -> tuple[Stage | None, str] | None:
    """Return the stage and its reference event; None if the words do not denote a time."""
    stages = [_STAGES[word] for word in words if word in _STAGES]
    others = [REFERENCE_EVENTS.get(word, word) for word in words if word not in _STAGES]
    if not stages:
        if others == ["treatment"]:
            return Stage.DURING, ""
        return None if others else (None, "")
    if {Stage.FOLLOW_UP, Stage.FINAL} <= set(stages):
        return None if others else (Stage.END_OF_STUDY, "")
    if set(stages) == {Stage.POST, Stage.BASELINE}:
        return None if others else (Stage.POST, "")
    # A relative stage may refer to any event, as in "post-CPAP".
    is_relative = min(stages) in (Stage.PRE, Stage.DURING, Stage.POST)
    if not is_relative and not all(word in REFERENCE_EVENTS for word in others):
        return None
    if len(stages) == 1:
        return stages[0], " ".join(others) if is_relative else ""
    if set(stages) == {Stage.POST, Stage.FOLLOW_UP}:
        return Stage.FOLLOW_UP, ""
    # "Screening/baseline" is the earlier of its stages, and "pre-baseline" is neither.
    if max(stages) <= Stage.PRE and words[0] != "pre":
        return min(stages), ""
    return None


def _sum_durations(durations: list[tuple[float, int]]) -> float:
    """Add the parts of "Week 2 Day 3", but not the restatement in "Week 4 (Day 28)"."""
    (first_number, last_unit), *rest = durations
    seconds = first_number * last_unit
    for number, unit in rest:
        if unit < last_unit and abs(number * unit) <= last_unit:
            seconds, last_unit = seconds + number * unit, unit
    return seconds

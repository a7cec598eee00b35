"""Sort labels chronologically, where they determine an order.

Time labels are only partially ordered. Each `_compare` function returns -1 if its first time is
earlier, 1 if it is later, and 0 if the labels do not determine which.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cmp_to_key, lru_cache

from .times import (
    AMBIGUOUS_HYPHEN,
    DAY,
    MINUTE,
    MONTH,
    UNITS,
    WEEK,
    Stage,
    Time,
    Token,
    normalize_label,
    parse_time,
    tokenize_label,
)

# Each label is verified against this many successors, which keeps the check linear.
_VERIFIED_SUCCESSORS = 29
_MAX_LABEL_LENGTH = 100
_MAX_STUDY_DAYS = 3 * 365
_NUMERIC_DATES = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%y %m %d", "%d %m %y", "%m %d %y")
_NAMED_MONTH_DATES = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b", "%d %b %y")
_DATE_FORMATS = [
    date_format + time_format
    for date_format in (
        *_NUMERIC_DATES,
        "%Y %m",
        "%m %Y",
        *_NAMED_MONTH_DATES,
        *(date_format.replace("%b", "%B") for date_format in _NAMED_MONTH_DATES),
    )
    for time_format in ("", " %H %M", " %H %M %S")
]
# After "pre-" or "post-", these endings denote a type of subject.
_SUBJECT_TYPE = re.compile(r"(ed|menopausal|pubertal|term)$")
# These reverse the direction of the numbers, so they are never stripped as a common affix.
_BACKWARD_WORDS = ("pre", "before", "prior", "ago", "back", "earlier")


@dataclass(frozen=True)
class Chronology:
    """What a set of labels implies about their order.

    Attributes
    ----------
    order : tuple of int
        The indices of the labels that are times, earliest first; empty if that is undetermined.
    time_count : int
        The number of labels that are times.
    is_complete : bool
        Every label is a time, and `order` is the only possible order.
    likely_order : tuple of int
        The best guess where `order` is undetermined.
    is_numeric : bool
        All times are bare numbers, which may also be the codes of groups.
    """

    order: tuple[int, ...] = ()
    time_count: int = 0
    is_complete: bool = False
    likely_order: tuple[int, ...] = ()
    is_numeric: bool = False

    def is_consistent_with(self, indices: Sequence[int]) -> bool:
        """Return True if the times among `indices` are in chronological order."""
        timed = set(self.order)
        return tuple(index for index in indices if index in timed) == self.order


@lru_cache(maxsize=256)
def infer_chronology(labels: tuple[str, ...]) -> Chronology:
    """Parse labels as dates or study times. An order must hold under every possible reading."""
    if len(labels) < 2 or max(map(len, labels)) > _MAX_LABEL_LENGTH:
        return Chronology()
    if date_orders := _find_date_orders(labels):
        if len(date_orders) > 1:
            return Chronology()
        return Chronology(date_orders.pop(), len(labels), is_complete=True)
    readings = {
        _infer_from_tokens([tokenize_label(label, hyphen_is_minus=is_minus) for label in labels])
        for is_minus in _list_hyphen_readings(labels)
    }
    return _merge_readings(readings)


def _merge_readings(readings: set[Chronology]) -> Chronology:
    if len(readings) == 1:
        return readings.pop()
    return Chronology(time_count=max(reading.time_count for reading in readings))


def _find_date_orders(labels: Sequence[str]) -> set[tuple[int, ...]]:
    """Return the order under each date format that fits all labels."""
    if any(re.fullmatch(r"\d+\.\d+", label.strip()) for label in labels):
        return set()  # "2020.5" is a number.
    texts = list(map(_normalize_date, labels))
    span_days: dict[tuple[int, ...], int] = {}
    for date_format in _DATE_FORMATS:
        if date_format.count(" ") != texts[0].count(" "):
            continue
        try:
            dates = [datetime.strptime(text, date_format) for text in texts]
        except ValueError:
            continue
        if len(set(dates)) == len(dates):
            order = tuple(sorted(range(len(dates)), key=dates.__getitem__))
            days = (max(dates) - min(dates)).days if "%y" in date_format else 0
            span_days[order] = min(days, span_days.get(order, days))
    # With two-digit years, a format that spreads the visits over decades is the wrong one.
    return {order for order, days in span_days.items() if days < _MAX_STUDY_DAYS} or set(span_days)


def _normalize_date(label: str) -> str:
    """Return the fields of a date between single spaces, without "1st" or ISO 8601's "T"."""
    text = normalize_label(label).replace("sept ", "sep ")
    text = re.sub(r"(?<=\d)(st|nd|rd|th|t)(?![a-z])", " ", text)
    return " ".join(re.findall(r"\d+|[a-z]+", text))


def _list_hyphen_readings(labels: Sequence[str]) -> tuple[bool, ...]:
    """Return the possible values of `hyphen_is_minus`.

    The hyphen of "D-7" is a minus sign beside "D7", a separator beside "D-14", and may be either
    beside "W2".
    """
    hyphenated, unhyphenated = set[str](), set[str]()
    for text in map(normalize_label, labels):
        if match := re.search(r"([^\W\d_]+)[\W_]*\d", text):
            (hyphenated if AMBIGUOUS_HYPHEN.search(match[0]) else unhyphenated).add(match[1])
    if hyphenated & unhyphenated:
        return (True,)
    return (True, False) if hyphenated and unhyphenated else (False,)


def _list_units_of_m(labels: Sequence[list[Token]]) -> tuple[int, ...]:
    """Return the possible meanings of "m", from the other units and from its numbers."""
    words = {token for tokens in labels for token in tokens} - {"m"}
    units = {seconds for word, seconds in UNITS.items() if word in words}
    if not units or min(units) >= DAY:
        return (MONTH,)
    numbers = [t for tokens in labels if "m" in tokens for t in tokens if isinstance(t, float)]
    are_multiples_of_five = all(number % 5 == 0 for number in numbers)
    if are_multiples_of_five and max(units) <= DAY:
        return (MINUTE,)
    if not are_multiples_of_five and max(units) >= DAY:
        return (MONTH,)
    return (MINUTE, MONTH)


def _infer_from_tokens(labels: list[list[Token]]) -> Chronology:
    """Parse the whole labels, or the labels without common affixes if more are times then."""
    whole, stripped = (
        _merge_readings(
            {
                _sort_times([parse_time(tokens, unit_of_m=unit) for tokens in variant])
                for unit in _list_units_of_m(variant)
            }
        )
        for variant in (labels, _strip_common_affixes(labels))
    )
    # What remains of "5 mg" and "10 mg" is not a time.
    if stripped.time_count > whole.time_count and not stripped.is_numeric:
        return stripped
    return whole if whole.time_count else Chronology()


def _strip_common_affixes(labels: list[list[Token]]) -> list[list[Token]]:
    """Reduce "bdi pre" and "bdi 2 m" to "pre" and "2 m"."""
    for end, remainder in ((0, slice(1, None)), (-1, slice(-1))):
        while all(len(tokens) > 1 and tokens[end] == labels[0][end] for tokens in labels):
            if labels[0][end] in _BACKWARD_WORDS:
                break
            labels = [tokens[remainder] for tokens in labels]
    return labels


def _sort_times(parsed: list[Time | None]) -> Chronology:
    times = {i: time for i, time in enumerate(parsed) if time and _is_plausible(time, parsed)}
    # If the follow-up has a label of its own, then the numbered visits belong to the treatment.
    has_named_follow_up = any(
        time.stage is Stage.FOLLOW_UP and time.seconds is None for time in times.values()
    )

    def compare(first: int, second: int) -> int:
        return _compare_times(times[first], times[second], has_named_follow_up)

    order = tuple(sorted(times, key=cmp_to_key(compare)))
    is_numeric = all(time.is_bare_number for time in times.values())
    # A sort succeeds on a partial order too, so verify the result.
    if all(
        compare(earlier, later) < 0
        for rank, earlier in enumerate(order, start=1)
        for later in order[rank : rank + _VERIFIED_SUCCESSORS]
    ):
        return Chronology(order, len(times), len(times) == len(parsed), is_numeric=is_numeric)
    likely_order = tuple(sorted(times, key=lambda index: _get_fallback_key(times[index])))
    return Chronology(time_count=len(times), likely_order=likely_order, is_numeric=is_numeric)


def _get_fallback_key(time: Time) -> tuple[Stage, float]:
    default_stage = Stage.RUN_IN if time.number < 0 else Stage.DURING
    return default_stage if time.stage is None else time.stage, time.number


def _is_plausible(time: Time, all_times: list[Time | None]) -> bool:
    """Accept "Pre-CPAP" beside "Post-CPAP", but not "Pre-treated", which is a group."""
    if not time.has_unknown_event:
        return True
    has_counterpart = any(
        other and other.event == time.event and other.stage != time.stage for other in all_times
    )
    return has_counterpart and not _SUBJECT_TYPE.search(time.event)


def _compute_sign(difference: float) -> int:
    return (difference > 0) - (difference < 0)


def _compare_times(first: Time, second: Time, has_named_follow_up: bool) -> int:
    """Compare by count, or else by elapsed time, or else by stage."""
    has_same_counter = first.counter is not None and first.counter == second.counter
    if has_same_counter and first.count != second.count:
        return _compare_counted(first, second)
    if first.counter and second.counter and not has_same_counter:
        return 0
    if first.seconds is not None and second.seconds is not None:
        return _compare_timed(first, second)
    if first.stage is None:
        return -_compare_stage_with_number(second, first, has_named_follow_up)
    if second.stage is None:
        return _compare_stage_with_number(first, second, has_named_follow_up)
    if first.stage is second.stage is Stage.POST and first.counter is second.counter is None:
        # "Post-op" precedes "2 days post-op".
        return (first.seconds is not None) - (second.seconds is not None)
    return _compare_stages(first, second)


def _compare_counted(first: Time, second: Time) -> int:
    """Let a named counter decide: "Visit 1 post" precedes "Visit 2 pre". A bare number may not."""
    by_count = _compute_sign(first.count - second.count)
    by_stage, by_seconds = _compare_stages(first, second), _compare_seconds(first, second)
    if first.counter or -by_count not in (by_stage, by_seconds):
        return by_count
    # "Post 1" may follow "Pre 2", or only "Pre 1".
    is_pre_and_post = {first.stage, second.stage} == {Stage.PRE, Stage.POST}
    return 0 if is_pre_and_post or by_seconds else by_stage


def _compare_timed(first: Time, second: Time) -> int:
    """Compare by elapsed time, unless the stages suggest that the clock restarts."""
    by_stage, by_seconds = _compare_stages(first, second), _compare_seconds(first, second)
    if first.seconds == second.seconds:
        return by_stage
    smaller, larger = (first, second) if by_seconds < 0 else (second, first)
    # "Follow-up week 4" may follow "Week 12", and "Run-in week 2" may precede "Week 1".
    if larger.stage is None and smaller.stage is not None and smaller.stage >= Stage.POST:
        return 0
    is_early_stage = larger.stage is not None and larger.stage <= Stage.PRE
    if smaller.stage is None and is_early_stage and larger.number > 0:
        return 0
    # "Day 1 post-dose" does precede "Day 2 pre-dose".
    is_pre_and_post = {first.stage, second.stage} == {Stage.PRE, Stage.POST}
    is_daily_dosing = is_pre_and_post and abs(first.number - second.number) >= DAY / 2
    return 0 if by_stage == -by_seconds and not is_daily_dosing else by_seconds


def _compare_stages(first: Time, second: Time) -> int:
    events = {first.event, second.event} - {""}
    if first.stage is None or second.stage is None or len(events) > 1:
        return 0
    stages = {first.stage, second.stage}
    # "Final" may be the end of treatment, a follow-up or the end of the study.
    if Stage.FINAL in stages and min(first.stage, second.stage) >= Stage.END_OF_TREATMENT:
        return 0
    # "Post-treatment" follows the end of treatment, although "post" alone does not.
    if "treatment" in events and stages == {Stage.POST, Stage.END_OF_TREATMENT}:
        return _compute_sign(second.stage - first.stage)
    # "Pre-treatment" and "pre-test" may be the baseline itself.
    if events & {"treatment", "test"} and stages == {Stage.BASELINE, Stage.PRE}:
        return 0
    return _compute_sign(first.stage - second.stage)


def _compare_seconds(first: Time, second: Time) -> int:
    if first.seconds is None or second.seconds is None:
        return 0
    # Months vary in length, so "Month 3" may be week 12 or week 13.
    for coarse, fine in ((first, second), (second, first)):
        if (coarse.unit or 0) >= MONTH and fine.unit in (DAY, WEEK):
            month_count = coarse.number / MONTH
            min_days = 28 if coarse.unit == MONTH else 30.3
            low, high = sorted((month_count * min_days * DAY, month_count * 31 * DAY))
            if low <= fine.number <= high:
                return 0
    return _compute_sign(first.seconds - second.seconds)


def _compare_stage_with_number(staged: Time, numbered: Time, has_named_follow_up: bool) -> int:
    """Compare a stage, such as "baseline", with a label that has no stage, such as "Day -7"."""
    if staged.stage is None or (staged.counter and numbered.seconds is not None):
        return 0
    if staged.stage <= Stage.SCREENING:
        return -1
    if staged.stage <= Stage.PRE:
        # The baseline follows "Day -7", but a run-in may be on either side of it.
        return -1 if numbered.number >= 0 else int(staged.stage is Stage.BASELINE)
    if numbered.number <= 0 or staged.stage >= Stage.FOLLOW_UP:
        return 1
    # "Post" follows "Week 4" in one trial, and precedes "3 months" in another.
    is_short_unit = (numbered.unit or 0) < MONTH
    if staged.stage is Stage.END_OF_TREATMENT:
        return int(has_named_follow_up or is_short_unit)
    is_post_treatment = staged.stage is Stage.POST and staged.event in ("", "treatment")
    return int(is_post_treatment and has_named_follow_up and is_short_unit)

"""Recognise labels that denote a missing value, a death or another event, or a control group."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from .columns import fold_text, normalize_unicode

_MISSING_PHRASE = re.compile(
    r"((data|value|result|answer|response|score|system|user|visit) )?"
    r"(missing|missed|unknown|unk|unavailable|na|nk|nd|dk|refused|refusal|declined|withdrew|"
    r"withdrawn|dropped out|drop ?out|lost to follow ?up|(do not|dont) know|"
    r"no (answer|data|response given|information)|not (available|applicable|known|done|asked|"
    r"answered|assessed|assessable|evaluable|evaluated|measured|recorded|reported|collected|stated))"
    r"( (data|values?|visit|to answer|(or|at|due to|because|by) .*))?"
)


def is_missing_label(value: Any) -> bool:
    """Return True for "unknown", "n/a" or "99 = refused", but not for "missing teeth"."""
    return isinstance(value, str) and _has_missing_phrase(value)


@lru_cache(maxsize=4096)
def _has_missing_phrase(text: str) -> bool:
    # "n/a" and "n.d." must survive the split at punctuation.
    text = re.sub(r"\bn[/.]([ad])\b", r"n\1", re.sub("['’]", "", text.casefold()))
    return any(
        _MISSING_PHRASE.fullmatch(" ".join(re.findall(r"[^\W_]+", phrase)))
        for phrase in re.split(r"[/,;:()=.\d]| - ", text)
    )


def _compile_whole_word(alternatives: str) -> re.Pattern[str]:
    # Unlike \b, this treats an underscore as a separator.
    return re.compile(rf"(?<![^\W_])({alternatives})(?![^\W_])")


_DEATH_WORDS = (
    r"died|dead|death|deceased|expired|exitus|fatal|passed away|†|verstorben|gestorben|tot|"
    r"d[ée]c[ée]d[ée]e?|d[ée]c[èe]s|fallecid[oa]|muert[oae]|[óo]bito|decedut[oa]|overleden"
)
_EUTHANASIA_WORDS = (
    r"eutha(ni[sz]ed|nati[sz]ed|nasia)|sacrificed|culled|killed|moribund|"
    r"(humane|ethical|welfare)[ _-]?end[ _-]?points?|tumou?r[ _-](size[ _-]|burden[ _-])?limit"
)
_PLAIN_DEATH = re.compile(rf"((patient|subject|animal|found) )?({_DEATH_WORDS})\.?")
_DEATH = _compile_whole_word(f"{_DEATH_WORDS}|{_EUTHANASIA_WORDS}")
_OTHER_EVENT = _compile_whole_word(r"transplant\w*|amputat\w*|dialysis|rescued?")
# "Non-CV death" is a death.
_NEGATION = re.compile(
    r"(?<![^\W_])(no|not|non|never|without|free|nicht)[ _-](?!cv|card)|[ -]free$"
)
# Longer text is a comment, not a status.
_MAX_EVENT_LENGTH = 60


def mentions_death(value: Any) -> bool:
    """Return True for "Died", "found dead" or "CV death", but not for "not dead"."""
    return _mentions(_DEATH, value)


def mentions_event(value: Any) -> bool:
    """Return True for a death or another common terminal event, such as a transplant."""
    return mentions_death(value) or _mentions(_OTHER_EVENT, value)


def _mentions(pattern: re.Pattern[str], value: Any) -> bool:
    if not isinstance(value, str) or len(value) > _MAX_EVENT_LENGTH:
        return False
    text = value.casefold()
    return bool(pattern.search(text)) and not _NEGATION.search(text)


def is_plain_death(value: Any) -> bool:
    """Return True for a death without a cause. Two such labels denote one type of event."""
    return isinstance(value, str) and bool(_PLAIN_DEATH.fullmatch(fold_text(value)))


def find_event_words(values: Iterable[Any]) -> list[str]:
    """Return the values that mention an event, deaths first, in one spelling each."""
    spellings: dict[str, str] = {}
    for value in filter(mentions_event, values):
        spellings.setdefault(fold_text(value), value.strip())
    return sorted(spellings.values(), key=lambda word: (not mentions_death(word), fold_text(word)))


# Labels are matched without separators, so "Usual care" and "usual_care" are one name. "Active
# control" and "positive control" are omitted, since they usually accompany the actual reference.
_CONTROL_NAMES = (
    "placebos?|plazebo|pbo|plac|plb|"
    "(?:negative|healthy|attention)?controls?|ctrl|ctl|cntrl|cntl|kontrolle?|contrôle|témoin|"
    "vehicle|veh|sham|(?:normal|isotonic|09)?saline|"
    "untreated|nottreated|no(?:treatment|intervention|therapy)|wait(?:ing)?list|"
    "usual(?:care|treatment)|(?:care|treatment)asusual|tau|routinecare|"
    "standard(?:ofcare|care|treatment|therapy)|soc"
)
_CONTROL_PREFIX = "the|matching|matched|group|arm|grupo|groupe"
_CONTROL_SUFFIX = (
    "group|grp|arm|condition|cohort|only|alone|treated|treatment|patients|subjects|gruppe"
)
_CONTROL_NAME = f"(?:{_CONTROL_PREFIX})?(?:{_CONTROL_NAMES})(?:{_CONTROL_SUFFIX}){{0,2}}"
# A label may join several names: "Placebo (PBO)", "vehicle control", "placebo plus usual care".
_CONTROL_LABEL = re.compile(f"{_CONTROL_NAME}(?:(?:plus|and)?{_CONTROL_NAME}){{0,2}}")
_GROUP_NUMBERING = re.compile(
    r"""
      ^(?:arm|group)[\s_]*(?:\d+|[a-z])(?![^\W_])   # Arm 2: Placebo
    | ^\[?\d+(?![\d.,]*\s*%)                        # 0 = Placebo, but not 3% saline
    | ^[a-z](?=\s*[:.=()]|\s+[-–]\s)                # B (placebo), but not B + placebo
    | \(\s*n\s*=\s*\d+\s*\)$                        # Placebo (n = 30)
    | (?<![\d.,+])[\s_]*\(?\d\)?$                   # Control 2
    """,
    re.VERBOSE,
)
# In decreasing reliability: "matching placebo" is preferred to "anti-tau".
_CONTROL_WORDS = [
    re.compile(rf"(?<![^\W_])({words})(?![^\W\d_])", re.IGNORECASE)
    for words in ("placebo|controls?|ctrl|vehicle|sham|saline|untreated", "cont|usual|tau|standard")
]


def find_control(labels: Iterable[str]) -> int | None:
    """Return the index of the only label that is entirely a control's name, or None.

    "PBO" and "control group" qualify, and "tight control" does not.
    """
    indices = [index for index, label in enumerate(labels) if _is_control_label(label)]
    return indices[0] if len(indices) == 1 else None


def _is_control_label(label: str) -> bool:
    name = _GROUP_NUMBERING.sub("", normalize_unicode(label).strip().casefold())
    return _CONTROL_LABEL.fullmatch(re.sub(r"[\W_]", "", name)) is not None


def guess_control(labels: Iterable[str]) -> int | None:
    """Return the index of the shortest label that contains a word such as "control", or None.

    This is less reliable than `find_control`. "Usual care" is preferred to "drug and usual care".
    """
    labels = list(labels)
    for pattern in _CONTROL_WORDS:
        indices = [index for index, label in enumerate(labels) if pattern.search(label)]
        if indices:
            return min(indices, key=lambda index: len(labels[index]))
    return None

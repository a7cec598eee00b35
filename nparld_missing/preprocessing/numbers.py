"""Parse numbers that are stored as text: "21.2%", "<0.5", or beside words such as "ND"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_count,
    format_levels,
    quote_level,
)
from .columns import Codes, factorize_column
from .dates import build_dates_error, find_date_serials, parse_date_cell
from .keywords import is_missing_label
from .missing_codes import build_missing_remedies

# Excludes "007", which is an identifier, and "1,234", which has two readings.
_UNAMBIGUOUS_NUMBER = re.compile(
    r"[-+−]?(?:(?:0|[1-9]\d*)(?:\.\d*|,(?!\d{3}$)\d+)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII
)
_MEASUREMENT = re.compile(
    r"(?P<operator>[<>]=?)?\s*(?P<digits>[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*"
    r"(?P<percent>%)?"
)
_NAMED_LIMITS = frozendict(
    {
        "<": re.compile(r"(<\s*|below\s+)(l?lo[dq]|[dq]l|mdl)|blo?[qd]|bql|bdl"),
        ">": re.compile(r"(>\s*|above\s+)u?loq|alo?q|aql"),
    }
)
_POSSIBLE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MAX_GRADES = 12
# The relative distance from a detection limit to the placeholder that is ranked in its stead.
_PLACEHOLDER_OFFSET = 1e-9


@dataclass(frozen=True)
class ParsedNumbers:
    """The numbers of a column, with NaN for missing values.

    `limits` maps each placeholder among `values`, which has a rank but is no measurement, to its
    text, such as "<0.5".
    """

    values: NDArray[np.float64]
    limits: dict[float, str] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class _Measurement:
    """A distinct value of a column. `number` is NaN for a limit without a number: "<LOQ"."""

    value: Any
    number: float
    digits: str = ""
    operator: str = ""
    is_percentage: bool = False


def is_number(value: Any) -> bool:
    """Return True for a real number that is not a Boolean."""
    return isinstance(value, Real) and not isinstance(value, bool)


def parse_number(value: Any) -> float | None:
    """Return a number, or text that unambiguously spells one, as a float; otherwise None."""
    if is_number(value) or isinstance(value, Decimal):
        return float(value)
    if isinstance(value, str) and _UNAMBIGUOUS_NUMBER.fullmatch(value.strip()):
        return float(value.replace(",", ".").replace("−", "-"))
    return None


def parse_plain_numbers(values: NDArray[Any]) -> NDArray[np.float64] | None:
    """Convert an array at once; return None unless all are finite and unambiguous numbers."""
    try:
        numbers = values.astype(np.float64)
    except TypeError, ValueError:
        return None
    texts = [value for value in values.tolist() if isinstance(value, str)]
    with_point = [text.strip() for text in texts if "." in text]
    may_be_thousands = bool(with_point) and all(map(_POSSIBLE_THOUSANDS.fullmatch, with_point))
    # float() accepts "1_000" and "inf".
    if may_be_thousands or "_" in "".join(texts) or not np.isfinite(numbers).all():
        return None
    return numbers


def _parse_measurement(value: Any) -> _Measurement | None:
    if isinstance(value, Real | Decimal | np.bool_):
        return _Measurement(value, float(value))
    if not isinstance(value, str):
        return None
    text = value.strip().casefold().replace("−", "-").replace("≤", "<=").replace("≥", ">=")
    if match := _MEASUREMENT.fullmatch(text):
        digits, operator = match["digits"], match["operator"] or ""
        number = float(digits.replace(",", "."))
        return _Measurement(value, number, digits, operator, bool(match["percent"]))
    for operator, pattern in _NAMED_LIMITS.items():
        if pattern.fullmatch(text):
            return _Measurement(value, np.nan, operator=operator)
    return None


def is_detection_limit(text: str) -> bool:
    """Return True for "<0.5", ">100" or "BLQ"."""
    measurement = _parse_measurement(text)
    return measurement is not None and bool(measurement.operator)


def is_mostly_numeric(column: pd.Series, name: str) -> bool:
    """Return True if most rows or most distinct values are numbers, ignoring words for missing."""
    codes, values = factorize_column(column, name)
    return _are_values_mostly_numeric(codes, values.tolist())


def _are_values_mostly_numeric(codes: Codes, values: list[Any]) -> bool:
    row_counts = np.bincount(codes[codes >= 0], minlength=len(values)).tolist()
    numeric_row_count = word_row_count = word_count = 0
    for value, row_count in zip(values, row_counts, strict=True):
        measurement = _parse_measurement(value)
        if measurement is None:
            word_count += 1
            word_row_count += 0 if _is_missing_marker(value) else row_count
        elif not measurement.operator:
            numeric_row_count += row_count
    return word_count == 0 or numeric_row_count > word_row_count or 2 * word_count < len(values)


def _is_missing_marker(value: Any) -> bool:
    """Return True for a word for missing, or punctuation such as "-" or "?". "+" is a grade."""
    return is_missing_label(value) or not re.search(r"[\w+]", str(value))


def parse_numbers(column: pd.Series, name: str) -> ParsedNumbers:
    """Parse an outcome or a covariate. Raise `DesignError` for words and ambiguous numbers."""
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return ParsedNumbers(numbers, diagnostics=_check_date_serials(column, name, numbers))
    codes, distinct_values = factorize_column(column, name)
    values = distinct_values.tolist()
    measurements = list(filter(None, map(_parse_measurement, values)))
    if len(measurements) < len(values):
        raise _build_non_numeric_error(column, name, codes, values)
    _check_decimal_marks(name, measurements)
    diagnostics = _check_percentages(name, measurements)
    # The NaN at the end is selected by the code -1.
    numbers = np.array([*(measurement.number for measurement in measurements), np.nan])
    limits = {}
    for operator, side in (("<", "below"), (">", "above")):
        censored = [i for i, item in enumerate(measurements) if item.operator.startswith(operator)]
        if not censored:
            continue
        numbers[censored] = placeholder = _compute_placeholder(name, measurements, operator)
        limits[placeholder] = text = values[censored[0]]
        row_count = int(np.isin(codes, censored).sum())
        diagnostics.append(
            Diagnostic(
                code="detection-limit",
                message=f"{name!r} contains {text!r} ({format_count(row_count, 'time')}), ranked "
                f"as tied {side} every measured value.",
                fields={"column": name, "value": text, "side": side, "count": row_count},
            )
        )
    by_row = pd.Series(numbers[codes], column.index, name=column.name)
    by_row.attrs = column.attrs
    diagnostics += _check_date_serials(by_row, name, numbers[codes])
    return ParsedNumbers(numbers[codes], limits, tuple(diagnostics))


def _check_date_serials(
    column: pd.Series, name: str, numbers: NDArray[np.float64]
) -> tuple[Diagnostic, ...]:
    serials = find_date_serials(numbers)
    return (build_dates_error(column, name, serials, numbers),) if serials else ()


def _check_decimal_marks(name: str, measurements: list[_Measurement]) -> None:
    """Raise if a comma or a point may be a thousands separator."""
    with_comma = [item for item in measurements if "," in item.digits]
    with_point = [item for item in measurements if "." in item.digits]
    remedy = ManualStep("write all its numbers with a decimal point and no thousands separator")
    # "1.250" is a decimal, unless the column also has a decimal comma or an integer such as 980.
    has_hundreds = any(item.digits.isdigit() and item.number >= 100 for item in measurements)
    for group in (with_comma, with_point if has_hundreds or with_comma else []):
        if group and all(_POSSIBLE_THOUSANDS.fullmatch(item.digits) for item in group):
            raise DesignError(
                code="ambiguous-decimal-mark",
                message=f"{name!r} contains text such as {group[0].value!r}, whose separator may "
                "mark decimals or thousands.",
                remedies=[remedy],
                fields={"column": name, "value": group[0].value},
            )
    if with_comma and with_point:
        raise DesignError(
            code="mixed-decimal-marks",
            message=f"{name!r} contains both {with_comma[0].value!r} and {with_point[0].value!r}.",
            remedies=[remedy],
            fields={"column": name},
        )


def _check_percentages(name: str, measurements: list[_Measurement]) -> list[Diagnostic]:
    first = next((item for item in measurements if item.is_percentage), None)
    if first is None:
        return []
    unmarked = [item for item in measurements if not item.is_percentage and abs(item.number) > 0]
    if unmarked and all(abs(item.number) <= 1 for item in unmarked):
        raise DesignError(
            code="mixed-percentages",
            message=f"{name!r} contains both {first.value!r} and {quote_level(unmarked[0].value)}, "
            "which may be a fraction or a percentage.",
            remedies=[ManualStep("write all its values in one way")],
            fields={"column": name},
        )
    if first.operator:
        return []
    return [
        Diagnostic(
            code="percent-values",
            message=f"{name!r} was read in percent: {first.value!r} as {first.number:g}.",
            fields={"column": name},
        )
    ]


def _compute_placeholder(name: str, measurements: list[_Measurement], operator: str) -> float:
    """Return a number just beyond the limit "<" or ">". Raise if its rank is ambiguous."""
    sign = -1 if operator == "<" else 1
    censored = [item for item in measurements if item.operator.startswith(operator)]
    others = [
        item
        for item in measurements
        if not item.operator.startswith(operator) and not np.isnan(item.number)
    ]
    # "<1" is wider than "<0.5", and "<=1" than "<1". A limit without a number sorts last.
    widest = min(
        censored, key=lambda item: (np.isnan(item.number), sign * item.number, -len(item.operator))
    )
    limit = widest.number
    if np.isnan(limit):
        # "<LOQ" lies beyond every measured value.
        limit = sign * max((sign * item.number for item in others), default=0.0)
        spelling = _remove_case_and_spaces(widest.value)
        conflicts = [item for item in censored if _remove_case_and_spaces(item.value) != spelling]
    else:
        conflicts = [
            item for item in censored if (item.number, item.operator) != (limit, widest.operator)
        ]
        conflicts += [item for item in others if sign * (item.number - limit) > 0]
        if "=" in widest.operator:
            conflicts += [item for item in others if item.number == limit and not item.operator]
    if conflicts:
        raise DesignError(
            code="ambiguous-detection-limit",
            message=f"{name!r} contains {widest.value!r} and also "
            f"{format_levels(item.value for item in conflicts)}, so their order is ambiguous. "
            "Treating them as missing would bias the result.",
            remedies=[ManualStep(f"write them all as {widest.value!r}, to rank them as tied")],
            fields={"column": name},
        )
    return limit + sign * _PLACEHOLDER_OFFSET * (abs(limit) or 1)


def _remove_case_and_spaces(text: str) -> str:
    return "".join(text.casefold().split())


def _build_non_numeric_error(
    column: pd.Series, name: str, codes: Codes, values: list[Any]
) -> DesignError:
    words = [value for value in values if _parse_measurement(value) is None]
    dates = {word: date for word in words if (date := parse_date_cell(word))}
    if dates and len(words) < len(values):
        numbers = np.array([item.number for item in map(_parse_measurement, values) if item])
        return DesignError.from_diagnostic(build_dates_error(column, name, dates, numbers))
    if not all(isinstance(word, str) for word in words):
        return DesignError(
            code="unsupported-value-type",
            message=f"{name!r} contains values such as {format_levels(words, 3)}.",
            remedies=[ManualStep("convert them to numbers first, such as dates to days")],
            fields={"column": name},
        )
    rank_as_grades = SetOption(
        "order", {name: [...]}, condition="they are grades", description="rank all the values"
    )
    grade_remedies = [rank_as_grades] if len(values) <= _MAX_GRADES else []
    starred = list(filter(_is_starred_number, words))
    if starred and len(words) < len(values):
        condition = "the star marks an excluded value"
        return DesignError(
            code="starred-values",
            message=f"{name!r} contains numbers with a star: {format_levels(starred)}. GraphPad "
            "Prism marks excluded values in this way.",
            remedies=[
                *build_missing_remedies(column, name, starred, condition, for_all_columns=True),
                ManualStep("delete the stars", condition="the values should count"),
                *grade_remedies,
            ],
            fields={"column": name, "values": starred},
        )
    if not _are_values_mostly_numeric(codes, values):
        return build_unordered_error(column, name, values, "text")
    # A typo such as "12..5" or a grade such as "3+" is a value, so do not offer to drop it.
    if malformed := [word for word in words if re.search(r"\d|^\s*[<>≤≥]", word)]:
        rewrite = ManualStep(
            "write each as one number without a unit or a thousands separator, or as a limit such "
            "as '<0.5'"
        )
        return DesignError(
            code="malformed-numbers",
            message=f"{name!r} contains numbers and also {format_levels(malformed)}.",
            remedies=[rewrite, *grade_remedies],
            fields={"column": name, "values": malformed},
        )
    return DesignError(
        code="non-numeric-values",
        message=f"{name!r} contains numbers and also {format_levels(words)}.",
        remedies=[
            *build_missing_remedies(column, name, words, "nothing was measured there"),
            ManualStep(
                "write it as a limit, such as '<0.5', or as a number beyond all others",
                condition="a word is a result, such as 'not detected'",
            ),
            ManualStep(
                t"name it in {Option('events')}",
                condition="it is an event that ends the measurements",
            ),
        ],
        fields={"column": name, "values": words},
    )


def _is_starred_number(word: str) -> bool:
    text = word.strip()
    return text.endswith("*") and _parse_measurement(text[:-1]) is not None


def build_unordered_error(
    column: pd.Series, name: str, values: Sequence[Any], description: str
) -> DesignError:
    """Return the error for `values` without known ranks. `description` is a noun like "text"."""
    remedies: list[Remedy] = [
        SetOption("order", {name: [...]}, description="list the values from lowest to highest")
    ]
    if markers := [v for v in values if isinstance(v, str) and _is_missing_marker(v)]:
        condition = f"{format_levels(markers, conjunction='or')} marks a missing value"
        remedies += build_missing_remedies(column, name, markers, condition)
    return DesignError(
        code="unordered-values",
        message=f"{name!r} contains {description}: {format_levels(values, 8)}.",
        remedies=remedies,
        fields={"column": name},
    )


def build_detection_limit_error(
    name: str, limits: Mapping[float, str], consequence: str, remedies: Sequence[Remedy]
) -> DesignError:
    """Return the error for detection limits where numbers are required, and not only ranks.

    `consequence` completes the message after "so", such as "it has no mean".
    """
    return DesignError(
        code="detection-limit-not-numeric",
        message=f"{name!r} contains {format_levels(limits.values())}, which has a rank but no "
        f"numeric value, so {consequence}.",
        remedies=remedies,
        fields={"column": name, "values": list(limits.values())},
    )

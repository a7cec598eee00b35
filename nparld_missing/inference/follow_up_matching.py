"""Check that a follow-up is about the fit and the comparison of a report."""

from collections.abc import Iterable

import pandas as pd

from ..diagnostics import Diagnostic, ManualStep, emit_warning, format_list
from .comparison import Comparison
from .fit import Fit
from .follow_up_origin import TableOrigin, get_origin
lazy from .sensitivity import Sensitivity


def find_mismatches(
    fit: Fit, comparison: Comparison | None, follow_up: pd.DataFrame | Sensitivity
) -> list[str]:
    """Return a clause for each way in which `follow_up` is not about this fit and comparison."""
    if isinstance(follow_up, pd.DataFrame):
        origin = get_origin(follow_up)
        if origin is None:
            return []
        fingerprint = follow_up.attrs["fit"]
        mismatches = _compare_table(comparison, origin) if comparison else []
    else:
        fingerprint = follow_up.fit.fingerprint
        mismatches = _compare_comparisons(comparison, follow_up.comparison) if comparison else []
    if fingerprint != fit.fingerprint:
        mismatches.insert(0, "it comes from another fit")
    return mismatches


def warn_unrelated(follow_up: pd.DataFrame | Sensitivity, mismatches: Iterable[str]) -> None:
    """Emit the warning that a report draws no conclusion from `follow_up`."""
    subject = "A sensitivity analysis"
    if isinstance(follow_up, pd.DataFrame):
        subject = f"The table “{follow_up.attrs['title']}”"
    emit_warning(
        Diagnostic(
            code="unrelated-follow-up",
            message=f"{subject} is not about this report's comparison: {format_list(mismatches)}. "
            "It is shown separately, and is no part of the conclusion.",
            remedies=[ManualStep("give both the same fit, control, direction and visit")],
        )
    )


def _compare_table(expected: Comparison, origin: TableOrigin) -> list[str]:
    if expected.factor not in origin.term:
        return []
    return _compare_roles(expected, dict(origin.references).get(expected.factor), origin.better)


def _compare_comparisons(expected: Comparison, actual: Comparison) -> list[str]:
    if actual.factor != expected.factor:
        return [f"it compares the levels of {actual.factor}, not of {expected.factor}"]
    control = actual.arms.labels[actual.reference_index]
    mismatches = _compare_roles(expected, control, actual.direction)
    if actual.margin != expected.margin:
        mismatches.append(f"it tests {_describe_test(actual)}, not {_describe_test(expected)}")
    visit, expected_visit = actual.visit_phrase, expected.visit_phrase
    if visit and expected_visit and visit != expected_visit:
        mismatches.append(f"it is at {visit}, not at {expected_visit}")
    return mismatches


def _compare_roles(expected: Comparison, control: str | None, direction: str | None) -> list[str]:
    """`control` or `direction` is None if the follow-up does not depend on it."""
    mismatches, expected_control = [], expected.arms.labels[expected.reference_index]
    if control not in (None, expected_control):
        mismatches.append(f"its control is {control}, not {expected_control}")
    if direction not in (None, expected.direction):
        mismatches.append(f"{direction} values win in it, not {expected.direction} ones")
    return mismatches


def _describe_test(comparison: Comparison) -> str:
    return "for a difference" if comparison.margin is None else f"a margin of {comparison.margin:g}"

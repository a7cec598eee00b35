"""Diagnostics for dropout and censoring that seem to depend on the outcome."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...design import format_index
from ...diagnostics import (
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_count,
    format_pvalue_clause,
)
from ..fit import Fit
from ..missingness import Flow

DROPOUT_LEVEL = 0.01
_WEAK_EVIDENCE_LEVEL = 0.05
# In smaller groups the dropout check seldom reaches `DROPOUT_LEVEL`, even where dropout biases.
_MIN_POWERED_GROUP_SIZE = 50
# See "Deaths and margins" in docs/validation.md for the settings that fail.
_MAX_CENSORED_PROPORTION, _MIN_UNCENSORED_COUNT = 0.4, 15

_MAR_DESCRIPTION = "let missingness depend on the observed values"
ASSUME_MAR = SetOption("assume", "mar", description=_MAR_DESCRIPTION)
USE_RANK_TEST_UNDER_MAR = ManualStep(
    t"use {Option('test', 'rank')} with {Option('assume', 'mar')}", description=_MAR_DESCRIPTION
)


def check_missing_reasons(fit: Fit) -> Iterator[Diagnostic]:
    """Note the values of another column that coincide with missing values, by group."""
    if (column := fit.design.missing_reasons) is None:
        return
    flow = Flow.from_design(fit.design)
    is_incomplete, design = flow.missing.any(axis=(1, 2)), flow.design
    groups = format_index(design.build_index(design.between)) if design.between else []
    counts, texts = {}, []
    for value, label in column.labels.items():
        *by_group, total = flow.count_by_group(is_incomplete & (column.values == value)).tolist()
        if total:
            counts[label] = dict(zip(groups, by_group, strict=False))
            details = ", ".join(f"{count:,} in {group}" for group, count in counts[label].items())
            subjects = format_count(total, "subject")
            texts.append(f"{label!r} for {subjects}" + (f" ({details})" if details else ""))
    if texts:
        yield Diagnostic(
            code="missing-reasons",
            message=f"The reason for missing values, according to {column.name!r}, is "
            f"{'; '.join(texts)}.",
            fields={"column": column.name, "counts": counts},
        )


def check_dropout(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if the data contradict the assumption "mcar"."""
    if fit.assume == "mcar":
        remedies: Sequence[Remedy] = [USE_RANK_TEST_UNDER_MAR if fit.is_joint else ASSUME_MAR]
        if error := fit.assumption.mar_error:
            remedies = error.remedies
        yield from check_dropout_pvalue(fit.dropout_pvalue, remedies)


def check_dropout_pvalue(p_value: float, remedies: Sequence[Remedy]) -> Iterator[Diagnostic]:
    """Warn, with `remedies`, if the dropout check is significant."""
    if not p_value < DROPOUT_LEVEL:
        return
    yield Diagnostic(
        code="outcome-dependent-dropout",
        message="Missingness seems to depend on the outcome: subjects with more missing values "
        "have systematically higher or lower observed values (dropout check, "
        f"{format_pvalue_clause(p_value, DROPOUT_LEVEL)}). This analysis assumes that values are "
        "missing completely at random, so it can hide an effect or show a spurious one.",
        remedies=remedies,
        fields={"p_value": float(p_value)},
        severity="warning",
    )


def check_weak_dropout_evidence(fit: Fit) -> Iterator[Diagnostic]:
    """Note a dropout check that is only suggestive, in a trial too small for more."""
    if fit.assume != "mcar" or fit.min_group_size >= _MIN_POWERED_GROUP_SIZE:
        return
    if DROPOUT_LEVEL <= (p_value := fit.dropout_pvalue) < _WEAK_EVIDENCE_LEVEL:
        yield Diagnostic(
            code="possible-outcome-dependent-dropout",
            message=f"The dropout check ({format_pvalue_clause(p_value)}) suggests that "
            "missingness depends on the outcome, and it has little power in a trial of this size. "
            "This analysis assumes that values are missing completely at random.",
            fields={"p_value": float(p_value)},
        )


def check_censoring(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of censoring that depends on the outcome, or that leaves few subjects in a group."""
    events, group = fit.design.events, fit.design.group
    if events is None or not (events.has_occurred.any() and events.is_censored.any()):
        return
    follow_up = ManualStep("determine the status of the censored subjects")
    (p_value,) = fit.effects.compute_dropout_pvalues(events.is_censored)
    if p_value < DROPOUT_LEVEL:
        yield Diagnostic(
            code="outcome-dependent-censoring",
            message="Censored subjects had systematically higher or lower values than the others "
            f"({format_pvalue_clause(p_value, DROPOUT_LEVEL)}). The analysis assumes that they "
            "have the same risk of an event, which can bias the result.",
            remedies=[follow_up],
            fields={"p_value": float(p_value)},
            severity="warning",
        )
    sizes = np.bincount(group)
    counts = np.bincount(group[events.is_censored.any(axis=1)], minlength=len(sizes))
    is_heavy = counts > _MAX_CENSORED_PROPORTION * sizes
    is_heavy &= sizes - counts < _MIN_UNCENSORED_COUNT
    if is_heavy.any():
        count, total = int(counts[is_heavy][0]), int(sizes[is_heavy][0])
        yield Diagnostic(
            code="heavy-censoring",
            message=f"In one group, {count:,} of the {total:,} subjects are censored by the last "
            "visit. With so few left, intervals can be too short and p-values too small.",
            remedies=[follow_up, ManualStep("compare the groups at an earlier visit")],
            fields={"count": count, "total": total},
            severity="warning",
        )

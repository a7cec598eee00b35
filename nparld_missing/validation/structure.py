"""Checks for a formula that misses the structure of the data: its subjects, arms or periods."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations

import numpy as np
import pandas as pd

from ..design.codes import combine_codes, count_distinct, find_varying_units, reduce_to_units
from ..design.factors import Factor
from ..design.model import Design
from ..design.patterns import COMPOUND_LABEL_FORMS, REDCAP_EVENT_FORMS, NamePattern
from ..design.rows import Rows, cache_per_table
from ..design.visit_labels import is_visit_factor
from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    combine_changes,
    format_level,
    format_list,
)
from ..options import list_conflicting_options
from ..preprocessing.chronology import infer_chronology
from ..preprocessing.columns import Codes, factorize_column, remap_codes
from ..preprocessing.keywords import find_control
from ..preprocessing.patterns import Pattern
from ..preprocessing.times import is_time_label
from ..stats.arrays import Floats
from .auxiliary import find_named_columns, read_columns
from .registry import OBSERVATION_CHECKS, SUBJECT_CHECKS, TABLE_CHECKS

_MAX_COMPOUND_LEVELS = 400
# A typo in a few subjects' labels must not hide that all others stay in one arm.
_MAX_SWITCHING_PROPORTION = 0.1
_MAX_PERIOD_COLUMNS = 3
# With fewer periods of subjects in all, missing values alone can look like a crossover.
_MIN_SUBJECT_PERIODS = 8
# The z statistics of a correlation that shows one subject in two levels, and in one level.
_MIN_ACROSS_Z, _MIN_WITHIN_Z = 2.0, 4.0


@dataclass(frozen=True)
class _Split:
    """One way to parse each level of a factor as an arm, or None, and a visit."""

    pattern: Pattern
    arms: tuple[str | None, ...]
    visits: tuple[str, ...]
    is_redcap: bool

    @property
    def distinct_arms(self) -> list[str]:
        return [arm for arm in dict.fromkeys(self.arms) if arm is not None]

    @property
    def is_crossed(self) -> bool:
        """Whether there are several visits, at least half of which occur in several arms."""
        pairs = {(arm, visit) for arm, visit in zip(self.arms, self.visits, strict=True) if arm}
        arm_counts = Counter(visit for _, visit in pairs)
        shared_count = sum(count > 1 for count in arm_counts.values())
        return len(set(self.visits)) > 1 and 0 < len(arm_counts) <= 2 * shared_count

    def encode_arms(self, levels: Codes) -> Codes:
        indices = {arm: index for index, arm in enumerate(self.distinct_arms)}
        return remap_codes(levels, [indices.get(arm or "", -1) for arm in self.arms])


@TABLE_CHECKS.register
def check_compound_factors(rows: Rows) -> Iterator[Diagnostic]:
    """Report a factor whose levels contain both an arm and a visit, as 'week_4_arm_1' does."""
    for factor in rows.factors:
        if not 3 <= len(factor) <= _MAX_COMPOUND_LEVELS:
            continue
        if not all(isinstance(level, str) for level in factor.levels):
            continue
        splits = _find_splits(tuple(level.strip() for level in factor.levels))
        if splits and (diagnostic := _select_split(rows, factor, splits)):
            yield diagnostic


def add_split_remedy(error: DesignError, diagnostics: Iterable[Diagnostic]) -> DesignError:
    """Replace an error's remedies with that of a compound factor, which is its likely cause."""
    for diagnostic in diagnostics:
        if diagnostic.code == "compound-factor" and diagnostic.severity == "warning":
            message = (*error.diagnostic.message, " ", *diagnostic.message)
            return DesignError(error.code, message, diagnostic.remedies, error.fields)
    return error


@lru_cache(maxsize=64)
def _find_splits(labels: tuple[str, ...]) -> tuple[_Split, ...]:
    """Return the splits that the labels allow, those with the fewest arms and visits first."""
    redcap_forms = [
        form.format(match[1])
        for suffix, form in REDCAP_EVENT_FORMS
        for match in filter(None, map(suffix.search, labels))
    ]
    splits = list(_apply_forms(labels, dict.fromkeys(redcap_forms), is_redcap=True))
    if not splits and not infer_chronology(labels).is_complete:
        splits = list(_apply_forms(labels, COMPOUND_LABEL_FORMS, is_redcap=False))
        splits.sort(key=lambda split: len(split.distinct_arms) + len(set(split.visits)))
    return tuple(splits)


def _apply_forms(
    labels: tuple[str, ...], forms: Iterable[str], *, is_redcap: bool
) -> Iterator[_Split]:
    for pattern in map(Pattern.from_text, forms):
        parts_by_label = pattern.split_values(labels)
        if len(parts_by_label) < len(set(labels)):
            continue
        parts = [dict(zip(pattern.fields, parts_by_label[text], strict=True)) for text in labels]
        visits = tuple(part["visit"] for part in parts if part["visit"] is not None)
        split = _Split(pattern, tuple(part["arm"] for part in parts), visits, is_redcap)
        if len(visits) == len(labels) and split.is_crossed:
            yield split


def _select_split(rows: Rows, factor: Factor, splits: Iterable[_Split]) -> Diagnostic | None:
    """Return the diagnostic of the first split that the subjects' rows support."""
    levels = rows.codes[factor.name]
    repeated_count = len(find_varying_units(rows.subject, levels))
    if not repeated_count:
        # Every subject stays at one level, so no part of it is a visit.
        return None
    # A part with about one value per subject is an id, as the number in 'C1', 'M1', 'C2' is.
    subject_count = count_distinct(rows.subject[(rows.subject >= 0) & (levels >= 0)])
    splits = [split for split in splits if 2 * len(split.distinct_arms) <= subject_count]
    for split in splits:
        switching_count = len(find_varying_units(rows.subject, split.encode_arms(levels)))
        if split.is_redcap or switching_count <= _MAX_SWITCHING_PROPORTION * repeated_count:
            return _build_compound_note(rows, factor, split).copy_with(severity="warning")
    # Subjects have several arms, as in a crossover. One factor is then valid, but seldom intended.
    for split in splits:
        if find_control(split.distinct_arms) is not None and all(map(is_time_label, split.visits)):
            return _build_compound_note(rows, factor, split)
    return None


def _build_compound_note(rows: Rows, factor: Factor, split: _Split) -> Diagnostic:
    names = {}
    for field in split.pattern.fields:
        names[field] = field
        while names[field] in rows.columns:
            names[field] = f"event_{names[field]}"
    pattern = split.pattern.text.format_map({key: f"{{{name}}}" for key, name in names.items()})
    arm = split.encode_arms(rows.codes[factor.name])
    has_arm_factor = any(
        not len(find_varying_units(arm, codes)) and not len(find_varying_units(codes, arm))
        for codes in (rows.codes[other.name] for other in rows.factors if other is not factor)
    )
    new_factors = [names["visit"]] if has_arm_factor else [names["arm"], names["visit"]]
    changes = [SetOption("split", {factor.name: pattern})]
    changes += rows.edits.replace_factor(factor.name, new_factors)
    baseline = _translate_baseline(rows.spec.baseline, factor, split)
    if baseline not in (None, rows.spec.baseline):
        changes.append(SetOption("baseline", baseline))
    index = next(index for index, label in enumerate(split.arms) if label is not None)
    return Diagnostic(
        code="compound-factor",
        message=f"The levels of {factor.name!r} contain both an arm and a visit: "
        f"{factor.levels[index]!r} is the visit {split.visits[index]!r} in the arm "
        f"{split.arms[index]!r}. As one factor they count as {len(factor)} visits, and the arms "
        f"({format_list(split.distinct_arms)}) are not compared.",
        remedies=[combine_changes(changes, f"split {factor.name!r} into the arm and the visit")],
        fields={"factor": factor.name},
    )


def _translate_baseline(baseline: object, factor: Factor, split: _Split) -> str | None:
    """Return the visit 'baseline' for a user-specified 'baseline_arm_1' or 'Baseline'."""
    if isinstance(baseline, Mapping):
        baseline = baseline.get(factor.name)
    if baseline is None:
        return None
    if (index := factor.find(baseline)) is not None:
        return split.visits[index]

    def normalize_text(text: str) -> str:
        return re.sub(r"[\W_]", "", text.casefold())

    expected = normalize_text(format_level(baseline))
    return next((visit for visit in split.visits if normalize_text(visit) == expected), None)


@TABLE_CHECKS.register
def check_rows_as_subjects(rows: Rows) -> Iterator[Diagnostic]:
    """Note that each row is a subject, and warn if a column named like an id has repeats."""
    if rows.formula.subject:
        return
    message = "The formula names no subject, so each row counts as one subject."
    design_names = {*rows.formula.factors, *(rows.spec.cluster or ())}
    for name in filter(NamePattern.SUBJECT_COLUMN.occurs_in, rows.columns.names):
        if name not in design_names and rows.columns[name].dropna().duplicated().any():
            remedy = SetOption(
                "subject", name, condition="it identifies the subjects", description="say so"
            )
            yield Diagnostic(
                code="undeclared-subject",
                message=f"{message} Yet some rows share a value of {name!r}.",
                remedies=[remedy],
                fields={"column": name},
                severity="warning",
            )
            return
    yield Diagnostic(code="rows-as-subjects", message=message)


@OBSERVATION_CHECKS.register
def check_restarting_ids(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Warn if one of several inferred within-subject factors seems to hold groups of subjects."""
    edits = rows.edits
    if len(design.within) < 2 or edits.get_names("within") or design.crossover:
        return
    for name in design.within:
        is_group = NamePattern.GROUP_COLUMN.occurs_in(name)
        if not is_group and is_visit_factor(design.get_factor(name)):
            continue
        if evidence := _find_restart_evidence(rows, design, name, is_group=is_group):
            as_within = [edits.add_names("within", *design.within)]
            yield Diagnostic(
                code="multiple-within-factors",
                message=f"{name!r} was analysed as a within-subject factor, but the ids may "
                f"restart at each of its levels: {evidence}.",
                remedies=[
                    combine_changes(
                        edits.nest_ids(name),
                        "let the ids restart in each",
                        f"{name!r} holds groups of different subjects",
                    ),
                    combine_changes(as_within, "say so", "every subject has every combination"),
                ],
                fields={"factor": name, "factors": list(design.within)},
                severity="warning",
            )
            return


def _find_restart_evidence(rows: Rows, design: Design, name: str, *, is_group: bool) -> str | None:
    """Return why an id seems to stand for another subject at each level of the factor `name`."""
    level = rows.codes[name][design.row]
    units = combine_codes([design.subject, level])
    for column in read_columns(rows, find_named_columns(rows, NamePattern.DEMOGRAPHIC_COLUMN)):
        codes = column.codes[design.row]
        varying_count = len(find_varying_units(design.subject, codes))
        if 4 * varying_count > design.subject_count and not len(find_varying_units(units, codes)):
            return f"the same id has another {column.name!r} there"
    # Among the many outcomes of a screen, some would show any correlation by chance.
    if rows.outcome_count == len(design.outcomes):
        ranks = pd.Series(design.outcomes[0].values).groupby(design.cell).rank(pct=True)
        residuals = (ranks - ranks.groupby(design.cell).transform("mean")).fillna(0).to_numpy()
        of_id = _sum_products(design.subject, residuals)
        subject_of_unit = reduce_to_units(units, design.subject)[0]
        of_unit = np.bincount(subject_of_unit, _sum_products(units, residuals))
        across_z = (of_id - of_unit).sum() / (np.linalg.norm(of_id - of_unit) or 1)
        pair_counts = [_sum_products(s, np.ones(len(s))).sum() for s in (design.subject, units)]
        across = (of_id - of_unit).sum() / max(pair_counts[0] - pair_counts[1], 1)
        within = of_unit.sum() / max(pair_counts[1], 1)
        if across_z > _MIN_ACROSS_Z:
            return None
        variance = residuals.var()
        is_correlated = within * np.sqrt(pair_counts[1]) > _MIN_WITHIN_Z * variance
        if is_correlated and within > 0.4 * variance and across < within / 2:
            return "an id's values are correlated within a level, and not between levels"
    return "it is named like a group" if is_group else None


def _sum_products(sets: Codes, values: Floats) -> Floats:
    """Return the sum of the products of all pairs of `values` in each set."""
    return (np.bincount(sets, values) ** 2 - np.bincount(sets, values**2)) / 2


def build_period_remedy(design: Design, name: str, condition: str = "") -> Remedy:
    """Return the remedy that makes a column the period. Groups are sequences, and are removed."""
    description = f"analyse it as a crossover, with {name!r} as the period"
    if len(design.outcomes) > 1:
        instruction = t"{description}, one outcome at a time: {Option('period', name)}"
        return ManualStep(instruction, condition=condition)
    removed = [f for f in design.unadjusted.factor_names if f in (name, *design.between)]
    changes = design.edits.remove_factors(*removed) if removed else []
    changes += [SetOption(other, None) for other in list_conflicting_options(design.spec, "period")]
    if design.spec.test not in ("rank", "mean"):
        changes.append(SetOption("test", "rank"))
    return combine_changes([*changes, SetOption("period", name)], description, condition)


@SUBJECT_CHECKS.register
def check_period_factor(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Warn of two within-subject factors that are a crossover's period and treatment."""
    possible_count = design.subject_count * design.cells.shape[1]
    if len(design.within) < 2 or 2 * len(design.cell) > possible_count:
        return
    codes = design.get_level_codes(design.cell)
    pairs = [
        (period, treatment)
        for period, treatment in permutations(design.within, 2)
        if _is_crossover(design.subject, codes[period], codes[treatment])
    ]
    if not pairs:
        return
    # If each treatment is given once, either factor determines the other, and only names differ.
    for pattern in (NamePattern.PERIOD_COLUMN, NamePattern.PERIOD_FACTOR):
        pairs = [pair for pair in pairs if pattern.occurs_in(pair[0])] or pairs
    period, treatment = pairs[0]
    yield Diagnostic(
        code="undeclared-crossover",
        message=f"Each subject has one level of {treatment!r} at each level of {period!r}, as in a "
        "crossover. Crossing the two counts impossible combinations as missing, and compares "
        "different subjects where it could compare each with itself.",
        remedies=[
            build_period_remedy(design, name, f"{name!r} is the period") for name in dict(pairs)
        ],
        fields={"column": period, "factor": treatment},
        severity="warning",
    )


@SUBJECT_CHECKS.register
def check_period_column(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Warn of an unused period column that shows treatments in different orders."""
    for name, codes in _read_period_columns(rows).items():
        if codes[design.row].min() < 0:
            continue
        # Groups that are the sequences already account for the period.
        period = combine_codes([design.group[design.subject], codes[design.row]])
        for treatment in design.within:
            if _is_crossover(design.subject, period, rows.codes[treatment][design.row]):
                yield Diagnostic(
                    code="undeclared-crossover",
                    message=f"The column {name!r} shows that the subjects had the levels of "
                    f"{treatment!r} in different orders. This analysis ignores that, so a change "
                    "between periods can mimic or hide an effect of the treatment.",
                    remedies=[build_period_remedy(design, name)],
                    fields={"column": name, "factor": treatment},
                    severity="warning",
                )
                return


@cache_per_table
def _read_period_columns(rows: Rows) -> dict[str, Codes]:
    """Return the codes of the columns named like a period, unless the formula has one."""
    is_period = NamePattern.PERIOD_COLUMN.occurs_in
    codes: dict[str, Codes] = {}
    if not any(map(is_period, (*rows.formula.factors, *rows.formula.subject))):
        for name in list(filter(is_period, rows.unused_names))[:_MAX_PERIOD_COLUMNS]:
            with suppress(DesignError):
                codes[name] = factorize_column(rows.columns[name], name)[0]
    return codes


def _is_crossover(subject: Codes, period: Codes, treatment: Codes) -> bool:
    """Return whether subject and period determine the treatment, and the period alone does not."""
    count = count_distinct(subject, period)
    return (
        count >= max(_MIN_SUBJECT_PERIODS, 1.5 * count_distinct(subject))
        and count_distinct(subject, period, treatment) == count
        and count_distinct(period, treatment) >= 1.5 * count_distinct(period)
    )

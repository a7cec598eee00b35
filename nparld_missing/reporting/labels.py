"""The noun phrases by which sentences, tables and plots name levels, groups and outcomes."""

import re
from collections.abc import Sequence
from itertools import product

import pandas as pd

from ..design import Design, Events, Factor, Outcome, SubjectColumn
from ..diagnostics import format_level, format_list
from .columns import build_index_columns
from .document import Column
from .formatting import format_proportion
lazy from ..inference.comparison import Comparison

_MAX_LISTED_NAMES = 12
_INDEX_HEADINGS = frozendict(
    outcome="Outcome", contrast="Comparison", term="Term", test="Test", pattern="Pattern"
)


def format_level_names(factor: Factor) -> list[str]:
    """Return each level for a sentence: "placebo", but "week 6", as "6" alone is ambiguous."""
    return factor.level_titles


def format_combinations(design: Design, names: Sequence[str]) -> list[str]:
    """Return each combination of the factors' levels; for no factor, one empty string."""
    levels = (format_level_names(design.get_factor(name)) for name in names)
    return [", ".join(combination) for combination in product(*levels)]


def format_group_name(level_name: str) -> str:
    """Return "the placebo group", but "group 2" and "the control arm"."""
    if re.match(r"(group|arm)\b", level_name, re.IGNORECASE):
        return level_name
    if re.search(r"\b(group|arm)$", level_name, re.IGNORECASE):
        return f"the {level_name}"
    return f"the {level_name} group"


def format_arm_names(design: Design, arms: Factor) -> list[str]:
    """Return "the placebo group" for each level; in a crossover, "placebo"."""
    names = format_level_names(arms)
    return names if design.crossover else [format_group_name(name) for name in names]


def format_locations(design: Design, factor: Factor) -> list[str]:
    """Return "in the placebo group", "under placebo" or "at week 4" for each level."""
    names = format_level_names(factor)
    if not design.is_within(factor.name):
        return [f"in {format_group_name(name)}" for name in names]
    preposition = "under" if factor.name in design.arm_factors else "at"
    return [f"{preposition} {name}" for name in names]


def format_response(outcome: Outcome, value: float) -> str:
    """Return one value of a binary outcome, to follow "with": "status “good”", "response = 1"."""
    text = outcome.categories.get(value, format_level(value))
    return (
        f"{outcome.title} = {text}" if text == format_level(value) else f"{outcome.title} “{text}”"
    )


def quote_event_types(events: Events) -> list[str]:
    """Return the events' names in quotes, since a user's word such as "died" is not a noun."""
    return [f"“{name}”" for name in events.types]


def append_unit(number: str, outcome: Outcome) -> str:
    return f"{number} {outcome.unit}" if outcome.unit else number


def format_fraction(count: int, total: int) -> str:
    """Return "34 of 54 (63%)"."""
    return f"{count:,} of {total:,} ({format_proportion(count, total)})"


def format_visit(comparison: Comparison | None, conjunction: str = "and") -> str | None:
    """Return the visits of a comparison, such as "week 12", if it has any."""
    if comparison is None or comparison.visits is None:
        return None
    names = format_level_names(comparison.visits)
    return format_list((names[i] for i in comparison.visit_indices), _MAX_LISTED_NAMES, conjunction)


def format_timing(comparison: Comparison, occasion: str = "") -> str:
    """Return "at week 12" or "on average over week 8 and week 12"; nothing without a visit."""
    visit = occasion or format_visit(comparison)
    return f"{'on average over' if comparison.is_averaged else 'at'} {visit}" if visit else ""


def get_title(design: Design, name: str) -> str:
    """Return the variable label of a factor or an outcome, or else its name."""
    design = design.unadjusted
    if design.has_factor(name):
        return design.get_factor(name).title
    return next((outcome.title for outcome in design.outcomes if outcome.name == name), name)


def format_titles(design: Design, names: Sequence[str]) -> str:
    return format_list((get_title(design, name) for name in names), _MAX_LISTED_NAMES)


def format_term_title(design: Design, term: tuple[str, ...]) -> str:
    """Return "arm × week" or "site within season", with variable labels."""
    titles = {name: get_title(design, name) for name in (*design.formula.factors, *term)}
    if design.nesting:
        return design.nesting.format_term(term, titles, " × ")
    return " × ".join(titles[name] for name in term)


def format_covariates(design: Design) -> str:
    """Return "the baseline (pain at week 0), age and site (3 categories)", or an empty string."""
    covariates = (covariate for covariate in design.covariates if covariate.column_count)
    return format_list(map(_format_covariate, covariates), _MAX_LISTED_NAMES)


def _format_covariate(covariate: SubjectColumn) -> str:
    if covariate.baseline_of is not None:
        return f"the baseline ({covariate.title})"
    if covariate.scale == "category":
        return f"{covariate.title} ({covariate.distinct_count} categories)"
    return f"{covariate.title} (ordered)" if covariate.scale == "ordered" else covariate.title


def is_order_certain(factor: Factor) -> bool:
    """Return whether a text may call one level earlier or later than another."""
    return factor.ordering.confidence == "known"


def format_baseline_exclusion(design: Design) -> str:
    """Return " after the baseline" if the baseline is known to come first; nothing without one."""
    if design.baseline is None:
        return ""
    visits = design.unadjusted.get_factor(design.baseline.name)
    is_first = is_order_certain(visits) and visits.levels[0] == design.baseline.levels[0]
    return " after the baseline" if is_first else " besides the baseline"


def build_label_columns(design: Design, index: pd.Index) -> list[Column]:
    """Return one column for each level of `index`, with variable labels in place of names."""
    factor_names = [name for name in index.names if design.unadjusted.has_factor(name)]
    headings = [
        get_title(design, name)
        if name in factor_names
        else _INDEX_HEADINGS.get(name, format_level(name or ""))
        for name in index.names
    ]
    if index.names[0] == "outcome" and "outcome" not in factor_names:
        titles = {outcome.name: outcome.title for outcome in design.outcomes}
        index = pd.Series(0, index).rename(index=titles, level=0).index
    return build_index_columns(index, headings)

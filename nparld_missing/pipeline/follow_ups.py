"""Run the follow-ups of an analysis, and decide which of them its `reference` is for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..design import Design, Term
from ..diagnostics import format_level
from ..inference.comparison import resolve_comparison
from ..inference.contrast_families import FAMILIES_WITH_REFERENCE
from ..inference.sensitivity import (
    analyze_arms,
    resolve_sensitivity_comparison,
)
from ..options import AnalysisSpec
from ..options.types import thaw_value
from ..results.factorial import FactorialResult
from ..results.sensitivity import SensitivityResult

_SHARED_KEYS = ("by", "contrast", "alternative", "adjust")


def compute_win_tables(spec: AnalysisSpec, result: FactorialResult) -> list[pd.DataFrame]:
    if spec.win_probability is None:
        return []
    design = result._fit.design
    references = _assign_reference(spec, design, design.parse_term(spec.win_probability))
    reference = next(iter(references.values()), None)
    return [result.win_probability(spec.win_probability, thaw_value(spec.by), reference=reference)]


def compute_posthoc_tables(spec: AnalysisSpec, result: FactorialResult) -> list[pd.DataFrame]:
    """Return the least-squares means, the post-hoc comparisons and the letters."""
    design, tables = result._fit.design, []
    if spec.means is not None:
        tables.append(result.estimate_means(change=spec.means == "change"))
    for call in _list_posthoc_calls(spec):
        if "reference" not in call:
            references = _assign_reference(spec, design, _find_dunnett_factors(design, call))
            # posthoc raises for a level that two factors have, and lists them.
            call["reference"] = (
                thaw_value(spec.reference) if len(references) > 1 else references or None
            )
        tables.append(result.posthoc(**call))
    if spec.letters is not None:
        tables.append(result.get_compact_letters(spec.letters, thaw_value(spec.by)).to_frame())
    return tables


def compute_sensitivities(spec: AnalysisSpec, result: FactorialResult) -> list[SensitivityResult]:
    if not spec.sensitivity:
        return []
    fit, factor, reference = result._fit, None, None
    if isinstance(spec.sensitivity, str):
        factor = spec.sensitivity
        reference = _assign_reference(spec, fit.design, fit.design.parse_term(factor)).get(factor)
    comparison = resolve_sensitivity_comparison(fit, factor, reference)
    analyses = analyze_arms(fit, comparison, spec.deltas, spec.level, spec.scenarios)
    return list(map(SensitivityResult, analyses))


def select_control(spec: AnalysisSpec, design: Design) -> Any:
    """Return the `reference` of the fit itself.

    That is None where the key belongs to a follow-up alone, as the first visit does in Dunnett's
    contrasts of the visits.
    """
    if spec.reference is None or not (spec.posthoc or spec.win_probability or spec.sensitivity):
        return spec.reference
    default_comparison = resolve_comparison(replace(design, spec=AnalysisSpec()))
    arms = [*design.between[:1], default_comparison.factor] if default_comparison else []
    if isinstance(spec.reference, Mapping):
        # A visit is no control. An unknown factor stays, so that the fit raises for it.
        visits = set(design.within).difference(arms)
        return {name: level for name, level in spec.reference.items() if name not in visits} or None

    # Each follow-up's factors, and those factors whose reference can also be the control.
    candidates: list[tuple[Term, list[str]]] = [
        (design.parse_term(factor), [*design.between, *arms])
        for factor in (spec.sensitivity, spec.win_probability)
        if isinstance(factor, str)
    ]
    candidates += [
        (_find_dunnett_factors(design, call), arms)
        for call in _list_posthoc_calls(spec)
        if "reference" not in call
    ]
    is_used_by_follow_up = False
    for factors, control_factors in candidates:
        for name in _assign_reference(spec, design, factors):
            if name in control_factors:
                return spec.reference if len(design.between) < 2 else {name: spec.reference}
            is_used_by_follow_up = True
    return None if is_used_by_follow_up else spec.reference


def _list_posthoc_calls(spec: AnalysisSpec) -> list[dict[str, Any]]:
    """A bare term takes the keys of `_SHARED_KEYS`; a table has its own."""
    values = thaw_value(spec.get_specified())
    shared = {name: values[name] for name in _SHARED_KEYS if name in values}
    items = values.get("posthoc", [])
    return [
        item if isinstance(item, dict) else {"factor": item, **shared}
        for item in (items if isinstance(items, list) else [items])
    ]


def _find_dunnett_factors(design: Design, call: Mapping[str, Any]) -> Term:
    contrast, term = call.get("contrast"), design.parse_term(call["factor"])
    families = contrast if isinstance(contrast, Mapping) else dict.fromkeys(term, contrast)
    return tuple(name for name in term if families.get(name) in FAMILIES_WITH_REFERENCE)


def _assign_reference(spec: AnalysisSpec, design: Design, factors: Term) -> dict[str, Any]:
    """Return the key `reference` for each of `factors` that has it as a level.

    A level of no factor is assigned to all of them, so that the error lists their levels.
    """
    reference = spec.reference
    if reference is None:
        return {}
    if isinstance(reference, Mapping):
        return {name: reference[name] for name in factors if name in reference}
    owners = [
        factor.name
        for factor in design.factors
        if reference in factor.levels or format_level(reference) in factor.labels
    ]
    return {name: reference for name in factors if name in owners or not owners}

"""Families of contrasts between the levels of a term: their weights and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..design import Design, Factor, Term
from ..diagnostics import (
    DesignError,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_list,
    quote_level,
)
from ..options import validate_option
from ..options.types import ContrastFamily, Names
from ..stats.arrays import Floats
from .hypotheses import compute_kronecker, read_weights, require_contrasts

MAX_COMPARISONS = 10_000
FAMILIES_WITH_REFERENCE = ("dunnett", "williams")

_DUNNETT = Option("contrast", "dunnett")
_DEGREE_NAMES = ("linear", "quadratic", "cubic", "quartic", "quintic", "sextic")
_SMALLER_FAMILY_REMEDIES = (
    SetOption("contrast", "dunnett", description="compare each level with one reference"),
    SetOption("contrast", "sequential", description="compare each level with the next"),
    ManualStep("give your own matrix", python_only=True),
)


@dataclass(frozen=True)
class LabelledContrasts:
    labels: list[str]
    weights: Floats
    """(contrasts, levels of the term)."""
    references: tuple[tuple[str, str], ...] = ()
    """Each factor with Dunnett's contrasts, and the label of its reference."""


def parse_single_factor(design: Design, name: Names) -> Factor:
    """Return the factor that `name` names, or raise if it is an interaction."""
    term = design.parse_term(name)
    if len(term) > 1:
        raise DesignError(
            code="invalid-option",
            message=f"Name one factor to compare, such as {term[0]!r}.",
            fields={"option": "factor"},
        )
    return design.get_factor(term[0])


def require_disjoint(term: Term, by: Term) -> None:
    """Raise if a factor is both in `term` and in `by`."""
    for name in by:
        if name in term:
            raise DesignError(
                code="factor-repeated-in-by",
                message=t"{name!r} is both compared and in {Option('by')}. Name it only once.",
                fields={"factor": name},
            )


def require_family_size(size: int, remedies: Sequence[Remedy] = _SMALLER_FAMILY_REMEDIES) -> None:
    """Raise if `size` exceeds `MAX_COMPARISONS`."""
    if size > MAX_COMPARISONS:
        raise DesignError(
            code="limit-exceeded",
            message=f"That family has {size:,} comparisons; the limit is {MAX_COMPARISONS:,}.",
            remedies=remedies,
            fields={"limit": "comparisons"},
        )


def build_contrasts(
    design: Design,
    term: Term,
    block_count: int,
    contrast: Any = "tukey",
    reference: Any = None,
    default_references: Mapping[str, Any] = frozendict(),
) -> LabelledContrasts:
    """Return the contrasts that the arguments of `FactorialResult.posthoc` describe.

    Parameters
    ----------
    block_count : int
        How often the family repeats them, which counts towards `MAX_COMPARISONS`.
    default_references : mapping
        Dunnett's reference by factor where `reference` gives none; otherwise the first level.
    """
    families = _parse_families(term, contrast)
    if families is None:
        if reference is not None:
            raise DesignError(
                code="incompatible-options",
                message=t"{Option('reference')} requires {_DUNNETT}.",
                remedies=[SetOption("reference", None, description="compare by the weights alone")],
                fields={"options": ("contrast", "reference")},
            )
        contrasts = _read_custom_contrasts(design, term, contrast)
        require_family_size(block_count * len(contrasts.labels))
        return contrasts
    factors = [design.get_factor(name) for name in term]
    references = {**default_references, **_parse_references(factors, families, reference)}
    require_family_size(block_count * prod(_count_rows(len(f), families[f.name]) for f in factors))
    parts = [_build_family(design, f, families[f.name], references.get(f.name)) for f in factors]
    if len(parts) == 1:
        return parts[0]
    combined_labels = product(*(part.labels for part in parts))
    return LabelledContrasts(
        [":".join(f"({label})" for label in labels) for labels in combined_labels],
        compute_kronecker([part.weights for part in parts]),
        tuple(pair for part in parts for pair in part.references),
    )


def _parse_families(term: Term, contrast: Any) -> dict[str, str] | None:
    """Return each factor's type of family; None if `contrast` holds weights."""
    if isinstance(contrast, str):
        contrast = dict.fromkeys(term, contrast)
    if not isinstance(contrast, Mapping) or not all(isinstance(v, str) for v in contrast.values()):
        return None
    for name in contrast:
        if name not in term:
            raise DesignError(
                code="invalid-option",
                message=t"{Option('contrast')} names {name!r}, but the term has "
                t"{format_list(term)}.",
                fields={"option": "contrast"},
            )
    return {
        name: validate_option("contrast", contrast.get(name, "tukey"), ContrastFamily)
        for name in term
    }


def _parse_references(
    factors: Sequence[Factor], families: Mapping[str, str], reference: Any
) -> dict[str, Any]:
    if reference is None:
        return {}
    names = [factor.name for factor in factors]
    if isinstance(reference, Mapping):
        references = dict(reference)
    elif isinstance(reference, list | tuple) and len(reference) == len(names):
        references = dict(zip(names, reference, strict=True))
    elif len(names) == 1:
        references = {names[0]: reference}
    else:
        owners = [
            f
            for f in factors
            if families[f.name] in FAMILIES_WITH_REFERENCE and reference in f.levels
        ]
        if len(owners) != 1:
            raise DesignError(
                code="ambiguous-level",
                message=t"Specify which factor {quote_level(reference)} is the reference of, as "
                t"in {Option('reference', {names[0]: ...})}, with {_DUNNETT}.",
                fields={"option": "reference", "level": reference},
            )
        references = {owners[0].name: reference}
    for name in references:
        if families.get(name) not in FAMILIES_WITH_REFERENCE:
            raise DesignError(
                code="incompatible-options",
                message=t"A reference for {name!r} requires {_DUNNETT}, and {name!r} in the term.",
                fields={"options": ("contrast", "reference")},
            )
    return references


def _count_rows(level_count: int, family: str) -> int:
    if family == "tukey":
        return level_count * (level_count - 1) // 2
    return level_count if family == "average" else level_count - 1


def _build_family(design: Design, factor: Factor, family: str, reference: Any) -> LabelledContrasts:
    count, labels = len(factor), factor.labels
    identity = np.eye(count)
    references: tuple[tuple[str, str], ...] = ()
    match family:
        case "average":
            return LabelledContrasts([f"{x} - average" for x in labels], identity - 1 / count)
        case "williams":
            return _build_williams_family(design, factor, reference)
        case "polynomial":
            return _build_polynomial_family(factor)
        case "tukey":
            pairs = list(combinations(range(count), 2))
        case "sequential":
            factor.require_order("A sequential contrast")
            pairs = [(index, index + 1) for index in range(count - 1)]
        case _:
            if reference is None:
                factor.require_order(t"Dunnett's contrast without {Option('reference')}")
            control = 0 if reference is None else factor.get_index(reference)
            pairs = [(control, index) for index in range(count) if index != control]
            references = ((factor.name, labels[control]),)
    subtracted, added = np.array(pairs).T
    names = [f"{labels[second]} - {labels[first]}" for first, second in pairs]
    return LabelledContrasts(names, identity[added] - identity[subtracted], references)


def _build_williams_family(design: Design, factor: Factor, reference: Any) -> LabelledContrasts:
    """Compare the first level with the last, the last two and so on, weighted by their sizes."""
    factor.require_order("Williams' contrast")
    if reference is not None and (control := factor.get_index(reference)):
        raise DesignError(
            code="invalid-option",
            message=f"Williams' contrast takes the first level of {factor.name!r} as the control, "
            f"and the others as rising doses. The levels are {format_list(factor.labels)}, but "
            f"the control is {factor.labels[control]}.",
            remedies=[SetOption("order", {factor.name: [...]}, description="list them by dose")],
            fields={"option": "order", "factor": factor.name},
        )
    level = design.get_level_codes(np.arange(design.cells.size))[factor.name]
    sizes, (control_label, *doses) = np.bincount(level, design.cell_sizes), factor.labels
    weights = np.triu(np.tile(sizes, (len(doses), 1)), 1)[::-1]
    weights /= weights.sum(axis=1, keepdims=True)
    weights[:, 0] = -1
    pooled = (f"mean({', '.join(doses[-count:])})" for count in range(2, len(doses) + 1))
    labels = [f"{text} - {control_label}" for text in (doses[-1], *pooled)]
    return LabelledContrasts(labels, weights, ((factor.name, control_label),))


def _build_polynomial_family(factor: Factor) -> LabelledContrasts:
    """Return the orthonormal polynomials of equally spaced levels."""
    factor.require_order("A polynomial contrast")
    names = list(_DEGREE_NAMES[: len(factor) - 1])
    powers = np.vander(np.linspace(-1, 1, len(factor)), len(names) + 1, increasing=True)
    basis, triangle = np.linalg.qr(powers)
    weights = (basis * np.sign(triangle.diagonal())).T[1:]
    return LabelledContrasts(names, weights * (abs(weights) > 1e-12))


def _read_named_weights(design: Design, term: Term, weights: Mapping[Any, Any]) -> list[Any]:
    """Return one weight for each level of `term`, with 0 for a level that `weights` omits.

    A level of an interaction is a tuple, or text such as "drug:4".
    """
    factors, by_index = list(map(design.get_factor, term)), {}
    for key, weight in weights.items():
        levels = key.split(":") if len(term) > 1 and isinstance(key, str) else key
        if len(term) == 1 or not isinstance(levels, list | tuple) or len(levels) != len(term):
            levels = [key] * len(term)
        by_index[tuple(map(Factor.get_index, factors, levels, strict=True))] = weight
    return [by_index.get(index, 0) for index in np.ndindex(*map(len, factors))]


def _read_custom_contrasts(design: Design, term: Term, contrast: Any) -> LabelledContrasts:
    def read_rows(weights: Any) -> Floats:
        if isinstance(weights, Mapping):
            weights = _read_named_weights(design, term, weights)
        return read_weights(weights, design.build_index(term), f"the levels of {':'.join(term)!r}")

    labels = []
    if isinstance(contrast, Mapping) and not all(map(np.isscalar, contrast.values())):
        rows = np.concatenate(list(map(read_rows, contrast.values())))
        labels = [str(name) for name in contrast]
    else:
        rows = read_rows(contrast)
        if isinstance(contrast, pd.DataFrame) and not isinstance(contrast.index, pd.RangeIndex):
            labels = [str(name) for name in contrast.index]
    if not rows.any(axis=1).all():
        raise DesignError(
            code="invalid-weights",
            message="A row of the weights is all zero, so it compares nothing.",
            remedies=[ManualStep("remove it")],
        )
    if len(labels) != len(rows):
        names = list(map(":".join, product(*(design.get_factor(name).labels for name in term))))
        labels = [_format_contrast(row, names) for row in rows]
    if len(set(labels)) < len(labels):
        raise DesignError(
            code="invalid-weights",
            message="Two rows of the weights are equal, or have the same name.",
            remedies=[ManualStep("give each once")],
        )
    return LabelledContrasts(labels, require_contrasts(rows))


def _format_contrast(row: Floats, names: Sequence[str]) -> str:
    """Return a label such as "b - 0.5*a - 0.5*c"."""
    terms = []
    for index in [*np.flatnonzero(row > 0), *np.flatnonzero(row < 0)]:
        sign, size = "+" if row[index] > 0 else "-", abs(row[index])
        terms.append(f"{sign} {names[index]}" if size == 1 else f"{sign} {size:g}*{names[index]}")
    return " ".join(terms).removeprefix("+ ")


def read_trend_weights(factor: Factor, weights: Any) -> Floats:
    """Return one centred row (1, levels); by default from 1, 2, 3, ... in level order."""
    if isinstance(weights, Mapping):
        weights = pd.Series(weights)
    if not isinstance(weights, pd.Series):
        factor.require_order("A trend")
    if weights is None:
        weights = np.arange(len(factor))
    row = read_weights(weights, factor.to_index(), f"the levels of {factor.name!r}")
    if len(row) != 1 or row.min() == row.max():
        raise DesignError(
            code="invalid-weights",
            message=t"{Option('weights')} must be one number for each level, and not all equal.",
        )
    return row - row.mean()

"""Nested factors: keep the cells that exist, and form means and contrasts over them.

See "Nested factors" in docs/methods.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..diagnostics import DesignError, Diagnostic, ManualStep, Option, SetOption, format_levels
from ..preprocessing.columns import Codes, remap_codes
from ..stats.arrays import Floats
from .codes import combine_codes, count_distinct
from .factors import Nesting
from .formula import Term
from .model import Design, arrange_cells

type Parents = dict[str, tuple[str, ...]]


def merge_nested_factors(design: Design) -> Design:
    """Merge the factors that the formula nests, unless the data cross them."""
    parents = {
        name: outer
        for name, candidates in design.formula.find_parents().items()
        if (outer := tuple(c for c in candidates if design.is_within(c) == design.is_within(name)))
    }
    if not parents:
        return design
    codes = design.get_level_codes(np.unique(design.cell))

    def count_observed(*names: str) -> int:
        return count_distinct(*(codes[name] for name in names))

    nested = [
        name
        for name, outer in parents.items()
        if count_observed(*outer, name) < design.count_combinations((*outer, name))
    ]
    if not nested:
        return design.with_diagnostics([_build_crossed_note(*item) for item in parents.items()])
    _require_supported_nesting(design, nested)
    is_within = design.is_within(nested[0])
    parents = {name: o for name, o in parents.items() if design.is_within(name) == is_within}
    if any(count_observed(*o, name) == count_observed(*o) for name, o in parents.items()):
        # The factor only renames its outer levels, which the check of the cells reports.
        return design
    return _merge_cells(design, _build_nesting(design, parents, codes))


def _build_crossed_note(name: str, parents: Sequence[str]) -> Diagnostic:
    outer = format_levels(parents)
    remedy = ManualStep(
        f"give each level its own label, to test {name!r} within {outer}",
        condition=f"the labels of {name!r} restart in each",
    )
    return Diagnostic(
        code="nested-factor-crossed",
        message=f"Every level of {name!r} occurs at every level of {outer}, so they were analysed "
        "as crossed, and their joint term is an interaction.",
        remedies=[remedy],
        fields={"factor": name},
    )


def _require_supported_nesting(design: Design, nested: list[str]) -> None:
    if len(set(map(design.is_within, nested))) > 1:
        raise DesignError(
            code="unsupported-design",
            message=f"{format_levels(nested)} are nested, both between and within subjects, which "
            "is not supported.",
            remedies=[ManualStep("keep one nesting, and remove the other's outer factor")],
            fields={"factors": nested},
        )
    for option in ("events", "intercurrent", "strata"):
        if getattr(design.spec, option):
            raise DesignError(
                code="unsupported-design",
                message=t"{Option(option)} does not support nested factors, such as {nested[0]!r}.",
                remedies=[ManualStep(f"remove {nested[0]!r} from the formula")],
                fields={"option": option, "factor": nested[0]},
            )


def _build_nesting(design: Design, parents: Parents, observed: dict[str, Codes]) -> Nesting:
    """`observed` holds each factor's level in the cells that have a value."""
    involved = {*parents, *(name for outer in parents.values() for name in outer)}
    names = [name for name in design.factor_names if name in involved]
    names.sort(key=lambda name: len(parents.get(name, ())))
    columns = {name: design.get_factor(name) for name in names}
    shape = [len(factor) for factor in columns.values()]
    grid = dict(zip(names, np.indices(shape).reshape(len(names), -1), strict=True))
    exists = np.ones(np.prod(shape), dtype=bool)
    for name, outer in parents.items():
        is_observed = np.zeros([len(columns[factor]) for factor in (*outer, name)], dtype=bool)
        is_observed[tuple(observed[factor] for factor in (*outer, name))] = True
        if not any(factor in parents for factor in outer):
            # Crossed outer factors keep every combination, so that an empty one is reported.
            is_observed[..., 0] |= ~is_observed.any(axis=-1)
        exists &= is_observed[tuple(grid[factor] for factor in (*outer, name))]
    column_codes = {name: codes[exists] for name, codes in grid.items()}
    return Nesting(columns, column_codes, {name: parents.get(name, ()) for name in names})


def _merge_cells(design: Design, nesting: Nesting) -> Design:
    """Replace the nested factors with one factor, whose levels are the existing combinations."""
    name, involved = nesting.innermost, list(nesting.columns)
    if len(nesting.factors[name]) < len(nesting.weights):
        raise DesignError(
            code="unsupported-design",
            message=f"Several of {format_levels(involved)} are nested side by side, which is not "
            "supported: one factor must be nested in all the others.",
            remedies=[ManualStep("combine the innermost factors in one column")],
            fields={"factors": involved},
        )
    remaining = [f for f in design.factors if f.name == name or f.name not in involved]
    factors = tuple(nesting.factors[name] if f.name == name else f for f in remaining)
    within = tuple(factor.name for factor in factors if factor.name in design.within)
    cells = arrange_cells(factors, within)

    axes = np.unravel_index(np.arange(cells.size), [len(factor) for factor in factors])
    codes = {factor.name: axis for factor, axis in zip(factors, axes, strict=True)}
    codes |= {factor: nesting.column_codes[factor][codes[name]] for factor in involved}
    old_cell = np.ravel_multi_index([codes[factor] for factor in design.factor_names], design.shape)
    new_cell = np.full(design.cells.size, -1)
    new_cell[old_cell] = np.arange(cells.size)
    group_of_cell = np.argsort(cells, axis=None) // cells.shape[1]
    new_group = remap_codes(new_cell[design.cells].max(axis=1), group_of_cell)
    if (new_group[design.group] < 0).any():
        raise DesignError(
            code="empty-nested-level",
            message=f"A level of {name!r} has subjects with covariates, but no value at all.",
            remedies=[ManualStep("drop the rows of those subjects")],
            fields={"factor": name},
        )
    return replace(
        design,
        factors=factors,
        within=within,
        cell=new_cell[design.cell],
        cells=cells,
        group=new_group[design.group],
        excluded_groups=remap_codes(design.excluded_groups, new_group),
        nesting=nesting,
    )


def require_crossed(design: Design, names: Sequence[str]) -> None:
    """Raise unless every combination of the factors' levels exists."""
    codes = design.get_level_codes(np.arange(design.cells.size))
    if count_distinct(*(codes[name] for name in names)) < design.count_combinations(names):
        raise DesignError(
            code="factors-not-crossed",
            message=f"One of {format_levels(names)} is nested in another, so not all of their "
            "combinations exist.",
            remedies=[SetOption("by", None, description="analyse them one at a time")],
            fields={"factors": list(names)},
        )


def compute_level_means(design: Design, names: Sequence[str]) -> Floats:
    """Return the weights (cells, combinations) of the mean at each combination of levels."""
    require_crossed(design, names)
    codes = design.get_level_codes(np.arange(design.cells.size))
    return _compute_mean_weights(design, codes, combine_codes([codes[name] for name in names]))


def compute_term_contrasts(design: Design, term: Term, at: Mapping[str, int]) -> Floats:
    """Return columns (cells, contrasts) that span a term's hypothesis.

    `at` fixes some factors at one level. A nested factor is compared only within its outer levels.
    """
    assert design.nesting is not None
    outer = design.nesting.get_outer_factors(term)
    tested = [name for name in term if name not in outer]
    names = list(dict.fromkeys([*outer, *tested, *at]))
    codes = design.get_level_codes(np.arange(design.cells.size))
    combination = combine_codes([codes[name] for name in names])
    contrasts = _compute_mean_weights(design, codes, combination)
    examples = np.unique(combination, return_index=True)[1]
    for name, index in at.items():
        contrasts *= codes[name][examples] == index
    for name in tested:
        # Subtract the mean of the combinations that differ in this factor alone.
        other_codes = [codes[other][examples] for other in names if other != name]
        block = combine_codes([np.zeros_like(examples), *other_codes])
        in_same_block = block[:, None] == block
        contrasts -= contrasts @ (in_same_block / in_same_block.sum(axis=0))
    return contrasts


def _compute_mean_weights(design: Design, codes: dict[str, Codes], combination: Codes) -> Floats:
    assert design.nesting is not None
    weights = design.nesting.weights[codes[design.nesting.innermost]]
    means = weights[:, None] * (combination[:, None] == np.arange(combination.max() + 1))
    return means / means.sum(axis=0)


def select_inner_comparisons(
    design: Design,
    term: Term,
    outer: Sequence[str],
    contrast: object,
    labels: pd.Index,
    weights: Floats,
) -> tuple[pd.Index, Floats]:
    """Select the pairwise comparisons of a nested factor that lie within one level of `outer`.

    `weights` is (comparisons, levels). The returned labels start with the outer levels.
    """
    nesting = design.nesting
    assert nesting is not None
    if len(term) > 1 or not (isinstance(contrast, str) and contrast in ("tukey", "sequential")):
        raise DesignError(
            code="incompatible-options",
            message=f"Within {format_levels(outer)}, the levels of a nested factor can be compared "
            "only in all pairs or in sequence, and not in an interaction.",
            remedies=[SetOption("by", None, description="compare them across all outer levels")],
            fields={"options": ("by", "contrast")},
        )
    codes = {name: nesting.codes[name][nesting.find_examples(term[0])] for name in outer}
    outer_level = combine_codes(list(codes.values()))
    first, second = weights.argmax(axis=1), weights.argmin(axis=1)
    is_inner = outer_level[first] == outer_level[second]
    arrays = [design.get_factor(name).to_index()[codes[name][first[is_inner]]] for name in outer]
    return pd.MultiIndex.from_arrays([*arrays, labels[is_inner]]), weights[is_inner]

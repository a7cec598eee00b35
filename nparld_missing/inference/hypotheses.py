"""Express terms and user-specified weights as matrices over the m estimates of a design.

The estimates run through the outcomes, and within each outcome through the cells.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..design import Design, Term, compute_level_means, compute_term_contrasts
from ..diagnostics import DesignError, ManualStep
from ..stats.arrays import Floats, Ints

_MAX_CACHED_ESTIMATES = 64
_MAX_LISTED_LABELS = 8
_ZERO_TOLERANCE = 1e-12
# Users type weights such as 1/3 with limited precision.
_WEIGHT_TOLERANCE = 1e-7
_AVERAGED = -1


def compute_kronecker(matrices: Sequence[Floats]) -> Floats:
    """Return the Kronecker product of `matrices`; on small ones this is faster than `np.kron`."""

    def multiply(left: Floats, right: Floats) -> Floats:
        return (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1)

    return reduce(multiply, matrices)


def _build_helmert_basis(level_count: int) -> Floats:
    """Return an orthonormal basis (levels, levels − 1) of the vectors that sum to zero."""
    shape, steps = (level_count, level_count - 1), np.arange(1.0, level_count)
    return (np.triu(np.ones(shape)) - np.eye(*shape, -1) * steps) / np.sqrt(steps**2 + steps)


def _build_crossed_basis(
    shape: tuple[int, ...], roles: tuple[int | None, ...], outcome_count: int
) -> Floats:
    """Return a read-only basis. A factor's role is None if tested, `_AVERAGED`, or a level."""
    matrices = [np.eye(outcome_count)]
    for level_count, role in zip(shape, roles, strict=True):
        if role is None:
            matrices.append(_build_helmert_basis(level_count))
        elif role == _AVERAGED:
            matrices.append(np.full((level_count, 1), level_count**-0.5))
        else:
            matrices.append(np.eye(level_count, 1, -role))
    basis = compute_kronecker(matrices)
    basis.flags.writeable = False
    return basis


# Screens and simulations request the same small bases thousands of times.
_build_cached_basis = lru_cache(maxsize=256)(_build_crossed_basis)


def build_term_basis(design: Design, term: Term, at: Mapping[str, int] | None = None) -> Floats:
    """Return the orthonormal basis (m, df) of `term`. `at` fixes factors at a level's index."""
    at, outcome_count = dict(at or {}), len(design.outcomes)
    if design.nesting:
        contrasts = compute_term_contrasts(design, term, at)
        if np.abs(contrasts).max() < _ZERO_TOLERANCE:
            name = design.format_term(term)
            raise DesignError(
                code="no-testable-term",
                message=f"The term {name!r} has only one level within one of these levels.",
                remedies=[ManualStep("test it over all of them together")],
                fields={"term": name},
            )
        return compute_kronecker([np.eye(outcome_count), compute_row_basis(contrasts.T)])
    roles = tuple(None if name in term else at.get(name, _AVERAGED) for name in design.factor_names)
    is_small = outcome_count * design.cells.size <= _MAX_CACHED_ESTIMATES
    build = _build_cached_basis if is_small else _build_crossed_basis
    return build(design.shape, roles, outcome_count)


def build_main_effect_basis(level_count: int, inner_level_count: int) -> Floats:
    """Return the basis of a factor, averaged over a second factor whose levels vary faster."""
    return _build_crossed_basis((level_count, inner_level_count), (None, _AVERAGED), 1)


def expand_weights(design: Design, term: Term, weights: Floats, by: Term = ()) -> Floats:
    """Convert `weights` (r, levels of `term`) to columns (m, ...) that average the other factors.

    There is one column for each outcome, level of `by` and row of `weights`, in that order.
    """
    columns = compute_kronecker([np.eye(design.count_combinations(by)), weights.T])
    if design.nesting:
        columns = compute_level_means(design, (*by, *term)) @ columns
    else:
        others = [name for name in design.factor_names if name not in (*by, *term)]
        other_count, order = design.count_combinations(others), [*by, *term, *others]
        columns = compute_kronecker([columns, np.full((other_count, 1), 1 / other_count)])
        columns = columns.reshape(*(len(design.get_factor(name)) for name in order), -1)
        columns = columns.transpose(*map(order.index, design.factor_names), len(order))
        columns = columns.reshape(design.cells.size, -1)
    return compute_kronecker([np.eye(len(design.outcomes)), columns])


def arrange_estimates(design: Design, by: Term, factor: str) -> Ints:
    """Return the estimates' indices as (outcomes · levels of `by`, levels of `factor`, others)."""
    names = design.factor_names
    others = [name for name in names if name not in (*by, factor)]
    cells = np.arange(len(design.outcomes) * design.cells.size).reshape(-1, *design.shape)
    cells = cells.transpose(0, *(1 + names.index(name) for name in (*by, factor, *others)))
    return cells.reshape(-1, len(design.get_factor(factor)), design.count_combinations(others))


def find_group_blocks(design: Design, term: Term) -> Ints:
    """Return each group's level (a,) of the between-subject factors that `term` does not compare.

    Factors that are nested in `term`, or that it is nested in, count as compared. All codes are 0
    if `term` is within subjects. See "Covariates" in docs/methods.md.
    """
    codes, parents = design.get_level_codes(design.cells[:, 0]), {}
    if design.nesting:
        parents = dict(design.nesting.parents)
        term = (*term, *design.nesting.get_outer_factors(term))
    between = [name for name in codes if not design.is_within(name)]
    others = [name for name in between if {name, *parents.get(name, ())}.isdisjoint(term)]
    if len(others) in (0, len(between)):
        return np.zeros(len(design.cells), dtype=np.intp)
    return np.unique([codes[name] for name in others], axis=1, return_inverse=True)[1].ravel()


def read_weights(matrix: Any, columns: pd.Index, description: str) -> Floats:
    """Return a user's weights as an array (r, columns). A labelled table is matched by label.

    `description` names the `columns` in errors, such as "the cells".
    """
    expected = f"{description}: {columns.tolist()[:_MAX_LISTED_LABELS]}"
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and not _has_default_labels(matrix.columns, columns):
        if len(matrix.columns) != len(columns) or set(matrix.columns) != set(columns):
            raise DesignError(
                code="invalid-weights",
                message=f"The weights must have exactly one label for each of {expected}.",
                remedies=[
                    ManualStep("correct the labels"),
                    ManualStep("pass a plain array in that order", python_only=True),
                ],
            )
        index_by_label = {label: index for index, label in enumerate(matrix.columns)}
        matrix = matrix.iloc[:, [index_by_label[label] for label in columns]]
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
    except TypeError, ValueError:
        rows = np.empty((0, 0))
    if rows.ndim != 2 or not len(rows) or rows.shape[1] != len(columns):
        raise DesignError(
            code="invalid-weights",
            message=f"Each row needs {len(columns)} weights, one for each of {expected}.",
        )
    if not np.isfinite(rows).all() or not rows.any():
        raise DesignError(
            code="invalid-weights", message="The weights must be finite numbers, and not all zero."
        )
    return rows


def _has_default_labels(labels: pd.Index, columns: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.start == 0 and set(labels) != set(columns)


def require_contrasts(rows: Floats, outcome_count: int = 1) -> Floats:
    """Return `rows` (r, m) without rounding error in their sums, or raise if a sum is not zero."""
    parts = rows.reshape(len(rows), outcome_count, -1)
    sums = parts.sum(axis=2, keepdims=True)
    is_invalid = np.abs(sums) > _WEIGHT_TOLERANCE * np.abs(parts).sum(axis=2, keepdims=True)
    if is_invalid.any():
        scope = " within each outcome" if outcome_count > 1 else ""
        raise DesignError(
            code="not-a-contrast",
            message=f"Row {is_invalid.any(axis=(1, 2)).argmax() + 1} of the weights is not a "
            "contrast.",
            remedies=[ManualStep(f"make it sum to zero{scope}, as [-1, 1, 0] does")],
        )
    is_used = parts != 0
    excess = sums / is_used.sum(axis=2, keepdims=True).clip(1)
    return (parts - excess * is_used).reshape(rows.shape)


def compute_row_basis(rows: Floats) -> Floats:
    """Return an orthonormal basis (m, rank) of the span of `rows` (r, m)."""
    norms = np.linalg.norm(rows, axis=1)
    # A computed projection can have rows that consist of rounding error.
    is_nonzero = norms > _ZERO_TOLERANCE * norms.max()
    directions = rows[is_nonzero] / norms[is_nonzero, None]
    _, singular_values, axes = np.linalg.svd(directions, full_matrices=False)
    basis = axes[singular_values > _WEIGHT_TOLERANCE * singular_values[0]].T
    basis[~rows.any(axis=0)] = 0
    return basis

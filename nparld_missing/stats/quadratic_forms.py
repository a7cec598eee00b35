"""The quadratic forms of the WTS, ATS and MATS, vectorised over the draws.

`coordinates` is q = Uᵀp, the estimate in an orthonormal basis U (m, f). A symmetric (f, f) matrix
is *packed* as its upper triangle, row by row. See "Rank tests" in docs/methods.md.
"""

from functools import lru_cache

import numpy as np

from .arrays import MEMORY_FLOATS, Bools, Floats, Ints, divide_by_variance

MAX_VECTORIZED_ORDER = 24
"""Up to this matrix order, vectorising over the draws beats one LAPACK call per draw."""
# A direct solve is accepted above this reciprocal condition number.
_MIN_RECIPROCAL_CONDITION = 1e-6


@lru_cache(maxsize=32)
def get_packed_indices(order: int) -> tuple[Ints, Ints]:
    """Return the row and the column of each entry of a packed matrix."""
    rows, columns = np.triu_indices(order)
    return rows, columns


def canonicalize_rows(rows: Floats) -> Floats:
    """Round `rows` (k, l) and fix their signs, so that rows equal up to sign have equal bytes."""
    rows = rows.round(13)
    leading = rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)]
    # Adding 0.0 converts −0.0 to 0.0.
    return rows * np.sign(leading)[:, None] + 0.0


def compute_ats(coordinates: Floats, traces: Floats, tolerance: Floats | float) -> Floats:
    """Return qᵀq / trace, (..., draws), from `coordinates` (..., f, draws)."""
    squares = np.einsum("...fb,...fb->...b", coordinates, coordinates)
    return divide_by_variance(squares, traces, tolerance)


def sum_squared_t(estimates: Floats, variances: Floats, tolerances: Floats) -> Floats:
    """Return the MATS of means, (draws,), from contrasts (r, draws) and `tolerances` (r,)."""
    return divide_by_variance(np.square(estimates), variances, tolerances[:, None]).sum(axis=0)


def compute_wald_forms(coordinates: Floats, packed: Floats, tolerance: float) -> Floats:
    """Return qᵀM⁺q, (k, draws), for `coordinates` (k, f, draws) and each draw's `packed` M."""
    order = coordinates.shape[1]
    solve = _solve_by_ldl if order <= MAX_VECTORIZED_ORDER else _solve_by_lu
    with np.errstate(all="ignore"):
        forms, is_accurate = solve(coordinates, packed, tolerance)
    if not is_accurate.all():
        # Eigenvalues are slow, so only nearly singular draws use them.
        singular = np.flatnonzero(~is_accurate)
        vectors = coordinates[..., singular].transpose(2, 0, 1)
        matrices = _unpack_matrices(packed[:, singular], order)
        forms[:, singular] = compute_pseudoinverse_forms(vectors, matrices, tolerance)[0].T
    return forms


def compute_pseudoinverse_forms(
    vectors: Floats, matrices: Floats, tolerance: float
) -> tuple[Floats, Ints]:
    """Return qᵀM⁺q (..., k) and rank M (...), for `vectors` (..., k, f) and M (..., f, f).

    The form is infinite where M is zero and q is not.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    is_nonzero = np.abs(eigenvalues) > tolerance
    squares = np.square(vectors @ eigenvectors)
    forms = (squares / np.where(is_nonzero, eigenvalues, np.inf)[..., None, :]).sum(axis=-1)
    ranks = is_nonzero.sum(axis=-1)
    is_separated = (ranks == 0)[..., None] & (squares.sum(axis=-1) > tolerance)
    return np.where(is_separated, np.inf, forms), ranks


class DiagonalWaldForm:
    """The MATS of ranks, qᵀ(UᵀDU)⁺q for a diagonal D, by the fastest method for `basis` U (m, f).

    `floats_per_draw` is the working memory that it needs.
    """

    def __init__(self, basis: Floats, tolerance: float) -> None:
        self._basis, self._tolerance = basis, tolerance
        order = basis.shape[1]
        # Below order 4 a general solve is as fast.
        self._main_effect = _MainEffectForm.from_basis(basis) if order >= 4 else None
        self.floats_per_draw = order**2
        rows, columns = get_packed_indices(order)
        # The product of this (packed entries, m) matrix with D is the packed UᵀDU.
        self._to_packed: Floats | None = None
        if len(rows) * len(basis) <= MEMORY_FLOATS:
            self._to_packed = (basis[:, rows] * basis[:, columns]).T
        else:
            self.floats_per_draw += basis.size

    def evaluate(self, coordinates: Floats, diagonal: Floats) -> Floats:
        """Return the forms (k, draws) of `coordinates` (k, f, draws) and `diagonal` (m, draws)."""
        basis, tolerance = self._basis, self._tolerance
        m, order = basis.shape
        if order == m and diagonal.min() > tolerance:
            # A square basis is a rotation, so there is nothing to solve.
            return (np.square(basis @ coordinates) / diagonal).sum(axis=1)
        if self._main_effect is not None and diagonal.min() > tolerance:
            return self._main_effect.evaluate(coordinates, diagonal)
        if self._to_packed is not None:
            packed = self._to_packed @ diagonal
        else:
            matrices = (basis.T * diagonal.T[:, None, :]) @ basis
            packed = matrices.transpose(1, 2, 0)[get_packed_indices(order)]
        return compute_wald_forms(coordinates, packed, tolerance)


class _MainEffectForm:
    """qᵀ(UᵀDU)⁻¹q where U (m, f) has f + 1 distinct rows R up to sign, as for a main effect.

    The form is the minimum of Σ x² / D subject to Rᵀx = q. Those x lie on a line, so a weighted
    sum of squares replaces the solve. `cells` lists the cells of each distinct row.
    """

    def __init__(self, basis: Floats, cells: list[list[int]]) -> None:
        order = basis.shape[1]
        self._to_row_sums = np.zeros((order + 1, len(basis)))
        for indicators, row_cells in zip(self._to_row_sums, cells, strict=True):
            indicators[row_cells] = 1
        left, singular_values, right = np.linalg.svd(basis[[row_cells[0] for row_cells in cells]])
        self._to_solution = left[:, :order] / singular_values @ right
        self._direction = left[:, order]

    @classmethod
    def from_basis(cls, basis: Floats) -> _MainEffectForm | None:
        cells: dict[bytes, list[int]] = {}
        rows = canonicalize_rows(basis)
        for cell in np.flatnonzero(rows.any(axis=1)).tolist():
            cells.setdefault(rows[cell].tobytes(), []).append(cell)
        return cls(basis, list(cells.values())) if len(cells) == basis.shape[1] + 1 else None

    def evaluate(self, coordinates: Floats, diagonal: Floats) -> Floats:
        weights = 1 / (self._to_row_sums @ diagonal)
        x = self._to_solution @ coordinates
        step = self._direction @ (x * weights) / (np.square(self._direction) @ weights)
        x -= self._direction[:, None] * step[:, None]
        return np.einsum("krb,krb,rb->kb", x, x, weights)


def _solve_by_ldl(coordinates: Floats, packed: Floats, tolerance: float) -> tuple[Floats, Bools]:
    """Return the Wald forms by LDLᵀ without pivoting, and which draws are well conditioned.

    Each q is eliminated as one more row, which solves L y = q. Then qᵀM⁻¹q = Σ y² / D.
    """
    k, order, draw_count = coordinates.shape
    if order == 1:
        return np.square(coordinates[:, 0]) / packed[0], np.abs(packed[0]) > tolerance
    columns = np.empty((order, order + k, draw_count))
    pivots = np.empty((order, draw_count))
    start = 0
    for j in range(order):
        column = columns[j, j:]
        np.einsum("kib,kb->ib", columns[:j, j:], columns[:j, j] / pivots[:j], out=column)
        np.subtract(packed[start : start + order - j], column[:-k], out=column[:-k])
        np.subtract(coordinates[:, j], column[-k:], out=column[-k:])
        pivots[j] = column[0]
        start += order - j
    solutions = columns[:, order:]
    forms = np.einsum("jkb,jkb->kb", solutions, solutions / pivots[:, None])
    np.abs(pivots, out=pivots)
    threshold = _MIN_RECIPROCAL_CONDITION * pivots.max(axis=0) + 1e3 * tolerance
    return forms, pivots.min(axis=0) > threshold


def _solve_by_lu(coordinates: Floats, packed: Floats, tolerance: float) -> tuple[Floats, Bools]:
    """As `_solve_by_ldl`, with one more generic right-hand side to estimate the condition."""
    k, order, draw_count = coordinates.shape
    probe = np.broadcast_to(np.cos(np.arange(order) ** 2 + 1.0)[:, None], (1, order, draw_count))
    right_hand_sides = np.concatenate([coordinates, probe]).T
    try:
        solutions = np.linalg.solve(_unpack_matrices(packed, order), right_hand_sides)
    except np.linalg.LinAlgError:
        return np.empty((k, draw_count)), np.zeros(draw_count, dtype=bool)
    min_eigenvalue = 1 / np.abs(solutions[..., k]).max(axis=1)
    threshold = 1e-2 * _MIN_RECIPROCAL_CONDITION * np.abs(packed).max(axis=0) + 1e3 * tolerance
    return np.einsum("kfb,bfk->kb", coordinates, solutions[..., :k]), min_eigenvalue > threshold


def _unpack_matrices(packed: Floats, order: int) -> Floats:
    """Convert `packed` (entries, draws) to (draws, f, f)."""
    rows, columns = get_packed_indices(order)
    index = np.empty((order, order), dtype=np.intp)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return np.take(np.ascontiguousarray(packed.T), index, axis=1)

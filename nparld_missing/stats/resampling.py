"""The interface of every resampling method: draws of an estimate and of its covariance V*.

Forming V* for each draw would dominate the run time. So a test states in a `DrawRequest` which
linear functions of V* it needs, and a `Resampler` returns only those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from .arrays import MEMORY_FLOATS, Floats, Ints
from .covariance import CovarianceEstimator
from .quadratic_forms import MAX_VECTORIZED_ORDER, canonicalize_rows, get_packed_indices
from .streams import RandomStream

type ResamplingMethod = Literal["wild", "parametric", "permutation"]

STATISTICS = ("WTS", "ATS", "MATS")

# Costs are counted in multiplications, so that no decision depends on the machine.
SIGN_COST = 10
"""The cost of converting a random bit to a sign."""
MEMORY_PASS_COST = 50
"""The cost of writing and reading one entry of a draw's covariance."""


@dataclass(frozen=True)
class DrawRequest:
    """The functions of each draw's covariance V* that a test needs.

    Attributes
    ----------
    traces : bases U (m, f)
        Each requests tr(UᵀV*U).
    variances : contrasts C (m, r)
        Each requests the diagonal of CᵀV*C.
    matrices : bases U (m, f)
        Each requests the packed UᵀV*U.
    has_diagonal : bool
        Requests the diagonal of V*.
    extra_floats : int
        The caller's own working memory per draw.
    """

    traces: Sequence[Floats] = ()
    variances: Sequence[Floats] = ()
    matrices: Sequence[Floats] = ()
    has_diagonal: bool = False
    extra_floats: int = 0

    def count_floats(self, estimate_count: int) -> int:
        """Return the working memory per draw."""
        orders = [basis.shape[1] for basis in self.matrices]
        floats = self.extra_floats + 2 * estimate_count + sum(order**2 for order in orders)
        floats += 3 * sum(contrasts.shape[1] for contrasts in self.variances)
        if max(orders, default=0) > MAX_VECTORIZED_ORDER:
            # A large matrix is computed through V*U.
            floats += max(orders) * estimate_count
        return floats


@dataclass(frozen=True)
class DrawBlock:
    """A block of draws, with the results of a `DrawRequest` in the same order.

    Attributes
    ----------
    values : (..., m, draws)
    traces : arrays (..., draws)
    variances : arrays (r, draws)
    matrices : arrays (f(f + 1)/2, draws)
    diagonal : (..., m, draws) or None
    """

    values: Floats
    traces: Sequence[Floats] = ()
    variances: Sequence[Floats] = ()
    matrices: Sequence[Floats] = ()
    diagonal: Floats | None = None


class Resampler[Covariance: CovarianceEstimator](ABC):
    """Draws of the estimate in `covariance` under the null hypothesis, from `stream`."""

    method: ResamplingMethod
    statistics: tuple[str, ...] = STATISTICS
    """The statistics for which the draws are a valid reference."""
    is_exact = False
    """The draws are all permutations of the data, including the observed one."""
    solve_cost_factor = 1.0
    """The time of a multiplication for the WTS or MATS, relative to one for the draws."""

    def __init__(self, covariance: Covariance, stream: RandomStream) -> None:
        self.covariance, self.stream = covariance, stream
        self.draw_count = stream.n_resamples
        self.is_exhaustive = False

    @abstractmethod
    def generate_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        """Yield `draw_count` draws, in blocks of bounded memory."""

    def get_projection_key(self, basis: Floats) -> Hashable:
        """Return a key that two bases share only if UᵀV*U is equal for both in every draw."""
        return id(basis)

    def estimate_draw_cost(self, trace_count: int, *, needs_matrix: bool) -> int:
        """Return the cost of one draw of `trace_count` traces, or of all of V*."""
        return len(self.covariance.layout.group) * (SIGN_COST + len(self.covariance.values))

    def estimate_contrast_cost(self) -> int:
        """Return the cost of applying one draw's V* to one contrast."""
        return len(self.covariance.values) ** 2


def compute_block_key(basis: Floats, cells: Ints) -> bytes:
    """Return `Resampler.get_projection_key` for a V* with one block for each row of `cells`."""
    # The sign of a group's part of the basis cancels, as between time and group:time.
    return canonicalize_rows(basis[cells].reshape(len(cells), -1)).tobytes()


type _Output = slice | int | Callable[[Floats], Floats]
"""Rows of `BlockProjector`'s fixed matrix, or a function of the blocks of V*."""


class BlockProjector:
    """Evaluates a `DrawRequest` for a block-diagonal V*.

    Every result is linear in V*, so those that fit in memory share one product with a fixed
    matrix. The others are computed through V*U.

    Parameters
    ----------
    request : DrawRequest
    blocks : (a, d, d)
        The blocks of the observed V.
    cells : (a, d)
        Their indices in V.
    """

    def __init__(self, request: DrawRequest, blocks: Floats, cells: Ints) -> None:
        self._has_diagonal, self._blocks, self._cells = request.has_diagonal, blocks, cells
        self._rows: list[Floats] = []
        self._row_count = self._extra_floats = 0
        self._outputs: list[list[_Output]] = [
            [self._plan_trace(basis[cells]) for basis in request.traces],
            [self._plan_variances(contrasts[cells]) for contrasts in request.variances],
            [self._plan_matrix(basis[cells]) for basis in request.matrices],
        ]
        self._weights = np.concatenate([np.empty((0, blocks.size)), *self._rows])
        self._observed = self._weights @ blocks.reshape(-1, 1)
        # Groups with equal weights, as two arms have in every term, are summed before the product.
        by_group = self._weights.reshape(self._row_count, len(cells), blocks[0].size)
        self._sums_groups = len(cells) > 1 and self._row_count > 10 and _are_groups_equal(by_group)
        if self._sums_groups:
            self._weights = by_group[:, 0].copy()
        self.floats_per_draw = request.count_floats(cells.size) + blocks.size + self._extra_floats

    def project(self, values: Floats, change: Floats) -> DrawBlock:
        """Evaluate draws of `values` (a, d, draws) whose V* is V + the symmetric part of `change`.

        `change` is (a, d, d, draws).
        """
        summed = change.sum(axis=0) if self._sums_groups else change
        linear = self._weights @ summed.reshape(self._weights.shape[1], -1)
        linear += self._observed
        blocks = change + self._blocks[..., None] if self._extra_floats else change
        traces, variances, matrices = (
            [output(blocks) if callable(output) else linear[output] for output in outputs]
            for outputs in self._outputs
        )
        diagonal = None
        if self._has_diagonal:
            observed = np.einsum("ajj->aj", self._blocks)[..., None]
            diagonal = self._order_by_cell(np.einsum("ajjb->ajb", change) + observed)
        return DrawBlock(self._order_by_cell(values), traces, variances, matrices, diagonal)

    def _order_by_cell(self, by_group: Floats) -> Floats:
        ordered = np.empty((self._cells.size, by_group.shape[-1]))
        ordered[self._cells] = by_group
        return ordered

    def _plan_trace(self, basis: Floats) -> _Output:
        if not self._has_room(1):
            return self._defer(_project_trace, basis)
        return self._append_rows((basis @ basis.mT)[None]).start

    def _plan_variances(self, contrasts: Floats) -> _Output:
        if not self._has_room(contrasts.shape[2]):
            return self._defer(_project_variances, contrasts)
        return self._append_rows(np.einsum("ajr,alr->rajl", contrasts, contrasts))

    def _plan_matrix(self, basis: Floats) -> _Output:
        order = basis.shape[2]
        if order > MAX_VECTORIZED_ORDER or not self._has_room(order * (order + 1) // 2):
            return self._defer(_project_matrix, basis)
        rows, columns = get_packed_indices(order)
        weights = np.einsum("ajr,alr->rajl", basis[..., rows], basis[..., columns])
        return self._append_rows((weights + weights.mT) / 2)

    def _has_room(self, row_count: int) -> bool:
        return (self._row_count + row_count) * self._blocks.size <= MEMORY_FLOATS

    def _append_rows(self, weights: Floats) -> slice:
        self._rows.append(weights.reshape(len(weights), -1))
        self._row_count += len(weights)
        return slice(self._row_count - len(weights), self._row_count)

    def _defer(self, function: Callable[[Floats, Floats], Floats], basis: Floats) -> _Output:
        self._extra_floats = max(self._extra_floats, self._blocks.size + basis.size)
        return partial(function, basis)


def _are_groups_equal(weights: Floats) -> bool:
    """Return whether `weights` (rows, a, entries) is the same for all groups, up to rounding."""
    differences = np.ptp(weights, axis=1).max(axis=1)
    return bool((differences <= 1e-14 * np.abs(weights[:, 0]).max(axis=1)).all())


# In these functions `basis` is (a, d, f), and `blocks` is (a, d, d, draws).


def _project_variances(basis: Floats, blocks: Floats) -> Floats:
    return np.einsum("ajr,ajrb->rb", basis, basis.mT[:, None] @ blocks)


def _project_trace(basis: Floats, blocks: Floats) -> Floats:
    return _project_variances(basis, blocks).sum(axis=0)


def _project_matrix(basis: Floats, blocks: Floats) -> Floats:
    order = basis.shape[2]
    flat = basis.reshape(-1, order)
    half = (basis.mT[:, None] @ blocks).reshape(len(flat), -1)
    matrices = (flat.T @ half).reshape(order, order, -1)
    rows, columns = get_packed_indices(order)
    return (matrices[rows, columns] + matrices[columns, rows]) / 2

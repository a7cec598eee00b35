"""Array types, numerical tolerances, memory limits and group-wise reductions."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The aliases document the dtype. NumPy's stubs lose it in most operations, so it is not checked.
type Floats = NDArray[Any]
type Ints = NDArray[Any]
type Bools = NDArray[Any]
type ProgressCallback = Callable[[int, int], None]
"""Called with (completed, total) during a long computation."""

CACHE_FLOATS = 2**18
"""The number of floats that fit in the processor's cache."""
MEMORY_FLOATS = 2**22
"""The maximum number of floats in a temporary array."""

# Scores reach this package on a scale of about 1, so these tolerances suit every analysis.
ZERO_VARIANCE = 1e-24
"""The absolute tolerance below which a variance is zero."""
_RELATIVE_VARIANCE_TOLERANCE = 1e-12

# Not powers of two, because rows of such a length compete for the same cache lines.
_MIN_EFFICIENT_BLOCK_SIZE = 1256
_MIN_BATCH_BLOCK_SIZE = 520

# glibc returns freed memory to the system, and page-faults on every later temporary array, until
# one large block has been freed. This block is never written to.
np.empty(MEMORY_FLOATS // 2)


def ignore_progress(completed: int, total: int) -> None:
    """Do nothing: the default `ProgressCallback`."""


def compute_variance_tolerance(magnitude: Any) -> Any:
    """Return the value below which a variance is zero, given the `magnitude` of its terms."""
    return _RELATIVE_VARIANCE_TOLERANCE * magnitude + ZERO_VARIANCE


def divide_by_variance(numerator: Any, variance: Any, tolerance: Any) -> Floats:
    """Return `numerator / variance`, broadcast.

    Where `variance` is at most `tolerance`, the result is 0 if `numerator` is too, and otherwise
    infinite. See "Resampled p-values and degenerate data" in docs/methods.md.
    """
    is_positive = variance > tolerance
    if np.asarray(is_positive).all():
        return numerator / variance
    fallback = np.where(numerator <= tolerance, 0.0, np.inf)
    return np.where(is_positive, numerator / np.where(is_positive, variance, 1.0), fallback)


def studentize(estimate: Any, variance: Any, tolerance: Any) -> Floats:
    """Return `estimate / sqrt(variance)`, under the rule of `divide_by_variance`."""
    squared = divide_by_variance(np.square(estimate), variance, tolerance)
    return np.copysign(np.sqrt(squared), estimate)


def compute_symmetric_root(matrix: Floats) -> Floats:
    """Return the symmetric square root of `matrix` (k, k), with negative eigenvalues set to 0.

    Unlike a factor made of eigenvectors it is unique, so seeded draws agree across machines.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    # Rounding leaves eigenvalues near 1e-16, whose roots would add spurious variation.
    eigenvalues[eigenvalues < 1e-14 * eigenvalues.max()] = 0
    return (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T


def choose_block_size(floats_per_draw: int, batch_size: int = 1) -> int:
    """Return the number of draws to process at once.

    A block should fit in the cache, yet be long enough to amortise NumPy's overhead per call.
    A batch of `batch_size` estimates, all included in `floats_per_draw`, shares that overhead.
    """
    cached_size = min(CACHE_FLOATS // (4 * floats_per_draw), 2**14)
    efficient_size = max(_MIN_EFFICIENT_BLOCK_SIZE // batch_size, _MIN_BATCH_BLOCK_SIZE)
    efficient_size = min(MEMORY_FLOATS // floats_per_draw, efficient_size)
    size = max(cached_size, efficient_size, 1)
    # Signs are packed eight to a byte.
    return size if size < 8 else size - size % 8


def iter_slices(total: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` items that cover `range(total)`."""
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def split_indices(labels: Ints, label_count: int) -> list[Ints]:
    """Return the ascending indices into `labels` (n,) of each label in `range(label_count)`."""
    order = np.argsort(labels, kind="stable")
    ends = np.bincount(labels, minlength=label_count).cumsum().tolist()
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def sum_by_label(labels: Ints, values: Floats, label_count: int) -> Floats:
    """Sum the rows of finite `values` (..., n, r) by `labels` (n,) into (..., label_count, r)."""
    *batch_shape, row_count, column_count = values.shape
    vector_count = prod(batch_shape) * column_count
    if label_count <= 8 and vector_count > 2:
        # With few labels, one matrix product is faster than one pass for each column.
        return (labels == np.arange(label_count)[:, None]).astype(np.float64) @ values
    sums = np.empty((vector_count, label_count))
    for total, column in zip(sums, values.mT.reshape(vector_count, row_count), strict=True):
        total[:] = np.bincount(labels, column, label_count)
    return sums.reshape(*batch_shape, column_count, label_count).mT


def average_by_label(labels: Ints, values: Floats) -> Floats:
    """Average the rows of `values` (..., n, r) by `labels` (n,) into (..., labels, r).

    A label without rows has the mean 0.
    """
    counts = np.bincount(labels)
    return sum_by_label(labels, values, len(counts)) / counts.clip(1)[:, None]


def find_unique_rows(flags: Bools) -> tuple[Bools, Ints]:
    """Return the unique rows of `flags` (n, d), and each row's index (n,) among them."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    width = packed.shape[1]
    # Sorting one key per row is much faster than `np.unique` along an axis.
    keys = packed.view(f">u{width}" if width in (1, 2, 4, 8) else f"V{width}").ravel()
    _, first_index, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return flags[first_index], inverse

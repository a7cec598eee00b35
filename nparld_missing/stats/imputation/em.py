"""The EM algorithm for a weighted normal regression of incomplete scores on complete columns.

There are q columns of the design and d scores, all standardised. The working model's prior subject
is then one row of the identity for each covariate and score. A parameter vector θ holds the
coefficients (q, d), then the upper triangle of the residual covariance. A *pattern* is a set of
missing scores, and w is the size of the largest.

A batch of θ, one for each deleted subject or simulated trial, is iterated at once. Within an
iteration the batch is the last axis, because NumPy is slow along a short one. See "Fitting the
working model" in docs/methods.md.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import (
    CACHE_FLOATS,
    MEMORY_FLOATS,
    Bools,
    Floats,
    Ints,
    ProgressCallback,
    find_unique_rows,
    iter_slices,
)
from .acceleration import HISTORY_LENGTH, compute_newton_matrices, find_fixed_points

# Arithmetic along the batch axis beats LAPACK for many matrices of a small order.
_MIN_VECTORIZED_BATCH, _MAX_VECTORIZED_ORDER = 16, 6
_DELETION_TOLERANCE = 1e-8

get_upper_indices = cache(np.triu_indices)


def pack_parameters(coefficients: Floats, covariance: Floats) -> Floats:
    """Join `coefficients` (..., q, d) and `covariance` (..., d, d) into θ (..., size)."""
    upper = covariance[..., *get_upper_indices(covariance.shape[-1])]
    return np.concatenate([coefficients.reshape(*upper.shape[:-1], -1), upper], axis=-1)


def estimate_within_group_covariance(scores: Floats, group: Ints) -> Floats:
    """Return the covariance (d, d) within `group` (n,) of standardised `scores` (n, d) with NaN."""
    indicators = np.eye(group.max() + 1)[:, group]
    regression = EMRegression(
        indicators[None], scores.T[None], len(indicators), np.ones((1, len(group)))
    )
    theta, _ = regression.fit(tolerance=1e-6)
    return regression.unpack_parameters(theta)[1][0]


class IndexedRows(NamedTuple):
    """k rows of a regression, with the indices that the E-step needs.

    The last axis of `design` and `scores` has length 1, or one entry for each θ of the batch.
    """

    design: Floats
    """(k, q, batch)."""
    scores: Floats
    """(k, d, batch), with 0 where missing."""
    observed: Floats
    """(k, d, 1), with 0 where missing and 1 elsewhere."""
    pair_blocks: Ints
    """For each pair of missing scores in a row, its flat index in the blocks (patterns, w, w)."""
    pair_seconds: Ints
    """The flat index in (k, d) of each pair's second score."""
    sum_by_first: sparse.csc_array
    """(k · d, pairs): sums the pairs by their first score."""


class MissingPatterns:
    """The blocks of a (d, d) matrix that the patterns `missing` (patterns, d) select.

    Each pattern's missing columns are padded to the common number w, so that all blocks fit in one
    array. The padding of a block is that of the identity.
    """

    def __init__(self, missing: Bools) -> None:
        self.missing, self.d = missing, missing.shape[1]
        missing_counts = missing.sum(axis=1, keepdims=True)
        self.w = max(int(missing_counts.max()), 1)
        self.columns = np.argsort(~missing, axis=1, kind="stable")[:, : self.w]
        is_used = np.arange(self.w) < missing_counts
        self._block_indices = self.columns[:, :, None] * self.d + self.columns[:, None, :]
        self._is_used = is_used[:, :, None] & is_used[:, None, :]
        self._mask = self._is_used[..., None].astype(float)
        self._padding = (np.eye(self.w) * ~is_used[:, :, None])[..., None]

    def compute_conditional_covariances(
        self, precision: Floats, patterns: Ints | slice = slice(None)
    ) -> Floats:
        """Return the covariance of each pattern's missing scores, given its observed ones.

        It is the inverse of that block of `precision`: (d, d, batch) -> (patterns, w, w, batch).
        """
        mask = self._mask[patterns]
        blocks = precision.reshape(self.d**2, -1).take(self._block_indices[patterns], axis=0)
        blocks *= mask
        blocks += self._padding[patterns]
        return _invert_in_place(blocks) * mask

    def embed_blocks(self, blocks: Floats, patterns: Ints) -> Floats:
        """Pad the `blocks` (k, w, w) of `patterns` (k,) with zeros to (k, d, d)."""
        matrices = np.zeros((len(patterns), self.d**2))
        matrices[np.arange(len(patterns))[:, None, None], self._block_indices[patterns]] = blocks
        return matrices.reshape(-1, self.d, self.d)

    @cached_property
    def sum_blocks(self) -> sparse.csc_array:
        """The matrix (d², patterns · w²) that sums the embedded blocks of all patterns."""
        return _build_summation_matrix(self._block_indices.ravel(), self.d**2)

    def index_rows(self, rows: Floats, patterns: Ints) -> IndexedRows:
        """Prepare `rows` (k, q + d, trials) that have the `patterns` (k,)."""
        row, i, j = np.nonzero(self._is_used[patterns])
        pattern = patterns[row]
        first, second = (row * self.d + self.columns[pattern, index] for index in (i, j))
        return IndexedRows(
            design=rows[:, : -self.d].copy(),
            scores=rows[:, -self.d :].copy(),
            observed=1.0 - self.missing[patterns, :, None],
            pair_blocks=(pattern * self.w + i) * self.w + j,
            pair_seconds=second,
            sum_by_first=_build_summation_matrix(first, len(rows) * self.d),
        )


class Expectation:
    """The E-step under `coefficients` (q, d, batch) and `covariance` (d, d, batch).

    With P the precision and r a row's residuals, 0 where missing, the expected residuals of the
    missing scores g are −P_gg⁻¹ (P r)_g.
    """

    def __init__(self, patterns: MissingPatterns, coefficients: Floats, covariance: Floats) -> None:
        self._patterns, self.coefficients = patterns, coefficients
        self._batch_size = coefficients.shape[2]
        self._precision = _invert_in_place(covariance[None])[0]
        self._blocks = patterns.compute_conditional_covariances(self._precision)

    def complete_residuals(self, rows: IndexedRows) -> Floats:
        """Return the expected residuals of every row under every θ, (k, d, batch)."""
        residuals = multiply_batched(rows.design, self.coefficients)
        np.subtract(rows.scores, residuals, out=residuals)
        residuals *= rows.observed
        terms = multiply_batched(residuals, self._precision).reshape(-1, self._batch_size)
        terms = terms.take(rows.pair_seconds, axis=0)
        terms *= self._blocks.reshape(-1, self._batch_size).take(rows.pair_blocks, axis=0)
        residuals -= (rows.sum_by_first @ terms).reshape(residuals.shape)
        return residuals

    def sum_conditional_covariances(self, counts: Floats) -> Floats:
        """Sum them over `counts` (patterns, batch) subjects of each pattern: (d, d, batch)."""
        blocks = (self._blocks * counts[:, None, None]).reshape(-1, self._batch_size)
        return (self._patterns.sum_blocks @ blocks).reshape(self._precision.shape)

    def complete_subjects(self, subjects: Floats, patterns: Ints) -> tuple[Floats, Floats]:
        """Return the fitted values and the expected residuals, both (d, k).

        `subjects` is (q + d, k) and `patterns` (k,). Each θ serves an equal run of the subjects.
        """
        q, k = len(self.coefficients), len(patterns)
        fitted = self._multiply_runs(self.coefficients, subjects[:q])
        observed = ~self._patterns.missing[patterns].T
        residuals = np.multiply(subjects[q:] - fitted, observed, order="C")
        missing = self._patterns.columns[patterns] * k + np.arange(k)[:, None]
        terms = self._multiply_runs(self._precision, residuals).take(missing)
        residuals.reshape(-1)[missing] -= np.einsum("kij,kj->ki", self._get_blocks(patterns), terms)
        return fitted, residuals

    def get_conditional_covariances(self, patterns: Ints) -> Floats:
        """Return those of the subjects of `complete_subjects`, (d, d, k)."""
        return self._patterns.embed_blocks(self._get_blocks(patterns), patterns).transpose(1, 2, 0)

    def _get_blocks(self, patterns: Ints) -> Floats:
        run = np.arange(len(patterns)) // (len(patterns) // self._batch_size)
        return self._blocks[patterns, :, :, run]

    def _multiply_runs(self, matrices: Floats, columns: Floats) -> Floats:
        """Multiply each transposed matrix (j, d, batch) by its run of `columns` (j, k): (d, k)."""
        if self._batch_size == 1:
            return matrices[..., 0].T @ columns
        runs = columns.reshape(len(columns), self._batch_size, -1)
        return np.einsum("jdb,jbs->dbs", matrices, runs, order="C").reshape(-1, columns.shape[1])


class EMRegression:
    """The regression of `scores` on `design` in one or more trials (Dempster et al. 1977).

    Parameters
    ----------
    design : (trials, q, n)
        The indicators of `group_count` groups, then the standardised covariates.
    scores : (trials, d, n)
        Standardised, with NaN where missing.
    group_count : int
    case_weights : (trials, n)

    Attributes
    ----------
    subjects : (trials · n, q + d)
        The design and the scores, with 0 where missing. `subject_patterns` and `case_weights`
        have the same rows.
    row_count : int
        An upper bound on the number of `compressed_rows`.
    pattern_counts : (patterns, trials)
        The total weight of each pattern.
    packed_indices : (d, d)
        The index of each entry of the covariance in its packed form.
    size : int
        The length of θ.
    floats_per_iteration : int
        About the memory that one θ needs.
    """

    def __init__(
        self, design: Floats, scores: Floats, group_count: int, case_weights: Floats
    ) -> None:
        (self.trial_count, self.q, self.n), self.d = design.shape, scores.shape[1]
        column_count, missing = self.q + self.d, np.isnan(scores)
        table = np.concatenate([design.mT, np.where(missing, 0.0, scores).mT], axis=2)
        self.subjects = table.reshape(-1, column_count)
        self.case_weights, self._total_weights = case_weights.ravel(), case_weights.sum(axis=1) + 1

        # The complete pattern is always included, for the prior subject.
        flags = np.vstack([missing.mT.reshape(-1, self.d), np.zeros(self.d, dtype=bool)])
        unique_flags, indices = find_unique_rows(flags)
        self.patterns, self.subject_patterns = MissingPatterns(unique_flags), indices[:-1]
        self._prior_rows, self._prior_pattern = np.eye(column_count)[group_count:], indices[-1]
        trial = np.arange(self.trial_count).repeat(self.n)
        self._run_labels = self.subject_patterns * self.trial_count + trial
        self.pattern_counts = self._sum_by_run(self.case_weights)
        self.pattern_counts[self._prior_pattern] += 1
        self._row_counts = self._sum_by_run(None).max(axis=1)
        self._row_counts[self._prior_pattern] += len(self._prior_rows)

        self.upper = get_upper_indices(self.d)
        self.packed_indices = packed = np.empty((self.d, self.d), dtype=np.intp)
        packed[self.upper] = packed.T[self.upper] = np.arange(len(self.upper[0]))
        self.size = self.q * self.d + len(self.upper[0])
        self.row_count = int(self._row_counts.clip(max=column_count).sum())
        self.floats_per_iteration = (
            self.row_count * (self.patterns.w**2 + 3 * self.d)
            + (2 * HISTORY_LENGTH + 4) * self.size
        )

    def _sum_by_run(self, weights: Floats | None) -> Floats:
        """Sum over the subjects of each pattern and trial: (trials · n,) -> (patterns, trials)."""
        run_count = len(self.patterns.missing) * self.trial_count
        return np.bincount(self._run_labels, weights, run_count).reshape(-1, self.trial_count)

    @cached_property
    def compressed_rows(self) -> tuple[Floats, Ints]:
        """Rows (k, q + d, trials) with each pattern's sums of products, and their patterns (k,).

        They include the weights and the prior subject. No pattern has more rows than columns, so
        an iteration costs the same for any number of subjects.
        """
        # Sort each trial's rows by pattern, and pad with zeros to the largest count of any trial.
        ends, sizes = self._row_counts.cumsum(), self._sum_by_run(None).ravel()
        starts, order = ends - self._row_counts, np.argsort(self._run_labels, kind="stable")
        within_run = np.arange(len(order)) - (sizes.cumsum() - sizes).repeat(sizes)
        trial = order // self.n
        padded = np.zeros((self.trial_count, ends[-1], self.q + self.d))
        weighted = self.subjects[order] * np.sqrt(self.case_weights)[order, None]
        padded[trial, starts[self.subject_patterns[order]] + within_run] = weighted
        prior_end = ends[self._prior_pattern]
        padded[:, prior_end - len(self._prior_rows) : prior_end] = self._prior_rows

        # The R of a QR decomposition has the same sums of products as the rows that it replaces.
        is_nonzero = np.pad(~self.patterns.missing, [(0, 0), (self.q, 0)], constant_values=True)
        is_kept = np.ones(ends[-1], dtype=bool)
        for pattern in np.flatnonzero(self._row_counts > is_nonzero.sum(axis=1)):
            start, end, columns = starts[pattern], ends[pattern], is_nonzero[pattern]
            factor = np.asarray(np.linalg.qr(padded[:, start:end, columns], mode="r"))
            padded[:, start : start + factor.shape[1], columns] = factor
            is_kept[start + factor.shape[1] : end] = False
        patterns = np.arange(len(ends)).repeat(self._row_counts)
        return padded[:, is_kept].transpose(1, 2, 0), patterns[is_kept]

    @cached_property
    def _sufficient_statistics(self) -> tuple[IndexedRows, Floats, Floats]:
        """The rows, `pattern_counts` and the design's inverse Gram matrix, with the trials last."""
        rows = self.patterns.index_rows(*self.compressed_rows)
        gram = multiply_batched(rows.design.swapaxes(0, 1), rows.design)
        return rows, self.pattern_counts, np.linalg.inv(gram.T).T

    def _select_trials(self, trials: Ints) -> tuple[IndexedRows, Floats, Floats]:
        rows, counts, inverse_gram = self._sufficient_statistics
        if self.trial_count > 1:
            arrays = rows.design, rows.scores, counts, inverse_gram
            design, scores, counts, inverse_gram = (x.take(trials, axis=-1) for x in arrays)
            rows = rows._replace(design=design, scores=scores)
        return rows, counts, inverse_gram

    def unpack_parameters(self, theta: Floats) -> tuple[Floats, Floats]:
        """Split `theta` (batch, size) into coefficients (batch, q, d) and covariances."""
        coefficients, packed = theta[:, : self.q * self.d], theta[:, self.q * self.d :]
        return coefficients.reshape(-1, self.q, self.d), packed[:, self.packed_indices]

    def build_expectation(self, theta: Floats) -> Expectation:
        """Return the E-step under each row of `theta` (batch, size)."""
        entries, split = np.ascontiguousarray(theta.T), self.q * self.d
        covariance = entries[split:].take(self.packed_indices, axis=0)
        return Expectation(self.patterns, entries[:split].reshape(self.q, self.d, -1), covariance)

    def iterate(self, theta: Floats, trials: Ints, deleted: Ints | None = None) -> Floats:
        """Apply one iteration to each row of `theta` (batch, size), in its trial of `trials`.

        With `deleted` (batch, k), indices into `subjects`, each θ is iterated k times in parallel,
        each time without one of them. The result is then (batch · k, size).
        """
        rows, counts, inverse_gram = self._select_trials(trials)
        # E-step: the expected sums of products of the design and the residuals.
        expectation = self.build_expectation(theta)
        coefficients, residuals = expectation.coefficients, expectation.complete_residuals(rows)
        cross = multiply_batched(rows.design.swapaxes(0, 1), residuals)
        products = multiply_batched(residuals.swapaxes(0, 1), residuals)
        products += expectation.sum_conditional_covariances(counts)
        total_weight = self._total_weights[trials if self.trial_count > 1 else 0]
        if deleted is not None:
            if (k := deleted.shape[1]) > 1:
                coefficients, cross, products = (
                    array.repeat(k, axis=2) for array in (coefficients, cross, products)
                )
                if self.trial_count > 1:
                    inverse_gram = inverse_gram.repeat(k, axis=2)
            indices = deleted.ravel()
            weights, patterns = self.case_weights[indices], self.subject_patterns[indices]
            subjects = self.subjects[indices].T * np.sqrt(weights)
            x, (_, residual) = subjects[: self.q], expectation.complete_subjects(subjects, patterns)
            cross -= x[:, None] * residual
            products -= residual[:, None] * residual
            products -= expectation.get_conditional_covariances(patterns) * weights
            total_weight = self._total_weights[indices // self.n] - weights

        # M-step: regress the residuals on the design.
        change = multiply_batched(inverse_gram, cross)
        if deleted is not None:
            # Sherman and Morrison's update removes the subject from the inverse Gram matrix.
            direction = multiply_batched(inverse_gram, x[:, None])[:, 0]
            remainder = 1 - np.einsum("qb,qb->b", direction, x)
            change += direction[:, None] * (np.einsum("qb,qdb->db", direction, cross) / remainder)
        products -= multiply_batched(change.swapaxes(0, 1), cross)
        change += coefficients
        packed = products[self.upper] / total_weight
        return np.concatenate([change.reshape(self.q * self.d, -1), packed]).T

    def _is_feasible(self, theta: Floats) -> Bools:
        """Return whether each covariance exceeds half of what the prior subject alone gives."""
        excess = self.unpack_parameters(theta)[1] - np.eye(self.d) / (2 * self._total_weights.max())
        try:
            # Much faster than eigenvalues, but it does not report which matrix fails.
            np.linalg.cholesky(excess)
        except np.linalg.LinAlgError:
            return np.linalg.eigvalsh(excess)[:, 0] > 0
        return np.ones(len(theta), dtype=bool)

    def fit(self, tolerance: float = 1e-10) -> tuple[Floats, bool]:
        """Return each trial's θ (trials, size), and whether all converged."""
        start = pack_parameters(np.zeros((self.q, self.d)), np.eye(self.d))
        starts = np.tile(start, (self.trial_count, 1))
        return find_fixed_points(self.iterate, self._is_feasible, starts, tolerance)

    def complete_scores(self, theta: Floats) -> Floats:
        """Return the scores (trials, d, n), with their expectations under `theta` where missing."""
        expectation = self.build_expectation(theta)
        completed = np.empty((self.d, len(self.subjects)))
        # The trials of a batch are small, but a single one may not fit in memory.
        block_size = len(self.subjects) if self.trial_count > 1 else MEMORY_FLOATS // self.d**2 + 1
        for block in iter_slices(len(self.subjects), block_size):
            subjects, patterns = self.subjects[block].T, self.subject_patterns[block]
            completed[:, block] = np.add(*expectation.complete_subjects(subjects, patterns))
        return completed.reshape(self.d, -1, self.n).swapaxes(0, 1)

    def fit_deletions(
        self, theta: Floats, *, use_newton: bool, progress: ProgressCallback
    ) -> tuple[Floats, bool]:
        """Return θ without each subject (trials, n, size), and whether all converged.

        Every refit starts from its trial's `theta` (trials, size). With `use_newton`, that trial's
        Newton matrix preconditions it, which requires that no subject has much leverage.
        """
        block_size = max(MEMORY_FLOATS // self.floats_per_iteration, 1)
        newton = compute_newton_matrices(self.iterate, theta, block_size) if use_newton else None
        thetas, converged = np.empty((len(self.subjects), self.size)), True
        # A block holds several small trials, or some subjects of a large one.
        trials_per_block = max(4 * CACHE_FLOATS // (self.n * self.floats_per_iteration), 1)
        for trial_block in iter_slices(self.trial_count, trials_per_block):
            trials = np.arange(self.trial_count)[trial_block]
            for block in iter_slices(self.n, block_size):
                deleted = self.n * trials[:, None] + np.arange(self.n)[block]
                matrices = None if newton is None else newton[trials]
                thetas[deleted.ravel()], success = self._refit_block(
                    theta, trials, deleted, matrices
                )
                converged &= success
                progress(block.stop, self.n)
        return thetas.reshape(self.trial_count, self.n, -1), converged

    def _refit_block(
        self, theta: Floats, trials: Ints, deleted: Ints, newton_matrices: Floats | None
    ) -> tuple[Floats, bool]:
        indices = deleted.reshape(-1, 1)
        return find_fixed_points(
            lambda point, rows: self.iterate(point, indices[rows, 0] // self.n, indices[rows]),
            self._is_feasible,
            theta[trials].repeat(deleted.shape[1], axis=0),
            _DELETION_TOLERANCE,
            newton_matrices,
            # All refits of a trial share their first E-step.
            first_iterate=self.iterate(theta[trials], trials, deleted),
        )


def multiply_batched(left: Floats, right: Floats) -> Floats:
    """Multiply matrices: (i, j, batch or 1) and (j, k, batch) -> (i, k, batch)."""
    inner_size, order, batch_size = right.shape
    if left.shape[2] == 1:
        return (left[..., 0] @ right.reshape(inner_size, -1)).reshape(-1, order, batch_size)
    if order <= _MAX_VECTORIZED_ORDER and batch_size >= _MIN_VECTORIZED_BATCH:
        return np.einsum("ijb,jkb->ikb", left, right)
    stacks = [np.ascontiguousarray(matrices.transpose(2, 0, 1)) for matrices in (left, right)]
    return np.matmul(*stacks).transpose(1, 2, 0)


def _build_summation_matrix(labels: Ints, label_count: int) -> sparse.csc_array:
    """Return the matrix (label_count, k) that sums k rows by their `labels`."""
    k = len(labels)
    return sparse.csc_array((np.ones(k), labels, np.arange(k + 1)), (label_count, k))


def _invert_in_place(matrices: Floats) -> Floats:
    """Invert positive definite `matrices` (patterns, w, w, batch), which may be overwritten."""
    order, batch_size = matrices.shape[2:]
    if order > _MAX_VECTORIZED_ORDER or batch_size < _MIN_VECTORIZED_BATCH:
        return np.linalg.inv(matrices.transpose(0, 3, 1, 2)).transpose(0, 2, 3, 1)
    # The sweep operator on all matrices at once saves a call of LAPACK for each.
    for k in range(order):
        pivot = 1 / matrices[:, k, k]
        row = matrices[:, k] * pivot[:, None]
        matrices -= matrices[:, :, k, None] * row[:, None]
        matrices[:, k] = matrices[:, :, k] = row
        matrices[:, k, k] = -pivot
    return -matrices

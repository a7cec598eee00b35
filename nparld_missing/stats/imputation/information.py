"""The scores and the observed information of the working model, for the linearised jackknife.

θ is laid out as in `em`. See "Influence" in docs/methods.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
lazy from scipy import linalg

from ..arrays import MEMORY_FLOATS, ZERO_VARIANCE, Floats, Ints, iter_slices
from .em import EMRegression


class _ScoreBlock(NamedTuple):
    """The score functions of k subjects."""

    x: Floats
    """(k, q)."""
    s: Floats
    """(k, d), including the case weights."""
    of_covariance: Floats
    """(k, entries), including the case weights."""
    distances: Floats
    """(k, d), as in `LikelihoodDerivatives.project_scores`."""


class LikelihoodDerivatives:
    """The derivatives of the log-likelihood of a single trial's `regression` at `theta` (1, size).

    Let x be a subject's design, r its residuals, W the inverse of their covariance, padded with
    zeros where missing, and s = W r. The subject's score is x sᵀ for the coefficients, and
    (s sᵀ − W) / 2 for the covariance.
    """

    def __init__(self, regression: EMRegression, theta: Floats) -> None:
        self._regression = regression
        (self._coefficients,), (self._covariance,) = regression.unpack_parameters(theta)
        self._precision = np.linalg.inv(self._covariance)
        # A packed entry stands for two entries of the matrix, except on the diagonal.
        self._half = np.where(np.equal(*regression.upper), 0.5, 1.0)

    def _iter_blocks(
        self, rows: Floats, patterns: Ints
    ) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield blocks of k `rows` (·, q + d), each with its x (k, q), W (k, d, d) and s (k, d)."""
        model, precision = self._regression, self._precision
        floats_per_row = model.d**2 * (model.q + 4) + model.size
        for block in iter_slices(len(rows), max(MEMORY_FLOATS // floats_per_row, 64)):
            unique, inverse = np.unique(patterns[block], return_inverse=True)
            blocks = model.patterns.compute_conditional_covariances(precision[..., None], unique)
            conditional = model.patterns.embed_blocks(blocks[..., 0], unique)
            w = (precision - precision @ conditional @ precision)[inverse]
            x = rows[block, : model.q]
            residuals = rows[block, model.q :] - x @ self._coefficients
            yield block, x, w, np.einsum("kij,kj->ki", w, residuals)

    def solve_information(self, gradients: Floats) -> Floats:
        """Return the inverse observed information times `gradients` (size, r).

        A subject's score along a column of the result is its influence on that function of θ.
        """
        information = self._compute_information()
        try:
            # The matrix is symmetric, and its transpose has LAPACK's memory layout.
            factor = linalg.cho_factor(information.T, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            # The covariance of two visits that share no subject is not identified.
            return np.linalg.pinv(information, hermitian=True) @ gradients
        return linalg.cho_solve(factor, gradients, check_finite=False)

    def _compute_information(self) -> Floats:
        """Return the observed information, (size, size).

        Its blocks are sums over the subjects of W times x xᵀ, x sᵀ and s sᵀ − W / 2. Each is first
        summed with W packed, as one matrix product, and then arranged in the order of θ.
        """
        model, (i, j) = self._regression, self._regression.upper
        q, d, packed_indices, entry_count = model.q, model.d, model.packed_indices, len(i)
        rows, patterns = model.compressed_rows
        # The term in W alone counts subjects, and the compressed rows are fewer.
        weight_per_row = (model.pattern_counts[:, 0] / np.bincount(patterns))[patterns, None]
        w_xx = np.zeros((q, entry_count * q))
        w_xs = np.zeros((entry_count, q * d))
        w_ss = np.zeros((entry_count, entry_count))
        for block, x, w, s in self._iter_blocks(rows[..., 0], patterns):
            packed = w[:, i, j]
            w_xx += x.T @ (packed[:, :, None] * x[:, None]).reshape(len(x), -1)
            w_xs += packed.T @ (x[:, :, None] * s[:, None]).reshape(len(x), -1)
            w_ss += packed.T @ (s[:, i] * s[:, j] - weight_per_row[block] * packed / 2)

        of_coefficients = w_xx.reshape(q, -1, q)[:, packed_indices].mT.reshape(q * d, -1)
        # A group without any value at a visit has no information on that mean, which stays fixed.
        of_coefficients += np.diag(of_coefficients.diagonal() < 1e-9)
        by_entry = w_xs.reshape(-1, q, d).transpose(1, 0, 2)
        mixed = by_entry[:, packed_indices[:, i], j] + by_entry[:, packed_indices[:, j], i]
        mixed = mixed.reshape(q * d, -1) * self._half
        return np.block([[of_coefficients, mixed], [mixed.T, self._arrange_traces(w_ss)]])

    def _arrange_traces(self, products: Floats) -> Floats:
        """Return Σ tr(E W F B) for the symmetric directions E and F of each two covariances.

        `products` (entries, entries) holds the sums of packed W times packed B. With S its sum with
        its transpose, the result for the entries ab and ij is S[ai, bj] + S[aj, bi].
        """
        model, (i, j) = self._regression, self._regression.upper
        symmetric, packed_indices = products + products.T, model.packed_indices
        straight, crossed = (x * len(i) + packed_indices[:, y] for x, y in ((i, j), (j, i)))
        traces = np.empty_like(products)
        # The rows of one visit a fit in the processor's cache, unlike the whole matrix.
        for a, entries in enumerate(packed_indices):
            rows = symmetric[entries]
            block = rows.take(straight[a:]) + rows.take(crossed[a:])
            traces[entries[a:]] = block * self._half * self._half[entries[a:], None]
        return traces

    def compute_prediction_gradient(self, rows: Floats, patterns: Ints, mask: Floats) -> Floats:
        """Return the gradient (size, d) in θ of each score's sum of predictions.

        The sums run over the `rows` (k, q + d) with `patterns` (k,) where `mask` (k, d) is true.
        A row's predictions are xβ + Σs. With A = I − WΣ, their differential is (x dβ + sᵀ dΣ) A.
        """
        model, (i, j) = self._regression, self._regression.upper
        sums = np.zeros((model.q + model.d, model.d**2))
        for block, x, w, s in self._iter_blocks(rows, patterns):
            a = (np.eye(model.d) - w @ self._covariance) * mask[block, None]
            sums += np.hstack([x, s]).T @ a.reshape(len(x), -1)
        of_coefficients, of_covariance = np.split(sums.reshape(-1, model.d, model.d), [model.q])
        of_covariance = (of_covariance[i, j] + of_covariance[j, i]) * self._half[:, None]
        return np.vstack([of_coefficients.reshape(-1, model.d), of_covariance])

    def _iter_scores(self) -> Iterator[_ScoreBlock]:
        model, (i, j) = self._regression, self._regression.upper
        for block, x, w, s in self._iter_blocks(model.subjects, model.subject_patterns):
            weights = model.case_weights[block, None]
            of_covariance = (s[:, i] * s[:, j] - w[:, i, j]) * (self._half * weights)
            residuals = model.subjects[block, model.q :] - x @ self._coefficients
            observed = ~model.patterns.missing[model.subject_patterns[block]]
            diagonal = np.where(observed, np.einsum("kii->ki", w), 1.0)
            distances = np.vecdot(residuals, s)[:, None] - observed * s**2 / diagonal
            yield _ScoreBlock(x, s * weights, of_covariance, distances)

    @cached_property
    def _cached_scores(self) -> list[_ScoreBlock]:
        return list(self._iter_scores())

    def project_scores(self, directions: Floats, *, cache: bool = False) -> tuple[Floats, Floats]:
        """Return the subjects' scores along `directions` (size, r), and their distances.

        The shapes are (r, n) and (d, n). For each score, the distance is the squared Mahalanobis
        distance in the subject's other observed scores. With `cache`, later calls are faster, at
        the cost of n · d² / 2 floats.
        """
        q, d, r = self._regression.q, self._regression.d, directions.shape[1]
        for_coefficients, for_covariance = np.split(directions, [q * d])
        projections, distances = [], []
        for x, s, of_covariance, distance in self._cached_scores if cache else self._iter_scores():
            # Both orders of multiplication agree. Take the one with the smaller intermediate.
            if r < q:
                partial = (x @ for_coefficients.reshape(q, -1)).reshape(len(x), d, r)
                projection = np.einsum("kd,kdr->kr", s, partial)
            else:
                projection = (x[:, :, None] * s[:, None]).reshape(len(x), -1) @ for_coefficients
            projections.append(projection + of_covariance @ for_covariance)
            distances.append(distance)
        return np.vstack(projections).T, np.vstack(distances).T

    @cached_property
    def leverages(self) -> Floats:
        """How much each subject attracts the fit, (n,). It solves one system for each subject.

        With (dβ, dΣ) the subject's own influence on θ, that is sᵀ (dβᵀ x + dΣ s) / sᵀ r, plus the
        subject's proportion of the weight. Without missing values, it is the diagonal of the hat
        matrix of the ridge regression on the design and all scores.
        """
        model = self._regression
        x, weighted_s, of_covariance, _ = map(np.vstack, zip(*self._iter_scores(), strict=True))
        of_coefficients = (x[:, :, None] * weighted_s[:, None]).reshape(len(x), -1)
        influence = self.solve_information(np.hstack([of_coefficients, of_covariance]).T)
        coefficients, covariance = model.unpack_parameters(influence.T)
        s = weighted_s / model.case_weights[:, None]
        change = np.vecmat(x, coefficients) + np.matvec(covariance, s)
        # Σ s agrees with r in the observed scores.
        distances = np.vecdot(s, s @ self._covariance).clip(ZERO_VARIANCE)
        proportions = model.case_weights / (model.case_weights.sum() + 1)
        return np.vecdot(s, change) / distances + proportions

"""The wild bootstrap: multiply each subject's terms by a random sign, centre again, re-estimate.

As every sign has w² = 1, the sums of products stay fixed and only the centring changes V. So a
draw costs one product of the signs with fixed features. There is one class for each covariance
estimator. See "Rank tests" in docs/methods.md (Amro, Konietschke and Pauly 2021).
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from math import prod

import numpy as np

from .arrays import MEMORY_FLOATS, Bools, Floats, Ints, find_unique_rows, iter_slices, split_indices
from .covariance import (
    CovarianceEstimator,
    CuiHarrarCovariance,
    GroupBlock,
    InfluenceCovariance,
    PairwiseCovariance,
)
from .quadratic_forms import MAX_VECTORIZED_ORDER, get_packed_indices
from .resampling import (
    MEMORY_PASS_COST,
    SIGN_COST,
    BlockProjector,
    DrawBlock,
    DrawRequest,
    Resampler,
    compute_block_key,
)
from .streams import RandomStream, SignBlock

# The cost of one more NumPy call, in multiplications per draw.
_CALL_COST = 400
_MAX_DIRECT_TRACES = 15


class WildBootstrap[Covariance: CovarianceEstimator](Resampler[Covariance]):
    """Uses each distinct sign vector once, if there are at most `n_resamples` of them."""

    method = "wild"

    def __init__(self, covariance: Covariance, stream: RandomStream) -> None:
        super().__init__(covariance, stream)
        self._sign_count = self._count_signs()
        self.draw_count = stream.count_sign_draws(self._sign_count)
        self.is_exhaustive = stream.can_enumerate_signs(self._sign_count)

    def _count_signs(self) -> int:
        return len(self.covariance.layout.group)

    def _generate_signs(self, floats_per_draw: int) -> Iterator[SignBlock]:
        batch_size = prod(self.covariance.values.shape[:-1])
        return self.stream.generate_signs(self._sign_count, floats_per_draw, batch_size)


class InfluenceBootstrap(WildBootstrap[InfluenceCovariance]):
    """Signs the influence. With s a group's signed sum, V* = V − Σ s sᵀ / (n_i − 1)."""

    # The signed sums are one large product, whereas the solves are many small steps.
    solve_cost_factor = 8.0

    def estimate_draw_cost(self, trace_count: int, *, needs_matrix: bool) -> int:
        signing = super().estimate_draw_cost(trace_count, needs_matrix=needs_matrix)
        return signing + len(self.covariance.values) * self.estimate_contrast_cost()

    def estimate_contrast_cost(self) -> int:
        return len(self.covariance.layout.cells) * len(self.covariance.values)

    def generate_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        covariance, layout = self.covariance, self.covariance.layout
        m, group_count = len(covariance.values), len(layout.cells)
        # Each request is paired with its result for the observed V.
        traces = [(u, covariance.compute_variances(u).sum()) for u in request.traces]
        variances = [(c, covariance.compute_variances(c)[:, None]) for c in request.variances]
        matrices = [
            (u, covariance.project(u)[get_packed_indices(u.shape[1])][:, None])
            for u in request.matrices
        ]
        max_columns = max([m, *(contrasts.shape[1] for contrasts in request.variances)])
        groups = list(zip(covariance.group_influences, layout.members, strict=True))
        for signs in self._generate_signs(request.count_floats(m) + 2 * group_count * max_columns):
            sums = np.empty((group_count, m, signs.size))
            for group_sums, (influence, subjects) in zip(sums, groups, strict=True):
                signs.compute_sums(influence.T, subjects, group_sums)
            values = sums.sum(axis=0)
            sums *= (layout.group_sizes[:, None, None] - 1) ** -0.5
            diagonal = None
            if request.has_diagonal:
                diagonal = covariance.diagonal[:, None] - _sum_squares(sums)
            yield DrawBlock(
                values,
                [v - _sum_squares((u.T @ sums).reshape(-1, signs.size)) for u, v in traces],
                [v - _sum_squares(c.T @ sums) for c, v in variances],
                [v - _sum_outer_products(u.T @ sums) for u, v in matrices],
                diagonal,
            )


def _sum_squares(array: Floats) -> Floats:
    return np.einsum("a...,a...->...", array, array)


def _sum_outer_products(sums: Floats) -> Floats:
    """Return the packed Σ s sᵀ over the groups, (entries, draws), of `sums` (a, f, draws)."""
    order = sums.shape[1]
    if order <= MAX_VECTORIZED_ORDER:
        rows = [np.einsum("ab,afb->fb", sums[:, j], sums[:, j:]) for j in range(order)]
        return np.concatenate(rows)
    by_draw = np.ascontiguousarray(sums.T)
    return (by_draw @ by_draw.mT).transpose(1, 2, 0)[get_packed_indices(order)]


class PairwiseBootstrap(WildBootstrap[PairwiseCovariance]):
    """Signs the residuals. In the notation of `GroupBlock`, V* − V is the symmetric part of

        p*_l · Σ_k w_k z_kj K_jl (Λ_jl / λ_j − 2 λ_kl)

    with signs w and resampled means p*.
    """

    def _count_signs(self) -> int:
        return 1 + max(int(group.subjects.max()) for group in self.covariance.groups)

    def get_projection_key(self, basis: Floats) -> Hashable:
        return compute_block_key(basis, self.covariance.layout.stacked_cells)

    def estimate_draw_cost(self, trace_count: int, *, needs_matrix: bool) -> int:
        n, (a, d, _) = self._sign_count, self.covariance.blocks.shape
        if self._has_few_traces(trace_count) and not needs_matrix:
            return n * (SIGN_COST + d * (1 + trace_count))
        pattern_count = min(n, a * 2**d)
        return n * (SIGN_COST + d) + (pattern_count + (trace_count + MEMORY_PASS_COST) * a) * d * d

    def estimate_contrast_cost(self) -> int:
        return self.covariance.blocks.size

    def _has_few_traces(self, trace_count: int) -> bool:
        """Return whether the traces need fewer features than the whole of V*."""
        return trace_count <= min(self.covariance.blocks.shape[-1] - 2, _MAX_DIRECT_TRACES)

    def generate_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        if request.matrices or request.variances or not self._has_few_traces(len(request.traces)):
            return self._generate_matrix_draws(request)
        return self.generate_trace_draws(request)

    def _generate_matrix_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        """Compute each draw's change of V, (a, d, d, draws), and project it."""
        covariance = self.covariance
        projector = BlockProjector(request, covariance.blocks, covariance.layout.stacked_cells)
        products = [_PatternProduct(group) for group in covariance.groups]
        # On the diagonal the sum over k is −K_jj λ_j p*_j, so the means need no product.
        to_means = -1 / np.array([g.weights.diagonal() * g.counts for g in covariance.groups])
        extra_floats = max(product.floats_per_draw for product in products)
        for signs in self._generate_signs(projector.floats_per_draw + extra_floats):
            change = np.empty((*covariance.blocks.shape, signs.size))
            for block, product in zip(change, products, strict=True):
                product.compute(signs, block)
            means = np.einsum("ajjb->ajb", change) * to_means[..., None]
            change *= means[:, None]
            yield projector.project(means, change)

    def generate_trace_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        """Evaluate a `request` of traces and the diagonal. The covariance may have batch axes.

        Summing over j before the product with the signs leaves d features for each trace, in
        place of d² in all. A batch shares the signs, and so one product.
        """
        covariance, cells = self.covariance, self.covariance.layout.stacked_cells
        batch_shape = covariance.values.shape[:-1]
        keys = [self.get_projection_key(basis) for basis in request.traces]
        bases = dict(zip(keys, request.traces, strict=True))
        indices = [list(bases).index(key) for key in keys]
        observed = np.empty((*batch_shape, len(bases), 1))
        for index, basis in enumerate(bases.values()):
            observed[..., index, 0] = covariance.compute_variances(basis).sum(axis=-1)
        features = [
            _build_trace_features(group, [basis[group_cells] for basis in bases.values()])
            for group, group_cells in zip(covariance.groups, cells, strict=True)
        ]
        floats_per_draw = prod(batch_shape) * request.count_floats(cells.size) + len(features[0][0])
        for signs in self._generate_signs(floats_per_draw):
            values = np.empty((*covariance.values.shape, signs.size))
            traces = observed.repeat(signs.size, axis=-1)
            for group_cells, (group_features, subjects) in zip(cells, features, strict=True):
                sums = signs.compute_sums(group_features, subjects)
                sums = sums.reshape(*batch_shape, 1 + len(bases), -1, signs.size)
                values[..., group_cells, :] = means = sums[..., 0, :, :]
                traces += np.einsum("...tlb,...lb->...tb", sums[..., 1:, :, :], means)
            diagonal = None
            if request.has_diagonal:
                # Centring again subtracts p*² / (λ − 1) from a variance.
                diagonal = np.square(values) * (-1 / (covariance.counts[..., None] - 1))
                diagonal += covariance.diagonal[..., None]
            yield DrawBlock(values, [traces[..., index, :] for index in indices], diagonal=diagonal)


def _build_trace_features(group: GroupBlock, bases: Sequence[Floats]) -> tuple[Floats, Ints]:
    """Return features (batch · (1 + bases) · d, k), and the k indices of their signs.

    `bases` holds the group's rows (d, f) of each basis. The signed sums of the first d features
    are the means. The inner product of the means with those of a later d is a trace's change.
    """
    scaled = group.residuals / group.counts[..., None, :]
    parts = [scaled]
    for basis in bases:
        weights = group.weights * (basis @ basis.T)
        centring = scaled @ (weights * group.pair_counts)
        parts.append(centring - 2 * (group.residuals @ weights) * group.observed)
    features, subjects = np.concatenate(parts, axis=-1), group.subjects
    if subjects.ndim > 1:
        # The members of the batch use different signs, so align them on the union.
        has_value = group.observed.any(axis=-1)
        subjects, rows = np.unique(subjects[has_value], return_inverse=True)
        aligned = np.zeros((*features.shape[:-2], len(subjects), features.shape[-1]))
        aligned[*has_value.nonzero()[:-1], rows] = features[has_value]
        features = aligned
    return np.ascontiguousarray(features.mT).reshape(-1, len(subjects)), subjects


class _TiledProduct:
    """Signed sums of features that are rebuilt tile by tile if they do not fit in memory.

    `build_features` maps the indices of k subjects to their features (feature_count, k).
    `sign_indices` maps those indices to the subjects' signs.
    """

    def __init__(
        self,
        build_features: Callable[[Ints], Floats],
        feature_count: int,
        subjects: Ints,
        sign_indices: Ints,
    ) -> None:
        self._build_features = build_features
        slices = iter_slices(len(subjects), max(MEMORY_FLOATS // feature_count, 1))
        self._tiles = [(subjects[tile], sign_indices[subjects[tile]]) for tile in slices]
        self._features = build_features(subjects) if len(self._tiles) == 1 else None

    def compute(self, signs: SignBlock, out: Floats | None = None) -> Floats:
        """Return the sums, (feature_count, draws)."""
        (subjects, sign_indices), *others = self._tiles
        features = self._build_features(subjects) if self._features is None else self._features
        total = signs.compute_sums(features, sign_indices, out)
        for subjects, sign_indices in others:
            total += signs.compute_sums(self._build_features(subjects), sign_indices)
        return total


class _PatternProduct:
    """One group's Σ_k w_k z_kj K_jl (Λ_jl / λ_j − 2 λ_kl), for all j and l.

    Subjects with a frequent pattern of missing values share their coefficients, so their d
    residuals are summed first. Each other subject has d² features.
    """

    def __init__(self, group: GroupBlock) -> None:
        n, d = group.residuals.shape
        saving = d * (d - 1)
        self._frequent: list[tuple[Floats, Ints]] = []
        others = np.arange(n)
        if n * saving >= 4 * _CALL_COST:
            patterns, pattern_index = find_unique_rows(group.observed)
            sizes = np.bincount(pattern_index)
            is_frequent = (sizes * saving >= _CALL_COST) & (sizes >= 4)
            # Each frequent pattern stores d² coefficients, which must fit in memory.
            is_frequent &= np.cumsum(is_frequent) * d * d <= max(MEMORY_FLOATS, d * d)
            members = split_indices(pattern_index, len(patterns))
            for index in np.flatnonzero(is_frequent):
                rows = members[index]
                self._frequent.append((group.residuals[rows].T.copy(), group.subjects[rows]))
            self._coefficients = _compute_coefficients(group, patterns[is_frequent])
            others = np.flatnonzero(~is_frequent[pattern_index])

        def build_features(rows: Ints) -> Floats:
            coefficients = _compute_coefficients(group, group.observed[rows])
            return (coefficients * group.residuals[rows].T[:, None]).reshape(d * d, -1)

        self._others = None
        if len(others):
            self._others = _TiledProduct(build_features, d * d, others, group.subjects)
        self.floats_per_draw = d * len(self._frequent)

    def compute(self, signs: SignBlock, out: Floats) -> None:
        """Write the sums to `out`, (d, d, draws)."""
        flat = out.reshape(-1, signs.size)
        if self._frequent:
            sums = np.empty((len(self._frequent), len(out), signs.size))
            for pattern_sums, (residuals, subjects) in zip(sums, self._frequent, strict=True):
                signs.compute_sums(residuals, subjects, pattern_sums)
            np.matmul(self._coefficients, sums.transpose(1, 0, 2), out=out)
            if self._others is not None:
                flat += self._others.compute(signs)
        elif self._others is not None:
            self._others.compute(signs, flat)


def _compute_coefficients(group: GroupBlock, patterns: Bools) -> Floats:
    """Return K_jl (Λ_jl / λ_j − 2 λ_kl), (d, d, k), for `patterns` λ (k, d)."""
    centring = group.pair_counts / group.counts[:, None]
    return group.weights[..., None] * (centring[..., None] - 2.0 * patterns.T)


class CuiHarrarBootstrap(WildBootstrap[CuiHarrarCovariance]):
    """Signs the contributions: `PairwiseBootstrap` with each outcome's sets as the occasions.

    An outcome's largest set needs no product of its own, as it is all subjects minus the rest.
    See "Several outcomes" in docs/methods.md.
    """

    def generate_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        covariance = self.covariance
        (n, k, _), set_sizes = covariance.centred.shape, covariance.set_sizes
        outcomes, largest = np.arange(k), set_sizes.argmax(axis=1)
        projector = BlockProjector(request, covariance.matrix[None], outcomes[None])
        # The terms of V* − V that depend on the signs only through the sets' means.
        on_means = covariance.weights * covariance.intersection_sizes
        on_means[outcomes, largest] -= 2 * covariance.weights[outcomes, largest] * set_sizes
        on_means = on_means.transpose(0, 2, 1, 3).copy()
        to_means = (covariance.centred / set_sizes.clip(1)).reshape(n, -1).T
        products = [self._build_products(outcome, largest[outcome]) for outcome in range(k)]
        for signs in self._generate_signs(projector.floats_per_draw + 12 * k):
            means = signs.compute_sums(to_means, np.arange(n)).reshape(k, 3, -1)
            change = np.empty((k, k, signs.size))
            for outcome in range(k):
                sums = on_means[outcome] @ means
                for set_index, product in products[outcome].items():
                    set_sums = product.compute(signs)
                    sums[:, largest[outcome]] += set_sums[:k]
                    if set_index < 3:
                        sums[:, set_index] += set_sums[k:]
                np.einsum("ltb,tb->lb", sums, means[outcome], out=change[outcome])
            values = np.einsum("ls,lsb->lb", set_sizes.astype(np.float64), means)
            yield projector.project(values[None], change[None])

    def _build_products(self, outcome: int, largest: int) -> dict[int, _TiledProduct]:
        """Return for each smaller set its correction to the `largest` set's sums, and its own.

        Set 3 holds the subjects without a value of `outcome`, and has no sums of its own.
        """
        membership = self.covariance.membership[:, outcome]
        set_weights, (n, k, _) = self.covariance.weights[outcome], self.covariance.centred.shape
        products = {}
        for set_index, is_member in enumerate([*membership.T, 1 - membership.sum(axis=1)]):
            if set_index != largest and is_member.any():
                weights = [2 * set_weights[largest]]
                if set_index < 3:
                    weights.append(-2 * set_weights[set_index])
                products[set_index] = _TiledProduct(
                    partial(self._build_features, np.array(weights)),
                    len(weights) * k,
                    np.flatnonzero(is_member),
                    np.arange(n),
                )
        return products

    def _build_features(self, weights: Floats, subjects: Ints) -> Floats:
        features = np.einsum("kls,tls->tlk", self.covariance.centred[subjects], weights)
        return features.reshape(-1, len(subjects))

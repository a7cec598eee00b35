"""The formulas of docs/methods.md as they are written: one draw at a time, with no shortcut.

Values are (subjects, occasions) with NaN for missing values. Cells run group by group.
"""

from functools import reduce

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import rankdata

ZERO = 1e-13


def build_projection(shape, tested):
    parts = [
        np.eye(n) - 1 / n if t else np.full((n, n), 1 / n)
        for n, t in zip(shape, tested, strict=True)
    ]
    return reduce(np.kron, parts)


def build_two_way_projections(a, d):
    """The projections of group, time and group:time."""
    return [build_projection((a, d), tested) for tested in ((1, 0), (0, 1), (1, 1))]


def compute_basis(projector):
    eigenvalues, axes = np.linalg.eigh(projector)
    return axes[:, eigenvalues > 0.5]


def compute_scores(values):
    ranks = rankdata(values.ravel(), nan_policy="omit").reshape(values.shape)
    return (ranks - 0.5) / np.isfinite(ranks).sum()


def compute_moments(data, group):
    """The cell means, their covariance, and the centred data."""
    means, blocks, centred = [], [], np.empty(data.shape)
    for g in range(group.max() + 1):
        own = data[group == g]
        is_observed = ~np.isnan(own)
        counts, together = is_observed.sum(axis=0), is_observed.T.astype(int) @ is_observed
        p = np.nansum(own, axis=0) / counts
        centred[group == g] = own - p
        z = np.where(is_observed, own - p, 0)
        divisor = np.outer(counts - 1, counts - 1) + together - 1
        block = np.divide(z.T @ z, divisor, out=np.zeros(divisor.shape), where=together > 0)
        np.fill_diagonal(block, (z**2).sum(axis=0) / (counts * (counts - 1)))
        means.append(p)
        blocks.append(block)
    return np.concatenate(means), block_diag(*blocks), centred


def divide(numerator, variance):
    if variance > ZERO:
        return numerator / variance
    return 0.0 if numerator <= ZERO else np.inf


def compute_wald(q, matrix):
    if np.abs(matrix).max() <= ZERO:
        return divide(q @ q, 0)
    return q @ np.linalg.pinv(matrix, 1e-10) @ q


def compute_statistics(p, covariance, u, of_means=False):
    """WTS, ATS and MATS."""
    q, projector = u.T @ p, u @ u.T
    if of_means:
        variances = np.diag(projector @ covariance @ projector)
        mats = sum(map(divide, (projector @ p) ** 2, variances, strict=False))
    else:
        mats = compute_wald(q, u.T @ np.diag(np.diag(covariance)) @ u)
    return (
        compute_wald(q, u.T @ covariance @ u),
        divide(q @ q, np.trace(projector @ covariance)),
        mats,
    )


def run_wild_bootstrap(data, group, projections, signs, of_means=False):
    """(terms, 3) observed statistics, and (terms, 3, draws) resampled ones."""
    p, covariance, centred = compute_moments(data, group)
    bases = [compute_basis(projector) for projector in projections]
    draws = []
    for w in signs:
        p_star, covariance_star, _ = compute_moments(w[:, None] * centred, group)
        draws.append([compute_statistics(p_star, covariance_star, u, of_means) for u in bases])
    observed = [compute_statistics(p, covariance, u, of_means) for u in bases]
    return np.array(observed), np.array(draws).transpose(1, 2, 0)


def compute_pvalues(observed, draws):
    is_extreme = draws >= (observed - 1e-9 * np.abs(observed) - 1e-12)[..., None]
    return (1 + is_extreme.sum(axis=-1)) / (1 + draws.shape[-1])


def compute_cdf(sample, at):
    sample = sample[~np.isnan(sample)]
    return np.array([np.mean((sample < x) + 0.5 * (sample == x)) if x == x else np.nan for x in at])


def compute_influence(values, group, weighted, leverage=False):
    """The relative effects and ψ, by comparing all pairs. With `leverage`, that of post-hocs."""
    n, d = values.shape
    cells = [
        np.where(group == g, values[:, j], np.nan) for g in range(group.max() + 1) for j in range(d)
    ]
    counts = np.array([np.isfinite(cell).sum() for cell in cells])
    omega = counts / counts.sum() if weighted else np.full(len(cells), 1 / len(cells))
    placements = np.array([[compute_cdf(c, e) for e in cells] for c in cells])
    score = np.einsum("c,cek->ek", omega, placements)
    p = np.nanmean(score, axis=1)
    psi = np.zeros((n, len(cells)))
    for c in range(len(cells)):
        for e in range(len(cells)):
            term = (e == c) * (score[e] - p[c]) - omega[e] * (
                placements[c, e] - np.nanmean(placements[c, e])
            )
            factor = (1 - 1 / (group == e // d).sum()) / (1 - 1 / counts[e]) if leverage else 1
            psi[:, c] += factor * np.nan_to_num(term) / counts[e]
    return p, psi


def compute_influence_covariance(psi, group, widened=False):
    pairs = enumerate(np.bincount(group))
    return sum(n * (n / (n - 1)) ** widened * np.cov(psi[group == g].T) for g, n in pairs)


def estimate_two_conditions(values):
    """values is (subjects, 2, outcomes). The effects, the contributions, and each one's set."""
    p, contributions, sets = [], [], []
    for first, second in values.transpose(2, 1, 0):
        m_1, m_2 = np.isfinite(first).sum(), np.isfinite(second).sum()
        p.append(np.nanmean(compute_cdf(first, second)))
        contributions.append(
            np.nan_to_num(compute_cdf(first, second)) / m_2
            - np.nan_to_num(compute_cdf(second, first)) / m_1
        )
        sets.append(np.isfinite(first) + 2 * np.isfinite(second))
    sets = np.array(sets).T
    return np.array(p), centre_in_sets(np.array(contributions).T, sets), sets


def centre_in_sets(contributions, sets):
    centred = contributions.copy()
    for column, own in zip(centred.T, sets.T, strict=True):
        for s in np.unique(own):
            column[own == s] -= column[own == s].mean()
    return centred


def compute_two_condition_covariance(centred, sets):
    m = centred.shape[1]
    covariance = np.zeros((m, m))
    for left, right, s, t in np.ndindex(m, m, 3, 3):
        both = (sets[:, left] == s + 1) & (sets[:, right] == t + 1)
        if (e := both.sum()) >= 2:
            covariance[left, right] += e / (e - 1) * centred[both, left] @ centred[both, right]
    return covariance

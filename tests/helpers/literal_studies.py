"""Strata and clusters, written the slow and obvious way: one stratum at a time, all pairs, and
the whole matrix that projects."""

import literal_events
import literal_trial
import numpy as np
from literal_wins import WinTest
from scipy import stats


def centre_by_group(columns, group):
    return columns - np.array([columns[group == g].mean(axis=0) for g in group])


def sum_by_cluster(psi, h, group, cluster):
    """ψ_c, from the subjects' residual influence (subjects, r) and H."""
    columns = np.hstack([np.eye(group.max() + 1)[group], h])
    projection = columns @ np.linalg.pinv(columns)
    members = [cluster == c for c in range(cluster.max() + 1)]
    return np.array(
        [psi[c].sum(axis=0) / np.sqrt(1 - projection[c][:, c].sum() / c.sum()) for c in members]
    )


def compute_satterthwaite_df(sums, cluster, block):
    """f₀ of the total variance. `block` is each cluster's."""
    sizes, blocks = np.bincount(cluster), [block == b for b in set(block)]
    block_variances = np.array([np.square(sums[b]).sum() for b in blocks])
    df = np.array([sizes[b].sum() ** 2 / np.square(sizes[b]).sum() - 1 for b in blocks])
    return block_variances.sum() ** 2 / (block_variances**2 / df).sum()


def adjust_estimates(estimate, psi, g, h, group, cluster=None):
    """The adjusted estimates, and the rows whose sums of products are their covariance."""
    n, a, psi = len(group), len(set(group)), centre_by_group(psi, group)
    beta, q = np.linalg.pinv(h) @ psi, g @ np.linalg.pinv(h.T @ h) @ g
    psi = (psi - h @ beta) * np.sqrt(1 + q / n)
    if cluster is not None:
        return estimate - g @ beta, sum_by_cluster(psi, h, group, cluster)
    sizes, rank = np.bincount(group)[group, None], np.linalg.matrix_rank(h) if h.size else 0
    return estimate - g @ beta, psi * np.sqrt(sizes / (sizes - 1) * (n - a) / (n - a - rank))


def compute_imbalance(x, first, second):
    """g and H of two sets of subjects."""
    on_mean = [rows[:, None] * (x - x[rows].mean(axis=0)) / rows.sum() for rows in (first, second)]
    return x[first].mean(axis=0) - x[second].mean(axis=0), on_mean[0] - on_mean[1]


def run_win_test(theta, variance, df):
    """The p-value and the 95% limits."""
    size, t = theta * (1 - theta) / variance, stats.t.ppf(0.975, df)
    limits = np.roots([size + t**2, -2 * size * theta - t**2, size * theta**2])
    return 2 * stats.t.sf(2 * abs(theta - 0.5) * np.sqrt(size), df), *np.sort(limits)


class StratifiedTrial(literal_events.EventTrial):
    """Two arms. The groups of this trial are the parts: 2 · stratum + arm."""

    def __init__(self, values, x, arm, stratum, assume, scored, time, cluster=None):
        super().__init__(values, x, 2 * stratum + arm, "mcar", scored, time)
        self.n_strata, self.cluster, self.mar = stratum.max() + 1, cluster, assume == "mar"
        if self.mar:
            others = np.delete(np.arange(self.n_strata), np.bincount(stratum).argmax())
            columns = np.hstack([x, stratum[:, None] == others])
            self.mu, self.jackknife = literal_events.fit_members_model(
                self.z, columns, arm, self.group, self.members
            )

    def estimate_stratified(self, visit, score=literal_trial.score_wins):
        """Of arm 1 over arm 0: the mean score of a pair, and its rows of influence."""
        total = estimate = psi = g = h = 0.0
        for stratum in range(self.n_strata):
            pair = (2 * stratum + 1, visit), (2 * stratum, visit)
            n1, n2 = (
                (self.group == c[0] if self.mar else self.find_observed(c)).sum() for c in pair
            )
            w, table = (
                n1 * n2 / (n1 + n2 + 1),
                score(self.get_values(pair[0]), self.get_values(pair[1])),
            )
            u, v = (self.compute_weights(cell)[0] for cell in pair)
            total, estimate = total + w, estimate + w * u @ table @ v
            psi += w * (
                self.compute_influence(pair[0], table @ v)
                + self.compute_influence(pair[1], u @ table)
            )
            own_g, own_h = compute_imbalance(self.x, *(self.group == cell[0] for cell in pair))
            g, h = g + w * own_g, h + w * own_h
        (estimate,), rows = adjust_estimates(
            estimate / total, psi[:, None] / total, g / total, h / total, self.group, self.cluster
        )
        return estimate, rows[:, 0]

    def build_stratified_test(self, visit):
        """The test of arm 1 against arm 0, without clusters."""
        pairs = [((2 * h + 1, visit), (2 * h, visit)) for h in range(self.n_strata)]
        sizes = np.array(
            [
                [(self.group == c[0] if self.mar else self.find_observed(c)).sum() for c in p]
                for p in pairs
            ]
        )
        weights = sizes.prod(axis=1) / (sizes.sum(axis=1) + 1)
        weighted = [(*pair, w) for pair, w in zip(pairs, weights / weights.sum(), strict=True)]
        g = h = 0.0
        for first, second, weight in weighted:
            own_g, own_h = compute_imbalance(
                self.x, self.group == first[0], self.group == second[0]
            )
            g, h = g + weight * own_g, h + weight * own_h
        return WinTest(
            self, weighted, lambda *x: adjust_estimates(*x, g, h, self.group), self.group % 2
        )

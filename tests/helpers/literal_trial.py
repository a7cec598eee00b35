"""The formulas for a trial, written the slow and obvious way: plain EM, a loop of deletions,
and all pairs. Values are (subjects, occasions), with NaN for a missing value."""

import numpy as np
from literal_wins import WinTest, score_wins
from scipy import optimize, stats


def convert_to_normal_scores(values):
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    return stats.norm.ppf((ranks - 0.5) / (~np.isnan(values)).sum(axis=0))


def run_em(data, group, ridge, start=None):
    """The groups' means and the covariance of all columns."""
    is_observed = ~np.isnan(data)
    is_observed_pair = is_observed[:, :, None] & is_observed[:, None, :]
    mean = np.array([np.nanmean(data[group == g], axis=0) for g in range(group.max() + 1)])
    mean, sigma = start or (mean, ridge)
    averaging = np.eye(len(mean))[group].T / np.bincount(group)[:, None]
    for _ in range(100_000):
        # For each subject, the regression of all columns on the observed ones.
        observed_sigma = np.where(is_observed_pair, sigma, np.eye(len(sigma)))
        slopes = np.linalg.solve(observed_sigma, is_observed[:, :, None] * sigma)
        filled = mean[group] + np.vecmat(np.where(is_observed, data - mean[group], 0), slopes)
        unknown = (sigma - sigma @ slopes).sum(axis=0)
        before, mean = (mean, sigma), averaging @ filled
        centred = filled - mean[group]
        sigma = (centred.T @ centred + unknown + ridge) / (len(data) + 1)
        if max(abs(mean - before[0]).max(), abs(sigma - before[1]).max()) < 1e-9:
            return mean, sigma
    raise AssertionError("plain EM did not converge")


def fit_working_model(z, x, group):
    """μ (groups, d), √Σ_jj (d,), and the jackknife (subjects, groups, d)."""
    data, n, p = np.hstack([x, z]), len(group), x.shape[1]
    ridge = np.diag(np.nanvar(data, axis=0))
    fit = run_em(data, group, ridge)
    others = [np.arange(n) != k for k in range(n)]
    without = np.array([run_em(data[rest], group[rest], ridge, fit)[0][:, p:] for rest in others])
    jackknife = [
        (1 - 1 / (group == g).sum()) * (without[group == g].mean(axis=0) - own)
        for g, own in zip(group, without, strict=True)
    ]
    return fit[0][:, p:], np.sqrt(fit[1].diagonal()[p:]), np.array(jackknife)


def compute_jump(z, x, group):
    """The move of jump to reference in group 1 at the last visit, under a pooled covariance."""
    data, p = np.hstack([x, z]), x.shape[1]
    mean, sigma = run_em(data, group, np.diag(np.nanvar(data, axis=0)))
    difference = mean[0] - mean[1]
    return difference[-1] - difference[:p] @ np.linalg.solve(sigma[:p, :p], sigma[:p, -1])


def compute_inflation(group, rank, q):
    """The factor (subjects, 1) on the adjusted influence, for H of this `rank`."""
    sizes, n, a = np.bincount(group), len(group), group.max() + 1
    if sizes.max() < 1.5 * sizes.min():
        return np.full((n, 1), np.sqrt((n - a) / (n - a - rank) * (1 + q / n)))
    n_i = sizes[group, None]
    r_i = (1 - n_i / n) / (a - 1)
    return np.sqrt((n_i - 1) / np.maximum(n_i - 1 - r_i * rank, r_i) * (1 + r_i * q / n_i))


class Trial:
    """A cell is (group, occasion). `moves` maps cells to how far their τ moves."""

    def __init__(self, values, x, group, assume, ranks=True):
        self.known = ~np.isnan(x)
        x = np.where(self.known, x, np.nanmean(x, axis=0))
        self.values, self.x, self.group, self.mar = values, x, group, assume == "mar"
        self.z = convert_to_normal_scores(values) if ranks else values
        self.cells = list(np.ndindex(group.max() + 1, values.shape[1]))
        self.moves = {}
        if self.mar:
            self.mu, self.spread, self.jackknife = fit_working_model(self.z, x, group)

    def find_observed(self, cell):
        return (self.group == cell[0]) & ~np.isnan(self.values[:, cell[1]])

    def get_values(self, cell):
        return self.values[self.find_observed(cell), cell[1]]

    def compute_weights(self, cell):
        """u, v, and the realised move of τ."""
        z, n = self.z[self.find_observed(cell), cell[1]], (self.group == cell[0]).sum()
        v, realised = np.full(len(z), 1 / len(z)), 0.0
        if self.mar and len(z) < n and np.ptp(z) > 0:
            tau = (n * self.mu[cell] - z.sum()) / (n - len(z))
            inside = z.min() + np.ptp(z) / 1000, z.max() - np.ptp(z) / 1000
            target = np.clip(tau + self.moves.get(cell, 0), *inside)
            realised = target - np.clip(tau, *inside)

            def tilt_weights(t):
                raw = np.exp(t * z - (t * z).max())
                return raw / raw.sum()

            v = tilt_weights(
                optimize.brentq(lambda t: tilt_weights(t) @ z - target, -1e5, 1e5, xtol=1e-13)
            )
        return 1 / n + (1 - len(z) / n) * v, v, realised

    def compute_influence(self, cell, phi):
        (u, v, realised), observed_mask = self.compute_weights(cell), self.find_observed(cell)
        z, member = self.z[observed_mask, cell[1]], self.group == cell[0]
        n, missing_proportion = member.sum(), 1 - observed_mask.sum() / member.sum()
        sloped = self.mar and missing_proportion > 0 and np.ptp(z) > 0
        b = np.polyfit(z, phi, 1, w=np.sqrt(u))[0] if sloped else 0.0
        e = phi - b * z if sloped else phi
        psi = np.zeros(len(self.group))
        psi[member] = (v @ e - u @ e) / n
        psi[observed_mask] = (e - u @ e) / n + missing_proportion * v * (e - v @ e)
        psi[observed_mask] *= (1 - 1 / n) / (1 - np.minimum(u, 0.5))
        if sloped:
            psi += b * (
                self.jackknife[:, *cell]
                + realised * member * (~observed_mask - missing_proportion) / n
            )
        return psi

    def adjust_estimates(self, estimate, psi):
        """Estimates (r,) with influence (subjects, r) -> adjusted estimates, and their V."""
        estimate, rows = self.adjust_influence(estimate, psi)
        return estimate, rows.T @ rows

    def adjust_influence(self, estimate, psi):
        """The same with the scaled influence, whose sums of products are V."""
        group, x, a = self.group, self.x, self.group.max() + 1
        psi = psi - np.array([psi[group == g].mean(axis=0) for g in group])
        if x.shape[1] and a > 1:
            means = [x[group == g].mean(axis=0) for g in range(a)]
            on_fill = self.known * (x - x.mean(axis=0)) / self.known.sum(axis=0)
            on_fill -= np.array([on_fill[group == g].mean(axis=0) for g in group])
            missing_proportions = [(~self.known[group == g]).mean(axis=0) for g in range(a)]
            k = np.hstack(
                [on_fill * (missing_proportions[i] - missing_proportions[0]) for i in range(1, a)]
            )
            on_mean = [
                (group == g)[:, None] * (x - means[g]) / (group == g).sum() for g in range(a)
            ]
            g = np.concatenate([means[i] - means[0] for i in range(1, a)])
            h = np.hstack([on_mean[i] - on_mean[0] for i in range(1, a)])
            beta, q = np.linalg.pinv(h) @ psi, g @ np.linalg.pinv(h.T @ h) @ g
            estimate = estimate - g @ beta
            psi = (psi - (h + k) @ beta) * compute_inflation(group, np.linalg.matrix_rank(h), q)
        sizes = np.bincount(group)[group, None]
        return estimate, psi * np.sqrt(sizes / (sizes - 1))

    def compute_cdf(self, cell, at):
        return score_wins(at, self.get_values(cell)) @ self.compute_weights(cell)[0]

    def estimate_effects(self, weighted, general):
        sizes = [
            (self.group == c[0] if self.mar else self.find_observed(c)).sum() for c in self.cells
        ]
        omega = np.divide(sizes, sum(sizes)) if weighted else np.full(len(sizes), 1 / len(sizes))
        f = {
            (c, e): self.compute_cdf(c, self.get_values(e)) for c in self.cells for e in self.cells
        }
        mean = {
            e: sum(w * f[c, e] for w, c in zip(omega, self.cells, strict=True)) for e in self.cells
        }
        psi = [
            sum(
                self.compute_influence(e, (e == c) * mean[e] - general * w * f[c, e])
                for w, e in zip(omega, self.cells, strict=True)
            )
            for c in self.cells
        ]
        estimate = [self.compute_weights(c)[0] @ mean[c] for c in self.cells]
        return self.adjust_estimates(np.array(estimate), np.array(psi).T)

    def estimate_means(self):
        if self.mar:
            return self.adjust_estimates(
                self.mu.ravel(), self.jackknife.reshape(len(self.group), -1)
            )
        psi = np.array([self.compute_influence(c, self.get_values(c)) for c in self.cells]).T
        return self.adjust_estimates(np.array([self.get_values(c).mean() for c in self.cells]), psi)

    def build_win_test(self, pairs, shift=0.0):
        """The test of θ, averaged over pairs of cells."""
        weighted = [(*pair, 1 / len(pairs)) for pair in pairs]
        return WinTest(self, weighted, self.adjust_influence, self.group, shift)

    def estimate_win(self, pairs, shift=0.0):
        """θ with its standard error and Z."""
        test = self.build_win_test(pairs, shift)
        return test.theta, test.std_error, test.compute_statistic()

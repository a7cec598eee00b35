"""The test of a win probability between groups, written with loops and a generic root search."""

import numpy as np
from scipy import optimize, stats


def score_wins(x, y):
    return (x[:, None] > y) + 0.5 * (x[:, None] == y)


class WinTest:
    """θ over `pairs` of cells of a literal `trial`, each as (first, second, weight).

    `adjust` maps estimates (r,) and their influence (subjects, r) to the adjusted estimates and
    the scaled influence. `group` (subjects,) is not split by strata.
    """

    def __init__(self, trial, pairs, adjust, group, shift=0.0):
        raw = self.ties = 0.0
        psi, u = np.zeros((len(group), 2)), np.zeros((2, len(group)))
        for first, second, weight in pairs:
            x, y = trial.get_values(first) - shift, trial.get_values(second)
            of_x, of_y, table = (
                trial.compute_weights(first)[0],
                trial.compute_weights(second)[0],
                score_wins(x, y),
            )
            pooled = np.append(x, y)
            masses = np.append(len(x) * of_x, len(y) * of_y) / len(pooled)
            raw += weight * of_x @ table @ of_y
            self.ties += weight * of_x @ (x[:, None] == y) @ of_y
            psi[:, 0] += weight * trial.compute_influence(first, table @ of_y)
            psi[:, 0] += weight * trial.compute_influence(second, of_x @ table)
            psi[:, 1] += weight * trial.compute_influence(first, score_wins(x, pooled) @ masses)
            psi[:, 1] -= weight * trial.compute_influence(second, score_wins(y, pooled) @ masses)
            u[0, trial.find_observed(first)] += weight * of_x
            u[1, trial.find_observed(second)] += weight * of_y
        (theta, _), psi = adjust(np.array([raw, 0.0]), psi)
        self.theta, self.std_error = np.clip(theta, 0, 1), np.linalg.norm(psi[:, 0])
        self.pair_count, u = np.count_nonzero(u[0]) * np.count_nonzero(u[1]), u.sum(axis=0)

        self.compared, self.unshrunk, numerator, denominator = [], 0.0, 0.0, 1
        for index in range(group.max() + 1):
            own, null = psi[group == index].T
            count, c = np.count_nonzero(u[group == index]), (u[group == index] ** 2).sum()
            variance = own @ own
            if min(raw, 1 - raw) < 1e-12:
                m, r = 1, 1 / (4 * self.pair_count) if count else 0
            else:
                m = variance**2 / (own**4).sum() if variance > 1e-20 else 0
                r = variance / (4 * raw * (1 - raw))
            if count:
                self.compared.append((m, r, c))
                numerator += (count - 1) * (null @ null) / c
                denominator += count - 1
            else:
                self.unshrunk += r
        numerator += (self.theta - 0.5) ** 2 / sum(c for *_, c in self.compared)
        self.pooled_variance = numerator / denominator

        self.family_df, sizes = np.inf, np.bincount(group)
        terms = np.array(
            [(m * r + 2 * self.pooled_variance * c) / (m + 2) for m, r, c in self.compared]
        )
        if sizes.max() >= 1.5 * sizes.min() and 1e-12 < raw < 1 - 1e-12 and self.std_error > 1e-10:
            df = np.array(
                [np.count_nonzero(u[group == index]) - 1 for index in np.unique(group[u > 0])]
            )
            excess = ((terms / (terms.sum() + self.unshrunk)) ** 2 / df).sum() - 1 / df.sum()
            self.family_df = 1 / excess if excess > 0 else np.inf
        _, r, c = np.transpose(self.compared)
        is_smaller_more_variable = (
            np.average(c, weights=r + 1e-300) > np.average(c, weights=c) + 1e-9
        )
        is_adjusted = np.size(getattr(trial, "x", ())) > 0
        self.df = self.family_df if is_adjusted or is_smaller_more_variable else np.inf

    def compute_statistic(self, null=0.5):
        """Z, with the sign of θ − `null`."""
        delta = abs(null - 0.5)
        pooled = self.pooled_variance + self.ties * delta * (0.5 - delta) / 2
        total = self.unshrunk + sum((m * r + 2 * pooled * c) / (m + 2) for m, r, c in self.compared)
        distance = max(abs(self.theta - null) - 1 / (2 * self.pair_count), 0)
        return np.sign(self.theta - null) * distance / np.sqrt(4 * total * null * (1 - null))

    def compute_row(self):
        """The estimate, its standard error, the 95% limits and the p-value."""

        def compute_excess(null):
            return abs(self.compute_statistic(null)) - stats.t.isf(0.025, self.df)

        limits = [
            optimize.brentq(compute_excess, end, np.clip(self.theta, 1e-13, 1 - 1e-13))
            if compute_excess(end) > 0
            else round(end)
            for end in (1e-13, 1 - 1e-13)
        ]
        return (
            self.theta,
            self.std_error,
            *limits,
            2 * stats.t.sf(abs(self.compute_statistic()), self.df),
        )

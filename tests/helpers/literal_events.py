"""The formulas for a trial with deaths, written the slow and obvious way: a loop over the event
times, a loop of deletions, and all pairs."""

import copy

import literal_trial
import numpy as np


def fit_members_model(z, x, group, part, members):
    """The members' mean completed z (parts, d), and its jackknife (subjects, parts, d)."""
    data, n, p = np.hstack([x, z]), len(group), x.shape[1]
    ridge = np.diag(np.nanvar(data, axis=0))
    whole = literal_trial.run_em(data, group, ridge)

    def compute_means(kept):
        mean, sigma = literal_trial.run_em(data[kept], group[kept], ridge, whole)
        completed = data.copy()
        for row, centre in zip(completed, mean[group], strict=True):
            is_missing = np.isnan(row)
            slope = np.linalg.solve(
                sigma[~is_missing][:, ~is_missing], sigma[~is_missing][:, is_missing]
            )
            row[is_missing] = centre[is_missing] + (row - centre)[~is_missing] @ slope
        inside = [members & (kept & (part == h))[:, None] for h in range(part.max() + 1)]
        return np.array([completed[:, p:].mean(axis=0, where=chosen) for chosen in inside])

    without = np.array([compute_means(np.arange(n) != k) for k in range(n)])
    jackknife = [
        (1 - 1 / (part == h).sum()) * (without[part == h].mean(axis=0) - deleted)
        for h, deleted in zip(part, without, strict=True)
    ]
    return compute_means(np.full(n, True)), np.array(jackknife)


class EventTrial(literal_trial.Trial):
    """Higher is better. `scored` (subjects, occasions) is NaN, or the worst event so far as a
    number below all values. `time` is that of the first event or of the last contact."""

    def __init__(self, values, x, group, assume, scored, time):
        super().__init__(values, x, group, "mcar")
        self.scored, self.time, self.members = scored, time, np.isnan(scored)
        self.mar = assume == "mar"
        if self.mar:
            self.mu, self.jackknife = fit_members_model(self.z, self.x, group, group, self.members)
            data = np.hstack([self.x, self.z])
            sigma = literal_trial.run_em(data, group, np.diag(np.nanvar(data, axis=0)))[1]
            self.spread = np.sqrt(sigma.diagonal()[x.shape[1] :])

    def restrict_to_members(self, cell):
        """The trial without events, in which the cell's members are its group."""
        plain = copy.copy(self)
        plain.__class__ = literal_trial.Trial
        plain.group = np.where(self.members[:, cell[1]], self.group, -1)
        return plain

    def find_observed(self, cell):
        known = ~np.isnan(self.values[:, cell[1]]) | ~self.members[:, cell[1]]
        return (self.group == cell[0]) & known

    def get_values(self, cell):
        return np.where(self.members, self.values, self.scored)[self.find_observed(cell), cell[1]]

    def list_event_steps(self, cell):
        """For each event time: who has the event, who is at risk, and S before and after."""
        inside, survival, steps = self.group == cell[0], 1.0, []
        event = inside & ~self.members[:, cell[1]]
        for s in sorted(set(self.time[event])):
            now, at_risk = event & (self.time == s), inside & (self.time >= s)
            steps.append((now, at_risk, survival, survival * (1 - now.sum() / at_risk.sum())))
            survival = steps[-1][-1]
        return steps, survival

    def compute_weights(self, cell):
        (steps, survival), plain = self.list_event_steps(cell), self.restrict_to_members(cell)
        weights = np.zeros(len(self.group))
        for now, at_risk, before, _ in steps:
            weights[now] = before / at_risk.sum()
        if plain.find_observed(cell).any():
            weights[plain.find_observed(cell)] = survival * plain.compute_weights(cell)[0]
        return (weights[self.find_observed(cell)],)

    def compute_influence(self, cell, phi):
        (steps, survival), plain = self.list_event_steps(cell), self.restrict_to_members(cell)
        score, psi, after = np.zeros(len(self.group)), np.zeros(len(self.group)), 0.0
        score[self.find_observed(cell)] = phi
        if plain.find_observed(cell).any():
            after = plain.compute_weights(cell)[0] @ score[plain.find_observed(cell)]
            psi += survival * plain.compute_influence(cell, score[plain.find_observed(cell)])
        for now, at_risk, free, _ in reversed(steps):
            before = np.where(now, score, after)[at_risk].mean()
            psi += free / at_risk.sum() * (now * (score - after) - at_risk * (before - after))
            after = before
        return psi

    def estimate_proportions(self, pair, tables):
        """The adjusted weight of the pairs that each table marks, and the covariance."""
        u, w = (self.compute_weights(cell)[0] for cell in pair)
        psi = [
            self.compute_influence(pair[0], t @ w) + self.compute_influence(pair[1], u @ t)
            for t in tables
        ]
        return self.adjust_estimates(np.array([u @ t @ w for t in tables]), np.array(psi).T)

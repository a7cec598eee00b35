"""The crossover regression as the textbooks write it, with a column for every subject."""

import numpy as np
import pandas as pd
from scipy import stats


def generate_crossover(seed, sequences, *, missing=0.0, times=1, ties=False):
    """A long table from {"AB": subjects, ...}, with effects of subject, period and treatment."""
    rng, rows = np.random.default_rng(seed), []
    orders = [order for order, count in sequences.items() for _ in range(count)]
    for subject, order in enumerate(orders):
        level = rng.normal()
        for period, treatment in enumerate(order):
            for time in range(times):
                y = level + 0.7 * period + 0.4 * (treatment == "B") + rng.normal()
                rows.append((subject, period + 1, treatment, time, round(y) if ties else y))
    table = pd.DataFrame(rows, columns=["id", "period", "treatment", "time", "y"])
    return table.assign(y=table["y"].mask(rng.random(len(table)) < missing))


def fit_regression(table, scores, weights, factor="treatment", baseline=None):
    """Of a contrast {level: weight}: the estimate, each subject's ψ, and the matrix G of the df."""
    dummies = pd.get_dummies(table[["id", "period", "treatment"]].astype(str)).astype(float)
    if baseline is not None:
        dummies["baseline"] = baseline
    x, y = dummies.to_numpy(), np.asarray(scores)
    contrast = np.array([weights.get(name.removeprefix(f"{factor}_"), 0) for name in dummies])
    inverse = np.linalg.pinv(x.T @ x, rcond=1e-11)
    residual_maker = np.eye(len(x)) - x @ inverse @ x.T
    psi, g = {}, {}
    for subject in table["id"].unique():
        rows = np.flatnonzero(table["id"] == subject)
        values, axes = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        kept = values > 1e-9
        root = axes[:, kept] / np.sqrt(values[kept]) @ axes[:, kept].T
        g[subject] = residual_maker[:, rows] @ root @ x[rows] @ inverse @ contrast
        psi[subject] = g[subject] @ y
    return contrast @ inverse @ x.T @ y, pd.Series(psi), pd.DataFrame(g)


def compute_df(g):
    eigenvalues = np.linalg.eigvalsh(g.T @ g)
    return eigenvalues.sum() ** 2 / np.square(eigenvalues).sum()


def run_t_test(table, scores, weights, **options):
    """The estimate, its standard error, ν and the p-value."""
    estimate, psi, g = fit_regression(table, scores, weights, **options)
    error, df = np.linalg.norm(psi), compute_df(g)
    return estimate, error, df, 2 * stats.t.sf(abs(estimate) / error, df)


def compute_win_scores(table, first, second, shift=0.0):
    """(F_first + F_second) / 2 at every value, by comparing all pairs."""
    y = (table["y"] - shift * (table["treatment"] == first)).to_numpy()
    signs = np.sign(y[:, None] - y)
    return sum((1 + signs[:, table["treatment"] == t].mean(axis=1)) / 4 for t in (first, second))


def select_analysed_rows(table):
    """The values of the subjects who have one in two periods or more."""
    table = table.dropna(subset="y")
    return table[table.groupby("id")["period"].transform("nunique") > 1].reset_index(drop=True)

"""The win test's reference values, and wins, losses and ties against all pairs and R's hce."""

import literal_trial
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, build_long_table, generate_trial, read_shared_file

from nparld_missing import rank_rm

PROPORTIONS = ["wins", "losses", "ties"]


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_win_loss_tie_proportions_match_all_pairs(better, sign):
    data = generate_trial(ties=True)
    table = rank_rm(FORMULA, data, n_resamples=0).win_probability("group", "time", better=better)
    for time, visit in data.dropna().groupby("time"):
        control, treated = (arm["score"].to_numpy() for _, arm in visit.groupby("group"))
        lead = sign * np.subtract.outer(treated, control)
        row = table.loc[(time, "1 vs 0")]
        assert_allclose(
            row[PROPORTIONS], [(lead > 0).mean(), (lead < 0).mean(), (lead == 0).mean()]
        )
        assert_allclose(row["win_ratio"], (lead > 0).sum() / (lead < 0).sum())


def test_without_a_loss_the_ratio_is_infinite_and_has_no_limits():
    data = pd.DataFrame({"id": range(8), "arm": [*"aaaabbbb"], "y": [0, 0, 0, 1, 1, 1, 2, 2]})
    row = rank_rm("y ~ arm | id", data, n_resamples=0).win_probability("arm").iloc[0]
    assert_allclose(row["wins":], [14 / 16, 0, 2 / 16, np.inf, np.nan, np.nan])


def test_actt2_agrees_with_hce():
    expected = read_shared_file("studies.json")["hce 0.9.4"]["actt2, GROUP ~ TRTP, A against P"]
    fit = rank_rm("GROUP ~ TRTP | ID", read_shared_file("actt2.csv"), reference="P", n_resamples=0)
    row = fit.win_probability("TRTP").loc["A vs P"]
    assert_allclose(
        row[PROPORTIONS], [expected[name] / expected["pairs"] for name in PROPORTIONS], atol=1e-8
    )
    # hce printed these to seven digits.
    assert_allclose(row["estimate"], expected["estimate"], atol=5e-8)
    assert_allclose(row["win_ratio"], expected["win_ratio"], atol=5e-7)
    assert_allclose(row["std_error"], expected["std_error"], rtol=0.01)
    assert_allclose(row["win_ratio_low":], expected["win_ratio_limits"], rtol=0.01)


def compare_samples(reference, compared):
    group = np.repeat([0, 1], [len(reference), len(compared)])
    data = build_long_table(np.array([*reference, *compared], dtype=float)[:, None], group)
    return rank_rm("score ~ group | subject", data, n_resamples=0).win_probability("group").iloc[0]


@pytest.mark.parametrize(
    ("reference", "compared", "theta", "p_value", "limits"),
    [
        ([1, 2, 3], [4, 5, 6], 1, 0.073638, (0.4591, 1)),
        (range(1, 9), range(9, 17), 1, 0.00018739, (0.7773, 1)),
        ([*range(1, 8), 9], [8, *range(10, 17)], 0.984375, 0.00021055, (0.7619, 0.9998)),
        ([0, 0, 1, 1, 2, 3], [0, 1, 2, 2, 3, 3, 3, 4, 4], 0.768519, 0.088009, (0.4611, 0.9304)),
        ([0] * 20, [0] * 54 + [1] * 6, 0.55, 0.15973, (0.4723, 0.6439)),
    ],
)
def test_win_test_matches_reference_values(reference, compared, theta, p_value, limits):
    row = compare_samples(reference, compared)
    assert_allclose(row["estimate"], theta, atol=5e-7)
    assert_allclose(row["p_value"], p_value, rtol=3e-5)
    assert_allclose(row[["conf_low", "conf_high"]], limits, atol=5e-5)


def test_all_tied_values_count_the_smaller_cell_as_trials():
    data = build_long_table(
        np.column_stack([np.full(13, 2.0), range(13)]), np.repeat([0, 1], [5, 8])
    )
    row = rank_rm(FORMULA, data, n_resamples=0).win_probability("group", by="time").iloc[0]
    assert row["p_value"] == 1
    for limit in row[["conf_low", "conf_high"]]:
        statistic = (abs(0.5 - limit) - 1 / 80) * np.sqrt(5 / (limit * (1 - limit)))
        assert_allclose(statistic, stats.norm.isf(0.025))


def test_shift_limits_are_outermost_accepted_shifts():
    rng, group, gap_count = np.random.default_rng(0), np.repeat([0, 1], [4, 6]), 0
    for _ in range(25):
        values = rng.normal(size=(10, 2)) + rng.normal(size=(10, 1))
        covariates = literal_trial.convert_to_normal_scores(values[:, :1])
        literal = literal_trial.Trial(values[:, 1:], covariates, group, "mcar")
        steps = np.sort(np.subtract.outer(values[4:, 1], values[:4, 1]), axis=None)
        shifts = np.append(steps[0] - 1, steps + 1e-9)
        tests = [literal.build_win_test([((1, 0), (0, 0))], shift) for shift in shifts]
        p_values = 2 * stats.t.sf(
            [abs(t.compute_statistic()) for t in tests], [t.df for t in tests]
        )
        accepted = np.flatnonzero(p_values > 0.05)
        gap_count += np.diff(accepted).max() > 1
        expected = np.array([-np.inf, *steps, np.inf])[[accepted[0], accepted[-1] + 1]]
        fit = rank_rm(FORMULA, build_long_table(values, group), baseline=0, n_resamples=0)
        row = fit.win_probability("group").iloc[0]
        assert_allclose(row[["difference_low", "difference_high"]], expected)
    assert gap_count > 0


def test_family_of_unequal_groups_uses_the_t_distribution():
    rng, group = np.random.default_rng(0), np.repeat([0, 1], [8, 24])
    values = rng.normal(size=(32, 1)) * np.where(group, 1, 3)[:, None] + group[:, None]
    literal = literal_trial.Trial(values, np.empty((32, 0)), group, "mcar")
    test = literal.build_win_test([((1, 0), (0, 0))])
    # Two identical visits are perfectly correlated, so only the reference distribution matters.
    fit = rank_rm(FORMULA, build_long_table(values.repeat(2, axis=1), group), n_resamples=0)
    table = fit.win_probability("group", by="time")
    assert test.family_df < 20
    expected = 2 * stats.t.sf(abs(test.compute_statistic()), test.family_df)
    assert_allclose(table["p_adjusted"], expected, rtol=0.01)
    assert_allclose(table[["conf_low", "conf_high", "p_value"]].iloc[0], test.compute_row()[2:])

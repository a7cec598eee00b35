"""Nested factors, against GFD and against hypotheses that are written out by hand."""

import literal
import literal_groups
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_options,
    raises_code,
    warns_code,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, stats
from support import read_shared_file

from nparld_missing import mean_rm, rank_rm

FORMULA = "y ~ season / site | id"
SIZES = [4, 6, 5, 7, 4]
SITE = np.repeat(np.arange(5), SIZES)
DATA = pd.DataFrame(
    {
        "id": np.arange(len(SITE)),
        "season": np.where(SITE < 2, "a", "b"),
        "site": SITE,
        "y": np.random.default_rng(1).normal(SITE % 3, 1 + SITE / 2).round(1),
    }
)
SEASON = np.array([[-1 / 2, -1 / 2, 1 / 3, 1 / 3, 1 / 3]])
WITHIN = linalg.block_diag(np.eye(2) - 1 / 2, np.eye(3) - 1 / 3)


def compute_projection(rows):
    return np.linalg.pinv(rows) @ rows


def test_flatworms_match_gfd():
    reference = read_shared_file("studies.json")["GFD 0.3.3"]["curdies, dugesia ~ season / site"]
    tests = mean_rm("dugesia ~ season / site", read_shared_file("curdies.csv"), n_resamples=0).tests
    for term, expected in reference.items():
        assert tests.loc[(term, "WTS"), list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("function", [rank_rm, mean_rm])
def test_unequally_many_sites_weigh_alike_within_their_season(function):
    values = DATA[["y"]].to_numpy()
    scores = values if function is mean_rm else literal.compute_scores(values)
    estimate, covariance, _ = literal.compute_moments(scores, SITE)
    expected = [
        literal.compute_statistics(
            estimate,
            covariance,
            literal.compute_basis(compute_projection(rows)),
            function is mean_rm,
        )
        for rows in (SEASON, WITHIN)
    ]
    result = function(FORMULA, DATA, n_resamples=0)
    assert_allclose(result.tests["statistic"], np.ravel(expected))
    assert result.pvalues.index.tolist() == ["season", "site within season"]
    assert result.params.index.tolist() == [("a", 0), ("a", 1), ("b", 2), ("b", 3), ("b", 4)]
    assert_allclose(result.posthoc("season")["estimate"], SEASON @ estimate)
    assert_allclose(result.contrast_matrix("site within season"), WITHIN, atol=1e-12)


def test_visits_cross_the_nested_factors():
    noise = np.random.default_rng(2).normal(size=(len(DATA), 3))
    data = DATA.loc[DATA.index.repeat(3)].assign(
        time=np.tile([0, 1, 2], len(DATA)), y=noise.ravel()
    )
    estimate, covariance, _ = literal.compute_moments(noise, SITE)
    over_time = np.eye(3) - 1 / 3
    by_term = {
        "time": np.kron(np.abs(SEASON), over_time),
        "season:time": np.kron(SEASON, over_time),
        "site:time within season": np.kron(WITHIN, over_time),
    }
    for formula in ("y ~ (season / site) * time | id", "y ~ time * (season / site) | id"):
        table = mean_rm(formula, data, n_resamples=0).anova_table["statistic"]
        table = table.rename(lambda term: term.replace("time:season", "season:time"))
        table = table.rename(lambda term: term.replace("time:site", "site:time"))
        for term, rows in by_term.items():
            basis = literal.compute_basis(compute_projection(rows))
            assert table[term] == pytest.approx(
                literal.compute_statistics(estimate, covariance, basis)[1]
            )


def test_three_levels_weigh_alike_at_each():
    data = DATA.assign(river=np.array([0, 0, 1, 1, 2])[SITE])
    result = mean_rm("y ~ season / river / site | id", data, n_resamples=0)
    means = data.groupby("site")["y"].mean()
    expected = [means[:2].mean(), (means[2:4].mean() + means[4]) / 2]
    assert_allclose(result.marginal_effects("season")["estimate"], expected)
    assert result.tests.xs("WTS", level="test")["df"].tolist() == [1, 1, 2]


def test_site_labels_reused_across_seasons_are_distinct_sites():
    restarting = DATA.assign(site=np.array([0, 1, 0, 1, 2])[SITE])
    result = rank_rm(FORMULA, restarting, rng=1, n_resamples=99)
    assert_frame_equal(result.tests, rank_rm(FORMULA, DATA, rng=1, n_resamples=99).tests)
    assert result.params.index[2] == ("b", 0)


def test_crossed_data_keep_their_interaction_and_get_a_note():
    data = DATA[SITE < 4].assign(site=SITE[SITE < 4] % 2)
    nested = rank_rm(FORMULA, data, n_resamples=0)
    crossed = rank_rm("y ~ season * site | id", data, n_resamples=0)
    assert_frame_equal(nested.tests, crossed.tests.drop(index="site"), check_index_type=False)
    find_diagnostic(nested.notes, "nested-factor-crossed")


def test_sites_are_compared_within_their_season():
    table = mean_rm(FORMULA, DATA, rng=1, n_resamples=99).posthoc("site", by="season")
    assert table.index.tolist() == [("a", "1 - 0"), ("b", "3 - 2"), ("b", "4 - 2"), ("b", "4 - 3")]
    trial = literal_groups.build_plain_trial(DATA[["y"]].to_numpy(), np.asarray(SITE), False)
    contrasts = np.eye(5)[[1, 3, 4, 4]] - np.eye(5)[[0, 2, 2, 3]]
    estimates, errors, df = literal_groups.compare_cells(trial, contrasts, ranks=False)
    assert_allclose(table["p_value"], 2 * stats.t.sf(abs(estimates / errors), df))


def test_seasons_win_probability_is_the_mean_over_all_pairs_of_sites():
    result = rank_rm(FORMULA, DATA, n_resamples=0)
    y, pairs = DATA["y"].to_numpy(), [(b, a) for a in (0, 1) for b in (2, 3, 4)]
    wins = (1 + np.sign(y[:, None] - y)) / 2
    # Each pair of subjects weighs one sixth over the sizes of its two sites.
    weights = sum(np.outer(b == SITE, a == SITE) / (6 * SIZES[a] * SIZES[b]) for b, a in pairs)
    contributions = pd.Series((weights * wins).sum(axis=1) + (weights * wins).sum(axis=0))
    variance = (contributions.groupby(SITE).var() * SIZES).sum()
    row = result.win_probability("season").iloc[0]
    assert_allclose(row[["estimate", "std_error"]], [(weights * wins).sum(), variance**0.5])
    assert result.comparison.factor == "season"
    with raises_code("unsupported-design"):
        result.sensitivity("season", reference="a")


def test_nested_data_under_a_crossed_formula_get_both_remedies():
    with raises_code("too-few-subjects") as caught:
        rank_rm("y ~ season * site | id", DATA)
    assert get_remedy_options(caught.value) == [
        ("formula", FORMULA),
        ("formula", "y ~ season | id"),
        ("cluster", "site"),
    ]
    nest, cluster = caught.value.remedies
    assert nest.condition and cluster.condition


def test_only_nested_data_may_omit_subject():
    result = mean_rm("y ~ season / site", DATA, n_resamples=0)
    assert_frame_equal(result.tests, mean_rm(FORMULA, DATA, n_resamples=0).tests)
    with warns_code("undeclared-subject", column="id"):
        mean_rm("y ~ season / site", DATA.assign(id=DATA["id"] // 2), n_resamples=0)
    with raises_code("missing-option", option="subject"):
        mean_rm("y ~ season / site", DATA.assign(site=DATA["id"] % 2))


def test_secondary_outcome_may_share_a_nested_design(tmp_path):
    data, fit_options = DATA.assign(z=DATA["y"] * 2), {"reference": "a", "n_resamples": 0}
    primary = rank_rm(FORMULA, data, **fit_options)
    secondary = rank_rm(FORMULA.replace("y", "z"), data, **fit_options)
    text = primary.report(tmp_path / "r.md", secondary=[secondary]).read_text(encoding="utf-8")
    # Doubling keeps the ranks, so both outcomes have one win probability.
    estimate = primary.win_probability("season")["estimate"].item()
    rows = [
        line for line in text.splitlines() if line.startswith(("| y, primary", "| z, secondary"))
    ]
    assert len(rows) == 2 and all(f"| {estimate:.2f} (" in row for row in rows)

"""Every multiplicity adjustment, against its formula."""

import re
from math import ceil

import numpy as np
import pytest
from diagnostic_support import find_diagnostic, get_remedy_options
from numpy.testing import assert_allclose
from scipy import stats
from support import build_long_table

from nparld_missing import mean_rm, rank_mv, rank_rm, screen


def make_dropout_values(dropout_count, n=40):
    """Values (subjects, 3), where the `dropout_count` highest subjects miss the last two visits."""
    values = np.arange(n)[:, None] + np.random.default_rng(0).normal(size=(n, 3))
    values[n - dropout_count :, 1:] = np.nan
    return values


def make_outcome_table(*values):
    return build_long_table(np.stack(values, axis=-1), np.zeros(len(values[0])))


def get_dropout_pvalue(data, left, **options):
    analysis = rank_mv if "+" in left else rank_rm
    fit = analysis(f"{left} ~ time | subject", data, n_resamples=0, **options)
    return fit.missingness().dropout_pvalue


def test_joint_dropout_check_is_bonferroni_over_incomplete_outcomes():
    data = make_outcome_table(
        make_dropout_values(5),
        make_dropout_values(8),
        make_dropout_values(0),
        make_dropout_values(3),
    )
    # rank_mv works with pseudo-ranks.
    alone = [get_dropout_pvalue(data, f"y{k}", effect="unweighted") for k in range(4)]
    assert np.isnan(alone).tolist() == [False, False, True, False]
    assert get_dropout_pvalue(data, "y0 + y1 + y2 + y3") == pytest.approx(3 * np.nanmin(alone))


def test_joint_dropout_check_is_at_most_one():
    values = make_dropout_values(0)
    values[[3, 36], 1:] = np.nan
    data = make_outcome_table(values, -values)
    assert get_dropout_pvalue(data, "y0") > 0.5
    assert get_dropout_pvalue(data, "y0 + y1") == 1


def get_dropout_notes(*values):
    names = [f"y{k}" for k in range(len(values))]
    table = screen(
        "~ time | subject", make_outcome_table(*values), names, assume="mcar", n_resamples=0
    )
    return [note for note in table.attrs["notes"] if note.code == "outcome-dependent-dropout"]


def test_screen_dropout_note_adjusts_for_incomplete_outcomes():
    weak, strong, complete = make_dropout_values(8), make_dropout_values(20), make_dropout_values(0)
    p_weak, p_strong = (
        get_dropout_pvalue(make_outcome_table(values), "y0") for values in (weak, strong)
    )
    copies = ceil(0.01 / p_weak)
    assert (copies + 1) * p_strong < p_weak < 0.01
    assert len(get_dropout_notes(*[weak] * (copies - 1), *[complete] * copies)) == 1
    assert get_dropout_notes(*[weak] * copies) == []
    (note,) = get_dropout_notes(*[weak] * copies, strong)
    assert note.fields["outcomes"] == (f"y{copies}",)
    assert re.findall(r"\by\d+", note) == [f"y{copies}"]


def test_screens_dropout_note_quotes_the_adjusted_p_value():
    values = make_dropout_values(11)
    (note,) = get_dropout_notes(values, values, values)
    expected = 3 * get_dropout_pvalue(make_outcome_table(values), "y0")
    assert note.fields["p_value"] == pytest.approx(expected)
    assert f"{expected:.4f}" in note


@pytest.mark.parametrize("n_resamples", [0, 99])
@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
@pytest.mark.parametrize(
    ("options", "size", "p"),
    [
        ({}, 6, 2 / 2**7),
        ({"contrast": "dunnett"}, 3, 2 / 2**7),
        ({"alternative": "greater"}, 6, 1 / 2**7),
        ({"alternative": "less"}, 6, 1.0),
    ],
)
def test_separated_comparisons_get_bonferronis_sign_test(analysis, n_resamples, options, size, p):
    # All 7 subjects have the same rising values, so nothing varies.
    data = build_long_table(np.tile(np.arange(4.0), (7, 1)), np.zeros(7))
    fit = analysis("score ~ time | subject", data, n_resamples=n_resamples, rng=0)
    table = fit.posthoc("time", **options)
    assert_allclose(table["p_value"], [p] * size)
    assert_allclose(table["p_adjusted"], [min(size * p, 1)] * size)


@pytest.mark.parametrize("n_resamples", [0, 99])
def test_separated_outcome_is_adjusted_for_all_outcomes(n_resamples):
    values = np.random.default_rng(0).normal(size=(8, 2, 3))
    values[:, 1, 0] += 100
    data = build_long_table(values, np.zeros(8))
    effects = rank_mv("y0 + y1 + y2 ~ time | subject", data, n_resamples=n_resamples, rng=0).effects
    assert_allclose(effects.loc["y0", ["p_value", "p_adjusted"]], [2 / 2**8, 3 * 2 / 2**8])


@pytest.mark.parametrize("n_resamples", [0, 9999])
def test_independent_comparisons_are_adjusted_as_by_sidak(n_resamples):
    # One comparison in each of three groups of 100: independent, and close to normal.
    noise = np.random.default_rng(0).normal(size=(100, 2))
    values = np.tile(noise - noise.mean(axis=0) + [0, 0.25], (3, 1))
    data = build_long_table(values, np.repeat(["a", "b", "c"], 100))
    fit = mean_rm("score ~ group * time | subject", data, n_resamples=n_resamples, rng=0)
    table, single = fit.posthoc("time", by="group"), stats.ttest_rel(*values[:100].T)
    assert 0.03 < single.pvalue < 0.3
    assert_allclose(table["p_adjusted"], 1 - (1 - single.pvalue) ** 3, atol=0.02)
    half_width = (table["conf_high"] - table["estimate"]) / table["std_error"]
    assert_allclose(half_width, stats.t.ppf((1 + 0.95 ** (1 / 3)) / 2, 99), atol=0.07)


def test_screen_adjusts_within_each_term_over_the_outcomes_that_were_tested():
    values = np.random.default_rng(0).normal(size=(30, 2, 4))
    values[:, 1] += [0.9, 0.6, 0.3, 0]
    data = build_long_table(values, np.repeat(["a", "b"], 15)).assign(constant=1.0)
    names = ["y0", "y1", "constant", "y2", "y3"]
    steps = np.arange(4, 0, -1)
    rules = {
        "bonferroni": lambda p: 4 * p,
        "holm": lambda p: np.maximum.accumulate(steps * p),
        "fdr_bh": lambda p: np.minimum.accumulate(4 / steps * p[::-1])[::-1],
    }
    for adjust, rule in rules.items():
        table = screen("~ group * time | subject", data, names, adjust=adjust, n_resamples=0)
        for _, rows in table.drop("constant").sort_values("p_value").groupby("term"):
            assert_allclose(rows["p_adjusted"], np.minimum(rule(rows["p_value"].to_numpy()), 1))


@pytest.mark.parametrize(("adjust", "penalty"), [("holm", 4), ("fdr_by", 4 * 25 / 12)])
def test_screen_remedy_has_enough_resamples(adjust, penalty):
    data = build_long_table(np.random.default_rng(0).normal(size=(30, 2, 4)), np.zeros(30))
    names = ["y0", "y1", "y2", "y3"]
    table = screen("~ time | subject", data, names, adjust=adjust, n_resamples=9, rng=0)
    note = find_diagnostic(table.attrs["notes"], "too-few-resamples", outcome_count=4)
    assert ("n_resamples", ceil(penalty / 0.05)) in get_remedy_options(note)


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
@pytest.mark.parametrize("options", [{}, {"baseline": 0}, {"baseline": 0, "assume": "mar"}])
def test_within_group_comparison_uses_df_of_that_group(analysis, options):
    values = np.random.default_rng(0).normal(size=(46, 4)).cumsum(axis=1)
    values[[10, 20, 30], 3] = np.nan
    data = build_long_table(values, np.repeat(["small", "x", "y"], [6, 20, 20]))
    fit = analysis("score ~ group * time | subject", data, rng=0, **options)
    rows = fit.posthoc("time", by="group").loc["small"]
    assert_allclose(rows["p_value"], 2 * stats.t.sf(rows["statistic"].abs(), 5))


def test_comparison_that_varies_through_other_groups_alone_keeps_its_df():
    values = np.vstack(
        [np.tile([-0.5, 0.5], (6, 1)), np.random.default_rng(0).normal(size=(20, 2))]
    )
    data = build_long_table(values, np.repeat(["alike", "other"], [6, 20]))
    row = rank_rm("score ~ group * time | subject", data, rng=0).posthoc("time", by="group").iloc[0]
    assert row["std_error"] > 0.01
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), 5))

"""Claims of significance and direction in reports, on data whose result is known.

A sentence may stand anywhere in its report. Each test also requires that the opposite is absent.
"""

import re

import numpy as np
import pandas as pd
import pytest
from report_text import get_section, has_claim, parse_claims, render_report
from scipy import stats
from support import FORMULA, build_long_table

from nparld_missing import mean_rm, paired_test, rank_mv, rank_rm

NOISE = np.random.default_rng(0).normal(size=(20, 2))


def make_two_by_two(group=0.0, time=0.0, crossing=0.0):
    """Every cell holds the same 20 values, moved by the effects. The others are exactly zero."""
    base = np.column_stack([NOISE[:, 0], np.roll(NOISE[:, 0], 1)])
    first, second = np.add(base, [crossing, time]), np.add(base + group, [0, time + crossing])
    return build_long_table(np.vstack([first, second]), np.repeat(["a", "b"], 20))


TERMS = {"group": "group", "time": "time", "crossing": "group × time"}


@pytest.mark.parametrize(
    ("analysis", "n_resamples", "present"),
    [(rank_rm, 199, "group"), (rank_rm, 0, "time"), (mean_rm, 199, "crossing")],
)
def test_only_the_true_effect_is_significant(analysis, n_resamples, present):
    text = render_report(
        analysis(FORMULA, make_two_by_two(**{present: 2}), n_resamples=n_resamples, rng=0)
    )
    section = get_section(text, "omnibus")
    p_values = dict(re.findall(r"^\| ([^|]+) \|.*?([\d.]+) \|$", section, flags=re.M))
    assert {term for term in TERMS.values() if float(p_values[term]) <= 0.05} == {TERMS[present]}
    # The main result is the only claim about the groups.
    expected = ("time", "was" if present == "time" else "was not")
    assert parse_claims(text, "term-significance") == [expected]
    assert has_claim(section, "inconclusive") == (present != "time")


@pytest.mark.parametrize(("alpha", "expected"), [(0.01, "was"), (0.0099, "was not")])
def test_pvalue_equal_to_alpha_is_significant(alpha, expected):
    # No resample reaches so large an effect, so p is 1 / (99 + 1).
    fit = rank_rm(
        "score ~ time | subject", make_two_by_two(time=2), n_resamples=99, alpha=alpha, rng=0
    )
    text = render_report(fit)
    assert fit.pvalues["time"] == 0.01
    assert set(parse_claims(text, "term-significance")) == {("time", expected)}
    assert has_claim(text, "inconclusive") == (expected == "was not")


def test_multivariate_outcome_directions():
    before, after = NOISE[:, 0], np.roll(NOISE[:, 0], 1)
    moves = {"up": 2, "down": -2, "level": 0}
    data = pd.DataFrame({name: np.r_[before, after + move] for name, move in moves.items()})
    data = data.assign(visit=np.repeat(["before", "after"], 20), id=np.tile(range(20), 2))
    fit = rank_mv("up + down + level ~ visit | id", data, n_resamples=0)
    text = render_report(fit)
    assert set(parse_claims(text, "outcome-direction")) == {
        ("up", "higher", "after", "before"),
        ("down", "lower", "after", "before"),
    }
    assert fit.params["up"] > 0.5 > fit.params["down"]
    for output in (text, fit.summary()):
        assert set(parse_claims(output, "two-condition-definition")) == {("after", "before")}
    axis = fit.plot().axes[0].get_xlabel()
    assert parse_claims(axis, "two-condition-axis") == [("after", "before")]


def test_relative_effect_definition_direction():
    fit = rank_rm(FORMULA, make_two_by_two(group=2), n_resamples=0)
    assert fit.params["b"].min() > 0.5
    assert has_claim(render_report(fit), "relative-effect-definition")


def run_paired_test(shift, **options):
    """x exceeds y by `shift` on average."""
    x, y = NOISE[:, 0] + shift, np.roll(NOISE[:, 0], 1)
    return paired_test(x=x, y=y, n_resamples=199, rng=0, **options)


@pytest.mark.parametrize(
    ("method", "shift", "direction"),
    [
        ("weighted-permutation", 2, {("x", "is", "larger", "y")}),
        ("weighted-permutation", -2, {("y", "is", "larger", "x")}),
        ("complete-t", -0.05, {("y", "is", "larger", "x")}),
        ("rank", 2, {("x", "tends to be", "larger", "y")}),
        ("rank", -2, {("y", "tends to be", "larger", "x")}),
        ("rank", 0, set()),
    ],
)
def test_paired_significance_and_direction(method, shift, direction):
    result, clear = run_paired_test(shift, method=method), abs(shift) > 1
    text = render_report(result)
    assert set(parse_claims(text, "paired-significance")) == {"was" if clear else "was not"}
    assert has_claim(text, "inconclusive") != clear
    for output in (text, result.summary()):
        assert set(parse_claims(output, "paired-direction")) == direction
        assert has_claim(output, "paired-tie") == (not direction)


@pytest.mark.parametrize("method", ["weighted-permutation", "rank"])
@pytest.mark.parametrize(
    ("alternative", "word", "expected"),
    [("greater", "larger", "was"), ("less", "smaller", "was not")],
)
def test_one_sided_claim_names_its_direction(method, alternative, word, expected):
    result = run_paired_test(2, method=method, alternative=alternative)
    text = render_report(result)
    assert set(parse_claims(text, "one-sided-significance")) == {(word, expected)}
    assert parse_claims(result.summary(), "alternative") == [word]


@pytest.mark.parametrize(("alpha", "expected"), [(2 / 64, "was"), (0.031, "was not")])
def test_paired_pvalue_equal_to_alpha_is_significant(alpha, expected):
    # Six positive differences: 2 of the 64 arrangements are as extreme.
    result = paired_test(x=[5, 7, 6, 9, 8, 7], y=[4, 5, 5, 6, 7, 3], alpha=alpha)
    assert set(parse_claims(render_report(result), "paired-significance")) == {expected}


@pytest.mark.parametrize(("shift", "expected"), [(0, "was"), (3, "was not")])
def test_equivalence_claim_follows_margins(shift, expected):
    text = render_report(run_paired_test(shift, margin=(-1, 2)))
    assert set(parse_claims(text, "equivalence")) == {(-1, 2, expected)}
    assert set(parse_claims(text, "equivalence-null")) == {(-1, 2)}
    assert set(parse_claims(text, "equivalence-alternative")) == {(-1, 2)}


def test_paired_estimand_direction():
    x, y = NOISE[:, 0] + 1, NOISE[:, 1]
    means, ranks = (paired_test(x=x, y=y, method=m, n_resamples=0) for m in ("complete-t", "rank"))
    assert (means.estimand, means.estimate) == ("mean of x - y", pytest.approx(np.mean(x - y)))
    assert ranks.estimand.startswith("P(x < y)")
    assert ranks.estimate == pytest.approx(stats.mannwhitneyu(y, x).statistic / 20**2)

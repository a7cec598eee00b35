"""The permuted Wald-type test of means, against scipy and a literal loop."""

import literal
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    raises_code,
    warns_code,
)
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, build_long_table, generate_trial, generate_values

from nparld_missing import mean_rm


def fit_two_samples(first, second):
    group = np.repeat(["a", "b"], [len(first), len(second)])
    data = pd.DataFrame({"id": range(len(group)), "group": group, "y": [*first, *second]})
    return mean_rm("y ~ group | id", data, resampling="permutation", rng=1)


def test_two_small_samples_get_the_exact_permutation_test_of_welchs_t():
    samples = [1.2, 3.4, 0.3, 2.2], [2.9, 8.1, 4.4, 0.9, 6.0, 5.1]

    def compute_squared_t(x, y, axis):
        return stats.ttest_ind(x, y, axis=axis, equal_var=False).statistic ** 2

    expected = stats.permutation_test(samples, compute_squared_t, alternative="greater")
    result = fit_two_samples(*samples)
    assert_allclose(result.anova_table.iloc[0], [expected.statistic, 1, expected.pvalue])
    find_diagnostic(result.notes, "exhaustive-resampling", count=210)


def test_three_against_three_warns_of_minimum_pvalue():
    with warns_code("too-few-resamples", min_p_value=0.1):
        assert fit_two_samples([1, 2, 3], [11, 12, 14]).pvalues.item() == 0.1


@pytest.mark.parametrize("missing", [0, 0.25])
def test_permutation_keeps_missing_value_pattern(missing):
    values, group = generate_values(1, missing=missing)
    values, group = values[np.argsort(group, kind="stable")], np.sort(group)
    result = mean_rm(
        FORMULA, build_long_table(values, group), resampling="permutation", n_resamples=60, rng=1
    )
    bases, is_observed = (
        list(map(literal.compute_basis, literal.build_two_way_projections(2, 3))),
        ~np.isnan(values),
    )

    def compute_wald(permuted):
        table = np.full(values.shape, np.nan)
        table[is_observed] = permuted
        estimate, covariance, _ = literal.compute_moments(table, group)
        return [literal.compute_statistics(estimate, covariance, basis)[0] for basis in bases]

    # The seed sequence of the permutations: the key drawn from rng=1, then two fixed stream ids.
    source = np.random.default_rng([int(np.random.default_rng(1).integers(2**63)), 2, 0])
    permutations = source.permuted(np.tile(np.sort(values[is_observed]), (60, 1)), axis=1)
    observed, draws = (
        np.array(compute_wald(values[is_observed])),
        np.transpose(list(map(compute_wald, permutations))),
    )
    assert_allclose(result.anova_table["statistic"], observed)
    assert_allclose(result.pvalues, literal.compute_pvalues(observed, draws))
    # Permuted data are no reference for the other two statistics.
    assert result.tests["p_bootstrap"].drop(index="WTS", level="test").isna().all()
    assert "permutation" in str(result.summary())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"baseline": 0}),
        (FORMULA, {"assume": "mar"}),
        (FORMULA, {"replicates": "subjects"}),
        ("score + other ~ group * time | subject", {}),
    ],
)
def test_permutation_with_unsupported_option_raises(formula, options):
    with raises_code("unsupported-permutation"):
        mean_rm(formula, generate_trial().assign(other=1.0), resampling="permutation", **options)


def test_small_group_with_a_much_wider_spread_gets_a_warning():
    scores = stats.norm.ppf(np.linspace(0.05, 0.95, 20))
    with warns_code("unequal-variances"):
        fit_two_samples(3 * scores[::2], scores)
    assert not fit_two_samples(1.5 * scores[::2], scores).notes

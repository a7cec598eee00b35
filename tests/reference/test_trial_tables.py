"""Least-squares means, subgroups and dose contrasts against independent calculations."""

import io
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nparld_missing import Analysis, DesignError, InferenceWarning, mean_rm, rank_rm
from nparld_missing.cli import main

FORMULA = "y ~ arm * week | id"
DOSES = ["Placebo", "Low", "Mid", "High"]
ESTIMATES = ["estimate", "std_error", "conf_low", "conf_high"]


def make_trial(sizes=(36, 30), missing_rate=0.15):
    """Return weeks 0 to 2, with a baseline that differs between the arms."""
    rng, count = np.random.default_rng(1), sum(sizes)
    arm = np.arange(len(sizes)).repeat(sizes)
    base = 10 + rng.normal(size=count) + 0.3 * arm
    values = np.column_stack(
        [base, base[:, None] + rng.normal(size=(count, 2)) + 0.5 * arm[:, None]]
    )
    values[rng.random(count) < missing_rate, 2] = np.nan
    subjects = pd.DataFrame(
        {
            "id": range(count),
            "arm": pd.Categorical.from_codes(arm, DOSES[: len(sizes)], ordered=True),
            "base": base,
            "sex": np.resize(["F", "M"], count),
            "site": np.resize([1, 2, 3], count),
            "ward": np.arange(count) // 6,
        }
    )
    return subjects.merge(pd.DataFrame({"week": range(3)}), how="cross").assign(y=values.ravel())


def fit_ancova(rows, centre):
    """Return both arms' means at the baseline `centre`, and their HC0 standard errors."""
    x = np.column_stack([rows.arm == "Placebo", rows.arm != "Placebo", rows.base - centre])
    weights = np.linalg.pinv(x)
    coefficients = weights @ rows.y
    return coefficients[:2], np.sqrt(np.square(weights[:2]) @ np.square(rows.y - x @ coefficients))


@pytest.mark.parametrize(("function", "outcome"), [(rank_rm, "y"), (mean_rm, "log(y)")])
def test_baseline_column_equals_baseline_visit(function, outcome):
    trial, formula = make_trial(), f"{outcome} ~ arm * week | id"
    expected = function(formula, trial, baseline=0, rng=1)
    actual = function(formula, trial[trial.week > 0], baseline_column="base", rng=1)
    pd.testing.assert_frame_equal(actual.compare_groups(), expected.compare_groups())
    assert actual.missingness().dropout_pvalue == pytest.approx(
        expected.missingness().dropout_pvalue
    )


@pytest.mark.parametrize(("assume", "missing_rate"), [("mar", 0), ("mcar", 0.15)])
def test_least_squares_means_equal_ancova(assume, missing_rate):
    trial = make_trial(missing_rate=missing_rate)
    fit = mean_rm(FORMULA, trial, baseline=0, assume=assume, covariance="pooled", rng=1)
    centre, table = trial.base.mean(), fit.estimate_means(change=True).xs(2, level="week")
    means, errors = fit_ancova(trial[trial.week == 2].dropna(), centre)
    np.testing.assert_allclose(table["estimate"], means - centre)
    # The small-sample factors add about 1 / n to each standard error.
    assert ((table["std_error"] > errors) & (table["std_error"] < 1.05 * errors)).all()


def test_least_squares_means_with_dropout_match_factored_likelihood():
    trial = make_trial(sizes=(120, 100), missing_rate=0.3)
    wide = trial.pivot(index=["id", "arm"], columns="week", values="y").reset_index()
    is_treated, (base, first, last) = (wide.arm == "Low").to_numpy(), wide[[0, 1, 2]].to_numpy().T
    x = np.column_stack([~is_treated, is_treated, base - base.mean()])

    def estimate_last_means(rows):
        seen = rows[~np.isnan(last[rows])]
        early = np.linalg.lstsq(x[rows], first[rows])[0]
        late = np.linalg.lstsq(np.column_stack([x, first])[seen], last[seen])[0]
        return late[:2] + late[3] * early[:2]

    subjects = np.arange(len(wide))
    jackknife = np.array([estimate_last_means(np.delete(subjects, index)) for index in subjects])
    fit = mean_rm(FORMULA, trial, baseline=0, covariance="pooled", rng=1)
    table = fit.estimate_means().xs(2, level="week")
    # The working model's ridge has the weight of one subject.
    np.testing.assert_allclose(table["estimate"], estimate_last_means(subjects), atol=0.005)
    errors = jackknife.std(axis=0) * np.sqrt(len(wide) - 1)
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.02)


def test_change_outcome_loses_no_second_baseline():
    trial = make_trial(missing_rate=0).query("week > 0").eval("change = y - base")
    options = {"baseline_column": "base", "covariance": "pooled", "rng": 1}
    expected = mean_rm(FORMULA, trial, **options).estimate_means(change=True)
    actual = mean_rm("change ~ arm * week | id", trial, **options).estimate_means(change=True)
    np.testing.assert_allclose(actual[ESTIMATES], expected[ESTIMATES])
    assert [note.code for note in actual.attrs["notes"]] == ["outcome-is-change"]


@pytest.mark.parametrize("logarithm", ["log", "np.log2", "log10"])
def test_logged_outcome_has_ratio_of_geometric_means(logarithm):
    rows = make_trial().query("week == 1")
    placebo, low = (rows.y[rows.arm == arm] for arm in DOSES[:2])
    limits = stats.ttest_ind(np.log(low), np.log(placebo), equal_var=False).confidence_interval()
    fit = mean_rm(f"{logarithm}(y) ~ arm | id", rows, rng=1)
    ratio = stats.gmean(low) / stats.gmean(placebo)
    actual = fit.compare_groups()[["ratio", "ratio_low", "ratio_high"]].iloc[0]
    np.testing.assert_allclose(actual, [ratio, *np.exp(limits)])
    assert fit.posthoc("arm")["ratio"].item() == pytest.approx(ratio)
    assert fit.estimate_means().loc["Low", "geometric_mean"] == pytest.approx(stats.gmean(low))
    assert f"ratio of geometric means was {ratio:.2f}" in fit.conclusion()


@pytest.mark.parametrize("n_resamples", [0, 999])
def test_pointwise_intervals_equal_paired_t_intervals(n_resamples):
    trial = make_trial(sizes=(20,), missing_rate=0)
    values = trial.y.to_numpy().reshape(-1, 3)
    fit = mean_rm("y ~ week | id", trial, n_resamples=n_resamples, rng=1)
    table = fit.posthoc("week", adjust="none")
    for row, (first, second) in zip(table.itertuples(), combinations(range(3), 2), strict=True):
        test = stats.ttest_rel(values[:, second], values[:, first])
        expected = [*test.confidence_interval(), test.pvalue]
        np.testing.assert_allclose([row.conf_low, row.conf_high, row.p_adjusted], expected)


@pytest.mark.parametrize(
    ("contrast", "weights"),
    [
        ("williams", [[-1, 0, 0, 1], [-1, 0, 0.25, 0.75], [-1, 1 / 3, 1 / 6, 1 / 2]]),
        (
            "polynomial",
            np.array([[-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]]) / np.sqrt([[20], [4], [20]]),
        ),
        ({"high vs rest": {"High": 1, "Low": -0.5, "Placebo": -0.5}}, [[-0.5, -0.5, 0, 1]]),
        ({"Mid": 1, "Low": -1}, [[0, -1, 1, 0]]),
    ],
)
def test_dose_contrasts_weight_the_means(contrast, weights):
    rows = make_trial(sizes=(14, 12, 6, 18)).query("week == 1")
    by_arm = rows.groupby("arm").y
    table = mean_rm("y ~ arm | id", rows, n_resamples=0).posthoc("arm", contrast=contrast)
    np.testing.assert_allclose(table["estimate"], np.dot(weights, by_arm.mean()))
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.square(weights) @ by_arm.sem() ** 2))


def test_levels_share_letter_unless_they_differ():
    fit = rank_rm(FORMULA, make_trial(sizes=(15,) * 4), rng=1)
    letters, table = fit.get_compact_letters("arm", by="week"), fit.posthoc("arm", by="week")
    assert letters.str.len().max() > 1
    for (week, contrast), p_value in table["p_adjusted"].items():
        first, second = (set(letters[week, arm]) for arm in contrast.split(" - "))
        assert first.isdisjoint(second) == (p_value <= 0.05)


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda fit: fit.posthoc("arm", contrast="williams", reference="Low"), "invalid-option"),
        (lambda fit: fit.posthoc("arm", contrast={"x": {"Lo": 1, "Mid": -1}}), "unknown-level"),
        (lambda fit: fit.posthoc("arm", contrast={"x": {"Low": 1}}), "not-a-contrast"),
        (lambda fit: fit.estimate_means(), "means-required"),
        (lambda fit: fit.compare_subgroups(), "missing-option"),
    ],
)
def test_invalid_follow_up_raises(call, code):
    with pytest.raises(DesignError) as caught:
        call(rank_rm(FORMULA, make_trial(sizes=(10,) * 3), n_resamples=99, rng=1))
    assert caught.value.code == code


@pytest.mark.parametrize(
    ("function", "options", "level_options"),
    [
        (rank_rm, {"baseline": 0, "at": [1, 2]}, {"strata": "sex"}),
        (mean_rm, {"baseline": 0, "cluster": "ward"}, {"covariates": "sex"}),
        (rank_rm, {"events": {"died": "death"}, "censoring": "none", "assume": "mcar"}, {}),
    ],
)
def test_subgroup_levels_equal_fits_of_their_own_rows(function, options, level_options):
    trial = make_trial(sizes=(42, 36, 36))
    last = trial.groupby("id").y.transform(lambda values: values.iloc[-1])
    trial["death"] = np.where(last.isna() & (trial.id % 3 > 0), 1.2 + trial.id / 200, np.nan)
    trial = trial if "events" in options else trial.drop(columns="death")
    options = {**options, "reference": "Placebo", "better": "higher", "rng": 1}
    fit = function(FORMULA, trial, subgroups="sex", **options, **level_options)
    table = fit.compare_subgroups().table
    for sex, rows in trial.groupby("sex"):
        expected = function(FORMULA, rows, **options).compare_groups()
        np.testing.assert_allclose(table.loc["sex", sex][ESTIMATES], expected[ESTIMATES])
        assert table.loc["sex", sex][["n_treated", "n_reference"]].values.tolist() == [[18, 21]] * 2


def test_interaction_of_means_is_welch_test():
    rows = make_trial().query("week == 1")
    table = mean_rm("y ~ arm | id", rows, subgroups="sex", rng=1).compare_subgroups().table
    cells = rows.groupby(["sex", "arm"]).y
    variances = cells.sem() ** 2
    statistic = cells.mean() @ np.array([1, -1, -1, 1]) / np.sqrt(variances.sum())
    df = variances.sum() ** 2 / (variances**2 / (cells.size() - 1)).sum()
    np.testing.assert_allclose(table["p_interaction"], 2 * stats.t.sf(abs(statistic), df))


def test_interaction_of_win_probabilities_is_pearson_test_in_large_samples():
    rng, count = np.random.default_rng(1), 6000
    rows = pd.DataFrame({"id": range(count), "arm": np.arange(count) % 2})
    rows = rows.assign(site=rows.id % 3, y=rng.normal(size=count))
    table = rank_rm("y ~ arm | id", rows, subgroups="site", n_resamples=0).compare_subgroups().table
    statistics = [
        stats.mannwhitneyu(level.y[level.arm == 1], level.y[level.arm == 0]).statistic / 1000**2
        for _, level in rows.groupby("site")
    ]
    chi_square = 3 * np.var(statistics) / (2001 / (12 * 1000**2))
    np.testing.assert_allclose(table["p_interaction"], stats.chi2.sf(chi_square, 2), rtol=0.02)


def test_interaction_within_clusters_is_t_test_of_cluster_differences():
    rows = make_trial(sizes=(36, 36)).query("week == 1")
    fit = mean_rm("y ~ arm | id", rows, cluster="ward", subgroups="sex")
    differences = rows.groupby(["arm", "ward", "sex"]).y.mean().unstack().eval("F - M")
    test = stats.ttest_ind(differences["Low"], differences["Placebo"], equal_var=False)
    df = min(
        stats.ttest_ind(means["Low"], means["Placebo"], equal_var=False).df
        for means in (level.groupby(["arm", "ward"]).y.mean() for _, level in rows.groupby("sex"))
    )
    expected = 2 * stats.t.sf(abs(test.statistic), df)
    np.testing.assert_allclose(fit.compare_subgroups().table["p_interaction"], expected)


def test_missing_and_tiny_levels_leave_other_results_unchanged():
    trial = make_trial()
    trial["region"] = trial.sex.mask(trial.id < 3).mask(trial.id == 3, "rare")
    fit = rank_rm(FORMULA, trial, baseline=0, subgroups=["region", "site"], rng=1)
    with pytest.warns(InferenceWarning, match="region = rare has no estimate"):
        result = fit.compare_subgroups()
    expected = rank_rm(FORMULA, trial[trial.id > 3], baseline=0, subgroups="sex", rng=1)
    actual = result.table.loc["region"]
    pd.testing.assert_frame_equal(
        actual.iloc[:2].reset_index(drop=True),
        expected.compare_subgroups().table.reset_index(drop=True),
    )
    assert actual.loc["rare"]["estimate"].isna().all()
    assert {note.code for note in result.notes} == {
        "missing-subgroup-values",
        "subgroup-not-estimable",
    }
    assert fit.design.n_subjects == 66


def test_separated_level_is_named_in_its_diagnostic():
    rows = make_trial().query("week == 1")
    rows = rows.assign(y=rows.y + 100 * ((rows.sex == "F") & (rows.arm == "Low")))
    fit = rank_rm("y ~ arm | id", rows, subgroups="sex", rng=1)
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        result = fit.compare_subgroups()
    assert result.table["estimate"].iloc[0] == 1
    assert 0 < result.table["p_interaction"].iloc[0] < 0.05
    assert [note.partition(":")[0] for note in result.notes] == ["In the subgroup sex = F"]


def test_flags_reach_saved_analysis_and_report(tmp_path, capsys):
    trial = make_trial(sizes=(20, 20, 20)).query("week > 0")
    data, saved = tmp_path / "trial.csv", tmp_path / "trial.toml"
    trial.to_csv(data, index=False)
    flags = "--test mean --baseline-column base --subgroups sex --means change --letters arm"
    flags += " --posthoc arm --adjust none --order arm=Placebo,Low,Mid --seed 1 --contrast"
    contrast = "any dose=Low:1/2,Mid:1/2,Placebo:-1"
    assert not main(["run", str(data), FORMULA, "--save", str(saved), *flags.split(), contrast])
    report = io.StringIO()
    Analysis.load(saved).run().report(report, format="md", sensitivity=False)
    fit = mean_rm(FORMULA, trial, baseline_column="base", subgroups="sex", rng=1)
    p_value = fit.compare_subgroups().table["p_interaction"].iloc[0]
    for text in (capsys.readouterr().out, report.getvalue()):
        for expected in ("any dose", "mean changes from baseline", "letter", f"{p_value:.4f}"):
            assert expected in text
    assert "Forest plot" in report.getvalue()
    assert "Each family of follow-up comparisons was adjusted" not in report.getvalue()

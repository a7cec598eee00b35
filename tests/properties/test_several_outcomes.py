import joblib
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_codes,
    get_remedy_options,
    raises_code,
    warns_code,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import FORMULA, build_long_table, generate_trial, generate_values

from nparld_missing import (
    mean_rm,
    paired_test,
    rank_mv,
    rank_rm,
    screen,
)

JOINT = "y0 + y1 ~ group * time | subject"
OPTIONS = {"n_resamples": 499, "rng": 3}


@pytest.mark.parametrize(("formula", "d"), [(JOINT, 3), ("y0 + y1 ~ time | subject", 2)])
def test_rescaling_one_outcome_changes_nothing_in_rank_mv(formula, d):
    data = generate_trial(d=d, outcomes=2)
    usual, scaled = (
        rank_mv(formula, t, **OPTIONS) for t in (data, data.assign(y1=np.exp(data["y1"])))
    )
    assert_frame_equal(scaled.tests, usual.tests)
    assert_frame_equal(scaled.effects, usual.effects)
    assert usual.effects.index.names == (["outcome"] if d == 2 else ["outcome", "group", "time"])


def test_one_outcome_in_rank_mv_is_the_test_of_effects():
    expected = rank_rm(FORMULA, generate_trial(), hypothesis="effect", **OPTIONS)
    assert_frame_equal(rank_mv(FORMULA, generate_trial(), **OPTIONS).tests, expected.tests)


def test_two_conditions_identify_the_shifted_outcome():
    data = generate_trial(sizes=(40,), d=2, outcomes=3)
    data["y1"] += 2 * data["time"]
    result = rank_mv("y0 + y1 + y2 ~ time | subject", data, **OPTIONS)
    assert (result.effects["p_adjusted"] < 0.05).tolist() == [False, True, False]
    assert result.effects.loc["y1", "conf_low"] > 0.5
    assert_allclose(result.posthoc("time")["estimate"], result.params - 0.5)
    assert_allclose(result.posthoc("time")["p_adjusted"], result.effects["p_adjusted"])
    assert_frame_equal(
        result.test_contrast(result.contrast_matrix("time")), result.tests.loc["time"]
    )


@pytest.mark.parametrize("resampling", ["parametric", "wild"])
@pytest.mark.parametrize("factor", [1e-9, 1e12])
@pytest.mark.parametrize("sizes", [(9, 11), (3, 3)])
def test_rescaling_one_outcome_changes_neither_wts_nor_mats_of_means(resampling, factor, sizes):
    data = generate_trial(outcomes=2, sizes=sizes, d=4, missing=0.2 * (sizes[0] > 3))
    usual, scaled = (
        mean_rm(JOINT, t, resampling=resampling, **OPTIONS).tests.drop(index="ATS", level="test")
        for t in (data, data.assign(y1=data["y1"] * factor))
    )
    assert_frame_equal(scaled, usual, rtol=1e-7)


def test_large_offset_barely_moves_the_statistics_of_means():
    usual, moved = (
        mean_rm(FORMULA, t, **OPTIONS)
        for t in (generate_trial(), generate_trial().eval("score = score + 1e9"))
    )
    assert_allclose(moved.tests["statistic"], usual.tests["statistic"], rtol=1e-5)


def test_means_of_two_groups_are_welchs_test():
    values, group = generate_values(0, d=1, missing=0)
    result = mean_rm("score ~ group | subject", build_long_table(values, group), n_resamples=0)
    first, second = values[group == 0, 0], values[group == 1, 0]
    welch = stats.ttest_ind(second, first, equal_var=False)
    assert result.pvalues["group"] == pytest.approx(welch.pvalue)
    row = result.posthoc("group").iloc[0]
    assert_allclose(
        row[["conf_low", "conf_high", "p_adjusted"]], [*welch.confidence_interval(), welch.pvalue]
    )
    assert_allclose(result.conf_int().loc[0], stats.ttest_1samp(first, 0).confidence_interval())


def test_cells_mean_has_the_t_interval_of_its_own_values():
    data = generate_trial()
    own = data.query("group == 1 and time == 2")["score"].dropna()
    row = mean_rm(FORMULA, data, n_resamples=0).effects.loc[(1, 2)]
    expected = [own.mean(), own.sem(), *stats.ttest_1samp(own, 0).confidence_interval()]
    assert_allclose(row[["estimate", "std_error", "conf_low", "conf_high"]], expected)


@pytest.mark.parametrize(("n_resamples", "headline"), [(99, "MATS"), (0, "WTS")])
def test_primary_statistic_of_several_means_is_scale_invariant(n_resamples, headline):
    result = mean_rm(JOINT, generate_trial(outcomes=2), n_resamples=n_resamples, statistics=["ATS"])
    assert_allclose(
        result.anova_table["statistic"], result.tests.xs(headline, level="test")["statistic"]
    )


def test_means_reject_infinity_and_note_category_scores():
    data = generate_trial(missing=0)
    with raises_code("infinite-value", column="score", subjects=(1,)) as caught:
        mean_rm(FORMULA, data.assign(score=data["score"].mask(data.index == 4, np.inf)))
    assert ("test", "rank") in get_remedy_options(caught.value)
    words = data.assign(score=np.where(data["score"] > 0, "high", "low"))
    result = mean_rm(FORMULA, words, order={"score": ["low", "high"]}, n_resamples=0)
    find_diagnostic(result.notes, "equally-spaced-scores", scores={"low": 1, "high": 2})


@pytest.fixture(scope="module")
def panel():
    """Each outcome lacks other subjects, and two cannot be tested."""
    data = generate_trial(sizes=(14, 12), d=2, outcomes=10, missing=0.25)
    return data.assign(flat=1.0, words="x")


NAMES = ["flat", *(f"y{k}" for k in range(10)), "words"]


@pytest.mark.parametrize("test", [rank_rm, mean_rm])
def test_each_screen_row_equals_separate_call(panel, test):
    table = screen("~ group * time | subject", panel, NAMES, test=test, adjust="fdr_bh", **OPTIONS)
    assert table.columns.tolist() == ["statistic", "p_value", "p_adjusted", "error"]
    for name in NAMES[1:-1]:
        single = test(f"{name} ~ group * time | subject", panel, **OPTIONS).anova_table
        assert_frame_equal(
            table.loc[name, ["statistic", "p_value"]],
            single[["statistic", "p_value"]],
            check_exact=True,
        )
    for _, own in table[table["error"].isna()].groupby("term"):
        assert_allclose(own["p_adjusted"], multipletests(own["p_value"], method="fdr_bh")[1])
    for name, code in (("flat", "constant-outcome"), ("words", "unordered-values")):
        with raises_code(code) as caught:
            test(f"{name} ~ group * time | subject", panel, **OPTIONS)
        assert table.loc[(name, "time"), "error"] == str(caught.value)
    assert table.loc[["flat", "words"], "p_adjusted"].isna().all()


@pytest.mark.parametrize("method", ["auto", "rank"])
def test_paired_screen_equals_separate_calls(panel, method):
    table = screen(
        "~ time | subject", panel, NAMES[1:-1], test=paired_test, method=method, **OPTIONS
    )
    separate_results = [
        paired_test(f"{n} ~ time | subject", panel, method=method, **OPTIONS) for n in NAMES[1:-1]
    ]
    assert table[["statistic", "p_value"]].values.tolist() == [
        [s.statistic, s.pvalue] for s in separate_results
    ]


def test_screen_does_not_depend_on_n_jobs(panel):
    one, two = (
        screen("~ group * time | subject", panel, NAMES, n_jobs=k, **OPTIONS) for k in (1, 2)
    )
    assert_frame_equal(one, two)


def test_screen_runs_on_a_dask_cluster(panel):
    from dask.distributed import Client, LocalCluster, get_task_stream

    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with (
        cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        get_task_stream() as tasks,
    ):
        table = screen("~ group * time | subject", panel, NAMES, n_jobs=-1, **OPTIONS)
    assert tasks.data
    assert_frame_equal(table, screen("~ group * time | subject", panel, NAMES, **OPTIONS))


def test_worker_is_sent_its_own_columns_only(monkeypatch):
    import pickle

    data, sizes, delayed = generate_trial(sizes=(100,), d=2, outcomes=64), [], joblib.delayed

    def record_payload_size(work):
        return lambda *batch: (sizes.append(len(pickle.dumps(batch))), delayed(work)(*batch))[1]

    monkeypatch.setattr(joblib, "delayed", record_payload_size)
    screen("~ time | subject", data, [f"y{k}" for k in range(64)], n_resamples=0)
    assert len(sizes) == 8
    assert max(sizes) < data.memory_usage().sum() / 4


def test_screen_warns_of_too_few_resamples_and_its_advice_suffices():
    data, names = generate_trial(sizes=(30,), d=2, outcomes=20), [f"y{k}" for k in range(20)]
    data["y0"] += 9 * data["time"]
    with warns_code("too-few-resamples") as caught:
        screen("~ time | subject", data, names, n_resamples=99, rng=0)
    assert ("n_resamples", 400) in get_remedy_options(find_diagnostic(caught, "too-few-resamples"))
    table = screen("~ time | subject", data, names, n_resamples=400, rng=0)
    assert table.loc[("y0", "time"), "p_adjusted"] <= 0.05
    assert "too-few-resamples" not in get_codes(table.attrs["notes"])


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"outcomes": ["y0", "Y1"]}, "unknown-column", {"column": "Y1"}),
        ({"outcomes": ["y0", "y0"]}, "duplicate-outcome", {"column": "y0"}),
        ({"outcomes": []}, "invalid-option", {"option": "outcomes"}),
        ({"outcomes": ["y0"], "adjust": "tukey"}, "invalid-option", {"option": "adjust"}),
        ({"outcomes": ["y0"], "test": print}, "invalid-option", {"option": "test"}),
        ({"outcomes": ["y0"], "method": "rank"}, "unknown-option", {"option": "method"}),
        ({"outcomes": ["y0"], "n_jobs": 0}, "invalid-option", {"option": "n_jobs"}),
    ],
)
def test_screen_rejects_invalid_arguments(panel, options, code, fields):
    with raises_code(code, **fields):
        screen("~ time | subject", panel, **options)


def test_screen_keeps_the_notes_on_different_factors_apart():
    index = pd.MultiIndex.from_product([range(12), range(3)], names=["id", "time"])
    data = index.to_frame(index=False).assign(site=lambda frame: frame["id"] % 3)
    values = np.random.default_rng(0).normal(size=len(data))
    data["a"] = np.where((data["site"] == 2) | (data["time"] == 2), np.nan, values)
    data["b"] = np.where(data["time"] == 0, np.nan, values)
    notes = screen("~ site * time | id", data, ["a", "b"], n_resamples=0).attrs["notes"]
    find_diagnostic(notes, "unused-levels", factor="site", levels=[2], outcomes=("a",))
    find_diagnostic(notes, "unused-levels", factor="time", levels=[2], outcomes=("a", "b"))

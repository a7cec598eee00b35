"""The choice that assume="auto" makes, and the selection of scenarios."""

import numpy as np
import pytest
from diagnostic_support import find_diagnostic, get_remedy_options, raises_code
from pandas.testing import assert_frame_equal
from support import FORMULA, SKIN, build_long_table, read_shared_file
from unequal_covariance_trials import generate_unequal_covariance_trial

from nparld_missing import Analysis, load_example, mean_rm, rank_mv, rank_rm, screen
from nparld_missing.inference.assumption import select_mar_in_batch
from nparld_missing.options import AnalysisSpec
from nparld_missing.stats.batch import TrialBatch

DROPOUT = "outcome-dependent-dropout"
RELATED = generate_unequal_covariance_trial(60, rho=(0.8, 0.8))

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.InferenceWarning")


def get_summary_text(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
@pytest.mark.parametrize(
    ("data", "options", "expected", "reason"),
    [
        (load_example(), {}, "mcar", "not below its threshold of 0.025"),
        (load_example(), {"baseline": 0}, "mar", "has a baseline"),
        (
            RELATED.assign(age=RELATED["subject"] % 7),
            {"covariates": "age"},
            "mar",
            "has covariates",
        ),
        (RELATED, {}, "mar", ", below its threshold of 0.025"),
        (RELATED, {"baseline": 0, "replicates": "subjects"}, "mcar", "not support replicates"),
    ],
    ids=["plain", "baseline", "covariates", "dropout", "replicates"],
)
def test_auto_equals_the_selected_assumption(analysis, data, options, expected, reason, tmp_path):
    options = {**options, "n_resamples": 99, "rng": 0}
    auto, explicit = (analysis(FORMULA, data, assume=x, **options) for x in ("auto", expected))
    assert auto.assume == explicit.assume == expected
    assert_frame_equal(auto.tests, explicit.tests)
    assert_frame_equal(auto.effects, explicit.effects)
    assert reason in get_summary_text(auto)
    assert "Selected because" not in get_summary_text(explicit)
    if analysis is mean_rm:
        report = auto.report(tmp_path / "report.md", sensitivity=False).read_text()
        assert reason in " ".join(report.split())


def test_skin_trial_stays_mcar():
    fit = rank_rm(SKIN, read_shared_file("skin.csv"), n_resamples=0)
    assert (fit.assume, round(fit.missingness().dropout_pvalue, 3)) == ("mcar", 0.039)


def test_joint_rank_test_stays_mcar():
    assert rank_mv(FORMULA, RELATED, n_resamples=0).assume == "mcar"


def test_fallback_warns_with_the_remedy_of_the_conflict():
    fit = mean_rm(FORMULA, RELATED, resampling="permutation", n_resamples=99)
    assert fit.assume == "mcar"
    assert get_remedy_options(find_diagnostic(fit.notes, DROPOUT)) == [("resampling", None)]


@pytest.mark.parametrize("code", ["sparse-strata", "limit-exceeded"])
def test_auto_falls_back_where_mar_raises_for_the_data(code):
    shape = (24, 3 if code == "sparse-strata" else 102)
    data = build_long_table(np.random.default_rng(0).normal(size=shape), np.arange(24) % 2)
    options = {"baseline": 0, "n_resamples": 0, "statistics": ()}
    if code == "sparse-strata":
        data["site"] = (data["subject"] // 4).clip(upper=3)
        options["strata"] = "site"
    with raises_code(code):
        rank_rm(FORMULA, data, assume="mar", **options)
    assert rank_rm(FORMULA, data, **options).assume == "mcar"


def test_covariates_without_groups_raise_where_mar_does():
    with raises_code("unsupported-replicates"):
        rank_rm("score ~ time | subject", RELATED, baseline=0, replicates="subjects")


def test_screen_divides_the_threshold_by_its_outcomes():
    p_value = rank_rm(FORMULA, RELATED, n_resamples=0).missingness().dropout_pvalue
    max_count = int(0.025 / p_value)
    assert 1 <= max_count < 100
    for count, assume in [(max_count, "mar"), (max_count + 1, "mcar")]:
        columns = {f"y{index}": RELATED["score"] for index in range(count)}
        data = RELATED.assign(**columns)
        table = screen("~ group * time | subject", data, list(columns), n_resamples=0)
        expected = rank_rm(FORMULA, RELATED, assume=assume, n_resamples=0).anova_table
        assert table.loc["y0", "statistic"].tolist() == pytest.approx(list(expected["statistic"]))


def test_batch_of_trials_selects_like_single_fits():
    tables = [generate_unequal_covariance_trial(20, rho=(0.8, 0.8), seed=seed) for seed in range(8)]
    values = np.array([table["score"].to_numpy().reshape(-1, 4) for table in tables])
    batch = TrialBatch(values, np.repeat([0, 1], 20))
    actual = select_mar_in_batch(AnalysisSpec().with_defaults(), batch)
    fits = [rank_rm(FORMULA, table, n_resamples=0) for table in tables]
    assert 0 < actual.sum() < len(fits)
    assert actual.tolist() == [fit.assume == "mar" for fit in fits]


def test_scenarios_key_selects_the_rows_of_the_report(tmp_path):
    keys = {"baseline": 0, "better": "lower", "resamples": 0, "sensitivity": True}
    analysis = Analysis(formula=FORMULA, scenarios=["copy-increments", "copy-reference"], **keys)
    text = analysis.run(load_example()).report(tmp_path / "report.md").read_text()
    assert text.index("| Copy increments") < text.index("| Copy reference")
    assert "jump to reference" not in text.lower()


def test_invalid_scenarios_raise():
    fit = mean_rm(FORMULA, load_example(), n_resamples=0)
    with raises_code("invalid-option", option="scenarios"):
        fit.sensitivity(scenarios=["copy-refrence"])
    with raises_code("ranks-required", option="scenarios"):
        fit.sensitivity(scenarios="worst-value")


def test_unknown_visit_order_takes_the_compared_visit_as_the_last():
    data = load_example()
    renamed = data.assign(time=data["time"].map({0: "pear", 2: "plum", 4: "quince", 8: "apple"}))
    fit, expected = (mean_rm(FORMULA, table, n_resamples=0) for table in (renamed, data))
    assert_frame_equal(fit.sensitivity(at="apple").scenarios, expected.sensitivity().scenarios)
    with raises_code("level-order-required"):
        fit.sensitivity(at="apple", scenarios="copy-increments")

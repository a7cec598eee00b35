"""An analysis gives what the functions give."""

import io
from pathlib import Path

import pandas as pd
import pytest
from diagnostic_support import raises_code, warns_code
from follow_up_support import get_follow_ups
from pandas.testing import assert_frame_equal
from support import FORMULA, ROOT

import nparld_missing as nm
from nparld_missing import Analysis

TRIAL = nm.load_example().astype({"group": str})
TRIAL["site"] = pd.factorize(TRIAL["subject"])[0] % 2
INPUTS = ROOT / "tests" / "inputs"


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_analysis(data=TRIAL, formula=FORMULA, **keys):
    return Analysis(formula=formula, resamples=0, seed=1, **keys).run(data)


@pytest.mark.parametrize(
    ("test", "function", "formula", "options"),
    [
        ("rank", nm.rank_rm, FORMULA, {"baseline": 0, "assume": "mar", "better": "lower"}),
        ("mean", nm.mean_rm, FORMULA, {"resampling": "wild", "alpha": 0.1}),
        ("multivariate", nm.rank_mv, "score + sleep ~ group * time | subject", {}),
        ("paired", nm.paired_test, "score ~ time | subject", {"order": {"time": [8, 0]}}),
    ],
)
def test_every_test_accepts_every_data_source(test, function, formula, options):
    ends = TRIAL[TRIAL["time"].isin([0, 8])]
    expected = function(formula, ends, rng=3, n_resamples=99, **options)
    TRIAL.to_csv("t.csv", index=False)
    keys = {"where": "time=0,8", "seed": 3, "resamples": 99}
    analysis = Analysis(test=test, formula=formula, **keys, **options)
    with open("t.csv", "rb") as file:
        for data in (TRIAL, "t.csv", Path("t.csv"), file, io.StringIO(TRIAL.to_csv())):
            result = analysis.run(data)
            assert type(result) is type(expected)
            assert_frame_equal(result.tidy(), expected.tidy())


def test_run_without_data_raises():
    with raises_code("missing-option", option="file"):
        Analysis(formula=FORMULA).run()


@pytest.mark.parametrize("name", ["code-999.csv", "code-999-labelled.sav"])
@pytest.mark.filterwarnings("ignore::nparld_missing.FileWarning")
def test_missing_value_codes_apply_to_dataframe(name):
    table = nm.read_data(INPUTS / name)
    before = table.copy()
    result = Analysis(formula="y ~ arm * visit | id", na=999, resamples=0).run(table)
    clean = nm.rank_rm("y ~ arm * visit | id", pd.read_csv(INPUTS / "clean.csv"), n_resamples=0)
    assert_frame_equal(result.anova_table, clean.anova_table)
    assert_frame_equal(table, before)


def test_reader_diagnostics_are_warnings():
    with warns_code("unmatched-na-values"):
        Analysis(formula=FORMULA, na=-5, resamples=0).run(TRIAL)


@pytest.mark.parametrize("at", [4, 4.0, "4", "4.0", "4e0", {"time": "4.00"}])
def test_number_spellings_select_same_level(at):
    result = run_analysis(at=at, baseline="0.0", order={"time": ["0.0", "2", 4.0, 8]})
    assert result.comparison.at == 4 and result.design.levels["time"] == [2, 4, 8]


def test_text_that_only_looks_like_a_number_stays_text():
    doses = TRIAL.assign(group=TRIAL["group"].map({"placebo": "1.1", "drug": "1.10"}))
    assert run_analysis(doses, reference="1.10").comparison.reference == "1.10"
    assert run_analysis(doses, reference=1.1).comparison.reference == "1.1"


def test_a_level_may_start_with_the_name_of_its_factor():
    doses = TRIAL.assign(group=TRIAL["group"].map({"placebo": "group=0", "drug": "group = 5"}))
    # That is how the command reads --reference 'group = 5'.
    assert run_analysis(doses, reference={"group": 5}).comparison.reference == "group = 5"


def test_follow_ups_match_result_methods():
    comparison_keys = {"baseline": 0, "reference": "drug", "better": "lower", "at": 4}
    fit = nm.rank_rm(FORMULA, TRIAL, n_resamples=0, rng=1, **comparison_keys)
    visits = {"factor": "time", "by": "group", "contrast": "sequential"}
    follow_up_keys = {"win_probability": "group", "posthoc": ["group", visits], "sensitivity": True}
    tables, sensitivities = get_follow_ups(
        run_analysis(
            **comparison_keys, **follow_up_keys, by="time", alternative="less", deltas=[0, 1]
        )
    )
    wins = fit.win_probability("group", "time", reference="drug", better="lower")
    assert_frame_equal(tables[0], wins)
    assert_frame_equal(tables[1], fit.posthoc("group", "time", alternative="less"))
    assert_frame_equal(tables[2], fit.posthoc(**visits))
    expected_sensitivity = fit.sensitivity(
        "group", reference="drug", better="lower", at=4, deltas=[0, 1]
    )
    assert_frame_equal(sensitivities[0].grid, expected_sensitivity.grid)


CODED = TRIAL.assign(group=TRIAL["group"].map({"placebo": 0, "drug": 8}))
BY_SITE = "score ~ group * site * time | subject"
DUNNETT = {"contrast": "dunnett"}


@pytest.mark.parametrize(
    ("keys", "control", "first_row"),
    [
        ({"reference": 8}, ("group", 8), None),
        ({"reference": 8, "posthoc": "time"}, ("group", 8), "2 - 0"),
        ({"reference": 8, "posthoc": "group", **DUNNETT}, ("group", 8), "0 - 8"),
        ({"reference": 8, "posthoc": "time", **DUNNETT}, None, "0 - 8"),
        ({"reference": 8, "win_probability": "time"}, None, "0 vs 8"),
        ({"reference": {"group": 8}, "posthoc": "time", **DUNNETT}, ("group", 8), "2 - 0"),
        ({"reference": {"time": 8}, "posthoc": "time", **DUNNETT}, None, "0 - 8"),
        (
            {"reference": 8, "posthoc": "time", **DUNNETT, "sensitivity": "group", "deltas": [0]},
            ("group", 8),
            "0 - 8",
        ),
        ({"formula": BY_SITE, "reference": 1, "posthoc": "site", **DUNNETT}, None, "0 - 1"),
        ({"formula": BY_SITE, "reference": 0, "win_probability": "site"}, ("site", 0), "1 vs 0"),
    ],
)
def test_the_reference_is_the_control_unless_a_follow_up_means_another_factor(
    keys, control, first_row
):
    result = run_analysis(CODED, **keys)
    comparison = result.comparison
    if control is None:
        assert "reference" in comparison.guessed
    else:
        assert (comparison.factor, comparison.reference) == control
        assert "reference" not in comparison.guessed
    tables, _ = get_follow_ups(result)
    assert [table.index[0] for table in tables] == ([first_row] if first_row else [])


@pytest.mark.parametrize("keys", [{}, {"posthoc": "time"}, {"posthoc": "time", **DUNNETT}])
def test_unknown_reference_raises(keys):
    with raises_code("unknown-level", level="Placebo"):
        run_analysis(reference="Placebo", **keys)


def test_the_treatment_of_a_crossover_has_a_control_though_it_is_within_subjects():
    keys = {"period": "period", "reference": "T", "win_probability": "trt"}
    result = run_analysis(pd.read_csv(INPUTS / "crossover.csv"), "y ~ trt | id", **keys)
    assert (result.comparison.reference, result.comparison.guessed) == ("T", ())
    assert get_follow_ups(result)[0][0].index.tolist() == ["R vs T"]


def test_every_treated_group_gets_its_sensitivity_analysis():
    doses = TRIAL.assign(group=TRIAL["group"].mask(TRIAL["group"].eq("drug") & TRIAL["site"], "hi"))
    keys = {"reference": "placebo", "sensitivity": "group", "deltas": [0]}
    _, both = get_follow_ups(run_analysis(doses, **keys))
    _, (one,) = get_follow_ups(run_analysis(doses, **keys, level="hi"))
    assert len(both) == 2
    assert_frame_equal(both[1].scenarios, one.scenarios)


def test_to_python_runs_same_analysis(capsys):
    TRIAL.to_csv("it's.csv", index=False)
    keys = {"where": ["time!=2"], "order": {"group": ["placebo", "drug"]}, "resamples": 0}
    analysis, names = Analysis(file="it's.csv", formula=FORMULA, seed=1, **keys), {}
    *steps, report = analysis.to_python().splitlines()
    exec("\n".join(steps), names)
    assert names["analysis"] == analysis and report == 'result.report("report.html")'
    assert capsys.readouterr().out.strip() == analysis.run().conclusion()

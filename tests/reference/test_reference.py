"""Agreement with the R packages. Each reference file names its source."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SKIN, read_shared_file

from nparld_missing import mean_rm, paired_test, rank_mv, rank_rm

CASES = [
    "skin",
    "skin_moderate",
    "dental",
    "panic",
    "panic2",
    "rat",
    "tree",
    "plasma",
    "amylase",
    "shoulder",
    "respiration",
    "edema",
]


def fit_case(name, **options):
    cases = read_shared_file("rank_rm.json")["cases"]
    assert list(cases) == CASES
    case = cases[name]
    data = read_shared_file(case["file"])
    data = data.query(case["query"]) if case["query"] else data
    return case, rank_rm(case["formula"], data, n_resamples=0, **options)


def find_term(term, fit):
    return next(own for own in fit.pvalues.index if set(own.split(":")) == set(term.split(":")))


@pytest.mark.parametrize("name", CASES)
def test_tests_and_effects_equal_nparld(name):
    case, fit = fit_case(name)
    columns = {
        "statistic": "statistic",
        "df": "df",
        "p": "p_asymptotic",
        "df_denom": "df_denom",
        "p_with_df_denom": "p_box",
    }
    assert len(fit.anova_table) == len(case["tests"])
    for term, tests in case["tests"].items():
        for test, expected_values in tests.items():
            row = fit.tests.loc[(find_term(term, fit), test)]
            assert_allclose(
                [row[columns[key]] for key in expected_values],
                list(expected_values.values()),
                rtol=1e-8,
            )
    effects = fit.effects
    assert len(effects) == len(case["effects"])
    for cell in case["effects"]:
        key = tuple(cell[factor] for factor in effects.index.names)
        row = effects.loc[key if len(key) > 1 else key[0]]
        for column in set(cell) - set(effects.index.names):
            # The standard errors are printed to ten decimals.
            assert_allclose(
                row[column], cell[column], rtol=1e-8, atol=5e-11 * (column == "std_error")
            )


@pytest.mark.parametrize("name", CASES[:8])
def test_simple_effects_and_trends_equal_nparld(name):
    case, fit = fit_case(name)
    by = "group" if fit.design.between else None
    for level, expected_values in case.get("time_within_group", {}).items():
        own = fit.simple_effects("time", by).loc[level]
        actual = [own.loc["ATS", "statistic"], own.loc["ATS", "df"], own.loc["WTS", "statistic"]]
        assert_allclose(
            actual,
            [expected_values["ATS"], expected_values["df"], expected_values["WTS"]],
            rtol=1e-8,
        )
    for level, expected_values in case["increasing_trend"].items():
        row = fit.trend("time", by=by, alternative="greater").loc[level if by else "time"]
        assert_allclose(
            row.iloc[:3],
            [expected_values["statistic"], expected_values["df"], expected_values["p"]],
            rtol=1e-8,
        )


@pytest.mark.parametrize("hypothesis", ["distribution", "effect"])
def test_pseudo_ranks_equal_nparld(hypothesis):
    for name, terms in read_shared_file("unweighted.json")[f"hypothesis={hypothesis}"].items():
        _, fit = fit_case(name, hypothesis=hypothesis, effect="unweighted")
        for term, expected_values in terms.items():
            row = fit.anova_table.loc[find_term(term, fit)]
            assert_allclose(
                row[["statistic", "df"]],
                [expected_values["ATS"], expected_values["df"]],
                rtol=0,
                atol=5.01e-5,
            )


def test_logit_intervals_equal_nparld():
    expected_values, (_, fit) = (
        read_shared_file("unweighted.json")["dental_effects"],
        fit_case("dental", hypothesis="effect"),
    )
    assert_allclose(fit.params, expected_values["estimate"], atol=5.01e-5)
    assert_allclose(fit.bse, expected_values["std_error"], atol=5.01e-5)
    assert_allclose(fit.conf_int().iloc[0], expected_values["first_logit_interval"], atol=5.01e-5)


def test_tukey_contrasts_equal_nparcomp():
    reference, table = read_shared_file("posthoc.json"), fit_case("panic")[1].posthoc("time")
    assert table.index.tolist() == [row["contrast"] for row in reference["contrasts"]]
    precision = {
        "estimate": 1e-6,
        "statistic": 1e-6,
        "conf_low": 2e-3,
        "conf_high": 2e-3,
        "p_adjusted": 2e-3,
    }
    for column, error in precision.items():
        assert_allclose(
            table[column], [row[column] for row in reference["contrasts"]], rtol=0, atol=error
        )


def test_skin_trials_bootstrap_p_values():
    # From the formulas at 50,000 resamples; the paper prints .043, .027 and .029 from 999.
    fit = rank_rm(SKIN, read_shared_file("skin.csv").query("stage == 3"), n_resamples=50_000, rng=0)
    assert_allclose(fit.tests.loc["group:time", "p_bootstrap"], [0.045, 0.031, 0.032], atol=0.004)


def test_means_equal_manova_rm():
    reference = read_shared_file("mean_rm.json")
    tests = mean_rm(reference["formula"], read_shared_file(reference["file"]), n_resamples=0).tests
    for term, f in reference["tests"].items():
        actual = tests.loc[term].loc[["WTS", "ATS"], ["statistic", "df"]]
        assert_allclose(actual, [[f["WTS"], f["df_wts"]], [f["ATS"], f["df_ats"]]], rtol=1e-6)


def run_paired_test(name, **options):
    data = read_shared_file(f"{name}.csv")
    return paired_test(x=data.iloc[:, 0], y=data.iloc[:, 1], n_resamples=40_000, rng=0, **options)


def compute_monte_carlo_tolerance(p):
    """Three standard errors of two runs, the smaller of 10,000 resamples, and the rounding."""
    return 3 * np.sqrt(2 * p * (1 - p / 2) * (1 / 10_000 + 1 / 40_000)) + 5e-4


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("kps", "weighted-permutation"),
        ("kps", "lin-stivers"),
        ("kps", "kim"),
        ("coyote", "weighted-permutation"),
    ],
)
def test_pairs_with_unpaired_observations_in_both_arms(name, method):
    reference, result = read_shared_file("paired.json")[name], run_paired_test(name, method=method)
    expected_values = reference[method]
    assert list(result.counts) == reference["counts"]
    assert result.statistic == pytest.approx(expected_values["statistic"], abs=1e-6)
    error = compute_monte_carlo_tolerance(expected_values["p"]) if "permutation" in method else 1e-6
    assert result.pvalue == pytest.approx(expected_values["p"], abs=error)


def test_migraine_study():
    expected_values = read_shared_file("paired.json")["migraine"][
        "multiplication, hypothesis=effect"
    ]
    result = run_paired_test("migraine", method="multiplication", hypothesis="effect")
    for part, row in result.tests.iterrows():
        assert row["statistic"] == pytest.approx(expected_values[f"{part}_statistic"], abs=1e-6)
        assert row["p_value"] == pytest.approx(
            expected_values[f"{part}_p"],
            abs=compute_monte_carlo_tolerance(expected_values[f"{part}_p"]),
        )
    assert result.pvalue == result.tests["p_value"].max() ** 2 == result.statistic**2
    long = read_shared_file("migraine.csv").dropna().reset_index().melt("index")
    joint = rank_mv("value ~ variable | index", long, n_resamples=0)
    assert joint.anova_table["statistic"].item() == pytest.approx(
        expected_values["paired_statistic"] ** 2, rel=1e-6
    )


def test_tp53_study():
    reference, tests = (
        read_shared_file("paired.json")["tp53"],
        run_paired_test("tp53", method="bootstrap").tests,
    )
    for name, row in tests.iterrows():
        assert row["statistic"] == pytest.approx(reference["statistic"][name], abs=1e-7)
        assert row["p_value"] == pytest.approx(reference["p"][name], abs=0.03)
    assert run_paired_test("tp53", method="little").statistic == pytest.approx(
        reference["statistic"]["little"], abs=1e-7
    )
    errors = {
        "little-bootstrap": 0.03,
        "complete-t": 5e-4,
        "nct": 5e-4,
        "fisher-pooling": 0.03,
        "npc": 0.03,
    }
    for method, error in errors.items():
        assert run_paired_test("tp53", method=method).pvalue == pytest.approx(
            reference["p"][method], abs=error
        )

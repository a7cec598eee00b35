"""Each known small-sample failure is corrected or has a diagnostic; ordinary results have none."""

import numpy as np
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_codes,
    get_remedy_options,
    has_code,
    record_warnings,
    warns_code,
)
from scipy import stats
from support import FORMULA, build_long_table, generate_values

from nparld_missing import load_example, mean_rm, paired_test, rank_rm


def make_trial_with_pvalue(name, p_value, n, term="time", d=4, outcomes=None):
    """Data whose cell means are moved until that asymptotic p-value is reached."""
    values, group = generate_values(0, sizes=(n, n), d=d, missing=0, outcomes=outcomes)
    values -= np.array([values[group == g].mean(axis=0) for g in (0, 1)])[group]
    pattern = np.arange(d) + 0 * group[:, None] if term == "time" else group[:, None]
    pattern = pattern if outcomes is None else pattern[..., None]
    formula = FORMULA if outcomes is None else FORMULA.replace("score", "y0 + y1")
    test = mean_rm(formula, build_long_table(values + pattern, group), n_resamples=0).tests.loc[
        term, name
    ]
    target = stats.chi2.isf(p_value, test["df"]) / (test["df"] if name == "ATS" else 1)
    return formula, build_long_table(values + pattern * np.sqrt(target / test["statistic"]), group)


def has_liberal_pvalue_note(notes, statistic, term):
    code = "liberal-asymptotic-pvalue"
    return any(has_code(note, code, statistic=statistic) and repr(term) in note for note in notes)


@pytest.mark.parametrize(
    ("n", "d", "p_value", "noted"),
    [
        (10, 4, 0.04, True),
        (10, 4, 0.001, False),
        (10, 4, 0.2, False),
        (100, 4, 0.04, False),
        (10, 8, 0.9, True),
    ],
)
def test_liberal_asymptotic_wts_note(n, d, p_value, noted):
    with record_warnings() as caught:
        fit = mean_rm(*make_trial_with_pvalue("WTS", p_value, n, d=d), n_resamples=99, rng=0)
    assert has_liberal_pvalue_note(fit.notes, "WTS", "time") == noted
    notes = fit.test_contrast(fit.contrast_matrix("time")).attrs["notes"]
    assert any(has_code(n, "liberal-asymptotic-pvalue", statistic="WTS") for n in notes) == noted
    assert not caught


@pytest.mark.parametrize(("name", "outcomes"), [("ATS", None), ("WTS", 2)])
def test_small_sample_warning_for_borderline_pvalue(name, outcomes):
    with warns_code("small-sample-primary-test", statistic=name) as caught:
        mean_rm(*make_trial_with_pvalue(name, 0.045, 6, outcomes=outcomes), n_resamples=0)
    assert "'time'" in str(caught[0]) and get_remedy_options(caught[0]) == [("n_resamples", 9999)]
    for p_value, n in (0.06, 6), (0.045, 100):
        formula, data = make_trial_with_pvalue(name, p_value, n, outcomes=outcomes)
        with record_warnings() as caught:
            mean_rm(formula, data, n_resamples=0)
        assert not caught


def test_liberal_asymptotic_ats_note():
    fit = mean_rm(*make_trial_with_pvalue("ATS", 0.04, 6, "group"), rng=0)
    assert fit.pvalues["group"] > 0.05
    assert has_liberal_pvalue_note(fit.notes, "ATS", "group")


def test_liberal_mats_note():
    values, group = generate_values(0, sizes=(7, 7), d=4, missing=0)
    outcomes = set()
    for shift in np.arange(0.5, 2.5, 0.1):
        fit = rank_rm(
            FORMULA,
            build_long_table(values + shift * group[:, None], group),
            n_resamples=999,
            rng=0,
        )
        notes, p = fit.notes, fit.tests.loc["group", "p_bootstrap"]
        alone = bool(p["MATS"] <= 0.05 < p["ATS"])
        assert any(note.code == "liberal-mats" and "'group'" in note for note in notes) == alone
        outcomes.add(alone)
    assert outcomes == {True, False}


@pytest.mark.parametrize(("n", "n_resamples", "expected"), [(5, 0, [5]), (6, 0, []), (5, 99, [])])
def test_very_small_group_note(n, n_resamples, expected):
    data = build_long_table(*generate_values(0, sizes=(n, 9)))
    notes = rank_rm(FORMULA, data, n_resamples=n_resamples, rng=0).notes
    assert [note.fields["count"] for note in notes if note.code == "very-small-group"] == expected


@pytest.mark.parametrize(
    ("sizes", "draws"),
    [((4, 4), "all 70 arrangements"), ((8, 16), "999 random permutations"), ((8, 8), None)],
)
def test_summary_and_report_state_the_permutation_test(sizes, draws, tmp_path):
    fit = rank_rm(
        FORMULA, build_long_table(*generate_values(0, sizes, missing=0)), n_resamples=999, rng=0
    )
    fit.report(tmp_path / "report.md")
    for text in str(fit.summary()), (tmp_path / "report.md").read_text(encoding="utf-8"):
        text = " ".join(text.split())
        assert draws in text if draws else "permutation" not in text.lower()


@pytest.mark.parametrize(
    ("analysis", "period", "is_warned"),
    [(mean_rm, 10, True), (mean_rm, 2, False), (rank_rm, 10, False)],
)
def test_conclusion_doubts_mean_difference_of_rare_binary_value(analysis, period, is_warned):
    events = 1.0 * (np.arange(80) % period == 0)
    data = build_long_table(events[:, None], np.repeat([0, 1], [20, 60]))
    fit = analysis("score ~ group | subject", data, reference=0, n_resamples=0)
    assert ("is rare" in str(fit.conclusion())) == is_warned


@pytest.mark.parametrize(
    ("n", "n_resamples", "noted"), [(10, 0, True), (10, 99, False), (30, 0, False)]
)
def test_small_sample_multiplicity_note(n, n_resamples, noted):
    fit = rank_rm(
        FORMULA, build_long_table(*generate_values(0, (n, n))), n_resamples=n_resamples, rng=0
    )
    notes = fit.posthoc("time", by="group").attrs["notes"]
    assert ("small-sample-multiplicity" in get_codes(notes)) == noted


def test_small_sample_multiplicity_warning_for_borderline_pvalue():
    fit = mean_rm(*make_trial_with_pvalue("ATS", 0.002, 8), n_resamples=0)
    with warns_code("small-sample-multiplicity") as caught:
        table = fit.posthoc("time")
    warning = find_diagnostic(caught, "small-sample-multiplicity")
    assert get_remedy_options(warning) == [("n_resamples", 9999)]
    assert table["p_adjusted"].between(0.005, 0.05).any()


@pytest.mark.parametrize(("n", "noted"), [(6, True), (10, False)])
def test_small_sample_trend_note(n, noted):
    fit = rank_rm(FORMULA, build_long_table(*generate_values(0, (n, n))), n_resamples=0)
    assert ("small-sample-trend" in get_codes(fit.trend("group:time").attrs["notes"])) == noted


def test_skewed_pairs_warn_for_borderline_pvalue():
    x = stats.lognorm.ppf((np.arange(20) + 0.5) / 20, 1)[np.arange(20) * 7 % 20]
    y = np.append(x[:10] + np.tile([1, -1], 5), [np.nan] * 10)
    outcomes = set()
    for shift in (0, 1, 5):
        with record_warnings() as caught:
            fit = paired_test(x=x, y=y + shift, method="little")
        is_borderline = bool(0.005 < fit.pvalue <= 0.05)
        assert "skewed-outcome" in get_codes(fit.notes)
        assert ("skewed-outcome" in get_codes(caught)) == is_borderline
        outcomes.add(is_borderline)
    assert outcomes == {True, False}


def test_default_paired_test_has_no_note_on_skewness():
    x = stats.lognorm.ppf((np.arange(20) + 0.5) / 20, 1)[np.arange(20) * 7 % 20]
    y = np.append(x[:10] + np.tile([1, -1], 5), [np.nan] * 10)
    assert "skewed-outcome" not in get_codes(paired_test(x=x, y=y).notes)


@pytest.mark.parametrize("skewed", [True, False])
def test_skewed_outcome_note_for_nonsignificant_pvalue(skewed):
    formula, data = make_trial_with_pvalue("ATS", 0.09, 20)
    if skewed:
        # Each subject's own level is skewed, which leaves the test of time as it was.
        data["score"] += 5 * stats.lognorm.ppf((data["subject"] + 0.5) / 40, 1)
    assert ("skewed-outcome" in get_codes(mean_rm(formula, data, rng=0).notes)) == skewed


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_example_has_no_diagnostics(analysis, recwarn):
    fit = analysis(FORMULA, load_example(), rng=1)
    tables = fit.posthoc("group", by="time"), fit.trend("group:time")
    assert [*fit.notes, *(note for table in tables for note in table.attrs["notes"])] == []
    assert not recwarn.list

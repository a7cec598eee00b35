"""What conclusions and reports say of crossovers, nested factors and permutations."""

from itertools import product

import literal_crossover as literal
import pandas as pd
import pytest
from diagnostic_support import get_remedy_options, raises_code
from report_text import get_section, has_claim, parse_claims, render_report
from support import ROOT

from nparld_missing import mean_rm, rank_rm
from nparld_missing.cli import main

NESTED = pd.read_csv(ROOT / "tests" / "inputs" / "nested.csv")
DATA = literal.generate_crossover(1, {"AB": 9, "BA": 6}).drop(index=1)
DATA["y"] += 3 * (DATA["treatment"] == "B")
DATA["treatment"] = DATA["treatment"].map({"A": "placebo", "B": "mAb"})


@pytest.mark.parametrize("function", [rank_rm, mean_rm])
@pytest.mark.parametrize(("better", "did"), [("higher", "better"), ("lower", "worse")])
def test_crossover_conclusion_direction_and_carry_over(function, better, did):
    text = function("y ~ treatment | id", DATA, period="period", better=better).conclusion()
    assert parse_claims(text, "crossover-direction") == [(did, "mAb", "placebo")]
    assert has_claim(text, "carry-over") and parse_claims(text, "missing-count") == [(1, 3)]
    assert "group" not in text


def test_cli_report_lists_values_by_sequence_and_period(tmp_path):
    DATA.to_csv(tmp_path / "t.csv", index=False)
    report = tmp_path / "t.md"
    flags = ["--period", "period", "--test", "mean", "--report", str(report)]
    assert main(["run", str(tmp_path / "t.csv"), "y ~ treatment | id", *flags]) == 0
    text = report.read_text(encoding="utf-8")
    section = get_section(text, "periods")
    first = DATA["y"][(DATA["id"] < 9) & (DATA["period"] == 1)]
    assert f"| placebo then mAb | 1 | 9 | 0 | {first.mean():.2f} ({first.std():.2f})" in section
    assert "|  | 2 | 8 | 1 |" in section
    assert "period" in dict(parse_claims(text, "term-significance")) and "Freeman" in text
    assert "bootstrap" not in text.lower() and "Box's" not in text


def test_many_sequences_are_pooled():
    orders = map("".join, product("AB", repeat=5))
    data = literal.generate_crossover(1, dict.fromkeys(orders, 1))
    result = mean_rm("y ~ treatment | id", data, period="period")
    counts = result.describe()["n_obs"].xs(1, level="period")
    assert len(counts) == 25 and counts["other"] == 8 and counts.sum() == 32
    assert "| other |" in render_report(result)


def test_nested_conclusion_has_fixed_levels_and_permutation_pvalue():
    result = mean_rm("y ~ season / site", NESTED, resampling="permutation", n_resamples=999, rng=1)
    text = result.conclusion("summer")
    assert text.index("winter") < text.index("summer")
    assert parse_claims(text, "fixed-levels") == ["site"]
    expected = ("season", round(result.pvalues["season"], 4))
    assert parse_claims(text, "permutation-pvalue") == [expected]


def test_cli_plan_accepts_two_periods(capsys):
    flags = ["--periods", "2", "--shift", "0.5", "--period-effect", "0.3", "--n", "6,8"]
    assert main(["plan", *flags, "--simulations", "5", "--seed", "1"]) == 0
    printed = capsys.readouterr().out
    assert set(parse_claims(printed, "plan-sequences")) == {(6, 8)}
    assert set(parse_claims(printed, "plan-shift")) == {0.5}
    assert set(parse_claims(printed, "plan-period-effect")) == {0.3}


def test_crossover_win_ratio_has_no_interval():
    text = render_report(rank_rm("y ~ treatment | id", DATA, period="period", better="higher"))
    assert "| Win ratio |" in text and has_claim(text, "win-ratio-without-interval")
    assert "Win ratio (95% CI)" not in text


@pytest.mark.parametrize(("column", "is_detected"), [("period", True), ("turn", False)])
def test_reference_without_period_suggests_period(column, is_detected):
    data = DATA.rename(columns={"period": column})
    with raises_code("no-groups") as caught:
        rank_rm("y ~ treatment | id", data, reference="placebo")
    assert (("period", column) in get_remedy_options(caught.value)) == is_detected
    assert "period=" in str(caught.value)

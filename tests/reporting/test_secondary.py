"""One report for a primary outcome and its secondary ones."""

import numpy as np
import pytest
from diagnostic_support import find_diagnostic, get_remedy_filters, raises_code, warns_code
from report_text import (
    has_claim,
    normalize_whitespace,
    parse_claims,
    parse_outcome_rows,
    render_report,
)
from statsmodels.stats.multitest import multipletests
from support import FORMULA

from nparld_missing import Analysis, load_example, mean_rm, rank_rm
from nparld_missing.cli import main

TRIAL = load_example()
TRIAL["mood"] = np.random.default_rng(0).normal(size=len(TRIAL)) + (TRIAL["group"] == "drug")
DESIGN = {"baseline": 0, "n_resamples": 0}


def fit_outcome(outcome, data=TRIAL, analysis=rank_rm, **options):
    return analysis(FORMULA.replace("score", outcome), data, **DESIGN | options)


def get_pvalue(fit, visit):
    return fit.win_probability("group", by="time", reference="placebo").loc[visit, "p_value"].item()


def test_secondary_outcomes_are_adjusted_at_the_primary_visit():
    primary = fit_outcome("score", reference="placebo", better="lower")
    others = [fit_outcome("sleep", better="higher"), fit_outcome("mood")]
    text = render_report(primary, secondary=others, at=4)
    assert parse_claims(text, "outcome-roles")[0] == ("score", "sleep", "mood")
    holm = multipletests([get_pvalue(fit, 4) for fit in others], method="holm")[1]
    rows = parse_outcome_rows(text)
    for name, fit, adjusted in zip(("sleep", "mood"), others, holm, strict=True):
        expected = [f"{p:.4f}" for p in (get_pvalue(fit, 4), max(adjusted, get_pvalue(primary, 4)))]
        assert rows[f"{name} at time 4", "secondary"][-2:] == expected
    expected = {("lower", "score"), ("higher", "sleep"), ("higher", "mood")}
    assert set(parse_claims(text, "winning-direction")) == expected
    assert not has_claim(text.split("### mood")[1].split("**Table")[0], "judgement")
    assert "Westfall, P. H., and Krishen" in text


def test_nonsignificant_primary_blocks_secondary_claim():
    noise = TRIAL.groupby(["group", "time"], observed=True).cumcount() * (TRIAL["time"] + 1) % 25
    primary, secondary = (
        fit_outcome("noise", TRIAL.assign(noise=noise)),
        fit_outcome("score", better="lower"),
    )
    assert get_pvalue(primary, 8) > 0.05 > get_pvalue(secondary, 8)
    assert not has_claim(render_report(primary, secondary=secondary), "arm-direction")
    unadjusted = render_report(primary, secondary=secondary, multiplicity="none")
    assert parse_claims(unadjusted, "arm-direction") == [("drug", "better", "placebo")]
    assert has_claim(unadjusted, "exploratory")


MISMATCH = "secondary-design-mismatch"


@pytest.mark.parametrize(
    ("secondary", "code", "value"),
    [
        (lambda: "sleep", "invalid-option", "secondary"),
        (lambda: fit_outcome("score", analysis=mean_rm), "duplicate-outcome", "score"),
        (lambda: fit_outcome("sleep", reference="drug"), MISMATCH, "drug"),
        (lambda: fit_outcome("sleep", alpha=0.1), MISMATCH, "0.1"),
        (
            lambda: fit_outcome("sleep", TRIAL.assign(group=TRIAL["group"].array[::-1])),
            MISMATCH,
            "sleep",
        ),
    ],
)
def test_mismatched_secondary_fit_raises(tmp_path, secondary, code, value):
    with raises_code(code) as caught:
        fit_outcome("score").report(tmp_path / "r.md", secondary=secondary())
    assert value in str(caught.value)


def test_analysis_matches_functions_for_columns_and_rows():
    keys = {"baseline": 0, "resamples": 0, "better": "higher", "seed": 1}
    names = {"score": "pain", "sleep": "rest"}
    secondary = fit_outcome("sleep", better="lower", outcome_label="rest", outcome_unit="h")
    primary = fit_outcome("score", better="higher", outcome_label="pain")
    expected = parse_outcome_rows(render_report(primary, secondary=secondary))
    assert list(expected) == [("pain at time 8", "primary"), ("rest (h) at time 8", "secondary")]

    keys |= {"secondary_better": {"sleep": "lower"}, "outcome_unit": {"sleep": "h"}}
    by_columns = Analysis(formula=FORMULA, secondary="sleep", outcome_label=names, **keys)
    assert (
        parse_outcome_rows(render_report(Analysis.from_toml(by_columns.to_toml()).run(TRIAL)))
        == expected
    )
    by_rows = Analysis(
        formula=FORMULA.replace("score", "value"),
        where=["variable=score", "time=0,2", "time=4,8"],
        secondary=["variable=sleep"],
        outcome_label={"value": "pain", "sleep": "rest"},
        **keys,
    )
    stacked = TRIAL.melt(["subject", "group", "time"], ["score", "sleep"])
    text = render_report(by_rows.run(stacked))
    assert parse_outcome_rows(text) == expected
    assert parse_claims(text, "row-filter") == [("variable", "score")]


def test_cli_secondary_outcomes_keep_their_own_direction(tmp_path, capsys):
    TRIAL.to_csv(tmp_path / "trial.csv", index=False)
    flags = ["--better", "lower", "--secondary", "sleep,mood", "--multiplicity", "sequence"]
    flags += ["--outcome-label", "pain (0=none)", "--outcome-label", "sleep=rest"]
    assert main(["run", str(tmp_path / "trial.csv"), FORMULA, "--resamples", "0", *flags]) == 0
    printed = capsys.readouterr().out
    assert has_claim(printed, "fixed-sequence") and "pain (0=none)" in normalize_whitespace(printed)
    expected = {("lower", "pain"), ("higher", "rest"), ("higher", "mood")}
    assert set(parse_claims(printed, "winning-direction")) == expected


@pytest.mark.parametrize(
    ("keys", "code", "fields"),
    [
        ({"secondary": "score"}, "duplicate-outcome", {}),
        ({"secondary": "group=drug", "where": "group=drug"}, "duplicate-outcome", {}),
        (
            {"secondary": "sleep", "secondary_better": {"slep": "lower"}},
            "invalid-option",
            {"option": "secondary_better", "value": "slep"},
        ),
        ({"multiplicity": "none"}, "missing-option", {"option": "secondary"}),
        (
            {"secondary": "sleep", "wide": ["a", "b"]},
            "incompatible-options",
            {"options": ("wide", "secondary")},
        ),
        ({"secondary": "slep"}, "unknown-column", {"secondary": "slep"}),
    ],
)
def test_invalid_secondary_keys_raise(keys, code, fields):
    with raises_code(code, **fields):
        Analysis(formula=FORMULA, resamples=0, **keys).run(TRIAL)


def test_row_selected_outcome_has_own_counts_and_warnings():
    stacked = TRIAL.melt(["subject", "group", "time"], ["score", "sleep"])
    stacked.loc[stacked.index[-2:], "variable"] = "Sleep"
    keys = {"formula": FORMULA.replace("score", "value"), "where": ["variable=score", "time!=2"]}
    with warns_code("filter-spelling-variant", secondary="sleep", count=2) as caught:
        text = render_report(Analysis(secondary="variable=sleep", resamples=0, **keys).run(stacked))
    # A filter on that column would change the rows of the primary outcome.
    warning = find_diagnostic(caught, "filter-spelling-variant")
    assert warning.remedies and not get_remedy_filters(warning)
    assert parse_claims(text, "secondary-filter-caution") == [("sleep", 2)]
    ((name, counts),) = parse_claims(text, "secondary-filter-table")
    assert name == "sleep"
    assert f"| variable=sleep | {len(TRIAL) + 2} | 0 |" in counts
    assert f"| time!=2 | {(TRIAL['time'][:-2] == 2).sum()} | 0 |" in counts.replace("\\", "")

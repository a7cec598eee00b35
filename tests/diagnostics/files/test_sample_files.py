"""Files of tests/inputs, from the file to the tests: in Python, and through the CLI."""

import shlex
from dataclasses import dataclass, field

import pandas as pd
import pyreadstat
import pytest
from diagnostic_support import (
    raises_code,
    record_warnings,
    warns_code,
)
from forms import CLEAN, INPUTS
from numpy.testing import assert_allclose

from nparld_missing import mean_rm, rank_rm, read_data, screen
from nparld_missing.cli import main

FORMULA = "y ~ arm * visit | id"
ADAM = "AVAL ~ TRTP * AVISIT | USUBJID"
VISITS = ["Baseline", "Week 4", "Week 8"]


def read_csv(name, **options):
    return pd.read_csv(INPUTS / name, **options)


def read_sav(name):
    return pyreadstat.read_sav(str(INPUTS / name))[0]


def read_stata(name, **options):
    return pd.read_stata(INPUTS / name, convert_dates=False, **options)


def number_visits(table):
    """With visits numbered as they first appear, which in these files is by time."""
    return table.assign(visit=pd.factorize(table["visit"])[0])


def melt_visits(table, *kept):
    return number_visits(table.melt(kept, var_name="visit", value_name="y"))


def create_reshaper(columns, subject="id"):
    return lambda table: table.nparld.to_long(columns, subject, "visit", "y")


@dataclass
class Case:
    name: str
    expected: object
    """Makes the expected long table without this package."""
    diagnostics: dict = field(default_factory=dict)
    """The code of every warning or note, with the names and numbers that its text contains."""
    options: dict = field(default_factory=dict)
    transform: object = lambda table: table
    flags: str = ""
    formula: str = FORMULA
    test: object = rank_rm

    @property
    def ignored_checks(self):
        return [code for code in self.diagnostics if code == "suspected-missing-code"]

    def run(self, data):
        return self.test(self.formula, data, n_resamples=0, ignore_checks=self.ignored_checks)


def create_missing_code_cases(name, code, *labels):
    """The code is a value if its check is ignored; once named, it is missing."""
    return [
        Case(
            name, lambda: CLEAN.fillna(code), {"suspected-missing-code": [str(code), "3", *labels]}
        ),
        Case(name, lambda: CLEAN, {}, {"na_values": {"y": code}}, flags=f"--na {code}"),
    ]


CASES = [
    Case("clean.csv", lambda: CLEAN),
    Case("order-run-in.csv", lambda: number_visits(read_csv("order-run-in.csv"))),
    Case("order-pre-post-op.csv", lambda: number_visits(read_csv("order-pre-post-op.csv"))),
    Case(
        "order-stata-encode.dta",
        lambda: number_visits(read_stata("order-stata-encode.dta")),
        {"levels-sorted-by-time": ["Baseline", "Week 2", "Week 12"]},
    ),
    *create_missing_code_cases("code-999.csv", 999),
    *create_missing_code_cases("code-999.parquet", 999),
    *create_missing_code_cases("code-999-as-text.xlsx", 999),
    *create_missing_code_cases("code-999-labelled.sav", 999, "Missing"),
    *create_missing_code_cases("code-99-is-also-an-id.csv", 99),
    Case(
        "code-9-labelled.dta",
        lambda: read_stata("code-9-labelled.dta", convert_categoricals=False),
        {"suspected-missing-code": ["Not available", "9", "3"]},
    ),
    *(
        Case(
            "code-9-labelled.dta",
            lambda: read_stata("code-9-labelled.dta", convert_categoricals=False).query("y != 9"),
            options={"na_values": {"y": code}},
            flags=f"--na '{code}'",
        )
        for code in (9, "Not available")
    ),
    Case(
        "summary-rows.csv",
        lambda: melt_visits(read_csv("summary-rows.csv", nrows=12), "id"),
        {"skipped-summary-rows": ["15", "16", "'Mean'", "'SD'"]},
        transform=create_reshaper(VISITS),
        flags="--wide 'Baseline,Week 4,Week 8'",
        formula="y ~ visit | id",
    ),
    Case(
        "labels-on-anchors.sav",
        lambda: melt_visits(read_sav("labels-on-anchors.sav"), "id"),
        transform=create_reshaper(["w0", "w4", "w8"]),
        flags="--wide w0,w4,w8 --test mean",
        formula="y ~ visit | id",
        test=mean_rm,
    ),
    Case(
        "labels-uneven-codes.sav",
        lambda: read_sav("labels-uneven-codes.sav"),
        flags="--test mean",
        test=mean_rm,
    ),
    Case(
        "date-out-of-range.dta",
        lambda: read_stata("date-out-of-range.dta"),
        {"date-out-of-range": ["dob"]},
    ),
    Case(
        "arm-on-first-row.csv",
        lambda: number_visits(read_csv("arm-on-first-row.csv").ffill()),
        {"group-filled-from-subject": ["'arm'"]},
    ),
    Case("merged-cells.xlsx", lambda: CLEAN),
    Case("units-row.csv", lambda: CLEAN, {"skipped-description-rows": ["row 2"]}),
    Case(
        "survey-header-rows.csv",
        lambda: CLEAN.rename(columns={"arm": "Q1", "id": "ResponseId"}),
        {"skipped-description-rows": ["2 and 3"]},
        transform=create_reshaper(["Q2_1", "Q2_2", "Q2_3"], "ResponseId"),
        flags="--wide Q2_1 Q2_2 Q2_3",
        formula="y ~ Q1 * visit | ResponseId",
    ),
    Case(
        "two-row-header.xlsx",
        lambda: CLEAN,
        {"joined-header-rows": ["Pain Baseline"]},
        transform=lambda table: table.nparld.to_long(
            pattern="Pain {visit}", subject="id", outcome="y"
        ),
        flags="--wide-pattern 'Pain {visit}'",
    ),
    Case(
        "wide-two-outcomes.csv",
        lambda: pd.wide_to_long(
            read_csv("wide-two-outcomes.csv"), ["pain", "sleep"], "id", "visit", "_w"
        ).reset_index(),
        transform=lambda table: table.nparld.to_long(pattern="{outcome}_{visit}", subject="id"),
        flags="--wide-pattern '{outcome}_{visit}' --test mean",
        formula="I(sleep + pain) ~ arm * visit | id",
        test=mean_rm,
    ),
    Case(
        "two-parameters.xpt",
        lambda: (
            pyreadstat.read_xport(str(INPUTS / "two-parameters.xpt"))[0]
            .query("PARAMCD == 'SYSBP'")
            .assign(AVISIT=lambda table: table["AVISITN"])
        ),
        transform=lambda data: data[data["PARAMCD"] == "SYSBP"],
        flags="--where PARAMCD=SYSBP",
        formula=ADAM,
    ),
    Case("crossover.csv", lambda: read_csv("crossover.csv"), formula="y ~ seq * trt | id"),
    Case(
        "detection-limit.csv",
        lambda: read_csv("detection-limit.csv").replace("<0.5", "0").astype({"y": float}),
        {"detection-limit": ["<0.5", "2", "below"]},
    ),
    Case(
        "ids-1.1-and-1.10.csv",
        lambda: read_csv("ids-1.1-and-1.10.csv", dtype={"id": str}),
        {"ids-kept-as-text": ["1.1 and 1.10"]},
    ),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.name} {case.flags}")


@each_case
def test_sample_file_in_python(case):
    with record_warnings() as recorded:
        data = case.transform(read_data(INPUTS / case.name, **case.options))
        actual = case.run(data)
    expected = case.run(case.expected())
    assert_allclose(actual.tidy()["statistic"], expected.tidy()["statistic"])
    # The order of the visits shows in the effects.
    assert_allclose(actual.effects["estimate"], expected.effects["estimate"])
    codes_by_text = {str(item): item.code for item in [*recorded, *actual.notes]}
    diagnostics = {
        text: code
        for text, code in codes_by_text.items()
        if text not in expected.notes or code == "suspected-missing-code"
    }
    assert list(diagnostics.values()) == list(case.diagnostics)
    assert all(
        part in text for text, code in diagnostics.items() for part in case.diagnostics[code]
    )


@each_case
def test_sample_file_in_cli(case, tmp_path, capsys):
    flags = [*shlex.split(case.flags), "--resamples", "0", "--csv", str(tmp_path / "out.csv")]
    flags += [f"--ignore-checks={code}" for code in case.ignored_checks]
    assert main(["run", str(INPUTS / case.name), case.formula, *flags]) == 0
    expected = case.run(case.expected())
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["statistic"], expected.tidy()["statistic"])
    out, err = capsys.readouterr()
    assert all(
        part in " ".join((out + err).split())
        for parts in case.diagnostics.values()
        for part in parts
    )
    assert err.count(case.name) <= len(case.diagnostics) and "na_values" not in out + err


@pytest.mark.parametrize(
    ("name", "formula", "flags", "parts"),
    [
        ("two-parameters.xpt", ADAM, "", ["'PARAMCD'", "SYSBP"]),
        ("crossover.csv", "y ~ seq + period + trt | id", "", ["y ~ seq * trt"]),
        ("detection-limit.csv", FORMULA, "--test mean", ["'<0.5'", "--test rank"]),
    ],
)
def test_cli_errors_name_the_cause_and_remedy(name, formula, flags, parts, capsys):
    assert main(["run", str(INPUTS / name), formula, *flags.split()]) == 2
    message = capsys.readouterr().err
    assert all(part in message for part in parts) and "--replicates" not in message


def test_screen_names_the_distinguishing_column():
    data = read_data(INPUTS / "two-parameters.xpt")
    data["ONE"] = data["AVAL"].where(data["PARAMCD"] == "SYSBP")
    table = screen("~ TRTP * AVISIT | USUBJID", data, ["AVAL", "ONE", "CHG"], n_resamples=0)
    for name in ("AVAL", "CHG"):
        with raises_code("duplicate-rows") as caught:
            rank_rm(ADAM.replace("AVAL", name), data)
        assert "PARAMCD" in str(caught.value)
        assert set(table.loc[name, "error"]) == {str(caught.value)}
    assert table.loc["ONE", "error"].isna().all()


@pytest.mark.parametrize("labels", [True, False])
def test_level_labelled_unknown_warns_once(labels, tmp_path):
    data = CLEAN.assign(arm=CLEAN["id"].map(lambda k: (1, 2, 9)[k % 3])).fillna(16)
    scale = {"arm": {1: "A", 2: "B", 9: "Unknown"}}
    pyreadstat.write_sav(data, str(tmp_path / "t.sav"), variable_value_labels=scale)
    with warns_code("labelled-missing-level", column="arm", levels=["Unknown"]) as caught:
        rank_rm(FORMULA, read_data(tmp_path / "t.sav", labels=labels), n_resamples=0)
    assert len(caught) == 1


def test_cli_warns_once_for_labelled_missing_code(tmp_path, capsys):
    data = CLEAN.assign(y=CLEAN["y"].mul(4.5).fillna(99))
    scale = {"y": {99: "Missing"}}
    pyreadstat.write_sav(data, str(tmp_path / "t.sav"), variable_value_labels=scale)
    main(["run", str(tmp_path / "t.sav"), FORMULA, "--resamples", "0"])
    assert capsys.readouterr().err.count("'Missing'") == 1

"""What a file says about its rows and values ends in an error, whose remedy gives the truth."""

import datetime
import io
from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from diagnostic_support import find_diagnostic, get_codes, raises_code, record_warnings, warns_code
from forms import create_ods
from openpyxl.worksheet.table import Table
from remedy_case import CLEAN, FORMULA, INPUTS

from nparld_missing import Analysis, rank_rm, read_data
from nparld_missing.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.InferenceWarning")

DEATHS = {"formula": "score ~ group * time | subject", "baseline": 0, "assume": "mar"}
WEEKS = {"formula": "y ~ arm * week | id"}
IS_DEAD = (CLEAN["visit"] == "Week 8") & (CLEAN["id"] < 4)
WITH_WORDS = CLEAN.assign(y=CLEAN["y"].astype(object).mask(IS_DEAD, "Died"))
EVENTS = {"events": ["Died"], "censoring": "none", "better": "lower"}
COUNTS = pd.DataFrame({"arm": [*"AAABBB"], "y": [1, 2, 3] * 2, "n": [9, 5, 0, 3, 6, 8]})


def create_analysis(formula=FORMULA, **keys):
    return Analysis(formula=formula, resamples=0, seed=1, **keys)


def get_win_probability(result):
    return result.compare_groups()["estimate"].iloc[-1]


def compute_win_probability(treated, control):
    return np.mean([(a > b) + (a == b) / 2 for a in treated for b in control])


def apply_remedy(analysis, data, code, index=0):
    with raises_code(code) as caught:
        analysis.run(data)
    return analysis.with_remedy(caught.value.remedies[index]).run(data)


def assert_same_effects(actual, expected):
    np.testing.assert_allclose(actual.effects["estimate"], expected.effects["estimate"])


def to_wide(table):
    return table.pivot(index=["id", "arm"], columns="visit", values="y").reset_index()


@pytest.mark.parametrize(
    ("name", "keys", "code", "index", "expected", "uncorrected"),
    [
        ("stata-deaths.dta", DEATHS, "deaths-as-missing", 1, 0.50, 0.77),
        ("autofilter.xlsx", WEEKS, "filtered-rows", 0, 0.575, 0.79),
        ("frequency-weights.sav", {"formula": "grade ~ arm"}, "frequency-weights", 0, 0.745, 0.5),
        ("date-serials.csv", WEEKS | {"better": "higher"}, "dates-among-numbers", 1, 0.536, 0.71),
    ],
)
def test_sample_file_in_each_interface(name, keys, code, index, expected, uncorrected, capsys):
    keys, path = {"reference": "placebo", "better": "lower", **keys}, INPUTS / name
    result = apply_remedy(create_analysis(**keys), path, code, index)
    assert get_win_probability(result) == pytest.approx(expected, abs=0.005)
    with record_warnings():
        data = read_data(path)
    with raises_code(code):
        rank_rm(data=data, n_resamples=0, **keys)
    ignored = rank_rm(data=data, n_resamples=0, ignore_checks=code, **keys)
    assert get_win_probability(ignored) == pytest.approx(uncorrected, abs=0.005)
    assert main(["run", str(path), keys["formula"]]) == 2
    assert f"--ignore-checks {code}" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("is_scale", [False, True])
@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labelled_death_is_an_event(tmp_path, suffix, is_scale, is_wide):
    clean = CLEAN.assign(y=CLEAN["y"].round() % 3) if is_scale else CLEAN
    code = "d" if suffix == "dta" else -1
    table = clean.astype({"y": object if suffix == "dta" else float})
    table.loc[IS_DEAD, "y"] = code
    names = ["w0", "w4", "w8"] if is_wide else ["y"]
    table = to_wide(table).set_axis(["id", "arm", *names], axis=1) if is_wide else table
    labels = ({0: "none", 1: "mild", 2: "severe"} if is_scale else {}) | {code: "Died"}
    option = "missing_user_values" if suffix == "dta" else "missing_ranges"
    getattr(pyreadstat, f"write_{suffix}")(
        table,
        path := tmp_path / f"t.{suffix}",
        variable_value_labels=dict.fromkeys(names, labels),
        **{option: {name: [code] for name in names}},
    )
    analysis = create_analysis(wide=names if is_wide else None, better="lower")
    with_words = clean.assign(y=clean["y"].astype(object).mask(IS_DEAD, "Died"))
    assert_same_effects(
        apply_remedy(analysis, path, "deaths-as-missing", 1),
        create_analysis(**EVENTS).run(with_words),
    )
    assert_same_effects(
        apply_remedy(analysis, path, "deaths-as-missing", -1),
        create_analysis().run(clean.assign(y=clean["y"].mask(IS_DEAD))),
    )


def test_unlabelled_sas_tag_warns_and_can_be_an_event(tmp_path):
    path = tmp_path / "t.xpt"
    pyreadstat.write_xport(CLEAN.assign(y=CLEAN["y"].mask(IS_DEAD, 256)), path)
    # In IBM floating point, 256 is 0x4310..., and the missing value .D is its letter and zeros.
    path.write_bytes(path.read_bytes().replace(b"\x43\x10" + bytes(6), b"D" + bytes(7)))
    assert read_data(path)["y"].equals(CLEAN["y"].mask(IS_DEAD))
    analysis = create_analysis(better="lower")
    with warns_code("declared-missing-values", values=[".D"]) as warnings:
        analysis.run(path)
    remedy = find_diagnostic(warnings, "declared-missing-values").remedies[0]
    assert_same_effects(
        analysis.with_remedy(remedy).with_changes({"censoring": "none"}).run(path),
        create_analysis(**EVENTS).run(WITH_WORDS),
    )
    with raises_code("deaths-as-missing"):
        create_analysis(events=[".D"], better="lower").run(path)


def test_tags_leave_dates_and_single_precision_numbers_intact(tmp_path):
    table = pd.DataFrame({"y": np.float32([0.8, 9.2, 256]), "day": [0.0, 1.0, 512.0]})
    table.to_stata(buffer := io.BytesIO(), write_index=False, version=118, byteorder="<")
    # These are Stata's .a as a float and as a double.
    data = buffer.getvalue().replace(np.float32(256).tobytes(), bytes.fromhex("0008007f"))
    data = data.replace(np.float64(512).tobytes(), bytes.fromhex("000000000001e07f"))
    frame = read_data(data.replace(b"%10.0g", b"%td\0\0\0"))
    assert frame["y"].tolist()[:2] == [0.8, 9.2]
    assert frame["day"].tolist()[:2] == [datetime.date(1960, 1, 1), datetime.date(1960, 1, 2)]
    assert frame.iloc[2].isna().all()


@pytest.mark.parametrize("owner", ["sheet", "table", None])
def test_only_rows_that_a_filter_hides_are_marked(owner):
    workbook = openpyxl.Workbook()
    sheet = workbook.active
    for row in [("id", "valid"), (1, "yes"), (2, "no"), (3, "yes")]:
        sheet.append(row)
    sheet.row_dimensions[3].hidden = True
    table = Table(displayName="Data", ref="A1:B4")
    table._initialise_columns()
    table.tableColumns[0].name, table.tableColumns[1].name = "id", "valid"
    sheet.add_table(table)
    if owner:
        auto_filter = sheet.auto_filter if owner == "sheet" else table.autoFilter
        auto_filter.ref = "A1:B4"
        auto_filter.add_filter_column(1, ["yes"])
    workbook.save(buffer := io.BytesIO())
    with record_warnings() as warnings:
        frame = read_data(buffer)
    assert get_codes(warnings) == (["filtered-rows"] if owner else [])
    assert list(frame.get("autofilter", [])) == (["visible", "hidden", "visible"] if owner else [])


def test_ods_rows_that_a_filter_hides_are_marked():
    def format_row(text, attributes=""):
        cell = f'<table:table-cell office:value-type="string"><text:p>{text}</text:p>'
        return (
            f"<table:table-row {attributes}>{2 * (cell + '</table:table-cell>')}</table:table-row>"
        )

    rows = [
        format_row("a", 'table:number-rows-repeated="2"'),
        format_row("b", 'table:number-rows-repeated="2" table:visibility="filter"'),
        format_row("c", 'table:visibility="collapse"'),
    ]
    header = format_row("x").replace(">x<", ">w<", 1)
    with warns_code("filtered-rows", count=2):
        frame = read_data(create_ods({"Data": header + "".join(rows)}))
    assert frame.loc[frame["autofilter"] == "hidden", "x"].tolist() == ["b", "b"]


def test_xls_with_a_filter_record_warns():
    data = (INPUTS / "merged-and-error.xls").read_bytes()
    # The records FilterMode and AutoFilterInfo, in a sector of their own.
    records = bytes.fromhex("9b000000 9d000200 0100")
    with warns_code("unread-filter"):
        read_data(data + records.ljust(512, b"\0"), sheet="Data")


def test_users_own_filter_ends_the_error():
    assert create_analysis(**WEEKS, where="valid=yes").run(INPUTS / "autofilter.xlsx").nobs == 90


@pytest.mark.parametrize("labels", [{}, {0: "Niet geselecteerd", 1: "Geselecteerd"}])
def test_spss_filter_variable_in_a_wide_file(tmp_path, labels):
    wide = to_wide(CLEAN).set_axis(["id", "arm", "y_w0", "y_w4", "y_w8"], axis=1)
    wide["filter_$"] = [0, np.nan, *[1] * 10]
    pyreadstat.write_sav(wide, tmp_path / "t.sav", variable_value_labels={"filter_$": labels})
    analysis = create_analysis(wide_pattern="{outcome}_{visit}")
    assert_same_effects(
        apply_remedy(analysis, tmp_path / "t.sav", "filtered-rows"),
        create_analysis().run(CLEAN[CLEAN["id"].isin(wide["id"][2:])]),
    )


@pytest.mark.parametrize("name", ["Freq", "count", "N", "Number of patients", "Anzahl"])
@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ arm | `row number`"])
def test_count_column_is_expanded(name, formula):
    table = COUNTS.rename(columns={"n": name}).assign(percent=COUNTS["n"] / 31)
    result = apply_remedy(create_analysis(formula, better="higher"), table, "frequency-weights")
    expected = compute_win_probability([1] * 3 + [2] * 6 + [3] * 8, [1] * 9 + [2] * 5)
    assert get_win_probability(result) == pytest.approx(expected)
    expanded = table.nparld.expand_counts(name)
    assert_same_effects(rank_rm("y ~ arm", expanded, n_resamples=0), result)


@pytest.mark.filterwarnings("ignore::nparld_missing.FileWarning")
def test_wide_table_of_counts_is_expanded_before_or_after_reshaping():
    index = pd.MultiIndex.from_product([["A", "B"], [1, 2], [1, 2]], names=["arm", "pre", "post"])
    wide = index.to_frame(index=False).assign(Freq=[5, 1, 4, 2, 3, 6, 0, 7])
    formula, visits = "score ~ arm * time | subject", ["pre", "post"]
    literal = wide.loc[wide.index.repeat(wide["Freq"]), ["arm", *visits]].nparld.to_long(visits)
    expected = rank_rm(formula, literal, n_resamples=0)
    result = apply_remedy(create_analysis(formula, wide=visits), wide, "frequency-weights")
    assert_same_effects(result, expected)
    long = wide.nparld.to_long(visits).nparld.expand_counts("Freq")
    assert_same_effects(rank_rm(formula, long, n_resamples=0), expected)
    assert result.nobs == 2 * 28


@pytest.mark.parametrize("name", ["n", "count"])
def test_count_column_beside_own_ids_only_warns(name):
    table = COUNTS.rename(columns={"n": name}).assign(id=range(101, 107))
    with warns_code("frequency-weights", column=name):
        assert rank_rm("y ~ arm | id", table, n_resamples=0).nobs == 6


def test_count_of_each_subject_is_no_weight():
    rng = np.random.default_rng(0)
    for _ in range(20):
        table = pd.DataFrame({"id": range(20), "arm": [*"AB"] * 10, "y": rng.integers(5, size=20)})
        table["count"] = rng.poisson(3, 20)
        assert rank_rm("y ~ arm | id", table, n_resamples=0).nobs == 20


@pytest.mark.parametrize("count", [1.5, -1, np.nan, np.inf, "many"])
def test_invalid_count_names_its_row(count):
    with raises_code("invalid-counts", rows=[1]):
        COUNTS.assign(n=[9, count, 0, 3, 6, 8]).nparld.expand_counts("n")


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(
    ("value", "suffix"),
    [
        (datetime.datetime(2024, 5, 17), "xlsx"),
        (45429, "xlsx"),
        *((text, "csv") for text in ("17. Mai", "17-May", "17.05.2024", "2024-05-17")),
    ],
)
def test_date_among_numbers_is_restored(tmp_path, value, suffix, is_wide):
    table = CLEAN.assign(y=[value, *CLEAN["y"][1:]])
    table, path = to_wide(table) if is_wide else table, tmp_path / f"t.{suffix}"
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    analysis = create_analysis(wide=["Baseline", "Week 4", "Week 8"] if is_wide else None)
    with raises_code("dates-among-numbers", rows=["2 (Baseline)" if is_wide else 2]) as caught:
        analysis.run(path)
    assert "days" not in str(caught.value)
    assert_same_effects(
        analysis.with_remedy(caught.value.remedies[1]).run(path),
        create_analysis().run(CLEAN.assign(y=[17.5, *CLEAN["y"][1:]])),
    )


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta"])
def test_na_among_two_letter_codes_is_ambiguous(tmp_path, suffix):
    table, path = (
        pd.DataFrame({"region": ["NA", "EU", "NA"], "y": [1, 2, 3]}),
        tmp_path / f"t.{suffix}",
    )
    {
        "csv": lambda: table.to_csv(path, index=False),
        "xlsx": lambda: table.to_excel(path, index=False),
        "dta": lambda: pyreadstat.write_dta(table, path),
    }[suffix]()
    with warns_code("ambiguous-na", column="region", count=2):
        assert read_data(path)["region"].isna().sum() == 2
    assert read_data(path, keep_values={"region": "NA"})["region"].tolist() == ["NA", "EU", "NA"]
    assert read_data(path, na_values={"region": "NA"})["region"].isna().sum() == 2
    assert read_data(b'"region","y"\nNA,1\n"EU",2\n')["region"].isna().sum() == 1
    assert read_data(b"arm,y\nNA,1\nDrug,2\n")["arm"].isna().sum() == 1


def test_single_precision_is_read_as_its_shortest_decimal():
    table = pd.DataFrame({"visit": np.float32([0.8, np.nan]), "id": np.float32([123456792, 1])})
    assert read_data(table.to_parquet()).iloc[0].tolist() == [0.8, 123456792]
    visits = CLEAN["visit"].map({"Baseline": 0, "Week 4": 0.4, "Week 8": 0.8}).astype("float32")
    result = rank_rm(FORMULA, CLEAN.assign(visit=visits), n_resamples=0)
    assert list(result.design.levels["visit"]) == [0, 0.4, 0.8]


@pytest.mark.parametrize(
    ("expression", "compute_exactly"),
    [
        ("I(post - pre)", lambda pre, post: post - pre),
        ("I(100 * (post - pre) / pre)", lambda pre, post: post / pre),
        ("I(log(post) - log(pre))", lambda pre, post: post / pre),
        ("I((post - pre).abs())", lambda pre, post: abs(post - pre)),
        ("I(post - pre >= 0.1)", lambda pre, post: post - pre >= Fraction(1, 10)),
        ("I((post - pre) * 1e-200)", lambda pre, post: post - pre),
        ("I(pre + post / 1e9)", lambda pre, post: pre + post / 10**9),
    ],
)
def test_expression_has_the_ties_of_exact_arithmetic(expression, compute_exactly):
    data = read_data(INPUTS / "float32.dta")
    stored = pd.read_stata(INPUTS / "float32.dta")[["pre", "post"]].to_numpy()
    exact = pd.Series([compute_exactly(*(Fraction(f"{x:.1f}") for x in row)) for row in stored])
    result = rank_rm(f"{expression} ~ arm | id", data, better="higher", n_resamples=0)
    treated, control = exact[data["arm"] == "b"], exact[data["arm"] == "a"]
    row = result.win_probability("arm").iloc[0]
    assert row["estimate"] == pytest.approx(compute_win_probability(treated, control))
    assert row["ties"] == pytest.approx(np.mean([a == b for a in treated for b in control]))


@pytest.mark.parametrize(
    ("name", "expression"),
    [
        ("nº", "I(nº + 0)"),
        ("il6_µg", "log1p(il6_µg)"),
        ("il6.µg", "np.sqrt(il6.µg)"),
        ("nº", "I(nº.clip(0, 1000))"),
        ("année", "I(anne\u0301e + 0)"),
    ],
)
def test_expression_reads_the_column_as_it_is_spelled(name, expression):
    data = CLEAN.assign(no=-CLEAN["y"]).rename(columns={"y": name})
    assert_same_effects(
        rank_rm(f"{expression} ~ arm * visit | id", data, n_resamples=0),
        rank_rm(FORMULA, CLEAN, n_resamples=0),
    )

"""Headers, rows that are no data, ids and percentages."""

import io

import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_options,
    has_code,
    raises_code,
)
from forms import (
    CLEAN,
    FORMATS,
    GRIDS,
    INPUTS,
    create_grid_file,
    create_xlsx,
    parse_cells,
    read_with_warnings,
    save_table,
)
from pandas.testing import assert_frame_equal

from nparld_missing import read_data

BODY = "1,A,21.2,18.7\n2,A,21.4,18.4\n3,B,20.7,17.5\n4,B,19.1,16.8"
WIDE = f"id,arm,pre,post\n{BODY}"
TABLE = pd.read_csv(io.StringIO(WIDE))


def test_sample_files_with_irregular_layouts():
    assert_frame_equal(read_with_warnings(INPUTS / "units-row.csv")[0], CLEAN)
    merged, diagnostics = read_with_warnings(INPUTS / "merged-cells.xlsx")
    assert_frame_equal(merged[list(CLEAN)], CLEAN)
    assert not diagnostics
    table, (diagnostic,) = read_with_warnings(INPUTS / "summary-rows.csv")
    assert table["id"].tolist() == list(range(1, 13)) and has_code(
        diagnostic, "skipped-summary-rows", rows=[15, 16]
    )
    table, (diagnostic,) = read_with_warnings(INPUTS / "survey-header-rows.csv")
    assert table["ResponseId"].tolist() == list(range(1, 13)) and has_code(
        diagnostic, "skipped-description-rows", rows=[2, 3]
    )
    table, _ = read_with_warnings(INPUTS / "two-row-header.xlsx")
    assert list(table) == ["id", "arm", "Pain Baseline", "Pain Week 4", "Pain Week 8"]
    assert read_with_warnings(INPUTS / "ids-1.1-and-1.10.csv")[0]["id"].nunique() == 12


@pytest.mark.parametrize("file_format", GRIDS)
@pytest.mark.parametrize(
    "text",
    [
        f"{WIDE}\nMean,,20.6,17.9\nSD,,1.0,0.8\nn,,4,4",
        f"{WIDE}\n,,,\n,Average:,20.6,17.9",
        f"{WIDE}\nMean (SD),,20.6 (1.0),17.9 (0.8)",
        f"{WIDE}\n,,,\n,,20.6,17.85\n,,1.0,0.8",
        f"{WIDE}\ncount,,4,4\nSt Dev,,1.0,0.8\n25%,,20.3,17.3",
        f"{WIDE}\nMin,,19.1,16.8\nMax,,21.4,18.7",
        WIDE.replace("\n3,", "\nGroup mean,A,21.3,18.5\n3,") + "\nTotal B,B,39.8,34.3",
        f"id,arm,pre,post\n,,mm,mm\n{BODY}",
        f"id,arm,pre,post\nPatient number,Treatment,Pain before,Pain after\n,,(0-100),%\n{BODY}",
    ],
)
def test_summary_and_description_rows_are_skipped_with_warning(text, file_format):
    table, (diagnostic,) = read_with_warnings(create_grid_file(parse_cells(text), file_format))
    assert_frame_equal(table, TABLE)
    if text.endswith(BODY):
        code, remedy = "skipped-description-rows", {"header": 0}
    else:
        code, remedy = "skipped-summary-rows", {"skiprows": []}
    assert diagnostic.code == code and dict(get_remedy_options(diagnostic)) == remedy
    table, diagnostics = read_with_warnings(
        create_grid_file(parse_cells(text), file_format), **remedy
    )
    assert len(table) == sum(line != ",,," for line in text.split("\n")) - 1 and not diagnostics


@pytest.mark.parametrize("file_format", GRIDS)
@pytest.mark.parametrize(
    "text",
    [
        "arm,pre,post\nA,1,2\nA,2,3\nMean,1.5,2.5\nSD,0.7,0.7\nB,4,4\nMean,4,4",
        "arm,who,pre,post\nA,a1,1,2\nA,a2,2,3\nB,b1,4,4\nB,Mean,4,4",
        f"pre,post\n1,2\n2,3\n4,4\n{7 / 3},3",
    ],
)
def test_summary_rows_without_id_column(text, file_format):
    table, (diagnostic,) = read_with_warnings(create_grid_file(parse_cells(text), file_format))
    assert table["pre"].tolist() == [1, 2, 4] and diagnostic.code == "skipped-summary-rows"


def test_multiindex_header_written_by_pandas():
    wide = CLEAN.assign(z=1).pivot(index="id", columns="visit", values=["y", "z"])
    table, _ = read_with_warnings(io.StringIO(wide.to_csv()))
    assert list(table)[:2] == ["id", "y Baseline"] and table["id"].tolist() == list(range(1, 13))


@pytest.mark.parametrize("file_format", FORMATS)
def test_summary_rows_are_detected_in_every_format(file_format, tmp_path):
    data = pd.DataFrame({"who": ["Ann", "Max", "Median", "SD"], "y": [1.5, 2.5, 2, 0.7]})
    table, (diagnostic,) = read_with_warnings(save_table(data, file_format, tmp_path))
    assert table["who"].tolist() == ["Ann", "Max"] and diagnostic.code == "skipped-summary-rows"
    assert "Median" in str(diagnostic) and "SD" in str(diagnostic)


@pytest.mark.parametrize(
    "text",
    [
        "id,scale,y\nP1,Sleep,1\nP1,Total,2\nP2,Sleep,3\nP2,Total,4",
        "scale,who,y\nSleep,a,1\nTotal,a,2\nSleep,b,3\nTotal,b,4",
        "id,scale,y\nP1,Sleep,1\n,Total,2\nP2,Sleep,3\n,Total,4",
        "patient,y\nAnn,1\nSD,2\nMax,3",
        "cereal,y\nBran,1\nTotal Corn Flakes,2\nOats,3",
        "pre,post\n1,1\n3,3\n2,2\n2,2",
        "nerve,a,b\nUlnar,1,2\nRadial,3,5\nMedian,2,4\nUlnar,1,3\nMedian,2,2",
        "rating,y\nGood,1\nAverage,2\nGood,3\nPoor,4",
        "id,pre,post\nP1,ND,ill\nP2,1,2\nP3,3,4",
        "id,pre,post\nAnn,withdrew,-\nBob,1,2\nCy,3,4",
        "id,pre,post\nAnn,<0.5,<LOQ\nBob,1,2\nCy,3,4",
        "id,pre,post\npilot,,\n2,1,2\n3,3,4",
        "arm,pre,post\nA,sick,sick\nA,1,2\nB,3,4",
        "id,y,\n1,2,late\n2,3,\n3,4,",
    ],
)
def test_data_rows_resembling_summaries_are_kept(text):
    table, diagnostics = read_with_warnings(create_grid_file(parse_cells(text), "csv"))
    assert len(table) == text.count("\n") and not diagnostics


@pytest.mark.parametrize("file_format", GRIDS)
@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("id,arm,Pain,\n,,pre,post", ["Pain pre", "Pain post"]),
        ("id,arm,Pain,Pain\n,,pre,post", ["Pain pre", "Pain post"]),
        ("id,arm,Week,\n,,0,4", ["Week 0", "Week 4"]),
        ("Trial 7,,,\nid,arm,Pain,\n,,pre,post", ["Pain pre", "Pain post"]),
        (",,Pain,Sleep\nid,arm,mm,mm", ["Pain mm", "Sleep mm"]),
        ("id,arm,,\n,,pre,post", ["pre", "post"]),
        (",,Pain,\nid,arm,pre,post", ["pre", "post"]),
    ],
)
def test_two_header_rows_are_joined(head, names, file_format):
    table, diagnostics = read_with_warnings(
        create_grid_file(parse_cells(f"{head}\n{BODY}"), file_format)
    )
    assert_frame_equal(table, TABLE.set_axis(["id", "arm", *names], axis=1))
    assert diagnostics


@pytest.mark.parametrize("file_format", GRIDS)
def test_header_and_skiprows_match_pandas(file_format):
    rows = parse_cells(
        f"Title,a,b,c\nx,x,x,x\n,,Pain,\nid,arm,pre,post\n0,x,0.5,0.5\n{BODY}\n9,B,1,1"
    )
    for options in ({"skiprows": [0, 1, 2, 4, 9]}, {"skiprows": range(4, 10, 5), "header": 3}):
        table, diagnostics = read_with_warnings(create_grid_file(rows, file_format), **options)
        assert_frame_equal(table, TABLE)
        assert not diagnostics
    table = read_data(create_grid_file(rows, file_format), skiprows=[0, 4, 9], header=[1, 2])
    assert list(table) == ["id", "arm", "Pain pre", "Pain post"] and len(table) == 4
    assert list(read_data(create_grid_file(rows, file_format), skiprows=1, header=2)) == list(TABLE)
    with raises_code("invalid-option", option="header"):
        read_data(create_grid_file(rows, file_format), header=40)


def test_skiprows_list_keeps_summary_row_with_warning():
    text = f'id,arm,pre,post\n"two\nlines",,,,,,\n{BODY}\nMean,,1,2\n'
    table, (diagnostic,) = read_with_warnings(io.StringIO(text), skiprows=[1])
    assert len(table) == 5 and has_code(diagnostic, "suspected-summary-rows", rows=[7])
    assert get_remedy_options(diagnostic) == [("skiprows", [1, 6])]
    assert_frame_equal(read_data(io.StringIO(text), skiprows=[1, 6]), TABLE)


def test_merged_titles_headers_footers_and_values():
    text = "Trial,,,,\nid,arm,Pain,,\n,,pre,post,age\n1,A,5,,30\n2,,3,4,40\n,,,,\nSource: us,,,,"
    merges = ["A1:E1", "A2:A3", "B2:B3", "C2:D2", "B4:B5", "C4:D4", "A7:E7"]
    table, diagnostics = read_with_warnings(create_xlsx(parse_cells(text), merges))
    assert table.to_dict("list") == {
        "id": [1, 2],
        "arm": ["A", "A"],
        "Pain pre": [5, 3],
        "Pain post": [5, 4],
        "age": [30, 40],
    }
    find_diagnostic(diagnostics, "merged-numeric-cells", ranges=["C4:D4"])


@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("id", ["1.1", "1.10", "2"]),
        ("id", ["1E2", "10E1", "7"]),
        ("plot", ["1.1", "1.9", "1.10"]),
        ("eye", ["1", "1", "3.2", "3.2", "3.20", "3.20"]),
    ],
)
def test_numerically_equal_ids_stay_distinct(name, ids, file_format, tmp_path):
    table, _ = read_with_warnings(
        save_table(pd.DataFrame({"y": 0.5, name: ids}), file_format, tmp_path)
    )
    assert table[name].tolist() == ids


def test_ids_stay_distinct_in_late_rows_and_mixed_cells():
    rows = "".join(f"{k},1\n" for k in range(400))
    assert (
        read_with_warnings(io.StringIO(f"Patient ID,y\n{rows}9.1,1\n9.10,1"))[0]
        .iloc[:, 0]
        .is_unique
    )
    assert read_with_warnings(create_xlsx(parse_cells("id,y\n1.1,5\n'1.10,6")))[0][
        "id"
    ].tolist() == ["1.1", "1.10"]


def test_two_spellings_of_a_number_stay_numeric():
    table, diagnostics = read_with_warnings(io.StringIO("id,y\n1,1.1\n1.0,1.10\n2,2.5\n2,3\n"))
    assert (
        table.to_dict("list") == {"id": [1, 1, 2, 2], "y": [1.1, 1.1, 2.5, 3]} and not diagnostics
    )


@pytest.mark.parametrize("file_format", FORMATS)
def test_percentages_are_numeric_unless_few_levels(file_format, tmp_path):
    data = pd.DataFrame(
        {
            "dose": ["5%", "10%"] * 3,
            "y": ["21.2%", "3 %", "-0.5%", "0", "100%", "7%"],
            "mixed": ["21%", "0.2", "3%", "4%", "5%", "6%"],
        }
    )
    table = read_data(save_table(data, file_format, tmp_path))
    assert table.to_dict("list") == data.assign(y=[21.2, 3, -0.5, 0, 100, 7]).to_dict("list")


@pytest.mark.parametrize("file_format", GRIDS)
@pytest.mark.parametrize(
    "text",
    [
        f"id,arm,pre,post\n,,-,-\n{BODY}",
        f"id,arm,pre,post\n---,---,----,----\n{BODY}",
        f"{WIDE}\n```,,,",
        f"{WIDE}\n(4 rows),,,",
        f"{WIDE}\nExported on 3 May,,,",
    ],
)
def test_separator_rows_and_footers_are_skipped_with_warning(text, file_format):
    table, (diagnostic,) = read_with_warnings(create_grid_file(parse_cells(text), file_format))
    assert_frame_equal(table, TABLE)
    assert diagnostic.code == (
        "skipped-description-rows" if text.endswith(BODY) else "skipped-footer-rows"
    )


@pytest.mark.parametrize(
    "text",
    [
        "id,pre,post\nAnn Lee,1,2\nBo Li,,",
        "id,pre,post\n1,1,2\n2b,,",
        "pre,post\n-,-\n1,-\n2,3",
        "igg,igm\n-,-\n+,+\n+,+",
    ],
)
def test_empty_subjects_and_minus_signs_are_data(text):
    table, diagnostics = read_with_warnings(create_grid_file(parse_cells(text), "csv"))
    assert len(table) == text.count("\n") and not diagnostics


@pytest.mark.parametrize("file_format", GRIDS)
def test_full_width_digits_are_numbers(file_format):
    def to_full_width(text):
        return "".join(chr(ord(sign) + 0xFEE0) for sign in text)

    rows = [["code", "y"], [to_full_width("007"), to_full_width("-30.25")], [to_full_width("8"), 2]]
    assert read_data(create_grid_file(rows, file_format)).to_dict("list") == {
        "code": [to_full_width("007"), to_full_width("8")],
        "y": [-30.25, 2],
    }

"""The reader's diagnostics carry their remedies as data, and each remedy works."""

import io
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest
from diagnostic_support import (
    raises_code,
)
from forms import INPUTS, read_with_warnings, save_table

from nparld_missing import Analysis, DesignError, FileWarning, NparldError, read_data


def collect_diagnostics(make, **options):
    try:
        return read_with_warnings(make(), **options)[1]
    except DesignError as error:
        return [error]


def create_text_factory(content):
    return lambda: io.BytesIO(content.encode())


def create_path_factory(name):
    return lambda: INPUTS / name


def create_two_sheet_workbook():
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        for name in ("One", "Two"):
            pd.DataFrame({"y": [1, 2]}).to_excel(book, sheet_name=name, index=False)
    return stream


@pytest.mark.parametrize(
    ("make", "options", "code"),
    [
        (create_text_factory("id;y\n1;1.234\n2;850\n"), {}, "ambiguous-decimal-mark"),
        (create_text_factory("1,2\n3,4\n5,6\n"), {}, "missing-header"),
        (create_text_factory("id,y\n1,2\n"), {"header": 9}, "invalid-option"),
        (create_text_factory("id,y\n1,2\n"), {"encoding": "klingon"}, "invalid-option"),
        (create_text_factory("id,y\n1,2\n"), {"sheet": "Data"}, "invalid-option"),
        (
            create_text_factory("id,arm,Pain,\n,,pre,post\n1,A,2,3\n2,B,3,4\n"),
            {},
            "joined-header-rows",
        ),
        (create_path_factory("units-row.csv"), {}, "skipped-description-rows"),
        (create_path_factory("summary-rows.csv"), {}, "skipped-summary-rows"),
        (create_path_factory("summary-rows.csv"), {"skiprows": [3]}, "suspected-summary-rows"),
        (create_path_factory("code-999.parquet"), {"header": 2}, "unused-option"),
        (create_path_factory("code-999.parquet"), {"skiprows": 2}, "unused-option"),
        (create_two_sheet_workbook, {}, "ambiguous-sheet"),
    ],
)
def test_each_complete_remedy_resolves_its_diagnostic(make, options, code):
    (message,) = collect_diagnostics(make, **options)
    assert message.code == code
    changes = [remedy for remedy in message.remedies if getattr(remedy, "value", ...) is not ...]
    assert changes
    for change in changes:
        # A report prints `does` in place of the keyword.
        assert change.description and "=" not in change.description
        assert collect_diagnostics(make, **options | {change.name: change.value}) == []


def test_labelled_missing_code_remedy_names_only_its_columns(tmp_path):
    data = pd.DataFrame({"a": [1, 7, 8], "b": [8, 7, 1], "age": [8, 9, 10]})
    labels = {name: {1: "yes", 8: "Refused"} for name in "ab"}
    path = save_table(data, "sav", tmp_path, variable_value_labels=labels)
    ((remedy,),) = [diagnostic.remedies for diagnostic in read_with_warnings(path)[1]]
    table, diagnostics = read_with_warnings(path, na_values=remedy.value)
    assert table.isna().sum().tolist() == [1, 1, 0] and not diagnostics


def test_warnings_and_notes_keep_code_and_remedies():
    with pytest.warns(FileWarning) as caught:
        table = read_data(INPUTS / "units-row.csv")
    (note,) = table.head().copy().attrs["notes"]
    assert note.code == caught[0].message.code == "skipped-description-rows"
    assert note.remedies == caught[0].message.remedies
    assert [(remedy.name, remedy.value) for remedy in note.remedies] == [("header", 0)]


def test_file_modified_during_read_raises(tmp_path, monkeypatch):
    (path := tmp_path / "t.csv").write_text("id,y\n1,2\n")
    read_bytes = Path.read_bytes

    def read_and_modify(source):
        content = read_bytes(source)
        path.write_text("id,y\n1,2\n2,3\n")
        return content

    monkeypatch.setattr(Path, "read_bytes", read_and_modify)
    with raises_code("file-changed"):
        read_data(path)


def test_missing_file_raises_file_not_found_error(tmp_path):
    with raises_code("file-not-found", FileNotFoundError) as caught:
        read_data(tmp_path / "absent.csv")
    assert isinstance(caught.value, NparldError) and "absent.csv" in str(caught.value)
    assert caught.value.filename == str(tmp_path / "absent.csv")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_permission_error_keeps_its_type(tmp_path, monkeypatch):
    (path := tmp_path / "t.csv").write_text("id,y\n1,2\n")

    def deny_access(source):
        raise PermissionError(13, "Permission denied", str(source))

    monkeypatch.setattr(Path, "read_bytes", deny_access)
    with raises_code("permission-denied", PermissionError, path=str(path)):
        read_data(path)


def test_directory_raises(tmp_path):
    with raises_code("path-is-directory"):
        read_data(tmp_path)


@pytest.mark.filterwarnings("ignore::nparld_missing.FileWarning")
def test_report_counts_the_cells_that_a_warning_quotes(tmp_path):
    ids = [f"7.{number}" for number in range(1, 13)]
    rows = [f"{subject},{index % 2},{index}" for index, subject in enumerate(ids)]
    lines = ["Ada Title", "id,arm,y", "Bea Unit,group,mm", *rows, "Mean Cy,,5", "", "Dee Footer"]
    (path := tmp_path / "t.csv").write_text("\n".join(lines))
    quoted = ["7.10", "Ada Title", "Bea Unit", "Mean Cy", "Dee Footer"]
    _, diagnostics = read_with_warnings(path)
    assert all(any(text in str(item) for item in diagnostics) for text in quoted)
    Analysis(formula="y ~ arm | id").run(path).report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "row 2" in report
    assert [text for text in quoted if text in re.sub(r"<[^>]*>", "", report)] == []

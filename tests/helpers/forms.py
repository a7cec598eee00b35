"""One table, saved in each format."""

import io
import tempfile
import zipfile
from functools import cache, partial
from pathlib import Path
from xml.sax.saxutils import escape

import openpyxl
import pandas as pd
import pyreadstat
from diagnostic_support import (
    record_warnings,
)
from support import ROOT

from nparld_missing import read_data

INPUTS = ROOT / "tests" / "inputs"
CLEAN = pd.read_csv(INPUTS / "clean.csv")
GRIDS = ["csv", "xlsx", "ods"]
FORMATS = [*GRIDS, "parquet", "sav", "dta", "xpt"]
TRIAL = pd.read_csv(INPUTS / "trial.csv")


def _create_readstat_writer(file_format, **options):
    return lambda path: getattr(pyreadstat, f"write_{file_format}")(TRIAL, str(path), **options)


def _create_stata_writer(version, **options):
    labelled = TRIAL.astype({"arm": "category"})
    return partial(labelled.to_stata, version=version, write_index=False, **options)


def _create_uncounted_sav_writer(**options):
    def write(path):
        _create_readstat_writer("sav", **options)(path)
        content = path.read_bytes()
        path.write_bytes(content[:80] + b"\xff" * 4 + content[84:])

    return write


def _write_counted_xport(path):
    """Write the row count into the header, as SAS does."""
    _create_readstat_writer("xport", file_format_version=8)(path)
    content = path.read_bytes()
    count = content.index(b"OBSV8") + 28
    path.write_bytes(content[:count] + b"%15d" % len(TRIAL) + content[count + 15 :])


def _copy_fixture(path):
    """The directory `written` holds the trial as saved by the program in each file's name."""
    path.write_bytes((Path(__file__).parents[1] / "inputs" / "written" / path.name).read_bytes())


WRITERS = {
    "pandas.csv": partial(TRIAL.to_csv, index=False),
    "pandas.parquet": TRIAL.to_parquet,
    "openpyxl.xlsx": partial(TRIAL.to_excel, index=False, engine="openpyxl"),
    "xlsxwriter.xlsx": partial(TRIAL.to_excel, index=False, engine="xlsxwriter"),
    "pandas-114.dta": _create_stata_writer(114),
    "big-endian.dta": _create_stata_writer(114, byteorder=">"),
    "pandas-118.dta": _create_stata_writer(118, convert_strl=["visit"]),
    "plain.sav": _create_readstat_writer("sav"),
    "zipped.zsav": _create_readstat_writer("sav", compress=True),
    "uncounted.sav": _create_uncounted_sav_writer(),
    "uncounted-compressed.sav": _create_uncounted_sav_writer(row_compress=True),
    "portable.por": _create_readstat_writer("por"),
    "v5.xpt": _create_readstat_writer("xport", file_format_version=5),
    "counted-v8.xpt": _write_counted_xport,
    **{
        path.name: _copy_fixture
        for path in sorted((Path(__file__).parents[1] / "inputs" / "written").iterdir())
    },
}


@cache
def get_trial_bytes(name):
    """The bytes of the trial, from one of the `WRITERS`."""
    with tempfile.TemporaryDirectory() as directory:
        WRITERS[name](path := Path(directory, name))
        return path.read_bytes()


def create_named_stream(content, name):
    stream = io.BytesIO(content)
    stream.name = name
    return stream


def read_with_warnings(source, **options):
    """Return the table and its warnings."""
    with record_warnings() as recorded:
        table = read_data(source, **options)
    return table, recorded


def save_table(table, file_format, directory, **options):
    path = directory / f"t.{file_format}"
    if file_format in GRIDS:
        return create_grid_file(
            [list(table), *table.astype(object).where(table.notna(), "").values.tolist()],
            file_format,
        )
    if file_format == "parquet":
        table.to_parquet(path)
    else:
        getattr(pyreadstat, f"write_{file_format.replace('xpt', 'xport')}")(
            table, str(path), **options
        )
    return path


def parse_cells(text):
    """Rows from lines of fields, in which numbers are numbers unless they start with '."""

    def parse_cell(field):
        try:
            return float(field) if "." in field else int(field)
        except ValueError:
            return field.removeprefix("'")

    return [[parse_cell(field) for field in line.split(",")] for line in text.split("\n")]


def create_grid_file(rows, file_format):
    if file_format == "csv":
        return io.BytesIO(
            pd.DataFrame(rows, dtype=object).to_csv(index=False, header=False).encode()
        )
    if file_format == "ods":
        return create_ods(
            {"Data": "".join(format_ods_row(*map(format_ods_cell, row)) for row in rows)}
        )
    return create_xlsx(rows)


def create_xlsx(rows, merges=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for span in merges:
        book.active.merge_cells(span)
    book.save(stream := io.BytesIO())
    return stream


def rewrite_part(book, change, part="xl/worksheets/sheet1.xml"):
    """The workbook with one part changed."""
    stream = io.BytesIO()
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == part else old.read(name))
    return stream


def format_ods_cell(value, attributes=""):
    if value == "":
        return f"<table:table-cell {attributes}/>"
    value_type = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    text = f"<text:p>{escape(str(value))}</text:p>"
    return (
        f"<table:table-cell office:value-type={value_type} {attributes}>{text}</table:table-cell>"
    )


def format_ods_row(*parts, attributes=""):
    return f"<table:table-row {attributes}>{''.join(parts)}</table:table-row>"


def create_ods(sheets, hidden=()):
    spaces = " ".join(
        f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext", "style")
    )
    tables = "".join(
        f'<table:table table:name="{name}" table:style-name="{name in hidden}">{rows}</table:table>'
        for name, rows in sheets.items()
    )
    styles = (
        '<office:automatic-styles><style:style style:name="True" style:family="table">'
        '<style:table-properties table:display="false"/></style:style></office:automatic-styles>'
    )
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}>{styles}<office:body><office:spreadsheet>{tables}"
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return stream

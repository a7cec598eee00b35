"""An output replaces only a writable file that this package wrote as the same type of output."""

import errno
import io
import ntpath
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest.mock import Mock

import docx
import openpyxl
import pandas as pd
import pytest
from diagnostic_support import get_remedy_options, raises_code, warns_code
from matplotlib.backends.backend_agg import FigureCanvasAgg
from pandas.testing import assert_frame_equal
from PIL import Image
from support import generate_trial

from nparld_missing import Analysis, NparldError, paired_test, rank_rm, read_data
from nparld_missing.cli import main

FORMULA = "score ~ time | subject"
DATA = generate_trial(d=2).round(3)
FORMATS = ["html", "docx", "xlsx", "md", "tex"]
OUTPUT_FLAGS = [("--report", "out.html"), ("--csv", "out.csv"), ("--save", "out.toml")]
USER_CONTENT = b"subject,score\n1,2\n"

requires_posix = pytest.mark.skipif(os.name != "posix", reason="needs pipes, links and /dev")


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)


@pytest.fixture(autouse=True)
def print_png(monkeypatch):
    """Replace the slow rendering by a small image, which differs at each call."""

    def save_image(file, **options):
        Image.new("L", (9, 9), mock.call_count).save(file, "png")

    mock = Mock(side_effect=save_image)
    monkeypatch.setattr(FigureCanvasAgg, "print_png", mock)
    return mock


@pytest.fixture(scope="module")
def result():
    return paired_test(FORMULA, DATA, n_resamples=99, rng=1)


def read_directory():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def run_cli(flags, formula=FORMULA, data="data.csv"):
    return main(["run", data, formula, "--resamples", "99", *shlex.split(flags)])


def assert_report_raises(result, path, code, **options):
    files_before = read_directory()
    with raises_code(code, path=str(path)) as caught:
        result.report(path, **options)
    assert str(path) in str(caught.value)
    assert read_directory() == files_before
    return caught.value


@pytest.mark.parametrize("test_function", [rank_rm, paired_test])
def test_report_does_not_replace_source_workbook(test_function, print_png):
    DATA.to_excel("trial.xlsx", index=False)
    result = test_function(FORMULA, read_data("trial.xlsx"), n_resamples=99)
    error = assert_report_raises(result, "trial.xlsx", "output-exists")
    assert not print_png.called
    result.report("trial.xlsx", **dict(get_remedy_options(error)))
    assert openpyxl.load_workbook("trial.xlsx").sheetnames[0] == "Report"


@pytest.mark.parametrize("report_format", FORMATS)
def test_report_replaces_own_report(report_format, result):
    path = result.report(f"out.{report_format}", title="First")
    first_content = path.read_bytes()
    result.report(path, title="Second")
    assert path.read_bytes() != first_content


@pytest.mark.parametrize("content", [USER_CONTENT, b""])
@pytest.mark.parametrize("report_format", FORMATS)
def test_report_replaces_foreign_file_only_with_overwrite(report_format, content, result):
    path = Path(f"out.{report_format}")
    path.write_bytes(content)
    assert_report_raises(result, path, "output-exists")
    assert result.report(path, overwrite=True).read_bytes() != content


@pytest.mark.parametrize(("written", "requested"), [("html", "md"), ("docx", "xlsx")])
def test_report_does_not_replace_report_of_other_format(written, requested, result):
    path = result.report(f"out.{written}")
    assert_report_raises(result, path, "output-exists", format=requested)


@pytest.mark.parametrize(
    ("path", "load_document"), [("out.docx", docx.Document), ("out.xlsx", openpyxl.load_workbook)]
)
def test_report_does_not_replace_resaved_office_file(path, load_document, result):
    result.report(path)
    load_document(path).save(path)
    assert_report_raises(result, path, "output-exists")


def test_report_does_not_replace_archive_edited_in_place(result):
    with zipfile.ZipFile(result.report("out.docx"), "a") as archive:
        assert archive.comment and archive.testzip() is None
        archive.writestr("word/comments.xml", "<comments/>")
    assert_report_raises(result, "out.docx", "output-exists")


@pytest.mark.parametrize("report_format", ["html", "md", "tex"])
def test_report_does_not_replace_edited_text(report_format, result):
    path = result.report(f"out.{report_format}", title="Draft")
    content = path.read_bytes()
    for edited_content in (content.replace(b"Draft", b"Final"), content + b"Discussion\n"):
        path.write_bytes(edited_content)
        assert_report_raises(result, path, "output-exists")


def test_converted_line_endings_are_not_an_edit(result):
    analysis = Analysis(formula=FORMULA, seed=1)
    for path in (result.report("out.md"), analysis.save("out.toml")):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert b"\r" not in result.report("out.md").read_bytes()
    assert b"\r" not in analysis.save("out.toml").read_bytes()


@pytest.mark.parametrize("report_format", ["html", "docx"])
def test_report_replaces_report_written_to_file_object(report_format, result):
    result.report(buffer := io.BytesIO(), format=report_format, title="First")
    (path := Path(f"out.{report_format}")).write_bytes(buffer.getvalue())
    assert result.report(path, title="Second").read_bytes() != buffer.getvalue()


def test_read_only_report_is_replaced_only_with_overwrite(result):
    path = result.report("out.html")
    path.chmod(0o444)
    assert_report_raises(result, path, "output-read-only")
    if os.name == "posix":
        assert b"Second" in result.report(path, title="Second", overwrite=True).read_bytes()
        assert stat.S_IMODE(path.stat().st_mode) == 0o444


def test_overwrite_must_be_boolean(result):
    Path("out.html").write_bytes(USER_CONTENT)
    with raises_code("invalid-option", option="overwrite"):
        result.report("out.html", overwrite="no")


def test_file_created_during_rendering_is_kept(result, print_png):
    save_image = print_png.side_effect

    def create_file_and_save_image(file, **options):
        Path("out.md").write_bytes(USER_CONTENT)
        save_image(file)

    print_png.side_effect = create_file_and_save_image
    with raises_code("output-exists"):
        result.report("out.md")
    assert Path("out.md").read_bytes() == USER_CONTENT
    assert set(read_directory()) == {"data.csv", "out.md"}


@pytest.mark.parametrize("report_format", ["md", "tex"])
@pytest.mark.parametrize("state", ["unchanged", "edited", "read-only", "linked"])
def test_previous_figure_is_deleted_only_if_unchanged_and_unused(report_format, state, result):
    path = result.report(f"out.{report_format}")
    figure = min(Path().glob("*.png"))
    if state == "edited":
        figure.write_bytes(USER_CONTENT)
    elif state == "read-only":
        figure.chmod(0o444)
    elif state == "linked":
        shutil.copy(path, f"submitted.{report_format}")
    content = figure.read_bytes()
    result.report(path, overwrite=True)
    assert read_directory().get(figure.name) == (None if state == "unchanged" else content)
    new_figures = re.findall(r"out-figure-\w+\.png", path.read_text(encoding="utf-8"))
    assert new_figures and set(new_figures) <= read_directory().keys() - {figure.name}


def test_figure_does_not_replace_file_with_same_name(result, print_png):
    result.report("out.md")
    figure = min(Path().glob("*.png"))
    figure.write_bytes(USER_CONTENT)
    print_png.reset_mock()
    result.report("out.md")
    assert figure.read_bytes() == USER_CONTENT
    assert f"{figure.stem}-2.png" in Path("out.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("failing_function", ["fsync", "replace"])
@pytest.mark.parametrize("path", ["out.html", "out.md"])
def test_write_error_names_target_and_changes_nothing(path, failing_function, result, monkeypatch):
    result.report(path)
    files_before = read_directory()
    disk_full = OSError(errno.ENOSPC, "No space left on device", "temporary-name")
    monkeypatch.setattr(os, failing_function, Mock(side_effect=disk_full))
    with raises_code("write-failed", OSError, path=path) as caught:
        result.report(path, title="Second")
    assert isinstance(caught.value, NparldError) and caught.value.errno == errno.ENOSPC
    assert path in str(caught.value) and "temporary-name" not in str(caught.value)
    assert read_directory() == files_before


def test_invalid_output_paths_raise_before_rendering(result, print_png, monkeypatch):
    Path("directory.html").mkdir()
    assert_report_raises(result, "directory.html", "path-is-directory")
    assert_report_raises(result, Path("absent/out.html"), "directory-not-found")
    monkeypatch.setattr(os, "access", Mock(return_value=False))
    with raises_code("write-failed", OSError, path="out.html"):
        result.report("out.html")
    assert not print_png.called


@pytest.mark.parametrize("test", ["rank", "paired"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_report_never_replaces_inputs_of_analysis(test, overwrite):
    shutil.copy("data.csv", "new.csv")
    analysis = Analysis(file="data.csv", formula=FORMULA, test=test, resamples=99)
    with open("new.csv", "rb") as file:
        result = Analysis.load(analysis.save("plan.toml")).run(file)
    for path in ("data.csv", "new.csv", "plan.toml"):
        assert_report_raises(result, path, "output-is-input", format="html", overwrite=overwrite)


def test_save_draws_seed_so_that_runs_agree():
    analysis = Analysis(file="data.csv", formula=FORMULA, resamples=99)
    loaded = Analysis.load(analysis.save("first.toml"))
    assert loaded.seed == loaded.run().seed
    assert_frame_equal(loaded.run().tidy(), Analysis.load("first.toml").run().tidy())
    assert Analysis.load(analysis.save("second.toml")).seed != loaded.seed


@pytest.mark.parametrize("seed", [0, 7])
def test_save_without_seed_reuses_seed_of_file(seed):
    Analysis(formula=FORMULA, seed=seed).save("plan.toml")
    assert Analysis.load(Analysis(formula=FORMULA).save("plan.toml")).seed == seed
    path = Analysis(formula=FORMULA, alpha=0.1).save("plan.toml", overwrite=True)
    assert Analysis.load(path) == Analysis(formula=FORMULA, alpha=0.1, seed=seed)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("seed = 1", "seed = 2"),
        ("time", "group"),
        ("[analysis]", "# Agreed\n[analysis]"),
        ("=", ""),
    ],
)
def test_save_replaces_different_content_only_with_overwrite(old, new):
    analysis = Analysis(formula=FORMULA, seed=1)
    content = analysis.to_toml().replace(old, new)
    Path("plan.toml").write_text(content)
    with raises_code("output-exists", path="plan.toml") as caught:
        analysis.save("plan.toml")
    assert Path("plan.toml").read_text() == content
    path = analysis.save("plan.toml", **dict(get_remedy_options(caught.value)))
    assert Analysis.load(path) == analysis


def test_save_never_replaces_data_file():
    with raises_code("unknown-output-format"):
        Analysis(formula=FORMULA).save("data.csv", overwrite=True)
    os.link("data.csv", "link.toml")
    with raises_code("output-is-input", path="link.toml"):
        Analysis(formula=FORMULA, file="data.csv").save("link.toml", overwrite=True)


@pytest.mark.parametrize("test", ["rank", "mean", "multivariate", "paired"])
def test_cli_command_can_be_repeated(test):
    flags = f"--test {test} --report out.html --csv out.csv --save out.toml"
    assert run_cli(flags) == 0
    files_before = read_directory()
    assert run_cli(flags) == 0
    for name in ("out.csv", "out.toml"):
        assert Path(name).read_bytes() == files_before[name]


@pytest.mark.parametrize(("flag", "name"), OUTPUT_FLAGS)
def test_cli_replaces_foreign_file_only_with_overwrite(flag, name, capsys):
    Path(name).write_bytes(USER_CONTENT)
    files_before = read_directory()
    # The fit would raise for this column, so the output must have been checked before it.
    assert run_cli(f"{flag} {name}", formula="absent_column ~ time | subject") == 2
    stdout, stderr = capsys.readouterr()
    assert name in stderr and "--overwrite" in stderr and "absent_column" not in stderr
    assert not stdout and read_directory() == files_before
    assert run_cli(f"{flag} {name} --overwrite") == 0
    assert Path(name).read_bytes() != USER_CONTENT


@pytest.mark.parametrize(("flag", "name"), OUTPUT_FLAGS)
def test_cli_writes_no_output_if_one_is_read_only(flag, name, capsys):
    assert run_cli(f"{flag} {name}") == 0
    Path(name).chmod(0o444)
    files_before = read_directory()
    assert run_cli("--report out.html --csv out.csv --save out.toml") == 2
    assert name in capsys.readouterr().err and read_directory() == files_before


@pytest.mark.parametrize(("flag", "name"), OUTPUT_FLAGS)
def test_cli_write_error_names_target(flag, name, capsys, monkeypatch):
    monkeypatch.setattr(os, "replace", Mock(side_effect=PermissionError(13, "Denied", "other")))
    assert run_cli(f"{flag} {name}") == 2
    assert name in capsys.readouterr().err and set(read_directory()) == {"data.csv"}


def test_csv_is_recognised_by_its_header():
    assert run_cli("--csv out.csv") == 0
    table = pd.read_csv("out.csv")
    assert run_cli("--csv out.csv --test paired") == 2
    table.assign(comment="checked").to_csv("out.csv", index=False)
    assert run_cli("--csv out.csv") == 2
    table.head(0).to_csv("out.csv", index=False)
    assert run_cli("--csv out.csv --test mean") == 0
    assert len(pd.read_csv("out.csv")) > 0


def test_csv_of_the_last_release_is_recognised():
    header = "term,test,statistic,df,p_asymptotic,p_bootstrap,df_denom,p_box"
    Path("out.csv").write_text(f"{header}\r\n", encoding="utf-8-sig")
    assert run_cli("--csv out.csv") == 0
    assert list(pd.read_csv("out.csv")) == [*header.split(","), "p_permutation"]


def test_cli_never_replaces_data_file():
    files_before = read_directory()
    assert run_cli("--csv data.csv --overwrite") == 2
    assert read_directory() == files_before


def test_cli_save_detects_changed_data():
    assert run_cli("--save plan.toml") == 0
    content = Path("plan.toml").read_bytes()
    DATA[2:].to_csv("data.csv", index=False)
    assert run_cli("--save plan.toml") == 2
    assert Path("plan.toml").read_bytes() == content


@pytest.mark.parametrize("source", [[FORMULA], ["data.csv", FORMULA]])
def test_cli_updates_analysis_file_only_with_overwrite(source):
    for _ in range(2):
        assert main(["run", *source, "--resamples", "0", "--save", "plan.toml"]) == 0
    seed = Analysis.load("plan.toml").seed
    arguments = ["run", "plan.toml", "--alpha", "0.1", "--save", "plan.toml"]
    assert main(arguments) == 2 and Analysis.load("plan.toml").alpha == 0.05
    assert main([*arguments, "--overwrite"]) == 0
    assert (Analysis.load("plan.toml").alpha, Analysis.load("plan.toml").seed) == (0.1, seed)


@requires_posix
def test_symlink_target_is_checked_and_link_is_kept():
    Path("target.csv").write_bytes(USER_CONTENT)
    Path("link.csv").symlink_to("target.csv")
    assert run_cli("--csv link.csv") == 2
    assert run_cli("--csv link.csv --overwrite") == 0
    assert Path("link.csv").is_symlink() and "statistic" in pd.read_csv("target.csv")


@requires_posix
@pytest.mark.parametrize("name", ["pipe.csv", "link.csv"])
def test_named_pipe_is_written_and_kept(name):
    os.mkfifo("pipe.csv")
    Path("link.csv").symlink_to("pipe.csv")
    assert run_cli("--seed 1 --csv expected.csv") == 0
    with open(os.open("pipe.csv", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        assert run_cli(f"--seed 1 --csv {name}") == 0
        assert reader.read() == Path("expected.csv").read_bytes()
    assert Path("pipe.csv").is_fifo() and Path("link.csv").is_symlink()


@requires_posix
def test_redirected_stdout_keeps_surrounding_output():
    arguments = ["run", "data.csv", FORMULA, "--resamples", "0", "--csv", "/dev/stdout"]
    program = f"from nparld_missing.cli import main; print('A'); main({arguments}); print('Z')"
    with open("stdout.txt", "wb") as file:
        subprocess.run([sys.executable, "-c", program], stdout=file, check=True)
    lines = Path("stdout.txt").read_text(encoding="utf-8").splitlines()
    assert (lines[0], lines[-1]) == ("A", "Z") and "term,test,statistic" in lines[1]


@pytest.fixture
def share(tmp_path):
    """Return a local directory spelled as a UNC path, which POSIX resolves without a network."""
    if os.name != "posix":
        pytest.skip("Windows would look the path up on the network")
    Path("share").mkdir()
    shutil.copy("data.csv", "share")
    return f"/{tmp_path}/share"


def test_typed_paths_may_be_on_network_share(share):
    data_path, options = f"{share}/data.csv", {"formula": FORMULA, "resamples": 0}
    expected = rank_rm(FORMULA, DATA, n_resamples=0).tidy()
    assert_frame_equal(Analysis(**options).run(data_path).tidy(), expected)
    analysis = Analysis(file=data_path, **options)
    assert_frame_equal(analysis.run().tidy(), expected)
    loaded = Analysis.load(analysis.save(f"{share}/plan.toml"))
    assert loaded.file == "data.csv"
    assert loaded.run().report(f"{share}/out.html").exists()


def test_cli_paths_may_be_on_network_share(share):
    flags = " ".join(f"{flag} '{share}/{name}'" for flag, name in OUTPUT_FLAGS)
    assert run_cli(flags, data=f"{share}/data.csv") == 0
    assert main(["run", f"{share}/out.toml", "--csv", "again.csv"]) == 0
    assert Path("again.csv").read_bytes() == Path("share/out.csv").read_bytes()


def test_analysis_file_may_not_name_network_share(share):
    data_path = f"{share}/data.csv"
    text = f"format = 1\n[data]\nfile = '{data_path}'\n[analysis]\nformula = '{FORMULA}'\n"
    Path("plan.toml").write_text(text)
    with raises_code("network-path", path=data_path):
        Analysis.load("plan.toml")
    with raises_code("network-path", path=data_path):
        Analysis(file=data_path, formula=FORMULA).to_toml()
    assert main(["run", "plan.toml"]) == 2
    assert main(["run", "plan.toml", data_path, "--without", "file", "--resamples", "0"]) == 0


def test_save_omits_data_file_without_relative_path(share, monkeypatch):
    def compute_path_across_drives(path, start):
        return ntpath.relpath("D:/data.csv", "C:/plans")

    monkeypatch.setattr(os.path, "relpath", compute_path_across_drives)
    with warns_code("network-path", path=f"{share}/data.csv"):
        Analysis(file=f"{share}/data.csv", formula=FORMULA, seed=1).save("plan.toml")
    assert Analysis.load("plan.toml") == Analysis(formula=FORMULA, seed=1)

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, ROOT, SHARED, generate_trial, read_shared_file

from nparld_missing import Analysis, mean_rm, paired_test, rank_mv, rank_rm
from nparld_missing.cli import main

DATA = generate_trial(d=2).round(3)
INPUTS = ROOT / "tests" / "inputs"
CLEAN = pd.read_csv(INPUTS / "clean.csv")
BY_VISIT = "y ~ arm * visit | id"


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("t.csv", index=False)


def test_demo_avoids_slow_imports():
    code = (
        "import sys; from nparld_missing.cli import main; main(['demo']);"
        "print({'scipy.stats', 'statsmodels', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "group:time" in done.stdout
    assert done.stdout.endswith("set()\n") and not done.stderr


@pytest.mark.parametrize(
    ("test", "analysis"),
    [("rank", rank_rm), ("mean", mean_rm), ("multivariate", rank_mv), ("paired", paired_test)],
)
def test_run_output_matches_library(test, analysis, capsys, tmp_path):
    formula = "score ~ time | subject"
    flags = f"--test {test} --seed 3 --resamples 499 --order time=1,0 --csv out.csv --report out.md"
    assert main(["run", "t.csv", formula, *flags.split()]) == 0
    expected = analysis(formula, DATA, rng=3, n_resamples=499, order={"time": [1, 0]})
    printed = capsys.readouterr().out
    expected_numbers = re.findall(r"\d+\.\d+", str(expected))
    assert expected_numbers and "--seed 3" in printed
    assert re.findall(r"\d+\.\d+", printed)[: len(expected_numbers)] == expected_numbers
    assert test == "paired" or expected.conclusion() in " ".join(printed.split())
    assert_allclose(pd.read_csv("out.csv")["statistic"], expected.tidy()["statistic"])
    assert "\nseed = 3\n" in (tmp_path / "out.md").read_text(encoding="utf-8")


def test_the_summary_spells_its_options_as_flags(capsys):
    flags = ["--assume", "mar", "--covariance", "by-group", "--resamples", "0"]
    assert main(["run", "t.csv", "score ~ group * time | subject", *flags]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "--assume mar" in printed and "--covariance by-group" in printed


def test_a_wide_file_with_comparisons(capsys):
    wide = DATA.pivot(index=["subject", "group"], columns="time", values="score")
    wide.set_axis(["start", "end"], axis=1).to_csv("wide.csv")
    flags = "--wide start,end --seed 0 --posthoc week --by group --csv out.csv"
    assert main(["run", "wide.csv", "pain ~ group * week | subject", *flags.split()]) == 0
    assert "end - start" in capsys.readouterr().out
    assert_allclose(
        pd.read_csv("out.csv")["p_bootstrap"], rank_rm(FORMULA, DATA, rng=0).tests["p_bootstrap"]
    )


def test_exported_text_cannot_run_in_a_spreadsheet():
    DATA.rename(columns={"time": "=1+1"}).to_csv("t.csv", index=False)
    assert main(["run", "t.csv", "score ~ `=1+1` | subject", "--csv", "out.csv"]) == 0
    assert set(pd.read_csv("out.csv")["term"]) == {"'=1+1"}


def test_errors_name_the_rows_of_the_file(capsys):
    pd.concat([DATA, DATA[:1]]).to_csv("t.csv", index=False)
    assert main(["run", "t.csv", FORMULA]) == 2
    stderr = capsys.readouterr().err
    assert {"2", "42"} <= set(re.findall(r"\d+", stderr)) and "--replicates" in stderr


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [
        (["absent.csv", FORMULA], "absent.csv"),
        (["t.csv", "scor ~ time | subject"], "'score'"),
        (["t.csv", FORMULA, "--method", "rank"], "--method"),
        (["t.csv", FORMULA, "--by", "group"], "--posthoc"),
        (["t.csv", FORMULA, "--seed", "-1"], "--seed"),
        (["t.csv", FORMULA, "--report", "out.pdf"], ".docx"),
        (["t.csv", FORMULA, "--csv", "t.csv"], "t.csv"),
        (["t.csv", FORMULA, "--wide", "score", "time"], "score"),
    ],
)
def test_bad_input_is_one_line_and_status_two(arguments, expected_text, capsys):
    assert main(["run", *arguments]) == 2
    out, err = capsys.readouterr()
    assert not out and expected_text in err and err.count("\n") == 1


@pytest.fixture
def run_file(capsys):
    """Run the command with flags as typed in a shell: its statistics or None, and its messages."""

    def call(file, flags="", formula=BY_VISIT):
        options = [*shlex.split(flags), "--resamples", "0", "--csv", "out.csv"]
        failed = main(["run", str(file), formula, *options])
        return None if failed else pd.read_csv("out.csv")["statistic"], capsys.readouterr().err

    return call


def compute_statistics(data, formula=BY_VISIT):
    return rank_rm(formula, data, n_resamples=0).tidy()["statistic"]


def extract_flags(message, name):
    """Each use of a flag in a message, as its reader would paste it."""
    flags = re.findall(rf"--{name}[ =](?:'[^']*'|\"'\"|[^\s;'])+", message)
    assert flags, message
    return " ".join(dict.fromkeys(re.sub(r"\.$", "", text) for text in flags))


def pivot_visits(data):
    return data.pivot(index=["id", "arm"], columns="visit", values="y").reset_index()


@pytest.mark.parametrize(
    ("codes", "flags"),
    [
        ([-99, -88], "--na -99,-88"),
        (["-", "ND"], "--na -,ND"),
        ([9, "ND"], "--na y=9 --na ND"),
        ([9, 10], "--na 9,10"),
        (["<=0", "a,b"], """--na '<=0,"a,b"'"""),
    ],
)
def test_missing_value_codes_skip_subject_column(codes, flags, run_file):
    coded, missing_rows = CLEAN.astype({"y": object}), CLEAN.index[CLEAN["y"].isna()]
    coded.loc[missing_rows, "y"] = [codes[k % 2] for k in range(len(missing_rows))]
    coded.to_csv("t.csv", index=False)
    statistics, messages = run_file("t.csv", flags)
    assert_allclose(statistics, compute_statistics(CLEAN))
    assert "--na" not in messages


@pytest.mark.parametrize(
    "flags", ["--wide 'y Baseline,y Week 4,y Week 8'", "--wide-pattern '{outcome} {visit}'"]
)
def test_codes_and_filters_can_name_reshaped_columns(flags, run_file):
    wide = pivot_visits(CLEAN.assign(visit="y " + CLEAN["visit"])).fillna(9)
    wide.drop(columns="id").to_csv("t.csv", index=False)
    statistics, messages = run_file("t.csv", f"{flags} --na y=9", "y ~ arm * visit")
    assert_allclose(statistics, compute_statistics(CLEAN))
    assert "'subject'" in messages
    prefix = "y " * ("pattern" not in flags)
    statistics, _ = run_file(
        "t.csv", f"{flags} --na 9 --where 'visit={prefix}Baseline,{prefix}Week 8'"
    )
    assert_allclose(statistics, compute_statistics(CLEAN[CLEAN["visit"] != "Week 4"]))


@pytest.mark.parametrize("flags", ["--where 'visit=Baseline,Week 2'", "--where visit=1,3.0"])
@pytest.mark.parametrize("labels", ["", "--no-labels"])
def test_rows_are_selected_by_label_or_by_code(flags, labels, run_file):
    data = pd.read_stata(INPUTS / "order-stata-encode.dta").astype({"visit": str})
    statistics, _ = run_file(INPUTS / "order-stata-encode.dta", f"{flags} {labels}")
    assert_allclose(statistics, compute_statistics(data[data["visit"] != "Week 12"]))


@pytest.mark.parametrize(
    ("flags", "expected_names"),
    [
        ("--where arm=C", ["'C'", "'arm'", "'A'", "'B'"]),
        ("--where arms=A", ["'arms'", "'arm'"]),
        ("--na yy=9", ["--na", "'yy'"]),
        ("--header 99", ["--header 99"]),
    ],
)
def test_invalid_file_flag_is_named(flags, expected_names, run_file):
    statistics, messages = run_file(INPUTS / "clean.csv", flags)
    assert statistics is None and all(name in messages for name in expected_names)


def test_remedy_for_labelled_missing_value(run_file):
    _, messages = run_file(INPUTS / "code-999-labelled.sav")
    statistics, messages = run_file(INPUTS / "code-999-labelled.sav", extract_flags(messages, "na"))
    assert_allclose(statistics, compute_statistics(CLEAN))
    assert "999" not in messages


def test_the_remedies_for_guessed_rows_work(run_file):
    wide = pivot_visits(CLEAN).astype({"id": object})
    wide.loc[11, "id"] = "Total"
    wide.to_csv("t.csv", index=False)
    visits = "--wide 'Baseline,Week 4,Week 8'"
    statistics, messages = run_file("t.csv", visits)
    assert_allclose(statistics, compute_statistics(CLEAN[CLEAN["id"] < 12]))
    assert_allclose(
        run_file("t.csv", f"{visits} {extract_flags(messages, 'skiprows')}")[0],
        compute_statistics(CLEAN),
    )
    _, messages = run_file("t.csv", f"{visits} --skiprows 1,")
    statistics, _ = run_file("t.csv", f"{visits} {extract_flags(messages, 'skiprows')}")
    assert_allclose(statistics, compute_statistics(CLEAN[CLEAN["id"].between(2, 11)]))


def test_the_remedy_for_several_sheets_works(run_file):
    with pd.ExcelWriter("t.xlsx") as book:
        for name in ("Ann's $data", "Copy"):
            CLEAN.to_excel(book, sheet_name=name, index=False)
    assert_allclose(
        run_file("t.xlsx", extract_flags(run_file("t.xlsx")[1], "sheet"))[0],
        compute_statistics(CLEAN),
    )


def test_the_flags_in_a_note_stay_on_one_line(capsys):
    levels = ["Week 8 of the study", "Baseline of the study", "Week 4 of the study"]
    visits = pd.Categorical(CLEAN["visit"] + " of the study", levels, ordered=True)
    CLEAN.assign(visit=visits).to_parquet("t.parquet")
    assert main(["run", "t.parquet", BY_VISIT, "--resamples", "0"]) == 0
    assert f'--order "visit={",".join(levels)}"' in capsys.readouterr().out


def run_command(line):
    return main(["run", *shlex.split(line)])


def test_the_command_its_saved_analysis_and_python_give_the_same_numbers():
    Path("plans").mkdir()
    flags = "--where subject!=3 --baseline 0.0 --reference 1 --resamples 199"
    generate_trial(d=3).to_csv("t.csv", index=False)
    assert run_command(f"t.csv --csv first.csv '{FORMULA}' {flags} --save plans/a.toml") == 0
    assert run_command("plans/a.toml --csv again.csv") == 0
    assert Path("again.csv").read_bytes() == Path("first.csv").read_bytes()
    saved = Analysis.load("plans/a.toml")
    assert (saved.file, len(saved.sha256)) == ("../t.csv", 64)
    kept = generate_trial(d=3).query("subject != 3")
    direct = rank_rm(FORMULA, kept, baseline=0, n_resamples=199, rng=saved.seed)
    for result in (saved.run(), direct):
        assert_allclose(result.tidy()["p_bootstrap"], pd.read_csv("first.csv")["p_bootstrap"])


@pytest.mark.parametrize("data", ["t.csv", "--file t.csv"])
def test_an_analysis_saved_before_there_are_data_runs_unchanged(data, capsys):
    assert run_command(f"'{FORMULA}' --better lower --resamples 99 --save plan.toml") == 0
    assert "nparld run plan.toml FILE" in capsys.readouterr().out
    plan, text = Analysis.load("plan.toml"), Path("plan.toml").read_text()
    assert run_command("plan.toml") == 2 and "--file" in capsys.readouterr().err
    assert run_command(f"plan.toml {data} --csv out.csv") == 0
    expected = rank_rm(FORMULA, DATA, n_resamples=99, rng=plan.seed).tidy()
    assert_allclose(pd.read_csv("out.csv")["p_bootstrap"], expected["p_bootstrap"])
    assert Path("plan.toml").read_text() == text


@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        ("--alpha 0.1 --better higher", {"alpha": 0.1, "better": "higher"}),
        ("--without better --without=--where", {"better": None, "where": None}),
        ("--where subject!=2", {"where": ["time=0,1", "subject!=1", "subject!=2"]}),
        ("--where time=1,0", {"where": ["subject!=1", "time=1,0"]}),
        ("--without where --where subject!=2", {"where": ["subject!=2"]}),
        ("--formula 'score ~ time | subject'", {"formula": "score ~ time | subject"}),
    ],
)
def test_flags_override_the_keys_of_a_saved_analysis(flags, changes):
    keys = {"formula": FORMULA, "where": ["time=0,1", "subject!=1"], "better": "lower", "seed": 1}
    Analysis(**keys, resamples=0).save("a.toml")
    assert run_command(f"a.toml {flags} --save b.toml") == 0
    assert Analysis.load("b.toml") == Analysis(**keys | changes, resamples=0)


@pytest.mark.parametrize(
    ("flags", "expected_text"),
    [
        ("--alpha 0.1 --save a.toml", "--overwrite"),
        ("--csv ./a.toml", "a.toml"),
        ("--csv t.csv", "t.csv"),
        ("other.csv --csv t.csv", "t.csv"),
        ("--save t.csv", ".toml"),
        ("--save b.toml --csv b.toml", "b.toml"),
        ("--without refrence", "'reference'"),
        ("--seed x", "--seed"),
        ("--where age", "COLUMN!=A,B"),
        ("--where 'age>=18'", "no column 'age'"),
        ("--order time", "NAME=A,B"),
        ("--test paired", "--without better"),
        ("--reference 7 --save b.toml", "7"),
    ],
)
def test_failed_run_writes_nothing(flags, expected_text, capsys):
    Analysis(file="t.csv", formula=FORMULA, better="lower", resamples=0).save("a.toml")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run_command(f"a.toml {flags}") == 2
    assert expected_text in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def read_output(command_line, capsys):
    assert run_command(f"{command_line} --resamples 0") == 0
    return " ".join(capsys.readouterr().out.split())


def test_output_has_conclusion_and_offers_flag_for_guessed_reference(capsys):
    start = f"{shlex.quote(str(INPUTS / 'clean.csv'))} '{BY_VISIT}'"
    guessed = read_output(start, capsys)
    assert rank_rm(BY_VISIT, CLEAN, n_resamples=0).conclusion() in guessed
    assert "--reference" in guessed
    specified = read_output(f"{start} --reference B --better lower --at 'Week 4'", capsys)
    fit = rank_rm(BY_VISIT, CLEAN, reference="B", better="lower", at="Week 4", n_resamples=0)
    assert fit.conclusion() in specified


def test_guide_commands_produce_word_report(capsys):
    import docx

    read_shared_file("antidepressant.csv")
    shutil.copy(SHARED / "data" / "antidepressant.csv", ".")
    guide = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8").replace("\\\n", "")
    lines = re.findall(r"^nparld run (antidepressant\..*)", guide, re.MULTILINE)
    assert len(lines) == 2 and [run_command(line) for line in lines] == [0, 0]
    assert not capsys.readouterr().err
    text = "\n".join(part.text for part in docx.Document("antidepressant.docx").paragraphs)
    quoted_in_guide = re.search(r"(0\.\d\d \(95% CI \S+ to [\d.]+)", guide)[1]
    assert quoted_in_guide in text and "the DRUG group did better" in text
    assert text.split()[-3:] == Path("antidepressant.toml").read_text().split()[-3:]

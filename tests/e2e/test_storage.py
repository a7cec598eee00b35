"""The analysis file: what it holds, where it looks for the data, and what it may never do."""

import dataclasses
import hashlib
import os
import tomllib
from pathlib import Path

import pytest
from diagnostic_support import raises_code
from support import FORMULA, generate_trial

from nparld_missing import Analysis, load_example, rank_rm
from nparld_missing.cli import main

TOML_PREFIX = f'format = 1\n[analysis]\nformula = "{FORMULA}"\n'


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for directory in ("data", "plans", "elsewhere"):
        Path(directory).mkdir()
    generate_trial().to_csv("data/t.csv", index=False)


def test_toml_has_data_and_analysis_tables():
    document = {
        "format": 2,
        "data": {"file": "adqs.xpt", "sha256": "9f2c", "where": ["PARAMCD=ACTOT", "DTYPE="]},
        "analysis": {
            "test": "rank",
            "formula": "AVAL ~ TRTP * AVISIT | USUBJID",
            "order": {"AVISIT": ["Baseline", 4, 'Week "24" µ\\']},
            "baseline": "Baseline",
            "assume": "mar",
            "reference": "Placebo",
            "better": "lower",
            "at": 4,
            "covariance": "pooled",
            "hypothesis": "effect",
            "statistics": ["ATS"],
            "alternative": "less",
            "alpha": 0.1,
            "resamples": 99,
            "seed": 1,
            "posthoc": ["TRTP", {"factor": ["AVISIT"], "contrast": "sequential"}],
            "contrast": "average",
        },
    }
    analysis = Analysis(**document["data"], **document["analysis"])
    assert tomllib.loads(analysis.to_toml()) == document
    assert Analysis.load(analysis.save("a.toml")) == analysis


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_load_accepts_windows_encodings(encoding):
    Path("a.toml").write_text(f'{TOML_PREFIX}reference = "µ"\n', encoding=encoding, newline="\r\n")
    format_1_defaults = {"assume": "mcar", "covariance": "pooled"}
    assert Analysis.load("a.toml") == Analysis(formula=FORMULA, reference="µ", **format_1_defaults)


def test_data_path_is_relative_to_analysis_file(monkeypatch):
    analysis = Analysis(formula=FORMULA, file=Path("data/t.csv"), resamples=0)
    loaded = Analysis.load(analysis.save("plans/a.toml"))
    assert loaded.file == "../data/t.csv"
    assert Analysis.load(loaded.save("b.toml")).file == "data/t.csv"
    monkeypatch.chdir("elsewhere")
    assert dataclasses.replace(loaded, alpha=0.1).run().nobs == generate_trial()["score"].count()
    with pytest.raises(FileNotFoundError):
        analysis.run()


def test_digest_mismatch_remedy_records_new_digest():
    digest = hashlib.sha256(Path("data/t.csv").read_bytes()).hexdigest()
    analysis = Analysis(formula=FORMULA, file="data/t.csv", sha256=digest.upper(), resamples=0)
    analysis.run()
    generate_trial(seed=1).to_csv("data/t.csv", index=False)
    with raises_code("digest-mismatch", expected=digest.upper()) as caught:
        analysis.run()
    remedy = caught.value.remedies[1]
    new_digest = hashlib.sha256(Path("data/t.csv").read_bytes()).hexdigest()
    assert analysis.with_remedy(remedy).sha256 == new_digest
    analysis.with_remedy(remedy).run()


@pytest.mark.parametrize(
    "file",
    [
        "https://example.org/t.csv",
        "s3://bucket/t.csv",
        "file:///t.csv",
        r"\\server\t.csv",
        "//server/t.csv",
        r"\??\UNC\server\t.csv",
    ],
)
def test_network_path_in_analysis_file_raises(file):
    with raises_code("network-path", path=file):
        Analysis.from_toml(f"{TOML_PREFIX}[data]\nfile = '{file}'")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_pipe_in_analysis_file_raises():
    os.mkfifo("pipe")
    with raises_code("not-a-regular-file", path="pipe"):
        Analysis.from_toml(f"{TOML_PREFIX}[data]\nfile = 'pipe'").run()


@pytest.mark.parametrize(
    ("text", "code", "fields"),
    [
        (TOML_PREFIX.replace("format = 1", ""), "invalid-analysis-file", {"key": "format"}),
        (TOML_PREFIX.replace("= 1", '= "1"'), "invalid-analysis-file", {"key": "format"}),
        (TOML_PREFIX.replace("= 1", "= true"), "invalid-analysis-file", {"key": "format"}),
        (TOML_PREFIX.replace("= 1", "= 0"), "invalid-analysis-file", {"key": "format"}),
        (f"{TOML_PREFIX}basline = 0", "unknown-option", {"option": "basline"}),
        (f"{TOML_PREFIX}n_resamples = 0", "unknown-option", {"option": "n_resamples"}),
        (f"{TOML_PREFIX}_origin = 'x'", "unknown-option", {"option": "_origin"}),
        (
            f"{TOML_PREFIX}where = ['a=b']",
            "invalid-analysis-file",
            {"key": "where", "table": "data"},
        ),
        (f"seed = 1\n{TOML_PREFIX}", "invalid-analysis-file", {"key": "seed", "table": "analysis"}),
        (f"data = 't.csv'\n{TOML_PREFIX}", "invalid-analysis-file", {"key": "data"}),
        (
            TOML_PREFIX.replace("[analysis]", "[analyses]"),
            "invalid-analysis-file",
            {"key": "analyses"},
        ),
        (f"{TOML_PREFIX}seed = 1.5", "invalid-option", {"option": "rng"}),
        (f"{TOML_PREFIX}assume = “mar”\n", "invalid-analysis-file", {}),
        (f'{TOML_PREFIX}[data]\nfile = "C:\\Users\\t.csv"', "invalid-analysis-file", {}),
        (f"{TOML_PREFIX}at = {'[' * 2000}", "invalid-analysis-file", {}),
        ("id,arm\n1,a\n", "invalid-analysis-file", {}),
        ("format = 1", "missing-option", {"option": "formula"}),
        (f"{TOML_PREFIX}report = 'data/t.csv'", "unknown-option", {"option": "report"}),
        (f"{TOML_PREFIX}method = 'rank'", "incompatible-options", {"options": ("method", "test")}),
    ],
)
def test_invalid_file_raises_with_remedy(text, code, fields):
    Path("a.toml").write_text(f"{text}\n", encoding="utf-8")
    with raises_code(code, **fields) as caught:
        Analysis.load("a.toml")
    assert caught.value.remedies


def test_syntax_error_names_file_and_line():
    Path("a.toml").write_text(f"{TOML_PREFIX}assume = mar\n")
    with raises_code("invalid-analysis-file") as caught:
        Analysis.load("a.toml")
    assert "a.toml" in str(caught.value) and "line 4" in str(caught.value)


def test_newer_format_advises_install_from_clone():
    with raises_code("newer-analysis-format", format=3) as caught:
        Analysis.from_toml(TOML_PREFIX.replace("= 1", "= 3") + "new = 1")
    assert "pip install ." in str(caught.value)


UNSAFE_OUTCOMES = [
    "I(score + (np.savetxt('written', score) or 0))",
    "I(score + (score.to_csv('written') or 0))",
    "np.sqrt(score + (score.to_json('written') or 0))",
]


@pytest.mark.parametrize("outcome", UNSAFE_OUTCOMES)
def test_load_executes_no_code(outcome, capsys):
    formula = f"{outcome} ~ group * time | subject"
    text = f'format = 1\n[data]\nfile = "data/t.csv"\n[analysis]\nformula = "{formula}"\n'
    Path("a.toml").write_text(text)
    before = set(Path().rglob("*"))
    for attempt in (
        lambda: Analysis.load("a.toml").run(),
        lambda: Analysis.from_toml(text).run(),
        lambda: Analysis(formula=formula).save("b.toml"),
    ):
        with raises_code("unsafe-expression"):
            attempt()
    assert main(["run", "a.toml"]) == 2
    assert main(["run", "data/t.csv", formula, "--save", "b.toml"]) == 2
    assert set(Path().rglob("*")) == before


def test_unsafe_outcomes_execute_when_typed():
    """A formula that the user types is not restricted."""
    for outcome in UNSAFE_OUTCOMES:
        data = generate_trial().assign(score=lambda table: table["score"].abs())
        Analysis(formula=f"{outcome} ~ group * time | subject", resamples=0).run(data)
        Path("written").unlink()


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, {"assume": "auto", "covariance": "shrinkage", "hypothesis": "distribution"}),
        (
            {"test": "mean"},
            {"assume": "auto", "covariance": "shrinkage", "resampling": "parametric"},
        ),
        (
            {"test": "multivariate", "posthoc": "arm"},
            {"contrast": "tukey", "alternative": "two-sided"},
        ),
        (
            {"test": "paired", "formula": "y ~ week | id"},
            {"method": "auto", "alternative": "two-sided"},
        ),
    ],
)
def test_format_2_states_exactly_the_defaults_that_apply(keys, expected):
    keys = {"test": "rank", "formula": FORMULA} | keys
    statistics = {} if keys["test"] == "paired" else {"statistics": ["WTS", "ATS", "MATS"]}
    stored = keys | expected | statistics | {"alpha": 0.05, "resamples": 9999}
    assert tomllib.loads(Analysis(**keys).to_toml()) == {"format": 2, "analysis": stored}


@pytest.mark.parametrize(
    ("lines", "assume", "covariance"),
    [
        ("", "mcar", "pooled"),
        ('test = "mean"\nassume = "mar"', "mar", "pooled"),
        ('assume = "mar"\ncovariance = "by-group"', "mar", "by-group"),
        ('test = "multivariate"', None, None),
    ],
)
def test_format_1_opens_with_its_own_defaults(lines, assume, covariance):
    analysis = Analysis.from_toml(TOML_PREFIX + lines)
    assert (analysis.assume, analysis.covariance) == (assume, covariance)
    assert Analysis.from_toml(analysis.to_toml()) == analysis


def test_format_1_with_a_baseline_keeps_its_numbers():
    formula = "score ~ group * time | subject"
    text = f'format = 1\n[analysis]\nformula = "{formula}"\nbaseline = 0\nresamples = 0'
    expected = rank_rm(formula, load_example(), baseline=0, assume="mcar", n_resamples=0)
    assert Analysis.from_toml(text).run(load_example()).params.equals(expected.params)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("test", ["mean", "multivariate", "paired"])
def test_flag_changes_the_test_of_a_file_that_states_its_defaults(tmp_path, version, test):
    formula, trial = "score ~ time | subject", load_example()
    trial[trial["time"].isin([0, 8])].to_csv(tmp_path / "t.csv", index=False)
    saved = Analysis(formula=formula, resamples=0).to_toml()
    by_hand = f'format = 1\n[analysis]\nformula = "{formula}"\nresamples = 0'
    (tmp_path / "a.toml").write_text(saved if version == 2 else by_hand)
    assert main(["run", str(tmp_path / "a.toml"), str(tmp_path / "t.csv"), "--test", test]) == 0

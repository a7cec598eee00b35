"""Reports give counts, and never the ids of subjects or clusters."""

import re

import event_trials
import literal_crossover
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import find_diagnostic, raises_code, record_warnings
from grouped_trials import FORMULA, generate_grouped_trial
from report_text import get_figure_texts, render_report

from nparld_missing import Analysis, mean_rm, paired_test, rank_rm
from nparld_missing.cli import main

SUFFIXES = ["html", "md", "tex", "docx", "xlsx"]
IDENTIFIER = re.compile(r"(?:zebra|walrus)\d+|73519\d*\.1", re.IGNORECASE)


def label_ids(data):
    """Return the data with subject ids such as ZEBRA7, and cluster ids such as WALRUS3."""
    prefixes = {"id": "ZEBRA", "school": "WALRUS", "ward": "WALRUS"}
    return data.assign(
        **{
            name: prefix + data[name].astype(str)
            for name, prefix in prefixes.items()
            if name in data
        }
    )


def mask_values(data, column, ids):
    return data.assign(**{column: data[column].mask(data["id"].isin(ids))})


TRIAL = label_ids(generate_grouped_trial())
INCOMPLETE = mask_values(mask_values(TRIAL, "y", ["ZEBRA1", "ZEBRA8"]), "age", ["ZEBRA3", "ZEBRA8"])


def find_report_identifiers(result, suffixes=SUFFIXES, **options):
    """Return the ids in each format of the report, including its figures."""
    matches = set()
    for suffix in suffixes:
        figures = []
        with record_warnings():
            text = render_report(result, suffix=suffix, figures=figures, **options)
        assert figures and "nparld-missing" in text
        labels = [label for figure in figures for label in get_figure_texts(figure)]
        matches |= {(suffix, match) for match in IDENTIFIER.findall(" ".join([text, *labels]))}
    return matches


def fit_incomplete_trial():
    return rank_rm(FORMULA, INCOMPLETE, covariates="age", baseline=0, assume="mar", n_resamples=0)


def fit_reused_ids():
    data = TRIAL.replace({"id": {"ZEBRA6": "ZEBRA0"}})
    return mean_rm(FORMULA, data, between="arm", n_resamples=0)


def fit_values_after_events():
    data = event_trials.replace_values(event_trials.with_status(), 1, 4, y=50.0)
    # Subject 5 has values long after its last contact.
    data = label_ids(event_trials.replace_values(data, 5, followup=1))
    return rank_rm(event_trials.FORMULA, data, n_resamples=0, **event_trials.BY_STATUS)


def fit_incomplete_crossover():
    data = label_ids(literal_crossover.generate_crossover(1, {"AB": 9, "BA": 6}).drop(index=1))
    return rank_rm("y ~ treatment | id", data, period="period")


def fit_incomplete_pairs():
    return paired_test("y ~ week | id", INCOMPLETE.query("week > 0"), n_resamples=99, rng=0)


@pytest.mark.parametrize(
    ("fit_model", "codes"),
    [
        (fit_incomplete_trial, ["subjects-without-values", "missing-covariate-values"]),
        (fit_reused_ids, ["ids-reused-across-groups"]),
        (fit_values_after_events, ["values-replaced-by-event", "followup-unit-mismatch"]),
        (fit_incomplete_crossover, ["single-period-subjects"]),
        (fit_incomplete_pairs, ["subjects-without-values"]),
    ],
)
def test_notes_name_subjects_in_python_only(fit_model, codes):
    with record_warnings():
        result = fit_model()
    for code in codes:
        assert IDENTIFIER.search(find_diagnostic(result.notes, code))
    assert not find_report_identifiers(result)
    if hasattr(result, "conclusion"):
        assert not IDENTIFIER.search(result.conclusion())


def test_secondary_outcomes_and_follow_ups_contain_no_ids():
    data = TRIAL.replace({"id": {"ZEBRA6": "ZEBRA0"}})
    data = mask_values(data.assign(z=-data["y"]), "z", ["ZEBRA9"])
    with record_warnings():
        primary, secondary = (
            rank_rm(f"{name} ~ arm * week | id", data, between="arm", n_resamples=0)
            for name in "yz"
        )
        other = fit_incomplete_trial()
        options = {
            "posthoc": [primary.win_probability("arm"), other.posthoc("week")],
            "sensitivity": [{"deltas": [0]}, other.sensitivity(deltas=[0])],
        }
    assert not find_report_identifiers(primary, ["md"], secondary=secondary, **options)


@pytest.mark.parametrize(
    ("options", "count_row"),
    [
        ({"cluster": "school", "strata": "region"}, None),
        ({"cluster": "school", "characteristics": "school"}, "| 6 | 6 | 12 |"),
        ({"cluster": ["region", "school"], "characteristics": ["region", "school"]}, "| 6 | 12 |"),
        ({"cluster": "ward", "covariates": "ward"}, "| 6 | 6 | 6 |"),
    ],
)
def test_cluster_ids_are_counted(options, count_row):
    with record_warnings():
        result = rank_rm(FORMULA, INCOMPLETE, **options)
    assert not find_report_identifiers(result, ["md", "xlsx"])
    if count_row:
        rows = re.findall(r"^\| (?:school|ward) \|.*", render_report(result), flags=re.M)
        assert len(rows) == 1 and rows[0].endswith(count_row)


@pytest.mark.parametrize(
    ("keys", "code"),
    [
        ({"where": "id!=ZEBRA1,ZEBRA2,ZEBRA999"}, "filter-value-not-found"),
        ({"where": "id!=ZEBRA4"}, "filter-spelling-variant"),
        ({"where": "id!=ZEBRA1,ZEBRA3"}, "ambiguous-filter-value"),
        ({"where": "school!=WALRUS101,WALRUS9", "cluster": "school"}, "filter-value-not-found"),
        ({"where": "name!=zebra17,zebra999"}, "filter-value-not-found"),
    ],
)
def test_filters_on_ids_are_counted(keys, code):
    data = TRIAL.assign(name=TRIAL["id"].str.lower())
    data = data.replace({"id": {"ZEBRA5": "ZEBRA4.", "ZEBRA7": "ZEBRA1,ZEBRA3"}})
    with record_warnings() as caught:
        result = Analysis(formula=FORMULA, resamples=0, **keys).run(data)
    assert IDENTIFIER.search(str(find_diagnostic(caught, code)))
    assert not find_report_identifiers(result, ["md", "xlsx"])


def test_redacted_analysis_file_raises_and_other_filters_are_kept():
    where = ["week!=4", f"id={','.join(TRIAL['id'].unique()[2:])}"]
    result = Analysis(formula=FORMULA, resamples=0, where=where).run(TRIAL)
    assert not find_report_identifiers(result)
    toml = re.search(r"^format = 2.*?(?=^`)", render_report(result), flags=re.M | re.S)[0]
    assert "week!=4" in toml
    # Running it without the filter would give other numbers than the report has.
    with raises_code("invalid-option", option="where"):
        Analysis.from_toml(toml)


def test_file_warnings_contain_no_ids(tmp_path):
    ids = {f"ZEBRA{k}": f"73519{k}.1" for k in range(72)} | {"ZEBRA1": "735190.10"}
    data = TRIAL.replace({"id": ids})[["id", "arm", "week", "y"]]
    (path := tmp_path / "trial.csv").write_text(data.to_csv(index=False) + ",,,\nZEBRA99,,,\n")
    with record_warnings() as caught:
        result = Analysis(formula=FORMULA, resamples=0).run(path)
    assert IDENTIFIER.search(" ".join(map(str, caught)))
    assert not find_report_identifiers(result, ["md", "xlsx"])


def test_cli_prints_ids_but_its_report_has_none(tmp_path, capsys):
    INCOMPLETE.to_csv(path := tmp_path / "trial.csv", index=False)
    report = tmp_path / "trial.md"
    flags = ["--resamples", "0", "--where", "id!=ZEBRA2", "--report", str(report)]
    assert main(["run", str(path), FORMULA, *flags]) == 0
    assert "ZEBRA8" in "".join(capsys.readouterr())
    assert not IDENTIFIER.search(report.read_text(encoding="utf-8"))


def fit_with_characteristic(values):
    count = len(values)
    data = pd.DataFrame({"id": range(count), "arm": np.arange(count) % 2, "label": values})
    data["y"] = np.random.default_rng(0).normal(size=count)
    with record_warnings():
        return rank_rm("y ~ arm | id", data, characteristics="label", n_resamples=0)


NAMES = [f"ZEBRA{k}" for k in range(40)]


@pytest.mark.parametrize(
    ("values", "unique_count"),
    [
        (NAMES, 40),
        (NAMES[:6], 6),
        (NAMES[:34] + NAMES[:6], 28),
        (NAMES[:9] + NAMES[:1], 8),
        (NAMES[:10] + [None] * 30, 10),
        (pd.Categorical(NAMES), 40),
    ],
)
def test_mostly_unique_characteristic_raises(values, unique_count):
    with raises_code("identifying-characteristic", column="label", count=unique_count):
        fit_with_characteristic(values)


@pytest.mark.parametrize(
    "values",
    [
        ["A", "B", "AB", "O", "O", "A"],
        ["knee", "hip", "spine", "wrist", "ankle", "elbow", "knee", "knee"],
        ["nausea", "moved", "rash", "surgery", "pain", *[None] * 35],
        [f"site {k}" for k in range(20)] * 2,
        [f"site {k}" for k in range(10)] + ["site 10"] * 30,
        list(np.arange(40) + 20.5),
    ],
)
def test_ordinary_characteristic_is_accepted(values):
    text = render_report(fit_with_characteristic(values))
    assert "| label |" in text

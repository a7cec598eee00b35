"""Labelled codes are categories, unless the file or the words say that they are a scale."""

import pandas as pd
import pyreadstat
import pytest
from diagnostic_support import get_codes, record_warnings, warns_code
from pandas.testing import assert_frame_equal
from remedy_support import follow_remedy
from support import ROOT

from nparld_missing import rank_rm, read_data

FILE = ROOT / "tests" / "inputs" / "nominal-site.sav"
FORMULA = "y ~ arm * visit | id"
REGIONS = ["North", "East", "South", "West"]
GRADES = ["none", "mild", "moderate", "severe"]
CODE_BY_READING = {"categories": "covariate-as-categorical", "a scale": "covariate-as-numeric"}
CODES = pyreadstat.read_sav(FILE)[0].rename(columns={"site": "x"})


def fit_adjusted(data, covariate="x", **options):
    options = {"baseline": "Baseline", "covariates": [covariate], "n_resamples": 0} | options
    return rank_rm(FORMULA, data, **options)


def get_covariate_note(result, name="x"):
    (note,) = [note for note in result.notes if note.code in CODE_BY_READING.values()]
    assert name in note.fields.values()
    return note


def get_code_for_labels(labels):
    data = CODES.assign(
        x=pd.Categorical.from_codes(CODES["id"].astype(int) % len(labels), labels, ordered=True)
    )
    data.attrs = {"value_labels": {"x": dict(enumerate(labels, 1))}}
    return get_covariate_note(fit_adjusted(data)).code


def write_and_read_labelled(tmp_path, labels, suffix="sav", level=None, name="x"):
    path, table = tmp_path / f"trial.{suffix}", CODES.rename(columns={"x": name})
    options = {"variable_value_labels": {name: dict(enumerate(labels, 1))}}
    if suffix == "dta":
        pyreadstat.write_dta(table.astype({name: "int32"}), path, **options)
    else:
        pyreadstat.write_sav(table, path, variable_measure={name: level or "unknown"}, **options)
    return read_data(path)


@pytest.fixture(scope="module")
def expected():
    """From the bare codes, which hold no labels to be read."""
    return {
        "categories": fit_adjusted(CODES, "C(x)").effects,
        "a scale": fit_adjusted(CODES).effects,
    }


@pytest.mark.parametrize(
    "labels",
    [
        "None|Mild|Moderate|Severe|Other",
        "very high|high|medium|low|very low",
        "Not at all|A little|Quite a bit|Very much",
        "Strongly disagree|Disagree|Neither agree nor disagree|Agree|Strongly agree",
        "much worse|worse|no change|better|much better",
        "Poor|Fair|Good|Very good|Excellent",
        "never|sometimes|often",
        "<40|40-64|65+",
        "under 50|50 to 69|70 or older",
        "Stage I|Stage II|Stage IIIa|Stage IV",
        "I|II|III",
        "Grade 1|Grade 2|Grade 3",
        "Placebo|5 mg|10 mg",
        "Primary|Secondary|University",
        "Baseline|Week 4|Week 12",
    ],
)
def test_ordinal_labels_make_a_numeric_covariate(labels):
    assert get_code_for_labels(labels.split("|")) == "covariate-as-numeric"


@pytest.mark.parametrize(
    "labels",
    [
        "North|East|South|West",
        "Site 1|Site 2|Site 3",
        "01 Berlin|02 Hamburg|03 Köln",
        "A|B|C",
        "Type I|Type II|Type III",
        "Single|Married|Divorced",
        "Upper limb|Lower limb|Trunk",
        "High Wycombe|Lower Hutt|Middle Island",
        "mild|moderate|none|severe",
        "Yes|No|Unknown",
    ],
)
def test_nominal_labels_make_a_categorical_covariate(labels):
    assert get_code_for_labels(labels.split("|")) == "covariate-as-categorical"


def test_sample_file_sites_are_categorical():
    data = read_data(FILE)
    assert data["site"].cat.ordered
    result = fit_adjusted(data, "site", assume="mar")
    as_text, as_number = (
        fit_adjusted(data.assign(x=site)).params
        for site in (data["site"].astype(str), data["site"].cat.codes)
    )
    assert result.params.tolist() == pytest.approx(as_text.tolist())
    assert result.params.tolist() != pytest.approx(as_number.tolist())


@pytest.mark.parametrize(
    ("labels", "file", "reading"),
    [
        (REGIONS, {"level": "nominal"}, "categories"),
        (REGIONS, {}, "categories"),
        (REGIONS, {"suffix": "dta"}, "categories"),
        (REGIONS, {"labels": False}, "categories"),
        (REGIONS[:3], {"level": "nominal"}, "categories"),
        (REGIONS, {"level": "ordinal"}, "a scale"),
        (REGIONS, {"level": "scale"}, "a scale"),
        (GRADES, {"level": "nominal"}, "a scale"),
        (GRADES, {"suffix": "dta"}, "a scale"),
    ],
    ids=str,
)
def test_covariate_note_offers_the_other_interpretation(labels, file, reading, tmp_path, expected):
    data = write_and_read_labelled(
        tmp_path, labels, **{key: v for key, v in file.items() if key != "labels"}
    )
    if "labels" in file:
        data = read_data(tmp_path / "trial.sav", labels=False)
    result = fit_adjusted(data)
    assert get_covariate_note(result).code == CODE_BY_READING[reading]
    assert_frame_equal(result.effects, expected[reading])
    _, _, options = follow_remedy(get_covariate_note(result).remedies[0], FORMULA, data)
    (other,) = set(expected) - {reading}
    assert_frame_equal(fit_adjusted(data, **options).effects, expected[other])


def test_endpoint_labels_keep_covariate_numeric(expected):
    data = CODES.copy()
    data.attrs = {"value_labels": {"x": {1: "best", 4: "worst"}}}
    result = fit_adjusted(data)
    assert_frame_equal(result.effects, expected["a scale"])
    assert set(CODE_BY_READING.values()).isdisjoint(get_codes(result.notes))


def test_centre_is_categorical_unless_file_declares_scale(tmp_path):
    data = write_and_read_labelled(tmp_path, ["C1", "C2", "C3", "C4"], name="centre")
    assert (
        get_covariate_note(fit_adjusted(data, "centre"), "centre").code
        == "covariate-as-categorical"
    )
    with warns_code("covariate-as-numeric"):
        fit_adjusted(
            write_and_read_labelled(tmp_path, REGIONS, level="scale", name="centre"), "centre"
        )


@pytest.mark.parametrize(
    ("labels", "level", "expects_warning"),
    [
        (REGIONS, "nominal", True),
        (REGIONS, "ordinal", False),
        (GRADES, "nominal", False),
        (["Aufnahme", "Woche 4", "Woche 8", "Woche 12"], None, False),
    ],
)
def test_trend_over_nominal_labels_warns(labels, level, expects_warning, tmp_path):
    result = rank_rm(
        "y ~ x * visit | id", write_and_read_labelled(tmp_path, labels, level=level), n_resamples=0
    )
    assert list(result.design.levels["x"]) == labels
    with record_warnings() as recorded:
        result.trend("x")
    assert ("undeclared-level-order" in get_codes(recorded)) == expects_warning


def test_labelled_outcome_stays_ordinal():
    data = read_data(FILE).query("visit == 'Baseline'")
    codes = CODES.query("visit == 'Baseline'")
    labelled, bare = (
        rank_rm(f"{name} ~ arm | id", table, n_resamples=0).effects
        for name, table in (("site", data), ("x", codes))
    )
    assert_frame_equal(labelled, bare)

"""An analysis that is opened keeps every key, and its data file is never opened for it."""

from dataclasses import replace

import pytest
from app_driver import INPUTS
from pandas.testing import assert_frame_equal
from support import ROOT

from nparld_missing import Analysis, load_example
from nparld_missing.pipeline.preparation import prepare_table

SAVED = sorted((ROOT / "tests" / "e2e" / "saved").glob("*.toml"))
PLAN = Analysis(
    formula="y ~ visit * arm | id", reference="Placebo", effect="unweighted", resamples=0, seed=3
)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_each_kind_of_analysis_comes_back_as_it_was_saved(user, path):
    saved = Analysis.load(path)
    user.open_analysis(path.read_text())
    assert user.state.form is None
    user.upload(path.parent / saved.file)
    assert set(user.pending_names) <= ({"reference"} if saved.reference is None else set())
    shown = user.state.form.to_analysis()
    expected = replace(saved, file=None, seed=saved.seed or 1)
    # A missing-value code for a wide outcome is assigned to its columns.
    assert replace(shown, na=saved.na).with_defaults() == expected.with_defaults()
    data_path = path.parent / saved.file
    assert_frame_equal(prepare_table(shown, data_path).frame, prepare_table(saved, data_path).frame)


def test_a_key_without_a_control_is_shown_and_outlasts_other_changes(user):
    user.upload("trial.csv").open_analysis(PLAN.to_toml())
    assert "effect = 'unweighted'" in user.get_text("question")
    assert user.enter(better="lower").analysis.formula == PLAN.formula
    assert user.enter(study="single").analysis.formula == "y ~ visit | id"
    assert user.analysis.effect == "unweighted"
    assert user.send("remove-override", value="effect").analysis.effect is None


def test_a_formula_beyond_the_questions_runs_as_written(user):
    plan = replace(PLAN, formula="log(y) ~ arm * visit | id", baseline="Baseline")
    user.open_analysis(plan.to_toml()).upload("trial.csv")
    assert "log(y) ~ arm" in user.get_text("question")
    assert user.fit_model().conclusion() == plan.run(INPUTS / "trial.csv").conclusion()


def test_another_digest_is_an_error_until_it_is_recorded(user):
    user.open_analysis(replace(PLAN, sha256="0" * 64, assume="mar").to_toml()).upload("trial.csv")
    assert "is not the file that this analysis was saved with" in user.get_text("question")
    assert user.state.runnable_review is None
    assert "is not the file" not in user.click_remedy("Record its digest").get_text("question")


def test_an_uncertain_control_is_asked_for(user):
    data = (INPUTS / "trial.csv").read_bytes().replace(b"Placebo", b"B")
    user.open_analysis(replace(PLAN, reference=None).to_toml()).upload(data).show_results()
    assert user.state.results_task.result is None
    assert (
        user.send("navigate", value="question")
        .enter(reference="B")
        .fit_model()
        .comparison.reference
        == "B"
    )


def test_a_file_that_is_no_analysis_changes_nothing(user):
    before = user.upload("trial.csv").open_analysis(PLAN.to_toml()).analysis
    user.open_analysis('format = 1\n[analysis]\nformula = "open(y) ~ arm"')
    assert "saved.toml" in user.get_text("alert")
    assert user.analysis == before


def test_the_wrong_data_lose_no_key(user):
    user.open_analysis(PLAN.to_toml()).upload("adam-locf.csv")
    assert "no column" in user.get_text("question")
    assert user.upload("trial.csv").fields["arms"].value == "arm"
    assert user.analysis.effect == "unweighted"


def test_opened_analysis_is_kept_for_the_example(user):
    analysis = Analysis(formula="sleep ~ group * time | subject", better="higher", seed=3)
    shown = user.open_analysis(analysis.to_toml()).send("example").analysis
    assert (shown.formula, shown.better, shown.seed) == (analysis.formula, "higher", 3)


@pytest.mark.parametrize("at", [[2, 4, 8], [4, 8]])
def test_average_over_visits_is_imported(user, tmp_path, at):
    load_example().to_csv(tmp_path / "trial.csv", index=False)
    options = {"baseline": 0, "reference": "placebo", "better": "lower", "at": at}
    Analysis(formula="score ~ group * time | subject", **options).save(tmp_path / "a.toml")
    user.open_analysis((tmp_path / "a.toml").read_text())
    user.upload(tmp_path / "trial.csv")
    assert user.state.form.to_analysis().run(tmp_path / "trial.csv").comparison.at == at

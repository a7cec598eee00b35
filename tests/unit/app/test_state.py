"""Outdated results, failing tasks, messages, plans and the request guard."""

import re

import pandas as pd
import pytest
from app_driver import INPUTS, build_input_actions

from nparld_missing.app import state, table
from nparld_missing.app.guard import MAX_UPLOAD_BYTES, find_rejection
from nparld_missing.app.plan import find_sample_size
from nparld_missing.app.views import ANALYSIS_FORMATTER, list_remedy_views
from nparld_missing.diagnostics import Diagnostic, KeepRows, ManualStep, Option, SetOption


class Panic(BaseException):
    """What a reader written in Rust raises."""


def raise_panic(*arguments):
    raise Panic


def test_outdated_results_are_discarded_and_ignored_checks_are_stated(user):
    roles = {"subject": "USUBJID", "arms": "TRTP", "outcome": "AVAL", "visit": "AVISIT"}
    user.upload("adam-locf.csv").enter(study="parallel", **roles, better="lower", resamples=0)
    user.click_remedy("Analyse the marked rows as observations")
    change = build_input_actions(user.fields["better"], "higher")
    text = user.send_actions({"type": "navigate", "value": "results"}, *change).get_text("report")
    assert "better='higher'" in text
    assert "The check 'imputed-rows' was ignored" in text
    assert "did worse" in text
    user.state.close()
    assert (user.state.upload, user.state.form, user.state.form_task.result) == (None, None, None)


@pytest.mark.parametrize(
    ("name", "followup", "remedy"),
    [
        ("values-after-death", "weeks", "Drop the values after each event"),
        ("followup-in-days", "futime", "to be in days"),
        ("death-flag", None, None),
    ],
)
def test_deaths_are_asked_about_and_entered(user, name, followup, remedy):
    wide = pd.read_csv(INPUTS / f"{name}.csv")
    user.upload(wide.nparld.to_long(list(wide)[2:6], subject="id", within="visit", outcome="y"))
    user.enter(study="parallel", subject="id", arms="arm", outcome="y", visit="visit")
    assert "event_source" in user.pending_names
    user.enter(event_source="status", status="Died", followup=followup, events=["Yes"])
    user.enter(better="lower", resamples=0, **{"assume": "mar"} if "assume" in user.fields else {})
    if remedy:
        user.click_remedy(remedy)
    assert "7 of 25" in user.fit_model().conclusion()


@pytest.mark.parametrize(
    ("module", "function", "region"),
    [
        (table, "load_source", "file"),
        (state, "review_form", "question"),
        (state, "run_analysis", "report"),
    ],
)
def test_recovers_from_any_exception_in_a_task(user, monkeypatch, module, function, region):
    with monkeypatch.context() as patch:
        patch.setattr(module, function, raise_panic)
        user.send("example").show_results()
    assert "unexpected error occurred (Panic)" in user.get_text(region)
    assert user.send("navigate", value="data").send("example").analysis.baseline == 0


def test_truncated_file_loses_no_entry(user):
    user.upload("trial.csv").enter(study="parallel", subject="id", arms="arm", outcome="y")
    user.enter(visit="visit", reference="Drug")
    assert "incomplete" in user.upload("cut-short.xpt").get_text("file")
    assert user.upload("trial.csv").fields["reference"].value == "Drug"
    assert user.upload("adam-locf.csv").pending_names == ["subject"]


def test_message_names_fields_and_keeps_user_text():
    remedies = [
        SetOption("assume", "mar", condition="subjects left", description="allow for that"),
        KeepRows("flag", ["Y"]),
        SetOption("covariates", [...], description="adjust"),
        ManualStep("call rank_mv", python_only=True),
    ]
    diagnostic = Diagnostic("code", t"'use order=1' is no {Option('baseline')}.", remedies)
    assert (
        ANALYSIS_FORMATTER.format_message(diagnostic.message) == "'use order=1' is no “Baseline”."
    )
    views = list_remedy_views(diagnostic, ANALYSIS_FORMATTER, {})
    assert [(view.condition, view.text, bool(view.button_id)) for view in views] == [
        ("subjects left", "Allow for that", True),
        ("", "Keep only the rows where 'flag' is 'Y'", True),
        ("", "Or adjust: see “Also adjust for”", False),
    ]


DEFAULT_PLAN = {"win_probability": 0.65, "lost": 0.2, "better": "higher", "rng": 1}
WITH_VISITS = {**DEFAULT_PLAN, "baseline": 1}


@pytest.mark.parametrize(
    ("entries", "keywords"),
    [
        ({"power": 90, "assume": "mcar"}, {**WITH_VISITS, "power": 0.9, "assume": "mcar"}),
        ({"deaths": 20, "deaths_treated": 10}, {**WITH_VISITS, "deaths": [0.2, 0.1]}),
        ({"margin": 0.1, "better": "lower"}, {**WITH_VISITS, "margin": 0.1, "better": "lower"}),
        (
            {"study": "clustered", "cluster_size": 8, "icc": 0.05},
            {**WITH_VISITS, "cluster_size": 8, "icc": 0.05},
        ),
        ({"rho": 0.3, "times": 1}, {**DEFAULT_PLAN, "times": 1}),
        ({"study": "crossover", "rho": 0.3}, {**DEFAULT_PLAN, "periods": 2, "rho": 0.3}),
    ],
)
def test_plan_uses_the_entries_that_apply(user, entries, keywords):
    assert user.enter_plan(**entries).state.plan_form.keywords == keywords


@pytest.mark.parametrize(("name", "text"), [("power", "0.9"), ("lost", "0.2")])
def test_proportion_in_a_percentage_field_starts_no_plan(user, name, text):
    user.enter_plan(**{name: text}).send("start-plan")
    field = user.state.plan_form.fields[name]
    assert (field.value, user.state.plan_task.result) == (text, None)
    assert field.error in user.get_text("plan")
    assert field.error


@pytest.mark.parametrize(
    ("method", "headers", "status"),
    [
        ("GET", {}, None),
        ("GET", {"host": "localhost.example:8765"}, 403),
        ("GET", {"sec-fetch-site": "cross-site"}, 403),
        ("websocket", {"origin": "http://localhost:8765"}, None),
        ("websocket", {"origin": "http://localhost:9999"}, 403),
        ("websocket", {}, 403),
        ("POST", {"content-length": str(MAX_UPLOAD_BYTES)}, None),
        ("POST", {"content-length": str(MAX_UPLOAD_BYTES + 1)}, 413),
        ("POST", {"transfer-encoding": "chunked"}, 411),
    ],
)
def test_request_guard(method, headers, status):
    sent = [(k.encode(), v.encode()) for k, v in {"host": "localhost:8765", **headers}.items()]
    scope = {"type": method} if method == "websocket" else {"type": "http", "method": method}
    rejection = find_rejection({**scope, "path": "/session", "headers": sent})
    assert (rejection and rejection[0]) == status


def test_plan_reports_its_first_estimate_before_a_full_run():
    class StopSearchError(Exception):
        pass

    def report_progress(status, proportion):
        if "First estimate" in status:
            raise StopSearchError(status, proportion)

    with pytest.raises(StopSearchError) as stopped:
        find_sample_size(
            {"times": 1, "win_probability": 0.6, "ratio": 2, "rng": 0}, report_progress
        )
    status, proportion = stopped.value.args
    sizes = re.search(r"not yet confirmed: about (\d+) controls and (\d+) treated", status).groups()
    # Noether's formula gives 98.1 and 196.2.
    assert [int(size) for size in sizes] == pytest.approx([98.1, 196.2], rel=0.05)
    assert proportion < 1 / 3

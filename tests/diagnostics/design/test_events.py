"""How events are read: each row of the table in docs/events.md, and what leads users to them."""

import event_trials
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_filters,
    get_remedy_options,
    has_code,
    raises_code,
    warns_code,
)
from event_trials import BY_STATUS, BY_WORDS, FATES, FORMULA, replace_values, score_events_manually
from numpy.testing import assert_allclose
from remedy_support import follow_remedy
from support import ROOT
from trial_rows import AS_PLANNED, PLAIN, fit_with_warnings, get_error, get_warnings, read_sample

from nparld_missing import (
    Analysis,
    DesignError,
    mean_rm,
    paired_test,
    rank_mv,
    rank_rm,
    read_data,
    screen,
)

STATUS, WORDS = event_trials.with_status(), event_trials.with_words()
LAST = STATUS[STATUS["week"] == 12]
ONE_VISIT_FORMULA = "y ~ arm | id"


def assert_same_estimates(first, second):
    assert_allclose(first.params, second.params, atol=1e-12)
    assert_allclose(first.cov_params(), second.cov_params(), atol=1e-12)


def fit_without_warnings(data, formula=FORMULA, **options):
    """The result, which must come without a warning."""
    result, recorded = fit_with_warnings(formula, data, **options)
    assert not recorded
    return result


def capture_error(data, formula=FORMULA, test=rank_rm, **options):
    with pytest.raises(DesignError) as error:
        test(formula, data, n_resamples=0, **options)
    return error.value


def fit_scored_data(data, formula=FORMULA, exact_times=True):
    return fit_with_warnings(formula, score_events_manually(data, exact_times=exact_times))[0]


class TestEventsInOutcome:
    def test_event_applies_to_later_visits(self):
        assert_same_estimates(
            fit_without_warnings(WORDS, **BY_WORDS), fit_scored_data(STATUS, exact_times=False)
        )

    @pytest.mark.parametrize(
        "spell",
        [
            lambda y: y.replace({"died": " DIED ", "transplant": "Transplant"}),
            lambda y: y.astype("category"),
            lambda y: y.astype("string"),
            lambda y: y.map(lambda v: v if v in ("died", "transplant") else float(v)),
            lambda y: y.groupby(WORDS["id"]).ffill(),
        ],
    )
    def test_case_dtype_and_repetition_are_ignored(self, spell):
        data = WORDS.assign(y=spell(WORDS["y"])).dropna().sample(frac=1, random_state=0)
        assert_same_estimates(
            fit_without_warnings(data, **BY_WORDS), fit_without_warnings(WORDS, **BY_WORDS)
        )

    def test_only_worse_event_replaces_earlier_event(self):
        data = replace_values(replace_values(WORDS, 15, 12, y="died"), 1, 8, y="transplant")
        scored = replace_values(
            score_events_manually(STATUS, exact_times=False), 15, 12, y=-1000 + 12
        )
        assert_same_estimates(
            fit_without_warnings(data, **BY_WORDS), fit_with_warnings(FORMULA, scored)[0]
        )

    def test_death_synonyms_are_one_event_type(self):
        data = replace_values(WORDS, 1, 4, y="Dead")
        options = BY_WORDS | {"events": ["died", "dead", "transplant"]}
        assert_same_estimates(
            fit_without_warnings(data, **options), fit_without_warnings(WORDS, **BY_WORDS)
        )

    def test_other_entries_are_parsed_as_numbers(self):
        limited = fit_with_warnings(FORMULA, replace_values(WORDS, 5, 0, y="<1"), **BY_WORDS)[0]
        assert_same_estimates(
            limited, fit_without_warnings(replace_values(WORDS, 5, 0, y="0.5"), **BY_WORDS)
        )
        whole = WORDS.assign(y=WORDS["y"].str.replace(".", ""))
        assert has_code(
            capture_error(replace_values(whole, 5, 0, y="1.234"), **BY_WORDS),
            "ambiguous-decimal-mark",
        )
        assert has_code(
            capture_error(replace_values(WORDS, 5, 0, y="ND"), **BY_WORDS),
            "non-numeric-values",
            values=["ND"],
        )

    def test_event_codes_and_labels(self):
        data = WORDS.assign(y=WORDS["y"].replace({"died": "-1", "transplant": "-2"}).astype(float))
        expected = fit_without_warnings(WORDS, **BY_WORDS)
        assert_same_estimates(
            fit_without_warnings(data, **BY_WORDS | {"events": [-1, "-2"]}), expected
        )
        data.attrs = {"value_labels": {"y": {-1: "Died", -2: "Transplant"}}}
        assert_same_estimates(fit_without_warnings(data, **BY_WORDS), expected)

    def test_event_code_is_read_before_arithmetic(self):
        data = WORDS.assign(y=WORDS["y"].replace({"died": "1", "transplant": "2"}).astype(float))
        codes = BY_WORDS | {"events": [1, 2]}
        assert_same_estimates(
            fit_without_warnings(data, "sqrt(y) ~ arm * week | id", **codes),
            fit_without_warnings(WORDS, **BY_WORDS),
        )
        assert has_code(
            capture_error(data.assign(kg=2), "I(y / kg) ~ week | id", **codes),
            "ambiguous-event-code",
        )

    def test_events_in_expression_and_ordinal_scale(self):
        assert_same_estimates(
            fit_without_warnings(WORDS, "log(y) ~ arm * week | id", **BY_WORDS),
            fit_without_warnings(WORDS, **BY_WORDS),
        )
        numbers = pd.to_numeric(WORDS["y"], errors="coerce") // 20
        coarse = WORDS.assign(y=numbers.astype(object).fillna(WORDS["y"]))
        words = coarse.assign(y=coarse["y"].replace({1: "poor", 2: "fair", 3: "good"}))
        for scale in (["poor", "fair", "good"], ["died", "poor", "fair", "good"]):
            assert_same_estimates(
                fit_without_warnings(words, order={"y": scale}, **BY_WORDS),
                fit_without_warnings(coarse, **BY_WORDS),
            )

    def test_dropouts_are_censored_at_last_value_with_warning(self):
        left = FATES | {4: ("left", 5), 17: ("left", 1)}
        result, (warning,) = fit_with_warnings(FORMULA, event_trials.with_words(left), **BY_WORDS)
        assert has_code(warning, "assumed-censoring", count=2)
        offered = get_remedy_options(warning)
        assert "status" in dict(offered) and ("censoring", "none") in offered
        at_visits = {k: (fate, np.ceil(time / 4) * 4) for k, (fate, time) in FATES.items()}
        censored = event_trials.with_status(at_visits | {4: ("left", 4.5), 17: ("left", 0.5)})
        assert_same_estimates(result, fit_without_warnings(censored, **BY_STATUS))
        assert_same_estimates(
            result,
            fit_without_warnings(event_trials.with_words(left), censoring="last-value", **BY_WORDS),
        )

        alive = censored.assign(
            followup=censored["followup"].mask(censored["status"] == "left", 26)
        )
        known = fit_without_warnings(event_trials.with_words(left), censoring="none", **BY_WORDS)
        assert_same_estimates(known, fit_without_warnings(alive, **BY_STATUS))
        assert not np.allclose(known.params, result.params)

    def test_value_after_event_raises(self):
        error = capture_error(replace_values(WORDS, 1, 8, y="40"), **BY_WORDS)
        assert has_code(error, "value-after-event", subjects=[1], level=8)
        assert "week 4" in str(error)

    def test_visits_need_known_order(self):
        data = WORDS.assign(week=WORDS["week"].map({0: "red", 4: "blue", 8: "pink", 12: "green"}))
        assert has_code(capture_error(data, **BY_WORDS), "level-order-required", factor="week")

    def test_event_applies_to_all_occasions_of_visit(self):
        right = WORDS.assign(side="right", y=pd.to_numeric(WORDS["y"], errors="coerce") + 0.05)
        data, formula = pd.concat([WORDS.assign(side="left"), right]), "y ~ arm * side * week | id"
        assert has_code(
            capture_error(data, formula, **BY_WORDS),
            "missing-option",
            option="at",
            factors=["side", "week"],
        )
        effects = fit_without_warnings(data, formula, baseline=0, **BY_WORDS).effects
        assert effects["n_events"].tolist() == [1, 3, 3] * 2 + [1, 2, 3] * 2


class TestStatusAndFollowUp:
    def test_earlier_event_ranks_worse_and_other_statuses_give_note(self):
        result = fit_without_warnings(STATUS, **BY_STATUS)
        assert_same_estimates(result, fit_scored_data(STATUS))
        find_diagnostic(result.notes, "non-event-status", values=["alive"], has_blanks=False)

    @pytest.mark.parametrize("events", [[2, 1], ["2", "1"], [2.0, True]])
    def test_numeric_status_codes(self, events):
        data = STATUS.assign(status=STATUS["status"].map({"alive": 0, "transplant": 1, "died": 2}))
        assert_same_estimates(
            fit_without_warnings(data, **BY_STATUS | {"events": events}), fit_scored_data(STATUS)
        )

    def test_status_on_one_row_and_blank_status(self):
        data = STATUS.dropna().copy()
        data.loc[data["week"] > 0, ["status", "followup"]] = np.nan
        result = fit_without_warnings(
            data.assign(status=data["status"].replace("alive", "")), **BY_STATUS
        )
        assert_same_estimates(result, fit_scored_data(STATUS))
        find_diagnostic(result.notes, "non-event-status", values=[], has_blanks=True)

    def test_visit_labels_give_times(self):
        names = {0: "Baseline", 4: "Week 4", 8: "Week 8", 12: "Week 12"}
        data = STATUS.assign(week=STATUS["week"].map(names))
        assert_same_estimates(fit_without_warnings(data, **BY_STATUS), fit_scored_data(STATUS))
        mixed = data.assign(week=data["week"].replace("Week 12", "Month 3"))
        assert has_code(capture_error(mixed, **BY_STATUS), "invalid-visit-times", factor="week")

    def test_outcome_events_must_match_status(self):
        data = STATUS.assign(y=WORDS["y"])
        assert_same_estimates(fit_without_warnings(data, **BY_STATUS), fit_scored_data(STATUS))
        assert has_code(
            capture_error(replace_values(data, 5, 12, y="died"), **BY_STATUS),
            "conflicting-events",
            subjects=[5],
        )

    def test_at_is_measurement_time_without_visits(self):
        result = fit_without_warnings(LAST, ONE_VISIT_FORMULA, at=12, **BY_STATUS)
        assert_same_estimates(result, fit_scored_data(LAST, ONE_VISIT_FORMULA))
        assert (result.comparison.at, result.comparison.guessed) == (12, ())
        with raises_code("refit-required", option="at"):
            result.conclusion(at=8)

    def test_at_is_required_with_early_censoring(self):
        everyone = replace_values(LAST, 16, y=np.nan, followup=12)
        assert_same_estimates(
            fit_without_warnings(everyone, ONE_VISIT_FORMULA, **BY_STATUS),
            fit_scored_data(everyone, ONE_VISIT_FORMULA),
        )
        error = capture_error(
            replace_values(LAST, 5, y=np.nan, followup=9), ONE_VISIT_FORMULA, **BY_STATUS
        )
        assert has_code(error, "missing-option", option="at", subjects=[5])
        assert "at" in dict(get_remedy_options(error))

    def test_event_replaces_value_at_next_visit(self):
        result = fit_without_warnings(
            replace_values(replace_values(STATUS, 1, 4, y=99), 14, 8, y=99), **BY_STATUS
        )
        assert_same_estimates(result, fit_scored_data(STATUS))
        find_diagnostic(result.notes, "values-replaced-by-event", count=2, subjects=[1, 14])

    def test_value_at_later_visit_raises(self):
        error = capture_error(replace_values(STATUS, 2, 12, y=40), **BY_STATUS)
        assert has_code(error, "value-after-event", subjects=[2]) and "followup" in str(error)

    def test_one_value_after_last_contact_warns(self):
        data = replace_values(STATUS, 5, followup=3)
        (warning,) = get_warnings("followup-unit-mismatch", FORMULA, data, **BY_STATUS)
        assert warning.fields == {"column": "followup", "subjects": [5]}

    @pytest.mark.parametrize(
        ("unit", "factor", "code"),
        [
            ("days", 7, "followup-unit-mismatch"),
            ("hours", 168, "followup-unit-mismatch"),
            ("years", 7 / 365.25, "value-after-event"),
        ],
    )
    def test_followup_unit_converts_times(self, unit, factor, code):
        data = STATUS.assign(followup=STATUS["followup"] * factor)
        offered = dict(get_remedy_options(get_error(code, FORMULA, data, **BY_STATUS)))
        assert offered["followup_unit"] == unit
        # Subject 14 died exactly at a visit.
        converted = fit_without_warnings(data, followup_unit=unit, **BY_STATUS)
        assert_same_estimates(converted, fit_scored_data(STATUS))

    @pytest.mark.parametrize(
        ("death_count", "severity"), [(1, "note"), (2, "note"), (3, "warning")]
    )
    def test_few_late_deaths_in_dropouts_are_weak_evidence_of_a_unit(self, death_count, severity):
        # Of 24 subjects, only the dead lack week 12: p = 1/24, 1/276 and 1/2024.
        fates = dict.fromkeys(range(1, 25), ("alive", 12.1))
        fates |= dict.fromkeys([1, 13, 2][:death_count], ("died", 6))
        data = event_trials.with_status(fates).eval("followup = 7 * followup")
        result, recorded = fit_with_warnings(FORMULA, data, **BY_STATUS)
        diagnostic = find_diagnostic(result.notes, "followup-unit-mismatch", count=death_count)
        assert diagnostic.severity == severity and len(recorded) == (severity == "warning")
        assert get_remedy_options(diagnostic) == [("followup_unit", "days")]

    def test_followup_unit_needs_unit_of_visits(self):
        data = STATUS.rename(columns={"week": "time"})
        formula = "y ~ arm * time | id"
        get_error("invalid-visit-times", formula, data, followup_unit="days", **BY_STATUS)

    def test_events_after_last_visit_are_counted(self):
        long_after = event_trials.with_status(FATES | dict.fromkeys(range(5, 11), ("died", 40)))
        result = fit_without_warnings(long_after, **BY_STATUS)
        find_diagnostic(result.notes, "events-after-last-visit", count=7)
        assert "After the last visit, 7 subjects" in result.conclusion()

    def test_followup_column_name_with_other_unit_raises(self):
        data, options = STATUS.rename(columns={"followup": "days"}), {"followup": "days"}
        error = get_error("followup-unit-mismatch", FORMULA, data, **BY_STATUS | options)
        assert error.fields["unit"] == "days"

    @pytest.mark.parametrize("events", [["dead"], [1]])
    def test_unlisted_death_raises(self, events):
        error = get_error("unmatched-status", FORMULA, STATUS, **BY_STATUS | {"events": events})
        assert get_remedy_options(error)[0] == ("events", ["died"])

    def test_misspelled_event_warns(self):
        options = BY_STATUS | {"events": ["died", "transplnt"]}
        assert get_warnings("unmatched-status", FORMULA, STATUS, **options)

    @pytest.mark.parametrize("is_on_every_row", [True, False])
    def test_status_alone_places_event_after_last_value(self, is_on_every_row):
        data = STATUS.drop(columns="followup")
        if not is_on_every_row:
            data = data.assign(status=data["status"].mask(data["week"] < 12, "alive"))
        result = fit_without_warnings(data, status="status", **BY_WORDS)
        assert_same_estimates(result, fit_scored_data(STATUS, exact_times=False))
        find_diagnostic(result.notes, "events-after-last-visit", count=1)

    def test_early_last_visit_is_not_censoring(self):
        early = STATUS.assign(followup=STATUS["followup"].replace(26, 11.5))
        result = fit_without_warnings(early, **BY_STATUS)
        assert_same_estimates(result, fit_scored_data(STATUS))
        assert result.conclusion() == fit_without_warnings(STATUS, **BY_STATUS).conclusion()

    def test_heavy_censoring_warns(self):
        lost = event_trials.with_status(FATES | dict.fromkeys(range(17, 22), ("left", 9)))
        recorded = fit_with_warnings(FORMULA, lost, **BY_STATUS)[1]
        find_diagnostic(recorded, "heavy-censoring", count=5, total=12)
        fewer = event_trials.with_status(FATES | dict.fromkeys(range(17, 21), ("left", 9)))
        assert not get_warnings("heavy-censoring", FORMULA, fewer, **BY_STATUS)

    def test_outcome_dependent_censoring_warns(self):
        data = pd.concat([STATUS.assign(id=STATUS["id"] + 24 * k) for k in range(4)])
        first = data["y"].where(data["week"] == 0).groupby(data["id"]).transform("max")
        drops_out = (data["status"] == "alive") & (first < first.quantile(0.3))
        data["y"] = data["y"].mask(drops_out & (data["week"] > 0))
        options = BY_STATUS | {"assume": "mar"}
        assert not get_warnings("outcome-dependent-censoring", FORMULA, data, **options)
        data["followup"] = data["followup"].mask(drops_out, 1)
        assert get_warnings("outcome-dependent-censoring", FORMULA, data, **options)

    def test_trial_without_events_does_not_warn(self):
        data = event_trials.with_status({})
        assert_same_estimates(fit_without_warnings(data, **BY_STATUS), fit_without_warnings(data))

    @pytest.mark.parametrize(
        ("data", "code", "fields"),
        [
            (
                replace_values(STATUS, 1, 0, status="alive"),
                "varies-within-subject",
                {"column": "status", "subjects": [1]},
            ),
            (
                replace_values(STATUS, 5, 0, followup=3),
                "varies-within-subject",
                {"column": "followup", "subjects": [5]},
            ),
            (replace_values(STATUS, 1, followup=np.nan), "missing-event-time", {"subjects": [1]}),
            (
                replace_values(STATUS, 5, followup=np.nan),
                "missing-followup-time",
                {"subjects": [5]},
            ),
            (
                replace_values(STATUS, 5, followup=-1),
                "invalid-followup-time",
                {"column": "followup"},
            ),
            (
                STATUS.assign(followup=pd.Timestamp("2020")),
                "unsupported-value-type",
                {"column": "followup"},
            ),
            (replace_values(STATUS, 1, arm=None, y=np.nan), "event-without-subject", {}),
        ],
    )
    def test_invalid_status_or_followup_raises(self, data, code, fields):
        assert has_code(capture_error(data, **BY_STATUS), code, **fields)


class TestCells:
    ALL_TREATED_DIE = FATES | {k: ("died", 8.5 + k / 10) for k in range(16, 25)}

    def test_survivors_without_values_raise(self):
        data = replace_values(
            event_trials.with_status(self.ALL_TREATED_DIE), 24, status="alive", followup=26
        )
        assert has_code(
            capture_error(data, **BY_STATUS), "no-survivor-values", cells=["arm='drug', week=12"]
        )

    @pytest.mark.parametrize("assume", ["mcar", "mar"])
    def test_cell_without_survivors(self, assume):
        data = event_trials.with_status(self.ALL_TREATED_DIE)
        assert_same_estimates(
            fit_without_warnings(data, assume=assume, **BY_STATUS), fit_scored_data(data)
        )

    def test_trial_without_survivors(self):
        data = event_trials.with_status({k: ("died", 1 + k % 7) for k in range(1, 25)}).fillna(
            {"y": 1}
        )
        result = fit_without_warnings(data.query("week == 8"), ONE_VISIT_FORMULA, **BY_STATUS)
        assert_same_estimates(result, fit_scored_data(data.query("week == 8"), ONE_VISIT_FORMULA))
        assert result.describe()["survivors_median"].isna().all()

    def test_group_without_values_is_kept(self):
        data = event_trials.with_status(self.ALL_TREATED_DIE).query("week == 12")
        assert_same_estimates(
            fit_without_warnings(data, ONE_VISIT_FORMULA, **BY_STATUS),
            fit_scored_data(data, ONE_VISIT_FORMULA),
        )

    def test_one_value_for_several_survivors_warns(self):
        data = event_trials.with_status(
            self.ALL_TREATED_DIE | {23: ("alive", 26), 24: ("alive", 26)}
        )
        assert get_warnings(
            "one-survivor-value", FORMULA, replace_values(data, 24, 12, y=np.nan), **BY_STATUS
        )

    def test_constant_survivor_values(self):
        data = STATUS.assign(y=STATUS["y"] * 0 + 1)
        assert_same_estimates(fit_without_warnings(data, **BY_STATUS), fit_scored_data(data))


class TestErrors:
    def test_mean_test_offers_rank_test(self):
        error = capture_error(WORDS, test=mean_rm, **BY_WORDS)
        assert error.code == "ranks-required"
        assert get_remedy_options(error) == [("test", "rank")]

    @pytest.mark.parametrize(
        ("data", "options"),
        [
            (replace_values(WORDS, 5, y="died"), BY_WORDS),
            (event_trials.with_status({5: ("died", 0)}), BY_STATUS),
        ],
    )
    def test_event_at_baseline_raises(self, data, options):
        error = capture_error(data, baseline=0, **options)
        assert has_code(error, "event-at-baseline", subjects=[5])
        assert get_remedy_filters(error) == [("drop", "id", [5])]

    @pytest.mark.parametrize(
        ("options", "code", "fields"),
        [
            ({"events": "died"}, "missing-option", {"option": "better"}),
            ({"status": "status"}, "missing-option", {"option": "events"}),
            ({"censoring": "none"}, "missing-option", {"option": "events"}),
            (BY_WORDS | {"followup": "followup"}, "missing-option", {"option": "status"}),
            (BY_WORDS | {"events": []}, "invalid-option", {"option": "events"}),
            (BY_WORDS | {"events": {"died", "transplant"}}, "invalid-option", {"option": "events"}),
            (BY_WORDS | {"censoring": "no"}, "invalid-option", {"option": "censoring"}),
            (
                BY_WORDS | {"replicates": "subjects"},
                "incompatible-options",
                {"options": ("events", "replicates")},
            ),
            (BY_STATUS | {"status": "Status"}, "unknown-column", {"column": "Status"}),
        ],
    )
    def test_invalid_event_options_raise(self, options, code, fields):
        assert has_code(capture_error(STATUS, **options), code, **fields)

    def test_follow_up_methods_cannot_reverse_better(self):
        result = fit_without_warnings(STATUS, **BY_STATUS)
        calls = (
            result.conclusion,
            result.sensitivity,
            lambda **o: result.win_probability("arm", **o),
        )
        for call in calls:
            with raises_code("refit-required", option="better"):
                call(better="lower")


class TestUndeclaredEvents:
    def test_deaths_sample_offers_events_first(self):
        data = read_sample("deaths")
        error = capture_error(data, PLAIN, **AS_PLANNED)
        assert error.code == "undeclared-events"
        assert get_remedy_options(error) == [("events", ["died"])]
        assert follow_remedy(error.remedies[0], PLAIN, data)[2] == {"events": ["died"]}
        result = fit_without_warnings(data, PLAIN, events=["died"], censoring="none", **AS_PLANNED)
        row = result.win_probability("arm", by="visit").iloc[-1]
        assert row[["estimate", "std_error"]].round(3).tolist() == [0.662, 0.068]

    @pytest.mark.parametrize("word", ["Died", "DEAD", "deceased", "found dead", "†", "verstorben"])
    @pytest.mark.parametrize("formula", [FORMULA, "log(y) ~ arm * week | id"])
    def test_death_synonyms_offer_events(self, word, formula):
        remedy = capture_error(WORDS.replace("died", word), formula).remedies[0]
        assert follow_remedy(remedy, formula, WORDS)[2] == {"events": [word, "transplant"]}

    @pytest.mark.parametrize("word", ["not dead", "no death", "studied", "deadline", "death-free"])
    def test_similar_words_are_not_deaths(self, word):
        assert not get_warnings("deaths-as-missing", FORMULA, STATUS.replace("died", word))

    @pytest.mark.parametrize("test", [mean_rm, rank_mv, paired_test])
    def test_other_models_offer_rank_test(self, test):
        data = WORDS[WORDS["week"] <= 4].assign(z=1.0 * WORDS["id"])
        formula = "y + z ~ week | id" if test is rank_mv else "y ~ week | id"
        remedy = capture_error(data, formula, test).remedies[0]
        assert list(follow_remedy(remedy, formula, data)[2]) == ["test", "events"]

    def test_unlisted_event_is_added(self):
        remedy = capture_error(WORDS, **BY_WORDS | {"events": "transplant"}).remedies[0]
        assert follow_remedy(remedy, FORMULA, WORDS)[2] == {"events": ["died", "transplant"]}

    @pytest.mark.parametrize(
        "data",
        [
            STATUS,
            STATUS.drop(columns="status").assign(
                DTHFL=np.where(STATUS["status"] == "died", "Y", "")
            ),
        ],
    )
    def test_deaths_in_other_column_raise_only_with_missing_values(self, data):
        assert get_error("deaths-as-missing", FORMULA, data).fields["count"] == 4
        assert not get_warnings(
            "deaths-as-missing", FORMULA, data.assign(y=data["y"].fillna(data["id"] + data["week"]))
        )

    @pytest.mark.parametrize("name", ["death_day", "DTHDY", "days_to_death", "Week of death"])
    def test_column_of_death_times_raises_unless_it_has_no_blank(self, name):
        data, times = STATUS.drop(columns=["status", "followup"]), STATUS["followup"]
        of_deaths = data.assign(**{name: times.where(STATUS["status"] == "died")})
        error = get_error("deaths-as-missing", FORMULA, of_deaths)
        assert error.fields["count"] == 4
        assert get_remedy_options(error)[0] == ("events", {"died": name})
        assert not get_warnings("deaths-as-missing", FORMULA, data.assign(**{name: times}))

    def test_events_only_in_other_outcome_raise(self):
        data = WORDS.assign(z=STATUS["y"])
        errors = screen("~ arm * week | id", data, ["y", "z"], n_resamples=0, **BY_WORDS)["error"]
        assert errors["y"].isna().all() and errors["z"].str.contains("6 subjects").all()
        fit_without_warnings(data.drop(columns="y"), "z ~ arm * week | id", **BY_WORDS)

    def test_death_in_scale_raises_unless_repeated(self):
        grades = pd.cut(STATUS["y"], 2, labels=["ill", "well"]).astype(object)
        data = WORDS.assign(y=grades.fillna(WORDS["y"].replace("transplant", "died")))
        order = {"y": ["died", "ill", "well"]}
        assert get_error("deaths-as-missing", FORMULA, data, order=order).fields["count"] == 5
        repeated = data.assign(y=data.groupby("id")["y"].ffill())
        assert not get_warnings("deaths-as-missing", FORMULA, repeated, order=order)


class TestDeathsReadAsMissing:
    def test_na_values_in_long_file(self):
        with warns_code("deaths-as-missing", columns=["y"], values=["died"]):
            data = read_data(ROOT / "tests" / "inputs" / "deaths.csv", na_values="died")
        assert get_error("deaths-as-missing", PLAIN, data).fields["values"] == ["died"]
        assert not get_warnings(
            "deaths-as-missing", "id ~ arm * visit | n", data.assign(n=data["id"])
        )

    def test_na_values_in_wide_analysis(self, tmp_path):
        wide = WORDS.pivot(index=["id", "arm"], columns="week", values="y").add_prefix("w")
        wide.to_csv(tmp_path / "t.csv")
        keys = {"formula": FORMULA, "wide": list(wide), "na": ["died", "transplant"]}
        with raises_code("deaths-as-missing", column="y") as caught:
            Analysis(resamples=0, **keys).run(tmp_path / "t.csv")
        assert "died" in caught.value.fields["values"]

    def test_spss_missing_code(self, tmp_path):
        readstat = pytest.importorskip("pyreadstat")
        data = WORDS.assign(y=WORDS["y"].replace({"died": "99", "transplant": "98"}).astype(float))
        labels = {"y": {99: "Died", 98: "Not done"}}
        declared = {"missing_ranges": {"y": [98, 99]}, "variable_value_labels": labels}
        readstat.write_sav(data, str(tmp_path / "t.sav"), **declared)
        with warns_code("events-kept-as-text"):
            data = read_data(tmp_path / "t.sav")
        assert get_error("deaths-as-missing", FORMULA, data).fields["values"] == ["Died"]

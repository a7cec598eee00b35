"""Resolve the arguments of `power` and `sample_size` to a trial model, an analysis and a test."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..design import EVENT_OPTIONS, Factor, ParsedFormula, parse_formula
from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_levels,
    format_list,
    quote_level,
    suggest_names,
)
from ..diagnostics.progress import ProgressMode
from ..inference.batch import TestFunction, build_primary_spec, validate_job_count
from ..inference.models import check_formula
from ..inference.settings import RunSettings
from ..options import AnalysisSpec
from ..options.spec import ADJUSTED_TESTS
from ..options.types import Seed
from ..results.factorial import FactorialResult
from .generator import (
    DEATH_LABEL,
    PERIOD_COLUMN,
    TREATMENT_COLUMN,
    TrialColumns,
    TrialGenerator,
    TrialModel,
)
from .pilot import read_pilot
from .runner import (
    NON_INFERIORITY_TERM,
    WIN_TERM,
    ArrayRunner,
    Generate,
    PowerRun,
    TrialRunner,
    TrialTest,
)
from .spec import (
    TWO_GROUPS_REMEDY,
    WIN_PROBABILITY_REMEDY,
    SimulationSpec,
    build_conflict_error,
    build_generate_remedy,
    build_group_count_error,
    build_removal,
    build_requirement_error,
    check_simulation_spec,
)
from .vectorized import VectorizedRunner

_RANK_TEST_REMEDY = SetOption("test", "rank", description="plan for the rank test")


def build_trial_model(
    spec: SimulationSpec, result: FactorialResult | None, options: Mapping[str, Any] = frozendict()
) -> TrialModel:
    """Return the model of `spec` and the pilot `result`. `options` are those of the analysis."""
    check_simulation_spec(spec, has_pilot=result is not None)
    comparison = AnalysisSpec(**{name: options.get(name) for name in ("reference", "at", "better")})
    if result is not None:
        pilot = read_pilot(result, spec, **comparison.get_specified())
        return TrialModel(spec, pilot, pilot.better or "higher")
    for name in ("reference", "at"):
        if options.get(name) is not None:
            reason = "without a pilot, later groups are compared with the first at the last visit"
            raise _build_not_simulated_error(name, reason, build_removal([name]))
    return TrialModel(spec, better=comparison.better or "higher")


def _build_not_simulated_error(option: str, reason: str, *remedies: Remedy) -> DesignError:
    return DesignError(
        code="not-simulated",
        message=t"{Option(option)} does not apply to these simulated trials: {reason}.",
        remedies=remedies,
        fields={"option": option},
    )


class Plan:
    """A simulation study, apart from its sample size. The parameters are those of `power`.

    Attributes
    ----------
    options : dict
        The user's keywords of the analysis, and those that the model implies.
    analysis : AnalysisSpec
        The same, validated and with defaults.
    term : str or None
        The only test that counts; None for all.
    """

    def __init__(
        self,
        spec: SimulationSpec,
        *,
        pilot: FactorialResult | None,
        generate: Generate | None,
        formula: str | None,
        test: TestFunction,
        options: Mapping[str, Any],
        rng: Seed | None,
        progress: ProgressMode,
    ) -> None:
        has_model = pilot is not None or spec.changed_options
        if generate is not None and not (callable(generate) and formula and not has_model):
            raise DesignError(
                code="invalid-option",
                message="generate must be a function of (n, rng) that returns a table. It requires "
                "formula, and excludes the arguments of simulate_trial other than n and rng.",
                fields={"option": "generate"},
            )
        validate_job_count(spec.jobs)
        self.spec, self.generate, self.formula = spec, generate, formula
        self.model = build_trial_model(spec, pilot, options)
        self.options = self._complete_options(str(build_primary_spec(test, {}).test), options)
        run_options = {"n_resamples": spec.resamples, "alpha": spec.alpha}
        self.analysis = build_primary_spec(test, self.options | run_options)
        self.settings = RunSettings.from_spec(self.analysis, rng, progress)
        self.is_rank_test = self.analysis.test == "rank"
        # The margin of a paired test is one of equivalence, and belongs to its only term.
        self.margin: Any = None if self.analysis.test == "paired" else self.analysis.margin
        if self.margin is not None:
            self.model = replace(self.model, min_group_count=2)
        self.term = self._resolve_term(spec.term)
        self.get_generator = cache(partial(TrialGenerator, self.model))
        self._is_vectorized = False

    def _complete_options(self, test: str, user_options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keywords of the analysis, with those that the pilot and the design imply."""
        spec, pilot = self.spec, self.model.pilot
        # A simulated trial has the control as its first group, and ends at the compared visit.
        options = {key: user_options[key] for key in user_options if key not in ("reference", "at")}
        if pilot and test in ADJUSTED_TESTS:
            inherited = {**pilot.options, "margin": pilot.margins.get(test)}
            if options.get("assume") == "mcar":
                inherited["covariance"] = None
            options = inherited | options
            if options["margin"] is not None:
                options["better"] = pilot.better
        if self.generate is not None:
            return options

        if options.get("strata") is not None:
            remedies = build_removal(["strata"]), build_generate_remedy("strata")
            raise _build_not_simulated_error("strata", "they have no strata", *remedies)
        if options.get("cluster") is not None and not spec.is_clustered:
            remedy: Remedy = ManualStep(t"give {Option('cluster_size')} and {Option('icc')}")
            remedies = remedy, build_generate_remedy("clusters")
            raise _build_not_simulated_error("cluster", "they have no clusters", *remedies)
        for name in EVENT_OPTIONS:
            if options.get(name) is not None:
                remedy = SetOption("deaths", description="give the proportion who die")
                remedies = remedy, build_generate_remedy("other events")
                raise _build_not_simulated_error(name, "they record their own deaths", *remedies)

        if spec.is_crossover:
            options["period"] = PERIOD_COLUMN
        if spec.is_clustered:
            if test not in ADJUSTED_TESTS:
                reason = "only the rank and mean tests allow for clusters"
                option = Option("cluster_size")
                raise build_conflict_error(option, ["test"], reason, [_RANK_TEST_REMEDY])
            # An explicit None ignores the clusters.
            options.setdefault("cluster", (pilot.columns if pilot else TrialColumns()).cluster)
        if spec.deaths:
            if test != "rank":
                reason = "a death has a rank but no value, and requires the rank test"
                raise build_conflict_error(Option("deaths"), ["test"], reason, [_RANK_TEST_REMEDY])
            options |= {"events": DEATH_LABEL, "censoring": "none", "better": self.model.better}
        return options

    @property
    def _has_win_effect(self) -> bool:
        """Whether the effect is naturally expressed as a win probability."""
        return bool(self.spec.win_probability or self.spec.deaths or self.model.pilot)

    def _resolve_term(self, term: str | None) -> str | None:
        normalized = str(term).lower().replace(" ", "_").replace("-", "_")
        term = normalized if normalized in (WIN_TERM, NON_INFERIORITY_TERM) else term
        if self.margin is not None:
            if term in (None, WIN_TERM, NON_INFERIORITY_TERM):
                return NON_INFERIORITY_TERM
            remedies = [build_removal(["term"]), ManualStep(t"omit {Option('margin')}")]
            reason = f"a margin is tested at the last visit, and not by the term {term!r}"
            raise build_conflict_error(Option("margin"), ["term"], reason, remedies)
        if term == NON_INFERIORITY_TERM:
            raise build_requirement_error(Option("term", term), "margin")
        if term == WIN_TERM and not self.is_rank_test:
            example = Option("term", TREATMENT_COLUMN if self.spec.is_crossover else "group:time")
            remedies = [ManualStep(t"name a term of the formula, such as {example}")]
            reason = "only the rank test of one outcome tests the win probability"
            raise build_conflict_error(Option("term", term), ["test"], reason, remedies)
        return term

    def require_term(self) -> None:
        """Select the single test that a sample size is for, unless `term` or a margin does."""
        if self.term is not None:
            return
        spec, model = self.spec, self.model
        if spec.is_crossover and not spec.win_probability:
            self.term = TREATMENT_COLUMN
        elif self._has_win_effect and model.group_count == 2:
            self.term = self._resolve_term(WIN_TERM)
        else:
            term = "group" if model.visit_count == 1 else "group:time"
            term = "time" if model.group_count == 1 else term
            raise DesignError(
                code="missing-option",
                message=t"A sample size requires {Option('term')}, the test that the study is for.",
                remedies=[
                    SetOption("term", term, description=f"plan for the test of {term}"),
                    WIN_PROBABILITY_REMEDY,
                ],
                fields={"option": "term"},
            )

    def create_run(self, n: Any) -> PowerRun:
        """Return an empty run of the size `n`. Raise for options that would fail every trial."""
        return PowerRun(self._create_runner(n), self.spec.jobs)

    def _create_runner(self, n: Any) -> TrialRunner:
        if (generate := self.generate) is not None:
            test = self._build_test(parse_formula(self.formula), None)
            return TrialRunner(
                test, self.settings, lambda rng, count: (generate(n, rng) for _ in range(count))
            )
        generator = self.get_generator(n)
        test = self._build_test(parse_formula(self.formula or generator.formula), generator)
        self._check_test(test, generator)
        runner = ArrayRunner(test, self.settings, generator)
        if not self._is_vectorized:
            # Options that do not suit the table raise here, and not as failed trials.
            _ = runner.builder
        if self.formula or not VectorizedRunner.is_applicable(test, generator):
            return runner
        # The vectorised test validates no options or labels, so one fit must accept them.
        self._is_vectorized = self._is_vectorized or runner.accepts_example()
        if not self._is_vectorized:
            return runner
        return VectorizedRunner(test, self.settings, generator, self.find_baseline(generator))

    def _build_test(self, formula: ParsedFormula, generator: TrialGenerator | None) -> TrialTest:
        check_formula(formula, self.analysis)
        if self.term in (WIN_TERM, NON_INFERIORITY_TERM):
            return TrialTest(self.analysis, formula, tests_terms=False, compares_groups=True)
        if self.term is None:
            has_two_groups = generator is not None and len(generator.sizes) == 2
            has_wins = self._has_win_effect and self.is_rank_test and not self.formula
            return TrialTest(self.analysis, formula, True, has_two_groups and has_wins)

        names = {name.strip(" `") for name in self.term.split(":")}
        if generator and not names <= set(formula.factors):
            # "group" and "time" also stand for a pilot's factors.
            aliases = {"group": generator.columns.group, "time": generator.columns.time}
            names = {aliases.get(name, name) for name in names}
        if terms := tuple(t for t in formula.terms if set(t) == names or t == (self.term,)):
            return TrialTest(self.analysis, replace(formula, terms=terms), True, False)
        known_terms = [*map(":".join, formula.terms), *[WIN_TERM] * self.is_rank_test]
        remedies = [ManualStep(f"use one of {format_list(known_terms, 15)}")]
        if generator and len(generator.sizes) == 1:
            remedies.append(replace(TWO_GROUPS_REMEDY, condition="the trial has two groups"))
        raise DesignError(
            code="unknown-term",
            message=f"The term {self.term!r} is not in {formula.text!r}."
            f"{suggest_names(self.term, known_terms)}",
            remedies=remedies,
            fields={"term": self.term},
        )

    def _check_test(self, test: TrialTest, generator: TrialGenerator) -> None:
        columns, group_count = generator.columns, len(generator.sizes)
        if [outcome.text for outcome in test.formula.outcomes] != [columns.score]:
            reason = f"their only outcome is {columns.score!r}"
            raise _build_not_simulated_error("formula", reason, build_generate_remedy("others"))
        if self.analysis.covariates and not columns.covariates:
            raise _build_not_simulated_error(
                "covariates",
                "they have no covariates",
                build_removal(["covariates"]),
                ManualStep(t"take them from real data with {Option('pilot')}"),
                build_generate_remedy("them"),
                ManualStep(t"use {Option('baseline')}", condition="you mean the first visit"),
            )
        if test.compares_groups and group_count != 2:
            option = Option("term", test.comparison_name)
            raise build_group_count_error(option, "two groups", group_count, TWO_GROUPS_REMEDY)
        has_one_visit = self.find_baseline(generator) is not None and generator.visit_count == 2
        if has_one_visit and all(columns.time in term for term in test.formula.terms):
            remedies = [build_removal(["baseline"])]
            if group_count > 1:
                remedies.insert(
                    0, SetOption("term", columns.group, description="compare the groups")
                )
            raise DesignError(
                code="no-testable-term",
                message=f"One visit follows the baseline, so {columns.time!r} has no term to test.",
                remedies=remedies,
            )

    @property
    def baseline_level(self) -> Any:
        """The visit of the option `baseline`, without the name of its factor."""
        baseline = self.analysis.baseline
        return next(iter(baseline.values()), None) if isinstance(baseline, Mapping) else baseline

    def find_baseline(self, generator: TrialGenerator) -> int | None:
        """Return the index of the baseline among the simulated visits; None without one."""
        if self.analysis.baseline is None:
            return None
        if self.spec.is_crossover:
            reason = "a simulated crossover has no baseline"
            raise build_conflict_error(Option("periods", 2), ["baseline"], reason)
        if generator.visit_count == 1:
            remedies = [
                ManualStep(t"add visits with {Option('times')}"),
                build_removal(["baseline"]),
            ]
            reason = "the baseline is one of the visits, so there must be at least two"
            raise build_conflict_error(Option("baseline"), ["times"], reason, remedies)
        visits = Factor(generator.columns.time, generator.columns.visit_levels)
        if (index := visits.find(self.baseline_level)) is None:
            raise DesignError(
                code="unknown-level",
                message=f"The baseline {quote_level(self.baseline_level)} is not one of the "
                f"simulated visits, {format_levels(visits.levels, 12)}.",
                remedies=[
                    SetOption("baseline", visits.levels[0], description="adjust for the first")
                ],
                fields={"factor": visits.name, "level": self.baseline_level},
            )
        return index

    def check_assumptions(self, generator: TrialGenerator) -> Iterator[Diagnostic]:
        """Yield a note for each assumption that makes the simulated power misleading."""
        pilot, baseline = self.model.pilot, self.find_baseline(generator)
        effect_remedy = SetOption(
            "win_probability", description="plan for the smallest effect that would matter"
        )
        if pilot and self.spec.win_probability is None:
            yield Diagnostic(
                code="pilot-effect-estimate",
                message=f"The effect is the pilot's own, estimated from {pilot.subject_count:,} "
                "subjects. The power does not allow for the error of that estimate, and pilots "
                "that lead to a trial tend to overstate the effect.",
                remedies=[effect_remedy],
                fields={"count": pilot.subject_count},
            )
        if baseline is not None and np.ptp(generator.shifts[:, baseline]) > 0:
            remedies: list[Remedy] = [
                ManualStep("make the baseline the first visit, with one shift for all groups")
            ]
            if pilot and baseline == 0:
                remedies = [ManualStep(t"fit the pilot with {Option('baseline')}"), effect_remedy]
            yield Diagnostic(
                code="simulated-baseline-difference",
                message="The simulated groups differ at the baseline, unlike randomised groups, "
                "and the adjustment subtracts part of that difference from the effect.",
                remedies=remedies,
            )
        if self.spec.is_clustered and not self.analysis.cluster:
            yield Diagnostic(
                code="simulated-clusters-ignored",
                message="The analysis ignores the simulated clusters, which inflates both its "
                "type I error rate and this power.",
            )
        can_impute = self.analysis.test in ADJUSTED_TESTS and not self.spec.is_crossover
        assumes_mcar = self.analysis.assume == "mcar" or not can_impute
        if generator.missingness.depends_on_values and assumes_mcar:
            remedy = SetOption("assume", "mar", description="allow for such missingness")
            yield Diagnostic(
                code="simulated-missingness-ignored",
                message="The simulated missingness depends on the values, but the analysis assumes "
                "that it does not, so this power includes a bias.",
                remedies=[remedy] if can_impute else [],
            )

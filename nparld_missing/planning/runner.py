"""Draw trials in seeded batches, test them, and count the rejections."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import batched
from math import ceil, sqrt
from typing import Any, NamedTuple, override

import numpy as np
import pandas as pd
from scipy import special

from ..design import NO_EVENT, Design, Outcome, ParsedFormula
from ..diagnostics import DesignError, Diagnostic, SetOption
from ..diagnostics.progress import ProgressCallback
from ..inference.batch import run_in_parallel
from ..inference.checks.tests import TOO_FEW_COMPLETE
from ..inference.fit import Fit
from ..inference.models import create_builder, fit_design
from ..inference.settings import RunSettings
from ..inference.win_probabilities import build_cell_comparisons
from ..options import AnalysisSpec
from ..stats.arrays import MEMORY_FLOATS, Floats, iter_slices
from ..stats.streams import RandomStream
from ..stats.wins import WinTest
from ..validation import DesignBuilder
from .generator import DEATH_LABEL, DEATH_SCORE, TrialGenerator
lazy from ..inference.comparison_result import compare_groups

type Generate = Callable[[Any, np.random.Generator], object]
"""Takes the user's `n` and a generator, and returns a table."""

WIN_TERM, NON_INFERIORITY_TERM = "win_probability", "non_inferiority"
BATCH_SIZE = 50
"""The number of trials that are drawn from one generator. Seeded results depend on it."""

_MIN_FAILURE_RATE_TO_WARN = 0.01


class TrialResult(NamedTuple):
    p_values: dict[str, float]
    variance: float | None = None
    """Of the win probability, if it was tested."""
    error: Diagnostic | None = None
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class TrialTest:
    """The analysis of each trial, and which of its p-values count.

    Attributes
    ----------
    tests_terms : bool
        Whether the primary tests of the formula's terms count.
    compares_groups : bool
        Whether the comparison of two groups at the last visit counts.
    """

    spec: AnalysisSpec
    formula: ParsedFormula
    tests_terms: bool
    compares_groups: bool

    @property
    def comparison_name(self) -> str:
        return WIN_TERM if self.spec.margin is None else NON_INFERIORITY_TERM

    def build_design(self, table: object) -> Design:
        return create_builder(self.formula, table, self.spec).build(is_simulated=True)

    def compute_win_pvalue(self, win: WinTest) -> Any:
        """Return the p-value of the second group's win probability, or of non-inferiority."""
        if not isinstance(margin := self.spec.margin, int | float):
            return win.p_value
        win = win.mirror() if self.spec.better == "lower" else win
        return win.compute_noninferiority_pvalue(0.5 - margin / 2)

    def run(self, build_design: Callable[[], Design], settings: RunSettings) -> TrialResult:
        """Analyse one trial. An error that depends on its data is returned, and not raised."""
        p_values, variance = {}, None
        try:
            design = build_design()
            fit = fit_design(design, settings)
            if self.tests_terms:
                # A crossover's period follows the formula's terms, and does not count.
                tests: list[tuple[str, Any]] = list(fit.primary_tests.items())[: len(design.terms)]
                p_values = {term: test.p_value for term, test in tests}
        except DesignError as error:
            return TrialResult({}, error=error.diagnostic)
        if self.tests_terms and fit.min_pvalue > settings.alpha and not fit.is_exhaustive:
            raise DesignError(
                code="too-few-resamples",
                message=f"With {settings.n_resamples:,} resamples, no p-value can reach the "
                f"significance level of {settings.alpha:g}.",
                remedies=[
                    SetOption(
                        "n_resamples", ceil(10 / settings.alpha) - 1, description="draw more"
                    ),
                    SetOption("n_resamples", 0, description="use the asymptotic p-values"),
                ],
            )
        if self.compares_groups:
            assert isinstance(fit, Fit)
            p_values[self.comparison_name], variance = self._compare_groups(fit)
        warnings = tuple(item for item in design.diagnostics if item.severity == "warning")
        return TrialResult(p_values, variance, warnings=warnings)

    def _compare_groups(self, fit: Fit) -> tuple[float, float | None]:
        """Return the p-value of the second group against the first, and a win's variance."""
        design = fit.design
        if design.count_combinations(design.arm_factors) != 2 or len(design.visit_factors) > 1:
            raise DesignError(
                code="incompatible-options",
                message="The comparison at the last visit requires two groups and at most one "
                f"within-subject factor; the formula is {design.formula.text!r}.",
                remedies=[
                    SetOption(
                        "term", ":".join(design.terms[-1]), description="test one of its terms"
                    )
                ],
                fields={"options": ("formula", "term")},
            )
        for visits in map(design.get_factor, design.visit_factors):
            if not visits.is_order_known:
                visits.require_order("The last visit")
        arms = design.get_factor(design.arm_factors[0])
        if fit.is_rank_based:
            comparisons = build_cell_comparisons(fit, arms.name, design.visit_factors, [(1, 0)])
            win = comparisons[-1].win_probability
            return float(self.compute_win_pvalue(win)), float(win.variance)
        comparison = fit.resolve_comparison(reference={arms.name: arms.levels[0]})
        assert comparison is not None
        return float(compare_groups(fit, comparison).table["p_value"].iloc[-1]), None


class TrialRunner:
    """Draws tables with `draw_trials(rng, count)`, and fits them one by one.

    Each batch has its own generators, so the results do not depend on how batches are scheduled.
    """

    batch_size = BATCH_SIZE
    batches_per_task = 1

    def __init__(
        self,
        test: TrialTest,
        settings: RunSettings,
        draw_trials: Callable[[np.random.Generator, int], Iterable[Any]],
    ) -> None:
        self.test, self.settings, self.draw_trials = test, settings, draw_trials

    def is_fast(self, trial_count: int) -> bool:
        """Return whether worker processes would only slow down so many trials."""
        return False

    def build_design(self, trial: Any) -> Design:
        return self.test.build_design(trial)

    def draw_batch(self, index: int, count: int) -> Any:
        return self.draw_trials(self.settings.stream.create_generator(2 * index + 1), count)

    def create_streams(self, index: int, count: int) -> list[RandomStream]:
        """Return the resampling stream of each trial of a batch. They share the permutations."""
        stream = self.settings.stream
        keys = stream.create_generator(2 * index).integers(2**63, size=count).tolist()
        return [RandomStream(key, stream.n_resamples, permutation_key=keys[0]) for key in keys]

    def fit_trial(self, trial: Any, stream: RandomStream | None = None) -> TrialResult:
        """Analyse one trial. By default, its resampling has a fixed seed."""
        stream = stream or RandomStream(0, self.settings.n_resamples)
        settings = replace(self.settings, stream=stream, progress=False)
        return self.test.run(partial(self.build_design, trial), settings)

    def run_batches(self, batches: Sequence[tuple[int, int]]) -> list[TrialResult]:
        """Return the results of `batches`, each of which is an index and a number of trials."""
        results: list[TrialResult] = []
        for index, count in batches:
            trials, streams = self.draw_batch(index, count), self.create_streams(index, count)
            results += map(self.fit_trial, trials, streams, strict=True)
        return results


class ArrayRunner(TrialRunner):
    """Fits the arrays of a `TrialGenerator`, whose design columns it reads only once."""

    def __init__(self, test: TrialTest, settings: RunSettings, generator: TrialGenerator) -> None:
        super().__init__(test, settings, generator.draw_trials)
        self.generator = generator
        self.batch_size = min(max(MEMORY_FLOATS // generator.value_count, 1), BATCH_SIZE)

    @cached_property
    def example(self) -> Floats:
        """A fixed trial, from which the design columns are read."""
        return self.generator.draw_trials(np.random.default_rng(0), 1)[0]

    @cached_property
    def builder(self) -> DesignBuilder:
        table = self.generator.to_frame(self.example)
        return create_builder(self.test.formula, table, self.test.spec)

    def accepts_example(self) -> bool:
        """Return whether `example` is analysed without an error or a warning."""
        result = self.fit_trial(self.example)
        return not (result.error or result.warnings)

    @override
    def build_design(self, trial: Floats) -> Design:
        generator = self.generator
        if self.test.spec.covariates:
            # Warnings about a table, such as a suspected missing-value code, are for real data.
            return replace(self.test.build_design(generator.to_frame(trial)), diagnostics=())
        outcome = Outcome(generator.columns.score, trial[:, : generator.visit_count].ravel())
        if generator.mortality:
            is_dead = outcome.values == DEATH_SCORE
            values, event = (
                np.where(is_dead, np.nan, outcome.values),
                np.where(is_dead, 0, NO_EVENT),
            )
            outcome = replace(outcome, values=values, event=event, event_types=(DEATH_LABEL,))
        return self.builder.build([outcome], is_simulated=True)


class PowerRun:
    """The trials of one sample size. They equal those of a single run of the same length."""

    def __init__(self, runner: TrialRunner, n_jobs: int | None) -> None:
        self._runner, self._n_jobs = runner, n_jobs
        self.results: list[TrialResult] = []

    def extend(self, total: int, start_progress: Callable[[int], ProgressCallback]) -> None:
        """Simulate up to `total` trials. `start_progress` takes the number of new ones."""
        runner = self._runner
        first_index = len(self.results) // runner.batch_size
        # An incomplete batch has other draws than the start of the complete one.
        del self.results[first_index * runner.batch_size :]
        count = total - len(self.results)
        lengths = (span.stop - span.start for span in iter_slices(count, runner.batch_size))
        batches = enumerate(lengths, first_index)
        tasks = [(task,) for task in batched(batches, runner.batches_per_task, strict=False)]
        n_jobs = 1 if len(tasks) == 1 or runner.is_fast(count) else self._n_jobs
        progress = start_progress(count)
        self.results += run_in_parallel(runner.run_batches, tasks, count, n_jobs, progress)

    @property
    def terms(self) -> list[str]:
        """The names of the tests. A baseline may remove a factor's terms from the formula's."""
        test = self._runner.test
        planned = map(":".join, test.formula.terms) if test.tests_terms else [test.comparison_name]
        return list(next((item.p_values for item in self.results if item.p_values), planned))

    def compute_power(self, term: str) -> dict[str, Any]:
        """Return the row of `term` in the table of `power`. A failed trial does not reject."""
        p_values = np.array([result.p_values.get(term, np.nan) for result in self.results])
        count, power = len(p_values), float((p_values <= self._runner.settings.alpha).mean())
        # Wilson's 95% interval. Rounding could put a limit past a power of 0 or 1.
        z = float(special.ndtri(0.975))
        shrinkage = 1 + z * z / count
        center = (power + z * z / (2 * count)) / shrinkage
        half_width = z * sqrt(power * (1 - power) / count + (z / (2 * count)) ** 2) / shrinkage
        return {
            "power": power,
            "conf_low": min(max(center - half_width, 0.0), power),
            "conf_high": max(min(center + half_width, 1.0), power),
            "n_failed": int(np.isnan(p_values).sum()),
        }

    def to_table(self) -> pd.DataFrame:
        """Return the power of each term, with the seed and the diagnostics in `attrs`."""
        terms = pd.Index(self.terms, name="term")
        table = pd.DataFrame(list(map(self.compute_power, terms)), terms)
        failed_count = int(table["n_failed"].max())
        notes = [self._describe_failures(failed_count)] if failed_count else []
        notes += next((result.warnings for result in self.results if result.warnings), ())
        table.attrs = {"seed": self._runner.settings.seed, "notes": notes}
        return table

    def _describe_failures(self, failed_count: int) -> Diagnostic:
        total, errors = (
            len(self.results),
            Counter(item.error for item in self.results if item.error),
        )
        negative = Diagnostic("negative-variance", f"A variance was negative: {TOO_FEW_COMPLETE}.")
        cause = errors.most_common(1)[0][0] if errors else negative
        summary = (
            f"{failed_count:,} of {total:,} simulated trials could not be analysed, and count as "
            "not significant. For example: "
        )
        return Diagnostic(
            code="failed-simulations",
            message=(summary, *cause.message),
            remedies=cause.remedies,
            fields={"count": failed_count, "cause": cause.code},
            severity="note" if failed_count < _MIN_FAILURE_RATE_TO_WARN * total else "warning",
        )

"""Compute the power or the sample size of a plan, and report the progress."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import ceil, exp, floor, log
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import DesignError, Diagnostic, ManualStep, Option, SetOption, emit_warnings
from ..diagnostics.progress import ProgressCallback, ProgressMode
from .plan import Plan
from .protocol import describe_plan
from .results import SampleSizeResult
from .runner import BATCH_SIZE, WIN_TERM, PowerRun
from .search import PowerTarget, SizeEstimate, SizeSearch
from .spec import TWO_GROUPS_REMEDY, Sizes, build_group_count_error, build_removal

type PlanProgress = ProgressMode | Callable[[int, int], object]

# In smaller groups the tests exceed their level, or have fewer than 3 degrees of freedom.
_MIN_SUBJECTS, _MIN_CLUSTERS = 5, 4
_INITIAL_SUBJECTS, _MAX_INITIAL_ROUNDS, _INITIAL_LOG_TOLERANCE = 30, 4, 0.3
_STAGE_PROPORTIONS = (0.1, 0.2, 0.35, 0.5, 0.7)
"""The proportions of a full run after which the search may move to another size."""
_CURVE_MULTIPLES = (0.5, 0.75, 1.25)
"""Further sizes for the power curve, as multiples of the size found."""
_EXPECTED_FULL_RUNS, _MAX_COST_FOR_DENSE_CURVE = 1.5, 1.6


class ProgressObserver(ABC):
    """A `progress` callback that also receives the first estimate of a sample size.

    An exception in either method cancels the simulation, and propagates unchanged.
    """

    @abstractmethod
    def __call__(self, completed: int, total: int) -> None:
        """Receive the number of simulated trials, and an estimate of their total."""

    @abstractmethod
    def report_first_estimate(self, sizes: Sizes) -> None:
        """Receive the size of each group, or of two unequal ones, once it is within 15%.

        It is called at most once, and not at all if too few trials give no such precision.
        """


@dataclass
class _TrialCounter:
    """Counts the trials of all runs, and passes the count to `callback`."""

    callback: Callable[[int, int], object]
    total: int
    completed: int = 0

    def start_run(self, count: int) -> ProgressCallback:
        """Return the progress callback of `count` further trials."""
        offset = self.completed
        self.total = max(self.total, offset + count)

        def report_progress(completed: int, _: int) -> None:
            self.completed = offset + completed
            self.callback(self.completed, self.total)

        return report_progress


@contextmanager
def _count_trials(plan: Plan, progress: PlanProgress, total: int) -> Iterator[_TrialCounter]:
    with plan.settings.track_progress("Simulating", " trials") as update_bar:
        counter = _TrialCounter(progress if callable(progress) else update_bar, total)
        yield counter
        if counter.completed < counter.total:
            counter.callback(counter.completed, counter.completed)


def compute_power(plan: Plan, n: Any, progress: PlanProgress) -> pd.DataFrame:
    """Return the table of `power`."""
    total = plan.spec.simulations or 0
    if isinstance(n, Iterable) and plan.generate is None:
        n = tuple(n)
    run = plan.create_run(n)
    with _count_trials(plan, progress, total) as counter:
        run.extend(total, counter.start_run)
    table = run.to_table()
    if table["n_failed"].min() == total:
        raise DesignError.from_diagnostic(table.attrs["notes"][0])
    emit_warnings(table.attrs["notes"])
    description = describe_plan(plan, n, table)
    for name in ("win_probability", "lost"):
        if (value := getattr(description, name)) is not None:
            table[name] = value
    table.attrs["notes"] += description.notes
    table.attrs |= {"assumptions": description.assumptions, "paragraph": description.paragraph}
    return table


class SampleSizeFinder:
    """Connects a `SizeSearch`, which counts subjects or whole clusters, to the runs of a plan."""

    def __init__(self, plan: Plan) -> None:
        spec = plan.spec
        assert spec.ratio and spec.max_n and spec.power and spec.simulations
        self._plan, self._ratio, self._total = plan, spec.ratio, spec.simulations
        self._step = spec.cluster_size or 1
        self._min_count = _MIN_CLUSTERS if spec.is_clustered else _MIN_SUBJECTS
        # The second group is rounded up, and must reach the minimum too.
        start = max(self._min_count, floor(round((self._min_count - 1) / spec.ratio, 9)) + 1)
        if spec.max_n < start * self._step:
            raise DesignError(
                code="invalid-option",
                message=t"{Option('max_n')} must be at least {start * self._step}; "
                t"got {spec.max_n}.",
                fields={"option": "max_n"},
            )
        plan.require_term()
        _check_effect(plan)
        batch_counts = [1, *(ceil(p * self._total / BATCH_SIZE) for p in _STAGE_PROPORTIONS)]
        stages = {min(count * BATCH_SIZE, self._total) for count in batch_counts} | {self._total}
        target = PowerTarget(spec.power, plan.settings.alpha)
        sizes = range(start, spec.max_n // self._step + 1)
        self._search = SizeSearch(self._simulate_power, target, sizes, stages)
        self._runs: dict[int, PowerRun] = {}

    def find_sample_size(self, progress: PlanProgress) -> SampleSizeResult:
        """Return the result of `sample_size`."""
        search, expected_total = self._search, ceil(_EXPECTED_FULL_RUNS * self._total)
        with _count_trials(self._plan, progress, expected_total) as self._counter:
            self._observer = progress if isinstance(progress, ProgressObserver) else None
            size = search.find_size(self._estimate_initial_size(), self._report_first_estimate)
            if size is None:
                raise self._build_unattainable_error()
            curve_sizes = {search.clip_size(multiple * size) for multiple in _CURVE_MULTIPLES}
            stage_count = 2 if search.cost < _MAX_COST_FOR_DENSE_CURVE else 1
            for curve_size in sorted(curve_sizes - search.trial_counts.keys()) * stage_count:
                search.run_stage(curve_size)
        # With very few trials, the runs for the curve are full runs too.
        return self._build_result(search.min_confirmed_size)

    def _report_first_estimate(self) -> None:
        if self._observer is not None and (size := self._search.preview_size()) is not None:
            self._observer.report_first_estimate(self._to_group_sizes(size))
            self._observer = None

    def _to_group_sizes(self, size: int) -> Sizes:
        n = size * self._step
        # Rounding keeps 1.1 × 50, which is 55.00000000000001, from becoming 56.
        return n if self._ratio == 1 else (n, self._step * ceil(round(self._ratio * size, 9)))

    def _simulate_power(self, size: int, count: int) -> float:
        if size not in self._runs:
            self._runs[size] = self._plan.create_run(self._to_group_sizes(size))
        run = self._runs[size]
        run.extend(count, self._counter.start_run)
        return run.compute_power(run.terms[0])["power"]

    def _estimate_initial_size(self) -> int:
        """Run one batch at a small size, and again at each estimate until that is near."""
        search = self._search
        size = search.clip_size(_INITIAL_SUBJECTS / self._step)
        for _ in range(_MAX_INITIAL_ROUNDS):
            search.run_stage(size)
            prior = self._estimate_from_variances(size)
            previous, size = size, search.clip_size(exp((prior or search.estimate_size()).log_size))
            if size in search.trial_counts or abs(log(size / previous)) < _INITIAL_LOG_TOLERANCE:
                search.prior = prior
                break
        return search.propose_size()

    def _estimate_from_variances(self, size: int) -> SizeEstimate | None:
        """Use the true win probability, if known, which is more precise than the rejections."""
        plan, results = self._plan, self._runs[size].results
        variances = np.array([item.variance for item in results if item.variance is not None])
        if plan.generate is not None or not len(variances) or not (variances > 0).all():
            return None
        (theta,) = plan.get_generator(self._to_group_sizes(size)).compute_win_probabilities()
        null = 0.5 - (plan.margin or 0) / 2
        effect = abs(theta - null) if plan.margin is None else theta - null
        if effect <= 0 or not 0 < theta < 1 or null <= 0:
            return None
        # A crossover has a t test, and every other design the score test of a proportion.
        ratio = 1.0 if plan.spec.is_crossover else null * (1 - null) / (theta * (1 - theta))
        return self._search.target.estimate_from_variances(size, effect, variances, ratio)

    def _build_result(self, size: int) -> SampleSizeResult:
        plan, n, table = self._plan, self._to_group_sizes(size), self._runs[size].to_table()
        description = describe_plan(plan, n, table)
        notes = [*emit_warnings(table.attrs["notes"]), *description.notes]
        if size == self._search.sizes[0]:
            unit = "clusters" if plan.spec.is_clustered else "subjects"
            message = (
                f"The search starts at {self._min_count} {unit} in each group, because the tests "
                "are unreliable with fewer."
            )
            notes.append(Diagnostic("minimum-sample-size", message, (), {"count": self._min_count}))
        rows = {
            key * self._step: run.compute_power(run.terms[0]) | {"n_simulations": len(run.results)}
            for key, run in sorted(self._runs.items())
        }
        generator = None if plan.generate else plan.get_generator(n)
        return SampleSizeResult(
            n=size * self._step,
            power=float(table["power"].iloc[0]),
            curve=pd.DataFrame(list(rows.values()), pd.Index(rows, name="n")),
            term=table.index[0],
            target=self._search.target.power,
            seed=plan.settings.seed,
            notes=notes,
            sizes=generator.sizes if generator else tuple(np.atleast_1d(n).tolist()),
            win_probability=description.win_probability,
            lost=description.lost,
            assumptions=description.assumptions,
            paragraph=description.paragraph,
            periods=plan.spec.periods or 1,
            clusters=generator.cluster_counts if generator else (),
        )

    def _build_unattainable_error(self) -> DesignError:
        max_size = self._search.sizes[-1]
        table, max_n = self._runs[max_size].to_table(), max_size * self._step
        summary = (
            f"A power of {self._search.target.power:g} for {table.index[0]!r} is unattainable: "
            f"with {max_n:,} subjects in a group, it is about {table['power'].iloc[0]:.2f}."
        )
        details = (part for note in table.attrs["notes"] for part in (" ", *note.message))
        instruction = (
            t"check that the simulated data have that effect; then raise {Option('max_n')}, or "
            t"lower {Option('power')}"
        )
        return DesignError(
            code="unattainable-power",
            message=(summary, *details),
            remedies=[ManualStep(instruction)],
            fields={"max_n": max_n},
        )


def _check_effect(plan: Plan) -> None:
    """Raise if no search can succeed: for an inapplicable `ratio`, or a true null hypothesis."""
    theta = plan.spec.win_probability
    if plan.spec.ratio != 1 and plan.generate is None and (count := plan.model.group_count) != 2:
        remedies = build_removal(["ratio"]), TWO_GROUPS_REMEDY
        raise build_group_count_error(Option("ratio"), "two groups", count, *remedies)
    if theta is None or not plan.is_rank_test:
        return
    if plan.margin is not None and theta <= (boundary := 0.5 - plan.margin / 2) + 1e-12:
        raise DesignError(
            code="null-effect",
            message=f"A win probability of {theta:g} is not above the margin's {boundary:g}, so "
            "no sample size can show non-inferiority.",
            remedies=[SetOption("win_probability", 0.5, description="plan for equal groups")],
            fields={"boundary": boundary},
        )
    if theta == 0.5 and plan.term == WIN_TERM:
        raise DesignError(
            code="null-effect",
            message="A win probability of 0.5 is no effect, so no sample size reaches the power.",
            remedies=[ManualStep("give the smallest effect that would matter, such as 0.6 or 0.4")],
            fields={"boundary": 0.5},
        )

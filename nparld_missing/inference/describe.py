"""Descriptive statistics of the observed values by cell: counts, quantiles, means, categories."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..design import Design, Outcome, format_index
from ..diagnostics import format_level
from ..stats.arrays import Floats, Ints, find_unique_rows
from .fit import Fit
from .missingness import Flow, build_occasion_index, count_events

QUANTILES = frozendict(median=0.5, q1=0.25, q3=0.75, min=0.0, max=1.0)
_MAX_SCALE_POINTS = 11
_MAX_SCALE_CATEGORIES = 22
_MIN_VALUES_PER_POINT = 4
_VALUE_CLASS_COUNT = 4


class CellValues:
    """The observed values of one outcome, sorted by cell and value.

    Attributes
    ----------
    sizes : (cells,)
        The number of values in each cell.
    labels : dict
        The text of each value that only encodes an order: a category or a detection limit.
    """

    def __init__(self, outcome: Outcome, subject: Ints, cell: Ints, cell_count: int) -> None:
        rows = np.flatnonzero(~np.isnan(outcome.values))
        rows = rows[np.lexsort([outcome.values[rows], cell[rows]])]
        self.outcome, self.values = outcome, outcome.values[rows]
        self.subject, self.cell = subject[rows], cell[rows]
        self.sizes: Ints = np.bincount(self.cell, minlength=cell_count)
        self.labels = outcome.limits or (outcome.categories if outcome.is_positional else {})

    def split_by_cell(self, array: np.ndarray) -> list[np.ndarray]:
        """Split an array that is aligned with `values` into one part for each cell."""
        return np.split(array, self.sizes.cumsum()[:-1])

    def count_subjects(self) -> Ints:
        """Return the number of subjects with a value in each cell."""
        cell_count = len(self.sizes)
        keys = np.unique(self.subject * cell_count + self.cell)
        return np.bincount(keys % cell_count, minlength=cell_count)

    def compute_quantile(self, probability: float) -> Floats:
        """Return each cell's quantile: interpolated, but an observed value next to a label."""
        padded, starts = np.append(self.values, np.nan), self.sizes.cumsum() - self.sizes

        def take(offsets: Floats) -> Floats:
            return padded[np.where(self.sizes > 0, starts + offsets.astype(np.intp), -1)]

        position = probability * (self.sizes - 1)
        low, high, fraction = take(np.floor(position)), take(np.ceil(position)), position % 1
        # Infinite neighbours give NaN, and then fall back to the observed value too.
        with np.errstate(invalid="ignore"):
            interpolated = np.where(low == high, low, (1 - fraction) * low + fraction * high)
        is_labelled = np.isin(low, list(self.labels)) | np.isin(high, list(self.labels))
        observed = take(np.maximum(np.ceil(probability * self.sizes) - 1, 0))
        return np.where(is_labelled | np.isnan(interpolated), observed, interpolated)

    def to_entered(self, values: Floats) -> Floats | list[float | str]:
        """Return `values` as the user entered them; NaN for positions that have no label."""
        if self.labels:
            return [self.labels.get(value, value) for value in values.tolist()]
        return np.full(len(values), np.nan) if self.outcome.is_positional else values

    def compute_moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of each cell."""
        cell_count, sizes = len(self.sizes), np.where(self.sizes > 0, self.sizes, np.nan)
        means = np.bincount(self.cell, self.values, cell_count) / sizes
        squares = np.bincount(self.cell, np.square(self.values - means[self.cell]), cell_count)
        return means, np.sqrt(squares / np.where(sizes > 1, sizes - 1, np.nan))

    @cached_property
    def scale(self) -> dict[float, str]:
        """The labels of the points of a short scale; empty for a continuous outcome."""
        if categories := self.outcome.categories:
            return dict(categories) if len(categories) <= _MAX_SCALE_CATEGORIES else {}
        points = np.unique(self.values)
        is_numeric = not self.outcome.is_positional and np.isfinite(points).all()
        if not (is_numeric and 0 < len(points) <= _MAX_SCALE_POINTS) or (points % 1).any():
            return {}
        # A few measurements that happen to be integers, such as weights in grams, are no scale.
        is_repeated = len(self.values) >= _MIN_VALUES_PER_POINT * len(points)
        if is_repeated or np.ptp(points) < _MAX_SCALE_POINTS:
            return {point: format_level(point) for point in points.tolist()}
        return {}

    def count_frequencies(self, scale: dict[float, str]) -> Ints:
        """Return the number of values at each point of `scale`, (cells, points)."""
        cells_by_point = (self.cell[self.values == point] for point in scale)
        return np.column_stack([np.bincount(c, minlength=len(self.sizes)) for c in cells_by_point])


@dataclass(frozen=True, eq=False)
class Description:
    """The unadjusted values of all outcomes. Its `design` has the baseline among the visits."""

    design: Design
    outcomes: list[CellValues]
    by_outcome: bool
    with_means: bool

    @classmethod
    def from_design(cls, design: Design, *, by_outcome: bool, with_means: bool) -> Self:
        design = design.unadjusted
        layout = design.subject, design.cell, design.cells.size
        outcomes = [CellValues(outcome, *layout) for outcome in design.outcomes]
        return cls(design, outcomes, by_outcome, with_means)

    @classmethod
    def from_fit(cls, fit: Fit, by_period: bool = False) -> Self:
        """Describe the cells of `fit`, or with `by_period` a crossover's sequences and periods."""
        design = fit.design.as_scheduled if by_period else fit.design
        return cls.from_design(design, by_outcome=fit.by_outcome, with_means=not fit.is_rank_based)

    def count_missing(self, values: CellValues) -> Ints:
        """Return the number of subjects in each cell with neither a value nor an event."""
        event_counts = count_events(self.design).sum(axis=1)
        return self.design.cell_sizes - values.count_subjects() - event_counts

    def get_column_name(self, statistic: str) -> str:
        """Return the column of `statistic`, marked if it omits the subjects with an event."""
        return f"survivors_{statistic}" if self.design.events else statistic

    def to_table(self, *, categories: bool = True) -> pd.DataFrame:
        """Return one row for each outcome and cell, with a short scale's counts if `categories`."""
        tables = [pd.DataFrame(self._build_columns(values, categories)) for values in self.outcomes]
        index = self.design.build_table_index(self.design.factor_names, outcomes=self.by_outcome)
        return pd.concat(tables, ignore_index=True).set_axis(index)

    def _build_columns(self, values: CellValues, categories: bool) -> dict[str, object]:
        columns: dict[str, object] = {
            "n_obs": values.sizes,
            "n_missing": self.count_missing(values),
        }
        if events := self.design.events:
            event_counts = count_events(self.design)
            columns["n_events"] = event_counts.sum(axis=1)
            for event_type, counts in zip(events.types, event_counts.T, strict=True):
                columns[f"n[{event_type}]"] = counts
        for name, probability in QUANTILES.items():
            quantiles = values.compute_quantile(probability)
            columns[self.get_column_name(name)] = values.to_entered(quantiles)
        if self.with_means:
            columns["mean"], columns["sd"] = values.compute_moments()
        if categories and values.scale:
            totals = np.where(values.sizes > 0, values.sizes, np.nan)
            frequencies = values.count_frequencies(values.scale).T
            for label, counts in zip(values.scale.values(), frequencies, strict=True):
                columns[f"n[{label}]"] = counts
                columns[self.get_column_name(f"percent[{label}]")] = 100 * counts / totals
        return columns


def build_description_table(fit: Fit) -> pd.DataFrame:
    """Return the table of `describe()`. A crossover's has a further column for the treatment."""
    table = Description.from_fit(fit, by_period=True).to_table()
    if crossover := fit.design.crossover:
        # The code −1, of a period without a treatment, selects the final None.
        levels = [*fit.design.get_factor(crossover.treatment).levels, None]
        codes = crossover.schedule.ravel().repeat(len(table) // crossover.schedule.size)
        treatments = [levels[code] for code in codes]
        table.insert(len(table.columns), crossover.treatment, treatments, allow_duplicates=True)
    return table


class BinaryValues(NamedTuple):
    """The two values of a binary outcome. Its risk is the probability of `high`."""

    low: float
    high: float


def find_binary_values(design: Design, outcome_index: int = 0) -> BinaryValues | None:
    """Return the values of an outcome that has exactly two, or else None."""
    # Including the baseline keeps a longer scale from passing as binary.
    outcome = design.unadjusted.outcomes[outcome_index]
    values = np.unique(outcome.values[~np.isnan(outcome.values)])
    if design.events or outcome.limits or len(values) != 2 or np.isinf(values).any():
        return None
    return BinaryValues(*values.tolist())


@dataclass(frozen=True, eq=False)
class EventProportions:
    """Each cell's distribution over the events and the values, with the weights of the analysis.

    See "Deaths and other events" in docs/methods.md.

    Attributes
    ----------
    events : (cells, event types)
        Worst first. With censoring, they are Kaplan–Meier estimates.
    values : (cells, classes)
        Worst first. A row of `events` and `values` together sums to 1.
    class_labels : list of str
    """

    events: Floats
    values: Floats
    class_labels: list[str]

    @classmethod
    def from_fit(cls, fit: Fit) -> Self:
        design, distributions = fit.design, fit.effects.distributions
        assert design.events is not None
        observed = CellValues(design.outcomes[0], design.subject, design.cell, design.cells.size)
        limits, labels = _build_value_classes(observed)
        events = [
            cell.compute_event_proportions(len(design.events.types)) for cell in distributions
        ]
        values = [
            np.bincount(
                limits.searchsorted(cell.measured_values), cell.measured_weights, len(labels)
            )
            for cell in distributions
        ]
        step = 1 if fit.spec.better == "higher" else -1
        return cls(np.array(events), np.array(values)[:, ::step], labels[::step])


def _build_value_classes(observed: CellValues) -> tuple[Floats, list[str]]:
    """Return the upper limits and labels of a short scale's points, or else of the quartiles."""
    if observed.scale or not len(observed.values):
        return np.array(list(observed.scale)), list(observed.scale.values())
    probabilities = np.arange(1, _VALUE_CLASS_COUNT + 1) / _VALUE_CLASS_COUNT
    limits = np.unique(np.quantile(observed.values, probabilities, method="inverted_cdf"))
    texts = [observed.labels.get(limit, f"{limit:.4g}") for limit in limits.tolist()]
    ranges = [f"over {low}, to {high}" for low, high in pairwise(texts)]
    return limits, [f"up to {texts[0]}", *ranges]


@dataclass(frozen=True, eq=False)
class MissingnessSummary:
    """The missing values by cell and by pattern. `results.Missingness` documents the fields."""

    cells: pd.DataFrame
    patterns: pd.DataFrame
    occasions: list[str]
    monotone: bool
    dropout_pvalue: float


def summarize_missingness(fit: Fit) -> MissingnessSummary:
    """Return the missing values of `fit`. Those of a crossover are by sequence and period."""
    design = fit.design.as_scheduled
    n_subjects = np.tile(design.cell_sizes, len(design.outcomes))
    n_obs, n_missing = fit.cell_counts
    if fit.design.crossover:
        n_obs = np.bincount(design.cell, minlength=design.cells.size)
        n_missing = n_subjects - n_obs
    counts = {"n_subjects": n_subjects, "n_obs": n_obs, "n_missing": n_missing}
    cells = pd.DataFrame(
        {**counts, "fraction_missing": n_missing / n_subjects},
        design.build_table_index(design.factor_names, outcomes=fit.by_outcome),
    )
    if design.events:
        cells["n_events"] = count_events(design).sum(axis=1)
    patterns = _build_pattern_table(Flow.from_design(design))
    occasions = format_index(build_occasion_index(design, fit.by_outcome), " ")
    is_monotone = bool(patterns["monotone"].all())
    return MissingnessSummary(cells, patterns, occasions, is_monotone, fit.dropout_pvalue)


def _build_pattern_table(flow: Flow) -> pd.DataFrame:
    states = np.stack([flow.observed, flow.has_event], axis=1)
    patterns, pattern_of_subject = find_unique_rows(states.reshape(len(states), -1))
    counts = np.bincount(pattern_of_subject)
    # The most frequent pattern comes first, and among ties the one with the earliest values.
    order = np.lexsort([-np.arange(len(counts)), -counts])
    # Both are (patterns, outcomes, occasions).
    observed, has_event = patterns[order].reshape(-1, *states.shape[1:]).swapaxes(0, 1)
    symbols = np.select([observed, has_event], ["x", "+"], ".")
    columns = {
        "n_subjects": counts[order],
        "n_missing": (symbols == ".").sum(axis=(1, 2)),
        "monotone": (observed[..., 1:] <= observed[..., :-1]).all(axis=(1, 2)),
    }
    labels = [" ".join(map("".join, pattern)) for pattern in symbols.tolist()]
    return pd.DataFrame(columns, pd.Index(labels, name="pattern"))

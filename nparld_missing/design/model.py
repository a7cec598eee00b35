"""`Design`: the observations of one analysis as subjects by cells, with their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_level,
    format_levels,
    format_list,
    quote_level,
    suggest_names,
)
from ..options import AnalysisSpec
from ..options.types import Strategy, thaw_value
from ..preprocessing.columns import Codes
from ..stats.arrays import Bools, Floats, Ints
from ..stats.observations import NO_EVENT
from .codes import Ids, build_id_index, find_varying_units, get_id_values, stack_indexes
from .factors import Factor, Nesting
from .formula import CallEditor, ParsedFormula, Term
from .outcomes import Outcome
from .subject_columns import SubjectColumn


@dataclass(frozen=True)
class Grouping:
    """Strata or clusters: the combinations of some columns' values, called sets, in sorted order.

    Attributes
    ----------
    columns : tuple of Ids
        The columns, with one code for each set.
    codes : (subjects,)
        The set of each subject. No set is empty.
    excluded_codes : (excluded subjects,)
        The set of each subject of `Design.excluded_groups`, or -1. A set that has only excluded
        subjects has a code of at least `len(self)`.
    """

    columns: tuple[Ids, ...]
    titles: tuple[str, ...]
    codes: Codes
    excluded_codes: Codes

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def quoted_names(self) -> str:
        return format_levels(self.names)

    @property
    def title(self) -> str:
        return format_list(self.titles)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    def to_index(self) -> pd.Index:
        return build_id_index(self.columns)

    def get_ids(self, sets: Codes) -> list[Any]:
        """Return the label of each of these sets; of several columns, such as "North/II"."""
        return get_id_values(self.columns, sets, "/")

    def count_by_group(self, group: Codes, group_count: int) -> Ints:
        """Count the subjects of each set in each group: (sets, groups)."""
        counts = np.bincount(self.codes * group_count + group, minlength=len(self) * group_count)
        return counts.reshape(len(self), group_count)


@dataclass(frozen=True, eq=False)
class Events:
    """The times of the events that rank as outcomes, and each subject's rank at each occasion.

    Attributes
    ----------
    types : tuple of str
        The names of the events, worst first.
    times : (subjects, types)
        NaN where there was no such event.
    terminal_count : int
        The number of leading types that end the measurements, and count at a visit at their own
        time. The others are intercurrent events, which count only at later visits.
    last_contact : (subjects,)
        The time until which a subject is known to have had no event; infinite without censoring.
    last_value_time : (subjects,)
        The time of the last visit with a value. It can exceed `time`, as visits have windows.
    time_column : str or None
        A column whose unit all times have. Without one, they are indices of visits.
    censoring : str
        The source of `last_contact`.
    visit_factor : str or None
        The factor that holds the visits, if there is one.
    """

    types: tuple[str, ...]
    times: Floats
    terminal_count: int
    last_contact: Floats
    last_value_time: Floats
    occasion_time: Floats
    time_column: str | None
    censoring: Literal["followup", "last-value", "none"]
    visit_factor: str | None

    @property
    def is_timed(self) -> bool:
        return self.time_column is not None

    @property
    def terminal(self) -> Events:
        """The events that end the measurements."""
        count = self.terminal_count
        if count == len(self.types):
            return self
        return replace(self, types=self.types[:count], times=self.times[:, :count])

    @cached_property
    def had_event(self) -> Bools:
        return np.asarray(~np.isnan(self.times).all(axis=1))

    @cached_property
    def time(self) -> Floats:
        """(subjects,): the time of the first event, or else of the last contact."""
        first_time = np.fmin.reduce(self.times, axis=1, initial=np.inf)
        return np.where(self.had_event, first_time, self.last_contact)

    @cached_property
    def _distinct_times(self) -> Floats:
        return np.unique(self.times[~np.isnan(self.times)])

    @property
    def type_of_grade(self) -> Ints:
        """(grades,): the index in `types` of each grade. Each type has one grade for each time."""
        return np.arange(len(self.types)).repeat(len(self._distinct_times))

    @cached_property
    def grade(self) -> Ints:
        """(subjects, occasions): the rank of the worst event so far, from 0, or `NO_EVENT`."""
        grade = np.full((len(self.times), len(self.occasion_time)), NO_EVENT)
        for index in reversed(range(len(self.types))):
            time = self.times[:, [index]]
            precedes = np.less_equal if index < self.terminal_count else np.less
            rank = index * len(self._distinct_times) + self._distinct_times.searchsorted(time)
            grade = np.where(precedes(time, self.occasion_time), rank, grade)
        return grade

    @property
    def type_index(self) -> Ints:
        """(subjects, occasions): the index in `types` of the worst event so far, or `NO_EVENT`."""
        return np.append(self.type_of_grade, NO_EVENT)[self.grade]

    @property
    def has_occurred(self) -> Bools:
        """(subjects, occasions): whether there has been an event."""
        return self.grade != NO_EVENT

    @property
    def is_censored(self) -> Bools:
        """(subjects, occasions): whether it is unknown if there has been an event."""
        known_until = np.maximum(self.time, self.last_value_time)
        return ~self.had_event[:, None] & (known_until[:, None] < self.occasion_time)

    @property
    def late_count(self) -> int:
        """The number of subjects whose first event follows the last visit, and does not count."""
        return int((self.had_event & ~self.has_occurred.any(axis=1)).sum())

    def select_occasions(self, mask: Bools) -> Events:
        return replace(self, occasion_time=self.occasion_time[mask])


@dataclass(frozen=True, eq=False)
class IntercurrentEvent:
    """An event such as rescue medication, and its strategy after ICH E9(R1).

    Attributes
    ----------
    has_occurred : (subjects, occasions)
        Whether it precedes the occasion. The excluded subjects follow the others.
    later_value_count : int
        The number of recorded values that follow it.
    """

    title: str
    strategy: Strategy
    has_occurred: Bools
    later_value_count: int

    def select(self, index: Any) -> IntercurrentEvent:
        """Return the event for the subjects and occasions at a NumPy `index`."""
        return replace(self, has_occurred=self.has_occurred[index])


@dataclass(frozen=True)
class Crossover:
    """The periods of a crossover. They are no factor: the cells are the treatments at each time.

    Attributes
    ----------
    treatment : str
        The factor that changes between periods. Any other holds the times within a period.
    period : (observations,)
    schedule : (sequences, periods)
        The treatment that each sequence gives in each period, or -1 if it is unknown.
    subject_counts : (treatments,)
        The number of subjects whose sequence includes each treatment.
    baseline : (subjects, periods) or None
        Each period's own baseline value, or NaN.
    """

    periods: Factor
    treatment: str
    period: Codes
    schedule: Codes
    subject_counts: Ints
    baseline: Floats | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """The validated data of one analysis. Observations are sorted by subject and cell.

    A cell is a combination of the levels of all factors; cells are numbered in formula order, the
    last factor fastest. A group is a combination of the between-subject factors' levels, and an
    occasion one of the within-subject factors' levels.

    Attributes
    ----------
    outcomes : tuple of Outcome
        One value for each observation. With several outcomes, some may be NaN.
    row, subject, cell : (observations,)
        Each observation's position in the user's table, its subject and its cell.
    subject_of_row : (table rows,)
        The subject of every row of the table, or -1.
    group : (subjects,)
    cells : (groups, occasions)
        The number of each cell.
    ids : tuple of Ids
        The subject's columns, with one code for each subject.
    excluded_groups : (excluded subjects,)
        The group, or -1, of each subject that was excluded for having no value at all.
    covariates : tuple of SubjectColumn
        Those of the baseline come first.
    characteristics : tuple of SubjectColumn
        For reports only. They have a value for each subject, and then for each excluded one.
    subgroups : tuple of SubjectColumn
        Categories within which a follow-up repeats the comparison. The fit ignores them.
    missing_reasons : SubjectColumn or None
        The values of another column that coincide with missing values, ordered likewise.
    strata : Grouping or None
        None also if all subjects are in one stratum.
    events : Events or None
        No observation comes after its subject's event.
    baseline : Factor or None
        The factor of the baseline, with that level alone.
    single_visit : Factor or None
        That factor with its other level, if it has only one and so has left the design.
    with_baseline : Design or None
        The design before its baseline became a covariate.
    by_period : Design or None
        A crossover's values with the sequences as groups and the periods as visits.
    """

    formula: ParsedFormula
    spec: AnalysisSpec
    outcomes: tuple[Outcome, ...]
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    within: tuple[str, ...]
    row: Codes
    subject: Codes
    cell: Codes
    subject_of_row: Codes
    group: Codes
    cells: Codes
    ids: tuple[Ids, ...]
    excluded_groups: Codes
    diagnostics: tuple[Diagnostic, ...] = ()
    covariates: tuple[SubjectColumn, ...] = ()
    characteristics: tuple[SubjectColumn, ...] = ()
    subgroups: tuple[SubjectColumn, ...] = ()
    missing_reasons: SubjectColumn | None = None
    strata: Grouping | None = None
    clusters: Grouping | None = None
    events: Events | None = None
    intercurrent: tuple[IntercurrentEvent, ...] = ()
    baseline: Factor | None = None
    single_visit: Factor | None = None
    with_baseline: Design | None = None
    crossover: Crossover | None = None
    by_period: Design | None = None
    nesting: Nesting | None = None

    @property
    def unadjusted(self) -> Design:
        """The design with the baseline among its visits, for describing the data."""
        return self.with_baseline or self

    @property
    def baseline_covariates(self) -> list[SubjectColumn]:
        """The outcomes' baseline values, whether they come from a visit or from a column."""
        return [covariate for covariate in self.covariates if covariate.baseline_of is not None]

    @property
    def as_scheduled(self) -> Design:
        """The design in which every subject is due at every occasion, to count missing values."""
        return self.by_period or self

    @property
    def measurement_time(self) -> float | None:
        """The option `at`, if there are no visits and the times of events are compared with it."""
        has_times = self.intercurrent or (self.events and self.events.is_timed)
        if has_times and self.spec.at is not None and not self.unadjusted.within:
            return float(str(self.spec.at))
        return None

    @property
    def edits(self) -> CallEditor:
        return CallEditor(self.formula, self.spec)

    @property
    def outcome_names(self) -> list[str]:
        return [outcome.name for outcome in self.outcomes]

    @cached_property
    def factor_names(self) -> tuple[str, ...]:
        return tuple(factor.name for factor in self.factors)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

    @property
    def between(self) -> tuple[str, ...]:
        return tuple(name for name in self.factor_names if name not in self.within)

    @property
    def formula_factors(self) -> list[str]:
        """The factors in formula order, including those that another is nested in."""
        return [name for name in self.formula.factors if self.has_factor(name)]

    @property
    def arm_factors(self) -> tuple[str, ...]:
        """The factors whose levels a conclusion can compare."""
        if self.crossover:
            return (self.crossover.treatment,)
        if self.nesting is None or self.nesting.innermost in self.within:
            return self.between
        names = {*self.between, *self.nesting.outermost} - {self.nesting.innermost}
        return tuple(name for name in self.formula.factors if name in names)

    @property
    def visit_factors(self) -> tuple[str, ...]:
        """The within-subject factors, except a crossover's treatment."""
        return tuple(name for name in self.within if name not in self.arm_factors)

    @property
    def subject_count(self) -> int:
        return len(self.group)

    @property
    def subject_index(self) -> pd.Index:
        return build_id_index(self.ids)

    @cached_property
    def occasion(self) -> Codes:
        """The occasion of each observation."""
        occasion_of_cell = np.empty(self.cells.size, dtype=np.intp)
        occasion_of_cell[self.cells] = np.arange(self.cells.shape[1])
        return occasion_of_cell[self.cell]

    @cached_property
    def has_replicates(self) -> bool:
        """Whether some subject has several observations in one cell."""
        is_same_subject = self.subject[1:] == self.subject[:-1]
        return bool((is_same_subject & (self.cell[1:] == self.cell[:-1])).any())

    @property
    def group_sizes(self) -> Ints:
        """The number of subjects in each group, including the excluded ones."""
        excluded = self.excluded_groups
        return np.bincount(np.concatenate([self.group, excluded[excluded >= 0]]))

    @property
    def cell_sizes(self) -> Ints:
        """The number of subjects that are due in each cell, including the excluded ones."""
        if self.crossover:
            treatment = self.get_level_codes(np.arange(self.cells.size))[self.crossover.treatment]
            return self.crossover.subject_counts[treatment]
        sizes = np.empty(self.cells.size, dtype=np.intp)
        sizes[self.cells] = self.group_sizes[:, None]
        return sizes

    @cached_property
    def _factors_by_name(self) -> dict[str, Factor]:
        factors = {factor.name: factor for factor in self.factors}
        if self.crossover:
            factors[self.crossover.periods.name] = self.crossover.periods
        return factors | self.nesting.factors if self.nesting else factors

    def has_factor(self, name: object) -> bool:
        return isinstance(name, str) and name in self._factors_by_name

    def get_factor(self, name: str) -> Factor:
        """Return a factor of the cells, a factor that one is nested in, or the periods."""
        return self._factors_by_name[name]

    def is_within(self, name: str) -> bool:
        """Return whether any factor of `get_factor` varies within subjects."""
        if self.nesting and name in self.nesting.factors:
            name = self.nesting.innermost
        return name not in self.between

    def count_combinations(self, names: Sequence[str]) -> int:
        return prod(len(self.get_factor(name)) for name in names)

    def get_level_codes(self, cells: Codes) -> dict[str, Codes]:
        """Return the level of each of `cells`, for each factor."""
        codes = dict(zip(self.factor_names, np.unravel_index(cells, self.shape), strict=True))
        if self.nesting:
            innermost = codes[self.nesting.innermost]
            codes |= {name: outer[innermost] for name, outer in self.nesting.codes.items()}
        return codes

    def get_subject_ids(self, subjects: Codes) -> list[Any]:
        return get_id_values(self.ids, subjects)

    def describe_cell(self, cell: int) -> str:
        """Return text such as "arm='drug', week=4"."""
        return _describe_combination(self.factors, cell)

    def describe_group(self, group: int) -> str:
        """Return text such as "arm='drug'"; empty without a between-subject factor."""
        return _describe_combination([f for f in self.factors if f.name in self.between], group)

    def list_compared_groups(self) -> list[tuple[int, int]]:
        """Return the pairs of groups that differ in exactly one factor."""
        shape = [len(factor) for factor in self.factors if factor.name in self.between]
        groups = np.arange(len(self.cells)).reshape(shape)
        return [
            pair
            for axis, size in enumerate(shape)
            for line in np.moveaxis(groups, axis, -1).reshape(-1, size).tolist()
            for pair in combinations(line, 2)
        ]

    def find_varying_factors(self, sets: Codes) -> list[str]:
        """Return the between-subject factors that vary within a set; `sets` is (subjects,)."""
        codes = self.get_level_codes(self.cells[self.group, 0])
        return [name for name in self.between if len(find_varying_units(sets, codes[name]))]

    def take_observations(self, indices: Codes) -> Design:
        """Return the design with these observations only, and all of its subjects."""
        return replace(
            self,
            outcomes=tuple(outcome.take(indices) for outcome in self.outcomes),
            row=self.row[indices],
            subject=self.subject[indices],
            cell=self.cell[indices],
        )

    def with_diagnostics(self, diagnostics: Sequence[Diagnostic]) -> Design:
        """Return the design with `diagnostics` after its own."""
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics)) if diagnostics else self

    def parse_term(self, term: Any) -> Term:
        """Return the factors, in formula order, of a term given as "a:b" or as a list."""
        known_names = self.formula_factors if self.nesting else list(self.factor_names)
        names = list(term) if isinstance(term, list | tuple) and term else [term]
        if isinstance(term, str) and term not in known_names:
            terms_by_name = {self.format_term(listed): listed for listed in self.terms}
            names = list(terms_by_name.get(term) or (name.strip(" `") for name in term.split(":")))
        for name in names:
            if not isinstance(name, str) or name not in known_names:
                raise self._build_unknown_term_error(name, known_names)
        # A nested factor implies the factors that it is nested in.
        implied = self.nesting.get_outer_factors(names) if self.nesting else ()
        return tuple(name for name in known_names if name in names and name not in implied)

    def _build_unknown_term_error(self, name: Any, known_names: Sequence[str]) -> DesignError:
        remedies = []
        if self.single_visit and name == self.single_visit.name:
            message = (
                f"Apart from the baseline, {name!r} has only the level "
                f"{self.single_visit.labels[0]}, so it is not a factor of this fit."
            )
            remedies.append(ManualStep("omit it from this call"))
        elif self.crossover and name == self.crossover.periods.name:
            message = f"The period {name!r} is adjusted for and tested, but cannot be compared."
            remedies.append(ManualStep(f"name {format_levels(known_names, conjunction='or')}"))
        else:
            message = (
                f"{name!r} is not a factor of this design.{suggest_names(str(name), known_names)} "
                f"The factors are {format_levels(known_names, 10)}."
            )
        return DesignError(
            code="unknown-term", message=message, remedies=remedies, fields={"term": name}
        )

    def format_term(self, term: Term) -> str:
        """Return "group:time", or "site within season"."""
        if self.nesting:
            return self.nesting.format_term(term, {f: f for f in self.formula.factors}, ":")
        return ":".join(term)

    def find_levels(
        self, option: str, visits: Any, remedies: Sequence[Remedy] = ()
    ) -> tuple[Factor, list[int]]:
        """Return the within-subject factor, and the ascending indices of `visits` in it.

        They are given as 4, (4, 8), {"week": 4} or {"week": (4, 8)}. `option` names the argument
        in errors, and `remedies` are for a visit that does not exist.
        """
        value, factors = thaw_value(visits), list(map(self.get_factor, self.within))
        mention, fields = Option(option, value), {"option": option, "level": visits}
        if isinstance(visits, Mapping):
            name = next(iter(visits), "")
            if len(visits) != 1 or name not in self.within:
                raise DesignError(
                    code="invalid-option",
                    message=t"{mention} must name one within-subject factor and its level."
                    t"{suggest_names(str(name), self.within)} The within-subject factors are: "
                    t"{format_levels(self.within) or 'none'}.",
                    fields={"option": option},
                )
            factors, visits = [self.get_factor(name)], visits[name]
        matches = [(f, indices) for f in factors if (indices := f.find_all(visits))]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise DesignError(
                code="ambiguous-level",
                message=t"{mention} is a level of {format_levels(f.name for f, _ in matches)}.",
                remedies=[
                    SetOption(option, {f.name: value}, description=f"use the level of {f.name!r}")
                    for f, _ in matches
                ],
                fields=fields,
            )
        listed = visits if isinstance(visits, tuple) else (visits,)
        verb = "has" if isinstance(visits, tuple) else "is"
        if self.baseline is not None and any(map(self.baseline.find_all, listed)):
            raise DesignError(
                code="baseline-not-comparable",
                message=t"{mention} {verb} the baseline, which is adjusted for and not compared.",
                remedies=[ManualStep("name a visit after the baseline")],
                fields=fields,
            )
        levels = "; ".join(f"{f.name} has {format_levels(f.levels, 12)}" for f in factors)
        problem = "is not an observed level of a"
        if isinstance(visits, tuple):
            problem = "is not a list of observed levels of one"
        raise DesignError(
            code="unknown-level",
            message=t"{mention} {problem} within-subject factor "
            t"({levels or 'the design has none'}).",
            remedies=remedies,
            fields=fields,
        )

    def build_index(
        self, names: Sequence[str], *, outcomes: bool = False, last: pd.Index | None = None
    ) -> pd.Index:
        """Return the product of the outcomes if requested, the factors `names`, and `last`."""
        levels = [self.get_factor(name).to_index() for name in names]
        if outcomes:
            levels.insert(0, pd.Index(self.outcome_names, name="outcome"))
        if last is not None:
            levels.append(last)
        if len(levels) == 1:
            return levels[0]
        # Unlike from_product, ascending codes mark the index as sorted, so .loc does not warn.
        codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
        # Verification dominates the run time, and only NaN or a duplicate can fail it.
        is_valid = all(level.is_unique and not level.hasnans for level in levels)
        level_names = [level.name for level in levels]
        return pd.MultiIndex(levels, list(codes), names=level_names, verify_integrity=not is_valid)

    def build_table_index(self, names: Sequence[str], *, outcomes: bool = False) -> pd.Index:
        """Return `build_index` with a level added for each factor that another is nested in."""
        index = self.build_index(names, outcomes=outcomes)
        if self.nesting is None:
            return index
        levels = map(index.get_level_values, range(index.nlevels))
        return stack_indexes(
            [part for level in levels for part in self.nesting.expand_levels(level)]
        )


def arrange_cells(factors: Sequence[Factor], within: Sequence[str]) -> Codes:
    """Return the cell numbers as (groups, occasions)."""
    shape = [len(factor) for factor in factors]
    axes = sorted(range(len(shape)), key=lambda axis: factors[axis].name in within)
    occasion_count = prod(len(factor) for factor in factors if factor.name in within)
    return np.arange(prod(shape)).reshape(shape).transpose(axes).reshape(-1, occasion_count)


def format_index(index: pd.Index, separator: str = ", ") -> list[str]:
    """Return one label for each entry of an index."""
    keys = index if index.nlevels > 1 else zip(index)
    return [separator.join(map(format_level, key)) for key in keys]


def _describe_combination(factors: Sequence[Factor], combination: int) -> str:
    indices = np.unravel_index(combination, [len(factor) for factor in factors])
    pairs = zip(factors, indices, strict=True)
    return ", ".join(f"{factor.name}={quote_level(factor.levels[i])}" for factor, i in pairs)

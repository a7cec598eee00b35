"""Factors: their levels, the order of the levels, and nesting."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import (
    DesignError,
    Diagnostic,
    DropRows,
    ManualStep,
    Message,
    Remedy,
    SetOption,
    emit_warning,
    format_level,
    format_levels,
    format_list,
    quote_level,
    split_message,
)
from ..options.syntax import split_list
from ..preprocessing.columns import (
    Codes,
    factorize_column,
    get_categories,
    normalize_unicode,
    remap_codes,
)
from ..preprocessing.level_order import (
    LevelOrder,
    OrderSource,
    get_coded_labels,
    infer_level_order,
    is_naturally_sorted,
)
from ..preprocessing.metadata import (
    FIXED_ORDER,
    LISTED_ORDER,
    get_metadata,
    get_ordered_measurement_level,
    get_value_labels,
    get_variable_label,
)
from ..preprocessing.spellings import find_near_duplicates
from ..stats.arrays import Bools, Floats
from .codes import Ids, combine_codes

MAX_CELLS = 2000

_MAX_TITLE_WORDS = 2
_BARE_LEVEL = re.compile(r"[-+]?[\d.]+|[a-z]|yes|no|true|false", re.IGNORECASE)
_UNCHANGED_ORDER = LevelOrder(())


@dataclass(frozen=True)
class Factor:
    """A factor's levels, in their order.

    Attributes
    ----------
    source : str
        Where the column's own order of the levels came from.
    ordering : LevelOrder
        How `levels` permute that order, and how certain the result is.
    unlisted : tuple
        The levels that the option `order` omits.
    unscheduled : tuple
        The levels that seem not to be scheduled visits, such as an early termination.
    ends_early : bool
        Whether a level after the last one has rows, but was dropped for having no value.
    """

    name: str
    levels: tuple[Any, ...]
    source: OrderSource = "user"
    ordering: LevelOrder = _UNCHANGED_ORDER
    variable_label: str = ""
    unlisted: tuple[Any, ...] = ()
    unscheduled: tuple[Any, ...] = ()
    ends_early: bool = False

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def title(self) -> str:
        """The file's label of the column, or else its name."""
        return self.variable_label or self.name

    @cached_property
    def labels(self) -> list[str]:
        return [format_level(level) for level in self.levels]

    @property
    def phrases(self) -> list[str]:
        """The labels for use in a sentence, where a bare number needs its factor: "week 4"."""
        pairs = zip(self.levels, self.labels, strict=True)
        return [f"{self.name} {text}" if isinstance(level, Real) else text for level, text in pairs]

    @property
    def level_titles(self) -> list[str]:
        """The levels for a report: "placebo", but "week 6", as "6" alone is ambiguous."""
        name = self.title if len(self.title.split()) <= _MAX_TITLE_WORDS else self.name
        return [f"{name} {text}" if _BARE_LEVEL.fullmatch(text) else text for text in self.labels]

    @property
    def is_order_known(self) -> bool:
        return self.ordering.confidence in ("known", "uncertain")

    @property
    def is_order_guessed(self) -> bool:
        """Whether the order of plain text depends on the alphabet."""
        return self.ordering.confidence == "guessed"

    @property
    def has_alphabetical_categories(self) -> bool:
        return self.ordering.confidence == "alphabetical-categories"

    def to_index(self) -> pd.Index:
        return pd.Index(list(self.levels), name=self.name, tupleize_cols=False)

    def find(self, level: Any) -> int | None:
        """Return the index of a level, given as itself or as its label; None if it is no level."""
        level = normalize_unicode(level)
        if not pd.api.types.is_scalar(level) or pd.isna(level):
            return None
        if level in self.levels:
            index = self.levels.index(level)
            # True equals 1, but baseline=True does not mean the visit 1.
            is_confused = pd.api.types.is_bool(level) and not pd.api.types.is_bool(
                self.levels[index]
            )
            return None if is_confused else index
        label = format_level(level)
        return self.labels.index(label) if label in self.labels else None

    def find_all(self, levels: Any) -> list[int]:
        """Return the ascending indices of a level or a tuple of levels; none if one is unknown."""
        listed = levels if isinstance(levels, tuple) else (levels,)
        if len(listed) > 1:
            # A flag splits the label "Day 1, pre-dose" as it would a list.
            for index, label in enumerate(self.labels):
                if split_list(label) == list(map(format_level, listed)):
                    return [index]
        found = [index for index in map(self.find, listed) if index is not None]
        return sorted(set(found)) if len(found) == len(listed) else []

    def get_index(self, level: Any) -> int:
        """Return the index of a level, or raise "unknown-level"."""
        index = self.find(level)
        if index is None:
            raise DesignError(
                code="unknown-level",
                message=f"{quote_level(level)} is not a level of {self.name!r}. "
                f"Its levels are {format_levels(self.levels, 12)}.",
                fields={"factor": self.name, "level": level},
            )
        return index

    def encode(self, codes: Codes, levels: Sequence[Any]) -> Codes:
        """Convert `codes`, which index `levels`, to this factor's; -1 for a level that it lacks."""
        indices = {level: index for index, level in enumerate(self.levels)}
        return remap_codes(codes, [indices.get(level, -1) for level in levels])

    def select(self, mask: Bools) -> Factor:
        """Return the factor with the selected levels, in the same order."""
        return replace(self, levels=tuple(self.levels[index] for index in np.flatnonzero(mask)))

    def restrict(self, mask: Bools) -> Factor:
        """Return the factor as if the other levels had no rows, so with its order inferred anew."""
        stored_order = np.argsort(self.ordering.indices or range(len(self)))
        levels = tuple(self.levels[index] for index in stored_order if mask[index])
        return replace(self, levels=levels).sort_levels()

    def sort_levels(self) -> Factor:
        """Return the factor in its inferred order, given levels in the column's own order."""
        ordering = infer_level_order(self.name, self.levels, self.labels, self.source)
        levels = tuple(self.levels[index] for index in ordering.indices)
        return replace(self, levels=levels, ordering=ordering)

    def require_valid_levels(self) -> None:
        """Raise if `order` omits a level, or if two levels differ only in case, spaces or type."""
        if unlisted := [level for level in self.levels if level in self.unlisted]:
            drop = DropRows(
                self.name, tuple(unlisted), condition="they do not belong", description="drop them"
            )
            raise build_incomplete_order_error(self.name, unlisted, [drop])
        if self._near_duplicates:
            raise DesignError.from_diagnostic(self._near_duplicates)

    @cached_property
    def _near_duplicates(self) -> Diagnostic | None:
        return find_near_duplicates(self.name, self.levels, "levels")

    def check_order(self, *, is_within: bool) -> list[Diagnostic]:
        """Return a note on an assumed order. That of groups matters only to `require_order`."""
        if self.has_alphabetical_categories or (is_within and self.is_order_guessed):
            note = Diagnostic(
                code="assumed-level-order",
                message=f"The order of {self.name!r} is {self._describe_guess()}: "
                f"{format_list(self.labels, 12)}.",
                remedies=[SetOption("order", {self.name: [...]}, description="set another order")],
                fields={"factor": self.name},
            )
            return [note]
        diagnostic = self.ordering.diagnostic
        is_relevant = is_within or self.ordering.confidence != "uncertain"
        return [diagnostic] if diagnostic and is_relevant else []

    def require_order(self, purpose: Message) -> None:
        """Raise if the order is a guess, and warn if it is uncertain. `purpose` depends on it."""
        dependency = (*split_message(purpose), f" depends on the order of {self.name!r}. ")
        if not self.is_order_known:
            remedy = SetOption("order", {self.name: [...]}, description="specify the order")
            raise DesignError(
                code="level-order-required",
                message=(
                    *dependency,
                    f"The order {', '.join(self.labels)} is only {self._describe_guess()}.",
                ),
                remedies=[remedy],
                fields={"factor": self.name},
            )
        if self.ordering.confidence == "uncertain" and self.ordering.diagnostic:
            emit_warning(self.ordering.diagnostic.copy_with(prefix=dependency))

    def _describe_guess(self) -> str:
        if self.is_order_guessed and not is_naturally_sorted(self.labels):
            return "a guess from its labels"
        return "alphabetical"


@dataclass(frozen=True)
class Nesting:
    """Factors whose levels each lie in one level of another, as sites in seasons.

    A design holds the combinations that exist as one factor, under the name of the innermost. So
    its cells remain a full crossing, and the outer factors are sets of that factor's levels. Each
    dict has an entry for every factor involved, outer ones first.

    Attributes
    ----------
    columns : dict
        The factors as the table has them.
    column_codes : dict of (combinations,)
        Each combination's level of the column.
    parents : dict
        The factors in which each is nested.
    """

    columns: dict[str, Factor]
    column_codes: dict[str, Codes]
    parents: dict[str, tuple[str, ...]]

    @property
    def innermost(self) -> str:
        return list(self.columns)[-1]

    @property
    def outermost(self) -> tuple[str, ...]:
        return tuple(name for name, parents in self.parents.items() if not parents)

    @cached_property
    def codes(self) -> dict[str, Codes]:
        """Each combination's level of each of `factors`."""
        return {
            name: combine_codes([self.column_codes[factor] for factor in (*parents, name)])
            for name, parents in self.parents.items()
        }

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """The factors, in which a label that recurs in several outer levels is several levels."""
        return {name: self._build_factor(name) for name in self.columns}

    @cached_property
    def weights(self) -> Floats:
        """Each combination's weight, such that the levels within any outer level weigh equally."""
        weights = np.ones(len(self.codes[self.innermost]))
        for name, codes in self.codes.items():
            parent_codes = [self.codes[parent] for parent in self.parents[name]]
            outer = combine_codes([np.zeros_like(codes), *parent_codes])
            weights /= np.bincount(outer[self.find_examples(name)])[outer]
        return weights

    def find_examples(self, name: str) -> Codes:
        """Return the first combination that has each level of a factor."""
        return np.unique(self.codes[name], return_index=True)[1]

    def get_outer_factors(self, term: Sequence[str]) -> tuple[str, ...]:
        """Return the factors in which those of `term` are nested."""
        outer = {parent for name in term for parent in self.parents.get(name, ())}
        return tuple(name for name in self.columns if name in outer)

    def format_combination(self, index: int, names: Sequence[str]) -> str:
        """Return text such as "winter / 2"."""
        return " / ".join(self.columns[n].labels[self.column_codes[n][index]] for n in names)

    def format_term(self, term: Sequence[str], titles: Mapping[str, str], separator: str) -> str:
        """Return text such as "site within season". `separator` joins crossed factors."""
        outer = self.get_outer_factors(term)
        inner = separator.join(titles[name] for name in term if name not in outer)
        return f"{inner} within {format_list(titles[name] for name in outer)}" if outer else inner

    def expand_levels(self, levels: pd.Index) -> list[pd.Index]:
        """Convert levels of one of `factors` to those of its outer columns and its own."""
        name = levels.name
        if not self.parents.get(name):
            return [levels]
        examples = self.find_examples(name)[self.factors[name].to_index().get_indexer(levels)]
        involved = (*self.parents[name], name)
        return [self.columns[f].to_index()[self.column_codes[f][examples]] for f in involved]

    def _build_factor(self, name: str) -> Factor:
        column = self.columns[name]
        if not self.parents[name]:
            return column
        examples = self.find_examples(name)
        if len(examples) == len(column):
            levels = [column.levels[code] for code in self.column_codes[name][examples]]
        else:
            levels = [self.format_combination(i, (*self.parents[name], name)) for i in examples]
        return Factor(name, tuple(levels), variable_label=column.variable_label)


def read_factor(
    column: pd.Series,
    name: str,
    order: Sequence[Any] | None = None,
    suggest_remedies: Callable[[], list[Remedy]] = list,
) -> tuple[Factor, Codes]:
    """Return a column's factor and each row's level. `suggest_remedies` is for too many levels."""
    codes, index = factorize_column(column, name)
    if len(index) > MAX_CELLS:
        raise DesignError(
            code="limit-exceeded",
            message=f"{name!r} has {len(index):,} distinct values; the limit is {MAX_CELLS:,}.",
            remedies=suggest_remedies(),
            fields={"limit": "cells", "column": name},
        )
    values = index.tolist()
    unlisted: list[Any] = []
    levels: Sequence[Any] = values
    source: OrderSource = "values"
    if order is not None:
        listed, unlisted = match_order(name, values, order)
        levels, source = [*listed, *unlisted], "user"
    elif isinstance(column.dtype, pd.CategoricalDtype):
        levels, source = get_categories(column), _get_order_source(column)
    label = get_variable_label(column)
    factor = Factor(name, tuple(levels), source, variable_label=label, unlisted=tuple(unlisted))
    factor = factor.sort_levels()
    return factor, factor.encode(codes, values)


def _get_order_source(column: pd.Series) -> OrderSource:
    if not column.cat.ordered:
        return "categories"
    categories = column.cat.categories.tolist()
    if get_metadata(column.attrs, FIXED_ORDER, column.name) == categories:
        return "user"
    if get_metadata(column.attrs, LISTED_ORDER, column.name) == categories:
        return "listed"
    if not get_value_labels(column):
        return "ordered"
    if get_ordered_measurement_level(column) or not get_coded_labels(column):
        return "ordinal-codes"
    return "codes"


def match_order(
    name: str, values: Sequence[Any], order: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """Return `order` spelled as a column's `values`, and the values that it omits."""
    by_label = {format_level(value): value for value in values}
    by_value = {value: value for value in values}
    listed = [
        by_value.get(level, by_label.get(format_level(level), level))
        for level in map(normalize_unicode, order)
    ]
    if len(distinct_levels := set(listed)) < len(listed):
        raise DesignError(
            code="invalid-option",
            message=f"The order of {name!r} lists a value twice.",
            remedies=[ManualStep("list each value once")],
            fields={"option": "order", "column": name},
        )
    return listed, [value for value in values if value not in distinct_levels]


def build_incomplete_order_error(
    name: str, unlisted: Sequence[Any], remedies: Sequence[Remedy] = ()
) -> DesignError:
    complete = SetOption("order", {name: [...]}, description=f"list every value of {name!r}")
    return DesignError(
        code="incomplete-order",
        message=f"The order of {name!r} omits {format_levels(unlisted)}.",
        remedies=[complete, *remedies],
        fields={"column": name, "values": list(unlisted)},
    )


def read_ids(column: pd.Series, name: str) -> Ids:
    """Return a column of identifiers, with its values sorted."""
    codes, values = factorize_column(column, name)
    if values.dtype.kind in "OU" and (found := find_near_duplicates(name, values.tolist(), "ids")):
        raise DesignError.from_diagnostic(found)
    try:
        order = values.argsort()
    except TypeError:
        # Numbers and text cannot be compared, but their labels can.
        order = values.map(format_level).argsort()
    return Ids(name, values[order], remap_codes(codes, np.argsort(order)))

"""The comparison of groups: which factor, against which control, at which visit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..design import Design, Factor, Term, is_visit_factor
from ..diagnostics import (
    DesignError,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_level,
    format_levels,
    format_list,
    quote_level,
)
from ..options import validate_option
from ..options.types import Direction, FactorLevel, Level, Visits
from ..preprocessing.keywords import find_control, guess_control
from ..stats.arrays import Bools, Ints
from ..validation import add_split_remedy
from .hypotheses import arrange_estimates
from .missingness import find_visit_factor, find_visit_occasions

MAX_LISTED_LEVELS = 12

type VisitRule = Literal["last", "last-observed", "only", "assumed-last"]
type _Visit = tuple[Factor | None, Sequence[int], VisitRule | None]

_NO_VISIT: _Visit = (None, (), None)
_OPTION_ROLES = frozendict(
    reference="the control group",
    at="the visit at which groups are compared",
    margin="how much worse than the control a group may do",
)


def _declare_internal_field() -> Any:
    return field(default=None, kw_only=True, repr=False, compare=False)


@dataclass(frozen=True)
class Comparison:
    """The comparison that a fit's conclusion, report, plots and sensitivity analysis are about.

    Attributes
    ----------
    factor : str
        The factor whose levels are compared.
    reference : level
        The control, with which each other level is compared.
    at : level, list of levels or None
        The visit, or the visits that are averaged. None where the design has no visits, or none is
        known to be the last. It is ``{factor: level}`` where several factors have that level. With
        events and no visits, it is the time of the measurement.
    better : {"higher", "lower"} or None
        Which values are good for a subject. It is None unless specified, and never guessed.
    margin : float or None
        The largest acceptable loss, in a test of non-inferiority: of net benefit, or for means
        in the outcome's units.
    guessed : tuple of str
        The fields that were not specified, and were filled in.

    Examples
    --------
    >>> from nparld_missing import load_example, rank_rm
    >>> fit = rank_rm("score ~ group * time | subject", load_example(), better="lower", rng=1)
    >>> fit.comparison.reference, fit.comparison.at, fit.comparison.guessed
    ('placebo', 8, ('reference', 'at'))
    """

    factor: str
    reference: Any
    at: Any = None
    better: Direction | None = None
    margin: float | None = None
    guessed: tuple[str, ...] = ()

    # `resolve_comparison` fills in the fields below, which locate the above in one design.
    # ruff: disable[RUF009]
    design: Design = _declare_internal_field()
    arguments: Mapping[str, Any] = _declare_internal_field()
    """Those of `resolve_comparison`."""
    reference_index: int = _declare_internal_field()
    visits: Factor | None = _declare_internal_field()
    """The factor of `at`. It is not among the design's if only one visit follows the baseline."""
    visit_indices: Sequence[int] = _declare_internal_field()
    """Ascending, and empty without `visits`."""
    visit_rule: VisitRule | None = _declare_internal_field()
    """How the visit was guessed; None if it was specified."""
    # ruff: enable[RUF009]

    @cached_property
    def arms(self) -> Factor:
        return self.design.get_factor(self.factor)

    @property
    def treated_indices(self) -> list[int]:
        """The indices of the arms that are compared with the reference."""
        return [index for index in range(len(self.arms)) if index != self.reference_index]

    @property
    def direction(self) -> Direction:
        """Which values win: the higher ones unless `better` is specified."""
        return self.better or "higher"

    @property
    def sign(self) -> int:
        return 1 if self.direction == "higher" else -1

    @property
    def visit_index(self) -> int | None:
        """The index of the visit; of several, the last."""
        return max(self.visit_indices, default=None)

    @property
    def is_averaged(self) -> bool:
        """Whether the estimand is the average over several visits, with equal weights."""
        return len(self.visit_indices) > 1

    @property
    def visit_phrase(self) -> str | None:
        if (visits := self.visits) is None:
            return None
        return format_list(visits.phrases[index] for index in self.visit_indices)

    @cached_property
    def by(self) -> Term:
        """The within-subject factors whose levels are compared one by one."""
        visits = self.visits or find_visit_factor(self.design)
        if visits is None:
            return self.design.visit_factors
        return (visits.name,) if visits.name in self.design.within else ()

    @property
    def averaged_factors(self) -> list[str]:
        return find_averaged_factors(self.design, self.by, self.factor)

    @property
    def primary_blocks(self) -> Bools:
        """(blocks,): the levels of `by` that are in `at`; without it, all scheduled visits."""
        mask = np.ones(1, dtype=bool)
        for factor in map(self.design.get_factor, self.by):
            if self.visits is None:
                is_primary = np.array([level not in factor.unscheduled for level in factor.levels])
            else:
                is_primary = np.isin(np.arange(len(factor)), self.visit_indices)
            mask = np.outer(mask, is_primary).ravel()
        return mask

    @property
    def block_sets(self) -> Ints:
        """(rows, averaged): the blocks behind each primary row of one outcome and arm."""
        blocks = np.flatnonzero(self.primary_blocks)
        return blocks[None] if self.is_averaged else blocks[:, None]

    @property
    def primary_cells(self) -> Ints:
        """The cells as (outcomes · rows of `block_sets`, arms, cells that are averaged)."""
        cells = arrange_estimates(self.design, self.by, self.factor)
        cells = cells.reshape(len(self.design.outcomes), -1, *cells.shape[1:])
        cells = cells[:, self.block_sets].swapaxes(2, 3)
        return cells.reshape(-1, len(self.arms), cells.shape[3] * cells.shape[4])

    @property
    def occasion_mask(self) -> Bools:
        """(occasions,): those at the visits; without any, all."""
        if self.visits is None:
            return np.ones(self.design.cells.shape[1], dtype=bool)
        masks = [find_visit_occasions(self.design, self.visits, i) for i in self.visit_indices]
        return np.logical_or.reduce(masks)

    @property
    def is_reference_guessed(self) -> bool:
        return "reference" in self.guessed

    @property
    def is_reference_uncertain(self) -> bool:
        """The reference is guessed, and not exactly one level has the name of a control."""
        factors = _list_arm_factors(self.design, self.arguments["factor"])
        return self.is_reference_guessed and len(_find_named_controls(factors)) != 1

    @property
    def specified_references(self) -> dict[str, Any]:
        """The control by its factor. It is empty for a guess, which no table inherits."""
        return {} if self.is_reference_guessed else {self.factor: self.reference}

    def with_visits(self, at: Any) -> Comparison:
        """Return this comparison at the visits `at`, or at its own if that is None."""
        arguments = self.arguments if at is None else {**self.arguments, "at": at}
        comparison = resolve_comparison(self.design, **arguments)
        assert comparison is not None
        return comparison


def resolve_comparison(
    design: Design,
    reference: Any = None,
    better: Direction | None = None,
    at: Any = None,
    *,
    factor: str | None = None,
) -> Comparison | None:
    """Return the comparison of groups; None for a design without groups.

    An argument that is None is taken from `design.spec`, or else guessed. With `factor`, the
    levels of that factor are compared, and the spec's reference is ignored.
    """
    spec = design.spec
    arguments = frozendict(reference=reference, better=better, at=at, factor=factor)
    if reference is not None:
        reference = validate_option("reference", reference, Level if factor else FactorLevel)
    elif factor is None:
        reference = spec.reference
    better = resolve_direction(design, better)
    at = _resolve_time(design, at)
    if not design.arm_factors:
        _reject_group_options(design, {"reference": reference, "at": at, "margin": spec.margin})
        return None

    arms, reference_index = _find_reference(design, reference, factor)
    measurement_time = design.measurement_time
    if at is None or measurement_time:
        visits, visit_indices, visit_rule = _guess_visit(design)
    else:
        visits, visit_indices, visit_rule = (*_find_visits(design, at), None)
    at = measurement_time if visits is None else format_visit_option(design, visits, visit_indices)
    is_guessed = {"reference": reference is None, "at": visit_rule is not None}
    return Comparison(
        arms.name,
        arms.levels[reference_index],
        at,
        better,
        None if spec.margin is None else float(spec.margin),  # type: ignore[arg-type]
        tuple(name for name in is_guessed if is_guessed[name]),
        design=design,
        arguments=arguments,
        reference_index=reference_index,
        visits=visits,
        visit_indices=visit_indices,
        visit_rule=visit_rule,
    )


def resolve_direction(design: Design, better: Direction | None) -> Direction | None:
    """Return `better`, by default the fit's. A fit with events has ranked them in its direction."""
    if better is None:
        return design.spec.better
    better = validate_option("better", better, Direction)
    if design.events is not None and better != design.spec.better:
        raise DesignError(
            code="refit-required",
            message=t"This fit ranks its events for {Option('better', design.spec.better)}, so it "
            t"has no result for {Option('better', better)}.",
            remedies=[ManualStep(t"fit again with {Option('better', better)}")],
            fields={"option": "better"},
        )
    return better


def _resolve_time(design: Design, at: Any) -> Any:
    """Return `at`, by default the fit's. Without visits, it has selected the fit's events."""
    if at is None:
        return design.spec.at
    at, events = validate_option("at", at, Visits), design.events
    has_times = design.intercurrent or (events is not None and events.is_timed)
    has_selected_events = has_times and not design.unadjusted.within
    if has_selected_events and format_level(at) != format_level(design.spec.at):
        raise DesignError(
            code="refit-required",
            message="Which events count depends on the time of the measurement, and this fit is "
            f"not for the time {format_level(at)}.",
            remedies=[ManualStep(t"fit again with {Option('at', at)}")],
            fields={"option": "at"},
        )
    return at


def _reject_group_options(design: Design, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            error = DesignError(
                code="no-groups",
                message=t"{Option(name)} names {_OPTION_ROLES[name]}, and this design has no "
                t"between-subject factor. To compare visits with one of them, use a post-hoc "
                t"comparison.",
                remedies=[
                    *_list_crossover_remedies(design),
                    SetOption(name, None, description="compare no groups"),
                ],
                fields={"option": name},
            )
            raise add_split_remedy(error, design.diagnostics)


def _list_crossover_remedies(design: Design) -> Sequence[Remedy]:
    """A control among a subject's own treatments most likely means an undeclared period."""
    for diagnostic in design.diagnostics:
        if diagnostic.code == "undeclared-crossover":
            return diagnostic.remedies
    if design.spec.test == "multivariate" or all(map(is_visit_factor, design.factors)):
        return []
    instruction = t"name the periods' column in {Option('period')}"
    return [ManualStep(instruction, condition="it is a crossover")]


def _list_arm_factors(design: Design, name: str | None) -> list[Factor]:
    return list(map(design.get_factor, design.arm_factors if name is None else [name]))


def _find_named_controls(factors: Sequence[Factor]) -> list[tuple[Factor, int]]:
    return [(f, index) for f in factors if (index := find_control(f.labels)) is not None]


def _guess_reference(factors: Sequence[Factor]) -> tuple[Factor, int]:
    """Prefer a control's whole name, then a name that contains one, then the first level."""
    partial = [(f, index) for f in factors if (index := guess_control(f.labels)) is not None]
    return [*_find_named_controls(factors), *partial, (factors[0], 0)][0]


def _find_reference(design: Design, reference: Any, name: str | None) -> tuple[Factor, int]:
    if isinstance(reference, Mapping):
        if len(reference) != 1 or next(iter(reference)) not in design.arm_factors:
            raise DesignError(
                code="invalid-option",
                message=t"{Option('reference', dict(reference))} must name one between-subject "
                t"factor, or a crossover's treatment, and its level. Here that is "
                t"{format_levels(design.arm_factors, conjunction='or')}.",
                fields={"option": "reference"},
            )
        ((name, reference),) = reference.items()
    factors = _list_arm_factors(design, name)
    if reference is None:
        return _guess_reference(factors)
    owners = factors
    if len(factors) > 1:
        owners = [factor for factor in factors if format_level(reference) in factor.labels]
    if len(owners) == 1:
        return owners[0], owners[0].get_index(reference)
    levels = (f"{f.name} has {format_levels(f.levels, MAX_LISTED_LEVELS)}" for f in factors)
    raise DesignError(
        code="ambiguous-level" if owners else "unknown-level",
        message=f"The control {quote_level(reference)} must be a level of exactly one "
        f"between-subject factor ({'; '.join(levels)}).",
        remedies=[
            SetOption(
                "reference",
                {owner.name: reference},
                description=f"compare the levels of {owner.name}",
            )
            for owner in owners
        ],
        fields={"option": "reference", "level": reference},
    )


def _find_visits(design: Design, at: Any) -> tuple[Factor, list[int]]:
    if design.crossover:
        at = _qualify_crossover_time(design, at)
    single_visit = design.single_visit
    if single_visit is None:
        return design.find_levels("at", at)
    # That visit's factor has left the design. `at` may still name it, beside another factor.
    levels = dict(at) if isinstance(at, Mapping) else {single_visit.name: at}
    if single_visit.name in levels and not single_visit.find_all(
        level := levels.pop(single_visit.name)
    ):
        single_visit.get_index(level)
    return design.find_levels("at", levels) if levels else (single_visit, [0])


def _qualify_crossover_time(design: Design, at: Any) -> Mapping[str, Any]:
    """A crossover is compared at a time inside its periods, and never in one period."""
    times = find_visit_factor(design)
    if times is None or (isinstance(at, Mapping) and list(at) != [times.name]):
        raise DesignError(
            code="incompatible-options",
            message=t"In a crossover, {Option('at')} names a time inside the periods. All periods "
            t"are always used.",
            remedies=[SetOption("at", None, description="name no time")],
            fields={"options": ("period", "at")},
        )
    return at if isinstance(at, Mapping) else {times.name: at}


def _guess_visit(design: Design) -> _Visit:
    """Take the last visit, unless the order is uncertain or ends in a baseline or extra visit."""
    visits = find_visit_factor(design)
    if visits is None or visits.levels[-1] in visits.unscheduled:
        return _NO_VISIT
    with_baseline = design.unadjusted.get_factor(visits.name)
    if visits.ordering.confidence == "known" and with_baseline.levels[-1] == visits.levels[-1]:
        return visits, [len(visits) - 1], "last-observed" if visits.ends_early else "last"
    return (visits, [0], "only") if len(visits) == 1 else _NO_VISIT


def format_visit_option(design: Design, visits: Factor, indices: Sequence[int]) -> Any:
    """Return the value of `at` that selects these levels of `visits` unambiguously."""
    levels = tuple(visits.levels[index] for index in indices)
    value = list(levels) if len(levels) > 1 else levels[0]
    others = (design.get_factor(name) for name in design.within if name != visits.name)
    return {visits.name: value} if any(other.find_all(levels) for other in others) else value


def find_averaged_factors(design: Design, by: Term, factor: str) -> list[str]:
    """Return the factors at whose equal levels `factor` is compared, and then averaged over.

    Those that are nested in `factor` are pooled instead.
    """
    nesting = design.nesting
    if nesting is None:
        return [name for name in design.factor_names if name not in (*by, factor)]
    fixed = (*by, factor, *nesting.get_outer_factors((*by, factor)))
    others = [
        name
        for name in design.formula.factors
        if name in (*design.factor_names, *nesting.parents)
        and name not in fixed
        and factor not in nesting.parents.get(name, ())
    ]
    return [name for name in others if name not in nesting.get_outer_factors(others)]

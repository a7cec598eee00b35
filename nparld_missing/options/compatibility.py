"""The combinations of options that are invalid whatever the data are."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..diagnostics import (
    USE_RANKS,
    DesignError,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    combine_changes,
    format_levels,
    format_literal,
)
from .declaration import validate_option
from .spec import AnalysisSpec
from .types import RankHypothesis

MAX_RESAMPLES = 10_000_000
COVARIATE_OPTIONS = ("baseline", "baseline_column", "covariates")

# These describe also the tests that have no choice in the matter.
_VALID_FOR_ALL_TESTS = (("assume", "mcar"), ("covariance", "pooled"))
_DIRECTION_REMEDIES = tuple(
    SetOption(
        "better",
        value,
        condition=f"{value} values are better",
        description=f"count {value} values as better",
    )
    for value in ("higher", "lower")
)


@dataclass(frozen=True)
class Conflict:
    """Two options that exclude each other. An `Option` without a value matches any but its default.

    Without `remedies`, the remedy is to remove `second`.
    """

    first: Option
    second: Option
    reason: str
    remedies: Sequence[Remedy] = ()
    code: str = "incompatible-options"


@dataclass(frozen=True)
class Requirement:
    """An option that needs one of `alternatives`. Without `remedies`: set one, or remove it."""

    option: Option
    alternatives: Sequence[Option]
    reason: str
    remedies: Sequence[Remedy] = ()


_PERIOD = Option("period")
_COMPOSITE = Option("intercurrent", "composite")
_PERMUTATION = Option("resampling", "permutation")

CONFLICTS = (
    Conflict(_PERIOD, Option("hypothesis", "effect"), "a crossover tests equal distributions"),
    Conflict(_PERIOD, Option("resampling"), "a crossover uses t and F distributions"),
    Conflict(_PERIOD, Option("covariance", "by-group"), "a crossover has no imputation model"),
    Conflict(_PERIOD, Option("assume", "mar"), "a crossover has no imputation model"),
    *(
        Conflict(
            _PERIOD,
            Option(name),
            "each subject is its own control. A baseline of each period can be a time inside it",
        )
        for name in ("baseline_column", "covariates")
    ),
    Conflict(Option("baseline"), Option("baseline_column"), "an outcome has one baseline"),
    Conflict(_PERIOD, Option("strata"), "each subject is compared with itself, within its stratum"),
    *(
        Conflict(_PERIOD, Option(name), "the crossover model does not support it")
        for name in ("cluster", "events", "intercurrent", "replicates", "subgroups")
    ),
    *(
        Conflict(
            option,
            _PERMUTATION,
            "the test permutes individual values over the cells",
            code="unsupported-permutation",
        )
        for option in (
            *map(Option, (*COVARIATE_OPTIONS, "replicates", "strata", "cluster")),
            Option("assume", "mar"),
        )
    ),
    *(
        Conflict(
            Option("test", "mean"),
            option,
            "a death or another event has a rank but no value to average",
            [USE_RANKS],
            code="ranks-required",
        )
        for option in (Option("events"), _COMPOSITE)
    ),
    *(
        Conflict(
            option,
            Option("replicates"),
            "an analysis with events needs one value for each subject and visit",
            [
                ManualStep(
                    t"reduce each subject's replicates to their median, and omit "
                    t"{Option('replicates')}"
                )
            ],
        )
        for option in (Option("events"), _COMPOSITE)
    ),
    *(
        Conflict(Option(name), Option("assign_visits"), "the columns are the visits")
        for name in ("wide", "wide_pattern")
    ),
)

REQUIREMENTS = (
    Requirement(Option("sequence"), [_PERIOD], "it names the factor of the periods"),
    Requirement(Option("sequence_treatments"), [Option("sequence")], "it describes that column"),
    Requirement(Option("assign_visits"), [Option("visit_times")], "they define the visits"),
    Requirement(Option("assign_visits"), [Option("visit_window")], "it limits each visit's rows"),
    *(
        Requirement(Option(name), [Option("assign_visits")], "it only applies to that column")
        for name in ("visit_times", "visit_window")
    ),
    Requirement(
        Option("by"),
        [Option("posthoc"), Option("win_probability"), Option("letters")],
        "it only splits a follow-up",
    ),
    *(
        Requirement(Option(name), [Option("posthoc")], "it only applies to post-hoc comparisons")
        for name in ("contrast", "adjust")
    ),
    Requirement(
        Option("alternative"),
        [Option("posthoc"), Option("test", "paired")],
        "omnibus tests are two-sided",
    ),
    *(
        Requirement(Option(name), [Option("sensitivity")], "it only applies to that analysis")
        for name in ("deltas", "scenarios", "level")
    ),
    *(
        Requirement(Option(name), [Option("secondary")], "it only applies to secondary outcomes")
        for name in ("secondary_better", "multiplicity")
    ),
)


def check_compatibility(spec: AnalysisSpec) -> None:
    """Raise a `DesignError` for the first invalid combination of options in `spec`.

    `spec` may have its defaults filled in. The paired methods' own limits depend on which method
    "auto" selects, and are checked with the data.
    """
    for error in _find_errors(spec):
        raise error


def check_conflicts(spec: AnalysisSpec) -> None:
    """Raise a `DesignError` for the first of `CONFLICTS` in `spec`."""
    for conflict in CONFLICTS:
        if _is_in_effect(conflict.first, spec) and _is_in_effect(conflict.second, spec):
            raise _build_conflict_error(conflict)


def check_requirements(spec: AnalysisSpec) -> None:
    """Raise a `DesignError` for the first requirement that `spec` does not meet."""
    for requirement in _list_requirements(spec):
        if _is_in_effect(requirement.option, spec) and not _is_met(requirement, spec):
            raise _build_requirement_error(requirement)


def build_direction_error(option: Option) -> DesignError:
    """Return the error for events in `option` that are ranked among values without `better`."""
    return _build_requirement_error(_require_direction(option))


def _require_direction(option: Option) -> Requirement:
    reason = "an event ranks as worse than any value"
    return Requirement(option, [Option("better")], reason, _DIRECTION_REMEDIES)


def _list_requirements(spec: AnalysisSpec) -> Iterator[Requirement]:
    """Yield `REQUIREMENTS`, after those that depend on whether the events have time columns."""
    if not spec.event_columns:
        # With time columns there may be no outcome, so the design checks the direction.
        yield from map(_require_direction, (Option("events"), _COMPOSITE))
        unit_users = [Option("followup"), Option("intercurrent")]
        yield Requirement(Option("followup_unit"), unit_users, "it is the unit of those times")
        if not spec.composite_columns:
            yield Requirement(Option("followup"), [Option("status")], "each time needs its event")
    yield from REQUIREMENTS


def list_conflicting_options(spec: AnalysisSpec, name: str) -> list[str]:
    """Return the options in effect in `spec` that cannot be combined with the option `name`."""
    conflicts = (conflict for conflict in CONFLICTS if conflict.first == Option(name))
    return [conflict.second.name for conflict in conflicts if _is_in_effect(conflict.second, spec)]


def _find_errors(spec: AnalysisSpec) -> Iterator[DesignError]:
    yield from _check_test(spec)
    yield from _check_resample_count(spec)
    check_conflicts(spec)
    yield from _check_covariance(spec)
    yield from _check_event_options(spec)
    check_requirements(spec)
    if spec.margin is not None:
        yield from _check_equivalence(spec) if spec.test == "paired" else _check_margin(spec)


def is_applicable_option(spec: AnalysisSpec, name: str) -> bool:
    """Return whether the test of `spec` accepts the option, and `spec` has what it requires."""
    requirements = (item for item in _list_requirements(spec) if item.option.name == name)
    is_for_test = spec.get_declarations()[name].is_for_test(spec.test)
    return is_for_test and all(_is_met(requirement, spec) for requirement in requirements)


def _is_met(requirement: Requirement, spec: AnalysisSpec) -> bool:
    return any(_is_in_effect(option, spec) for option in requirement.alternatives)


def _is_in_effect(option: Option, spec: AnalysisSpec) -> bool:
    value, default = getattr(spec, option.name), spec.get_declarations()[option.name].default
    if option.value is not ... and isinstance(value, Mapping):
        return option.value in value.values()
    if option.value is not ...:
        return option.value == (default if value is None else value)
    return value is not None and value is not False and value != () and value != default


def _build_conflict_error(conflict: Conflict) -> DesignError:
    first, second = conflict.first, conflict.second
    removal = SetOption(second.name, None, description=f"analyse without the {second.name} option")
    return DesignError(
        code=conflict.code,
        message=t"{second} cannot be combined with {first}: {conflict.reason}.",
        remedies=conflict.remedies or [removal],
        fields={"options": (first.name, second.name)},
    )


def _build_requirement_error(requirement: Requirement) -> DesignError:
    option, (required, *others) = requirement.option, requirement.alternatives
    message = t"{option} requires {required}"
    for other in others:
        message += t" or {other}"
    default_remedies = [
        SetOption(required.name),
        SetOption(option.name, None, description=f"analyse without the {option.name} option"),
    ]
    return DesignError(
        code="missing-option",
        message=t"{message}: {requirement.reason}.",
        remedies=requirement.remedies or default_remedies,
        fields={"option": required.name, "required_by": option.name},
    )


def _check_test(spec: AnalysisSpec) -> Iterator[DesignError]:
    test = spec.test or "rank"
    for name, declaration in spec.get_declarations().items():
        tests = declaration.tests
        if tests is None or test in tests or (name, getattr(spec, name)) in _VALID_FOR_ALL_TESTS:
            continue
        if _is_in_effect(Option(name), spec):
            yield DesignError(
                code="incompatible-options",
                message=t"{Option(declaration.keyword)} does not apply to {Option('test', test)}; "
                t"it is for the test {format_levels(tests, conjunction='or')}.",
                remedies=[SetOption(name, None, description=f"analyse without the {name} option")],
                fields={"options": (name, "test")},
            )
    if test == "rank" and spec.hypothesis is not None:
        validate_option("hypothesis", spec.hypothesis, RankHypothesis)


def _check_resample_count(spec: AnalysisSpec) -> Iterator[DesignError]:
    if spec.resamples is not None and spec.resamples > MAX_RESAMPLES:
        yield DesignError(
            code="limit-exceeded",
            message=t"{Option('n_resamples')} must be at most {MAX_RESAMPLES:,}; "
            t"got {spec.resamples:,}.",
            remedies=[
                SetOption(
                    "n_resamples", 0, description="use asymptotic p-values, which can be smaller"
                )
            ],
            fields={"limit": "n_resamples"},
        )


def _check_covariance(spec: AnalysisSpec) -> Iterator[DesignError]:
    if spec.covariance == "by-group" and spec.assume == "mcar":
        yield DesignError(
            code="incompatible-options",
            message=t"{Option('covariance', 'by-group')} requires {Option('assume', 'mar')}; "
            t"got {Option('assume', 'mcar')}, which has no imputation model.",
            remedies=[
                SetOption(
                    "assume", "mar", description="let missingness depend on the observed values"
                ),
                SetOption("covariance", None, description="analyse without an imputation model"),
            ],
            fields={"options": ("assume", "covariance")},
        )


def _check_event_options(spec: AnalysisSpec) -> Iterator[DesignError]:
    if spec.event_columns and spec.status is not None:
        reason = "each event has its own time column"
        yield _build_conflict_error(Conflict(Option("events"), Option("status"), reason))
    has_other_use = {
        "status": False,
        "followup": spec.composite_columns,
        "followup_unit": spec.intercurrent,
        "censoring": spec.composite_columns,
    }
    specified = [n for n, use in has_other_use.items() if getattr(spec, n) is not None and not use]
    if specified and spec.events is None:
        removals = [SetOption(name, None) for name in specified]
        yield DesignError(
            code="missing-option",
            message=t"{Option(specified[0])} requires {Option('events')}.",
            remedies=[
                SetOption("events", [...], description="name the events, worst first"),
                combine_changes(removals, "analyse the values without events"),
            ],
            fields={"option": "events"},
        )


def _check_margin(spec: AnalysisSpec) -> Iterator[DesignError]:
    """A non-inferiority margin is a loss: of net benefit for ranks, and of the mean otherwise."""
    margin = spec.margin
    assert margin is not None
    if isinstance(margin, Sequence) or margin <= 0:
        remedies = []
        if not isinstance(margin, Sequence) and margin < 0:
            remedies.append(SetOption("margin", -margin, description="give the size of the loss"))
        yield _build_margin_error(
            "the largest acceptable loss, as one positive number", margin, remedies
        )
    elif spec.better is None:
        reason = "a margin is a loss, which needs a direction"
        yield _build_requirement_error(
            Requirement(Option("margin"), [Option("better")], reason, _DIRECTION_REMEDIES)
        )
    elif margin >= 1 and spec.test != "mean":
        remedies = [
            SetOption(
                "test",
                "mean",
                condition="it is in the outcome's units",
                description="compare the means",
            )
        ]
        if margin < 100:
            as_proportion = SetOption(
                "margin",
                margin / 100,
                condition="it is in percentage points",
                description="give it as a proportion",
            )
            remedies.insert(0, as_proportion)
        expected = (
            "below 1 for ranks, where it is a loss of net benefit: 0.1 is a win probability of "
            "0.45, or a risk difference of 10 percentage points"
        )
        yield _build_margin_error(expected, margin, remedies)


def _check_equivalence(spec: AnalysisSpec) -> Iterator[DesignError]:
    margin = spec.margin
    assert margin is not None
    limits = margin if isinstance(margin, Sequence) else (-margin, margin)
    if len(limits) != 2 or limits[0] >= limits[1]:
        yield _build_margin_error("a positive number, or a low and a high limit", margin, [])
    if _is_in_effect(Option("alternative"), spec):
        remedies = [
            SetOption("alternative", None, description="test equivalence"),
            SetOption(
                "margin",
                None,
                condition="you want non-inferiority",
                description="compare the one-sided interval with your margin",
            ),
        ]
        conflict = Conflict(
            Option("margin"), Option("alternative"), "an equivalence test is two-sided", remedies
        )
        yield _build_conflict_error(conflict)


def _build_margin_error(expected: str, margin: Any, remedies: Sequence[Remedy]) -> DesignError:
    return DesignError(
        code="invalid-option",
        message=t"{Option('margin')} must be {expected}; got {format_literal(margin)}.",
        remedies=remedies,
        fields={"option": "margin"},
    )

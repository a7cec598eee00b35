"""The options of a simulation, declared once, and the errors of their combinations."""

# `declare_option` returns a dataclass field.
# ruff: noqa: RUF009

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, override

import numpy as np
from pydantic import AfterValidator, Field

from ..design import MAX_CELLS
from ..diagnostics import DesignError, ManualStep, Option, Remedy, SetOption, combine_changes
from ..options import OptionSet, declare_option
from ..options.types import ALLOW_SCALAR, IGNORE_CASE, Count, Number, Probability

MAX_SIMULATIONS = 10_000_000
WIN_PROBABILITY_REMEDY = ManualStep(t"give the effect of two groups as {Option('win_probability')}")
TWO_GROUPS_REMEDY = ManualStep(
    t"give the effect as {Option('win_probability')}, or as two rows of {Option('shift')}"
)

_PILOT_OPTIONS = ("times", "shift", "distribution", "correlation", "rho")


def _require_rectangular(rows: Sequence[Sequence[float]]) -> Sequence[Sequence[float]]:
    if len(set(map(len, rows))) > 1:
        raise ValueError("a table whose rows have the same length")
    return rows


type PositiveCount = Annotated[Count, Field(ge=1)]
type Proportion = Annotated[float, Field(ge=0, lt=1)]
type Matrix = Annotated[Sequence[Sequence[Number]], AfterValidator(_require_rectangular)]
type Sizes = PositiveCount | Sequence[PositiveCount]
type MissingRate = Proportion | Sequence[Annotated[float, Field(ge=0, le=1)]]
type Distribution = Literal[
    "normal", "laplace", "lognormal", "chi-square", "exponential", "ordinal"
]
type Structure = Annotated[Literal["ar", "cs", "toeplitz", "identity"], IGNORE_CASE]
type Mechanism = Annotated[
    Literal["mcar", "mar1", "mar2", "dropout", "outcome-dropout"], IGNORE_CASE
]


@dataclass(frozen=True, kw_only=True, repr=False)
class SimulationSpec(OptionSet):
    """The keywords of `simulate_trial`, `power` and `sample_size`, and the flags of `nparld plan`.

    The other modules of `planning` receive `spec.with_defaults()`.
    """

    times: PositiveCount | None = declare_option("trial", "the number of visits", default=4)
    win_probability: Probability | None = declare_option(
        "trial", "the probability that a subject of group 2 beats one of group 1 at the last visit"
    )
    shift: Number | Sequence[Number] | Matrix | None = declare_option(
        "trial", "for each group, its shifts at the visits in standard deviations", default=0
    )
    distribution: Distribution | None = declare_option(
        "trial", "the outcome's distribution", default="normal"
    )
    correlation: Structure | Matrix | None = declare_option(
        "trial", "the correlation structure of the visits", default="ar"
    )
    rho: Annotated[float, Field(ge=-1, le=1)] | None = declare_option(
        "trial", "the correlation of neighbouring visits", default=0.6
    )
    lost: Proportion | None = declare_option(
        "trial", "the proportion of subjects who drop out by the last visit"
    )
    missing: MissingRate | None = declare_option(
        "trial", "the proportion of all values that is missing", default=0
    )
    mechanism: Mechanism | None = declare_option(
        "trial", "the missing-data mechanism", default="mcar"
    )
    deaths: Annotated[Sequence[Proportion], Field(min_length=1), ALLOW_SCALAR] | None = (
        declare_option("trial", "the proportion who die, in all groups or in each")
    )
    periods: Annotated[PositiveCount, Field(le=2)] | None = declare_option(
        "trial", "2 for a crossover, whose groups are its sequences", default=1
    )
    period_effect: Annotated[float, Field(allow_inf_nan=False)] | None = declare_option(
        "trial", "a crossover's shift in its second period, in standard deviations", default=0
    )
    cluster_size: PositiveCount | None = declare_option(
        "trial", "the number of subjects in a cluster, such as a school"
    )
    icc: Proportion | None = declare_option("trial", "the intracluster correlation")

    term: str | None = declare_option(
        "analysis", "such as group:time; by default the win probability at the last visit"
    )
    alpha: Probability | None = declare_option("analysis", "the significance level", default=0.05)

    power: Probability | None = declare_option("size", "the target power", default=0.8)
    ratio: Annotated[float, Field(ge=0.01, le=100)] | None = declare_option(
        "size", "the second group's size divided by the first's", default=1
    )
    max_n: PositiveCount | None = declare_option(
        "size", "the largest size to try for the first group", default=1000
    )
    n: Sizes | None = declare_option(
        "size", "compute the power at this group size, or at these sizes N,M"
    )

    seed: Count | None = declare_option(
        "simulation", "repeats a result; by default one is drawn", keyword="rng"
    )
    simulations: PositiveCount | None = declare_option(
        "simulation", "the number of simulated trials", default=2000, keyword="n_simulations"
    )
    resamples: Count | None = declare_option(
        "simulation", "the number of resamples in each trial", default=999, keyword="n_resamples"
    )
    jobs: int | None = declare_option(
        "simulation", "the number of worker processes; -1 for all cores", keyword="n_jobs"
    )

    @classmethod
    @override
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Return the spec, with defaults, of a public function's arguments.

        `rng` and `n` are left to the caller: in Python, they may be a generator and any object.
        """
        # Iteration over a data frame would yield its column names.
        matrices = {
            name: np.asarray(keywords[name]).tolist()
            for name in ("shift", "correlation")
            if hasattr(keywords.get(name), "__array__")
        }
        arguments = {**keywords, **matrices, "rng": None, "n": None}
        return super().from_keywords(arguments).with_defaults()

    @property
    def is_crossover(self) -> bool:
        return self.periods == 2

    @property
    def is_clustered(self) -> bool:
        return (self.cluster_size or 1) > 1

    @property
    def changed_options(self) -> list[str]:
        """The options of the simulated trial that differ from their defaults."""
        return [
            name
            for name, declaration in self.get_declarations().items()
            if declaration.group == "trial"
            and getattr(self, name) not in (None, declaration.default)
        ]


def check_simulation_spec(spec: SimulationSpec, *, has_pilot: bool) -> None:
    """Raise for the limits and combinations of options that are invalid at every sample size."""
    changed = spec.changed_options + ["pilot"] * has_pilot
    if (spec.times or 0) > MAX_CELLS:
        raise build_limit_error("simulated-trial-size", "times", MAX_CELLS)
    if (spec.simulations or 0) > MAX_SIMULATIONS:
        raise build_limit_error("simulations", "n_simulations", MAX_SIMULATIONS)
    if spec.period_effect and not spec.is_crossover:
        raise build_conflict_error(
            Option("periods", 1),
            ["period_effect"],
            "only a crossover has a period effect",
            [SetOption("periods", 2, description="plan a crossover")],
        )
    for name in ("times", "pilot", "deaths", "cluster_size"):
        if spec.is_crossover and name in changed:
            reason = "a simulated crossover has independent subjects with one value in each period"
            raise build_conflict_error(Option("periods", 2), [name], reason)
    if spec.icc is not None and spec.cluster_size is None:
        raise build_requirement_error(Option("icc"), "cluster_size", build_removal(["icc"]))
    if spec.is_clustered and spec.icc is None:
        raise build_requirement_error(Option("cluster_size"), "icc")
    for first, second, subject in [
        ("shift", "win_probability", "the effect"),
        ("missing", "lost", "the missing values"),
    ]:
        if first in changed and second in changed:
            remedies = [build_removal([first]), build_removal([second])]
            raise build_conflict_error(Option(first), [second], f"both set {subject}", remedies)
    if has_pilot and (names := [name for name in changed if name in _PILOT_OPTIONS]):
        reason = "a pilot sets the visits, the distribution, the correlation and the shifts"
        raise build_conflict_error(Option("pilot"), names, reason)
    names = [name for name in changed if name in ("correlation", "rho")]
    if spec.distribution == "ordinal" and names:
        discretize = t"cut the scores of {Option('distribution', 'normal')} into classes"
        raise build_conflict_error(
            Option("distribution", "ordinal"),
            names,
            "the ordinal model has a fixed correlation",
            [build_removal(names), ManualStep(discretize, python_only=True)],
        )


def build_removal(names: Sequence[str]) -> Remedy:
    """Return the remedy that resets the options `names` to their defaults."""
    words = " and ".join(names).replace("_", " ")
    description = f"plan without the {words} option{'s' if len(names) > 1 else ''}"
    return combine_changes([SetOption(name, None) for name in names], description)


def build_generate_remedy(feature: str) -> Remedy:
    """Return the remedy that refers Python users to a simulation model of their own."""
    return ManualStep(t"simulate {feature} with {Option('generate')}", python_only=True)


def build_conflict_error(
    first: Option, others: Sequence[str], reason: str, remedies: Sequence[Remedy] = ()
) -> DesignError:
    """Return "incompatible-options". The default remedy removes `others`."""
    message = t"{first} cannot be combined with {Option(others[0])}"
    for name in others[1:]:
        message += t" or {Option(name)}"
    return DesignError(
        code="incompatible-options",
        message=t"{message}: {reason}.",
        remedies=remedies or [build_removal(others)],
        fields={"options": (first.name, *others)},
    )


def build_requirement_error(option: Option, required: str, *remedies: Remedy) -> DesignError:
    """Return "missing-option". The first remedy sets `required`."""
    return DesignError(
        code="missing-option",
        message=t"{option} requires {Option(required)}.",
        remedies=[SetOption(required, description="specify it"), *remedies],
        fields={"option": required},
    )


def build_group_count_error(
    option: Option, expected: str, group_count: int, *remedies: Remedy
) -> DesignError:
    """Return "group-count-mismatch". `expected` completes "`option` requires"."""
    return DesignError(
        code="group-count-mismatch",
        message=t"{option} requires {expected}; the number of groups is {group_count}.",
        remedies=remedies,
        fields={"option": option.name, "group_count": group_count},
    )


def build_limit_error(limit: str, keyword: str, maximum: int) -> DesignError:
    """Return "limit-exceeded" for the option `keyword`."""
    return DesignError(
        code="limit-exceeded",
        message=t"{Option(keyword)} must be at most {maximum:,}.",
        remedies=[ManualStep(t"lower {Option(keyword)}")],
        fields={"limit": limit},
    )

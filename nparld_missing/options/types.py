"""The types of the options, for the public signatures and for validation.

pydantic validates a value against these annotations after `normalize_value` has converted it.
"""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import PydanticCustomError

from ..diagnostics import format_level


def normalize_value(value: Any, mapping_type: type = frozendict) -> Any:
    """Return `value` built from tuples, `mapping_type` and Python scalars."""
    if isinstance(value, np.datetime64 | np.timedelta64 | bytes | Set):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return mapping_type(
            {format_level(key): normalize_value(item, mapping_type) for key, item in value.items()}
        )
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(normalize_value(item, mapping_type) for item in value)
    return value


def thaw_value(value: Any) -> Any:
    """Return a frozen value with lists and dicts, as TOML and users write it."""
    if isinstance(value, Mapping):
        return {key: thaw_value(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [thaw_value(item) for item in value]
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return format_level(value)
    return value


def _wrap_scalar(value: Any) -> Any:
    return value if isinstance(value, tuple) else (value,)


def _unwrap_set(value: Any) -> Any:
    return tuple(sorted(value, key=str)) if isinstance(value, Set) else _wrap_scalar(value)


def _require_scalar(value: Hashable) -> Hashable:
    if value is None or isinstance(value, tuple | Mapping | Set):
        raise PydanticCustomError("level_type", "Input should be one level")
    return value


def _convert_whole_float(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


ALLOW_SCALAR = BeforeValidator(_wrap_scalar)
"""One value stands for a list of one."""
IGNORE_CASE = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
_UPPERCASE = BeforeValidator(lambda value: value.upper() if isinstance(value, str) else value)

type Number = int | Annotated[float, Field(allow_inf_nan=False)]
type Count = Annotated[int, Field(ge=0), BeforeValidator(_convert_whole_float)]
type Probability = Annotated[float, Field(gt=0, lt=1)]
type Level = Annotated[Hashable, AfterValidator(_require_scalar)]
type Levels = Annotated[Sequence[Level], ALLOW_SCALAR]
type FactorLevel = Level | Mapping[str, Level]
"""A level, or {factor: level} where several factors have it."""
type Visits = Level | Sequence[Level] | Mapping[str, Level | Sequence[Level]]
"""A `FactorLevel`, or several levels of one factor."""
type Names = Annotated[Sequence[str], BeforeValidator(_unwrap_set)]
"""One column name or several. A validated value is always a tuple."""
type LevelOrder = Mapping[str, Sequence[Level]]
type TextByOutcome = str | Mapping[str, str]
type Seed = (
    int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator
)

type TestName = Annotated[Literal["rank", "mean", "multivariate", "paired"], IGNORE_CASE]
type Replicates = Annotated[Literal["subjects", "observations"], IGNORE_CASE]
type Assumption = Annotated[Literal["auto", "mcar", "mar"], IGNORE_CASE]
type Covariance = Annotated[Literal["shrinkage", "pooled", "by-group"], IGNORE_CASE]
type Scenario = Annotated[
    Literal["mar", "jump-to-reference", "copy-reference", "copy-increments", "worst-value"],
    IGNORE_CASE,
]
type Scenarios = Annotated[Sequence[Scenario], ALLOW_SCALAR]
type TimeUnit = Literal["minutes", "hours", "days", "weeks", "months", "years"]
type Censoring = Annotated[Literal["none", "last-value"], IGNORE_CASE]
type Strategy = Annotated[Literal["hypothetical", "treatment-policy", "composite"], IGNORE_CASE]
type Direction = Annotated[Literal["higher", "lower"], IGNORE_CASE]
type Statistic = Annotated[Literal["WTS", "ATS", "MATS"], _UPPERCASE]
type RankHypothesis = Annotated[Literal["distribution", "effect"], IGNORE_CASE]
type Weighting = Annotated[Literal["weighted", "unweighted"], IGNORE_CASE]
type Resampling = Annotated[Literal["parametric", "wild", "permutation"], IGNORE_CASE]
type Alternative = Annotated[Literal["two-sided", "greater", "less"], IGNORE_CASE]
type ContrastFamily = Annotated[
    Literal["tukey", "dunnett", "sequential", "average", "williams", "polynomial"], IGNORE_CASE
]
type Adjustment = Annotated[Literal["max-t", "none"], IGNORE_CASE]
type Multiplicity = Annotated[Literal["holm", "sequence", "none"], IGNORE_CASE]
type PairedHypothesis = Annotated[Literal["mean", "effect", "shift", "distribution"], IGNORE_CASE]
type PairWeight = (
    Annotated[float, Field(ge=0, le=1)]
    | Annotated[Literal["observations", "subjects"], IGNORE_CASE]
)
type PairedMethod = Annotated[
    Literal[
        "auto",
        "weighted-permutation",
        "little-jackknife",
        "little-bootstrap",
        "little",
        "rank",
        "bootstrap",
        "multiplication",
        "weighted-z",
        "lin-stivers",
        "kim",
        "complete-t",
        "nct",
        "fisher-pooling",
        "npc",
    ],
    IGNORE_CASE,
]

"""Every option of an analysis, declared once.

A field of `AnalysisSpec` is a keyword of `Analysis`, a key of the TOML file and a flag of the CLI.
The public functions repeat the keywords that they take, for their signatures and docstrings.
"""

# `declare_option` returns a dataclass field.
# ruff: noqa: RUF009

import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Required, TypedDict

from pydantic import AfterValidator, BeforeValidator, with_config

from ..diagnostics import MISREADING_CHECKS, format_level, format_levels
from . import types
from .declaration import OptionSet, declare_option
from .syntax import parse_condition
from .types import ALLOW_SCALAR, Count, FactorLevel, Level, Levels, Names, Number

_FACTORIAL_TESTS = ("rank", "mean", "multivariate")
ADJUSTED_TESTS = ("rank", "mean")
_PAIRED_TEST = ("paired",)


def _merge_mappings(current: Any, new: Any) -> Any:
    return {**current, **new} if isinstance(current, Mapping) and isinstance(new, Mapping) else new


def _check_filters(filters: Sequence[str]) -> Sequence[str]:
    for text in filters:
        assignment = parse_condition(text)
        if assignment is None or assignment.value.startswith("="):
            raise ValueError(
                "filters of the form COLUMN=A,B or COLUMN!=A,B, COLUMN= for a blank, or a "
                "comparison such as COLUMN>=A"
            )
    return filters


def _merge_filters(current: Sequence[str], new: Sequence[str]) -> tuple[str, ...]:
    """A new filter that keeps values of a column replaces the current filters on that column."""
    assignments = filter(None, map(parse_condition, new))
    replaced_columns = {column for column, symbol, _ in assignments if symbol == "="}
    retained = [
        text
        for text in current
        if (assignment := parse_condition(text)) and assignment.name not in replaced_columns
    ]
    return tuple(dict.fromkeys([*retained, *new]))


def split_missing_codes(na: Any) -> tuple[list[Any], dict[str, list[Any]]]:
    """Return the codes of the option `na` that hold for all columns, and those by column."""
    global_codes: list[Any] = []
    codes_by_column: dict[str, list[Any]] = {}
    for item in na if isinstance(na, list | tuple) else [na]:
        if isinstance(item, Mapping):
            for column, codes in item.items():
                known_codes = codes_by_column.setdefault(column, [])
                codes = codes if isinstance(codes, list | tuple) else [codes]
                known_codes += [code for code in codes if code not in known_codes]
        elif item is not None and item not in global_codes:
            global_codes.append(item)
    return global_codes, codes_by_column


def _normalize_missing_codes(na: Any) -> Any:
    global_codes, codes_by_column = split_missing_codes(na)
    if global_codes and codes_by_column:
        return [*global_codes, codes_by_column]
    return codes_by_column or global_codes


def _merge_missing_codes(current: Any, new: Any) -> Any:
    """All codes remain, but one that `new` gives to a column stops holding for the others."""
    global_codes, codes_by_column = split_missing_codes(current)
    new_global_codes, new_codes_by_column = split_missing_codes(new)
    assigned = {format_level(code) for codes in new_codes_by_column.values() for code in codes}
    retained = [code for code in global_codes if format_level(code) not in assigned]
    return [*retained, *new_global_codes, codes_by_column, new_codes_by_column]


def _check_ignored_codes(codes: Sequence[str]) -> Sequence[str]:
    if not MISREADING_CHECKS.keys() >= set(codes):
        raise ValueError(f"codes among {format_levels(MISREADING_CHECKS, len(MISREADING_CHECKS))}")
    return tuple(dict.fromkeys(codes))


def _convert_path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


type CheckCodes = Annotated[Sequence[str], ALLOW_SCALAR, AfterValidator(_check_ignored_codes)]
type Contrasts = types.ContrastFamily | Mapping[str, types.ContrastFamily | Mapping[str, Number]]
type Filters = Annotated[Sequence[str], ALLOW_SCALAR, AfterValidator(_check_filters)]
type MissingCodes = Annotated[
    Sequence[Level | Mapping[str, Levels]], ALLOW_SCALAR, AfterValidator(_normalize_missing_codes)
]
type RowNumbers = Annotated[Sequence[Count], ALLOW_SCALAR]


@with_config(extra="forbid")
class PosthocCall(TypedDict, total=False):
    """The arguments of one call of `FactorialResult.posthoc`."""

    factor: Required[Names]
    by: Names
    contrast: Contrasts
    reference: FactorLevel
    alternative: types.Alternative
    adjust: types.Adjustment


@dataclass(frozen=True, kw_only=True, repr=False)
class AnalysisSpec(OptionSet):
    """The validated options of an analysis. Lists are tuples, and dicts are frozendicts.

    The layers below `api` and `pipeline` receive `spec.with_defaults()`.
    """

    file: Annotated[str, BeforeValidator(_convert_path)] | None = declare_option(
        "file", "the data file"
    )
    sha256: str | None = declare_option("file", "the data file's digest; another is an error")

    sheet: str | Count | None = declare_option("reading", "the sheet of a workbook")
    encoding: str | None = declare_option("reading", "the encoding of a text file, such as cp1250")
    sep: str | None = declare_option("reading", "the character between fields")
    decimal: Literal[".", ","] | None = declare_option("reading", "the decimal mark")
    header: RowNumbers | None = declare_option(
        "reading", "the row or rows of the column names, from 0"
    )
    skiprows: Count | Sequence[Count] | None = declare_option(
        "reading", "the number of rows above the column names; or a list of rows to skip, from 0"
    )
    na: MissingCodes | None = declare_option(
        "reading",
        "more missing-value codes, for one column or for all but the subject's",
        keyword="na_values",
        merge=_merge_missing_codes,
    )
    keep_default_na: bool | None = declare_option(
        "reading", "whether NA, NULL and the like are missing values"
    )
    keep_values: Mapping[str, Levels] | None = declare_option(
        "reading",
        "by column, values not to read as missing, such as NA or Stata's .d",
        merge=_merge_mappings,
    )
    undo_dates: Mapping[str, Literal["day.month", "month.day"]] | None = declare_option(
        "reading",
        "by column, how numbers were typed that a spreadsheet converted to dates",
        merge=_merge_mappings,
    )
    labels: bool | None = declare_option(
        "reading", "read SPSS and Stata value labels, or else their codes"
    )
    where: Filters | None = declare_option(
        "reading",
        "keep the rows with COLUMN=A,B, COLUMN!=A,B or COLUMN>=A (also >, <, <=); COLUMN= is a "
        "blank",
        merge=_merge_filters,
    )
    merge_spellings: Names | None = declare_option(
        "reading",
        "columns in which values that differ only in case or spaces are one value",
        merge=operator.add,
    )
    expand_counts: str | None = declare_option(
        "reading", "the column that says how many subjects each row stands for"
    )
    split: Mapping[str, str] | None = declare_option(
        "reading", "split a column by a pattern, such as '{visit}_arm_{arm}'", merge=_merge_mappings
    )
    assign_visits: str | None = declare_option(
        "reading", "the column of actual times, from which to make the column visit"
    )
    visit_times: Mapping[str, Number] | None = declare_option(
        "reading", "each visit's planned time, in the unit of that column", merge=_merge_mappings
    )
    visit_window: Number | None = declare_option(
        "reading", "the largest distance of a row from its visit's planned time"
    )
    wide: Annotated[Sequence[str], ALLOW_SCALAR] | None = declare_option(
        "reading", "the visits' columns of a wide file, in order"
    )
    wide_pattern: str | None = declare_option(
        "reading", "the pattern of their names, such as '{outcome}_{week}'"
    )
    sequence: str | None = declare_option(
        "reading", "the column of a crossover's sequences, such as AB and BA"
    )
    sequence_treatments: Mapping[str, Levels] | None = declare_option(
        "reading", "by sequence, its treatments in order", merge=_merge_mappings
    )

    test: types.TestName | None = declare_option("test", "the type of test", default="rank")
    formula: str | None = declare_option("test", "such as 'score ~ group * time | subject'")

    subject: Names | None = declare_option(
        "design", "the column of subject ids, in place of '| subject'"
    )
    between: Names | None = declare_option(
        "design", "between-subject factors", tests=_FACTORIAL_TESTS
    )
    within: Names | None = declare_option(
        "design", "within-subject factors", tests=_FACTORIAL_TESTS
    )
    order: Mapping[str, Levels] | None = declare_option(
        "design",
        "the order of a factor's levels, or of a text outcome's values",
        merge=_merge_mappings,
    )
    replicates: types.Replicates | None = declare_option(
        "design", "allow several values in a subject's cell, and weight these units equally"
    )
    baseline: FactorLevel | None = declare_option(
        "design", "the visit before treatment, which becomes a covariate", tests=ADJUSTED_TESTS
    )
    baseline_column: str | None = declare_option(
        "design", "the column of the outcome's baseline value, such as BASE", tests=ADJUSTED_TESTS
    )
    covariates: Names | None = declare_option(
        "design",
        "columns to adjust for; 'C(site)' for numeric codes of categories",
        tests=ADJUSTED_TESTS,
    )
    assume: types.Assumption | None = declare_option(
        "design",
        "with mar, missingness may depend on the observed values; auto chooses",
        default="auto",
        tests=ADJUSTED_TESTS,
    )
    covariance: types.Covariance | None = declare_option(
        "design",
        "the covariance of the imputation model",
        default="shrinkage",
        tests=ADJUSTED_TESTS,
    )
    events: Levels | Mapping[str, str] | None = declare_option(
        "design",
        "deaths and other events that rank as the worst outcomes, worst first; EVENT=COLUMN names "
        "the column of an event's time",
        tests=ADJUSTED_TESTS,
        merge=_merge_mappings,
    )
    intercurrent: Mapping[str, types.Strategy] | None = declare_option(
        "design",
        "by the column of its time, the strategy for an intercurrent event such as rescue",
        tests=ADJUSTED_TESTS,
        merge=_merge_mappings,
    )
    status: str | None = declare_option(
        "design", "the column of each subject's first event", tests=ADJUSTED_TESTS
    )
    followup: str | None = declare_option(
        "design",
        "the column of the time of that event, or of the last contact",
        tests=ADJUSTED_TESTS,
    )
    followup_unit: types.TimeUnit | None = declare_option(
        "design", "the unit of the events' times, if not that of the visits", tests=ADJUSTED_TESTS
    )
    censoring: types.Censoring | None = declare_option(
        "design",
        "none if every event is known; last-value censors at the last value",
        tests=ADJUSTED_TESTS,
    )
    strata: Names | None = declare_option(
        "design", "columns within whose combinations the groups are compared", tests=ADJUSTED_TESTS
    )
    cluster: Names | None = declare_option(
        "design", "the independent unit, such as a school or a litter", tests=ADJUSTED_TESTS
    )
    subgroups: Names | None = declare_option(
        "design", "columns within whose levels the comparison is repeated", tests=ADJUSTED_TESTS
    )
    period: str | None = declare_option(
        "design", "the column of a crossover's periods", tests=ADJUSTED_TESTS
    )
    ignore_checks: CheckCodes | None = declare_option(
        "design",
        "the codes of errors about misread data to ignore, such as imputed-rows",
        merge=operator.add,
    )

    reference: FactorLevel | None = declare_option(
        "comparison", "the control group, or Dunnett's reference", tests=_FACTORIAL_TESTS
    )
    better: types.Direction | None = declare_option(
        "comparison", "which values are good for a subject", tests=_FACTORIAL_TESTS
    )
    at: types.Visits | None = declare_option(
        "comparison",
        "the visit of the comparison, by default the last; or A,B,C for their average",
        tests=_FACTORIAL_TESTS,
    )
    margin: Number | Sequence[Number] | None = declare_option(
        "comparison",
        "the largest acceptable loss, of net benefit or of the mean; for pairs, of equivalence",
        tests=(*ADJUSTED_TESTS, "paired"),
    )

    hypothesis: types.PairedHypothesis | None = declare_option(
        "method", "what is equal under the null hypothesis", tests=("rank", "paired")
    )
    effect: types.Weighting | None = declare_option(
        "method", "weighted uses ranks, and unweighted pseudo-ranks", tests=("rank",)
    )
    statistics: Annotated[Sequence[types.Statistic], ALLOW_SCALAR] | None = declare_option(
        "method",
        "the statistics to compute besides the primary one",
        default=("WTS", "ATS", "MATS"),
        tests=_FACTORIAL_TESTS,
    )
    resampling: types.Resampling | None = declare_option(
        "method", "the resampling of a test of means", default="parametric", tests=("mean",)
    )
    method: types.PairedMethod | None = declare_option(
        "method", "the paired test", default="auto", tests=_PAIRED_TEST
    )
    alternative: types.Alternative | None = declare_option(
        "method", "for paired tests and post-hoc comparisons", default="two-sided"
    )
    weight: types.PairWeight | None = declare_option(
        "method", "the weight of the complete pairs", tests=_PAIRED_TEST
    )
    alpha: types.Probability | None = declare_option(
        "method", "the significance level", default=0.05
    )
    resamples: Count | None = declare_option(
        "method", "0 gives only the asymptotic tests", default=9999, keyword="n_resamples"
    )
    seed: Count | None = declare_option(
        "method", "repeats a result; by default one is drawn", keyword="rng"
    )

    win_probability: str | None = declare_option(
        "follow-ups", "the factor whose win probabilities to give", tests=_FACTORIAL_TESTS
    )
    posthoc: str | Sequence[str | PosthocCall] | PosthocCall | None = declare_option(
        "follow-ups", "the factor or interaction to compare", tests=_FACTORIAL_TESTS
    )
    by: Names | None = declare_option(
        "follow-ups", "compare within each level of these factors", tests=_FACTORIAL_TESTS
    )
    contrast: Contrasts | None = declare_option(
        "follow-ups",
        "the family of post-hoc comparisons, or named weights such as 'dose=High:1,Placebo:-1'",
        default="tukey",
        tests=_FACTORIAL_TESTS,
        merge=_merge_mappings,
    )
    adjust: types.Adjustment | None = declare_option(
        "follow-ups", "none gives pointwise post-hoc intervals", tests=_FACTORIAL_TESTS
    )
    letters: str | None = declare_option(
        "follow-ups", "the factor whose compact letter display to give", tests=_FACTORIAL_TESTS
    )
    means: Literal["value", "change"] | None = declare_option(
        "follow-ups", "give the least-squares means, or their change from baseline", tests=("mean",)
    )
    sensitivity: str | bool | None = declare_option(
        "follow-ups",
        "vary the assumption about dropouts, for this factor's groups",
        tests=_FACTORIAL_TESTS,
    )
    deltas: Annotated[Sequence[Number], ALLOW_SCALAR] | None = declare_option(
        "follow-ups", "how much worse the dropouts may do", tests=_FACTORIAL_TESTS
    )
    scenarios: types.Scenarios | None = declare_option(
        "follow-ups", "the named assumptions about the dropouts", tests=_FACTORIAL_TESTS
    )
    level: Level | None = declare_option(
        "follow-ups", "the one group to vary; by default each", tests=_FACTORIAL_TESTS
    )

    title: str | None = declare_option("report", "the report's heading")
    outcome_label: types.TextByOutcome | None = declare_option(
        "report", "the outcome in words", merge=_merge_mappings
    )
    outcome_unit: types.TextByOutcome | None = declare_option(
        "report", "its unit, such as mmHg", merge=_merge_mappings
    )
    variable_labels: Mapping[str, str] | None = declare_option(
        "report", "a factor or covariate in words", merge=_merge_mappings
    )
    characteristics: Names | None = declare_option("report", "more columns for the baseline table")
    secondary: Names | None = declare_option(
        "report",
        "more outcomes of the same design: columns, or rows such as PARAMCD=NPITOT",
        tests=_FACTORIAL_TESTS,
    )
    secondary_better: Mapping[str, types.Direction] | None = declare_option(
        "report",
        "which values of a secondary outcome are good",
        tests=_FACTORIAL_TESTS,
        merge=_merge_mappings,
    )
    multiplicity: types.Multiplicity | None = declare_option(
        "report", "the adjustment for secondary outcomes", default="holm", tests=_FACTORIAL_TESTS
    )

    @property
    def event_columns(self) -> Mapping[str, str]:
        """The time column of each event; empty if `events` is a list."""
        return self.events if isinstance(self.events, Mapping) else {}

    @property
    def composite_columns(self) -> list[str]:
        """The time columns of the intercurrent events that rank as outcomes, worst first."""
        return [name for name, value in (self.intercurrent or {}).items() if value == "composite"]

    @property
    def has_ranked_events(self) -> bool:
        return self.events is not None or bool(self.composite_columns)

"""Checks that the data support the subject-level columns and the imputation model.

See "Strata" and "Clusters" in docs/methods.md. What depends on the weights is checked in the fit.
"""

from collections.abc import Iterator

import numpy as np

from ..design.codes import find_varying_units
from ..design.model import Design, Grouping
from ..design.subject_columns import SubjectColumn
from ..diagnostics import (
    DesignError,
    Diagnostic,
    Identifiers,
    ManualStep,
    Message,
    Option,
    Remedy,
    SetOption,
    combine_changes,
    format_count,
    format_level,
    format_list,
    split_message,
)
from ..options.compatibility import COVARIATE_OPTIONS
from .registry import DESIGN_CHECKS

_MAX_MODEL_COLUMNS = 100
# The adjustment may use at most one in this many degrees of freedom.
_MIN_DF_RATIO = 3
# If this many subjects repeat another's number, always in the same arm, that is not chance.
_MIN_SHARED_VALUES = 20
# In a small trial, ordinary categories often have one subject. So a column identifies subjects only
# with many such categories, or with one for every subject.
_MIN_UNIQUE_CATEGORIES = 8
_MIN_IDENTIFIED_SUBJECTS = 5


@DESIGN_CHECKS.register
def check_characteristics(design: Design) -> None:
    """Raise for a characteristic such as a name or free text, which a report would list."""
    for column in design.characteristics:
        name = column.source_text
        # A report gives only the number of values of a cluster column.
        if column.scale != "category" or name in (design.spec.cluster or ()):
            continue
        counts = np.unique(column.values[~np.isnan(column.values)], return_counts=True)[1]
        unique_count, observed_count = int((counts == 1).sum()), int(counts.sum())
        is_mostly_unique = unique_count >= max(_MIN_UNIQUE_CATEGORIES, observed_count // 2 + 1)
        if is_mostly_unique or unique_count == len(column.values) >= _MIN_IDENTIFIED_SUBJECTS:
            raise DesignError(
                code="identifying-characteristic",
                message=f"The characteristic {name!r} has a unique value for {unique_count:,} of "
                f"{observed_count:,} subjects. A report would list each value, and could identify "
                "those subjects.",
                remedies=[
                    ManualStep(t"remove it from {Option('characteristics')}"),
                    ManualStep("merge its values into a few categories"),
                ],
                fields={"column": name, "count": unique_count},
            )


@DESIGN_CHECKS.register
def check_subgroups(design: Design) -> None:
    """Require groups to compare within the subgroups."""
    if design.spec.subgroups and not design.between:
        raise DesignError(
            code="no-groups",
            message=t"{Option('subgroups')} requires a between-subject factor, and the design has "
            t"none.",
            remedies=[SetOption("subgroups", None, description="use no subgroups")],
            fields={"options": ("subgroups",)},
        )


@DESIGN_CHECKS.register
def check_strata(design: Design) -> Iterator[Diagnostic]:
    """Require a stratum in common for each pair of groups, and note strata that lack a group."""
    strata = design.strata
    if strata is None:
        return
    if not design.between:
        raise DesignError(
            code="no-groups",
            message=t"{Option('strata')} requires a between-subject factor, and the design has "
            t"none.",
            remedies=[SetOption("strata", None, description="use no strata")],
            fields={"options": ("strata",)},
        )
    has_subjects = strata.count_by_group(design.group, len(design.cells)) > 0
    for first, second in design.list_compared_groups():
        if not (has_subjects[:, first] & has_subjects[:, second]).any():
            raise DesignError(
                code="strata-without-overlap",
                message=f"No stratum of {strata.quoted_names} has subjects of both "
                f"{design.describe_group(first)} and {design.describe_group(second)}, so these "
                "groups cannot be compared.",
                remedies=[
                    *_convert_strata_to_clusters(strata, design, "they were treated as wholes"),
                    ManualStep("use coarser strata"),
                ],
                fields={"columns": strata.names},
            )
    if len(incomplete := np.flatnonzero(~has_subjects.all(axis=1))):
        count, subject_count = len(incomplete), int(strata.sizes[incomplete].sum())
        comparison = "the comparison" if len(design.cells) == 2 else "comparisons with that group"
        labels = format_list(map(format_level, strata.get_ids(incomplete)))
        yield Diagnostic(
            code="incomplete-strata",
            message=f"{'1 stratum lacks' if count == 1 else f'{count:,} strata lack'} a group "
            f"({labels}), with {format_count(subject_count, 'subject')} in all. Such a stratum has "
            f"no weight in {comparison}.",
            remedies=[ManualStep("merge small strata", condition="those subjects are to count")],
            fields={"count": count, "subject_count": subject_count},
        )


def _convert_strata_to_clusters(strata: Grouping, design: Design, condition: str) -> list[Remedy]:
    if len(design.outcomes) > 1:
        return []
    names = strata.names
    changes = [SetOption("strata", None), SetOption("cluster", names if names[1:] else names[0])]
    return [combine_changes(changes, f"treat {strata.quoted_names} as clusters", condition)]


@DESIGN_CHECKS.register
def check_clusters(design: Design) -> None:
    """Require two clusters in each group."""
    clusters = design.clusters
    if clusters is None:
        return
    if len(design.outcomes) > 1:
        raise DesignError(
            code="unsupported-design",
            message=t"{Option('cluster')} does not support a joint test of several outcomes: that "
            t"needs a bootstrap, which rejects too often with clusters.",
            remedies=[ManualStep("test the outcomes one by one")],
            fields={"option": "cluster"},
        )
    counts = np.count_nonzero(clusters.count_by_group(design.group, len(design.cells)), axis=0)
    if counts.min() < 2:
        group = design.describe_group(int(counts.argmin())) or "the study"
        raise DesignError(
            code="too-few-clusters",
            message=f"All subjects of {group} are in one cluster of {clusters.quoted_names}. A "
            "group needs two clusters to estimate the variation between them.",
            remedies=[
                ManualStep("check that this is the right column"),
                ManualStep("add clusters"),
            ],
            fields={"columns": clusters.names},
        )


@DESIGN_CHECKS.register
def check_covariates(design: Design) -> Iterator[Diagnostic]:
    """Require covariates that can adjust something, and note their missing values."""
    spec = design.spec
    if design.covariates and not design.between and spec.assume == "mcar":
        options = [name for name in COVARIATE_OPTIONS if getattr(spec, name) is not None]
        raise DesignError(
            code="no-groups",
            message="A baseline and covariates correct chance differences between groups, and this "
            "design has no between-subject factor.",
            remedies=[
                SetOption("assume", "mar", description="use them to account for missing values"),
                combine_changes([SetOption(name, None) for name in options], "adjust for nothing"),
            ],
            fields={"options": tuple(options)},
        )
    for covariate in design.covariates:
        name = covariate.name
        if covariate.baseline_of is None:
            _require_variation(covariate, design)
        elif not covariate.column_count:
            message = f"{name} does not vary, so it adjusts nothing."
            yield Diagnostic(code="constant-baseline", message=message)
            continue
        if len(missing := np.flatnonzero(np.isnan(covariate.values))):
            ids = design.get_subject_ids(missing)
            yield Diagnostic(
                code="missing-covariate-values",
                message=t"There is no value of {name} for {Identifiers(ids)}. They remain in the "
                t"analysis, with its overall mean as their value.",
                fields={"column": name, "subjects": ids, "count": len(ids)},
            )
        if factor := _find_determined_factor(covariate, design):
            yield Diagnostic(
                code="covariate-determines-group",
                message=f"All subjects with the same {name!r} have the same {factor!r}, as in "
                "clusters. A covariate does not account for clustering, so these tests are "
                "invalid.",
                remedies=[_convert_covariate_to_cluster(covariate, design)],
                fields={"column": name, "factor": factor},
                severity="warning",
            )


def _require_variation(covariate: SubjectColumn, design: Design) -> None:
    if len(find_varying_units(design.group, covariate.values)):
        return
    values = covariate.values[~np.isnan(covariate.values)]
    if not len(values):
        problem = "has no values"
    elif not covariate.column_count:
        value = covariate.labels.get(values[0], format_level(values[0]))
        problem = f"is constant: every subject has {value}"
    else:
        problem = "is constant within each group, so it is confounded with the groups"
    removal = design.edits.remove_names("covariates", covariate.source_text)
    raise DesignError(
        code="constant-covariate",
        message=f"The covariate {covariate.name!r} {problem}.",
        remedies=[combine_changes([removal], f"do not adjust for {covariate.name!r}")],
        fields={"column": covariate.name},
    )


def _find_determined_factor(covariate: SubjectColumn, design: Design) -> str | None:
    """Return a factor whose level follows from the covariate, as it would from a cluster's id."""
    if covariate.baseline_of is not None or not design.between:
        return None
    is_known = ~np.isnan(covariate.values)
    distinct, codes = np.unique(covariate.values, return_inverse=True)
    if covariate.scale != "category":
        shared_count = is_known.sum() - len(distinct)
        # If the clusters are declared, a number that describes them is a valid covariate.
        if design.clusters or shared_count < max(_MIN_SHARED_VALUES, len(distinct)):
            return None
    varying = design.find_varying_factors(np.where(is_known, codes, -1))
    return next((name for name in design.between if name not in varying), None)


def _convert_covariate_to_cluster(covariate: SubjectColumn, design: Design) -> Remedy:
    condition = f"each {covariate.name!r} was treated as a whole"
    if len(design.outcomes) > 1:
        instruction = t"test each outcome alone, with {Option('cluster', covariate.name)}"
        return ManualStep(instruction, condition=condition)
    removal = design.edits.remove_names("covariates", covariate.source_text)
    changes = [removal, SetOption("cluster", covariate.name)]
    return combine_changes(changes, "treat it as the cluster", condition)


def _count_strata_columns(design: Design) -> int:
    return len(design.strata) - 1 if design.strata else 0


@DESIGN_CHECKS.register
def check_adjustment_df(design: Design) -> None:
    """Raise if covariates and strata would use over a third of the degrees of freedom."""
    column_counts = [covariate.column_count for covariate in design.covariates]
    group_count, strata_columns = len(design.cells), _count_strata_columns(design)
    used_df = (sum(column_counts) + strata_columns) * max(group_count - 1, 1)
    available_df = design.subject_count - group_count
    if not used_df or _MIN_DF_RATIO * used_df <= available_df:
        return
    message = (
        f"The adjustment would use {used_df:,} of the {available_df:,} degrees of freedom of "
        f"{design.subject_count:,} subjects, and at most a third may be used."
    )
    if (strata := design.strata) and strata_columns >= max(column_counts, default=0):
        raise DesignError(
            code="too-many-strata",
            message=f"The {len(strata):,} strata of {strata.quoted_names} are too small. {message}",
            remedies=_suggest_fewer_strata(strata, design),
            fields={"columns": strata.names, "count": len(strata)},
        )
    widest = max(reversed(design.covariates), key=lambda covariate: covariate.column_count)
    remedies: list[Remedy]
    if widest.column_count > 1:
        categories = f"{widest.distinct_count:,} categories of {widest.name!r}"
        remedies = [ManualStep(f"merge some of the {categories}")]
        if _find_determined_factor(widest, design):
            remedies.insert(0, _convert_covariate_to_cluster(widest, design))
    elif widest.baseline_of is None:
        remedies = [ManualStep(f"remove a covariate, such as {widest.name!r}")]
    else:
        option = "baseline" if design.baseline else "baseline_column"
        remedies = [
            SetOption(option, None, description="do not adjust for the baseline"),
            ManualStep("compare fewer groups"),
        ]
    raise DesignError(
        code="too-many-covariates",
        message=message,
        remedies=remedies,
        fields={"column": widest.name},
    )


def _suggest_fewer_strata(strata: Grouping, design: Design) -> list[Remedy]:
    edits, (first, *others) = design.edits, strata.columns
    remedies: list[Remedy] = [
        ManualStep(t"merge strata, or name a coarser version of them in {Option('covariates')}")
    ]
    if not others and first.values.dtype.kind in "iuf":
        changes = [SetOption("strata", None), edits.add_names("covariates", first.name)]
        condition = f"{first.name!r} is a measurement"
        remedies.append(combine_changes(changes, "adjust for it as a number", condition))
    # As separate covariates, the columns need only their main effects. Leave a twofold margin.
    main_effect_df = sum(len(np.unique(column.codes)) - 1 for column in strata.columns)
    if (
        others
        and 2 * _MIN_DF_RATIO * main_effect_df * (len(design.cells) - 1) < design.subject_count
    ):
        remedies.append(edits.convert_strata_to_covariates(strata.names))
    return [*remedies, *_convert_strata_to_clusters(strata, design, "they are matched sets")]


def check_imputation_model(design: Design, purpose: Message) -> None:
    """Raise if the design exceeds the limits of the imputation model, which `purpose` needs."""
    if design.spec.replicates:
        remedy = ManualStep(
            t"reduce each subject's replicates to their median, and omit {Option('replicates')}"
        )
        raise DesignError(
            code="unsupported-replicates",
            message=(*split_message(purpose), " needs one value for each subject and visit."),
            remedies=[remedy],
        )
    visit_count = design.cells.shape[1] * len(design.outcomes)
    other_count = sum(c.column_count for c in design.covariates) + _count_strata_columns(design)
    if visit_count + other_count > _MAX_MODEL_COLUMNS:
        problem = (
            f" needs a model of {visit_count + other_count:,} columns ({visit_count:,} for visits "
            f"and {other_count:,} for covariates or strata); the limit is {_MAX_MODEL_COLUMNS}."
        )
        raise DesignError(
            code="limit-exceeded",
            message=(*split_message(purpose), problem),
            remedies=[ManualStep("merge or drop visits, categories or strata")],
            fields={"limit": "model-columns"},
        )

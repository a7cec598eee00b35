"""Restrict a `Design` of parallel groups to some of its subjects."""

from dataclasses import replace

import numpy as np

from ..preprocessing.columns import remap_codes
from ..stats.arrays import Bools
from .model import Design, Events, Grouping
from .subject_columns import SubjectColumn


def select_subjects(design: Design, is_kept: Bools) -> Design:
    """Return the design of the subjects that `is_kept` marks, with all factors and levels.

    Covariates and strata that are constant among them are dropped, and so is all that only
    describes the data. The result has not been validated.
    """
    new_subject = np.where(is_kept, is_kept.cumsum() - 1, -1)
    subset = design.take_observations(np.flatnonzero(is_kept[design.subject]))
    covariates = (_select_values(covariate, is_kept) for covariate in design.covariates)
    strata = design.strata and _select_sets(design.strata, is_kept)
    return replace(
        subset,
        subject=new_subject[subset.subject],
        subject_of_row=remap_codes(design.subject_of_row, new_subject),
        group=design.group[is_kept],
        ids=tuple(column.take(is_kept) for column in design.ids),
        covariates=tuple(covariate for covariate in covariates if covariate.column_count),
        strata=strata if strata and len(strata) > 1 else None,
        clusters=design.clusters and _select_sets(design.clusters, is_kept),
        events=design.events and _select_events(design.events, is_kept),
        intercurrent=tuple(event.select(np.flatnonzero(is_kept)) for event in design.intercurrent),
        with_baseline=design.with_baseline and select_subjects(design.with_baseline, is_kept),
        excluded_groups=design.excluded_groups[:0],
        diagnostics=(),
        characteristics=(),
        subgroups=(),
        missing_reasons=None,
    )


def _select_values(column: SubjectColumn, is_kept: Bools) -> SubjectColumn:
    ranks = None if column.ranks is None else column.ranks[is_kept]
    return replace(column, values=column.values[is_kept], ranks=ranks)


def _select_sets(grouping: Grouping, is_kept: Bools) -> Grouping:
    sets, codes = np.unique(grouping.codes[is_kept], return_inverse=True)
    columns = tuple(column.take(sets) for column in grouping.columns)
    return Grouping(columns, grouping.titles, codes, grouping.excluded_codes[:0])


def _select_events(events: Events, is_kept: Bools) -> Events:
    return replace(
        events,
        times=events.times[is_kept],
        last_contact=events.last_contact[is_kept],
        last_value_time=events.last_value_time[is_kept],
    )

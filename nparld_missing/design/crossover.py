"""Arrange a crossover twice: by treatment for its tests, and by period for its missing values."""

from dataclasses import replace

import numpy as np

from ..diagnostics import (
    DesignError,
    Diagnostic,
    Identifiers,
    ManualStep,
    Remedy,
    SetOption,
    combine_changes,
    format_levels,
    format_list,
    quote_level,
)
from ..preprocessing.columns import Codes
from ..stats.arrays import Ints
from .baseline import remove_baseline
from .codes import combine_codes, count_distinct, find_varying_units
from .factors import Factor
from .model import Crossover, Design, arrange_cells
from .rows import Rows

_MAX_PERIODS = 60
_MAX_SEQUENCES = 24


def attach_periods(rows: Rows, design: Design) -> Design:
    """Add the periods to an arranged design, and tell its treatment from its times."""
    if len(design.outcomes) > 1:
        raise DesignError(
            code="unsupported-design",
            message="A crossover does not support a joint test of several outcomes.",
            remedies=[ManualStep("test them one by one")],
            fields={"option": "period"},
        )
    periods = _select_used_periods(rows, design)
    period = rows.encode(periods)[design.row]
    treatment = _identify_treatment(rows, design, periods, period)
    # `attach_sequences` fills in the schedule and the counts, once the rows have been checked.
    unknown = np.empty(0, dtype=np.intp)
    return replace(design, crossover=Crossover(periods, treatment, period, unknown, unknown))


def _select_used_periods(rows: Rows, design: Design) -> Factor:
    periods = rows.periods
    assert periods is not None
    name = periods.name
    is_used = np.bincount(rows.codes[name][design.row], minlength=len(periods)) > 0
    periods = periods if is_used.all() else periods.restrict(is_used)
    if len(periods) < 2:
        raise DesignError(
            code="too-few-levels",
            message=f"All values are from one period, {name}={quote_level(periods.levels[0])}.",
            remedies=[SetOption("period", None, description="analyse them without periods")],
            fields={"factor": name},
        )
    if len(periods) > _MAX_PERIODS:
        raise DesignError(
            code="limit-exceeded",
            message=f"{name!r} has {len(periods):,} periods; the limit is {_MAX_PERIODS}.",
            remedies=[ManualStep("number the periods 1, 2, ... within each subject")],
            fields={"limit": "periods"},
        )
    periods.require_valid_levels()
    return periods


def _identify_treatment(rows: Rows, design: Design, periods: Factor, period: Codes) -> str:
    """Return the factor that changes only between periods. One other may change within them."""
    codes = design.get_level_codes(design.cell)
    for name, level in codes.items():
        if name in (rows.spec.between or ()) or not len(find_varying_units(design.subject, level)):
            raise _build_between_factor_error(rows, name, periods.name)
    if len(codes) == 1:
        return design.factor_names[0]
    subject_period = combine_codes([design.subject, period])
    level_counts = {name: count_distinct(subject_period, level) for name, level in codes.items()}
    treatment, *others = sorted(codes, key=level_counts.__getitem__)
    if len(others) == 1 and level_counts[others[0]] > subject_period.max() + 1:
        return treatment
    remedies: list[Remedy] = [
        ManualStep("combine them in one column", condition="several factors make up the treatment")
    ]
    remedies += [
        combine_changes(rows.edits.remove_factors(name), "drop it", f"{name!r} names the period")
        for name, level in codes.items()
        if count_distinct(period, level) == len(periods)
    ]
    raise DesignError(
        code="invalid-crossover-factors",
        message="A crossover takes one factor for the treatment, and at most one for the times "
        f"within a period; got {format_levels(codes)}.",
        remedies=remedies,
        fields={"factors": list(codes)},
    )


def _build_between_factor_error(rows: Rows, name: str, period: str) -> DesignError:
    if changes := rows.edits.remove_factors(name):
        return DesignError(
            code="unsupported-design",
            message=f"Each subject has one level of {name!r}, and a crossover does not support "
            "between-subject factors. Sequences need no factor: they are read from the periods.",
            remedies=[combine_changes(changes, f"remove {name!r} from the formula")],
            fields={"option": "period", "factor": name},
        )
    changes = [*rows.edits.add_factor(period), SetOption("period", None)]
    return DesignError(
        code="not-a-crossover",
        message=f"Each subject has one level of {name!r}, so this is not a crossover.",
        remedies=[combine_changes(changes, f"compare the groups, with {period!r} as the visits")],
        fields={"factor": name},
    )


def attach_sequences(rows: Rows, design: Design) -> Design:
    """Infer each subject's sequence of treatments, and add the design `by_period`."""
    crossover = design.crossover
    assert crossover is not None
    periods, treatments = crossover.periods, design.get_factor(crossover.treatment)
    assigned = _read_assigned_treatments(rows, design, crossover)
    schedule, sequence, subject_counts = _infer_sequences(assigned, len(treatments))
    names = [*treatments.labels, "?"]
    labels = [" then ".join(names[code] for code in codes) for codes in schedule]
    if sequence.max() == len(schedule):
        labels.append("other")
        schedule = np.vstack([schedule, np.full(len(periods), -1)])
    name = "sequence"
    while design.has_factor(name):
        name += "_"

    factors = (Factor(name, tuple(labels)), periods, *map(design.get_factor, design.visit_factors))
    within = tuple(factor.name for factor in factors[1:])
    level_codes = design.get_level_codes(design.cell)
    times = [level_codes[name] for name in design.visit_factors]
    codes = [sequence[design.subject], crossover.period, *times]
    cell = np.ravel_multi_index(codes, [len(factor) for factor in factors])
    by_period = replace(
        design,
        factors=factors,
        terms=((periods.name,),),
        within=within,
        cell=cell,
        group=sequence,
        cells=arrange_cells(factors, within),
        crossover=None,
    )
    return replace(
        design,
        crossover=replace(crossover, schedule=schedule, subject_counts=subject_counts),
        by_period=by_period.take_observations(np.lexsort([cell, design.subject])),
    )


def _read_assigned_treatments(rows: Rows, design: Design, crossover: Crossover) -> Codes:
    """Return each subject's treatment in each period; -1 where no row names one."""
    periods, subject = crossover.periods, design.subject_of_row
    period, treatment = rows.encode(periods), rows.encode(design.get_factor(crossover.treatment))
    assigned = np.full((design.subject_count, len(periods)), -1)
    # The rows with a value are assigned last, so that they override those without one.
    for row in (np.flatnonzero((subject >= 0) & (period >= 0) & (treatment >= 0)), design.row):
        assigned[subject[row], period[row]] = treatment[row]
    conflicts = row[assigned[subject[row], period[row]] != treatment[row]][:1]
    if len(conflicts):
        ids = design.get_subject_ids(subject[conflicts])
        raise DesignError(
            code="multiple-treatments-in-period",
            message=t"There are two levels of {crossover.treatment!r} for {Identifiers(ids)} in "
            t"{periods.name}={quote_level(periods.levels[period[conflicts[0]]])} "
            t"({rows.describe_rows(conflicts)}).",
            remedies=[ManualStep("give all rows of a period its treatment, its baseline's too")],
            fields={"factor": crossover.treatment, "subjects": ids},
        )
    return assigned


def _infer_sequences(assigned: Codes, treatment_count: int) -> tuple[Codes, Codes, Ints]:
    """Return the schedule, each subject's sequence, and the subjects due for each treatment.

    An unknown period of `assigned` (subjects, periods) is filled in where all complete sequences
    that match the subject agree. The rarest sequences share the index `len(schedule)`.
    """
    patterns, pattern, sizes = _find_distinct_rows(assigned)
    complete = _select_most_common(patterns, sizes * (patterns >= 0).all(axis=1))
    # (patterns, complete sequences)
    matches = ((patterns[:, None] == complete) | (patterns[:, None] < 0)).all(axis=2)
    has_match = matches.any(axis=1)[:, None]
    treatments = np.arange(treatment_count)
    omits_treatment = (complete[..., None] != treatments).all(axis=1)
    is_due = (patterns[..., None] == treatments).any(axis=1)
    is_due |= has_match & ~(matches @ omits_treatment)
    if len(complete):
        example = complete[matches.argmax(axis=1)]
        is_ambiguous = (matches[..., None] & (complete != example[:, None])).any(axis=1)
        patterns = np.where(has_match & ~is_ambiguous, example, patterns)

    sequences, sequence, _ = _find_distinct_rows(patterns)
    schedule = _select_most_common(sequences, np.bincount(sequence, sizes))
    is_listed = (sequences[:, None] == schedule).all(axis=2)
    index = np.where(is_listed.any(axis=1), is_listed.argmax(axis=1), len(schedule))
    return schedule, index[sequence][pattern], sizes @ is_due


def _find_distinct_rows(matrix: Codes) -> tuple[Codes, Codes, Ints]:
    """Return the distinct rows, complete ones first, each row's index in them, and their counts."""
    inverse = combine_codes([(matrix < 0).sum(axis=1), *(matrix + 1).T])
    distinct = np.empty((inverse.max() + 1, matrix.shape[1]), dtype=np.intp)
    distinct[inverse] = matrix
    return distinct, inverse, np.bincount(inverse)


def _select_most_common(sequences: Codes, sizes: Ints) -> Codes:
    """Return up to `_MAX_SEQUENCES` sequences that have subjects, in their original order."""
    largest = np.argsort(-sizes, kind="stable")[:_MAX_SEQUENCES]
    return sequences[np.sort(largest[sizes[largest] > 0])]


def extract_period_baselines(design: Design) -> Design:
    """Remove the baseline time from the cells, and keep its value as each period's baseline."""
    crossover, by_period = design.crossover, design.by_period
    assert crossover is not None and by_period is not None
    times, baseline = _locate_baseline_time(design)
    is_baseline = design.get_level_codes(design.cell)[times.name] == baseline
    values = np.full((design.subject_count, len(crossover.periods)), np.nan)
    entries = design.subject[is_baseline], crossover.period[is_baseline]
    values[entries] = design.outcomes[0].values[is_baseline]
    varies = (np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)).any()
    period = crossover.period[~is_baseline]
    crossover = replace(crossover, period=period, baseline=values if varies else None)
    design = remove_baseline(design, times, baseline, crossover=crossover)
    design = replace(design, by_period=remove_baseline(by_period, times, baseline))
    if varies:
        return design
    message = "No subject has different baselines in two periods, so they adjust nothing."
    return design.with_diagnostics([Diagnostic(code="constant-baseline", message=message)])


def _locate_baseline_time(design: Design) -> tuple[Factor, int]:
    if not design.visit_factors:
        raise DesignError(
            code="invalid-crossover-baseline",
            message="In a crossover the baseline is a time within each period, and the formula has "
            "no factor for such times.",
            remedies=[
                ManualStep("add that factor", condition="each period has its own baseline"),
                ManualStep(
                    "drop its rows, as each subject is its own control",
                    condition="there is one baseline before the first period",
                ),
                SetOption("baseline", None, description="use no baseline"),
            ],
        )
    times = design.get_factor(design.visit_factors[0])
    if (index := times.find(design.spec.baseline)) is not None:
        return times, index
    factor, (index,) = design.find_levels("baseline", design.spec.baseline)
    if factor.name != times.name:
        raise DesignError(
            code="invalid-crossover-baseline",
            message=f"The baseline is a level of the treatment {factor.name!r}. It must be one of "
            f"the times within a period: {format_list(times.labels, 12)}.",
            remedies=[SetOption("baseline", {times.name: ...}, description="name that time")],
            fields={"factor": factor.name},
        )
    return times, index

"""What several checks share: the observations as series of visits."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy.special import gammaln

from ..design.codes import compact_codes
from ..design.factors import Factor
from ..design.model import Design
from ..design.rows import Rows
from ..design.visit_labels import find_earlier_visits, is_visit_factor
from ..preprocessing.columns import Codes
from ..stats.arrays import Bools, Floats

# A sparser matrix means that the levels are actual days and not visits, which no test can use.
_MAX_ENTRIES_PER_OBSERVATION = 30


@dataclass(frozen=True)
class VisitSeries:
    """The observations as series along the factor `visits`.

    A subject has several series if there are other within-subject factors, such as the eye.

    Attributes
    ----------
    baseline : int or None
        The index in `visits` of the user-specified baseline.
    visit, series : (observations,)
    """

    rows: Rows
    design: Design
    visits: Factor
    baseline: int | None
    visit: Codes
    series: Codes

    @cached_property
    def matrices(self) -> list[Floats]:
        """Each outcome's values as (series, visits), with NaN where they are missing."""
        matrices = []
        for outcome in self.design.outcomes:
            matrix = np.full((self.series.max() + 1, len(self.visits)), np.nan)
            matrix[self.series, self.visit] = outcome.values
            matrices.append(matrix)
        return matrices

    @cached_property
    def attended(self) -> Bools:
        """(subjects with a value, visits): whether there is an observation."""
        subject = compact_codes(self.design.subject)
        attended = np.zeros((subject[-1] + 1, len(self.visits)), dtype=bool)
        attended[subject, self.visit] = True
        return attended

    @cached_property
    def earlier_visits(self) -> list[int]:
        """The indices of the scheduled visits that precede the baseline."""
        return [] if self.baseline is None else find_earlier_visits(self.visits, self.baseline)


def iterate_visit_series(rows: Rows, design: Design) -> Iterator[VisitSeries]:
    """Yield the series of each within-subject factor that holds visits."""
    for name in design.visit_factors:
        axis = design.factor_names.index(name)
        visits = design.factors[axis]
        baseline = rows.find_baseline(visits)
        if baseline is None and not is_visit_factor(visits):
            continue
        stride = prod(design.shape[axis + 1 :])
        visit = design.cell // stride % len(visits)
        series = design.subject
        if len(design.within) > 1:
            series = series * design.cells.size + design.cell - visit * stride
        series = compact_codes(series)
        if (series.max() + 1) * len(visits) <= _MAX_ENTRIES_PER_OBSERVATION * len(series):
            yield VisitSeries(rows, design, visits, baseline, visit, series)


def compute_log_binomial(n: Any, k: Any) -> Any:
    """Return the log of n choose k, since `scipy.stats.hypergeom` is slow to import."""
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def compute_log_overlap_pvalue(total: int, first: int, second: int, both: int) -> float:
    """Return the log hypergeometric probability that two random subsets share at most `both`."""
    shared = np.arange(max(0, first + second - total), both + 1)
    terms = compute_log_binomial(second, shared)
    terms += compute_log_binomial(total - second, first - shared)
    return float(np.logaddexp.reduce(terms) - compute_log_binomial(total, first))

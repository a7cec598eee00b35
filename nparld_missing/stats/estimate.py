"""An estimate with its influence function."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .arrays import Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """m estimates whose error is, to first order, the sum of n subjects' influences.

    Leading axes are a batch of trials. See "Influence" in docs/methods.md.

    Parameters
    ----------
    values : (..., m)
    influence : (..., n, m)
        ψ, without the small-sample factors of the sampling units.
    """

    values: Floats
    influence: Floats

    @classmethod
    def concatenate(cls, estimates: Iterable[Estimate]) -> Estimate:
        """Join estimates from the same subjects along their last axis."""
        values, influences = zip(*((x.values, x.influence) for x in estimates), strict=True)
        return cls(np.concatenate(values, axis=-1), np.concatenate(influences, axis=-1))

    def compute_weighted_sums(self, weights: Floats) -> Estimate:
        """Return the r weighted sums that the columns of `weights` (m, r) define."""
        return Estimate(self.values @ weights, self.influence @ weights)

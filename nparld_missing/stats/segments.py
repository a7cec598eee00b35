"""Reductions within the segments of a sorted array, so that many segments cost no more than one.

A *segment* is a stratum of one trial. An unstratified trial has one segment, and a batch has the
segments of all its trials in a row.
"""

from functools import cached_property

import numpy as np

from .arrays import Floats, Ints

_TIER_COUNT = 8


def build_sort_keys(segment: Ints, values: Floats, tier: Ints | int = 0) -> Floats:
    """Return complex keys that NumPy sorts by `segment`, then by `tier`, then by `values`.

    A `tier` from −3 to 3 ranks an entry below or above all values of tier 0, even infinite ones.
    """
    keys = np.empty(len(values), dtype=complex)
    keys.real, keys.imag = _TIER_COUNT * segment + tier, values
    return keys


class Segments:
    """k consecutive entries, divided into segments of the `sizes` (n_segments,), which may be 0.

    A *slot* is a position before, between or after the entries of a segment. There are
    k + n_segments slots, and the one before entry j of segment h is j + h.
    """

    def __init__(self, sizes: Ints) -> None:
        self.sizes, self.count = sizes, len(sizes)

    @cached_property
    def labels(self) -> Ints:
        """The segment of each entry, (k,)."""
        return np.arange(self.count).repeat(self.sizes)

    @cached_property
    def ends(self) -> Ints:
        """The index after each segment's last entry, (n_segments,)."""
        return self.sizes.cumsum()

    @cached_property
    def slots(self) -> Ints:
        """The slot before each entry, (k,)."""
        return np.arange(len(self.labels)) + self.labels

    @cached_property
    def last_slots(self) -> Ints:
        """The slot after each segment's last entry, (n_segments,)."""
        return self.ends + np.arange(self.count)

    def sum_entries(self, entries: Floats) -> Floats:
        """Sum within the segments: (..., k) -> (..., n_segments)."""
        if self.count == 1:
            return np.add.reduce(entries, axis=-1, keepdims=True)
        sums, nonempty = np.zeros((*entries.shape[:-1], self.count)), self.sizes > 0
        sums[..., nonempty] = np.add.reduceat(entries, (self.ends - self.sizes)[nonempty], axis=-1)
        return sums

    def expand_values(self, values: Floats) -> Floats:
        """Give each entry its segment's value: (..., n_segments) -> broadcastable to (..., k)."""
        return values if self.count == 1 else values.repeat(self.sizes, axis=-1)

    def accumulate_entries(self, entries: Floats) -> Floats:
        """Sum at each slot the earlier entries of its segment: (k, ...) -> (slots, ...)."""
        steps = np.zeros((len(entries) + self.count, *entries.shape[1:]))
        if self.count == 1:
            steps[1:] = entries
        else:
            steps[self.slots + 1] = entries
            # Returning to 0 at each segment keeps the sums, and their rounding errors, small.
            steps[self.last_slots[:-1] + 1] = -self.sum_entries(entries.T).T[:-1]
        return steps.cumsum(axis=0)

    def project_columns(self, basis: Floats, columns: Floats) -> Floats:
        """Return `basis` (j, k) times `columns` (k, r) in each segment, as (r, j, n_segments)."""
        if self.count == 1:
            return (basis @ columns).T[..., None]
        return self.sum_entries(basis * columns.T[:, None])

    def combine_basis(self, basis: Floats, coordinates: Floats) -> Floats:
        """Apply the transpose of `project_columns`: (j, k) and (r, j, n_segments) -> (k, r)."""
        if self.count == 1:
            return basis.T @ coordinates[..., 0].T
        return np.einsum("jk,rjk->rk", basis, self.expand_values(coordinates)).T

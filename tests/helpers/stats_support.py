"""Conversions from wide arrays to the input of `nparld_missing.stats`, and from its streams."""

import numpy as np

from nparld_missing.stats.covariance import CellLayout


def build_layout(values, group):
    """Return the layout of `values` (..., subjects, occasions), with cells ordered by group."""
    cells = np.arange((group.max() + 1) * values.shape[-1]).reshape(-1, values.shape[-1])
    return CellLayout(group, cells, ~np.isnan(values))


def draw_signs(stream, subject_count, floats_per_draw=1):
    """Return all signs of `stream` as (draws, subjects)."""
    blocks = stream.generate_signs(subject_count, floats_per_draw)
    return np.hstack([block.to_integers() for block in blocks]).T.astype(float)


def to_selection_flags(needed, subset_size):
    """Convert the counts (items, draws) still `needed` after each item to flags (draws, items)."""
    steps = -np.diff(needed.astype(int), axis=0, prepend=subset_size).T
    assert np.isin(steps, [0, 1]).all()
    assert (steps.sum(axis=1) == subset_size).all()
    return steps == 1


def draw_subsets(stream, item_count, subset_size, exhaustive=False):
    """Return all subsets of `stream` as flags (draws, items)."""
    blocks = stream.generate_subsets(item_count, subset_size, exhaustive=exhaustive)
    return np.vstack([to_selection_flags(np.vstack(list(tiles)), subset_size) for tiles in blocks])

"""Data that several test modules use."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nparld_missing.stats.streams import RandomStream

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
FORMULA = "score ~ group * time | subject"
SKIN = "resp ~ group * time | subject"


def skip_unless(present, reason):
    """Skip where something is absent; with NPARLD_REQUIRE_ALL=1, fail."""
    if not present:
        (pytest.fail if os.environ.get("NPARLD_REQUIRE_ALL") == "1" else pytest.skip)(reason)


def read_shared_file(name):
    skip_unless(SHARED.is_dir(), "the reference data are not in ../shared")
    if name.endswith(".json"):
        return json.loads((SHARED / "reference" / name).read_text())
    return pd.read_csv(SHARED / "data" / name)


def build_long_table(values, group):
    """values is (subjects, occasions), or (subjects, occasions, outcomes) for y0, y1, ..."""
    n, d = values.shape[:2]
    frame = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(n), d),
            "group": np.repeat(group, d),
            "time": np.tile(np.arange(d), n),
        }
    )
    if values.ndim == 2:
        return frame.assign(score=values.ravel())
    return frame.assign(**{f"y{k}": values[..., k].ravel() for k in range(values.shape[2])})


def generate_values(seed, sizes=(9, 11), d=3, missing=0.2, outcomes=None, ties=False):
    """Correlated values and groups. The first two subjects of each group are complete."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    shape = (len(group), d, outcomes or 1)
    values = rng.normal(size=shape) + rng.normal(size=(len(group), 1, 1))
    is_missing = rng.random(shape) < missing
    for g in range(len(sizes)):
        is_missing[np.flatnonzero(group == g)[:2]] = False
    is_missing[is_missing.all(axis=(1, 2)), 0] = False
    values = np.where(is_missing, np.nan, values.round() if ties else values)
    return (values if outcomes else values[..., 0]), group


def generate_trial(seed=0, **options):
    return build_long_table(*generate_values(seed, **options))


def generate_signs(rng, n_subjects, n_resamples):
    """The signs (draws, subjects) that an analysis with this rng uses."""
    stream = RandomStream(int(np.random.default_rng(rng).integers(2**63)), n_resamples)
    return np.hstack([block.to_integers() for block in stream.generate_signs(n_subjects, 1)]).T


def generate_incomplete_pairs(seed, counts=(12, 7, 9), shift=0.0):
    """x and y with so many pairs, first only and second only. x is larger by `shift`."""
    n_c, n_1, _ = counts
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, sum(counts))) + rng.normal(size=sum(counts))
    y[n_c : n_c + n_1] = x[n_c + n_1 :] = np.nan
    return x + shift, y

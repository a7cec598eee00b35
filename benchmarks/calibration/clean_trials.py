"""Count the errors and warnings of the data checks on simulated clean trials. Nothing is fitted."""

from collections import Counter
from itertools import cycle, islice, product
from typing import Any

import numpy as np
import pandas as pd

from nparld_missing import DesignError
from nparld_missing.design import parse_formula
from nparld_missing.diagnostics import MISREADING_CHECKS
from nparld_missing.options import AnalysisSpec
from nparld_missing.validation import build_design

from ..tables import Row

_DEFAULT_TRIAL_COUNT = 20_000
_FORMULA = "y ~ arm * week | id"
_SCALES = frozendict(
    {
        "2 points": lambda latent: np.where(latent > 0, 1.0, 0.0),
        "5 points": lambda latent: np.clip(np.rint(0.8 * latent + 3), 1, 5),
        "11 points": lambda latent: np.clip(np.rint(2 * latent + 5), 0, 10),
        "0 to 100": lambda latent: np.clip(np.rint(20 * latent + 40), 0, 100),
        "rare counts": lambda latent: np.floor(np.exp(0.8 * latent)),
        "skewed integers": lambda latent: np.rint(10 * np.exp(latent)),
        "large skewed integers": lambda latent: np.rint(100 * np.exp(latent)),
        "changes": lambda latent: np.rint(2 * latent + 3),
        "continuous": lambda latent: latent,
    }
)
_SETTINGS = tuple(
    product((6, 15, 50), (3, 6), (0.5, 0.9), (0.0, 0.2, 0.5), (None, 1, 2, 7), _SCALES)
)
"""Group size, visits, correlation, dropout, follow-up as a multiple of the last visit, scale."""


def _simulate_trial(
    rng: np.random.Generator, setting: tuple[Any, ...]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a table with correct auxiliary columns, and the options that declare its deaths."""
    group_size, visit_count, correlation, dropout, followup_multiple, scale = setting
    subject_count, weeks = 2 * group_size, 4 * np.arange(visit_count)
    latent = np.sqrt(correlation) * rng.normal(size=(subject_count, 1))
    latent = latent + np.sqrt(1 - correlation) * rng.normal(size=(subject_count, visit_count))
    values = _SCALES[scale](latent)
    # The subjects with higher values drop out and die more often.
    hazard = (1 - (1 - dropout) ** (1 / (visit_count - 1))) * np.where(latent[:, :-1] > 0, 1.4, 0.6)
    values[:, 1:][(rng.random(hazard.shape) < hazard).cumsum(axis=1) > 0] = np.nan
    by_subject, options = {"arm": np.arange(subject_count) % 2}, {}
    by_subject["age"] = rng.choice(["<65", ">=65"], subject_count)
    if followup_multiple:
        end = followup_multiple * weeks[-1]
        death_time = np.ceil(rng.exponential(4 * end * np.exp(-latent.mean(axis=1))))
        values[weeks >= death_time[:, None]] = np.nan
        by_subject["status"] = np.where(death_time <= end, "died", "alive")
        by_subject["time"] = np.minimum(death_time, end)
        options = {"events": "died", "status": "status", "followup": "time", "better": "lower"}
    columns = {name: column.repeat(visit_count) for name, column in by_subject.items()}
    columns |= {
        "id": np.arange(subject_count).repeat(visit_count),
        "week": np.tile(weeks, subject_count),
        "y": values.ravel(),
        "unit": rng.choice(["mg/dL", "mg/dl"], values.size),
        # Some forms that were filled in are never marked as complete.
        "form_complete": rng.choice([0, 1, 2], values.size, p=[0.1, 0.1, 0.8]),
    }
    return pd.DataFrame(columns), options


def count_clean_trial_alarms(trial_count: int | None = None) -> list[Row]:
    """Return the number of trials with each error about misread data, and with each warning."""
    rng, formula, counts = np.random.default_rng(0), parse_formula(_FORMULA), Counter[str]()
    for setting in islice(cycle(_SETTINGS), trial_count or _DEFAULT_TRIAL_COUNT):
        data, options = _simulate_trial(rng, setting)
        spec = AnalysisSpec(assume="mcar", **options).with_defaults()
        try:
            diagnostics = build_design(formula, data, spec).diagnostics
        except DesignError as error:
            if error.code in MISREADING_CHECKS:
                counts.update(["(all trials)", f"error: {error.code}"])
            # Otherwise too few subjects remain for any analysis.
            continue
        warnings = {f"warning: {item.code}" for item in diagnostics if item.severity == "warning"}
        counts.update(["(all trials)", *warnings])
    return [{"result": result, "trials": count} for result, count in sorted(counts.items())]

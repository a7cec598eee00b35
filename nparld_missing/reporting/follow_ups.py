"""The plain values of a follow-up table in a report, such as that of `posthoc`."""

import re
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from ..design import Design
from ..diagnostics import format_level
from ..inference.comparison import Comparison
from ..inference.comparison_result import (
    ESTIMATE_COLUMNS,
    RISK_COLUMNS,
    SHIFT_COLUMNS,
    WIN_RATIO_COLUMNS,
    add_risk_differences,
)
from ..inference.fit import Fit
from ..inference.follow_up_origin import TableOrigin, get_origin
from ..inference.tables import RATIO_COLUMNS
from . import labels
from .context import Context
from .formatting import PROBABILITY_ROUNDING
from .tables import build_frame_table
lazy from .plots.fit import plot_contrasts

_MAX_REPORTED_CONTRASTS = 12
_ESTIMATE_HEADINGS = frozendict(means="Mean", changes="Mean change")


def is_adjusted_family(frame: pd.DataFrame) -> bool:
    origin = get_origin(frame)
    return "p_adjusted" in frame and len(frame) > 1 and not (origin and origin.is_pointwise)


def describe_follow_up(fit: Fit, comparison: Comparison | None, frame: pd.DataFrame) -> Context:
    """Describe a table. One that does not record what it compares is shown without findings."""
    origin, title = get_origin(frame), frame.attrs.get("title", "Follow-up tests")
    if origin is not None and title == origin.format_title():
        title = origin.format_title(partial(labels.get_title, fit.design))
    context = {
        "title": title,
        "row_count": len(frame),
        "method": frame.attrs.get("method", ""),
        "notes": frame.attrs.get("notes", []),
        "compares_groups": bool(origin and comparison and comparison.factor in origin.term),
        "family": None,
        "risk_direction": None,
    }
    if frame.empty:
        return context
    is_wins = origin is not None and origin.kind == "wins"
    if origin and comparison and context["compares_groups"]:
        frame = _put_reference_second(frame, origin, comparison)
    if origin and is_wins and set(SHIFT_COLUMNS) <= set(frame) and len(fit.design.outcomes) == 1:
        frame = add_risk_differences(fit, frame, origin.better or "higher")
        context["risk_direction"] = origin.better if RISK_COLUMNS[0] in frame else None
    if origin is None or not {"p_adjusted", *ESTIMATE_COLUMNS} <= set(frame):
        heading = _ESTIMATE_HEADINGS.get(origin.kind if origin else "", "Estimate")
        return context | {"table": build_frame_table(fit, frame, heading)}
    frame = frame.drop(columns=["std_error", "statistic"], errors="ignore")
    if origin.is_pointwise:
        frame = frame.drop(columns="p_adjusted")
        return context | {"table": build_frame_table(fit, frame, "Difference")}
    if is_wins:
        table = build_frame_table(fit, frame, "Win probability", PROBABILITY_ROUNDING)
    else:
        table = build_frame_table(fit, frame, "Difference")
    return context | {"table": table, "family": _describe_family(fit, frame, origin)}


def _put_reference_second(
    frame: pd.DataFrame, origin: TableOrigin, comparison: Comparison
) -> pd.DataFrame:
    """Return `frame` with each row such as "placebo - drug" reversed, unless it is one-sided."""
    arms, is_wins = comparison.arms, origin.kind == "wins"
    if frame.index.names[-1] != "contrast" or not set(ESTIMATE_COLUMNS) <= set(frame):
        return frame
    reference, separator = arms.labels[comparison.reference_index], " vs " if is_wins else " - "
    others = "|".join(re.escape(arms.labels[index]) for index in comparison.treated_indices)
    pattern = rf"(?<![^(]){re.escape(reference)}{separator}({others})(?![^)])"
    contrasts = frame.index.get_level_values(-1)
    renamed = {
        label: re.sub(pattern, lambda match: match[1] + separator + reference, str(label), count=1)
        for label in contrasts
    }
    is_reversed = np.array([renamed[label] != str(label) for label in contrasts])
    if not is_reversed.any() or np.isinf(frame[ESTIMATE_COLUMNS]).any(axis=None):
        return frame
    opposite = {name: -frame[name] for name in ("statistic", "net_benefit") if name in frame}
    for (estimate, low, high), reverse in [
        (ESTIMATE_COLUMNS, lambda x: is_wins - x),
        (SHIFT_COLUMNS, lambda x: -x),
        (WIN_RATIO_COLUMNS, lambda x: 1 / x),
        (RATIO_COLUMNS, lambda x: 1 / x),
    ]:
        sources = {estimate: estimate, low: high, high: low}
        opposite |= {name: reverse(frame[x]) for name, x in sources.items() if x in frame}
    if {"wins", "losses"} <= set(frame):
        opposite |= {"wins": frame["losses"], "losses": frame["wins"]}
    if "win_odds" in frame:
        opposite["win_odds"] = 1 / frame["win_odds"]
    columns = {x: frame[x].mask(is_reversed, opposite[x]) for x in opposite if x in frame}
    return frame.assign(**columns).rename(index=renamed, level=frame.index.nlevels - 1)


def _describe_family(fit: Fit, frame: pd.DataFrame, origin: TableOrigin) -> Context:
    """Describe the direction of the comparisons that are significant after adjustment."""
    significant = frame[frame["p_adjusted"] <= fit.settings.alpha]
    smallest = significant["p_adjusted"].to_numpy().argsort(kind="stable")[:_MAX_REPORTED_CONTRASTS]
    reported = significant.iloc[np.sort(smallest)]
    is_wins, sides = origin.kind == "wins", _map_contrast_sides(fit.design, origin)
    keys = reported.index if reported.index.nlevels > 1 else zip(reported.index)
    findings = []
    for (*levels, contrast), estimate in zip(keys, reported["estimate"], strict=True):
        is_above = estimate > (0.5 if is_wins else 0.0)
        findings.append(
            {
                "locations": [
                    _format_level_location(fit.design, name, level)
                    for name, level in zip(frame.index.names[:-1], levels, strict=True)
                ],
                "contrast": format_level(contrast),
                "sides": sides.get(format_level(contrast)),
                "is_above_null": is_above,
                "is_first_higher": is_above != (origin.better == "lower"),
            }
        )
    return {
        "significant_count": len(significant),
        "findings": findings,
        "null_value": "½" if is_wins else "zero",
        "is_simultaneous": origin.kind == "posthoc",
        "figure": partial(plot_contrasts, fit=fit, table=frame),
    }


def _map_contrast_sides(design: Design, origin: TableOrigin) -> dict[str, tuple[str, str]]:
    """Map the label of each contrast of two levels to both sides, such as "in the drug group"."""
    if len(origin.term) > 1:
        return {}
    factor, separator = (
        design.get_factor(origin.term[0]),
        " vs " if origin.kind == "wins" else " - ",
    )
    levels = zip(factor.labels, labels.format_locations(design, factor), strict=True)
    return {
        f"{first}{separator}{second}": (first_side, second_side)
        for (first, first_side), (second, second_side) in permutations(levels, 2)
    }


def _format_level_location(design: Design, name: str, level: object) -> str:
    """Return "at week 4" for a level of a factor, and "for pain" for an outcome."""
    design, label = design.unadjusted, format_level(level)
    if design.has_factor(name) and label in (factor := design.get_factor(name)).labels:
        return labels.format_locations(design, factor)[factor.labels.index(label)]
    return f"for {labels.get_title(design, label)}"

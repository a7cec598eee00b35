"""Describe a plan for a trial protocol. The wording is in the templates `plan_*.jinja`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._version import __version__
from ..design import parse_formula
from ..diagnostics import Diagnostic, format_level
from ..reporting.formatting import format_percent
from ..reporting.rendering import render_blocks
from .generator import TrialColumns, TrialGenerator
from .plan import Plan
from .populations import CONTINUOUS_MARGINS, build_correlation_matrix
from .runner import NON_INFERIORITY_TERM, WIN_TERM

_METHOD_OPTIONS = frozenset(
    {
        "hypothesis",
        "effect",
        "resampling",
        "method",
        "alternative",
        "weight",
        "replicates",
        "strata",
    }
)
"""The options that the description of the analysis lists in parentheses."""
_TWO_GROUP_NAMES = ("the control group", "the treatment group")


@dataclass(frozen=True)
class PlanDescription:
    """The attributes are those of `SampleSizeResult`."""

    assumptions: dict[str, str]
    paragraph: str
    notes: list[Diagnostic]
    win_probability: float | None
    lost: float | None


def describe_plan(plan: Plan, n: Any, table: pd.DataFrame) -> PlanDescription:
    """Return the description of `plan` at the size `n`, where its power is `table`."""
    generator = None if plan.generate else plan.get_generator(n)
    analysis = plan.analysis
    is_resampled = not (
        analysis.period or analysis.cluster or plan.term in (WIN_TERM, NON_INFERIORITY_TERM)
    )
    context = {
        "spec": plan.spec,
        "analysis": analysis,
        "methods": {
            name: _format_levels(getattr(analysis, name))
            for name, value in plan.options.items()
            if name in _METHOD_OPTIONS and value is not None
        },
        "resample_count": analysis.resamples if is_resampled else 0,
        "baseline": format_level(plan.baseline_level),
        "trial": generator and _build_trial_context(plan, generator),
        "formula": None if generator else parse_formula(plan.formula),
        "seed": plan.settings.seed,
        "format_rate": lambda proportion: format_percent(round(proportion, 3)),
    }
    facts: Any = render_blocks("plan_assumptions", context)[0]
    assumptions = dict(facts.rows)
    context |= {
        "assumptions": assumptions,
        "n": _format_levels(n),
        "powers": table.to_dict("index"),
        "version": __version__,
    }
    paragraph: Any = render_blocks("plan_paragraph", context)[0]
    if generator is None:
        return PlanDescription(assumptions, paragraph.text, [], None, None)
    wins = generator.compute_win_probabilities()
    return PlanDescription(
        assumptions,
        paragraph.text,
        notes=list(plan.check_assumptions(generator)),
        win_probability=round(wins[0], 4) if len(wins) == 1 else None,
        lost=round(float(generator.missing_proportions[-1]), 3),
    )


def _build_trial_context(plan: Plan, generator: TrialGenerator) -> dict[str, Any]:
    spec, pilot, columns = plan.spec, plan.model.pilot, generator.columns
    visit_count, mortality = generator.visit_count, generator.mortality
    if pilot:
        root = pilot.population.root
        correlations = root[:, 0] @ root[:, :visit_count]
    else:
        correlations = build_correlation_matrix(spec, visit_count)[0]
    is_two_arm = not pilot and not spec.is_crossover and len(generator.sizes) == 2
    margin = None if pilot else CONTINUOUS_MARGINS.get(str(spec.distribution))
    return {
        "sizes": generator.sizes,
        "cluster_counts": generator.cluster_counts,
        "columns": columns,
        "groups": _TWO_GROUP_NAMES if is_two_arm else _name_groups(columns),
        "visits": _format_levels(columns.visit_levels),
        "baseline_index": plan.find_baseline(generator),
        "pilot": pilot and {"size": pilot.subject_count, "groups": _name_groups(pilot.columns)},
        "is_discrete": plan.model.population.is_discrete,
        "sd": margin and margin.sd,
        # Those of the first visit with each visit.
        "correlations": correlations.tolist(),
        "better": plan.model.better,
        "is_direction_specified": plan.options.get("better") is not None,
        # Adding zero turns −0 into 0.
        "shifts": (generator.shifts + 0.0).tolist(),
        "wins": generator.compute_win_probabilities(),
        "survivor_wins": generator.compute_win_probabilities(among_survivors=True),
        "deaths": (1 - mortality.survival[:, -1]).tolist() if mortality else [],
        "missingness": generator.missingness,
        "missing": generator.missing_proportions.tolist(),
        "overall_missing": float(np.mean(generator.missing_proportions)),
    }


def _format_levels(value: Any) -> list[str]:
    return list(map(format_level, value if isinstance(value, list | tuple) else [value]))


def _name_groups(columns: TrialColumns) -> list[str]:
    """Return names such as "group 2" and "the placebo group"."""
    return [
        f"{columns.group} {format_level(level)}"
        if isinstance(level, int | float | np.number) and not isinstance(level, bool)
        else f"the {format_level(level)} group"
        for level in columns.group_levels
    ]

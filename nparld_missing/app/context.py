"""What the steps of the form share, once the columns have their roles."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from ..diagnostics import format_level
from .roles import AnalysisForm, Roles


@dataclass
class StepContext:
    """The form, the roles, and the results of earlier steps.

    Attributes
    ----------
    outcome_key : hashable
        Identifies the quantity that is analysed. Each field about it depends on this.
    visits : tuple
        The analysed visits in their order; in a wide table, their columns.
    visit_levels : dict
        The level of each such column, where the table is reshaped by a pattern.
    """

    form: AnalysisForm
    roles: Roles
    outcome_key: Hashable
    visits: tuple[Any, ...] = ()
    baseline_visit: Any = None
    visit_levels: dict[str, str] = field(default_factory=dict)

    def format_level_option(self, factor: str, level: Any) -> Any:
        """Return the option for `level`, or for a tuple of levels; by `factor` if ambiguous."""
        if level is None:
            return None
        roles, table = self.roles, self.form.table
        renamed = self.visit_levels if factor == roles.visit else {}
        levels = [renamed.get(v, v) for v in (level if isinstance(level, tuple) else [level])]
        value = levels if len(levels) > 1 else levels[0]
        period = self.form.options.get("period")
        names = roles.arms, roles.inner, roles.visit, *roles.factors, period
        others = (name for name in names if name and name != factor and name in table.names)
        labels = {format_level(other) for name in others for other in table.list_levels(name)}
        return value if labels.isdisjoint(map(format_level, levels)) else {factor: value}

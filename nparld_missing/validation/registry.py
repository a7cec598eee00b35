"""The stages at which checks run. To add a check, decorate one function with a stage's `register`.

A check yields its warnings and notes, and raises `DesignError` for data that cannot be analysed.
For misread data it yields an error whose code is in `MISREADING_CHECKS`, which a user can ignore.
Names and words that it recognises belong in `design.patterns`.
"""

from collections.abc import Callable, Iterable, Sequence

from ..design.model import Design
from ..design.outcomes import Outcome
from ..design.rows import Rows
from ..diagnostics import Diagnostic
from .series import VisitSeries

type Check[**P] = Callable[P, Iterable[Diagnostic] | None]


class CheckRegistry[**P]:
    """The checks of one stage, all of which take the arguments `P`."""

    def __init__(self) -> None:
        self._checks: list[Check[P]] = []

    def register(self, check: Check[P]) -> Check[P]:
        self._checks.append(check)
        return check

    def run(self, *args: P.args, **kwargs: P.kwargs) -> list[Diagnostic]:
        """Run the checks in the order of their registration, and return their diagnostics."""
        return [found for check in self._checks for found in check(*args, **kwargs) or ()]


TABLE_CHECKS = CheckRegistry[[Rows]]()
"""Once for each table, without the outcomes."""

OUTCOME_CHECKS = CheckRegistry[[Rows, Sequence[Outcome]]]()
"""When the outcomes have been read, with one value for each row of the table."""

VISIT_CHECKS = CheckRegistry[[VisitSeries]]()
"""For each factor that holds visits, unless the data are simulated."""

OBSERVATION_CHECKS = CheckRegistry[[Rows, Design]]()
"""When the rows have been arranged by subject and cell."""

SUBJECT_CHECKS = CheckRegistry[[Rows, Design]]()
"""When the subjects have their columns and events. The baseline is still one of the visits."""

DESIGN_CHECKS = CheckRegistry[[Design]]()
"""On the complete design."""

"""The warnings and notes of a fit. `checks.registry` lists the checks of each scope."""

from ..diagnostics import Diagnostic
from .fit import Fit
lazy from .checks.registry import Scope, run_checks
lazy from .paired import PairedFit


def list_warnings(fit: Fit | PairedFit) -> list[Diagnostic]:
    """Return the diagnostics that affect the primary result."""
    if isinstance(fit, Fit):
        return [item for item in run_checks(fit, Scope.WARNINGS) if item.severity == "warning"]
    return fit.warnings


def list_notes(fit: Fit | PairedFit) -> list[Diagnostic]:
    """Return all diagnostics, including the warnings."""
    return run_checks(fit, Scope.NOTES) if isinstance(fit, Fit) else fit.notes


def list_screening_diagnostics(fit: Fit | PairedFit) -> list[Diagnostic]:
    """Return the diagnostics that a screen reports for each of its outcomes."""
    return run_checks(fit, Scope.SCREENING) if isinstance(fit, Fit) else fit.screening_diagnostics

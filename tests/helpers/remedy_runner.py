"""Run the cases of `remedy_cases` through the public interface."""

import importlib
from pathlib import Path

import pytest
from diagnostic_support import find_diagnostic, record_warnings

from nparld_missing import Analysis, DesignError, NparldError

CASES = [
    case
    for module in sorted(Path(__file__).with_name("remedy_cases").glob("[a-z]*.py"))
    for case in importlib.import_module(f"remedy_cases.{module.stem}").CASES
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.code)


def run_analysis(analysis, data):
    """Return the error or None, and every warning and note."""
    error, notes = None, []
    with record_warnings() as warnings:
        try:
            result = analysis.run(data)
            notes = [*result.notes, *list_follow_up_notes(analysis, result)]
        except NparldError as caught:
            error = caught
    return error, [*warnings, *notes]


def list_follow_up_notes(analysis, result):
    notes = []
    if analysis.posthoc:
        contrast = analysis.contrast or "tukey"
        notes += result.posthoc(analysis.posthoc, analysis.by, contrast).attrs["notes"]
    if isinstance(analysis.sensitivity, str):
        notes += result.sensitivity(analysis.sensitivity, deltas=analysis.deltas).notes
    return notes


def find_case_diagnostic(case, directory):
    """Return the case's diagnostic. The analysis runs once, for whichever test asks first."""
    if not hasattr(case, "diagnostic"):
        error, others = run_analysis(Analysis(**case.keys), case.get_source(directory))
        case.diagnostic = find_diagnostic([error, *others] if error else others, case.code)
    return case.diagnostic


def list_applicable_remedies(case, diagnostic):
    applicable = []
    for remedy in diagnostic.remedies:
        try:
            Analysis(**case.keys).with_remedy(remedy)
        except DesignError as error:
            assert error.code == "manual-remedy"
        else:
            applicable.append(remedy)
    return applicable

"""Assertions on the codes, fields and remedies of errors, warnings and notes."""

import warnings
from contextlib import contextmanager

import pytest

from nparld_missing import DesignError, FileWarning, InferenceWarning


def has_code(diagnostic, code, **fields):
    """Return whether an error, a warning or a note has this code and at least these fields."""
    return diagnostic.code == code and all(
        name in diagnostic.fields and diagnostic.fields[name] == value
        for name, value in fields.items()
    )


def get_codes(diagnostics):
    return [diagnostic.code for diagnostic in diagnostics]


def find_diagnostic(diagnostics, code, **fields):
    """Return the first diagnostic with this code and these fields, and fail if there is none."""
    matches = [diagnostic for diagnostic in diagnostics if has_code(diagnostic, code, **fields)]
    assert matches, f"no {code} {fields} in {[(d.code, d.fields) for d in diagnostics]}"
    return matches[0]


@contextmanager
def raises_code(code, error_type=DesignError, **fields):
    """Like `pytest.raises`, for an error with this code and these fields."""
    with pytest.raises(error_type) as caught:
        yield caught
    find_diagnostic([caught.value], code, **fields)


@contextmanager
def record_warnings():
    """Yield a list that holds the package's warnings once the block has ended."""
    recorded = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        warnings.simplefilter("always", FileWarning)
        yield recorded
    recorded += [w.message for w in caught if isinstance(w.message, InferenceWarning | FileWarning)]


@contextmanager
def warns_code(code, **fields):
    """Like `record_warnings`, and fail unless one warning has this code and these fields."""
    with record_warnings() as recorded:
        yield recorded
    find_diagnostic(recorded, code, **fields)


def get_remedy_options(diagnostic):
    """Return the (option, value) pairs that the remedies set. None removes an option."""
    return [(change.name, change.value) for change in _get_changes(diagnostic, "name")]


def get_remedy_filters(diagnostic):
    """Return the row filters among the remedies, as ("keep" or "drop", column, values)."""
    return [
        ("keep" if "Keep" in type(change).__name__ else "drop", change.column, list(change.values))
        for change in _get_changes(diagnostic, "column")
    ]


def _get_changes(diagnostic, attribute):
    return [
        change
        for remedy in diagnostic.remedies
        for change in getattr(remedy, "changes", [remedy])
        if hasattr(change, attribute)
    ]

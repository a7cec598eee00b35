"""The checks that show the data to be misread. Each raises, unless `ignore_checks` lists it."""

from collections.abc import Collection, Iterable

from .diagnostic import DesignError, Diagnostic
from .remedies import SetOption

MISREADING_CHECKS = frozendict(
    {
        "digest-mismatch": "analyse this file, and keep the saved digest",
        "imputed-rows": "analyse the marked rows as observations",
        "suspected-missing-code": "analyse those values as measurements",
        "non-visit-columns": "analyse those columns as visits",
        "mixed-units": "analyse the values without converting them",
        "detection-limit-as-missing": "count those results as missing",
        "incomplete-forms": "analyse the rows of incomplete forms too",
        "filtered-rows": "analyse all rows, including those that the filter excludes",
        "frequency-weights": "count each row once",
        "dates-among-numbers": "analyse those values as they are",
        "deaths-as-missing": "count those subjects as dropouts",
        "filter-removes-events": "count those subjects as dropouts",
        "unmatched-status": "count those statuses as no event",
        "value-after-event": "drop the values after each event",
        "followup-unit-mismatch": "take the follow-up times to be in the unit of the visits",
        "inverted-censoring-flag": "take the listed values as the events",
    }
)
"""Each code that `ignore_checks` accepts, and the description of the remedy that ignores it.

A check yields a `Diagnostic` of severity "error" with its corrections. On weaker evidence it may
yield a warning with the same code. docs/data.md lists these codes.
"""


def enforce_checks(
    diagnostics: Iterable[Diagnostic], ignored_codes: Collection[str] | None
) -> list[Diagnostic]:
    """Return `diagnostics` with the ignored ones as notes, or raise the first other error."""
    enforced = []
    for diagnostic in diagnostics:
        if diagnostic.code in (ignored_codes or ()) and diagnostic.severity != "note":
            diagnostic = diagnostic.copy_with(
                prefix=f"The check {diagnostic.code!r} was ignored. ", remedies=(), severity="note"
            )
            diagnostic.fields["is_ignored"] = True
        elif diagnostic.severity == "error":
            ignore = SetOption(
                "ignore_checks",
                [*(ignored_codes or ()), diagnostic.code],
                description=MISREADING_CHECKS[diagnostic.code],
            )
            raise DesignError.from_diagnostic(
                diagnostic.copy_with(remedies=[*diagnostic.remedies, ignore])
            )
        enforced.append(diagnostic)
    return enforced


def select_ignored(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the notes that `enforce_checks` made of ignored checks."""
    return [diagnostic for diagnostic in diagnostics if diagnostic.fields.get("is_ignored")]

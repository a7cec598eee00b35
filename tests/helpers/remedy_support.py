"""Apply a message's remedy to the call that raised it, as a user of Python would."""

from nparld_missing.diagnostics import PYTHON_FORMATTER, Option, RowFilter


def follow_remedy(remedy, formula, data, **options):
    """Return the formula, data and options after the remedy. A filter runs as printed."""
    changes = remedy.get_changes()
    assert changes, f"only the user can follow {remedy}"
    for change in changes:
        if isinstance(change, RowFilter):
            data = eval(
                PYTHON_FORMATTER.format_instruction(change).removeprefix("analyse "), {"data": data}
            )
        elif change.name == "formula":
            formula = change.value
        elif change.name == "split":
            data = eval(
                PYTHON_FORMATTER.format_option(Option(change.name, change.value)), {"df": data}
            )
        elif change.value is None:
            options.pop(change.name, None)
        elif isinstance(change.value, dict) and isinstance(options.get(change.name), dict):
            options[change.name] = options[change.name] | change.value
        else:
            options[change.name] = change.value
    return formula, data, options

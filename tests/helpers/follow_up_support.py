"""The unrounded follow-ups of an `Analysis`, which the public interface shows only in reports."""


def get_follow_ups(result):
    """Return the win-probability and post-hoc tables, and the sensitivity analyses."""
    options = result._record.report_options
    return options["posthoc"], options.get("sensitivity") or []

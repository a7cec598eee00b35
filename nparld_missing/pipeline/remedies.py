"""Apply a remedy to an analysis, and format remedies in the terms of its keys."""

from typing import override

from ..diagnostics import (
    PYTHON_FORMATTER,
    DesignError,
    FollowUp,
    Option,
    OptionFormatter,
    Remedy,
    RowFilter,
    SetOption,
    format_literal,
)
from ..options import AnalysisSpec
from ..preprocessing.filters import Filter


def is_applicable(remedy: Remedy) -> bool:
    """Return whether `remedy` has no placeholder, and changes only options of an analysis."""
    changes = remedy.get_changes()
    return bool(changes) and all(
        isinstance(change, RowFilter) or AnalysisSpec.find_declaration(change.name)
        for change in changes
    )


def apply_remedy[Spec: AnalysisSpec](spec: Spec, remedy: Remedy) -> Spec:
    """Return `spec` with the remedy's changes, or raise "manual-remedy"."""
    if not is_applicable(remedy):
        raise DesignError(
            code="manual-remedy",
            message="This remedy is not a change of an analysis's keys; apply it by hand.",
        )
    for change in remedy.get_changes():
        if isinstance(change, RowFilter):
            spec = spec.with_changes({"where": str(Filter.from_remedy(change))})
        elif declaration := AnalysisSpec.find_declaration(change.name):
            spec = spec.with_changes({declaration.name: change.value})
    return spec


class KeyFormatter(OptionFormatter):
    """For users of `Analysis`, whose keys differ from the functions' keywords in a few cases."""

    @override
    def format_option(self, option: Option) -> str:
        declaration = AnalysisSpec.find_declaration(option.name)
        if declaration is None:
            return PYTHON_FORMATTER.format_option(option)
        return f"{declaration.name}={'' if option.value is ... else format_literal(option.value)}"

    @override
    def format_follow_up(self, follow_up: FollowUp) -> str:
        is_key = AnalysisSpec.find_declaration(follow_up.name) is not None
        return f"{follow_up.name}=" if is_key else PYTHON_FORMATTER.format_follow_up(follow_up)

    @override
    def format_set_option(self, change: SetOption) -> str:
        if AnalysisSpec.find_declaration(change.name) is None:
            return ""
        if change.value is None:
            return f"omit {self.format_option(Option(change.name))}"
        return f"set {self.format_option(Option(change.name, change.value))}"

    @override
    def format_row_filter(self, change: RowFilter) -> str:
        return f"add the filter {format_literal(str(Filter.from_remedy(change)))} to where="


KEY_FORMATTER = KeyFormatter()

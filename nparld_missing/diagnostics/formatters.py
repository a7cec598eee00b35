"""Format a message and its remedies in the terms of one interface."""

from collections.abc import Iterable, Mapping
from typing import override

from .remedies import (
    TEST_FUNCTION_NAMES,
    CombinedRemedy,
    FollowUp,
    Identifiers,
    KeepRows,
    ManualStep,
    Message,
    MessagePart,
    Option,
    Remedy,
    Reshape,
    RowFilter,
    SetOption,
    SetReadOption,
    split_message,
)
from .text import (
    capitalize_first,
    format_count,
    format_level,
    format_list,
    format_literal,
    quote_level,
)


class OptionFormatter:
    """Format messages as prose that names no keyword or flag.

    A subclass overrides how its interface names an option and how its users set one.
    """

    def format_option(self, option: Option) -> str:
        if option.name == "test" and option.value is not ...:
            return f"the {option.value} test"
        name = f"the option “{option.name.removeprefix('n_').replace('_', ' ')}”"
        is_scalar = isinstance(option.value, str | int | float)
        return f"{name} ({format_level(option.value)})" if is_scalar else name

    def format_follow_up(self, follow_up: FollowUp) -> str:
        return f"the {follow_up.name.replace('_', ' ').replace('posthoc', 'post-hoc')} analysis"

    def format_identifiers(self, identifiers: Identifiers) -> str:
        plural = "" if len(identifiers.ids) == 1 else "s"
        return f"{identifiers.noun}{plural} {format_list(map(format_level, identifiers.ids))}"

    def format_set_option(self, change: SetOption) -> str:
        """Return the instruction that sets an option; empty if this interface cannot set it."""
        return ""

    def format_row_filter(self, change: RowFilter) -> str:
        values = ("blank" if value is None else quote_level(value) for value in change.values)
        verb = "keep only" if isinstance(change, KeepRows) else "drop"
        return f"{verb} the rows where {change.column!r} is {format_list(values, 8, 'or')}"

    def format_manual_step(self, step: ManualStep) -> str:
        return "" if step.python_only else self.format_message(step.instruction)

    def format_instruction(self, remedy: Remedy) -> str:
        """Return how to apply a remedy in this interface; empty if it cannot be applied here."""
        match remedy:
            case CombinedRemedy(changes):
                return ", and ".join(filter(None, map(self.format_instruction, changes)))
            case SetOption():
                return self.format_set_option(remedy)
            case RowFilter():
                return self.format_row_filter(remedy)
            case ManualStep():
                return self.format_manual_step(remedy)
        raise TypeError(f"remedy must be a known subclass of Remedy; got {remedy!r}.")

    def format_remedy(self, remedy: Remedy) -> str:
        """Return the remedy's description and instruction, without its condition."""
        return ": ".join(filter(None, [remedy.description, self.format_instruction(remedy)]))

    def format_message(self, message: Message, remedies: Iterable[Remedy] = ()) -> str:
        """Return the message, followed by one sentence for each remedy."""
        sentences = ["".join(map(self._format_part, split_message(message)))]
        for remedy in remedies:
            if not (advice := self.format_remedy(remedy)):
                continue
            if remedy.condition:
                sentences.append(f"If {remedy.condition}, {advice}.")
            elif len(sentences) > 1:
                sentences.append(f"Or {advice}.")
            else:
                sentences.append(f"{capitalize_first(advice)}.")
        return " ".join(sentences)

    def _format_part(self, part: MessagePart) -> str:
        match part:
            case Option():
                return self.format_option(part)
            case FollowUp():
                return self.format_follow_up(part)
            case Identifiers():
                return self.format_identifiers(part)
        return part


class ReportFormatter(OptionFormatter):
    """For the reader of a report, who cannot rerun the analysis and must not see subject ids."""

    @override
    def format_identifiers(self, identifiers: Identifiers) -> str:
        return format_count(len(identifiers.ids), identifiers.noun)

    @override
    def format_remedy(self, remedy: Remedy) -> str:
        return ""


class PythonFormatter(OptionFormatter):
    """For callers of the Python functions."""

    @override
    def format_option(self, option: Option) -> str:
        match option.name, option.value:
            case "test", str(test) if test in TEST_FUNCTION_NAMES:
                return TEST_FUNCTION_NAMES[test]
            case "formula", str(formula):
                return format_literal(formula)
            case "wide" | "wide_pattern" | "expand_counts" | "merge_spellings", _:
                return _format_accessor_call(option, {})
            case "split", patterns:
                pairs = patterns.items() if isinstance(patterns, Mapping) else [(..., ...)]
                arguments = (", ".join(map(format_literal, pair)) for pair in pairs)
                return "df" + "".join(f".nparld.split({text})" for text in arguments)
        value = "" if option.value is ... else format_literal(option.value)
        return f"{option.name}={value}"

    @override
    def format_follow_up(self, follow_up: FollowUp) -> str:
        return f"{follow_up.name}()"

    @override
    def format_set_option(self, change: SetOption) -> str:
        option = Option(change.name, change.value)
        if change.value is None:
            return f"omit {change.name}="
        if isinstance(change, SetReadOption):
            return f"pass {self.format_option(option)} to read_data"
        if isinstance(change, Reshape):
            return f"use {_format_accessor_call(option, change.arguments)}"
        if change.name == "formula":
            return f"use the formula {self.format_option(option)}"
        is_call = change.name in ("test", "wide", "wide_pattern", "split")
        return f"{'use' if is_call else 'pass'} {self.format_option(option)}"

    @override
    def format_row_filter(self, change: RowFilter) -> str:
        column = f"data[{format_literal(change.column)}]"
        values = [value for value in change.values if value is not None]
        keeps_rows = isinstance(change, KeepRows)
        if len(values) < len(change.values):
            # A blank is NaN in a table from read_data, but may be empty text in any other.
            mask = f"{column}.isna() | {column}.isin({format_literal([*values, ''])})"
            mask = mask if keeps_rows else f"~({mask})"
        elif len(values) == 1:
            mask = f"{column} {'==' if keeps_rows else '!='} {format_literal(values[0])}"
        else:
            mask = f"{'' if keeps_rows else '~'}{column}.isin({format_literal(values)})"
        return f"analyse data[{mask}]"

    @override
    def format_manual_step(self, step: ManualStep) -> str:
        return self.format_message(step.instruction)


def _format_accessor_call(option: Option, other_arguments: Mapping[str, str]) -> str:
    method = "to_long"
    if option.name in ("expand_counts", "merge_spellings"):
        method, first = option.name, format_literal(option.value)
    elif option.name == "wide":
        first = format_literal([...] if option.value is ... else option.value)
    else:
        first = f"pattern={format_literal(option.value)}"
    others = (f"{name}={format_literal(value)}" for name, value in other_arguments.items())
    return f"df.nparld.{method}({', '.join([first, *others])})"


PYTHON_FORMATTER = PythonFormatter()
REPORT_FORMATTER = ReportFormatter()

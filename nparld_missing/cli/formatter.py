"""Format remedies as flags that can be pasted into a shell."""

import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, override

from ..diagnostics import FollowUp, Option, OptionFormatter, Remedy, RowFilter, SetOption
from ..options import AnalysisSpec, OptionDeclaration
from ..pipeline.remedies import apply_remedy, is_applicable
from ..preprocessing.filters import Filter
from .flags import Flag, format_flags, parse_arguments


@dataclass
class FlagFormatter(OptionFormatter):
    """The flags that apply a remedy depend on the options that are already set, and where.

    Attributes
    ----------
    flag_values : mapping
        The options that the command line's flags specify, by name.
    saved : AnalysisSpec
        The options of the analysis file.
    space : str
        Replaces the spaces in flags, so that text wrapping keeps each on one line.
    """

    flag_values: Mapping[str, Any] = frozendict()
    saved: AnalysisSpec = field(default_factory=AnalysisSpec)
    space: str = " "

    @override
    def format_option(self, option: Option) -> str:
        declaration = AnalysisSpec.find_declaration(option.name)
        if option.name == "overwrite":
            return "--overwrite"
        if declaration is None:
            return super().format_option(option)
        if option.value is ... or option.value is None:
            return declaration.flag
        if option.name == "formula":
            return quote_argument(option.value).replace(" ", self.space)
        return self.join_flags(format_flags(declaration, option.value))

    @override
    def format_follow_up(self, follow_up: FollowUp) -> str:
        declaration = AnalysisSpec.find_declaration(follow_up.name)
        return declaration.flag if declaration else super().format_follow_up(follow_up)

    @override
    def format_set_option(self, change: SetOption) -> str:
        if change.name != "overwrite" and AnalysisSpec.find_declaration(change.name) is None:
            return ""
        text = self.format_option(Option(change.name, change.value))
        is_formula = change.name == "formula" and change.get_changes()
        return f"use the formula {text}" if is_formula else f"use {text}"

    @override
    def format_row_filter(self, change: RowFilter) -> str:
        return f"use {self.join_flags([('--where', str(Filter.from_remedy(change)))])}"

    @override
    def format_instruction(self, remedy: Remedy) -> str:
        added, removed = self._compute_flag_edits(remedy) if is_applicable(remedy) else ([], [])
        if added and removed:
            return f"use {self.join_flags(added)} in place of {self.join_flags(removed)}"
        if removed:
            return f"omit {self.join_flags(removed)}"
        return f"use {self.join_flags(added)}" if added else super().format_instruction(remedy)

    def join_flags(self, flags: Iterable[Flag]) -> str:
        """Return flags as they are typed in a shell."""
        return " ".join(map(_quote_flag, flags)).replace(" ", self.space)

    def _compute_flag_edits(self, remedy: Remedy) -> tuple[list[Flag], list[Flag]]:
        """Return the flags to append to the command line, and those to remove from it."""
        before = self.saved.with_changes(self.flag_values)
        after = apply_remedy(before, remedy)
        added: list[Flag] = []
        removed: list[Flag] = []
        for name, declaration in AnalysisSpec.get_declarations().items():
            value = getattr(after, name)
            if value == getattr(before, name):
                continue
            required = format_flags(declaration, value)
            if value is not None and declaration.merge is None:
                # The last flag wins, so an earlier one can stay.
                added += required
                continue
            current = format_flags(declaration, self.flag_values.get(name))
            removed += [flag for flag in current if flag not in required]
            retained = [flag for flag in current if flag in required]
            added += self._find_missing_flags(declaration, required, retained)
        return added, removed

    def _find_missing_flags(
        self, declaration: OptionDeclaration, required: list[Flag], retained: list[Flag]
    ) -> list[Flag]:
        """Return the flags that give `required`, together with `retained` and the analysis file."""
        name = declaration.name
        saved_flags = format_flags(declaration, getattr(self.saved, name))
        missing = [flag for flag in required if flag not in retained + saved_flags]
        texts = [text for _, text in retained + missing]
        result = self.saved.with_changes(
            {name: parse_arguments(declaration, texts)} if texts else {}
        )
        if set(format_flags(declaration, getattr(result, name))) == set(required):
            return missing
        return [("--without", name), *(flag for flag in required if flag not in retained)]


def _quote_flag(flag: Flag) -> str:
    name, *arguments = flag
    # argparse would take such an argument for a flag, unless "=" joins the two.
    if len(arguments) == 1 and re.match("--?[A-Za-z]", arguments[0]):
        return f"{name}={quote_argument(arguments[0])}"
    return " ".join([name, *map(quote_argument, arguments)])


def quote_argument(text: str) -> str:
    """Return `text` as one shell word, whose end is clear even before a full stop."""
    if shlex.quote(text) == text and text[-1].isalnum() and not text.startswith("="):
        return text
    # Windows has only double quotes, inside which other shells would expand these characters.
    if re.search(r'[$`"\\]|!(?!=)', text):
        return shlex.quote(text)
    return f'"{text}"'

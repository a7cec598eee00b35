"""The parts of a message that each interface formats differently, and the remedies.

An option is identified by its keyword in the Python functions, such as `n_resamples`. Some options
of an `Analysis` are no such keyword: `test`, `formula`, and those that prepare the table, such as
`wide`, `split` and `expand_counts`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from string.templatelib import Template, convert
from typing import Any

TEST_FUNCTION_NAMES = frozendict(
    rank="rank_rm", mean="mean_rm", multivariate="rank_mv", paired="paired_test"
)


@dataclass(frozen=True)
class Option:
    """A mention of an option, with its value unless that is an ellipsis."""

    name: str
    value: Any = ...


@dataclass(frozen=True)
class FollowUp:
    """A mention of a result's method, such as `sensitivity`."""

    name: str


@dataclass(frozen=True)
class Identifiers:
    """A mention of subjects or clusters: "subjects 3 and 7", but in a report "2 subjects"."""

    ids: Sequence[Any]
    noun: str = "subject"


type MessagePart = str | Option | FollowUp | Identifiers
type Message = str | Template | tuple[MessagePart, ...]
"""Plain text, a t-string that interpolates mentions, or the parts of either."""


def split_message(message: Message) -> tuple[MessagePart, ...]:
    """Return the parts of a message, with every interpolation but the mentions converted to text.

    An interpolated t-string is spliced in, so that a message can be built from clauses.
    """
    if isinstance(message, tuple):
        return message
    if isinstance(message, str):
        return (str(message),)
    parts: list[MessagePart] = []
    for item in message:
        if isinstance(item, str):
            parts.append(item)
        elif isinstance(item.value, Template):
            parts += split_message(item.value)
        elif isinstance(item.value, Option | FollowUp | Identifiers):
            parts.append(item.value)
        else:
            parts.append(format(convert(item.value, item.conversion), item.format_spec))
    return tuple(parts)


@dataclass(frozen=True, kw_only=True)
class Remedy:
    """Something that ends a diagnostic. Both clauses lack a full stop, and name no keyword or id.

    Attributes
    ----------
    condition : str
        When this remedy is the right one: "both are real measurements".
    description : str
        Its effect, in the imperative: "adjust for age". Buttons show this.
    """

    condition: str = ""
    description: str = ""

    def get_changes(self) -> Sequence[SetOption | RowFilter]:
        """Return the changes that apply the remedy; none if only the user can apply it."""
        return ()


@dataclass(frozen=True)
class SetOption(Remedy):
    """Set an option. A dict is merged into the current value, and None removes the option.

    An ellipsis, alone or inside a list or dict, is a placeholder for the user to fill in.
    """

    name: str
    value: Any = ...

    def get_changes(self) -> Sequence[SetOption]:
        return () if _has_placeholder(self.value) else (self,)


@dataclass(frozen=True)
class SetReadOption(SetOption):
    """Set an option of `read_data`."""


@dataclass(frozen=True)
class Reshape(SetOption):
    """Set `wide`, `wide_pattern`, `expand_counts` or `merge_spellings`.

    `arguments` are the other arguments that the method of `df.nparld` needs. An `Analysis` takes
    them from its formula.
    """

    arguments: Mapping[str, str] = frozendict()


@dataclass(frozen=True)
class RowFilter(Remedy):
    """Select rows by their value in `column`. None among `values` stands for a blank."""

    column: str
    values: Sequence[Any]

    def get_changes(self) -> Sequence[RowFilter]:
        return (self,)


class KeepRows(RowFilter):
    """Keep only the rows that have one of the values."""


class DropRows(RowFilter):
    """Drop the rows that have one of the values."""


@dataclass(frozen=True)
class CombinedRemedy(Remedy):
    """Several changes that only work together."""

    changes: Sequence[SetOption | RowFilter]

    def get_changes(self) -> Sequence[SetOption | RowFilter]:
        return self.changes if all(change.get_changes() for change in self.changes) else ()


@dataclass(frozen=True)
class ManualStep(Remedy):
    """Something that only the user can do, in the imperative: "correct those rows".

    With `python_only`, the CLI and the web app omit it.
    """

    instruction: Message
    python_only: bool = False

    def __post_init__(self) -> None:
        # A t-string compares by identity, and keeps its interpolated objects alive.
        object.__setattr__(self, "instruction", split_message(self.instruction))


def combine_changes(changes: Sequence[SetOption], description: str, condition: str = "") -> Remedy:
    """Return one remedy that makes all `changes`: a plain `SetOption` if there is only one."""
    if len(changes) == 1:
        return replace(changes[0], description=description, condition=condition)
    return CombinedRemedy(tuple(changes), description=description, condition=condition)


def _has_placeholder(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_has_placeholder, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_has_placeholder, value))
    return value is ...


USE_RANKS = SetOption("test", "rank", description="analyse the ranks")
"""The remedy wherever data or options rule out a test of means."""

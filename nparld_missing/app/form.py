"""Fields, and the values that the user has entered for them.

An entry is stored under its field's name and under the values that the field depends on. If one of
those changes, the lookup fails and the field is asked again; if it changes back, so does the entry.
A form is therefore built in one pass, and nothing has to be invalidated.
"""

import hashlib
import math
import tomllib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any, Literal

from ..diagnostics import DesignError, Diagnostic, capitalize_first, format_level, format_list
from ..options.declaration import OptionDeclaration, iterate_alternatives

type Control = Literal["select", "radio", "subset", "order", "flag", "number", "text", "filters"]
type Choices = Mapping[Any, str]
"""The label of each value."""
type EntryKey = tuple[str, Hashable]
"""A field's name, and the values that it depends on."""
type Entries = dict[EntryKey, Any]

UNSET: Any = ...
FIELD_TEXTS: dict[str, dict[str, dict[str, Any]]] = tomllib.loads(
    (files(__package__) / "fields.toml").read_text(encoding="utf-8")
)


def compute_token(value: Any) -> str:
    """Return the name of a value in the browser. The text "4" and the level 4 have the same."""
    if isinstance(value, Mapping):
        value = tuple(sorted(value.items()))
    if isinstance(value, tuple):
        value = tuple(map(compute_token, value))
    elif value is not None:
        value = format_level(value)
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def label_levels(levels: Iterable[Any]) -> dict[Any, str]:
    return {level: format_level(level) for level in levels}


def select_choices(values: Iterable[Any], choices: Iterable[Any]) -> tuple[Any, ...]:
    """Return the choices that `values` name, in the order of `values`."""
    by_token = {compute_token(choice): choice for choice in choices}
    tokens = dict.fromkeys(map(compute_token, values))
    return tuple(by_token[token] for token in tokens if token in by_token)


@dataclass(kw_only=True)
class Field:
    """One control, with the value that is in effect.

    Attributes
    ----------
    is_missing : bool
        The field is required and has no value.
    error : str
        Why the entry is invalid. The entry stays in the control.
    reset_reason : str
        Says that an earlier entry is not in effect.
    guess_reason : str
        Set if the value is a guess and not an entry.
    """

    key: EntryKey
    section: str
    control: Control
    label: str
    help: str
    value: Any
    choices: Choices = frozendict()
    is_missing: bool = False
    error: str = ""
    reset_reason: str = ""
    guess_reason: str = ""
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.key[0]

    @property
    def id(self) -> str:
        return f"field-{compute_token((self.section, self.key))}"

    @property
    def is_pending(self) -> bool:
        return self.is_missing or bool(self.error)

    def parse_input(self, text: str, is_checked: bool, entry: Any) -> Any:
        """Return the entry that results from the browser's input, which is text or tokens."""
        if self.control in ("number", "text"):
            return text.strip()
        if self.control == "flag":
            return is_checked
        by_token = {compute_token(choice): choice for choice in self.choices}
        values = tuple(by_token[token] for token in text.split() if token in by_token)
        if not values:
            return entry
        if self.control in ("subset", "filters"):
            # The other items stay, even those that are not among the choices at present.
            others = (v for v in (() if entry is UNSET else entry) if compute_token(v) != text)
            return (*others, *values) if is_checked else tuple(others)
        return values if self.control == "order" else values[0]


class Form:
    """The fields of one pass. Each `ask_` method adds a field, and returns its value in effect.

    Their `depends_on` holds the values that an entry is valid for. Other keywords replace the
    field's texts. The name "scale pain" has the texts of "scale", with "pain" in its label.

    Parameters
    ----------
    texts : mapping
        A table of fields.toml.
    presets : mapping
        Values by field name. Each becomes an entry when its field is asked.
    """

    def __init__(
        self, texts: Mapping[str, Any], entries: Entries, presets: Mapping[str, Any] = frozendict()
    ) -> None:
        self.entries = dict(entries)
        self.fields: dict[str, Field] = {}
        self._texts, self._presets = texts, presets

    @property
    def pending_fields(self) -> list[Field]:
        return [item for item in self.sort_fields() if item.is_pending]

    def sort_fields(self) -> list[Field]:
        """Return the fields in the order of fields.toml, which is that of the web app."""
        stems = list(self._texts)
        return sorted(self.fields.values(), key=lambda f: stems.index(f.name.partition(" ")[0]))

    def has_value(self, name: str) -> bool:
        return name in self.fields and not self.fields[name].is_pending

    def get_entry(self, name: str, depends_on: Hashable = (), default: Any = UNSET) -> Any:
        if name in self._presets:
            self.entries[name, depends_on] = self._presets[name]
        return self.entries.get((name, depends_on), default)

    def get_choices(self, name: str) -> dict[Any, str]:
        """Return the fixed choices of a field. In fields.toml, the empty key stands for None."""
        choices = self._texts[name.partition(" ")[0]].get("choices", {})
        return {value or None: label for value, label in choices.items()}

    def ask_choice(
        self,
        name: str,
        choices: Choices | None = None,
        *,
        default: Any = UNSET,
        guess_reason: str = "",
        depends_on: Hashable = (),
        **texts: Any,
    ) -> Any:
        """Ask for one of `choices`. Without a `default`, the field is required."""
        choices = self.get_choices(name) if choices is None else choices
        entry = self.get_entry(name, depends_on)
        matches = () if entry is UNSET else select_choices([entry], choices)
        value = matches[0] if matches else default
        added = self._add_field(name, depends_on, "select", value, choices=choices, **texts)
        added.is_missing = value is UNSET
        if not matches and value is not UNSET:
            added.guess_reason = guess_reason
            if entry is not UNSET and entry is not None:
                added.reset_reason = "The earlier choice is not available."
        return None if value is UNSET else value

    def ask_subset(
        self,
        name: str,
        choices: Choices,
        *,
        is_required: bool = False,
        depends_on: Hashable = (),
        **texts: Any,
    ) -> tuple[Any, ...]:
        """Ask for any number of `choices`, which are returned in the order of their selection."""
        entry = self.get_entry(name, depends_on, ())
        values = select_choices(entry, choices)
        unavailable = [v for v in entry if isinstance(v, str) and not select_choices([v], values)]
        if choices or is_required or unavailable:
            added = self._add_field(name, depends_on, "subset", values, choices=choices, **texts)
            added.is_missing = is_required and not values
            if unavailable:
                added.reset_reason = (
                    f"Not available here, and so not used: {format_list(unavailable)}."
                )
        return values

    def ask_order(
        self, name: str, levels: Sequence[Any], *, is_known: bool, depends_on: Hashable
    ) -> tuple[tuple[Any, ...], bool]:
        """Return `levels` in their order, and whether the user specified it.

        Unless the order `is_known`, it must be confirmed. An empty entry accepts it as it is.
        """
        entry = self.get_entry(name, depends_on)
        specified = () if entry is UNSET else select_choices(entry, levels)
        ordered = tuple(dict.fromkeys([*specified, *levels]))
        added = self._add_field(name, depends_on, "order", ordered, choices=label_levels(ordered))
        # A level that appeared after the user ordered the others has no confirmed position.
        is_partial = bool(specified) and specified != ordered
        added.is_missing = is_partial or not (is_known or specified or entry == ())
        return ordered, bool(specified)

    def ask_flag(
        self, name: str, *, default: bool = False, depends_on: Hashable = (), **texts: Any
    ) -> bool:
        value = bool(self.get_entry(name, depends_on, default))
        self._add_field(name, depends_on, "flag", value, **texts)
        return value

    def ask_text(
        self,
        name: str,
        *,
        default: str = "",
        is_required: bool = False,
        depends_on: Hashable = (),
        **texts: Any,
    ) -> str | None:
        text = self.get_entry(name, depends_on, default) or ""
        added = self._add_field(name, depends_on, "text", text, **texts)
        added.is_missing = is_required and not text
        return text or None

    def ask_number(
        self,
        name: str,
        *,
        default: float | None = None,
        is_required: bool = False,
        depends_on: Hashable = (),
        **texts: Any,
    ) -> float | None:
        """Ask for a number within the field's `limits`. An invalid entry is returned as None."""
        entry = self.get_entry(name, depends_on, default)
        text = "" if entry is None else format_level(entry)
        added = self._add_field(name, depends_on, "number", text, **texts)
        if not text:
            added.is_missing = is_required
            return None
        low, high = self._texts[name].get("limits", (-math.inf, math.inf))
        try:
            # A seed may have more digits than a float holds.
            number = int(text) if text.isdecimal() else float(text)
        except ValueError:
            added.error = f"Enter a number, with a point as the decimal mark; got {text!r}."
            return None
        if not low <= number <= high:
            added.error = f"Enter a number from {low:,} to {high:,}; got {text}."
            return None
        return number

    def ask_declared(self, declaration: OptionDeclaration, **keywords: Any) -> Any:
        """Ask for an option, with the control, default and validation of its declaration."""
        name = keywords.pop("name", declaration.name)
        if "help" not in self._texts[name]:
            keywords.setdefault("help", f"{capitalize_first(declaration.help)}.")
        if list(iterate_alternatives(declaration.annotation)) == [str]:
            return self.ask_text(name, **keywords)
        keywords.setdefault("default", declaration.default)
        if declaration.choices:
            choices = {word: capitalize_first(word) for word in declaration.choices}
            own_choices = self.get_choices(name)
            choices = own_choices | {k: v for k, v in choices.items() if k not in own_choices}
            return self.ask_choice(name, choices, **keywords)
        number = self.ask_number(name, **keywords)
        try:
            return None if number is None else declaration.validate(number)
        except DesignError as error:
            self.fields[name].error = "This" + "".join(map(str, error.diagnostic.message[1:]))
            return None

    def _add_field(
        self, name: str, depends_on: Hashable, control: Control, value: Any, **details: Any
    ) -> Field:
        stem, _, subject = name.partition(" ")
        texts = self._texts[stem]
        details.setdefault("label", texts["label"].replace("{}", subject))
        details.setdefault("help", texts.get("help", ""))
        self.fields[name] = added = Field(
            key=(name, depends_on),
            section=texts["section"],
            control=texts.get("control", control),
            value=value,
            **details,
        )
        earlier_entries = (entry for key, entry in self.entries.items() if key[0] == name)
        if added.key not in self.entries and any(earlier_entries):
            added.reset_reason = "This was reset, because it depends on something that changed."
        return added

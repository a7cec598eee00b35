"""Generate flags from option declarations, and convert between their text and option values.

The syntax of a flag follows from its option's type: A,B for a list, and NAME=VALUE for a mapping.
`_PARSERS` and `_format_arguments` hold the exceptions.
"""

import argparse
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from itertools import chain
from typing import Any, Literal, get_args, get_origin

from ..design import parse_formula
from ..diagnostics import DesignError, Option, format_level
from ..options import OptionDeclaration
from ..options.declaration import describe_type, iterate_alternatives
from ..options.spec import split_missing_codes
from ..options.syntax import join_list, parse_assignment, quote_item, split_list
from ..options.types import Levels, TextByOutcome

type Flag = tuple[str, ...]
"""A flag and its arguments, before shell quoting."""

_MAX_CHOICES_IN_METAVAR = 4
_MAX_EXACT_NUMBER = 1e15
_METAVARS = frozendict(
    file="PATH", na="[COLUMN=]A,B", where="COLUMN=A,B", skiprows="N|N,M|none", sep="CHARACTER"
)
_METAVARS_BY_TYPE = frozendict({str: "TEXT", int: "N", float: "X", Hashable: "LEVEL"})


def add_flags(
    parser: argparse.ArgumentParser,
    declarations: Iterable[OptionDeclaration],
    heading_prefix: str = "",
) -> None:
    """Add a flag for each option. The flags store text, which `parse_flags` converts."""
    # argparse recognises only single negative numbers, and would take -99,-88 for a flag.
    parser._negative_number_matcher = re.compile(r"-(?!-?[A-Za-z])")
    groups = {}
    for declaration in declarations:
        if declaration.group not in groups:
            groups[declaration.group] = parser.add_argument_group(
                heading_prefix + declaration.group
            )
        _add_flag(groups[declaration.group], declaration)


def _add_flag(group: argparse._ArgumentGroup, declaration: OptionDeclaration) -> None:
    names, alternatives = [declaration.flag], list(iterate_alternatives(declaration.annotation))
    if declaration.keyword == f"n_{declaration.name}":
        names.append(f"--n-{declaration.name}")
    settings: dict[str, Any] = {"help": _format_help(declaration)}
    if alternatives == [bool]:
        group.add_argument(*names, action=argparse.BooleanOptionalAction, **settings)
        return
    settings["metavar"] = _METAVARS.get(declaration.name) or _format_metavar(alternatives[0])
    if bool in alternatives:
        group.add_argument(*names, nargs="?", const=True, **settings)
        group.add_argument(
            f"--no-{declaration.flag[2:]}",
            dest=declaration.name,
            action="store_false",
            default=None,
            help="omit it, even where a report would add it",
        )
    elif declaration.name == "wide":
        group.add_argument(*names, nargs="+", **settings)
    else:
        group.add_argument(*names, action="append" if declaration.merge else "store", **settings)


def _format_metavar(alternative: Any) -> str:
    origin, arguments = get_origin(alternative), get_args(alternative)
    if origin is Literal:
        return f"{{{','.join(arguments)}}}" if len(arguments) <= _MAX_CHOICES_IN_METAVAR else "NAME"
    if origin is Mapping:
        return f"NAME={_format_metavar(next(iterate_alternatives(arguments[1])))}"
    return "A,B" if origin is Sequence else _METAVARS_BY_TYPE[alternative]


def _format_help(declaration: OptionDeclaration) -> str:
    clauses = [declaration.help]
    if len(declaration.choices) > _MAX_CHOICES_IN_METAVAR:
        clauses.append(f"one of {', '.join(declaration.choices)}")
    if declaration.default is not None:
        clauses.append(f"default: {_format_argument(declaration.default)}")
    if declaration.merge is not None:
        clauses.append("may be repeated")
    return "; ".join(clauses).replace("%", "%%")


def parse_flags(
    arguments: argparse.Namespace,
    declarations: Iterable[OptionDeclaration],
    formula: str | None = None,
) -> dict[str, Any]:
    """Return the validated options that the flags specify, by name.

    The formula decides whether NAME=VALUE names a factor, or is a level with an equals sign.
    """
    values = {}
    for declaration in declarations:
        argument = getattr(arguments, declaration.name)
        if isinstance(argument, bool):
            values[declaration.name] = argument
        elif argument is not None:
            texts = [argument] if isinstance(argument, str) else argument
            value = parse_arguments(declaration, texts, formula)
            is_level = Hashable in iterate_alternatives(declaration.annotation)
            if is_level and formula is not None and isinstance(value, Mapping):
                value = value if next(iter(value)) in parse_formula(formula).factors else argument
            values[declaration.name] = value
    return values


def parse_arguments(
    declaration: OptionDeclaration, texts: Sequence[str], formula: str | None = None
) -> Any:
    """Return the validated value of a flag that was given once for each of `texts`."""
    if declaration.name == "wide" and len(texts) > 1:
        # In the form "--wide A B", a name may contain commas.
        return declaration.validate(texts)
    values = [_parse_argument(declaration, text) for text in texts]
    if all(isinstance(value, list) for value in values):
        return declaration.validate(list(chain(*values)))
    if declaration.name == "events" and any(isinstance(value, list) for value in values):
        raise DesignError(
            code="invalid-option",
            message=t"{Option('events')} must name a time column for every event or for none.",
            fields={"option": "events"},
        )
    if len(values) > 1 and formula is not None and (outcomes := parse_formula(formula).outcomes):
        # Among labels that name their outcomes, one that names none is the first outcome's.
        values = [
            {outcomes[0].text: value} if isinstance(value, str) else value for value in values
        ]
    return declaration.validate(
        reduce(declaration.merge, values) if declaration.merge else values[0]
    )


def _parse_argument(declaration: OptionDeclaration, text: str) -> Any:
    try:
        if declaration.name in _PARSERS:
            return _PARSERS[declaration.name](text)
        return _parse_typed_text(text, declaration.annotation)
    except ValueError, ZeroDivisionError:
        first = next(iterate_alternatives(declaration.annotation))
        is_mapping = get_origin(first) is Mapping
        expected = _format_metavar(first) if is_mapping else describe_type(declaration.annotation)
        raise DesignError(
            code="invalid-option",
            message=t"{Option(declaration.keyword)} must be {expected}; got {text!r}.",
            fields={"option": declaration.keyword},
        ) from None


def _parse_typed_text(text: str, annotation: Any) -> Any:
    """Return the first alternative of `annotation` that `text` spells, or raise `ValueError`."""
    # Any text could be a level, so NAME=VALUE is tried first.
    alternatives = sorted(
        iterate_alternatives(annotation), key=lambda item: get_origin(item) is not Mapping
    )
    for alternative in alternatives:
        origin, arguments = get_origin(alternative), get_args(alternative)
        with suppress(ValueError):
            if origin is Mapping:
                return _parse_mapping(text, arguments[1])
            if origin is Sequence:
                # A final comma marks a list of one.
                items = split_list(text.strip().removesuffix(","))
                return [_parse_typed_text(item, arguments[0]) for item in items]
            if origin is Literal or alternative is str:
                return text
            if alternative is Hashable:
                return _parse_level(text)
            if alternative in (int, float):
                return alternative(text)
    raise ValueError(text)


def _parse_mapping(text: str, value_annotation: Any) -> dict[str, Any]:
    assignment = parse_assignment(text)
    if assignment is None or assignment.operator != "=" or not assignment.value.strip():
        raise ValueError(text)
    return {assignment.name: _parse_typed_text(assignment.value.strip(), value_annotation)}


def _parse_level(text: str) -> str | int | float:
    """Return a number only if that loses nothing, since "007" and "1.10" may be labels."""
    for number_type in (int, float):
        with suppress(ValueError):
            number = number_type(text)
            if abs(number) < _MAX_EXACT_NUMBER and format_level(number) == text:
                return number
    return text


def _parse_missing_codes(text: str) -> list[Any]:
    if parse_assignment(text) is None:
        return _parse_typed_text(text, Levels)
    return [_parse_mapping(text, Levels)]


def _parse_visits(text: str) -> Any:
    def unwrap(levels: list[Any]) -> Any:
        return levels[0] if len(levels) == 1 else levels

    value = _parse_typed_text(text, Mapping[str, Levels] | Levels)
    if isinstance(value, Mapping):
        return {factor: unwrap(levels) for factor, levels in value.items()}
    return unwrap(value)


def _parse_pairs(text: str, value_annotation: Any) -> dict[str, Any]:
    """Parse A=X, or A=X,B=Y."""
    items = split_list(text) if text.count("=") > 1 else [text]
    return {**_parse_mapping(item, value_annotation) for item in items}


def _parse_events(text: str) -> Any:
    return _parse_pairs(text, str) if parse_assignment(text) else _parse_typed_text(text, Levels)


def _parse_contrast(text: str) -> Any:
    """Parse "dunnett", "FACTOR=dunnett" or "NAME=LEVEL:WEIGHT,LEVEL:WEIGHT"."""
    if (assignment := parse_assignment(text)) is None or ":" not in assignment.value:
        return _parse_typed_text(text, Mapping[str, str] | str)
    items = [item.rpartition(":") for item in split_list(assignment.value)]
    weights = {level.strip(): float(Fraction(weight)) for level, _, weight in items}
    if len(weights) < len(items):
        raise ValueError(text)
    return {assignment.name: weights}


def _parse_skipped_rows(text: str) -> Any:
    if text.strip().lower() in ("", "none"):
        return []
    return _parse_typed_text(text, int | Sequence[int])


def _parse_outcome_text(text: str) -> Any:
    # In "pain (0=none)", the equals sign is part of the label.
    name = text.partition("=")[0]
    return text if name.count("(") > name.count(")") else _parse_typed_text(text, TextByOutcome)


_PARSERS: Mapping[str, Callable[[str], Any]] = frozendict(
    where=lambda text: [text],
    subject=str,
    sep=lambda text: text.replace("\\t", "\t"),
    na=_parse_missing_codes,
    skiprows=_parse_skipped_rows,
    at=_parse_visits,
    contrast=_parse_contrast,
    events=_parse_events,
    intercurrent=lambda text: _parse_pairs(text, str),
    visit_times=lambda text: _parse_pairs(text, int | float),
    outcome_label=_parse_outcome_text,
    outcome_unit=_parse_outcome_text,
)


def format_flags(declaration: OptionDeclaration, value: Any) -> list[Flag]:
    """Return the flags that set an option to `value`, which may contain placeholders."""
    if value is None:
        return []
    if isinstance(value, bool):
        return [(declaration.flag if value else f"--no-{declaration.flag[2:]}",)]
    return [(declaration.flag, text) for text in _format_arguments(declaration.name, value)]


def _format_arguments(name: str, value: Any) -> list[str]:
    match name, value:
        case "where", [*filters]:
            return filters
        case "na", _:
            global_codes, codes_by_column = split_missing_codes(value)
            global_arguments = [_format_argument(global_codes)] if global_codes else []
            return global_arguments + _format_arguments("", codes_by_column)
        case "skiprows", []:
            return ["none"]
        case "skiprows", [row]:
            return [f"{row},"]
        case "sep", "\t":
            return ["\\t"]
        case _, Mapping():
            return [f"{quote_item(key)}={_format_argument(item)}" for key, item in value.items()]
    return [_format_argument(value)]


def _format_argument(value: Any) -> str:
    if isinstance(value, Mapping):
        return join_list([f"{level}:{format_level(weight)}" for level, weight in value.items()])
    if isinstance(value, list | tuple):
        return "A,B,..." if list(value) == [...] else join_list(value)
    return "..." if value is ... else format_level(value)

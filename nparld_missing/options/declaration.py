"""Declare options as dataclass fields, and validate their values against their annotations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from types import NoneType
from typing import (
    Annotated,
    Any,
    Literal,
    Self,
    TypeAliasType,
    Union,
    get_args,
    get_origin,
    is_typeddict,
)

from pydantic import TypeAdapter, ValidationError

from ..diagnostics import (
    DesignError,
    ManualStep,
    Option,
    format_levels,
    format_literal,
    suggest_names,
)
from .types import normalize_value, thaw_value

_MAX_VALUE_CHARACTERS = 200
_TYPE_DESCRIPTIONS = frozendict(
    {str: "text", int: "a whole number", float: "a number", bool: "true or false"}
)
_RANGE_ERRORS = ("greater_than", "greater_than_equal", "less_than", "less_than_equal")


@dataclass(frozen=True, kw_only=True)
class OptionDeclaration:
    """One option, from which its keyword, TOML key, flag and plain control are generated.

    Attributes
    ----------
    name : str
        The field, the TOML key and, with hyphens, the flag.
    keyword : str
        Its name in the Python functions and in remedies, such as "n_resamples" for "resamples".
    group : str
        Its heading in the CLI's help.
    default : object
        What `OptionSet.with_defaults` fills in; None if no single value is the default.
    tests : tuple of str or None
        The values of `test` that accept it; None for all.
    merge : callable or None
        Combines a current and a new value. Such an option's flag may be repeated.
    """

    name: str
    annotation: Any
    keyword: str
    group: str
    help: str
    default: Any
    tests: tuple[str, ...] | None
    merge: Callable[[Any, Any], Any] | None

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    @cached_property
    def choices(self) -> tuple[str, ...]:
        return list_choices(self.annotation)

    def is_for_test(self, test: str | None) -> bool:
        return self.tests is None or (test or "rank") in self.tests

    def validate(self, value: Any) -> Any:
        """Return the frozen, normalised value, or raise "invalid-option"."""
        return validate_option(self.keyword, value, self.annotation)


def declare_option(
    group: str,
    help: str,
    *,
    default: Any = None,
    keyword: str | None = None,
    tests: tuple[str, ...] | None = None,
    merge: Callable[[Any, Any], Any] | None = None,
) -> Any:
    """Return a field of an `OptionSet`. See `OptionDeclaration` for the parameters."""
    metadata = {"group": group, "help": help, "default": default, "keyword": keyword}
    return field(default=None, metadata=metadata | {"tests": tests, "merge": merge})


@dataclass(frozen=True, kw_only=True, repr=False)
class OptionSet:
    """Validated options. A field is None unless the user specified it; see `with_defaults`."""

    def __post_init__(self) -> None:
        declarations = self.get_declarations()
        for name, value in self.get_specified().items():
            object.__setattr__(self, name, declarations[name].validate(value))

    def __repr__(self) -> str:
        pairs = (f"{name}={thaw_value(value)!r}" for name, value in self.get_specified().items())
        return f"{type(self).__name__}({', '.join(pairs)})"

    @classmethod
    @cache
    def get_declarations(cls) -> frozendict[str, OptionDeclaration]:
        """Return the options by name, in the order of their declaration."""
        return frozendict(
            (item.name, _build_declaration(item.name, item.type, **item.metadata))
            for item in fields(cls)
            if item.metadata
        )

    @classmethod
    def find_declaration(cls, keyword: str) -> OptionDeclaration | None:
        """Return the option that the functions and remedies call `keyword`, if there is one."""
        return next((d for d in cls.get_declarations().values() if d.keyword == keyword), None)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build it from a function's arguments, ignoring those that are no option."""
        declarations = cls.get_declarations().values()
        return cls(**{d.name: keywords[d.keyword] for d in declarations if d.keyword in keywords})

    def get_specified(self) -> dict[str, Any]:
        """Return the options that are not None, by name."""
        values = vars(self)
        return {name: values[name] for name in self.get_declarations() if values[name] is not None}

    def with_defaults(self) -> Self:
        """Return a copy in which each unspecified option has its default, if it has one."""
        defaults = {
            name: declaration.default
            for name, declaration in self.get_declarations().items()
            if declaration.default is not None and getattr(self, name) is None
        }
        return replace(self, **defaults)

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with options changed. None removes one, and a repeatable one merges."""
        declarations, values = self.get_declarations(), dict(changes)
        for name, value in changes.items():
            current, merge = getattr(self, name), declarations[name].merge
            if merge is not None and current is not None and value is not None:
                values[name] = merge(current, declarations[name].validate(value))
        return replace(self, **values)


def _build_declaration(
    name: str, annotation: Any, keyword: str | None, **metadata: Any
) -> OptionDeclaration:
    return OptionDeclaration(name=name, annotation=annotation, keyword=keyword or name, **metadata)


def validate_option(keyword: str, value: Any, annotation: Any) -> Any:
    """Return `value`, frozen and normalised, or raise "invalid-option" if it is no `annotation`.

    It also serves the arguments of methods: `validate_option("alpha", alpha, Probability)`.
    """
    try:
        # In strict mode, pydantic takes only a dict for a mapping.
        plain_value = normalize_value(value, dict)
        return normalize_value(_get_adapter(annotation).validate_python(plain_value, strict=True))
    except ValidationError as error:
        expected = _describe_violated_constraint(error) or describe_type(annotation)
    literal = format_literal(value)[:_MAX_VALUE_CHARACTERS]
    suggestion = suggest_names(value, list_choices(annotation)) if isinstance(value, str) else ""
    raise DesignError(
        code="invalid-option",
        message=t"{Option(keyword)} must be {expected}; got {literal}.{suggestion}",
        remedies=[ManualStep("correct that value")],
        fields={"option": keyword},
    )


def _describe_violated_constraint(error: ValidationError) -> str | None:
    """Return what a value of the right type must be: a bound, or a validator's `ValueError`."""
    for detail in error.errors():
        if detail["type"] in _RANGE_ERRORS:
            return detail["msg"].removeprefix("Input should be ")
        if detail["type"] == "value_error":
            return str(detail["ctx"]["error"])
    return None


@cache
def _get_adapter(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(annotation)


def iterate_alternatives(annotation: Any) -> Iterator[Any]:
    """Yield the members of a union but None, without their aliases and `Annotated` metadata."""
    if isinstance(annotation, TypeAliasType):
        yield from iterate_alternatives(annotation.__value__)
    elif get_origin(annotation) is Annotated:
        yield from iterate_alternatives(get_args(annotation)[0])
    elif get_origin(annotation) is Union:
        for member in get_args(annotation):
            yield from iterate_alternatives(member)
    elif annotation is not NoneType:
        yield annotation


def iterate_scalar_types(annotation: Any) -> Iterator[Any]:
    """Yield the alternatives of an annotation, with containers replaced by their items' types."""
    for alternative in iterate_alternatives(annotation):
        if get_origin(alternative) in (Sequence, Mapping):
            yield from iterate_scalar_types(get_args(alternative)[-1])
        else:
            yield alternative


def list_choices(annotation: Any) -> tuple[str, ...]:
    """Return the words of every `Literal` in an annotation."""
    literals = (item for item in iterate_scalar_types(annotation) if get_origin(item) is Literal)
    return tuple(word for literal in literals for word in get_args(literal))


def describe_type(annotation: Any) -> str:
    """Return the text that completes "must be" for an annotation."""
    descriptions = []
    for alternative in iterate_alternatives(annotation):
        origin, arguments = get_origin(alternative), get_args(alternative)
        if origin is Literal:
            descriptions.append(format_levels(arguments, len(arguments), "or"))
        elif origin is Sequence:
            descriptions.append(f"a list (each item {describe_type(arguments[0])})")
        elif origin is Mapping:
            descriptions.append(f"a mapping by name (each value {describe_type(arguments[1])})")
        elif is_typeddict(alternative):
            descriptions.append(
                f"a mapping with keys among {format_levels(alternative.__annotations__)}"
            )
        else:
            descriptions.append(_TYPE_DESCRIPTIONS.get(alternative, "a number or text"))
    if _TYPE_DESCRIPTIONS[float] in descriptions:
        descriptions = [text for text in descriptions if text != _TYPE_DESCRIPTIONS[int]]
    return " or ".join(dict.fromkeys(descriptions))

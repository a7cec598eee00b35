"""Diagnostics, and the exceptions and warnings that carry them."""

import importlib
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, Self

from .formatters import PYTHON_FORMATTER, OptionFormatter
from .remedies import ManualStep, Message, MessagePart, Remedy, split_message

type Severity = Literal["error", "warning", "note"]

_PACKAGE_PREFIX = f"{Path(__file__).parents[1]}{os.sep}"
_active_formatter = ContextVar[OptionFormatter]("active_formatter", default=PYTHON_FORMATTER)


class Diagnostic(str):
    """An error, a warning or a note. As a string, it is its text for a Python user.

    Attributes
    ----------
    code : str
        The stable, public name of the condition. docs/diagnostics.md lists every code.
    message : tuple
        The parts of the text, without the remedies. The constructor takes text or a t-string.
    remedies : tuple of Remedy
    fields : dict
        The plain values that identify the case, such as the column.
    severity : {"error", "warning", "note"}
        A warning affects the primary result, and is printed before the conclusion.
    """

    code: str
    message: tuple[MessagePart, ...]
    remedies: tuple[Remedy, ...]
    fields: dict[str, Any]
    severity: Severity

    def __new__(
        cls,
        code: str,
        message: Message,
        remedies: Iterable[Remedy] = (),
        fields: Mapping[str, Any] = frozendict(),
        severity: Severity = "note",
    ) -> Self:
        parts, remedies = split_message(message), tuple(remedies)
        self = super().__new__(cls, PYTHON_FORMATTER.format_message(parts, remedies))
        self.code, self.message, self.remedies = code, parts, remedies
        self.fields, self.severity = dict(fields), severity
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.message, self.remedies, self.fields, self.severity)

    def __deepcopy__(self, memo: object) -> Self:
        # pandas deep-copies a table's attrs, and so its notes, in every operation.
        return self

    def to_text(self, formatter: OptionFormatter) -> str:
        """Return the message and the remedies in the terms of `formatter`'s interface."""
        return formatter.format_message(self.message, self.remedies)

    def copy_with(
        self,
        *,
        prefix: Message = (),
        remedies: Iterable[Remedy] | None = None,
        severity: Severity | None = None,
    ) -> Self:
        """Return a copy with `prefix` before its message, or other remedies or severity."""
        return type(self)(
            self.code,
            (*split_message(prefix), *self.message),
            self.remedies if remedies is None else remedies,
            self.fields,
            severity or self.severity,
        )


class _DiagnosticException(Exception):
    """Takes the arguments of `Diagnostic`, and has its `code`, `fields` and `remedies`."""

    _severity: Severity

    def __init__(
        self,
        code: str,
        message: Message,
        remedies: Iterable[Remedy] = (),
        fields: Mapping[str, Any] = frozendict(),
    ) -> None:
        self.diagnostic = diagnostic = Diagnostic(code, message, remedies, fields, self._severity)
        self.code, self.fields, self.remedies = code, diagnostic.fields, diagnostic.remedies
        super().__init__(diagnostic.to_text(_active_formatter.get()))

    @classmethod
    def from_diagnostic(cls, diagnostic: Diagnostic) -> Self:
        return cls(diagnostic.code, diagnostic.message, diagnostic.remedies, diagnostic.fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_diagnostic, (self.diagnostic,)


class NparldError(_DiagnosticException):
    """Base class of every exception that the package raises."""

    _severity = "error"


class DesignError(NparldError, ValueError):
    """The data, the formula or an option cannot be analysed as given."""


class MissingExtraError(NparldError, ImportError):
    """An optional dependency is not installed."""


class InferenceWarning(_DiagnosticException, UserWarning):
    """The primary result may be misleading."""

    _severity = "warning"


class FileWarning(_DiagnosticException, UserWarning):
    """A file was read under an assumption that the user should check."""

    _severity = "warning"


class SlowResamplingWarning(_DiagnosticException, UserWarning):
    """A computation will take long. Its result is not affected."""

    _severity = "warning"


type DiagnosticWarning = InferenceWarning | FileWarning | SlowResamplingWarning


def emit_warning(
    diagnostic: Diagnostic, category: type[DiagnosticWarning] = InferenceWarning
) -> None:
    """Emit a Python warning that points at the first line outside the package."""
    warnings.warn(category.from_diagnostic(diagnostic), skip_file_prefixes=(_PACKAGE_PREFIX,))


def emit_warnings(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Emit an `InferenceWarning` for each diagnostic of that severity, and return them all."""
    diagnostics = list(diagnostics)
    for diagnostic in diagnostics:
        if diagnostic.severity == "warning":
            emit_warning(diagnostic)
    return diagnostics


@contextmanager
def use_formatter(formatter: OptionFormatter) -> Iterator[None]:
    """Format the text of exceptions and warnings with `formatter`, in this thread only."""
    with _active_formatter.set(formatter):
        yield


@contextmanager
def prefix_errors(prefix: Message) -> Iterator[None]:
    """Put `prefix` before the message of any `DesignError`, keeping its type and code."""
    try:
        yield
    except DesignError as error:
        raise error.from_diagnostic(error.diagnostic.copy_with(prefix=prefix)) from None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise `MissingExtraError` with the install command."""
    try:
        return importlib.import_module(module)
    except ImportError:
        # The package is not on PyPI, so the command names the clone and not the package.
        raise MissingExtraError(
            code="missing-extra",
            message=f"{purpose} requires the package {module}.",
            remedies=[ManualStep(f'in a clone of the repository, run: pip install ".[{extra}]"')],
            fields={"extra": extra, "package": module},
        ) from None

"""Print results to standard output, and diagnostics to standard error."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..diagnostics import Diagnostic, InferenceWarning, Severity
from ..reporting.document import Document
from ..reporting.writers.text import escape_control_characters, render_text
from .formatter import FlagFormatter

_NONBREAKING_SPACE = "\U0010fffd"
"""A private-use character, which replaces the spaces in a flag while text is wrapped."""


class Console:
    def __init__(self) -> None:
        self.formatter = FlagFormatter()

    def print_document(self, document: Document) -> None:
        formatter = replace(self.formatter, space=_NONBREAKING_SPACE)
        print(render_text(document.format_diagnostics(formatter)).replace(_NONBREAKING_SPACE, " "))

    def print_messages(self, severity: Severity, messages: Iterable[str]) -> None:
        """Print one line for each message to standard error."""
        for message in messages:
            text = message.to_text(self.formatter) if isinstance(message, Diagnostic) else message
            sys.stdout.flush()
            print(f"nparld: {severity}: {escape_control_characters(text)}", file=sys.stderr)

    @contextmanager
    def defer_warnings(self) -> Iterator[None]:
        """Print the block's warnings after it, unless it raises: they would bury the error."""
        with warnings.catch_warnings(
            record=True, action="always", category=InferenceWarning
        ) as caught:
            yield
        messages = (getattr(item.message, "diagnostic", str(item.message)) for item in caught)
        self.print_messages("warning", dict.fromkeys(messages))

"""Run long computations in threads, so that every browser tab stays responsive."""

import asyncio
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from ..diagnostics import Diagnostic, FileWarning, InferenceWarning, NparldError

type ReportProgress = Callable[[str, float | None], None]
"""Takes a status text, and the completed proportion if that is known."""

PLOT_LOCK = threading.Lock()
"""matplotlib's text layout is not thread-safe, even on separate figures."""
_collected_warnings = ContextVar[list[Diagnostic]]("collected_warnings")


class _Cancelled(BaseException):
    """Ends a cancelled task at its next progress report. `except Exception` does not catch it."""


def to_diagnostic(error: BaseException) -> Diagnostic:
    """Return what to show the user for any exception, and log an unexpected one."""
    if isinstance(error, NparldError):
        return error.diagnostic
    logging.getLogger(__name__).error("Unexpected exception in the web app.", exc_info=error)
    return Diagnostic(
        code="internal-error",
        message=f"An unexpected error occurred ({type(error).__name__}). Your entries are kept. "
        "The window in which you started the web app shows the details.",
        severity="error",
    )


class Task[Result]:
    """A slot for one computation. The result of a cancelled or replaced one is never delivered.

    `on_change` is called in the event loop after the attributes have changed. `status` is empty
    unless the computation is running.
    """

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.cancel()

    def cancel(self) -> None:
        """Stop waiting for the computation, and discard any result."""
        self._run_id = object()
        self.status = ""
        self.proportion: float | None = None
        self.result: Result | None = None
        self.error: Diagnostic | None = None

    def start(
        self,
        status: str,
        compute: Callable[[ReportProgress], Result],
        on_result: Callable[[Result], None] | None = None,
    ) -> None:
        self.cancel()
        self.status = status
        loop, run_id = asyncio.get_running_loop(), self._run_id

        def apply_update(attributes: dict[str, Any]) -> None:
            if self._run_id is run_id:
                vars(self).update(attributes)
                if on_result is not None and "result" in attributes:
                    on_result(attributes["result"])
                self._on_change()

        def post_update(**attributes: Any) -> None:
            if self._run_id is not run_id or loop.is_closed():
                raise _Cancelled
            loop.call_soon_threadsafe(apply_update, attributes)

        def run() -> None:
            with suppress(_Cancelled):
                try:
                    result = compute(lambda text, done: post_update(status=text, proportion=done))
                except _Cancelled:
                    raise
                # A panic in a compiled reader is not an Exception, and must end the wait too.
                except BaseException as error:
                    post_update(status="", error=to_diagnostic(error))
                else:
                    post_update(status="", result=result)

        # Ctrl+C does not wait for a daemon thread.
        threading.Thread(target=run, daemon=True).start()


def redirect_warnings() -> None:
    """Keep the package's warnings, which may name patients, out of the terminal.

    `warnings.catch_warnings` is not thread-safe, so the hook is installed once for the process.
    """
    show_warning = warnings.showwarning

    def collect_warning(message: Warning | str, *arguments: Any, **keywords: Any) -> None:
        if isinstance(message, InferenceWarning | FileWarning):
            _collected_warnings.get([]).append(message.diagnostic)
        else:
            show_warning(message, *arguments, **keywords)

    warnings.showwarning = collect_warning
    warnings.simplefilter("always", InferenceWarning)
    warnings.simplefilter("always", FileWarning)
    # Stopping a plan cancels its pending jobs, which joblib would report.
    warnings.filterwarnings("ignore", r"\d+ tasks ", UserWarning, "joblib")


@contextmanager
def collect_warnings() -> Iterator[list[Diagnostic]]:
    """Yield the list to which `redirect_warnings` appends this thread's warnings."""
    with _collected_warnings.set([]):
        yield _collected_warnings.get()

"""A progress bar that appears only for a long job in a terminal or notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Literal

lazy from tqdm import tqdm

PROGRESS_DELAY_SECONDS = 2.0

type ProgressMode = bool | Literal["auto"]
type ProgressCallback = Callable[[int, int], None]
"""Takes the completed and the total count."""


@contextmanager
def track_progress(mode: ProgressMode, label: str, unit: str) -> Iterator[ProgressCallback]:
    """Yield a callback that updates a bar, which mode "auto" shows only after a delay."""
    is_enabled = _is_interactive() if mode == "auto" else mode
    show_time = monotonic() + (PROGRESS_DELAY_SECONDS if mode == "auto" else 0)
    bar = None

    def update_bar(completed: int, total: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.total = total
            bar.update(completed - bar.n)
        elif is_enabled and monotonic() >= show_time:
            # The text bar also works in notebooks, and needs no widgets there.
            bar = tqdm(total=total, initial=completed, desc=label, unit=unit, leave=False)

    try:
        yield update_bar
    finally:
        if bar is not None:
            bar.close()


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    is_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())

"""Read damaged files. Each must give a table or a `DesignError`, in bounded time and memory.

The damage is that of tests/helpers/mutations.py. This requires Linux and the extra "test".
"""

import importlib
import resource
import signal
import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from ..paths import TEST_HELPERS_DIRECTORY
from ..tables import Row

_DEFAULT_FILE_COUNT = 20_000
_TIMEOUT_SECONDS = 20
_MAX_BYTES = 4 * 10**9
_EXPECTED_RESULTS = ("table", "error")


def _initialise_worker() -> None:
    sys.path.insert(0, str(TEST_HELPERS_DIRECTORY))
    resource.setrlimit(resource.RLIMIT_AS, (_MAX_BYTES, _MAX_BYTES))
    warnings.simplefilter("error", RuntimeWarning)


def _read_damaged_file(seed: int) -> str:
    """Return one of `_EXPECTED_RESULTS`, or the exception. The timeout ends the process."""
    mutations = importlib.import_module("mutations")
    signal.setitimer(signal.ITIMER_VIRTUAL, _TIMEOUT_SECONDS)
    try:
        return str(mutations.read_mutated_file(seed))
    except Exception as error:
        return f"{error!r:.100} in {traceback.extract_tb(error.__traceback__)[-1].name}"


def fuzz_readers(file_count: int | None) -> tuple[list[Row], bool]:
    """Return the count and the first seed of each result, and whether any is a fault."""
    file_count = _DEFAULT_FILE_COUNT if file_count is None else file_count
    results: list[str] = []
    while len(results) < file_count:
        with ProcessPoolExecutor(1, initializer=_initialise_worker) as executor:
            try:
                for seed in range(len(results), file_count):
                    results.append(executor.submit(_read_damaged_file, seed).result())
            except BrokenExecutor:
                results.append("crash or timeout")
    counts = Counter(results)
    rows: list[Row] = [
        {"result": result, "files": count, "first seed": results.index(result)}
        for result, count in counts.items()
    ]
    return rows, not set(counts) <= set(_EXPECTED_RESULTS)

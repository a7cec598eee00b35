"""Run one test on many outcomes or data sets, for screens and simulations."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any, Literal

lazy import joblib

from ..diagnostics import TEST_FUNCTION_NAMES, DesignError, Option, format_list, suggest_names
from ..diagnostics.progress import ProgressCallback
from ..options import AnalysisSpec
from .calls import build_spec, list_keywords

type TestFunction = Callable[..., object] | Literal["rank_rm", "mean_rm", "rank_mv", "paired_test"]

_API_PACKAGE = f"{__name__.partition('.')[0]}.api."


def build_primary_spec(test: TestFunction, options: Mapping[str, Any]) -> AnalysisSpec:
    """Return the spec of the function `test` with `options`, for its primary statistic only."""
    # This layer is below `api`, so it identifies the functions by their names.
    is_api_function = str(getattr(test, "__module__", "")).startswith(_API_PACKAGE)
    function_name = getattr(test, "__name__", "") if is_api_function else str(test)
    name = next((key for key, value in TEST_FUNCTION_NAMES.items() if value == function_name), None)
    if name is None:
        functions = format_list(TEST_FUNCTION_NAMES.values(), conjunction="or")
        raise DesignError(
            code="invalid-option",
            message=f"test must be {functions}; got {test!r}.",
            fields={"option": "test"},
        )
    keywords = list_keywords(name)
    for keyword in options:
        if keyword not in keywords:
            raise DesignError(
                code="unknown-option",
                message=f"{function_name} has no option {keyword!r} here."
                f"{suggest_names(keyword, keywords)}",
                fields={"option": keyword},
            )
    return build_spec(name, {**options, "statistics": ()} if "statistics" in keywords else options)


def validate_job_count(n_jobs: int | None) -> None:
    """Raise unless joblib can take `n_jobs`."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DesignError(
            code="invalid-option",
            message=t"{Option('n_jobs')} must be a number of workers, or -1 for all cores; "
            t"got {n_jobs!r}.",
            fields={"option": "n_jobs"},
        )


def run_in_parallel[T](
    work: Callable[..., list[T]],
    batches: Iterable[tuple[object, ...]],
    total: int,
    n_jobs: int | None,
    progress: ProgressCallback,
) -> list[T]:
    """Return the concatenated results of `work(*batch)`, under joblib's active backend.

    `total` is the expected number of results, for `progress`.
    """
    validate_job_count(n_jobs)
    can_stream = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(
        n_jobs, return_as="generator" if can_stream else "list", batch_size=1
    )
    results: list[T] = []
    for batch_results in parallel(joblib.delayed(work)(*batch) for batch in batches):
        results += batch_results
        progress(len(results), total)
    return results

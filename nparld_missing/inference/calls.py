"""Convert between the keywords of the public functions and an `AnalysisSpec`."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from ..diagnostics import TEST_FUNCTION_NAMES, format_literal
from ..options import AnalysisSpec, OptionDeclaration, check_compatibility
from .settings import RunSettings

_MODEL_GROUPS = ("design", "comparison", "method")
_LABEL_OPTIONS = ("outcome_label", "outcome_unit", "variable_labels", "characteristics")


def build_spec(test: str, keywords: Mapping[str, Any]) -> AnalysisSpec:
    """Return the validated spec, with defaults, of the arguments of a public function.

    `keywords` may be the function's `locals()`. Its `rng` may be a generator, and so is left to
    `RunSettings`.
    """
    spec = AnalysisSpec.from_keywords({**keywords, "test": test, "rng": None})
    check_compatibility(spec)
    return spec.with_defaults()


def list_keywords(test: str) -> tuple[str, ...]:
    """Return the keywords of the function of `test` that are options of `AnalysisSpec`."""
    return tuple(declaration.keyword for declaration in _list_declarations(test))


@cache
def _list_declarations(test: str) -> tuple[OptionDeclaration, ...]:
    return tuple(
        declaration
        for name, declaration in AnalysisSpec.get_declarations().items()
        if (declaration.group in _MODEL_GROUPS or name in _LABEL_OPTIONS)
        and (declaration.tests is None or test in declaration.tests)
        # The other tests take `alternative` only in their post-hoc comparisons.
        and (name != "alternative" or test == "paired")
    )


def format_call(spec: AnalysisSpec, settings: RunSettings, formula: str | None) -> str:
    """Return the Python call that repeats an analysis. Without `formula`, it takes x and y."""
    test = spec.test or "rank"
    arguments = ["x=x, y=y" if formula is None else f"{formula!r}, data"]
    values = {**vars(spec), "seed": settings.seed}
    # `hypothesis` has no declared default, because the paired tests select theirs by method.
    if test == "rank" and spec.hypothesis == "distribution":
        values["hypothesis"] = None
    for declaration in _list_declarations(test):
        if (value := values[declaration.name]) not in (None, declaration.default):
            # Validation turns a single name into a tuple of one.
            item = value[0] if isinstance(value, tuple) and len(value) == 1 else value
            arguments.append(f"{declaration.keyword}={format_literal(item)}")
    return f"{TEST_FUNCTION_NAMES[test]}({', '.join(arguments)})"

"""The options of an analysis: their types, defaults, help and valid combinations."""

from .compatibility import check_compatibility, list_conflicting_options
from .declaration import OptionDeclaration, OptionSet, declare_option, validate_option
from .spec import AnalysisSpec

__all__ = [
    "AnalysisSpec",
    "OptionDeclaration",
    "OptionSet",
    "check_compatibility",
    "declare_option",
    "list_conflicting_options",
    "validate_option",
]

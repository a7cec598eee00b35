"""The checks of rows and values, and the builder that runs them while it forms a `Design`."""

# Importing a module registers its checks, which run in this order within each stage.
# isort: off
from . import file_metadata, structure, visits, imputation, qualifiers, events, cells, adjustment  # noqa: F401

# isort: on
from .adjustment import check_imputation_model
from .builder import DesignBuilder, build_design
from .cells import add_level_removal
from .structure import add_split_remedy

__all__ = [
    "DesignBuilder",
    "add_level_removal",
    "add_split_remedy",
    "build_design",
    "check_imputation_model",
]

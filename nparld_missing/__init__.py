"""Rank-based tests for repeated measures with missing values.

The names in ``__all__`` and the accessor ``df.nparld`` are the public interface. Every submodule
is private. Each name loads on first use, so that a program pays only for the parts that it calls.
"""

from . import accessor as _accessor  # noqa: F401  (registers df.nparld)
from ._version import __version__
from .diagnostics import DesignError, FileWarning, InferenceWarning, MissingExtraError, NparldError
lazy from .api.factorial import mean_rm, rank_mv, rank_rm
lazy from .api.paired import paired_test
lazy from .api.planning import load_example, power, sample_size, simulate_trial
lazy from .api.screening import screen
lazy from .inference.comparison import Comparison
lazy from .io import read_data
lazy from .pipeline.analysis import Analysis
lazy from .planning.results import SampleSizeResult
lazy from .reporting.writers.summary import Summary
lazy from .results.factorial import FactorialResult
lazy from .results.paired import PairedResult
lazy from .results.sensitivity import SensitivityResult
lazy from .results.subgroups import SubgroupResult

__all__ = [
    "Analysis",
    "Comparison",
    "DesignError",
    "FactorialResult",
    "FileWarning",
    "InferenceWarning",
    "MissingExtraError",
    "NparldError",
    "PairedResult",
    "SampleSizeResult",
    "SensitivityResult",
    "SubgroupResult",
    "Summary",
    "__version__",
    "load_example",
    "mean_rm",
    "paired_test",
    "power",
    "rank_mv",
    "rank_rm",
    "read_data",
    "sample_size",
    "screen",
    "simulate_trial",
]

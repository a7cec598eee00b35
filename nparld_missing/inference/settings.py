"""The settings of one run: its random stream, significance level and progress bar."""

import secrets
from contextlib import AbstractContextManager
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, Self

import numpy as np

from ..diagnostics import DesignError, ManualStep, Option, SetOption
from ..diagnostics.progress import ProgressCallback, ProgressMode, track_progress
from ..options import AnalysisSpec, validate_option
from ..options.types import Probability, Seed
from ..stats.streams import RandomStream

_SEED_BITS = 31


@dataclass(frozen=True)
class RunSettings:
    """The settings that all fits and follow-ups of one call share.

    Attributes
    ----------
    seed : int or None
        The integer that repeats the run; None if `rng` was a generator.
    outcome_count : int
        The number of screened outcomes, which share the significance level of a diagnostic test.
    """

    stream: RandomStream
    alpha: float
    progress: ProgressMode
    seed: int | None
    outcome_count: int = 1

    @classmethod
    def from_spec(
        cls, spec: AnalysisSpec, rng: Seed | None = None, progress: ProgressMode = "auto"
    ) -> Self:
        """Seed the stream from `rng`, or else from `spec.seed`, or else from a new random seed."""
        assert spec.resamples is not None and spec.alpha is not None
        if progress not in (True, False):
            validate_option("progress", progress, bool | Literal["auto"])
        if rng is None:
            rng = secrets.randbits(_SEED_BITS) if spec.seed is None else spec.seed
        stream = RandomStream(int(create_generator(rng).integers(2**63)), spec.resamples)
        return cls(stream, spec.alpha, progress, int(rng) if isinstance(rng, Integral) else None)

    @property
    def n_resamples(self) -> int:
        return self.stream.n_resamples

    def track_progress(
        self, label: str = "Resampling", unit: str = " draws"
    ) -> AbstractContextManager[ProgressCallback]:
        """Return a context that yields the callback of a progress bar."""
        return track_progress(self.progress, label, unit)

    def resolve_alpha(self, alpha: float | None) -> float:
        """Return the validated `alpha` of a follow-up call, or the fit's if it is None."""
        return self.alpha if alpha is None else validate_option("alpha", alpha, Probability)


def create_generator(rng: Seed | None) -> np.random.Generator:
    """Return `numpy.random.default_rng(rng)`, or raise "invalid-option"."""
    try:
        return np.random.default_rng(rng)
    except TypeError, ValueError:
        raise DesignError(
            code="invalid-option",
            message=t"{Option('rng')} must be a random seed; got {rng!r}.",
            remedies=[
                SetOption("rng", 1, description="use a non-negative integer"),
                ManualStep("pass a numpy Generator", python_only=True),
            ],
            fields={"option": "rng"},
        ) from None

"""A setting of a study, and one simulated trial of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nparld_missing.design import Outcome, parse_formula
from nparld_missing.inference.calls import build_spec
from nparld_missing.inference.models import create_builder, fit_design
from nparld_missing.inference.settings import RunSettings
from nparld_missing.options import AnalysisSpec
from nparld_missing.validation import DesignBuilder

from ..simulator import Table, TrialModel

RESAMPLE_COUNT = 999


@dataclass(frozen=True)
class Setting:
    """One row of a study: how trials are drawn, analysed and measured.

    Attributes
    ----------
    measures : tuple of str
        Keys of `measures.MEASURES`. They all read one fit of each trial.
    test : {"rank", "mean", "multivariate", "paired"}
    options : mapping
        Keywords of the test's function, beside `model.design_options`. Empty for a default call.
    """

    model: TrialModel
    measures: tuple[str, ...]
    test: str = "rank"
    options: Mapping[str, Any] = frozendict()
    trial_count: int = 2000

    def describe(self) -> str:
        """Return what distinguishes the trials and their analysis from the defaults."""
        fields = self.model.describe() | ({} if self.test == "rank" else {"test": self.test})
        if (covariance := fields.get("covariance")) is not None:
            fields["covariance"] = f"[{covariance[0]}, ..., {covariance[-1][-2:]}]"
        return ", ".join(f"{key}={value}" for key, value in (fields | dict(self.options)).items())

    @property
    def keywords(self) -> dict[str, Any]:
        """All keywords of the test's function, but `rng`."""
        keywords: dict[str, Any] = {"n_resamples": RESAMPLE_COUNT}
        if self.test != "paired" and "statistics" not in self.measures:
            keywords["statistics"] = ()
        return keywords | self.model.design_options | dict(self.options)

    @cached_property
    def spec(self) -> AnalysisSpec:
        return build_spec(self.test, self.keywords)

    def create_builder(self, table: Table) -> DesignBuilder:
        return create_builder(parse_formula(self.model.formula), table, self.spec)

    def generate_trials(self, seed: list[int], count: int) -> Iterator[Trial]:
        """Yield trials whose data depend only on `model` and `seed`, whatever the analysis."""
        data_rng, analysis_rng = np.random.default_rng(seed).spawn(2)
        builder = None
        for _ in range(count):
            table = self.model.draw_table(data_rng)
            # Reading the design columns is half of a call's time, and only events change them.
            if builder is None and not self.model.mortality:
                builder = self.create_builder(table)
            yield Trial(self, table, builder, analysis_rng)


@dataclass(frozen=True)
class Trial:
    """The data of one simulated trial, and their fit. `builder` is shared between trials."""

    setting: Setting
    table: Table
    builder: DesignBuilder | None
    rng: np.random.Generator

    @property
    def model(self) -> TrialModel:
        return self.setting.model

    @cached_property
    def fit(self) -> Any:
        """The `Fit` or `PairedFit` of the public function, without the checks of the visits."""
        if self.builder is None:
            design = self.setting.create_builder(self.table).build(is_simulated=True)
        else:
            outcomes = [Outcome(name, self.table[name]) for name in self.model.outcome_names]
            design = self.builder.build(outcomes, is_simulated=True)
        return fit_design(design, RunSettings.from_spec(self.setting.spec, self.rng, False))

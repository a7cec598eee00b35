"""Fit the model that a spec selects: the entry point for all four tests."""

from dataclasses import replace

from ..design import EXAMPLE_FORMULA, Design, ParsedFormula, parse_formula
from ..diagnostics import DesignError, ManualStep, Option, SetOption
from ..diagnostics.progress import ProgressMode
from ..options import AnalysisSpec
from ..options.types import Seed
from ..validation import DesignBuilder
from .calls import format_call
from .fit import Fit
from .settings import RunSettings
lazy from .paired import PairedFit, check_paired_formula, fit_paired


def fit_model(
    spec: AnalysisSpec,
    data: object,
    *,
    rng: Seed | None = None,
    progress: ProgressMode = "auto",
    formula: ParsedFormula | None = None,
    design: Design | None = None,
) -> Fit | PairedFit:
    """Fit `spec` to the long table `data`. The caller emits its warnings.

    Parameters
    ----------
    spec : AnalysisSpec
        Validated, and with its defaults.
    formula : ParsedFormula, optional
        Replaces `spec.formula`.
    design : Design, optional
        The design of `spec` and `data`, if the caller has built it already.
    """
    settings = RunSettings.from_spec(spec, rng, progress)
    if design is None:
        formula = formula or parse_formula(spec.formula)
        check_formula(formula, spec)
        design = create_builder(formula, data, spec).build()
    fit = fit_design(design, settings)
    fit.call = format_call(spec, settings, design.formula.text)
    return fit


def fit_design(design: Design, settings: RunSettings) -> Fit | PairedFit:
    """Fit the test of `design.spec`. No diagnostic is computed until it is requested."""
    return fit_paired(design, settings) if design.spec.test == "paired" else Fit(design, settings)


def create_builder(formula: ParsedFormula, data: object, spec: AnalysisSpec) -> DesignBuilder:
    """Read the design columns of `data`, for one outcome or many."""
    if spec.test == "paired":
        check_paired_formula(replace(formula, outcomes=formula.outcomes[:1]), spec)
        spec = replace(spec, within=formula.factors)
    return DesignBuilder(formula, data, spec)


def check_formula(formula: ParsedFormula, spec: AnalysisSpec) -> None:
    """Raise if the test of `spec` cannot take the outcomes of `formula`, whatever the data are."""
    count = len(formula.outcomes)
    if count == 0 and not spec.event_columns:
        raise DesignError(
            code="invalid-formula",
            message=f"The formula {formula.text!r} has no outcome before its '~'.",
            remedies=[
                ManualStep(f"write it like {EXAMPLE_FORMULA}"),
                ManualStep("use screen()", condition="you have many outcomes", python_only=True),
            ],
        )
    if spec.test == "paired":
        check_paired_formula(formula, spec)
    elif count > 1:
        _check_multiple_outcomes(count, spec)


def _check_multiple_outcomes(count: int, spec: AnalysisSpec) -> None:
    if spec.test == "rank":
        raise DesignError(
            code="multiple-outcomes",
            message=f"This test takes one outcome; the formula has {count}.",
            remedies=[
                SetOption("test", "multivariate", description="test them jointly"),
                ManualStep("test them one by one with screen()", python_only=True),
                SetOption(
                    "wide",
                    condition="they are the visits of one outcome",
                    description="reshape them",
                ),
            ],
            fields={"count": count},
        )
    if spec.margin is not None:
        raise DesignError(
            code="multiple-outcomes",
            message=t"{Option('margin')} is in the units of one outcome; the formula has {count}.",
            remedies=[ManualStep("analyse each outcome alone, with its own margin")],
            fields={"option": "margin", "count": count},
        )
    if spec.resampling == "permutation":
        raise DesignError(
            code="unsupported-permutation",
            message=t"{Option('resampling', 'permutation')} takes one outcome, because it permutes "
            t"individual values over the cells; the formula has {count}.",
            remedies=[SetOption("resampling", None, description="use the bootstrap")],
        )

"""The methods of `FactorialResult` that produce text, plots and reports."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ..diagnostics import DesignError, FollowUp, ManualStep, SetOption, emit_warnings, format_list
from ..inference.comparison import Comparison
from ..inference.comparison_result import ComparisonResult, compare_groups
from ..inference.fit import Fit
from ..inference.follow_up_matching import find_mismatches, warn_unrelated
from ..inference.posthoc import compare_levels
from ..inference.secondary import compare_secondary_outcomes
from ..inference.sensitivity import (
    Sensitivity,
    analyze_arms,
    analyze_by_default,
    build_no_groups_error,
)
from ..options import validate_option
from ..options.types import Direction, FactorLevel, Level, Multiplicity, Scenarios, Visits
from .display import Reportable
from .sensitivity import SensitivityResult
lazy from ..inference.subgroups import analyze_subgroups
lazy from ..reporting.document import Document
lazy from ..reporting.plots.fit import PlotType, plot_fit
lazy from ..reporting.reports import (
    ReportContents,
    build_fit_report,
    format_conclusion,
)
lazy from ..reporting.summaries import build_fit_summary, describe_primary_table
lazy from ..reporting.writers.report import Destination, ReportFormat
lazy from ..reporting.writers.summary import ProseText, Summary

type FollowUpArgument = pd.DataFrame | pd.Series | str | Mapping[str, object] | bool | None
type SensitivityArgument = SensitivityResult | Mapping[str, object] | bool | None


class FactorialOutputs(Reportable):
    """The methods of `FactorialResult` that produce output for people."""

    _fit: Fit

    def compare_groups(
        self,
        reference: FactorLevel | None = None,
        better: Direction | None = None,
        at: Visits | None = None,
    ) -> pd.DataFrame:
        """Return the primary table: each group against the reference, at the visit ``at``.

        The summary, the conclusion and the report all state these numbers.

        Parameters
        ----------
        reference, better, at : optional
            As in `rank_rm`, and by default the fit's.

        Returns
        -------
        DataFrame
            Indexed by ``contrast``, and by the visits if none is known to be the last.
            ``estimate`` is the win probability, or the difference in means, treatment minus
            reference. It has ``std_error``, ``conf_low``, ``conf_high`` and ``p_value``, each for
            its row alone. ``p_adjusted`` is Holm's, over all rows, and decides the conclusion.
            Ranks add the other columns of `win_probability`. A binary outcome adds
            ``risk_difference`` and ``risk_ratio``, with limits that end in ``_low`` and ``_high``.
            The limits of a shift or a ratio are NaN where they would contradict the test. With a
            margin the p-values test non-inferiority, and ``p_difference`` any difference.

        Raises
        ------
        DesignError
            In a design without groups.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> formula, trial = "score ~ group * time | subject", load_example()
        >>> fit = rank_rm(formula, trial, baseline=0, reference="placebo", better="lower", rng=1)
        >>> fit.compare_groups(at=[4, 8]).index.tolist()
        ['drug vs placebo']
        """
        comparison = self._fit.resolve_comparison(reference=reference, better=better, at=at)
        if (result := _compare_groups(self._fit, comparison)) is None:
            raise DesignError(
                code="no-groups",
                message="This design has no between-subject factor, and so no groups to compare.",
                remedies=[ManualStep(t"use {FollowUp('posthoc')}", condition="you compare visits")],
            )
        table = result.table
        table.attrs = {"method": describe_primary_table(result), "notes": result.diagnostics}
        return table

    def conclusion(
        self,
        reference: FactorLevel | None = None,
        better: Direction | None = None,
        at: Visits | None = None,
    ) -> str:
        """State the main result in plain words, as a report opens with it.

        Any warning comes first. Then each group is compared with the control at the visit of the
        fit's ``comparison``: by the win probability, or by the difference in means. What was
        guessed is marked. Where no visit is known to be the last, every visit is given. Without
        groups, it is the result of the omnibus tests.

        Parameters
        ----------
        reference, better, at : optional
            As in `rank_rm`, and by default the fit's.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> formula, trial = "score ~ group * time | subject", load_example()
        >>> fit = rank_rm(formula, trial, baseline=0, reference="placebo", better="lower", rng=1)
        >>> fit.conclusion().split(". ")[0]
        'At time 8, the last visit, the drug group did better than the placebo group on score'
        """
        comparison = self._fit.resolve_comparison(reference=reference, better=better, at=at)
        return ProseText(format_conclusion(self._fit, _compare_groups(self._fit, comparison)))

    def summary(self) -> Summary:
        """Return the design, the tests, the effects, the medians and the notes.

        It leads with `compare_groups` if the fit was given ``reference``, ``better`` or ``at``.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.summary().as_text().split()[0]
        'Rank-based'
        """
        return Summary(self._build_summary())

    def _build_summary(self) -> Document:
        return build_fit_summary(self._fit)

    def plot(
        self, kind: PlotType = "effects", *, ax: Axes | None = None, **options: object
    ) -> Figure:
        """Draw the result.

        Parameters
        ----------
        kind : {"effects", "missing", "data", "bootstrap", "contrasts", "wins", "events"}
            By default the estimates with their intervals. Or the missing values; the observed
            values; the resampled statistics; post-hoc comparisons, of the groups if there are any;
            each group's win probability over the visits; or each group as a whole, with the
            proportion of each event below its values.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot of one panel.
        **options
            ``x`` and ``hue`` choose the factors of ``"effects"`` and ``"data"``. ``"bootstrap"``
            takes ``term`` and ``statistic``. ``"contrasts"`` takes the arguments of `posthoc`,
            or its result as ``table``. ``"wins"`` takes ``reference`` and ``better`` as in
            `conclusion`, and ``factor``. ``log`` turns the log scale of ``"data"`` on or off; by
            default it is on for skewed data. ``counts=False`` omits the numbers observed.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.plot().axes[0].get_xlabel()
        'time'
        """
        return plot_fit(self._fit, kind, ax, options)

    def report(
        self,
        path: Destination,
        *,
        posthoc: FollowUpArgument | Sequence[FollowUpArgument] = None,
        title: str | None = None,
        format: ReportFormat | None = None,
        reference: FactorLevel | None = None,
        better: Direction | None = None,
        at: Visits | None = None,
        sensitivity: SensitivityArgument | Sequence[SensitivityArgument] = None,
        secondary: FactorialOutputs | Sequence[FactorialOutputs] | None = None,
        multiplicity: Multiplicity | None = None,
        overwrite: bool = False,
    ) -> Path | None:
        """Write a report: the main result and its estimand, then the subjects, results and methods.

        Parameters
        ----------
        path : str, path or file object
            Ending in .html, .docx, .xlsx, .md or .tex. The last two keep their figures beside
            them, and replace those figures when they are written again.
        posthoc : DataFrame, str, dict, or a list of them, optional
            Follow-up tables to include: a table that a follow-up call returned, a factor to
            compare, or the keywords of `posthoc`. True compares the levels of every factor.
        title : str, optional
            The report's heading.
        format : {"html", "docx", "xlsx", "md", "tex"}, optional
            For a file object or a pipe whose name does not tell. Figures then stay inside the
            report, which rules out LaTeX.
        reference, better, at : optional
            As in `rank_rm`, and by default the fit's.
        sensitivity : bool, dict, SensitivityResult, or a list of them, optional
            True includes the sensitivity analysis of each group against the reference; a dict
            also gives its ``at``, ``deltas``, ``scenarios`` or ``level``. By default it is included
            where the fit assumes ``"mar"``, and has missing values at the visit and at most six
            groups. A sensitivity analysis or a table of another fit or comparison gets a warning,
            and is shown apart.
        secondary : FactorialResult or a list of them, optional
            Fits of further outcomes in the same design, which makes this one the primary. Each is
            compared with this report's control, and at its visit unless that fit names another.
            Each keeps its own ``better``.
        multiplicity : {"holm", "sequence", "none"}, optional
            With ``"holm"``, the default, the secondary outcomes are significant only if the primary
            is, and are adjusted among themselves by Holm's method. With ``"sequence"`` each is
            significant only if all before it are. ``"none"`` adjusts nothing, and calls them
            exploratory.
        overwrite : bool, default False
            Replace any file at `path`. By default only an unedited report of this package, in the
            same format, is replaced.

        Returns
        -------
        pathlib.Path
            The file written; None for a file object.

        Examples
        --------
        >>> from nparld_missing import load_example, rank_rm
        >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
        >>> fit.report("trial.html", reference="placebo", better="lower", posthoc="time").name
        'trial.html'
        """
        return self._save_report(
            path,
            format,
            overwrite,
            posthoc=posthoc,
            title=title,
            reference=reference,
            better=better,
            at=at,
            sensitivity=sensitivity,
            secondary=secondary,
            multiplicity=multiplicity,
        )

    def _render_report(self, filters: Sequence[str], title: str | None, **options: Any) -> Document:
        return build_fit_report(self._fit, _collect_contents(self._fit, filters, **options), title)


def _compare_groups(fit: Fit, comparison: Comparison | None) -> ComparisonResult | None:
    """Return the primary result, and emit its warnings; None in a design without groups."""
    if comparison is None:
        return None
    result = compare_groups(fit, comparison)
    emit_warnings(result.diagnostics)
    return result


def _collect_contents(
    fit: Fit,
    filters: Sequence[str],
    *,
    posthoc: object = None,
    sensitivity: object = None,
    secondary: object = None,
    multiplicity: Multiplicity = "holm",
    **comparison_options: Any,
) -> ReportContents:
    """Run the follow-ups that the arguments of `report` ask for, and set unrelated ones apart."""
    multiplicity = validate_option("multiplicity", multiplicity, Multiplicity)
    comparison = fit.resolve_comparison(**comparison_options)
    follow_ups: list[pd.DataFrame | Sensitivity] = [
        _run_posthoc(fit, comparison, item)
        for item in _list_items(_list_factor_families(fit) if posthoc is True else posthoc)
    ]
    if sensitivity is None and comparison is not None:
        follow_ups += analyze_by_default(fit, comparison)
    for item in _list_items(sensitivity):
        follow_ups += _run_sensitivity(fit, comparison, item)
    related, unrelated = [], []
    for follow_up in follow_ups:
        if mismatches := find_mismatches(fit, comparison, follow_up):
            warn_unrelated(follow_up, mismatches)
            unrelated.append((follow_up, mismatches))
        else:
            related.append(follow_up)
    result = _compare_groups(fit, comparison)
    return ReportContents(
        result=result,
        follow_ups=[item for item in related if isinstance(item, pd.DataFrame)],
        sensitivities=[item for item in related if isinstance(item, Sensitivity)],
        subgroups=analyze_subgroups(fit, comparison) if fit.spec.subgroups else None,
        unrelated=unrelated,
        secondary=compare_secondary_results(result, secondary, multiplicity),
        multiplicity=multiplicity,
        filters=filters,
    )


def _list_items(argument: object) -> list[object]:
    items = argument if isinstance(argument, list | tuple) else [argument]
    return [item for item in items if item is not None and item is not False]


def _list_factor_families(fit: Fit) -> list[dict[str, object]]:
    """Return the arguments that compare each factor; a nested one, within its outer levels."""
    nesting = fit.design.nesting
    return [
        {"factor": name, "by": (list(nesting.get_outer_factors([name])) if nesting else []) or None}
        for name in fit.design.formula_factors
    ]


def _run_posthoc(fit: Fit, comparison: Comparison | None, item: object) -> pd.DataFrame:
    if isinstance(item, pd.DataFrame | pd.Series):
        return item.to_frame() if isinstance(item, pd.Series) else item
    # Unless the item names its own, Dunnett's reference is the control that the user specified.
    references = comparison.specified_references if comparison else {}

    def run(
        factor: Any = None,
        by: Any = None,
        contrast: Any = "tukey",
        reference: Any = None,
        alternative: Any = "two-sided",
        adjust: Any = "max-t",
    ) -> pd.DataFrame:
        return compare_levels(fit, factor, by, contrast, reference, alternative, references, adjust)

    return _call_with_options(
        run, item if isinstance(item, Mapping) else {"factor": item}, "posthoc"
    )


def _run_sensitivity(fit: Fit, comparison: Comparison | None, item: object) -> list[Sensitivity]:
    if isinstance(item, SensitivityResult):
        return [item._analysis]
    if item is not True and not isinstance(item, Mapping):
        raise DesignError(
            code="invalid-option",
            message="sensitivity must be True, False, a result of sensitivity(), or a dict of its "
            f"at, deltas, scenarios and level; got {item!r}.",
            fields={"option": "sensitivity"},
        )
    if comparison is None:
        remedy = SetOption("sensitivity", None, description="omit the sensitivity analysis")
        cause = build_no_groups_error(fit.design).diagnostic
        raise DesignError.from_diagnostic(cause.copy_with(remedies=[remedy]))

    def run(
        at: Visits | None = None,
        deltas: ArrayLike | None = None,
        level: Level | None = None,
        scenarios: Scenarios | None = None,
    ) -> list[Sensitivity]:
        return analyze_arms(fit, comparison.with_visits(at), deltas, level, scenarios)

    return _call_with_options(run, item if isinstance(item, Mapping) else {}, "sensitivity")


def _call_with_options[T](function: Callable[..., T], options: Mapping[str, Any], name: str) -> T:
    """Call `function`, or raise if the dict in the argument `name` has a key that it lacks."""
    known_keys = list(inspect.signature(function).parameters)
    for key in options:
        if key not in known_keys:
            raise DesignError(
                code="unknown-option",
                message=f"The keys of {name} must be among {format_list(known_keys)}; got {key!r}.",
                fields={"option": key},
            )
    return function(**options)


def compare_secondary_results(
    primary: ComparisonResult | None, secondary: object, multiplicity: Multiplicity
) -> list[ComparisonResult]:
    """Validate the argument `secondary` of `report`, and compare the groups in each of its fits."""
    items = _list_items(secondary)
    fits = [item._fit for item in items if isinstance(item, FactorialOutputs)]
    if len(fits) < len(items):
        raise DesignError(
            code="invalid-option",
            message="secondary must be a result of rank_rm or mean_rm, or a list of them. Fit each "
            "secondary outcome with the primary outcome's design, and pass those results.",
            fields={"option": "secondary"},
        )
    if not fits:
        return []
    if primary is None:
        raise DesignError(
            code="no-groups",
            message="Secondary outcomes are compared between groups, and this design has none.",
            remedies=[ManualStep("write a report for each outcome")],
        )
    return compare_secondary_outcomes(primary, fits, multiplicity)

"""`nparld plan`: the sample size or the power of a trial."""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, override

from ..diagnostics import (
    TEST_FUNCTION_NAMES,
    DesignError,
    FollowUp,
    ManualStep,
    Option,
    OptionFormatter,
    Remedy,
    SetOption,
)
from ..options import AnalysisSpec, OptionDeclaration
from ..pipeline.analysis import Analysis
from ..pipeline.execution import fit_table
from ..pipeline.preparation import prepare_table
from ..planning.spec import (
    SimulationSpec,
    build_conflict_error,
    build_removal,
    build_requirement_error,
)
from .console import Console
from .flags import add_flags, format_flags, parse_arguments, parse_flags
from .formatter import FlagFormatter
lazy from ..api.planning import power, sample_size
lazy from ..planning.results import build_power_document

_EXAMPLE = "nparld plan --win-probability 0.64 --lost 0.2 --baseline"
_SEARCH_OPTIONS = ("power", "ratio", "max_n")
_EFFECT_OPTIONS = ("n", "pilot", "shift", "win_probability", "deaths", "margin")
_FIT_OPTIONS = (
    *("baseline", "covariates", "cluster", "assume", "covariance"),
    *("reference", "better", "at"),
)
"""With a pilot, these options apply to its fit, from which the plan inherits them."""

_ANALYSIS_DECLARATIONS = AnalysisSpec.get_declarations()
_PLAN_DECLARATIONS = frozendict(
    SimulationSpec.get_declarations(),
    test=replace(
        _ANALYSIS_DECLARATIONS["test"], group="analysis", annotation=Literal["rank", "mean"]
    ),
    **{
        name: replace(_ANALYSIS_DECLARATIONS[name], group="analysis")
        for name in (*_FIT_OPTIONS, "margin")
    },
)
_FILE_DECLARATIONS = frozendict(
    (name, declaration)
    for name, declaration in _ANALYSIS_DECLARATIONS.items()
    if declaration.group == "reading" or name in ("subject", "order")
)


def add_command(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "plan",
        help="find the sample size or the power of a trial",
        description="Find the sample size of a trial by simulation; or, with --n, its power.",
        usage="nparld plan --win-probability P [options]",
        epilog=f"For example: {_EXAMPLE}",
        allow_abbrev=False,
    )
    parser.set_defaults(handler=_run_plan)
    parser.add_argument(
        "--pilot", nargs=2, metavar=("FILE", "FORMULA"), help="simulate trials like these real data"
    )
    # These flags take several arguments or none, which their types do not imply.
    parser.add_argument(
        "--shift", nargs="+", action="extend", metavar="A,B", help=_PLAN_DECLARATIONS["shift"].help
    )
    parser.add_argument(
        "--baseline",
        nargs="?",
        const=True,
        metavar="VISIT",
        help="adjust for this visit; without a value, for the first",
    )
    parser.add_argument("--visits", dest="times", metavar="N", help="the same as --times")
    add_flags(parser, _list_declarations(excluded=("shift", "baseline")))
    add_flags(parser, _FILE_DECLARATIONS.values(), "the pilot's ")


def _list_declarations(excluded: tuple[str, ...]) -> list[OptionDeclaration]:
    return [item for name, item in _PLAN_DECLARATIONS.items() if name not in excluded]


class PlanFormatter(FlagFormatter):
    """Formats the plan's own flags, and those that read a pilot. Other options are prose."""

    @override
    def format_option(self, option: Option) -> str:
        if option.name == "pilot":
            return "--pilot"
        if _find_declaration(_FILE_DECLARATIONS, option.name):
            return super().format_option(option)
        if (declaration := _find_declaration(_PLAN_DECLARATIONS, option.name)) is None:
            return OptionFormatter.format_option(self, option)
        if option.value is ... or option.value is None:
            return declaration.flag
        return self.join_flags(format_flags(declaration, option.value))

    @override
    def format_follow_up(self, follow_up: FollowUp) -> str:
        return OptionFormatter.format_follow_up(self, follow_up)

    @override
    def format_set_option(self, change: SetOption) -> str:
        option = Option(change.name, change.value)
        if change.name == "formula" and change.get_changes():
            return f"give the pilot the formula {super().format_option(option)}"
        declarations = _PLAN_DECLARATIONS | _FILE_DECLARATIONS
        if change.name != "pilot" and not _find_declaration(declarations, change.name):
            return ""
        return f"{'omit' if change.value is None else 'use'} {self.format_option(option)}"

    @override
    def format_instruction(self, remedy: Remedy) -> str:
        # The base class computes edits of an analysis's flags, which are only the pilot's here.
        is_plan_option = any(
            isinstance(change, SetOption) and not _find_declaration(_FILE_DECLARATIONS, change.name)
            for change in remedy.get_changes()
        )
        if is_plan_option:
            return OptionFormatter.format_instruction(self, remedy)
        return super().format_instruction(remedy)


def _find_declaration(
    declarations: Mapping[str, OptionDeclaration], keyword: str
) -> OptionDeclaration | None:
    return next((item for item in declarations.values() if item.keyword == keyword), None)


def _run_plan(arguments: argparse.Namespace, console: Console) -> None:
    console.formatter = PlanFormatter()
    file_options = parse_flags(arguments, _FILE_DECLARATIONS.values())
    console.formatter = PlanFormatter(file_options)
    keywords = _parse_keywords(arguments)
    _check_keywords(keywords, file_options)
    with console.defer_warnings():
        if arguments.pilot:
            file, formula = arguments.pilot
            fit_options = {name: keywords.pop(name) for name in _FIT_OPTIONS if name in keywords}
            analysis = Analysis(formula=formula, resamples=0, **file_options, **fit_options)
            table = prepare_table(analysis, file)
            console.print_messages("warning", table.warnings)
            console.print_messages("note", table.notes)
            keywords["pilot"] = fit_table(analysis, table)
        if "n" in keywords:
            console.print_document(build_power_document(power(**keywords)))
        else:
            console.print_document(sample_size(**keywords)._build_document())


def _parse_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `power` or `sample_size` that the flags specify."""
    formula = arguments.pilot[1] if arguments.pilot else None
    values = parse_flags(arguments, _list_declarations(excluded=("shift",)), formula)
    keywords = {_PLAN_DECLARATIONS[name].keyword: value for name, value in values.items()}
    keywords["test"] = TEST_FUNCTION_NAMES[values.get("test", "rank")]
    if arguments.pilot:
        keywords["pilot"] = arguments.pilot
    if values.get("baseline") is True:
        if arguments.pilot:
            raise DesignError(
                code="invalid-option",
                message=t"With a pilot, {Option('baseline')} requires the label of a visit.",
                remedies=[ManualStep(t"name the first visit, as in {Option('baseline', 0)}")],
                fields={"option": "baseline"},
            )
        keywords["baseline"] = 1
    if arguments.shift:
        # Each argument is one row, and a final comma makes a row of a single number.
        shift = _PLAN_DECLARATIONS["shift"]
        texts = (text if "," in text else f"{text}," for text in arguments.shift)
        rows = [parse_arguments(shift, [text]) for text in texts]
        keywords["shift"] = shift.validate(rows)
        if not arguments.pilot and values.get("periods") != 2:
            keywords.setdefault("times", len(rows[0]))
    return keywords


def _check_keywords(keywords: Mapping[str, Any], file_options: Mapping[str, Any]) -> None:
    for name in _SEARCH_OPTIONS:
        if "n" in keywords and name in keywords:
            reason = "one sets the sample size, and the other is for finding it"
            remedies = [build_removal([name]), build_removal(["n"])]
            raise build_conflict_error(Option("n"), [name], reason, remedies)
    if keywords.keys().isdisjoint(_EFFECT_OPTIONS):
        raise DesignError(
            code="missing-option",
            message=f"Give the effect to plan for, as in: {_EXAMPLE}",
            fields={"option": "win_probability"},
        )
    if file_options and "pilot" not in keywords:
        keyword = _FILE_DECLARATIONS[next(iter(file_options))].keyword
        raise build_requirement_error(Option(keyword), "pilot", build_removal([keyword]))

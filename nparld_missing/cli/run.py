"""`nparld run`: analyse a file, and save or run an analysis."""

import argparse
import os
from pathlib import Path

from ..design import EXAMPLE_FORMULA
from ..diagnostics import DesignError, ManualStep
from ..options import AnalysisSpec
from ..pipeline import execution, storage
from ..pipeline.analysis import Analysis, prepare_analysis_output
from ..pipeline.preparation import prepare_table
from ..reporting.output_files import check_not_input, parse_output_path
from ..reporting.writers.csv import create_csv_output, encode_csv
from ..reporting.writers.report import ReportTarget
from ..reporting.writers.text import escape_control_characters
from ..results.console import build_conclusion_document, build_run_documents
from .console import Console
from .flags import add_flags, parse_flags
from .formatter import FlagFormatter, quote_argument

_USAGE = """nparld run FILE FORMULA [options]
       nparld run ANALYSIS.toml [FILE] [options]
       nparld run FORMULA --save ANALYSIS.toml [options]"""
_OUTPUT_PARSERS = frozendict(
    report=parse_output_path, csv=parse_output_path, save=storage.parse_analysis_path
)


def add_command(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "run",
        help="analyse a file, or run a saved analysis",
        description="Analyse a file; run a saved analysis, whose keys the flags override; or save "
        "one before there are data.",
        usage=_USAGE,
        allow_abbrev=False,
    )
    parser.set_defaults(handler=_run_analysis)
    positionals = [
        parser.add_argument(
            "first", metavar="FILE", help="CSV, Excel, SPSS, Stata, SAS or Parquet"
        ),
        parser.add_argument("second", metavar="FORMULA", help=f"such as {EXAMPLE_FORMULA}"),
    ]
    for positional in positionals:
        # With nargs="?", no flag could stand between the two.
        positional.required = False
    group = parser.add_argument_group("output")
    group.add_argument(
        "--report", metavar="PATH", help="write a report: .html, .docx, .xlsx, .md or .tex"
    )
    group.add_argument("--csv", metavar="PATH", help="write the tests as CSV")
    group.add_argument(
        "--save", metavar="PATH", help="save the analysis as .toml, with its seed and file"
    )
    group.add_argument(
        "--overwrite", action="store_true", help="let these replace any file but the data"
    )
    group.add_argument(
        "--without", action="append", metavar="KEY", help="ignore this key of a saved analysis"
    )
    add_flags(parser, AnalysisSpec.get_declarations().values())


def build_analysis(arguments: argparse.Namespace, console: Console) -> tuple[Analysis, str | None]:
    """Return the analysis, and the data file if the command line names one."""
    origin, data, positional_formula = _classify_positionals(arguments.first, arguments.second)
    ignored_keys = [text.lstrip("-").replace("-", "_") for text in arguments.without or ()]
    for name in ignored_keys:
        storage.check_key(name)
    saved = Analysis()
    if origin is not None:
        saved = Analysis(**storage.read_options(origin, ignored_keys), _origin=origin.absolute())
    if arguments.formula is None:
        arguments.formula = positional_formula
    if origin is None and arguments.formula is None:
        raise DesignError(
            code="missing-option",
            message=f"Give a data file and a formula, as in: nparld run trial.csv "
            f"{EXAMPLE_FORMULA}. Or give a saved analysis, whose name ends in {storage.SUFFIX}.",
            fields={"option": "formula"},
        )
    flag_values = parse_flags(
        arguments, saved.get_declarations().values(), arguments.formula or saved.formula
    )
    # Unlike the key in the file, a path on the command line is relative to the working directory.
    data = flag_values.pop("file", data)
    console.formatter = FlagFormatter(flag_values, saved)
    return saved.with_changes(flag_values), data


def _classify_positionals(
    first: str | None, second: str | None
) -> tuple[Path | None, str | None, str | None]:
    """Return the analysis file, the data file and the formula among the positional arguments."""
    if first is not None and first.lower().endswith(storage.SUFFIX):
        origin = Path(os.path.expanduser(first))
        return (origin, None, second) if _is_formula(second) else (origin, second, None)
    if second is None and _is_formula(first):
        return None, None, first
    return None, first, second


def _is_formula(text: str | None) -> bool:
    return text is not None and "~" in text[1:] and not os.path.exists(text)


def _run_analysis(arguments: argparse.Namespace, console: Console) -> None:
    analysis, data = build_analysis(arguments, console)
    execution.check_analysis(analysis)
    paths, overwrite = _parse_output_paths(arguments, analysis, data), arguments.overwrite
    if paths.keys() == {"save"} and data is None and analysis.file is None:
        analysis.save(paths["save"], overwrite=overwrite)
        command = f"nparld run {quote_argument(arguments.save)} FILE"
        print(escape_control_characters(f"The analysis is saved. To run it on data: {command}"))
        return

    # Every output is checked before the fit.
    csv_output = None
    if "report" in paths:
        ReportTarget.from_destination(paths["report"], overwrite=overwrite)
    if "csv" in paths:
        csv_output = create_csv_output(paths["csv"], str(analysis.test), overwrite=overwrite)
        csv_output.check()
    table = prepare_table(analysis, data)
    console.print_messages("warning", table.warnings)
    console.print_messages("note", table.notes)
    with console.defer_warnings():
        if "save" in paths:
            # Its content includes the digest of the data, so it is known only here.
            analysis = storage.ensure_seed(analysis, paths["save"])
            recorded = execution.record_source(analysis, table.source)
            analysis_output, content = prepare_analysis_output(recorded, paths["save"], overwrite)
        run = execution.run_follow_ups(analysis, table, execution.fit_table(analysis, table))
        conclusion = build_conclusion_document(run.result)
        if "report" in paths:
            run.result.report(paths["report"], overwrite=overwrite)
        if csv_output is not None:
            csv_output.write(encode_csv(run.result.tidy()))
        if "save" in paths:
            analysis_output.write(content)
        _print_results(run, console)
    if conclusion is not None:
        print()
        console.print_document(conclusion)


def _print_results(run: execution.AnalysisRun[Analysis], console: Console) -> None:
    documents = build_run_documents(
        run.result,
        run.win_tables,
        run.posthoc_tables,
        run.sensitivities,
        include_grids=run.analysis.deltas is not None,
    )
    for index, document in enumerate(documents):
        if index:
            print()
        console.print_document(document)


def _parse_output_paths(
    arguments: argparse.Namespace, analysis: Analysis, data: str | None
) -> dict[str, Path]:
    """Return the output paths by flag. Raise if one is an input, or if two are the same file."""
    paths = {
        flag: parse_path(text)
        for flag, parse_path in _OUTPUT_PARSERS.items()
        if (text := getattr(arguments, flag)) is not None
    }
    data_path = None if data is None else Path(os.path.expanduser(data))
    flags_by_path: dict[Path, str] = {}
    for flag, path in paths.items():
        input_paths = execution.list_input_paths(analysis, data_path)
        if flag == "save" and analysis._origin is not None:
            # The replacement rule for analysis files decides whether --save may update its source.
            input_paths.remove(analysis._origin)
        check_not_input(path, input_paths)
        if (other_flag := flags_by_path.setdefault(path.resolve(), flag)) != flag:
            raise DesignError(
                code="incompatible-options",
                message=f"--{other_flag} and --{flag} name the same file, {str(path)!r}.",
                remedies=[ManualStep("give each output its own file")],
                fields={"options": (other_flag, flag)},
            )
    return paths

"""The flags that the CLI prints for a remedy apply that remedy."""

import re
import shlex

from remedy_runner import each_case, find_case_diagnostic, list_applicable_remedies

from nparld_missing import Analysis, NparldError
from nparld_missing.cli import build_parser, main
from nparld_missing.cli.console import Console
from nparld_missing.cli.flags import format_flags
from nparld_missing.cli.formatter import FlagFormatter
from nparld_missing.cli.run import build_analysis
from nparld_missing.pipeline.storage import check_portable, format_toml

PARSER = build_parser()


def format_typed_flags(analysis):
    declarations, values = analysis.get_declarations(), analysis.get_specified()
    flags = [flag for name in values for flag in format_flags(declarations[name], values[name])]
    return [FlagFormatter().join_flags([flag]) for flag in flags]


def apply_instruction(instruction, typed_flags):
    """Return the command line of a user who follows the instruction literally."""
    match = re.fullmatch(
        "use (?P<new>.*?)(?: in place of (?P<old>.*))?|omit (?P<omitted>.*)", instruction
    )
    removed = match["old"] or match["omitted"] or ""
    retained = [flag for flag in typed_flags if f" {flag} " not in f" {removed} "]
    return shlex.split(" ".join([*retained, match["new"] or ""]))


def parse_command_line(arguments):
    return get_unordered_values(
        build_analysis(PARSER.parse_args(["run", *arguments]), Console())[0]
    )


def get_unordered_values(analysis):
    return analysis.get_specified() | {"where": set(analysis.where or ())}


def can_be_opened(analysis):
    """A file with an invalid formula raises before any flag applies."""
    try:
        check_portable(analysis.get_specified())
    except NparldError:
        return False
    return True


@each_case
def test_printed_flags_apply_the_remedy(case, tmp_path, capsys):
    file, analysis = case.write_file(tmp_path), Analysis(**case.keys)
    typed_flags = format_typed_flags(analysis)
    main(["run", str(file), *shlex.split(" ".join(typed_flags))])
    output = " ".join(" ".join(capsys.readouterr()).split())
    for remedy in list_applicable_remedies(case, find_case_diagnostic(case, tmp_path)):
        expected = get_unordered_values(analysis.with_remedy(remedy))
        instruction = FlagFormatter(analysis.get_specified()).format_instruction(remedy)
        assert " ".join(instruction.split())[1:] in output
        assert parse_command_line(apply_instruction(instruction, typed_flags)) == expected
        if can_be_opened(analysis):
            # With the same keys in an analysis file, flags can only be added.
            path = tmp_path / "a.toml"
            path.write_text(format_toml(analysis.get_specified()), encoding="utf-8")
            flags = apply_instruction(FlagFormatter(saved=analysis).format_instruction(remedy), [])
            assert parse_command_line([str(path), *flags]) == expected

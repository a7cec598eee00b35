"""The CLI, `nparld`."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from .._version import __version__
from ..diagnostics import NparldError
from . import app, plan, run
from .console import Console
lazy from ..api.factorial import rank_rm
lazy from ..api.planning import load_example

_DEMO_FORMULA = "score ~ group * time | subject"
_EXIT_BROKEN_PIPE, _EXIT_BAD_INPUT, _EXIT_INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    console = Console()
    try:
        arguments.handler(arguments, console)
        sys.stdout.flush()
    except NparldError as error:
        console.print_messages("error", [error.diagnostic])
        return _EXIT_BAD_INPUT
    except BrokenPipeError:
        # Python would raise again when it flushes the closed pipe at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BROKEN_PIPE
    except OSError as error:
        message = f"{error.strerror}: {error.filename}" if error.filename else str(error)
        console.print_messages("error", [message])
        return _EXIT_BAD_INPUT
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    return 0


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nparld", description="Rank-based tests for repeated measures with missing values."
    )
    parser.add_argument("--version", action="version", version=f"nparld-missing {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="analyse a small simulated trial with dropouts")
    demo.set_defaults(handler=_run_demo)
    for module in (app, run, plan):
        module.add_command(commands)
    return parser


def _run_demo(arguments: argparse.Namespace, console: Console) -> None:
    print("A simulated trial, not real patients: pain from 0 to 10 over 8 weeks, with dropouts.\n")
    console.print_document(rank_rm(_DEMO_FORMULA, load_example(), rng=1).summary()._document)
    print(f'\nFor your own data: nparld run FILE.csv "{_DEMO_FORMULA}"')

"""Time cases against their baselines on one core, and print the ratios as a Markdown table."""

import argparse
from fnmatch import fnmatch

from ..tables import print_table
from .cases import CASES
from .timing import run_case


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "patterns",
        nargs="+",
        metavar="CASE",
        help=f"a name, or a pattern such as 'plan-*' or '*': {', '.join(CASES)}",
    )
    parser.add_argument("--rounds", type=int, help="timed runs of each workload")
    arguments = parser.parse_args()
    for pattern in arguments.patterns:
        if not any(fnmatch(name, pattern) for name in CASES):
            parser.error(f"no case matches {pattern!r}")
    names = [name for name in CASES if any(fnmatch(name, item) for item in arguments.patterns)]
    print_table(
        "speed", [{"name": name, **run_case(CASES[name], arguments.rounds)} for name in names]
    )


if __name__ == "__main__":
    main()

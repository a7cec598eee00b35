"""Run calibration studies, and print each as a Markdown table. Rates are in per cent.

Simulations resume from benchmarks/results. After a change to the package, pass --restart.
"""

import argparse
import re
import sys

import joblib

from ..tables import print_table
from .clean_trials import count_clean_trial_alarms
from .damaged_files import fuzz_readers
from .real_data import count_real_warnings
from .runner import get_cache_path, run_setting
from .sample_sizes import compare_sample_sizes
from .studies import STUDIES

_PROCEDURES = frozendict(
    {"false-alarms-real": count_real_warnings, "sample-sizes": compare_sample_sizes}
)
"""The studies that are not made of settings of the simulator."""


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    names = [*STUDIES, *_PROCEDURES, "false-alarms-simulated", "damaged-files"]
    parser.add_argument("studies", nargs="+", choices=names, metavar="STUDY", help=", ".join(names))
    parser.add_argument(
        "--trials", type=int, help="trials a setting, or damaged files; 0 prints cached results"
    )
    parser.add_argument("--match", default="", help="a regular expression that selects settings")
    parser.add_argument("--restart", action="store_true", help="delete their cached results first")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    return parser.parse_args()


def main() -> int:
    """Return 1 if a damaged file revealed a fault, and else 0."""
    arguments, status = parse_arguments(), 0
    for name in arguments.studies:
        if name == "damaged-files":
            rows, has_fault = fuzz_readers(arguments.trials)
            status |= has_fault
        elif name == "false-alarms-simulated":
            rows = count_clean_trial_alarms(arguments.trials)
        elif name in _PROCEDURES:
            rows = _PROCEDURES[name]()
        else:
            settings = [s for s in STUDIES[name] if re.search(arguments.match, s.describe())]
            if arguments.restart:
                for setting in settings:
                    get_cache_path(setting).unlink(missing_ok=True)
            tasks = (joblib.delayed(run_setting)(setting, arguments.trials) for setting in settings)
            rows = joblib.Parallel(arguments.jobs)(tasks)
        print_table(name, rows)
    return status


if __name__ == "__main__":
    sys.exit(main())

"""Error rates, coverage and power. Run `python -m benchmarks.calibration --help`."""

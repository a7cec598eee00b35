"""Run times as ratios. Run `python -m benchmarks.speed --help`."""

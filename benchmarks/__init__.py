"""Measurements that are too slow for tests: `calibration` for error rates, `speed` for time."""

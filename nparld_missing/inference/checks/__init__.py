"""The warnings and notes of a fit. `registry` lists the check functions."""

"""Tests for incomplete pairs: complete pairs plus unpaired observations of either condition.

`methods` is the entry point. In the other modules, a positive estimate or statistic always means
that the first condition is larger. See "Incomplete pairs" in docs/methods.md.
"""

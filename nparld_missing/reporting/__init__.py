"""Summaries, conclusions and reports: from a `Fit` to a `Document`, and from that to a file.

`context` reduces a fit to plain values, the templates turn those into sentences, and `writers`
escapes and encodes the resulting blocks.
"""

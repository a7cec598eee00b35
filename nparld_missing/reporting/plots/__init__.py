"""Plots. matplotlib is imported at the first drawing, and no global setting is changed."""

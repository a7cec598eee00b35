"""Interpret and rearrange the values of a table, before a design is built from it."""

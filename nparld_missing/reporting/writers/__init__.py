"""Convert a `Document` to each output format. Every writer escapes all of its text."""

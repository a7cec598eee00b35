"""Small samples."""

from remedy_case import Case

CASES = [Case("small-sample-multiplicity", posthoc="visit")]

"""What a report is told of its outcomes."""

from remedy_case import Case

from nparld_missing import load_example

CASES = [
    Case(
        "invalid-option",
        load_example(),
        "score + sleep ~ group * time | subject",
        test="multivariate",
        outcome_label="pain",
    ),
]
